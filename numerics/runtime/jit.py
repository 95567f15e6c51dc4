"""Marking hot loops as kernels, which numba compiles when they are first called.

numba is not imported until then, so a command that calls no kernel does not wait for it to load.

A kernel may hold what numba's nopython mode takes, except for recursion. Its arguments go by position. Each is a
number, an array, a named tuple of those, or a ctypes structure. Numbers and structures must be annotated with their
class. It changes arrays in place, returns only numbers, and raises no TypeError. It compiles soonest and runs fastest
if it makes no arrays, so the larger kernels take their scratch space as an argument.
"""

import os
import sys
from collections.abc import Callable
from typing import Any, cast

from ...model.errors import needing
from .clock import compiling
from .kernel import Kernel


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Decorate a function as a kernel.

    Sums may be reordered so that loops vectorise, and a division by zero gives inf or NaN as it does in NumPy.
    Indices are checked only if $FLOWSENSE_DEBUG is set.
    """
    return cast(F, Kernel(function, _entry_point))


def jitable[F: Callable[..., Any]](function: F) -> F:
    """Decorate a function that is compiled only as a part of the kernels that call it. Python runs it as it stands.

    This is numba's `register_jitable` without the import. It suits a few lines on numbers, which Python runs in less
    time than it takes to call a kernel.
    """
    return cast(F, Kernel(function, lambda kernel: kernel.function))


def _entry_point(kernel: Kernel) -> Callable[..., Any]:
    # numba fixes its processor as it loads, so a host program that has already loaded it keeps its choice.
    if os.environ.get("FLOWSENSE_ANY_CPU") and "numba" not in sys.modules:
        os.environ.setdefault("NUMBA_CPU_NAME", "generic")
    with compiling():
        with needing("numba"):
            from .numba_backend import entry_point
        return entry_point(kernel)
