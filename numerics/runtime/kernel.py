"""The objects that stand for kernels in Python. `jit.compiled` makes them, and `numba_backend` compiles them."""

from collections.abc import Callable, Mapping
from functools import update_wrapper
from typing import Any


class Kernel:
    """A function that is compiled when Python first calls it, or as a part of a kernel that calls it.

    At that first call, `entry_point` is given the kernel, and returns what to call from then on.
    """

    def __init__(self, function: Callable[..., Any], entry_point: Callable[["Kernel"], Callable[..., Any]]) -> None:
        update_wrapper(self, function)
        self.function = function
        self._entry_point = entry_point
        self._call: Callable[..., Any] = self._first_call

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)

    def _first_call(self, *arguments: Any) -> Any:
        self._call = self._entry_point(self)
        return self._call(*arguments)


class KernelChoice:
    """Several kernels under one name. The class of the first argument, a named tuple, selects one."""

    def __init__(self, kernels: Mapping[type, Callable[..., Any]]) -> None:
        self.kernels = kernels

    def __call__(self, *arguments: Any) -> Any:
        return self.kernels[type(arguments[0])](*arguments)
