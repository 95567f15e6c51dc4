"""The flow through a chip, at the nodes of the solutes' mesh. Lengths are in chamber heights.

There are three ways to get it: the exact profile of a straight duct, a solve on a user's mesh, and a solve on an
extrusion's coarser mesh. Each takes `velocity_space`, dolfinx's space of quadratic vectors on the solutes' mesh.
"""

from typing import Any, NamedTuple, Protocol

import dolfinx
import numpy as np

from ...meshes.chip.extrusion import Extrusion
from ...meshes.chip.quads import quadratic_basis, shape_functions
from ...meshes.user import pieces
from ...model.geometry import duct
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, CUBE_NODES, MIRROR
from ...numerics.runtime.mpi import on_root
from ..domains.space import distribute_mesh
from .navier_stokes import SteadyFlow

#: The axis that is normal to each plane of symmetry of an extrusion's lower half, by its tag.
_LOWER_HALF_MIRRORS = {MIRROR: 1, CEILING: 2}


class FlowField(NamedTuple):
    """A flow field, for a unit flow rate through the mesh and a unit viscosity, at every node of a quadratic field."""

    velocity: np.ndarray  # [node, component]
    pressure: np.ndarray  # [node]
    pressure_drop: float  # from the inlet to the outlet
    #: [node]: a key that rises along the flow, and is the same throughout a column of an extrusion.
    downstream: np.ndarray


class FlowSource(Protocol):
    """A way to get a chip's flow field. All ranks call it together."""

    def flow_field(self, inertia: float) -> FlowField | None:
        """Return the flow field at an inertia, as `SteadyFlow` takes it, or None if there is no steady flow."""
        ...

    def release(self) -> None:
        """Free what only a new solve needs."""
        return


class DuctFlow(FlowSource):
    """The exact profile of a straight duct. With `is_half`, the mesh holds one side of its centre line only."""

    def __init__(self, channel: Channel, velocity_space: dolfinx.fem.FunctionSpace, is_half: bool) -> None:
        along, across, above = velocity_space.tabulate_dof_coordinates().T
        width = channel.width / channel.height
        length = channel.length / channel.height
        # A unit flow rate passes through the mesh, and so twice that through a duct of which it is half.
        duct_flow_rate = 2 if is_half else 1
        velocity = np.outer(duct.profile(across, above, width) * duct_flow_rate / width, [1, 0, 0])
        gradient = duct_flow_rate / duct.conductance(width)
        self._stream = FlowField(velocity, gradient * (length - along), gradient * length, along)

    def flow_field(self, inertia: float) -> FlowField:
        """Return the flow field, on which inertia has no effect."""
        return self._stream


class MeshFlow(FlowSource):
    """A flow that is solved on a user's mesh, from whose cells the solutes' were cut. `flow` is its `SteadyFlow`.

    Args:
        flow: The flow on the uncut cells.
        velocity_space: Its nodes get the flow, which is exactly quadratic on each cut cell too.
        parents: For each of the solutes' cells on all ranks, the flow's cell that holds it.
        places: Where each one's corners lie in that parent's reference cell, as [cell, corner, coordinate].
    """

    def __init__(
        self, flow: SteadyFlow, velocity_space: dolfinx.fem.FunctionSpace, parents: np.ndarray, places: np.ndarray
    ) -> None:
        self.flow = flow
        self._kind = velocity_space.mesh.topology.cell_name()
        # These arrays have an entry for each node of the solutes' mesh. Each is looked up in one of its cells.
        first_use = np.unique(velocity_space.dofmap.list, return_index=True)[1]
        local_cell, node_in_cell = np.divmod(first_use, velocity_space.dofmap.list.shape[1])
        cell = velocity_space.mesh.topology.original_cell_index[local_cell]
        self._parents = parents[cell]
        self._places = np.einsum("nc,ncx->nx", pieces.node_weights(self._kind, 2)[node_in_cell], places[cell])

    def release(self) -> None:
        """Free the flow's factors."""
        self.flow.release()

    def flow_field(self, inertia: float) -> FlowField | None:
        """Solve for the flow field at an inertia. Return None if there is no steady flow."""
        if not self.flow.solve(inertia):
            return None
        velocities = self._in_parents(self.flow.velocity_unknowns)
        pressures = self._in_parents(self.flow.pressure_unknowns)
        velocity = np.einsum("nk,nkx->nx", pieces.shape_functions(self._kind, 2, self._places), velocities)
        pressure = np.einsum("nk,nk->n", pieces.shape_functions(self._kind, 1, self._places), pressures)
        return FlowField(velocity, pressure, self.flow.pressure_drop(), -pressure)

    def _in_parents(self, unknowns: np.ndarray) -> np.ndarray:
        """Return the flow's values of some unknowns [cell, ...] in each node's parent, whichever rank has that."""
        mesh = self.flow.functions.mesh
        cells = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index))
        values = np.concatenate(mesh.comm.allgather(self.flow.state.x.array[unknowns]))
        return values[np.argsort(cells)[self._parents]]


class ExtrusionFlow(FlowSource):
    """A flow that is solved on the lower half of an extrusion, in fewer and thicker cells. `flow` is its `SteadyFlow`.

    `ranks` has the rank of each cell of the flow's plan, or is None on one rank. Each rank has the same columns of both
    meshes, so the flow is read off without any communication.
    """

    def __init__(
        self, comm: Any, velocity_space: dolfinx.fem.FunctionSpace, chip: Extrusion, ranks: np.ndarray | None
    ) -> None:
        layer_count = len(chip.flow_levels) - 1
        cell_ranks = None if ranks is None else ranks.repeat(layer_count)
        mesh, tags = distribute_mesh(comm, on_root(comm, chip.flow_mesh), cell_ranks)
        self.flow = SteadyFlow(comm, mesh, tags, order=2, mirrors=_LOWER_HALF_MIRRORS)
        # dolfinx renumbers cells. This has its number on this rank for each of the extrusion's.
        local_cell = np.zeros(len(chip.coarse.cells) * layer_count, np.intp)
        local_cell[mesh.topology.original_cell_index] = np.arange(len(mesh.topology.original_cell_index))

        # From here on, arrays have an entry for each node of the solutes' mesh. Each is looked up in one of its cells.
        first_use = np.unique(velocity_space.dofmap.list, return_index=True)[1]
        cell, node_in_cell = np.divmod(first_use, len(CUBE_NODES))
        column, layer = np.divmod(velocity_space.mesh.topology.original_cell_index[cell], len(chip.levels) - 1)
        height = np.interp(layer + CUBE_NODES[node_in_cell, 2] / 2, range(len(chip.levels)), chip.levels)
        # A node in the upper half takes the flow at its mirror image.
        self._is_upper = height > 0.5
        flow_level = np.interp(np.minimum(height, 1 - height), chip.flow_levels, range(layer_count + 1))
        flow_layer = np.minimum(flow_level.astype(int), layer_count - 1)
        in_plan = (shape_functions(CUBE_NODES[node_in_cell, :2] / 2)[:, None] @ chip.places[column])[:, 0]
        column_start = chip.parents[column] * layer_count
        # The flow's cell that holds the node, the node's place in that cell's unit cube, and the column's top cell.
        self._cells = local_cell[column_start + flow_layer]
        self._places = np.column_stack((in_plan, flow_level - flow_layer))
        self._top_cells = local_cell[column_start + layer_count - 1]

    def release(self) -> None:
        """Free the flow's factors."""
        self.flow.release()

    def flow_field(self, inertia: float) -> FlowField | None:
        """Solve for the flow field at an inertia. Return None if there is no steady flow."""
        # Half of the flow passes through the lower half.
        if not self.flow.solve(inertia / 2):
            return None
        state = self.flow.state.x.array / 2
        # Each of a cell's 27 nodes weighs the product of one polynomial along each axis: [node, node of the cell].
        quadratic_weights = quadratic_basis(self._places)[:, range(3), CUBE_NODES].prod(axis=2)
        velocity = (quadratic_weights[:, None] @ state[self.flow.velocity_unknowns[self._cells]])[:, 0]
        velocity[self._is_upper, 2] *= -1

        # The factors of the trilinear weights, as [node, corner, axis]. Corners 4 to 7 are a cell's upper ones.
        linear_factors = np.where(CUBE_NODES[:8], self._places[:, None], 1 - self._places[:, None])
        pressure = (linear_factors.prod(axis=2) * state[self.flow.pressure_unknowns[self._cells]]).sum(axis=1)
        midplane_corners = state[self.flow.pressure_unknowns[self._top_cells, 4:]]
        midplane_pressure = (linear_factors[:, 4:, :2].prod(axis=2) * midplane_corners).sum(axis=1)
        return FlowField(velocity, pressure, self.flow.pressure_drop() / 2, -midplane_pressure)
