"""Taking the concentration field, and the species along the sensors, out of a running solve."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.spatial import Delaunay

from ...model.frame import Frame
from ...numerics.runtime.mpi import gather, on_root
from ..job import Job


class FieldRecorder:
    """An observer that hands `take` each frame, with its number, as the run passes its time.

    Only rank 0 holds a whole field, and only it calls `take`.
    """

    def __init__(self, times: Sequence[float], take: Callable[[int, Frame], None]) -> None:
        self._times, self._take = times, take
        self._next: int | None = None

    def __call__(self, job: Job) -> None:
        if self._next is None:
            # A resumed run recorded the frames up to its checkpoint before it was stopped.
            self._next = int(np.searchsorted(self._times, job.run.time, side="right")) if job.run.steps else 0
            self._gather_layout(job)
        while self._next < len(self._times) and (time := self._times[self._next]) <= job.run.time:
            comm, state, network = job.space.comm, job.run.state_at(time), job.case.network
            parts = zip(job.system.solutes, job.units, strict=False)
            analyte, *others = (gather(comm, state[part] * unit) for part, unit in parts)
            densities, solutes = job.densities(state), dict(zip(network.solutes[1:], others, strict=True))
            species = {name: gather(comm, densities[name])[self._order] for name in network.species}
            frame = Frame(time, self._points, self._triangles, analyte, self._wall, self._segments, species, solutes)
            on_root(comm, partial(self._take, self._next, frame))
            self._next += 1

    def _gather_layout(self, job: Job) -> None:
        """Cut each cell into triangles through its nodes, which any viewer can draw."""
        space, comm = job.space, job.space.comm
        dofmap, points = space.functions.dofmap, np.pad(space.points(), ((0, 0), (0, 1)))
        cells = space.numbers()[dofmap.list[: space.mesh.topology.index_map(2).size_local]]
        within = Delaunay(space.compiled.element.basix_element.points).simplices
        self._points, self._triangles = gather(comm, points), gather(comm, cells[:, within].reshape(-1, 3))
        wall, sensors = gather(comm, points[job.system.wall_unknowns[:, 0]]), gather(comm, job.system.wall.sensors)
        self._order = np.lexsort((wall[:, 0], sensors))
        self._wall, first = wall[self._order], np.flatnonzero(np.diff(sensors[self._order]) == 0)
        self._segments = np.column_stack((first, first + 1))


def frame_gap(judged: Frame, other: Frame, levels: np.ndarray) -> float:
    """The largest difference between two frames as a viewer draws them, which is linear on each triangle.

    Each solute's is a share of its own one of `levels`.
    """
    from matplotlib.tri import LinearTriInterpolator, Triangulation

    size, largest = other.points[:, :2].max(axis=0), 0.0
    triangles = Triangulation(other.points[:, 0] / size[0], other.points[:, 1] / size[1], other.triangles)
    for own, others, level in zip(judged.concentrations, other.concentrations, levels, strict=True):
        nodes = np.column_stack((judged.points[:, :2] / size, own))
        along, above, values = np.vstack((nodes, nodes[judged.triangles].mean(axis=1))).T
        # Rounding may put a node on the boundary just outside the other mesh.
        found = LinearTriInterpolator(triangles, others)(*np.clip((along, above), 1e-10, 1 - 1e-10))
        largest = max(largest, float(np.abs(found.filled(np.inf) - values).max() / level))
    return largest
