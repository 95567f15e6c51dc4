"""What accompanies the solves of a run: reports of progress, a place for frames, and a way to resume."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..model.frame import Frame
from ..model.solver import Progress
from .domains.domain import Domain, DomainMesh
from .job import Observer
from .mesh_solver import MeshSolver


class SolveMonitor:
    """Monitors each solve that may become a run's result, but no coarse solve. It is also their `FrameStore`.

    This class reports progress, and keeps frames in memory. `fem/run.py` has the one that writes to a folder.
    """

    #: Where a chip's frames go, since they are too large to keep in memory. With None, they are not kept.
    frame_folder: Path | None = None

    def __init__(self, progress: Progress | None = None) -> None:
        self._reporters: list[Observer] = []
        if progress:
            self._reporters.append(lambda job: progress(job.run.time / job.end))
        self._frames: dict[int, Frame] = {}

    def stopped_solve(self, domain: Domain[DomainMesh]) -> tuple[float, DomainMesh] | None:
        """Return the target error and the mesh of a stopped solve that is to be resumed. Only rank 0 knows of one."""
        return None

    @contextmanager
    def monitoring(self, solver: MeshSolver, observers: Sequence[Observer]) -> Iterator[Sequence[Observer]]:
        """Enclose one solve, and yield its `observers` together with those of the monitor."""
        yield [*self._reporters, *observers]

    def keep(self, number: int, frame: Frame) -> None:
        """Store a frame, in place of any that an earlier solve gave this number."""
        self._frames[number] = frame

    def frame(self, number: int) -> Frame:
        """Return the frame that was last stored under this number."""
        return self._frames[number]
