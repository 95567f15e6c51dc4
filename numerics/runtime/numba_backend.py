"""Compiling kernels with numba. This is the only module that imports it.

A kernel that Python calls becomes `numba.njit(signature, cache=True)`, and one that a kernel calls becomes an
`overload`. Two things are added to that.

- One signature. Arguments are converted to contiguous arrays of 64-bit numbers and to the annotated kinds of number,
  so a kernel is not compiled again for a strided array or a literal.
- A checked cache. Each kernel and signature has a folder, whose name follows callees and constants across files.
  numba's files in it are sealed, and are checked before numba loads them.
"""

import ctypes
import gc
import hashlib
import inspect
import logging
import operator
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numba
import numpy as np
from numba.core import caching, event
from numba.extending import overload

from .cache import cache_folder, checked_folder, is_intact, seal
from .clock import compiling
from .kernel import Kernel, KernelChoice
from .kernel_key import callees, describe_argument, describe_kernel, names_used

_CHECK_INDICES = bool(os.environ.get("FLOWSENSE_DEBUG"))
#: A kernel that uses none of these names makes no arrays, and is compiled without reference counting. If it does make
#: one in some other way, numba refuses to compile it, and the name belongs here.
_ALLOCATING = {"zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "array", "arange"}
#: The cache locators that numba tries unless it is told otherwise.
_USUAL_LOCATORS = "UserProvidedCacheLocator,InTreeCacheLocator,UserWideCacheLocator,IPythonCacheLocator,ZipCacheLocator"
#: Only one thread at a time loads or compiles a kernel.
_compile_lock = threading.Lock()


def entry_point(kernel: Kernel) -> Callable[..., Any]:
    """Return the function by which Python calls a kernel. It loads or compiles the code for each new signature."""
    return kernel.function if numba.config.DISABLE_JIT else _EntryPoint(kernel).call


def _options(kernel: Kernel) -> dict[str, Any]:
    """Return numba's options for a kernel."""
    return {
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
        "boundscheck": _CHECK_INDICES,
        # The last two are not in numba's manual, and only save time. A wrapper for calls from C, which nothing makes,
        # adds about a tenth to the compile time. Counting references to arrays adds about 4% to a `projected` solve.
        "no_cfunc_wrapper": True,
        "_nrt": not _ALLOCATING.isdisjoint(names_used(kernel.function.__code__)),
    }


# Calls from Python


class _EntryPoint:
    """Passes a call from Python to the machine code for its argument types."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._annotations = [parameter.annotation for parameter in inspect.signature(kernel).parameters.values()]
        self._dispatchers: dict[str, Callable[..., Any]] = {}
        self._latest: Callable[..., Any] | None = None
        # These are converted at every call: numba would round a fraction in silence, and takes no ctypes structure.
        self._conversions: list[tuple[int, Callable[[Any], Any]]] = []
        for position, annotation in enumerate(self._annotations):
            if annotation is int:
                self._conversions.append((position, operator.index))
            elif isinstance(annotation, type) and issubclass(annotation, ctypes.Structure):
                self._conversions.append((position, _as_record))

    def call(self, *arguments: Any) -> Any:
        """Call the kernel. Converting every argument is slow, so the latest signature is tried first."""
        if self._latest is not None:
            passed = list(arguments)
            for position, convert in self._conversions:
                passed[position] = convert(passed[position])
            try:
                return self._latest(*passed)
            except TypeError:
                pass  # The arguments do not match it, and nothing has run.
        return self._call_converted(arguments)

    def _call_converted(self, arguments: tuple[Any, ...]) -> Any:
        """Call the kernel on arguments of the standard types, and copy back any array that had to be converted."""
        copies: list[tuple[np.ndarray, np.ndarray]] = []
        converted = tuple(_convert(*pair, copies) for pair in zip(arguments, self._annotations, strict=True))
        signature = describe_argument(converted)
        if signature not in self._dispatchers:
            with compiling(), _compile_lock, _garbage_collection_paused():
                if signature not in self._dispatchers:
                    self._dispatchers[signature] = _load_or_compile(self._kernel, converted)
        dispatcher = self._latest = self._dispatchers[signature]
        value = dispatcher(*converted)
        for original, copy in copies:
            if original.flags.writeable:
                original[...] = copy
        return value


def _convert(value: Any, annotation: Any, copies: list[tuple[np.ndarray, np.ndarray]]) -> Any:
    """Return an argument in its standard type. An array that has to be copied is added to `copies`, with its copy."""
    if isinstance(value, np.ndarray):
        element = np.float64 if value.dtype.kind == "f" else np.int64
        standard = np.require(value, element, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
        if standard is not value:
            copies.append((value, standard))
        return standard
    if isinstance(value, tuple):
        if not hasattr(value, "_fields"):
            return tuple(_convert(member, None, copies) for member in value)
        named: Any = type(value)
        fields = zip(value, named._fields, strict=True)
        return named._make(_convert(member, named.__annotations__.get(name), copies) for member, name in fields)
    if isinstance(value, ctypes.Structure):
        return _as_record(value)
    if annotation is int:
        return operator.index(value)  # Unlike int(), this refuses a fraction.
    if annotation in (float, bool):
        return annotation(value)
    return value


def _as_record(structure: Any) -> np.void:
    """Return a NumPy record that shares its fields and memory with a ctypes structure."""
    record: np.void = np.frombuffer(structure, _record_type(structure.__class__))[0]
    return record


@cache
def _record_type(structure_class: Any) -> np.dtype[np.void]:
    return np.dtype(structure_class)


# Calls from other kernels


@cache
def _register_callee(callee: Kernel | KernelChoice) -> None:
    """Let compiled code call a kernel, or the one kernel of a choice that suits its first argument's type."""

    def register(kernel: Any, first_class: type | None) -> None:
        @overload(callee, jit_options=_options(kernel), strict=False)
        def implementation(*argument_types: Any) -> Any:
            suits = first_class is None or argument_types[0].instance_class is first_class
            return kernel.function if suits else None

    if isinstance(callee, Kernel):
        register(callee, None)
    else:
        for first_class, kernel in callee.kernels.items():
            register(kernel, first_class)


# Compiling, and the cache


def _load_or_compile(kernel: Kernel, arguments: tuple[Any, ...]) -> Any:
    """Return a numba dispatcher that takes only the types of these arguments, from the cache if it is there."""
    for callee in callees(kernel):
        _register_callee(callee)
    signature = tuple(map(numba.typeof, arguments))
    with event.install_listener("numba:compile", _CompileNotice(kernel)):
        try:
            with _checked_cache(kernel, _entry_folder(kernel, arguments)):
                return numba.njit([signature], cache=True, **_options(kernel))(kernel.function)
        except OSError:  # The disk has filled up, or there is no temporary folder either.
            return numba.njit([signature], **_options(kernel))(kernel.function)


def _entry_folder(kernel: Kernel, arguments: tuple[Any, ...]) -> Path:
    """Return a folder named after all that the machine code depends on. Within it, numba tells processors apart."""
    versions = sys.version_info[:2], np.__version__, numba.__version__
    checks = _CHECK_INDICES, numba.config.BOUNDSCHECK
    key = f"{platform.machine()} {versions} {checks} {describe_kernel(kernel)} {describe_argument(arguments)}"
    digest = hashlib.sha256(key.encode() + Path(__file__).read_bytes()).hexdigest()
    return cache_folder() / "kernels" / f"{kernel.function.__name__}-{digest[:32]}"


@contextmanager
def _checked_cache(kernel: Kernel, folder: Path) -> Iterator[None]:
    """Have numba cache a kernel in a folder. Other processes wait at its lock, and then load what this one compiled."""
    prefix = Path(inspect.getfile(kernel.function)).stem + "."  # numba names its files after the source file.
    with checked_folder(folder, lambda _: [prefix]) as usable:
        host_locators = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.KernelLocator,{host_locators or _USUAL_LOCATORS}"
        KernelLocator.folders[kernel.function] = usable
        try:
            yield
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = host_locators
        if not is_intact(usable, prefix):
            seal(usable, prefix)


class KernelLocator(caching.InTreeCacheLocator):
    """Tells numba where a kernel is cached (see NUMBA_CACHE_LOCATOR_CLASSES in numba's manual).

    The folder's name is the whole key, so the source file's path, date and line numbers play no part.
    """

    folders: ClassVar[dict[Callable[..., Any], Path]] = {}

    def __init__(self, function: Callable[..., Any], source_file: str) -> None:
        super().__init__(function, source_file)
        self.folder = self.folders[function]

    @classmethod
    def from_function(cls, function: Callable[..., Any], source_file: str) -> "KernelLocator | None":
        """Return a kernel's locator, or None to leave a function of the host program to the next locator."""
        return cls(function, source_file) if function in cls.folders else None

    def get_cache_path(self) -> str:
        """Return the folder for numba's files."""
        return str(self.folder)

    def get_source_stamp(self) -> str:
        """Return what must be unchanged for the files to be fresh."""
        return self.folder.name

    def get_disambiguator(self) -> str:
        """Return what tells namesakes in a folder apart. There are none."""
        return "0"


class _CompileNotice(event.Listener):
    """Tells the user when numba starts to compile a kernel, which it does not do if the cache serves."""

    def __init__(self, kernel: Kernel) -> None:
        self._function = kernel.function

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func is self._function:
            _announce_compiling()

    def on_end(self, ended: event.Event) -> None:
        pass


@cache
def _announce_compiling() -> None:
    """Say, once in a process, why it is about to pause."""
    logging.getLogger("flowsense").info("Compiling the solvers for this machine. Later runs will start sooner.")


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """numba makes so many objects that Python would spend a tenth of the compile time in looking for cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
