"""The flow through a chip, at the nodes of the solutes' mesh. Lengths are in chamber heights."""

from typing import Any, NamedTuple, Protocol

import dolfinx
import numpy as np

from ...meshes.chip.extrusion import Extrusion
from ...meshes.chip.quads import quadratics, shapes
from ...model.geometry import duct
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, CUBE, MIRROR
from ...numerics.runtime.mpi import on_root
from ..domains.space import spread
from .navier_stokes import SteadyFlow


class Stream(NamedTuple):
    """For a unit flow through the mesh and a unit viscosity, at every node of a quadratic field."""

    velocity: np.ndarray
    pressure: np.ndarray
    pressure_drop: float
    #: Rises along the flow, and is the same throughout a column.
    downstream: np.ndarray


class Source(Protocol):
    def stream(self, inertia: float) -> Stream | None:
        """None if there is no steady flow."""
        ...

    def release(self) -> None:
        """Free what only a new solve needs."""
        return


class DuctFlow(Source):
    """The exact profile, on which inertia has no effect."""

    def __init__(self, channel: Channel, nodes: Any, halved: bool) -> None:
        along, across, above = nodes.tabulate_dof_coordinates().T
        width, length, whole = channel.width / channel.height, channel.length / channel.height, 1 + halved
        velocity = np.outer(duct.profile(across, above, width) * whole / width, [1, 0, 0])
        gradient = whole / duct.conductance(width)
        self._stream = Stream(velocity, gradient * (length - along), gradient * length, along)

    def stream(self, inertia: float) -> Stream:
        return self._stream


class MeshFlow(Source):
    """On the solutes' own mesh."""

    def __init__(self, comm: Any, nodes: Any, tags: Any, order: int) -> None:
        self.flow, self._nodes = SteadyFlow(comm, nodes.mesh, tags, order, {}), nodes

    def release(self) -> None:
        self.flow.release()

    def stream(self, inertia: float) -> Stream | None:
        if not self.flow.solve(inertia):
            return None
        velocity, pressure = dolfinx.fem.Function(self._nodes), dolfinx.fem.Function(self._nodes.sub(0).collapse()[0])
        velocity.interpolate(self.flow.state.sub(0))
        pressure.interpolate(self.flow.state.sub(1))
        pressures = np.empty(len(pressure.x.array))
        pressures[self._nodes.dofmap.list] = pressure.x.array[pressure.function_space.dofmap.list]
        speeds = velocity.x.array.reshape(len(pressures), -1).copy()
        return Stream(speeds, pressures, self.flow.pressure_drop(), -pressures)


class PlanFlow(Source):
    """On the lower half of an extrusion, in fewer and thicker cells. Each rank has the same columns of both meshes."""

    def __init__(self, comm: Any, nodes: Any, chip: Extrusion, ranks: np.ndarray | None) -> None:
        count = len(chip.flow_levels) - 1
        mesh, tags = spread(comm, on_root(comm, chip.lower_half), None if ranks is None else ranks.repeat(count))
        self.flow = SteadyFlow(comm, mesh, tags, 2, {MIRROR: 1, CEILING: 2})
        local = np.zeros(len(chip.coarse.cells) * count, np.intp)
        local[mesh.topology.original_cell_index] = np.arange(len(mesh.topology.original_cell_index))

        # Each node is looked up in one of its cells.
        cell, node = np.divmod(np.unique(nodes.dofmap.list, return_index=True)[1], len(CUBE))
        column, layer = np.divmod(nodes.mesh.topology.original_cell_index[cell], len(chip.levels) - 1)
        above = np.interp(layer + CUBE[node, 2] / 2, range(len(chip.levels)), chip.levels)
        level = np.interp(np.minimum(above, 1 - above), chip.flow_levels, range(count + 1))
        below = np.minimum(level.astype(int), count - 1)
        places = (shapes(CUBE[node, :2] / 2)[:, None] @ chip.places[column])[:, 0]
        self._places, self._upper = np.column_stack((places, level - below)), above > 0.5
        self._cells, self._top = (local[chip.parents[column] * count + own] for own in (below, count - 1))

    def release(self) -> None:
        self.flow.release()

    def stream(self, inertia: float) -> Stream | None:
        # Half of the flow passes through the lower half.
        if not self.flow.solve(inertia / 2):
            return None
        values, places = self.flow.state.x.array / 2, self._places
        weights = quadratics(places)[:, range(3), CUBE].prod(axis=2)
        velocity = (weights[:, None] @ values[self.flow.velocities[self._cells]])[:, 0]
        velocity[self._upper, 2] *= -1
        linear = np.where(CUBE[:8], places[:, None], 1 - places[:, None])
        pressure = (linear.prod(axis=2) * values[self.flow.pressures[self._cells]]).sum(axis=1)
        middle = (linear[:, 4:, :2].prod(axis=2) * values[self.flow.pressures[self._top, 4:]]).sum(axis=1)
        return Stream(velocity, pressure, self.flow.pressure_drop() / 2, -middle)
