"""Times the SaMi-Trop plan, from the command's start to the Word file and its figures.

python benchmarks/plan.py STUDY.duckdb, on the study that docs/tutorial.md makes
"""

import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

PLAN = Path(__file__).parents[1] / "examples/samitrop.toml"
LIMIT_S = 60

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        command = ["report", f"{folder}/paper.docx", "--plan", PLAN, "--db", sys.argv[1]]
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "pwavedb.cli", *command], check=True)
        seconds = time.perf_counter() - started
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"{seconds:.1f} s, with {used.ru_utime + used.ru_stime:.1f} s of CPU")
    sys.exit(seconds > LIMIT_S)
