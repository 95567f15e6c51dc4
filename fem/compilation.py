"""Compiling the weak forms once, safely, whatever other processes do to the cache.

Forms are compiled on an abstract domain, so one compilation serves every mesh with that type of cell.
"""

import logging
import platform
import sysconfig
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl

from ..model.errors import SolveError
from ..numerics.runtime.cache import cache_folder, checked_folder, seal
from ..numerics.runtime.clock import compiling
from ..numerics.runtime.signals import with_private_directory
from .transport import forms


@dataclass(frozen=True)
class CompiledSystem:
    """The compiled forms of transport, which are tied to no mesh yet."""

    flow: forms.Flow
    element: Any  # basix's element for a concentration
    space: ufl.FunctionSpace
    forms: dict[str, Any]  # dolfinx's compiled forms, by name
    inputs: dict[str, Any]  # their UFL constants and coefficients, by name


@cache
def compiled_system(cell_type: str, degree: int, scheme: str) -> CompiledSystem:
    """Return the rectangle's forms, for elements of a degree. Their inputs are the mean speed and the diffusivity.

    `scheme` is "supg", "galerkin" or "positive". It raises SolveError if the forms do not compile.
    """
    domain = abstract_domain(cell_type)
    speed = ufl.Constant(domain)
    diffusivity = ufl.Constant(domain)
    flow = forms.poiseuille(domain, degree, speed, diffusivity)
    element = forms.element(cell_type, degree)
    space = ufl.FunctionSpace(domain, element)
    compiled = compile_all(forms.system(flow, space, scheme))
    return CompiledSystem(flow, element, space, compiled, {"speed": speed, "diffusivity": diffusivity})


@cache
def compiled_chip_system(cell_type: str, order: int, degree: int, scheme: str) -> CompiledSystem:
    """Return a chip's forms, as `compiled_system` does, for cells whose geometry is of this `order`.

    Their inputs are the velocity, the potential that corrects it, the diffusivity and the one that SUPG is sized for.
    """
    domain = abstract_domain(cell_type, order)
    element = forms.element(cell_type, degree)
    space = ufl.FunctionSpace(domain, element)
    velocity = ufl.Coefficient(ufl.FunctionSpace(domain, velocity_element(domain)))
    potential = ufl.Coefficient(space)
    diffusivity = ufl.Constant(domain)
    supg_diffusivity = ufl.Constant(domain)
    flow = forms.Flow(domain, degree, forms.corrected_velocity(velocity, potential), diffusivity, supg_diffusivity)
    compiled = compile_all(forms.chip_system(flow, space, scheme, velocity, potential), cell_type, order, degree)
    inputs = {
        "velocity": velocity,
        "potential": potential,
        "diffusivity": diffusivity,
        "supg_diffusivity": supg_diffusivity,
    }
    return CompiledSystem(flow, element, space, compiled, inputs)


def add_surface_diffusion(system: CompiledSystem) -> None:
    """Add the form "surface_diffusion" to a system that lacks it. Only cases with mobile species wait for this."""
    if "surface_diffusion" not in system.forms:
        form = forms.surface_diffusion(system.flow, system.space)
        system.forms.update(compile_all({"surface_diffusion": form}, "surface"))


def abstract_domain(cell_type: str, order: int = 1) -> ufl.Mesh:
    """Return a UFL domain that stands for any mesh of these cells, whose geometry is of this order."""
    dimensions = 3 if cell_type.endswith("hedron") else 2
    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type, order, shape=(dimensions,)))


def velocity_element(domain: ufl.Mesh) -> Any:
    """Return the quadratic vector element in which a chip's velocity is held."""
    return basix.ufl.blocked_element(forms.element(domain.ufl_cell().cellname, 2), (domain.geometric_dimension,))


def compile_all(named_forms: dict[str, ufl.Form], *folder_labels: object) -> dict[str, Any]:
    """Compile forms, or load them from the cache, and return them by the same names.

    `folder_labels` name a folder of the cache. All that is in one is checked before any is used, so large forms get a
    folder to themselves.
    """
    suffix = "".join(f"-{label}" for label in folder_labels)
    with _locked_cache(f"ffcx{suffix}") as folder:
        return {name: _compile(form, folder) for name, form in named_forms.items()}


@contextmanager
def _locked_cache(name: str) -> Iterator[Path]:
    """Hold a folder of the cache for this process alone, with all damaged modules removed from it."""
    folder = cache_folder() / name
    with compiling(), ExitStack() as held:
        try:
            # FFCx would wait in vain for a compile that was killed, and trusts whatever one has left.
            usable = held.enter_context(checked_folder(folder, _modules_in))
        except OSError as error:
            raise SolveError(
                f"Code can be written neither to {folder} nor to a temporary folder ({error.strerror}). "
                "Set $FLOWSENSE_CACHE to another folder."
            ) from error
        yield usable


def _modules_in(folder: Path) -> set[str]:
    return {path.name.partition(".")[0] for path in folder.glob("libffcx_*")}


def _compile(form: ufl.Form, folder: Path) -> Any:
    flags = [_optimisation_flag(form), "-g0", *_architecture_flags()]
    options = {"cache_dir": folder, "cffi_extra_compile_args": flags}
    modules_before = _modules_in(folder)
    log_handlers = logging.root.handlers
    try:
        # cffi compiles from within the cache's folder.
        compiled = with_private_directory(lambda: dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options))
    except Exception as error:  # cffi and setuptools share no type of error
        raise SolveError(f"The weak forms did not compile ({error}). {_advice(error, folder)}") from error
    finally:
        logging.root.handlers = log_handlers  # FFCx takes the program's away, and keeps them if it fails
    for module in _modules_in(folder) - modules_before:
        seal(folder, module)
    # Each time that dolfinx binds a form to a mesh, it searches all of it for its inputs, and for nothing else.
    return replace(compiled, ufl_form=ufl.classes.ExprList(*form.constants(), *form.coefficients()))


def _architecture_flags() -> list[str]:
    """Return what makes FFCx's key name the architecture. It holds the flags, and Python's tag for extensions.

    That tag names the architecture on Linux, but not on macOS.
    """
    machine = platform.machine()
    return [] if machine in str(sysconfig.get_config_var("SOABI")) else [f"-DFLOWSENSE_MACHINE={machine}"]


def _optimisation_flag(form: ufl.Form) -> str:
    """Only matrices over cells take longer to assemble than to compile, so only they are optimised hard."""
    is_cell_matrix = len(form.arguments()) == 2 and bool(form.integrals_by_type("cell"))
    if form.ufl_domain().geometric_dimension == 3:
        return "-O3" if is_cell_matrix else "-O2"
    return "-O2" if is_cell_matrix else "-O0"


def _advice(error: BaseException, folder: Path) -> str:
    """Return what the user can do about an error of compilation, judged from its chain of causes."""
    # cffi wraps its failure to import. One that is not wrapped comes from loading the compiled form.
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
