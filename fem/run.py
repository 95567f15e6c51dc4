"""A whole FEM run: the solve with its checkpoints, fields and checks."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from ..formats.cases.write_case import case_document
from ..meshes.frames import read_frame, write_frame
from ..meshes.rectangle.chamber import ChamberMesh
from ..meshes.rectangle.sizing import check_size
from ..model.case import Case
from ..model.errors import InputError, warn
from ..model.frame import Frame
from ..model.geometry.chip import OwnMesh
from ..model.response import Response
from ..model.solver import Progress
from ..numerics.runtime.mpi import on_root
from ..numerics.stepping.trace import gap
from .accuracy.diagnostics import findings, warn_of_shortfalls
from .accuracy.refinement import Keeper, Measured, Refinement
from .domains.chip_space import ChipMesh, ChipSpace
from .domains.memory import afford, available_memory
from .domains.planning import finer_mesh
from .job import Observer
from .mesh_solver import AnyMesh, MeshSolver
from .options import CHECKPOINT, FIELDS, FemOptions
from .output.checkpoint import Checkpointer, read_checkpoint, stored_start

MAX_FRAMES = 1000


def simulate_fem(
    case: Case,
    tolerance: float,
    options: FemOptions,
    folder: Path | None = None,
    make_room: Callable[[bool], None] = lambda resuming: None,
    progress: Progress | None = None,
    comm: Any = MPI.COMM_WORLD,
) -> Response:
    """Solve a case. With a `folder`, keep fields and checkpoints there, and resume a run that was stopped.

    `make_room` runs on rank 0 once the input has proved good, before anything is written.
    """
    if options.fields and folder is None:
        raise InputError("Fields are written to files. Give an output folder.")
    if len(options.fields) > MAX_FRAMES or not all(0 <= time <= case.end for time in options.fields):
        raise InputError(f"--fields takes up to {MAX_FRAMES} times from 0 to the case's end, {case.end:g} s.")
    settings = on_root(comm, lambda: _settings(case, tolerance, options))
    stored = on_root(comm, lambda: _resumable(folder / CHECKPOINT, settings) if folder else None)
    keeper = _Keeper(options, folder, settings, stored, make_room, progress)
    measured = Refinement(case, tolerance, options, comm, keeper).run()
    if options.verify:
        measured = replace(measured, error=_verify(case, measured))
    warn_of_shortfalls(measured, tolerance)
    response = measured.response
    response.info.update(findings(measured))
    if keeper.resumed_at is not None:
        response.info["resumed_at"] = keeper.resumed_at
    return response


class _Keeper(Keeper):
    """Keeps frames and checkpoints in the folder. Only rank 0 holds `stored`."""

    def __init__(
        self,
        options: FemOptions,
        folder: Path | None,
        settings: Any,
        stored: dict[str, Any] | None,
        make_room: Callable[[bool], None],
        progress: Progress | None,
    ) -> None:
        super().__init__(progress)
        self.options, self.folder, self.settings, self.stored = options, folder, settings, stored
        self.make_room, self.started, self.pieces = make_room, False, folder and folder / FIELDS
        self.resumed_at: float | None = None

    def resumed(self) -> tuple[float, AnyMesh] | None:
        return stored_start(self.stored) if self.stored else None

    @contextmanager
    def attending(self, solver: MeshSolver, observers: Sequence[Observer]) -> Iterator[Sequence[Observer]]:
        if self.options.verify and not self.started and not isinstance(solver.space, ChipSpace):
            check_size(4 * solver.space.unknowns)
        if not self.started:
            on_root(solver.comm, lambda: self.make_room(self.stored is not None))
        self.started = True
        observers = [*self._reporters, *observers]
        if not self.folder:
            yield observers
            return
        path, seconds = self.folder / CHECKPOINT, self.options.checkpoint_seconds
        saver, self.stored = Checkpointer(path, seconds, self.settings, solver, self.stored), None
        observers = [saver.restore, *observers, saver.save]
        if self.options.verify:
            # The check takes longer than the solve, which a stop during it must not lose.
            observers.append(lambda job: saver.write(job) if job.run.time == job.end else None)
        with saver.catching_signals():
            yield observers
        if saver.resumed_at is not None:
            self.resumed_at = saver.resumed_at

    def keep(self, number: int, frame: Frame) -> None:
        assert self.folder
        write_frame(self.folder / FIELDS, self.options.frame_times, number, frame)

    def frame(self, number: int) -> Frame:
        assert self.folder
        return read_frame(self.folder / FIELDS, self.options.frame_times, number)


def _settings(case: Case, tolerance: float, options: FemOptions) -> Any:
    """What a checkpoint must share with the run that resumes from it, as JSON would give it back."""
    mesh = None
    if options.mesh and Path(options.mesh).is_file():
        with Path(options.mesh).open("rb") as file:
            mesh = [hashlib.file_digest(file, "sha256").hexdigest(), options.mesh_unit]
    document = case_document(case)
    if case.chip and isinstance(form := case.chip.form, OwnMesh):
        document["chamber"]["mesh"] = form.digest
    own = {"scheme": options.scheme, "refine": options.refine, "fields": options.frame_times}
    return json.loads(json.dumps({"case": document, "tolerance": tolerance, "mesh": mesh, **own}))


def _resumable(path: Path, settings: Any) -> dict[str, Any] | None:
    if not path.exists():
        return None
    stored = read_checkpoint(path)
    if changed := [key for key, value in stored["header"]["settings"].items() if settings[key] != value]:
        warn(f"{path} belongs to a run with another {' and '.join(changed)}, so this one starts afresh.")
        return None
    return stored


def _verify(case: Case, measured: Measured) -> np.ndarray:
    """Each sensor's error, by Richardson's rule at the first order to which sensor edges can limit convergence."""
    own, comm = measured.solver, measured.solver.comm
    grade, options, available = (
        own.grade / (5 if case.chip else 10),
        replace(own.options, fields=()),
        available_memory(comm),
    )

    def finer() -> AnyMesh:
        if isinstance(own.mesh, ChamberMesh):
            check_size(4 * measured.response.info["unknowns"])
            return own.mesh.subdivided()
        mesh = finer_mesh(case, grade, options, measured.expected, own.mesh)
        afford(case, cast(ChipMesh, mesh), options, comm.size, available)
        return mesh

    try:
        mesh = on_root(comm, finer)
    except InputError as error:
        if not case.chip:
            raise
        warn(f"--verify has no finer solve to compare with, so the usual estimate stands. {error}")
        return measured.error
    trace = MeshSolver(case.channel, mesh, grade, options, comm).run(case, case.times, measured.expected)[1]
    return 2 * gap(measured.trace, trace, case.times)
