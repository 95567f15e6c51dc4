"""A chip on the mesh that its case names. The cells stay as they are, and refinement raises the elements' degree."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ...model.errors import InputError
from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import UserMesh
from ...model.geometry.mesh import Mesh
from ..options import FemOptions
from .chip import ChipDomain
from .domain import MeshRequest
from .memory import MeshSize
from .space import SoluteSpace
from .user_mesh_space import UserMeshSpace

FIRST_DEGREE = 2
MAX_DEGREE = 3
# On one mesh, a sensor's edge lets errors fall as the square of the degree. A little less is counted on.
_CONVERGENCE_POWER = 1.6


@dataclass(frozen=True)
class UserMeshElements:
    """A user's mesh with elements of a degree. The cells are in the case, and refinement raises the degree."""

    degree: int


def error_share_by_degree(degree: int) -> float:
    """Return a solve's error over its distance from a solve on the same cells with elements of one degree less."""
    return 1 / ((degree / (degree - 1)) ** _CONVERGENCE_POWER - 1)


class UserMeshDomain(ChipDomain[UserMeshElements]):
    """A user's mesh, in two or three dimensions. All solves share its cells, and one quadratic flow on them."""

    stored_name = "own"
    measures_flow_error = False
    memory_advice = "Use a coarser mesh"
    has_exact_flow = False

    def __init__(self, channel: StandInChannel, source: UserMesh) -> None:
        super().__init__(channel)
        self.user_mesh = source.mesh
        self.file_digest = source.digest

    def check_options(self, options: FemOptions) -> None:
        """Refuse what no chip takes, and `--refine` too."""
        super().check_options(options)
        if options.refine != 1:
            raise InputError("--refine acts on generated meshes only. Drop it, and make chamber.mesh finer.")

    def mesh(self, request: MeshRequest) -> UserMeshElements:
        """Start with quadratic elements, whatever the target error."""
        return UserMeshElements(FIRST_DEGREE)

    def coarser_mesh(self, request: MeshRequest, mesh: UserMeshElements | None) -> UserMeshElements:
        """Lower the degree by one."""
        if mesh is None:
            return self.mesh(request)
        return UserMeshElements(mesh.degree - 1)

    def finer_mesh(self, request: MeshRequest, mesh: UserMeshElements) -> UserMeshElements:
        """Raise the degree by one, up to `MAX_DEGREE`."""
        if mesh.degree >= MAX_DEGREE:
            raise InputError(f"The mesh already has elements of degree {MAX_DEGREE}, and can be refined no further.")
        return UserMeshElements(mesh.degree + 1)

    def reduction_mesh(self, request: MeshRequest, degree: int) -> UserMeshElements:
        """Take elements of the given degree."""
        return UserMeshElements(degree)

    def error_share(self, ratio: float, mesh: UserMeshElements) -> float:
        """Judge by the two degrees, since the target error has no say in the mesh."""
        return error_share_by_degree(mesh.degree)

    def reduction_error_share(self, ratio: float, degree: int) -> float:
        """Judge by the two degrees, as `error_share` does."""
        return error_share_by_degree(degree)

    def mesh_size(self, mesh: UserMeshElements) -> MeshSize:
        """Count the nodes of the solutes' elements, and of the quadratic flow."""
        dimensions = self.channel.dimensions
        row_entries = (mesh.degree + 2.0) ** dimensions
        if self.user_mesh.kind in ("triangle", "tetrahedron"):
            row_entries /= 2
        return MeshSize(
            nodes=self.user_mesh.unknowns(mesh.degree),
            row_entries=row_entries,
            is_thin=dimensions == 2,
            flow_nodes=self.user_mesh.unknowns(2),
        )

    def space(
        self, comm: MPI.Comm, mesh: UserMeshElements | None, target_error: float, options: FemOptions
    ) -> UserMeshSpace:
        """Let dolfinx part the cells among the ranks."""
        degree = comm.bcast(mesh).degree
        return UserMeshSpace(comm, self.channel, self.user_mesh, degree, options.scheme, target_error)

    def refinement_advice(self, space: SoluteSpace, unknowns: int, fixed_mesh: bool) -> str:
        """Ask for a finer mesh, which only the user can make."""
        return f"Elements of degree {space.degree} do no better on your mesh. Make it finer at the sensors."

    def mesh_to_arrays(self, mesh: UserMeshElements) -> dict[str, Any]:
        """Return the degree alone. The cells come from the case."""
        return {"mesh_degree": mesh.degree}

    def mesh_from_arrays(self, arrays: Mapping[str, np.ndarray]) -> UserMeshElements:
        """Read the degree that `mesh_to_arrays` stored."""
        return UserMeshElements(int(arrays["mesh_degree"]))

    def mesh_to_export(
        self, first_mesh: Callable[[], UserMeshElements], last_mesh: Callable[[], UserMeshElements]
    ) -> Mesh:
        """Return the user's mesh, as it was read."""
        return self.user_mesh
