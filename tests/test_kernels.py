import subprocess
import sys

import numba

from pwavedb.analysis.kernels import TESTED_NUMBA

SCRIPT = """
import sys
import numpy as np
from pwavedb.analysis.kernels import kernel

@kernel()
def squares(values):
    return values * values

print(squares(np.arange(4, dtype=sys.argv[1])).sum(), len(squares.stats.cache_hits))
print("scipy.linalg" in sys.modules)
"""


def test_a_kernel_is_compiled_for_new_types_and_else_loaded_without_the_compiler(tmp_path):
    (tmp_path / "squares.py").write_text(SCRIPT)

    def run(dtype):
        command = [sys.executable, tmp_path / "squares.py", dtype]
        return subprocess.check_output(command, text=True).split()

    shortcut = numba.__version__.startswith(TESTED_NUMBA)
    assert run("int64") == ["14", "0", "True"]
    assert run("int64") == ["14", "1", str(not shortcut)]
    assert run("float32") == ["14.0", "0", "True"]
