"""The matrices of transport, which dolfinx assembles once for each flow rate and diffusivity.

They are the linear part of the problem. `forms.py` has the equation.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ...model.geometry.channel import Channel
from ...numerics.runtime.mpi import sum_over_ranks
from ...numerics.transport import Transport, Wall
from ..compilation import add_surface_diffusion
from ..domains.space import SoluteSpace, on_sensor
from ..stepping.linear_solver import as_petsc

# A node with less than this share of the largest area on a sensor is off the sensor, and has its area from rounding.
_NEGLIGIBLE_AREA = 1e-11


class Assembler:
    """The `Discretisation` of `numerics/transport.py` on a dolfinx function space. All ranks call it together.

    Only the channel's shape matters, and not its flow or diffusivity. `wall` has this rank's nodes on the sensors.
    """

    def __init__(self, space: SoluteSpace, channel: Channel) -> None:
        self._space = space
        self._channel = channel
        self.wall = self._assemble_wall()

    def transport(self, flow_rate: float, diffusivity: float) -> Transport:
        """Assemble the transport of one solute, at a flow rate in m^3/s and a diffusivity in m^2/s."""
        space = self._space
        space.set_flow(self._channel, flow_rate)
        operator, load = self._operator_and_load(diffusivity, diffusivity)
        return Transport(
            mass=space.matrix("mass"),
            operator=operator,
            inlet_loads=load[None],
            wall=self.wall,
            uniform=np.ones(space.owned_count),
            volume=space.vector("volume"),
            outflow=space.vector("outflow"),
            # Tested with w = 1, the inlet's terms are the flux that the scheme itself lets in.
            backflow=space.column_sums("inlet") - space.vector("inflow"),
            length=space.height,
            unit_volume=space.unit_volume(self._channel),
        )

    def _operator_and_load(self, diffusivity: float, supg_diffusivity: float) -> tuple[sparse.csr_array, np.ndarray]:
        """Assemble advection and diffusion, and the load of a unit level at the inlet, at the flow that is set."""
        space = self._space
        space.set_diffusivity(diffusivity, supg_diffusivity)
        operator = space.matrix("transport")
        load = space.vector("load")
        if space.scheme == "positive":
            _add_upwind_diffusion(operator, space.diagonal_entries(operator), space.comm)
        space.keep_uniform_field(operator, load)
        return operator, load

    def surface_diffusion(self) -> sparse.csr_array:
        """Assemble diffusion along the sensors, in 1/s for 1 m^2/s, as [this rank's wall node, any rank's]."""
        comm = self._space.comm
        add_surface_diffusion(self._space.compiled)
        node_counts = comm.allgather(len(self.wall.areas))
        first_node = sum(node_counts[: comm.rank])
        # Sensors that touch share an unknown but not a wall node, so each is assembled by itself.
        entries = [self._surface_entries(sensor, first_node) for sensor in range(len(self.wall.sensor_areas))]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = len(self.wall.areas), sum(node_counts)
        return sparse.csr_array((values / self._channel.height**2, (rows, columns)), shape)

    def _surface_entries(self, sensor: int, first_node: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the values, rows and columns of one sensor's part of `surface_diffusion`, in the mesh's units.

        `first_node` is the number of this rank's first wall node among those of all ranks.
        """
        space, wall = self._space, self.wall
        matrix = dolfinx.fem.assemble_matrix(space.bind("surface_diffusion", on_sensor(sensor)))
        matrix.scatter_reverse()
        nodes = np.flatnonzero(wall.sensors == sensor)
        unknowns = space.owned_rows(np.arange(space.owned_count))[wall.trace.indices[nodes]]

        # The number of the wall node at each of dolfinx's columns, or -1 off this sensor.
        node_numbers = dolfinx.la.vector(matrix.index_map(1))
        node_numbers.array[:] = -1
        node_numbers.array[unknowns] = first_node + nodes
        node_numbers.scatter_forward()

        shape = len(matrix.indptr) - 1, len(node_numbers.array)
        entries = sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)[unknowns].tocoo()
        columns = node_numbers.array[entries.col].astype(np.int64)
        kept = columns >= 0
        return entries.data[kept], nodes[entries.row][kept], columns[kept]

    def _assemble_wall(self) -> Wall:
        space = self._space
        unknowns_by_sensor = []
        areas_by_sensor = []
        for sensor in range(len(self._channel.spans)):
            areas = space.vector("wall", on_sensor(sensor))
            unknowns = np.flatnonzero(areas > _NEGLIGIBLE_AREA * areas.max(initial=0.0))
            unknowns_by_sensor.append(unknowns)
            areas_by_sensor.append(areas[unknowns])
        sensor_areas = sum_over_ranks(space.comm, np.array([areas.sum() for areas in areas_by_sensor]))
        sensors = np.concatenate([np.full(len(areas), sensor) for sensor, areas in enumerate(areas_by_sensor)])
        count = len(sensors)
        trace = sparse.csr_array(
            (np.ones(count), np.concatenate(unknowns_by_sensor), np.arange(count + 1)), (count, space.owned_count)
        )
        return Wall(trace, np.concatenate(areas_by_sensor), sensors, space.for_all_sensors(sensor_areas))


def _add_upwind_diffusion(operator: sparse.csr_array, on_diagonal: np.ndarray, comm: MPI.Comm) -> None:
    """Add, in place, the least symmetric diffusion that leaves no positive entry off the diagonal.

    Its rows and columns sum to zero, so it conserves mass and leaves a uniform field alone. `on_diagonal` is a mask of
    the operator's stored entries.
    """
    row_count = operator.shape[0]
    _, _, transposed = as_petsc(operator, comm).transpose(PETSc.Mat()).getValuesCSR()
    rows = np.repeat(np.arange(row_count), np.diff(operator.indptr))
    diffusion = np.where(on_diagonal, 0.0, np.maximum(0.0, np.maximum(operator.data, transposed)))
    operator.data -= diffusion
    operator.data[on_diagonal] += np.bincount(rows, diffusion, row_count)
