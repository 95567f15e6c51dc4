"""A solute's function space on a user's mesh."""

from mpi4py import MPI

import meshio

from ...model.geometry.channel import Channel
from ...model.geometry.mesh import Mesh
from ...numerics.runtime.mpi import on_root
from ..flow.velocity import MeshFlow
from .chip_space import ChipSpace
from .space import distribute_mesh


class UserMeshSpace(ChipSpace):
    """Elements of any degree on a user's mesh, which is given in m. The flow is computed on the same cells."""

    def __init__(
        self, comm: MPI.Comm, channel: Channel, user_mesh: Mesh, degree: int, scheme: str, target_error: float
    ) -> None:
        mesh, tags = distribute_mesh(comm, on_root(comm, lambda: user_mesh.in_units_of(channel.height)))
        order = user_mesh.order
        super().__init__(
            comm, channel, mesh, tags, geometry_order=order, degree=degree, scheme=scheme, target_error=target_error
        )
        self._start_flow(MeshFlow(comm, self.velocity.function_space, tags, order))

    def unit_volume(self, channel: Channel) -> float:
        """Return the volume in m^3 of a unit of the mesh. A 2-D mesh reaches across the chamber's width."""
        if channel.dimensions == 2:
            return self.height**2 * channel.width
        return self.height**3

    def in_case_coordinates(self, piece: meshio.Mesh) -> meshio.Mesh:
        """Scale a piece of a frame from chamber heights to m."""
        return meshio.Mesh(piece.points * self.height, piece.cells, piece.point_data)
