"""Rerun the three exercise papers' simulations and whole tests, and hold each to its target.

    python benchmarks/exercise.py [--data FOLDER] [--figures FOLDER]

Prints Markdown tables. The exit status is 1 if a target is missed.
"""

import argparse
import sys
from pathlib import Path

import exercise_figures
import exercise_separation as separation
import exercise_shapes as shapes
import exercise_study as study
import exercise_woody as woody
from exercise_report import Report
from threadpoolctl import threadpool_limits

EXPERIMENTS = (
    *(woody.without_noise, woody.with_noise, woody.solver, woody.speed),
    *(separation.without_noise, separation.with_noise, separation.speed),
    *(shapes.known_warps, shapes.atrial_series, shapes.atrial_fits, shapes.speed),
    *(study.simulated, study.disturbed, study.t_models, study.athletes, study.speed),
)


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure the exercise methods.")
    parser.add_argument("--data", type=Path, help=f"holds {', '.join(study.REAL_TESTS)}")
    parser.add_argument("--figures", type=Path, help="where to write the figures")
    arguments = parser.parse_args()
    for record in study.REAL_TESTS if arguments.data else ():
        if not (arguments.data / f"{record}.hea").is_file():
            parser.error(f"{arguments.data} has no {record}.hea")

    report = Report()
    with threadpool_limits(1):
        for experiment in EXPERIMENTS:
            print(f"{experiment.__module__}.{experiment.__name__}", file=sys.stderr)
            experiment(report)
        if arguments.data:
            study.real(report, arguments.data)
        if arguments.figures:
            arguments.figures.mkdir(parents=True, exist_ok=True)
            exercise_figures.write_bias_curves(arguments.figures)
            if arguments.data:
                exercise_figures.write_beat_images(arguments.figures, arguments.data)
    print(report.markdown())
    print(f"{len(report.targets) - len(report.missed)} of {len(report.targets)} targets met.")
    return 1 if report.missed else 0


if __name__ == "__main__":
    sys.exit(main())
