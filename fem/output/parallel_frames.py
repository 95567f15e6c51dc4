"""A chip's frames. Each rank cuts its piece of a frame from its own cells, and writes that by itself."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import cast

import basix
import meshio
import numpy as np
from scipy.spatial import Delaunay

from ...meshes.frames import PRESSURE, SENSOR, VELOCITY, write_index, write_piece
from ...model.frame import Frame
from ...model.geometry.mesh import SENSORS
from ...numerics.runtime.mpi import on_each, on_root
from ..domains.chip_space import ChipSpace
from ..job import Job
from .recorder import FrameQuality, FrameRecorder, FrameStore

# By its number of dimensions: meshio's name for a box, and the order in which meshio lists its corners.
_BOXES = {1: ("line", [0, 1]), 2: ("quad", [0, 1, 3, 2]), 3: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
# Coplanar nodes of a reference cell give Delaunay's triangulation flat cells, whose determinants are under this.
_FLAT = 1e-9


class PieceRecorder(FrameRecorder):
    """Writes a chip's frames to the store's folder in pieces. No rank holds a whole frame, so none is compared."""

    def __init__(self, times: Sequence[float], store: FrameStore) -> None:
        super().__init__(times, store)
        self._lowest = np.zeros(len(times))

    def _record(self, job: Job, number: int, state: np.ndarray) -> None:
        space = cast(ChipSpace, job.space)
        self._lowest[number] = min(space.comm.allgather(state[job.system.bulk].min(initial=0.0)))
        folder = self._store.frame_folder
        if not folder:
            return
        flow_rate = job.case.channel.flow_rate * float(job.case.program.fraction_at(np.array(self._times[number])))
        pieces = {"bulk": _bulk_piece(job, space, state, flow_rate), "sensors": _sensor_piece(job, space, state)}
        for series, piece in pieces.items():
            self._write(space, folder, series, number, space.in_case_coordinates(piece))

    def _write(self, space: ChipSpace, folder: Path, series: str, number: int, piece: meshio.Mesh) -> None:
        """Write each rank's piece, and then the index that lists those that are not empty."""
        comm = space.comm
        on_each(comm, lambda: write_piece(folder, series, number, piece, comm.rank, comm.size))
        has_points = comm.gather(len(piece.points) > 0) or []
        on_root(comm, lambda: write_index(folder, series, self._times, number, piece, has_points))

    def frames_to_compare(self) -> list[Frame]:
        """Return no frames."""
        return []

    def assess(self, baseline: list[Frame], levels: np.ndarray) -> FrameQuality:
        """Return the lowest concentration of each frame that this recorder saw, or 0 where none was negative."""
        return FrameQuality(np.empty(0), self._lowest)


def _bulk_piece(job: Job, space: ChipSpace, state: np.ndarray, flow_rate: float) -> meshio.Mesh:
    """Return this rank's cells with the concentrations, the velocity and the pressure in SI, at a flow in m^3/s."""
    channel = job.case.channel
    stream = space.flow_at(flow_rate).flow_field
    speed = flow_rate / space.unit_volume(channel)
    unit_flow = np.column_stack((stream.pressure * channel.liquid.viscosity, stream.velocity * space.height))
    pressure, *velocity = [space.with_ghosts(speed * column) for column in space.from_velocity_nodes(unit_flow).T]

    # The units go on to those of the mobile species.
    solutes = zip(job.case.network.solutes, job.system.solutes, job.units, strict=False)
    fields = {name: space.with_ghosts(state[part] * unit) for name, part, unit in solutes}
    fields[VELOCITY] = np.pad(np.column_stack(velocity), ((0, 0), (0, 3 - len(velocity))))
    fields[PRESSURE] = pressure

    cell_type, subcells = _linear_cells(space.functions.element.interpolation_points, _has_simplices(space))
    cells = space.functions.dofmap.list[:, subcells].reshape(-1, subcells.shape[1])
    return meshio.Mesh(space.functions.tabulate_dof_coordinates(), [(cell_type, cells)], fields)


def _sensor_piece(job: Job, space: ChipSpace, state: np.ndarray) -> meshio.Mesh:
    """Return this rank's facets on the sensors, with the species in mol/m^2 and the sensor's number from 1."""
    cell_type, subcells_by_side = _linear_facet_cells(space)
    sensor_count = len(job.system.wall.sensor_areas)
    # Sensors that touch each get a point at an unknown that they share, so a point's key holds both numbers.
    corner_keys = []
    for sensor in range(sensor_count):
        parents, sides = space.facets(SENSORS + sensor + 1).reshape(-1, 2).T
        corner_unknowns = space.functions.dofmap.list[parents[:, None, None], subcells_by_side[sides]]
        corner_keys.append(corner_unknowns.astype(np.int64) * sensor_count + sensor)
    point_keys, cells = np.unique(np.concatenate(corner_keys), return_inverse=True)
    unknowns, sensors = np.divmod(point_keys, sensor_count)

    fields = _species_at(job, state, unknowns, sensors)
    fields[SENSOR] = sensors + 1.0
    points = space.functions.tabulate_dof_coordinates()[unknowns]
    return meshio.Mesh(points, [(cell_type, cells.reshape(-1, subcells_by_side.shape[2]))], fields)


def _species_at(job: Job, state: np.ndarray, unknowns: np.ndarray, sensors: np.ndarray) -> dict[str, np.ndarray]:
    """Return each species at some points, each given by its sensor and by an unknown that another rank may own."""
    space, wall = job.space, job.system.wall
    densities = job.densities(state)
    species = {name: np.zeros(len(unknowns)) for name in job.case.network.species}
    # Sensors that touch have a wall node each at one unknown, so the ranks pass those on in turns.
    waiting = np.arange(len(wall.sensors))
    while any(space.comm.allgather(len(waiting) > 0)):
        rows, first = np.unique(wall.trace.indices[waiting], return_index=True)
        nodes = waiting[first]
        waiting = np.delete(waiting, first)
        message = np.full(space.owned_count, -1.0)
        message[rows] = wall.sensors[nodes]
        served = space.with_ghosts(message)[unknowns] == sensors
        for name, values in species.items():
            message[rows] = densities[name][nodes]
            values[served] = space.with_ghosts(message)[unknowns[served]]
    return species


def _has_simplices(space: ChipSpace) -> bool:
    return space.mesh.topology.cell_name() in ("triangle", "tetrahedron")


def _linear_facet_cells(space: ChipSpace) -> tuple[str, np.ndarray]:
    """Fill each side of the reference cell with linear cells. Return meshio's name for them, and [side, cell, node]."""
    element = space.functions.element.basix_element
    dimension = space.mesh.topology.dim - 1
    vertices = basix.geometry(element.cell_type)
    sides = zip(basix.topology(element.cell_type)[dimension], element.entity_closure_dofs[dimension], strict=True)
    subcells_by_side = []
    for corners, nodes in sides:
        origin = vertices[corners[0]]
        axes = vertices[corners[1 : dimension + 1]] - origin
        in_side = np.linalg.lstsq(axes.T, (element.points[nodes] - origin).T)[0].T
        cell_type, subcells = _linear_cells(in_side, _has_simplices(space))
        subcells_by_side.append(np.array(nodes)[subcells])
    return cell_type, np.array(subcells_by_side)


def _linear_cells(nodes: np.ndarray, is_simplex: bool) -> tuple[str, np.ndarray]:
    """Fill a reference cell with linear cells through its nodes, which are [node, coordinate].

    Return meshio's name for those cells, and their corners as [cell, corner].
    """
    dimensions = nodes.shape[1]
    if is_simplex and dimensions > 1:
        cells = Delaunay(nodes).simplices
        determinants = np.linalg.det(nodes[cells[:, 1:]] - nodes[cells[:, :1]])
        inverted = determinants < 0
        cells[inverted, :2] = cells[inverted, 1::-1]
        return "triangle" if dimensions == 2 else "tetra", cells[np.abs(determinants) > _FLAT]

    side = round(len(nodes) ** (1 / dimensions))
    lattice = np.lexsort(nodes.round(9).T).reshape([side] * dimensions)
    corners = []
    for offsets in product((0, 1), repeat=dimensions):
        window = tuple(slice(offset, side - 1 + offset) for offset in offsets)
        corners.append(lattice[window].ravel())
    cell_type, corner_order = _BOXES[dimensions]
    return cell_type, np.column_stack(corners)[:, corner_order]
