"""Compiling the weak forms once, safely, whatever other processes do to the cache."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl

from ..model.errors import SolveError
from ..numerics.runtime.cache import cache_folder, discard_if_damaged, folder_lock, seal
from ..numerics.runtime.clock import compiling
from ..numerics.runtime.signals import with_own_directory
from .transport import forms


@dataclass(frozen=True)
class CompiledSystem:
    """Forms that are tied to no mesh yet. `inputs` are their constants and coefficients, by name."""

    flow: forms.Flow
    element: Any
    space: Any
    forms: dict[str, Any]
    inputs: dict[str, Any]


def _modules(folder: Path) -> set[str]:
    return {path.name.partition(".")[0] for path in folder.glob("libffcx_*")}


@contextmanager
def _cache(shelf: str) -> Iterator[Path]:
    folder = cache_folder() / f"ffcx{shelf}"
    with compiling(), folder_lock(folder):
        # FFCx would wait in vain for a compile that was killed, and trusts whatever one has left.
        for module in _modules(folder):
            discard_if_damaged(folder, module)
        yield folder


def compile_all(system: dict[str, Any], *shelf: object) -> dict[str, Any]:
    """All that is on a `shelf` of the cache is checked before any is used, so large forms have their own."""
    with _cache("".join(f"-{own}" for own in shelf)) as folder:
        return {name: _compile(form, folder) for name, form in system.items()}


def abstract_domain(cell_type: str, order: int = 1) -> Any:
    dimensions = 3 if cell_type.endswith("hedron") else 2
    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type, order, shape=(dimensions,)))


def velocity_element(domain: Any) -> Any:
    return basix.ufl.blocked_element(forms.element(domain.ufl_cell().cellname, 2), (domain.geometric_dimension,))


@cache
def compiled_system(cell_type: str, degree: int, scheme: str) -> CompiledSystem:
    domain = abstract_domain(cell_type)
    inputs = {name: ufl.Constant(domain) for name in ("speed", "diffusivity")}
    flow = forms.poiseuille(domain, degree, *inputs.values())
    space = ufl.FunctionSpace(domain, element := forms.element(cell_type, degree))
    return CompiledSystem(flow, element, space, compile_all(forms.system(flow, space, scheme)), inputs)


@cache
def compiled_chip_system(cell_type: str, order: int, degree: int, scheme: str) -> CompiledSystem:
    domain = abstract_domain(cell_type, order)
    space = ufl.FunctionSpace(domain, element := forms.element(cell_type, degree))
    given, potential = ufl.Coefficient(ufl.FunctionSpace(domain, velocity_element(domain))), ufl.Coefficient(space)
    flow = forms.Flow(domain, degree, forms.corrected(given, potential), ufl.Constant(domain), ufl.Constant(domain))
    inputs = {"velocity": given, "potential": potential, "diffusivity": flow.diffusivity, "steadied": flow.steadied}
    system = forms.chip_system(flow, space, scheme, given, potential)
    return CompiledSystem(flow, element, space, compile_all(system, cell_type, order, degree), inputs)


def add_surface_diffusion(system: CompiledSystem) -> None:
    """Only cases with mobile species wait for this form."""
    if "surface_diffusion" not in system.forms:
        system.forms.update(
            compile_all({"surface_diffusion": forms.surface_diffusion(system.flow, system.space)}, "surface")
        )


def _compile(form: Any, folder: Path) -> Any:
    # Only matrices over cells take longer to assemble than to compile.
    heavy = len(form.arguments()) == 2 and bool(form.integrals_by_type("cell"))
    level = f"-O{2 + heavy if form.ufl_domain().geometric_dimension == 3 else 2 * heavy}"
    options = {"cache_dir": folder, "cffi_extra_compile_args": [level, "-g0"]}
    known, handlers = _modules(folder), logging.root.handlers
    try:
        # cffi compiles from within the cache's folder.
        compiled = with_own_directory(lambda: dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options))
    except Exception as error:  # cffi and setuptools each have their own types
        raise SolveError(f"The weak forms did not compile ({error}). {_mend(error, folder)}") from error
    finally:
        logging.root.handlers = handlers  # FFCx takes the program's away, and keeps them if it fails
    for module in _modules(folder) - known:
        seal(folder, module)
    # Each time that dolfinx binds a form to a mesh, it searches all of it for its inputs, and for nothing else.
    return replace(compiled, ufl_form=ufl.classes.ExprList(*form.constants(), *form.coefficients()))


def _mend(error: BaseException, folder: Path) -> str:
    # cffi wraps its own failure to import. One that is not wrapped comes from loading the compiled form.
    while cause := error.__cause__ or error.__context__:
        if isinstance(cause, ImportError):
            return f"A library cannot be loaded ({cause}). Run 'pip install --upgrade cffi setuptools'."
        error = cause
    if isinstance(error, ImportError) or (isinstance(error, OSError) and str(folder) in str(error)):
        return f"Code cannot be written to {folder}, or not run from there. Set $FLOWSENSE_CACHE to another folder."
    return (
        "They need a C compiler and Python's headers: "
        "on Debian or Ubuntu, run 'sudo apt-get install gcc libc6-dev python3-dev'."
    )
