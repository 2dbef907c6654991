"""Loops that numba compiles once and keeps on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# The shortcut below reaches into numba, so any other version takes its usual way.
TESTED_NUMBA = "0.68."


def kernel(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit` with these options, cached, and free of Python's lock."""

    def decorate(function: Function) -> Function:
        compiled: Any = numba.njit(cache=True, nogil=True, **options)(function)
        if numba.__version__.startswith(TESTED_NUMBA) and compiled is not function:
            _load_without_the_compiler(compiled._cache)
        return cast(Function, compiled)

    return decorate


def _load_without_the_compiler(cache: Any) -> None:
    """Before it looks into its cache, numba imports all that it might need to compile, and SciPy.

    That takes as long as analysing half an hour of ECG, in every process. Cached code needs only
    numba's memory management; on a miss, the compiler imports the rest itself.
    """
    from numba.core.runtime.nrt import rtsys

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load
