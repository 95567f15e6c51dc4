"""A solute's function space on a user's mesh."""

from dataclasses import dataclass

from mpi4py import MPI

import meshio
import numpy as np

from ...model.geometry.channel import Channel
from ...model.geometry.mesh import Mesh
from ..flow.navier_stokes import SteadyFlow
from ..flow.velocity import MeshFlow
from .chip_space import ChipSpace
from .space import distribute_mesh


@dataclass(frozen=True, eq=False)
class UserMeshElements:
    """The cells of one solve on a user's mesh, in m, and the degree of the solutes' elements.

    Attributes:
        degree: That degree.
        flow: The cells on which the flow is solved: the user's, or ones that were cut from those.
        solutes: The cells on which the solutes are solved: the flow's, or ones that were cut from those.
        parents: For each of the solutes' cells, the flow's cell that holds it.
        places: Where each one's corners lie in that parent's reference cell, as [cell, corner, coordinate].
    """

    degree: int
    flow: Mesh
    solutes: Mesh
    parents: np.ndarray
    places: np.ndarray


class UserMeshSpace(ChipSpace):
    """Elements of any degree on a user's mesh. Only rank 0 passes the `elements`."""

    def __init__(
        self, comm: MPI.Comm, channel: Channel, elements: UserMeshElements | None, scheme: str, target_error: float
    ) -> None:
        height = channel.height
        degree, order, parents, places = comm.bcast(
            (elements.degree, elements.flow.order, elements.parents, elements.places) if elements else None
        )
        mesh, tags = distribute_mesh(comm, elements.solutes.in_units_of(height) if elements else None)
        super().__init__(
            comm, channel, mesh, tags, geometry_order=order, degree=degree, scheme=scheme, target_error=target_error
        )
        flow_mesh, flow_tags = distribute_mesh(comm, elements.flow.in_units_of(height) if elements else None)
        flow = SteadyFlow(comm, flow_mesh, flow_tags, order, {})
        self._start_flow(MeshFlow(flow, self.velocity.function_space, parents, places))

    def unit_volume(self, channel: Channel) -> float:
        """Return the volume in m^3 of a unit of the mesh. A 2-D mesh reaches across the chamber's width."""
        if channel.dimensions == 2:
            return self.height**2 * channel.width
        return self.height**3

    def in_case_coordinates(self, piece: meshio.Mesh) -> meshio.Mesh:
        """Scale a piece of a frame from chamber heights to m."""
        return meshio.Mesh(piece.points * self.height, piece.cells, piece.point_data)
