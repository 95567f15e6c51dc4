"""Describing all that a kernel's machine code depends on, as text for its cache key.

numba's own cache looks only at the file that a function is in, and so misses a change in a kernel or a constant that
comes from another file. This description follows those. It holds no paths and no dates, so a copied cache still serves.
"""

from collections.abc import Callable
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from .kernel import Kernel, KernelChoice

#: The kinds of global value that numba builds into the machine code.
_BUILT_IN = (Kernel, KernelChoice, int, float, complex, str, tuple, type, np.generic, np.ndarray)


def describe_kernel(kernel: Kernel) -> str:
    """Return a text that changes with a kernel's code, and with any kernel or constant that it uses."""
    kernels = [kernel, *(callee for callee in callees(kernel) if isinstance(callee, Kernel))]
    return _describe(
        tuple((reached, reached.function.__code__, *_values_used(reached.function)) for reached in kernels)
    )


def callees(kernel: Kernel) -> list[Kernel | KernelChoice]:
    """List the kernels and the choices of kernel that a kernel may call, directly or through others."""
    reached: list[Kernel | KernelChoice] = [kernel]
    for caller in reached:  # The list grows as callees are found.
        used = _values_used(caller.function) if isinstance(caller, Kernel) else caller.kernels.values()
        for value in used:
            if isinstance(value, Kernel | KernelChoice) and value not in reached:
                reached.append(value)
    return reached[1:]


def describe_argument(value: Any) -> str:
    """Return a text for the type of an argument: its class, and its fields or its element type and dimensions."""
    if isinstance(value, tuple):
        return f"{_describe(type(value))}({', '.join(map(describe_argument, value))})"
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype.descr}[{value.ndim}]"
    return _describe(type(value))


def names_used(code: CodeType) -> list[str]:
    """List the global and attribute names in a function's code, and in the functions that are nested in it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += names_used(constant)
    return names


def _values_used(function: Callable[..., Any]) -> list[Any]:
    """List the global and enclosed values that a function may use. A few too many do no harm."""
    names = names_used(function.__code__)
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    # For a use such as `bdf.ROWS`.
    for module in [value for value in used if isinstance(value, ModuleType)]:
        used += [vars(module)[name] for name in names if isinstance(vars(module).get(name), _BUILT_IN)]
    return used


def _describe(value: Any) -> str:
    if isinstance(value, Kernel):
        return f"{value.function.__module__}.{value.function.__qualname__}"
    if isinstance(value, KernelChoice):
        return _describe(tuple(value.kernels.items()))
    if isinstance(value, CodeType):
        return f"{value.co_code.hex()} {value.co_names} {_describe(value.co_consts)}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_describe, value))})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype.descr} {value.shape} {value.tobytes().hex()}"
    if isinstance(value, type):
        fields = getattr(value, "_fields", None) or getattr(value, "_fields_", ())  # A named tuple's, or a structure's.
        return f"{value.__module__}.{value.__qualname__}{fields}"
    # A module's or a function's repr would hold a path or an address.
    return getattr(value, "__name__", None) or repr(value)
