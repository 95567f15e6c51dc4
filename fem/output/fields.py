"""The rectangle's frames, which are gathered whole on rank 0, and compared with those of a coarse solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from ...model.frame import Frame
from ...numerics.runtime.mpi import gather, on_root
from ..job import Job
from .recorder import FrameQuality, FrameRecorder, FrameStore

# Rounding may put a node on the boundary just outside another mesh, so nodes are moved in by this share of the chamber.
_INSET = 1e-10


class _Geometry(NamedTuple):
    """What all frames of a solve share, as `Frame` has it. Only rank 0 has any rows."""

    points: np.ndarray
    triangles: np.ndarray
    wall_points: np.ndarray
    segments: np.ndarray
    #: Sorts the wall nodes of all ranks by sensor, and then along the flow.
    wall_order: np.ndarray


class FieldRecorder(FrameRecorder):
    """Hands the store each frame of the concentrations, and of the species along the sensors, on rank 0."""

    def __init__(self, times: Sequence[float], store: FrameStore) -> None:
        super().__init__(times, store)
        self._geometry: _Geometry | None = None

    def _record(self, job: Job, number: int, state: np.ndarray) -> None:
        if self._geometry is None:
            self._geometry = _gather_geometry(job)
        geometry, comm, network = self._geometry, job.space.comm, job.case.network
        # The units go on to those of the mobile species.
        parts = zip(job.system.solutes, job.units, strict=False)
        analyte, *other_solutes = [gather(comm, state[part] * unit) for part, unit in parts]
        densities = job.densities(state)
        frame = Frame(
            self._times[number],
            geometry.points,
            geometry.triangles,
            analyte,
            geometry.wall_points,
            geometry.segments,
            {name: gather(comm, densities[name])[geometry.wall_order] for name in network.species},
            dict(zip(network.solutes[1:], other_solutes, strict=True)),
        )
        on_root(comm, lambda: self._store.keep(number, frame))

    def frames_to_compare(self) -> list[Frame]:
        """Return all of the store's frames."""
        return [self._store.frame(number) for number in range(len(self._times))]

    def assess(self, baseline: list[Frame], levels: np.ndarray) -> FrameQuality:
        """Judge the store's frames, which include any that were recorded before the run was stopped."""
        distances = []
        lowest = []
        for number, baseline_frame in enumerate(baseline):
            frame = self._store.frame(number)
            distances.append(frame_distance(frame, baseline_frame, levels))
            lowest.append(min(np.min(frame.concentrations, axis=1) / levels))
        return FrameQuality(np.array(distances), np.array(lowest))


def _gather_geometry(job: Job) -> _Geometry:
    """Cut each cell into triangles through its nodes, which any viewer can draw, and join the wall nodes by lines."""
    space, comm = job.space, job.space.comm
    points = np.pad(space.points(), ((0, 0), (0, 1)))
    owned_cell_count = space.mesh.topology.index_map(2).size_local
    cells = space.global_rows()[space.functions.dofmap.list[:owned_cell_count]]
    triangles_in_cell = Delaunay(space.compiled.element.basix_element.points).simplices
    triangles = cells[:, triangles_in_cell].reshape(-1, 3)

    wall_points = gather(comm, points[job.system.wall_unknowns[:, 0]])
    sensors = gather(comm, job.system.wall.sensors)
    wall_order = np.lexsort((wall_points[:, 0], sensors))
    segment_starts = np.flatnonzero(np.diff(sensors[wall_order]) == 0)
    segments = np.column_stack((segment_starts, segment_starts + 1))
    return _Geometry(gather(comm, points), gather(comm, triangles), wall_points[wall_order], segments, wall_order)


def frame_distance(judged: Frame, baseline: Frame, levels: np.ndarray) -> float:
    """Return the largest difference between two frames as a viewer draws them, which is linear on each triangle.

    It is taken at the nodes and the triangles' centres of the `judged` frame. Each solute's difference is a share of
    its entry of `levels`, in mol/m^3.
    """
    from matplotlib.tri import LinearTriInterpolator, Triangulation

    size = baseline.points[:, :2].max(axis=0)
    triangulation = Triangulation(baseline.points[:, 0] / size[0], baseline.points[:, 1] / size[1], baseline.triangles)
    largest = 0.0
    for field, baseline_field, level in zip(judged.concentrations, baseline.concentrations, levels, strict=True):
        at_nodes = np.column_stack((judged.points[:, :2] / size, field))
        at_centres = at_nodes[judged.triangles].mean(axis=1)
        along, above, values = np.vstack((at_nodes, at_centres)).T
        interpolate = LinearTriInterpolator(triangulation, baseline_field)
        baseline_values = interpolate(*np.clip((along, above), _INSET, 1 - _INSET)).filled(np.inf)
        largest = max(largest, float(np.abs(baseline_values - values).max() / level))
    return largest
