"""How often the centiles' intervals cover the truth, on simulated cohorts.

    PYTHONPATH=tests python benchmarks/centiles.py [--cohorts 150] [--shape skewed]

Each cohort is read at every fifth year at which a centile is given. It exits with 1 unless the
intervals of each shape, and those of each centile over all shapes, cover 93 to 97 %.
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from pwavedb.analysis.statistics.centiles import fit_centiles
from support.ageing import SHAPES, ageing_cohort, true_centile

CENTILES = (2.5, 5, 10, 25, 50, 75, 90, 95, 97.5)
AGES = np.arange(20.0, 90, 5)


def covered(shape, seed):
    """100 or 0 for each centile and age, and NaN where the centile is refused."""
    fitted, rows = fit_centiles(*ageing_cohort(shape, seed)), []
    for centile in CENTILES:
        (_, low, high), truth = fitted.curve(centile, AGES), true_centile(shape, centile, AGES)
        rows.append(np.where(np.isnan(low), np.nan, 100 * ((low <= truth) & (truth <= high))))
    return rows


def shares(found):
    """For each centile, and last for all."""
    parts = [*np.moveaxis(found, -2, 0), found]
    return [np.nan if np.isnan(part).all() else np.nanmean(part) for part in parts]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=150)
    parser.add_argument("--shape", choices=SHAPES, action="append")
    arguments = parser.parse_args()
    print(" " * 16 + "".join(f"{centile:>7}" for centile in (*CENTILES, "all")))
    found = {}
    for shape in arguments.shape or SHAPES:
        found[shape] = np.array([covered(shape, seed) for seed in range(arguments.cohorts)])
        row = "".join(f"{share:7.1f}" for share in shares(found[shape]))
        print(f"{shape:<10}{SHAPES[shape][0]:>6}{row}", flush=True)
    overall = shares(np.array(list(found.values())))
    print(f"{'all':<16}" + "".join(f"{share:7.1f}" for share in overall))
    judged = np.array([*overall, *map(np.nanmean, found.values())])
    return int(((judged < 93) | (judged > 97)).any())


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
