"""A chip's frames, which each rank cuts from its own cells and writes by itself."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path

import basix
import dolfinx
import meshio
import numpy as np
from scipy.spatial import Delaunay

from ...meshes.chip.extrusion import Extrusion, images_of, in_the_case
from ...meshes.frames import PRESSURE, SENSOR, VELOCITY, write_index, write_piece
from ...model.geometry.mesh import SENSORS
from ...numerics.runtime.mpi import on_each, on_root
from ..domains.chip_space import ChipSpace
from ..job import Job

_BOXES = {1: ("line", [0, 1]), 2: ("quad", [0, 1, 3, 2]), 3: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
#: The order of a cell's corners in its mirror image.
_TURNED = {"quad": [0, 3, 2, 1], "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5]}


def _linear_cells(nodes: np.ndarray, simplex: bool) -> tuple[str, np.ndarray]:
    """That fill a reference cell through its nodes, with meshio's name for them."""
    count = nodes.shape[1]
    if simplex and count > 1:
        cells = Delaunay(nodes).simplices
        volumes = np.linalg.det(nodes[cells[:, 1:]] - nodes[cells[:, :1]])
        cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
        return "triangle" if count == 2 else "tetra", cells[np.abs(volumes) > 1e-9]
    side = round(len(nodes) ** (1 / count))
    lattice = np.lexsort(nodes.round(9).T).reshape([side] * count)
    corners = [lattice[tuple(slice(k, side - 1 + k) for k in own)].ravel() for own in product((0, 1), repeat=count)]
    return _BOXES[count][0], np.column_stack(corners)[:, _BOXES[count][1]]


class PieceRecorder:
    """An observer. `lowest` has each frame's least concentration, as a share of its solute's unit."""

    def __init__(self, times: Sequence[float], folder: Path | None) -> None:
        self._times, self._folder, self.lowest = times, folder, np.zeros(len(times))
        self._next: int | None = None

    def __call__(self, job: Job) -> None:
        if self._next is None:
            # A resumed run recorded the frames up to its checkpoint before it was stopped.
            self._next = int(np.searchsorted(self._times, job.run.time, side="right")) if job.run.steps else 0
        while self._next < len(self._times) and (time := self._times[self._next]) <= job.run.time:
            state = job.run.state_at(time)
            self.lowest[self._next] = min(job.space.comm.allgather(state[job.system.bulk].min(initial=0.0)))
            if self._folder:
                self._write(job, self._folder, self._next, state)
            self._next += 1

    def _write(self, job: Job, folder: Path, number: int, state: np.ndarray) -> None:
        space, comm = job.space, job.space.comm
        assert isinstance(space, ChipSpace)
        rate = job.case.channel.flow_rate * float(job.case.program.fraction_at(np.array(self._times[number])))
        pieces = {"bulk": _bulk(job, space, state, rate), "sensors": _sensors(job, space, state)}
        for kind, piece in pieces.items():
            placed = _placed(piece, space)
            on_each(comm, lambda: write_piece(folder, kind, number, placed, comm.rank, comm.size))  # noqa: B023
            filled = comm.gather(len(placed.points) > 0)
            on_root(comm, lambda: write_index(folder, kind, self._times, number, placed, filled))  # noqa: B023


def _with_ghosts(space: ChipSpace, rows: np.ndarray) -> np.ndarray:
    space.fill(function := dolfinx.fem.Function(space.functions), rows)
    return function.x.array.copy()


def _is_simplex(space: ChipSpace) -> bool:
    return space.mesh.topology.cell_name() in ("triangle", "tetrahedron")


def _bulk(job: Job, space: ChipSpace, state: np.ndarray, rate: float) -> meshio.Mesh:
    channel, stream = job.case.channel, space.stream(rate)[0]
    speed, names = rate / space.unit_volume(channel), job.case.network.solutes
    flow = space.at_own_nodes(
        np.column_stack((stream.pressure * channel.liquid.viscosity, stream.velocity * space.height))
    )
    pressure, *velocity = (_with_ghosts(space, speed * own) for own in flow.T)
    parts = zip(names, job.system.solutes, job.units, strict=False)
    values = {name: _with_ghosts(space, state[part] * unit) for name, part, unit in parts}
    values |= {VELOCITY: np.pad(np.column_stack(velocity), ((0, 0), (0, 3 - len(velocity)))), PRESSURE: pressure}
    kind, within = _linear_cells(space.functions.element.interpolation_points, _is_simplex(space))
    cells = space.functions.dofmap.list[:, within].reshape(-1, within.shape[1])
    return meshio.Mesh(space.functions.tabulate_dof_coordinates(), [(kind, cells)], values)


def _sensors(job: Job, space: ChipSpace, state: np.ndarray) -> meshio.Mesh:
    element, wall, names = space.functions.element.basix_element, job.system.wall, job.case.network.species
    below, corners, sides = space.mesh.topology.dim - 1, basix.geometry(element.cell_type), []
    for facet, nodes in zip(basix.topology(element.cell_type)[below], element.entity_closure_dofs[below], strict=True):
        axes = corners[facet[1 : below + 1]] - corners[facet[0]]
        kind, within = _linear_cells(
            np.linalg.lstsq(axes.T, (element.points[nodes] - corners[facet[0]]).T)[0].T, _is_simplex(space)
        )
        sides.append(np.array(nodes)[within])
    count, found = len(wall.sensor_areas), []
    for sensor in range(count):
        cell, side = space.facets(SENSORS + sensor + 1).reshape(-1, 2).T
        found.append(
            space.functions.dofmap.list[cell[:, None, None], np.array(sides)[side]].astype(np.int64) * count + sensor
        )
    keys, cells = np.unique(np.concatenate(found), return_inverse=True)
    unknowns, sensors = np.divmod(keys, count)
    densities, values = job.densities(state), {name: np.zeros(len(keys)) for name in names}
    # Sensors that touch have a node each at one unknown, so the ranks pass those on in turns.
    left = np.arange(len(wall.sensors))
    while any(space.comm.allgather(len(left) > 0)):
        rows, first = np.unique(wall.trace.indices[left], return_index=True)
        turn, left, given = left[first], np.delete(left, first), np.full(space.owned, -1.0)
        given[rows] = wall.sensors[turn]
        mine = _with_ghosts(space, given)[unknowns] == sensors
        for name in names:
            given[rows] = densities[name][turn]
            values[name][mine] = _with_ghosts(space, given)[unknowns[mine]]
    points = space.functions.tabulate_dof_coordinates()[unknowns]
    return meshio.Mesh(points, [(kind, cells.reshape(-1, within.shape[1]))], values | {SENSOR: sensors + 1.0})


def _placed(piece: meshio.Mesh, space: ChipSpace) -> meshio.Mesh:
    """In m and in the case's coordinates, with its mirror image if half of the chamber was solved."""
    points, (block,), values, cells = piece.points, piece.cells, piece.point_data, piece.cells[0].data
    if not isinstance(chip := space.chosen, Extrusion):
        return meshio.Mesh(points * space.height, piece.cells, values)
    if chip.twins.size:
        cells, points = (
            np.vstack((cells, len(points) + cells[:, _TURNED[block.type]])),
            np.vstack((points, points * [1, -1, 1])),
        )
        images = {name: own * [1, -1, 1] if own.ndim == 2 else own for name, own in values.items()}
        if SENSOR in values:
            images[SENSOR] = images_of(chip.twins)[values[SENSOR].astype(int) - 1] + 1.0
        values = {name: np.concatenate((own, images[name])) for name, own in values.items()}
    turn = chip.placement * [1, 1, 0] / space.height
    values = {name: in_the_case(own, turn) if own.ndim == 2 else own for name, own in values.items()}
    return meshio.Mesh(in_the_case(points, chip.placement), [(block.type, cells)], values)
