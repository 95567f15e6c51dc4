"""The concentration field and the species along the sensors, written as VTU frames with PVD indexes."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay

from flowsense.fem.collective import gather, on_root
from flowsense.fem.solver import Job
from flowsense.model.files import atomic, write_text


class FieldWriter:
    """An observer that writes each frame as the run passes its time.

    Every frame is a whole file of its own, so a kill cannot spoil earlier ones. Only rank 0 holds a field.
    """

    def __init__(self, folder: Path, times: Sequence[float]) -> None:
        self._folder, self._times = folder, sorted(set(times))
        self._written: int | None = None

    def __call__(self, job: Job) -> None:
        if self._written is None:
            # A resumed run wrote the frames up to its checkpoint before it was stopped.
            self._written = int(np.searchsorted(self._times, job.run.time, side="right")) if job.run.steps else 0
            self._gather_layout(job)
        while self._written < len(self._times) and self._times[self._written] <= job.run.time:
            comm, state = job.space.comm, job.run.state_at(self._times[self._written]) * job.concentration
            bulk = gather(comm, state[job.system.bulk])
            species = gather(comm, job.system.species(state) * job.space.height)
            on_root(comm, partial(self._write, job, self._written, bulk, species))
            self._written += 1

    def _gather_layout(self, job: Job) -> None:
        """Cut each cell into triangles through its nodes, which any viewer can draw."""
        space, comm = job.space, job.space.comm
        dofmap, points = space.functions.dofmap, np.pad(space.points(), ((0, 0), (0, 1)))
        cells = dofmap.list[: space.mesh.topology.index_map(2).size_local]
        cells = dofmap.index_map.local_to_global(cells.ravel()).reshape(cells.shape)
        within = Delaunay(space.compiled.element.basix_element.points).simplices
        self._points, self._triangles = gather(comm, points), gather(comm, cells[:, within].reshape(-1, 3))
        wall = gather(comm, points[job.system.operators.wall_nodes])
        self._order = np.argsort(wall[:, 0])
        self._wall = wall[self._order]

    def _write(self, job: Job, index: int, bulk: np.ndarray, species: np.ndarray) -> None:
        middles = (self._wall[1:, 0] + self._wall[:-1, 0]) / 2
        # Between a span's two edges, the count of edges to the left is odd.
        edges = np.searchsorted(np.ravel(job.case.channel.spans), middles)
        first = np.flatnonzero(edges % 2)
        frames = {
            "bulk": meshio.Mesh(self._points, [("triangle", self._triangles)], {"A": bulk}),
            "sensors": meshio.Mesh(
                self._wall,
                [("line", np.column_stack((first, first + 1)))],
                dict(zip(job.case.network.species, species[self._order].T, strict=False)),
                {"sensor": [(edges[first] + 1) // 2]},
            ),
        }
        for name, frame in frames.items():
            with atomic(self._folder / f"{name}_{index:04d}.vtu") as scratch:
                meshio.vtu.write(scratch, frame)
            rows = "".join(
                f'<DataSet timestep="{float(time)!r}" file="{name}_{k:04d}.vtu"/>\n'
                for k, time in enumerate(self._times[: index + 1])
            )
            head = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
            write_text(self._folder / f"{name}.pvd", f"{head}{rows}</Collection>\n</VTKFile>\n")
