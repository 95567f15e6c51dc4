"""The choices that only the PDE solver has. This module loads neither NumPy nor dolfinx."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..model.defaults import UnstatedName
from ..model.errors import InputError

#: The names of a run's checkpoint and of its folder of frames, within its output folder.
CHECKPOINT = "checkpoint.npz"
FIELDS = "fields"
# The default of `linear_solver` reads as "direct", but can be told from a "direct" that the user asked for.
_DIRECT_UNLESS_3D: Any = UnstatedName("direct")
_CHOICES = {"scheme": ("supg", "positive", "galerkin"), "linear_solver": ("auto", "direct", "iterative")}
#: Ends a warning that a mesh which the user asked to keep has missed the tolerance.
KEPT_MESH_ADVICE = "Your mesh is kept as it is. Make it finer at the sensors, or drop --keep-mesh or chamber.keep_mesh."


@dataclass(frozen=True, kw_only=True)
class FemOptions:
    """Options of the FEM solver.

    Parameters
    ----------
    scheme
        supg is accurate. positive never goes below zero, but is of first order. galerkin is unstabilised.
    refine
        Divide the size of every cell by this.
    mesh
        Solve on this tagged .msh or .vtu file, and not on a generated mesh. For the 2-D rectangle only.
    mesh_unit
        The length unit of that file.
    linear_solver
        iterative needs less memory. auto, the default in 3-D, is iterative on all but the smallest 3-D meshes.
    petsc_options
        Passed to PETSc's linear solver, as in --petsc-options="-ksp_view".
    verify
        Estimate the error from a finer solve, which is surer than the coarser one that every run has.
    fields
        Times in s at which to write the concentration field and the species along the sensors.
    checkpoint_seconds
        Wall time between checkpoints.
    keep_mesh
        Never refine the cells of a mesh that you give. Its error is still estimated. Serves the projected model too.

    Raises
    ------
    InputError
        If a name is unknown, a number is out of range, or both refine and mesh are given.
    """

    scheme: Literal["supg", "positive", "galerkin"] = "supg"
    refine: float = 1.0
    mesh: Path | None = None
    mesh_unit: str = "m"
    linear_solver: Literal["auto", "direct", "iterative"] = _DIRECT_UNLESS_3D
    petsc_options: str = ""
    verify: bool = False
    fields: tuple[float, ...] = ()
    checkpoint_seconds: float = 60.0
    keep_mesh: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} '{getattr(self, name)}' is unknown. Use one of: {', '.join(choices)}.")
        if not 0.1 <= self.refine <= 1e4:
            raise InputError(f"--refine {self.refine:g} is out of range. Use 0.1 or more; 2 halves each cell.")
        if self.mesh and self.refine != 1:
            raise InputError("--refine acts on generated meshes only. Drop it, or drop --mesh.")
        if not self.checkpoint_seconds >= 0:
            raise InputError("--checkpoint-seconds must not be negative.")

    @property
    def solver_kind(self) -> Literal["auto", "direct", "iterative"]:
        """The linear solver to use: the one that was asked for, or else "auto"."""
        return "auto" if isinstance(self.linear_solver, UnstatedName) else self.linear_solver

    @property
    def frame_times(self) -> list[float]:
        """The times of `fields` in s, in order and each once."""
        return sorted(set(map(float, self.fields)))

    @property
    def degree(self) -> int:
        """The degree of the elements on the 2-D rectangle.

        Cubics are the cheapest for a given error, but only linear elements can keep signs.
        """
        return 1 if self.scheme == "positive" else 3
