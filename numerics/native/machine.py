"""Machine code for this processor: making it, keeping it in the cache, and loading it."""

import ctypes
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from ..runtime.cache import digest_of_sources, remembered
from .kinds import checking

type Entry = Callable[[tuple[Any, ...]], Any]

# Code lives as long as its engine.
_engines: list[Any] = []


@cache
def _processor() -> dict[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if not os.environ.get("FLOWSENSE_ANY_CPU"):
        with suppress(RuntimeError):  # not every system tells
            return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    return {"cpu": "generic", "features": ""}


def _machine() -> Any:
    processor = _processor()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=2, jit=True, **processor)


def _compiled(text: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # The loops are short, and most of an unrolled one would be left to its scalar remainder.
    options.loop_vectorization, options.loop_interleaving, options.loop_unrolling = True, False, False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def entry(identity: str, translate: Callable[[], str]) -> Entry:
    """`identity` must tell of all that the translation depends on."""
    key = [identity, digest_of_sources(Path(__file__).parent), llvmlite.__version__, _processor(), checking()]
    code = remembered("kernels", repr(key), lambda: _compiled(translate()))
    _engines.append(engine := llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(engine.get_function_address("entry"))
