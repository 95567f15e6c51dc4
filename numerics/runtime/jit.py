"""Marking hot loops as kernels, which numba compiles when they are first called.

numba is not imported until then, so a command that calls no kernel does not wait for it to load.

A kernel may hold what numba's nopython mode takes, except for recursion. Its arguments go by position. Each is a
number, an array, a named tuple of those, or a ctypes structure that is annotated with its class. It changes arrays in
place, and returns only numbers. It compiles soonest and runs fastest if it makes no arrays, so the larger kernels take
their scratch space as an argument.
"""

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


def _entry_point(kernel: Kernel) -> Callable[..., Any]:
    with compiling():
        with needing("numba"):
            from .numba_backend import entry_point
        return entry_point(kernel)
