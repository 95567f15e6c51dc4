"""Marking hot loops as kernels, which are compiled on first use. docs/architecture.md says what one may contain."""

import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, cast

import numpy as np

from ...model.errors import needing
from .clock import compiling

# LLVM serves one thread at a time.
_lock = threading.Lock()


class Kernel:
    __wrapped__: Any

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._entries: dict[tuple[Any, ...], Callable[[tuple[Any, ...]], Any]] = {}
        self._last: Callable[[tuple[Any, ...]], Any] = lambda arguments: arguments

    def __call__(self, *arguments: Any) -> Any:
        found = self._last(arguments)
        return self._with_other_kinds(arguments) if found is arguments else found

    def identity(self) -> str:
        """Its code, with the constants and kernels that it uses."""
        function = self.__wrapped__
        code, used = function.__code__, map(function.__globals__.get, function.__code__.co_names)
        outer = [own.identity() if isinstance(own, Kernel) else own for own in used if _counts(own)]
        return f"{code.co_code.hex()} {code.co_consts} {code.co_names} {function.__annotations__} " + " ".join(
            map(str, outer)
        )

    def _with_other_kinds(self, arguments: tuple[Any, ...]) -> Any:
        from ..native.kinds import kind_of

        function, copies = self.__wrapped__, list[tuple[np.ndarray, np.ndarray]]()
        annotations = [own for name, own in function.__annotations__.items() if name != "return"]
        kinds = tuple(kind_of(*pair) for pair in zip(arguments, annotations, strict=True))
        if kinds not in self._entries:
            with compiling(), _lock:
                self._entries[kinds] = self._load(kinds)
        self._last = entry = self._entries[kinds]
        if (found := entry(plain := tuple(_plain(own, copies) for own in arguments))) is plain:
            raise TypeError(f"The arguments of {function.__name__} are not of the kinds that it is annotated with.")
        for original, copy in copies:
            if original.flags.writeable:
                original[...] = copy
        return found

    def _load(self, kinds: tuple[Any, ...]) -> Callable[[tuple[Any, ...]], Any]:
        with needing("llvmlite"):
            from ..native import machine
        from ..native.kinds import described

        def translate() -> str:
            from ..native.entry import module_text

            return module_text(self, kinds)

        return machine.entry(f"{self.identity()} {[*map(described, kinds)]}", translate)


def _counts(value: object) -> bool:
    return isinstance(value, Kernel | int | float | type)


def _plain(value: Any, copies: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    """With contiguous arrays of 64-bit numbers. Each that had to be copied is listed with its copy."""
    if isinstance(value, tuple):
        return tuple(_plain(own, copies) for own in value)
    if not isinstance(value, np.ndarray):
        return value
    if (own := np.require(value, np.float64 if value.dtype.kind == "f" else np.int64, ["C", "A"])) is not value:
        copies.append((value, own))
    return own


def compiled[F: Callable[..., Any]](function: F) -> F:
    return cast(F, Kernel(function))
