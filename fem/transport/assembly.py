"""dolfinx assembles the linear part, once for each flow rate and diffusivity. See `forms` for the equation."""

from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.geometry.channel import Channel
from ...model.geometry.mesh import SENSORS
from ...numerics.runtime.mpi import total
from ...numerics.transport import Transport, Wall
from ..compilation import add_surface_diffusion
from ..domains.space import Space, Where
from ..stepping.linear_solver import as_petsc


class Assembler:
    """The `Discretisation` on a dolfinx function space. Only the channel's shape matters."""

    def __init__(self, space: Space, channel: Channel) -> None:
        self._space, self._channel = space, channel
        self.wall = self._assemble_wall()

    def _operator(self, diffusivity: float, steadied: float) -> tuple[sparse.csr_array, np.ndarray]:
        """And the load, at the flow that is set."""
        space = self._space
        space.values["diffusivity"].value = diffusivity / space.height**2
        if self._channel.chip:
            space.values["steadied"].value = steadied / space.height**2
        operator, load = space.matrix("transport"), space.vector("load")
        if space.scheme == "positive":
            _upwind(operator, space.comm)
        if self._channel.chip:
            # What the flow's correction has left of its divergence would otherwise disturb a uniform field.
            rows = np.repeat(np.arange(space.owned), np.diff(operator.indptr))
            diagonal = operator.indices == rows + space.functions.dofmap.index_map.local_range[0]
            operator.data[diagonal] += load - operator.sum(axis=1)
        return operator, load

    def transport(self, flow_rate: float, diffusivity: float) -> Transport:
        space = self._space
        space.set_flow(self._channel, flow_rate)
        operator, load = self._operator(diffusivity, diffusivity)
        return Transport(
            mass=space.matrix("mass"),
            operator=operator,
            load=load,
            wall=self.wall,
            uniform=np.ones(space.owned),
            volume=space.vector("volume"),
            outflow=space.vector("outflow"),
            # Tested with w = 1, the inlet's terms are the flux that the scheme itself lets in.
            backflow=space.column_sums("inlet") - space.vector("inflow"),
            length=space.height,
            unit_volume=space.unit_volume(self._channel),
        )

    def surface_diffusion(self) -> sparse.csr_array:
        space, wall, entries = self._space, self.wall, []
        add_surface_diffusion(space.compiled)
        counts = space.comm.allgather(len(wall.areas))
        first = sum(counts[: space.comm.rank])
        # Sensors that touch share an unknown but not a node, so each is assembled by itself.
        for sensor in range(len(wall.sensor_areas)):
            matrix = dolfinx.fem.assemble_matrix(space.bind("surface_diffusion", _on(sensor)))
            matrix.scatter_reverse()
            nodes, numbers = np.flatnonzero(wall.sensors == sensor), dolfinx.la.vector(matrix.index_map(1))
            numbers.array[:], unknowns = -1, space.own(np.arange(space.owned))[wall.trace.indices[nodes]]
            numbers.array[unknowns] = first + nodes
            numbers.scatter_forward()
            whole = sparse.csr_array(
                (matrix.data, matrix.indices, matrix.indptr), (len(matrix.indptr) - 1, len(numbers.array))
            )
            own = whole[unknowns].tocoo()
            columns = numbers.array[own.col].astype(np.int64)
            entries.append([part[columns >= 0] for part in (own.data, nodes[own.row], columns)])
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values / self._channel.height**2, (rows, columns)), (len(wall.areas), sum(counts)))

    def _assemble_wall(self) -> Wall:
        space, found = self._space, []
        for sensor in range(len(self._channel.spans)):
            areas = space.vector("wall", _on(sensor))
            own = np.flatnonzero(areas > 1e-11 * areas.max(initial=0.0))  # the rest is rounding, off the facet
            found.append((own, areas[own], np.full(len(own), sensor)))
        unknowns, areas, sensors = map(np.concatenate, zip(*found, strict=True))
        trace = sparse.csr_array((np.ones(len(areas)), unknowns, np.arange(len(areas) + 1)), (len(areas), space.owned))
        whole = total(space.comm, np.array([own.sum() for _, own, _ in found]))
        return Wall(trace, areas, sensors, whole if space.twins is None else whole[space.twins])


def _on(sensor: int) -> Where:
    return {SENSORS: [SENSORS + sensor + 1]}


def _upwind(operator: sparse.csr_array, comm: Any) -> None:
    """Add the least symmetric diffusion that leaves no positive entry off the diagonal.

    Its rows and columns sum to zero, so it conserves mass and leaves a uniform field alone.
    """
    spread, count = as_petsc(operator, comm), operator.shape[0]
    mirrored = spread.transpose(PETSc.Mat()).getValuesCSR()[2]
    rows = np.repeat(np.arange(count), np.diff(operator.indptr))
    diagonal = operator.indices == rows + spread.getOwnershipRange()[0]
    diffusion = np.where(diagonal, 0.0, np.maximum(0.0, np.maximum(operator.data, mirrored)))
    operator.data -= diffusion
    operator.data[diagonal] += np.bincount(rows, diffusion, count)
