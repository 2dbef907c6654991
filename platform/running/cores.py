"""How many cores this process may use."""

import os
from contextlib import suppress
from math import ceil
from pathlib import Path

CONTROL_GROUP = Path("/sys/fs/cgroup")
# A container's CPU time and the period that it is for, in version 2 and 1 of control groups.
_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


def usable_cores() -> int:
    """Respect the limits of batch systems and containers, which `os.cpu_count` does not."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in _QUOTA_FILES:
        with suppress(OSError, ValueError):
            words = " ".join((CONTROL_GROUP / name).read_text() for name in names).split()
            quota, period = map(int, words)
            if quota > 0:
                return min(count or 1, ceil(quota / period))
    return count or 1
