"""Compiling kernels with numba, and keeping their machine code in the cache.

This is the only module that imports numba. It differs from `numba.njit(cache=True)` in three ways.

- One signature. Arguments are converted to contiguous arrays of 64-bit numbers and to the annotated kinds of number,
  so a kernel is not compiled again for a strided array or a literal.
- One optimisation. numba optimises and generates code for each function, and again inside each of its callers. Here a
  kernel that another calls is only translated, and LLVM optimises once, for the kernel that Python calls.
- Our cache. An entry's key follows callees and constants across files, and its digest is checked before it is loaded.

numba has no public hooks for these, so the subclasses here override some of its private methods. They change none of
numba's global settings. After an upgrade of numba, run tests/numerics/test_jit.py first.
"""

import ctypes
import gc
import hashlib
import inspect
import logging
import operator
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core import serialize, types
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import typeof_impl

from .cache import remembered
from .clock import compiling
from .kernel import Kernel, KernelChoice
from .kernel_key import describe_argument, describe_kernel, names_used

#: Both are part of the cache key.
_CHECK_INDICES = bool(os.environ.get("FLOWSENSE_DEBUG"))
_ANY_CPU = bool(os.environ.get("FLOWSENSE_ANY_CPU"))
#: LLVM's level 3, which is numba's default, takes longer to compile.
_OPTIMISATION_LEVEL = 2
#: A kernel that uses none of these names makes no arrays, and is compiled without reference counting. If it does make
#: one in some other way, numba refuses to compile it, and the name belongs here.
_ALLOCATING = {"zeros", "ones", "empty", "full", "zeros_like", "ones_like", "empty_like", "array", "arange"}


def entry_point(kernel: Kernel) -> Callable[..., Any]:
    """Return the function by which Python calls a kernel. It loads or compiles the code for each new signature."""
    if numba.config.DISABLE_JIT:
        return kernel.function
    with global_compiler_lock:
        return _dispatcher(kernel)


def _options(kernel: Kernel) -> dict[str, Any]:
    """Return numba's options for a kernel."""
    return {
        "nopython": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc"},
        "boundscheck": _CHECK_INDICES,
        "no_cfunc_wrapper": True,
        "_nrt": not _ALLOCATING.isdisjoint(names_used(kernel.function.__code__)),
    }


# Calls from Python


class _EntryPoint(CPUDispatcher):
    """Passes a call from Python to the machine code for its argument types."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel.function, targetoptions=_options(kernel), pipeline_class=_EntryPipeline)
        self._kernel = kernel
        self._annotations = [parameter.annotation for parameter in inspect.signature(kernel).parameters.values()]
        self._functions: dict[str, Callable[..., Any]] = {}
        for annotation in self._annotations:
            if isinstance(annotation, type) and issubclass(annotation, ctypes.Structure):
                _register_as_record(annotation)

    def _compile_for_args(self, *arguments: Any) -> Callable[..., Any]:
        """numba asks this what to call when no signature matches the arguments exactly."""
        return self._call_converted

    def _call_converted(self, *arguments: Any) -> Any:
        """Call the kernel on arguments of the standard types, and copy back any array that had to be converted."""
        copies: list[tuple[np.ndarray, np.ndarray]] = []
        converted = tuple(_convert(*pair, copies) for pair in zip(arguments, self._annotations, strict=True))
        signature = describe_argument(converted)
        if signature not in self._functions:
            with compiling(), global_compiler_lock:
                if signature not in self._functions:
                    result = self._load_or_compile(converted, signature)
                    self.add_overload(result)
                    self._functions[signature] = result.entry_point
        value = self._functions[signature](*converted)
        for original, copy in copies:
            if original.flags.writeable:
                original[...] = copy
        return value

    def _load_or_compile(self, arguments: tuple[Any, ...], signature: str) -> CompileResult:
        """Return the machine code from the cache, or else compile it and keep it there."""
        fresh = None

        def compile_and_serialise() -> bytes:
            nonlocal fresh
            _announce_compiling()
            with _garbage_collection_paused():
                fresh = self._compiler.compile(tuple(map(numba.typeof, arguments)), None)
            # Loading does this too. A callee needs its link to Python only if it prints.
            for environment in fresh._find_referenced_environments():
                fresh.library.codegen.set_env(environment.env_name, environment)
            return serialize.dumps(fresh._reduce())

        key = f"{_toolchain()} {describe_kernel(self._kernel)} {signature}"
        stored = remembered("kernels", key, compile_and_serialise)
        if fresh is not None:
            return fresh
        # Loading needs only numba's memory manager, and not the many modules that it imports in order to compile.
        rtsys.initialize(self.targetctx)
        context = self.targetctx.subtarget(_internal_codegen=_entry_codegen())
        return CompileResult._rebuild(context, *serialize.loads(stored))


@cache
def _dispatcher(kernel: Kernel) -> _EntryPoint:
    return _EntryPoint(kernel)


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
    if annotation is int:
        return operator.index(value)  # Unlike int(), this refuses a fraction.
    if annotation in (float, bool):
        return annotation(value)
    return value


@cache
def _register_as_record(structure: Any) -> None:
    """Let numba take a class of ctypes structure for a NumPy record with the same fields."""
    record = numba.from_dtype(np.dtype(structure))
    typeof_impl.register(structure, lambda *_: record)
    structure.data = property(memoryview)  # This is where numba looks for a record's memory.


@cache
def _toolchain() -> str:
    """Describe all that machine code depends on, other than the kernel and its signature."""
    versions = sys.version_info[:2], np.__version__, numba.__version__, llvmlite.__version__
    checks = _CHECK_INDICES, numba.config.BOUNDSCHECK
    this_module = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
    return repr((versions, checks, _entry_codegen().magic_tuple(), this_module))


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


@cache
def _announce_compiling() -> None:
    """Say, once in a process, why it is about to pause."""
    logging.getLogger("flowsense").info("Compiling the solvers for this machine. Later runs will start sooner.")


# Calls from other kernels


class _Callee(CPUDispatcher):
    """Translates a kernel for the kernels that call it. Python cannot call the result."""

    def __init__(self, kernel: Kernel) -> None:
        options = _options(kernel) | {"no_cpython_wrapper": True}
        super().__init__(kernel.function, targetoptions=options, pipeline_class=_CalleePipeline)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Treat a literal, such as 0 or False, as any other number of its type."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class _ChosenCallee(CPUDispatcher):
    """Stands for the one kernel of a choice that suits the first argument's type. The others are not compiled."""

    def __init__(self, choice: KernelChoice) -> None:
        super().__init__(lambda *arguments: None, targetoptions={"nopython": True})
        self._kernels = choice.kernels

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return _callee(self._kernels[args[0].instance_class]).get_call_template(args, kws)

    def get_overload(self, args: Any) -> Any:
        return _callee(self._kernels[args[0].instance_class]).get_overload(args)


@cache
def _callee(kernel: Kernel | KernelChoice) -> CPUDispatcher:
    return _Callee(kernel) if isinstance(kernel, Kernel) else _ChosenCallee(kernel)


@typeof_impl.register(Kernel)
@typeof_impl.register(KernelChoice)
def _type_of_kernel(kernel: Kernel | KernelChoice, _: Any) -> types.Dispatcher:
    return types.Dispatcher(_callee(kernel))


# LLVM's part


class _CalleeLibrary(JITCodeLibrary):
    """A kernel's LLVM code, left unoptimised until it is linked into an entry point."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass


class _EntryLibrary(_CalleeLibrary):
    """The LLVM code of a kernel that Python calls, with that of all its callees."""

    def _optimize_final_module(self) -> None:
        # Once it knows that nothing else calls them, LLVM can drop the callees' unused arguments.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        # It may also drop each callee's unused link to Python, which would import the callee's module at every load.
        for variable in self._final_module.global_variables:
            if variable.linkage == llvm.Linkage.common:
                variable.linkage = "linkonce_odr"
        tuning = llvm.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
        tuning.loop_vectorization = True
        # The loops are short, and most of an unrolled one would be left to its scalar remainder.
        tuning.loop_interleaving = False
        tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _EntryCodegen(JITCPUCodegen):
    """Generates machine code for this processor, or with $FLOWSENSE_ANY_CPU for any of its family."""

    _library_class = _EntryLibrary

    def _customize_tm_options(self, options: dict[str, Any]) -> None:
        super()._customize_tm_options(options)
        options["opt"] = _OPTIMISATION_LEVEL

    def _get_host_cpu_name(self) -> str:
        return "generic" if _ANY_CPU else super()._get_host_cpu_name()

    def _get_host_cpu_features(self) -> str:
        return "" if _ANY_CPU else super()._get_host_cpu_features()


class _CalleeCodegen(JITCPUCodegen):
    """Generates no machine code, since a callee runs only as a part of an entry point."""

    _library_class = _CalleeLibrary

    def _add_module(self, module: Any) -> None:
        pass

    def set_env(self, name: str, environment: Any) -> None:
        pass


@cache
def _entry_codegen() -> _EntryCodegen:
    return _EntryCodegen("flowsense")


@cache
def _callee_codegen() -> _CalleeCodegen:
    return _CalleeCodegen("flowsense.callees")


class _EntryPipeline(Compiler):
    """numba's usual passes, which put their code into one of our libraries."""

    codegen = staticmethod(_entry_codegen)

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        self.state.library = self.codegen().create_library(function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _CalleePipeline(_EntryPipeline):
    codegen = staticmethod(_callee_codegen)
