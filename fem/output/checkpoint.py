"""Checkpoints: one file that holds the mesh and the run, by position, so that any number of ranks can resume.

The state is in parts, one from each rank that wrote it, and only one part at a time passes through rank 0. The arrays
of part k > 0 end in @k. Format 1 has one part, and the rectangle's mesh.
"""

import json
import signal
import threading
import time
import zipfile
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...formats.files import atomic
from ...meshes.chip.extrusion import Extrusion
from ...meshes.rectangle.chamber import ChamberMesh
from ...model.errors import InputError, Interrupted
from ...numerics.runtime.mpi import on_root, total
from ..domains.chip_space import Raised
from ..job import Job
from ..mesh_solver import AnyMesh, MeshSolver

FORMAT = 2
_PACE = ("time", "step", "order", "equal_steps", "steps")
_MESHES = {"rectangle": ChamberMesh, "extrusion": Extrusion, "own": Raised}


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The file's arrays but for the later parts, and under "header" its JSON."""
    try:
        with np.load(path, allow_pickle=False) as file:
            if damaged := file.zip.testzip():
                raise ValueError(f"{damaged} is damaged")
            stored = {name: file[name] for name in file.files if "@" not in name}
        stored["header"] = json.loads(str(stored["header"]))
        version = stored["header"]["format"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is no readable checkpoint ({error}). Remove it to start afresh.") from None
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"{path}: has checkpoint format {version}, and this flowsense reads up to {FORMAT}. Upgrade it."
        )
    return stored


def stored_start(stored: dict[str, Any]) -> tuple[float, AnyMesh]:
    """The grade and the mesh. Where a checkpoint states no grade, it was the tolerance."""
    header = stored["header"]
    mesh = _rebuilt(_MESHES[header.get("mesh", "rectangle")], stored, "mesh")
    return header.get("grade", header["settings"]["tolerance"]), mesh


def _flattened(value: Any, name: str) -> dict[str, Any]:
    if not is_dataclass(value):
        return {name: value}
    parts = (_flattened(getattr(value, own.name), f"{name}_{own.name}") for own in fields(value))
    return {key: array for part in parts for key, array in part.items()}


def _rebuilt(kind: Any, stored: dict[str, Any], name: str) -> Any:
    if not isinstance(kind, type) or not is_dataclass(kind):
        return int(stored[name]) if kind is int else stored[name]
    return kind(*(_rebuilt(own.type, stored, f"{name}_{own.name}") for own in fields(kind)))


class Checkpointer:
    """An observer that restores a run from `stored`, then saves it every `seconds` and when told to stop.

    `stored` matters on rank 0 only. `settings` says which run this is.
    """

    def __init__(
        self,
        path: Path,
        seconds: float,
        settings: Any,
        solver: MeshSolver,
        stored: dict[str, Any] | None,
    ) -> None:
        self._path, self._seconds, self._settings, self._stored = path, seconds, settings, stored
        self._mesh, self._grade = solver.mesh, solver.grade
        self._last: float | None = None
        self._signal = 0
        self.resumed_at: float | None = None

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let Ctrl-C and SIGTERM wait for the end of the step, where the ranks agree on a state."""

        def note(number: int, _: object) -> None:
            self._signal = number

        catchable = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in catchable}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def restore(self, job: Job) -> None:
        """An observer to put first, so that the others start from the restored time."""
        if self._last is not None:
            return
        self._last, comm = time.monotonic(), job.space.comm
        if comm.bcast(self._stored is not None):
            self._restore(job)
            self._stored, self.resumed_at = None, job.run.time

    def save(self, job: Job) -> None:
        """An observer to put last, so that a checkpoint never runs ahead of the frames."""
        comm = job.space.comm
        due = time.monotonic() - (self._last or 0.0) >= self._seconds
        late, interrupted, terminated = total(
            comm, np.array([due, self._signal == signal.SIGINT, self._signal == signal.SIGTERM], float)
        )
        if late or interrupted or terminated:
            self.write(job)
            self._last = time.monotonic()
        if interrupted or terminated:
            raise Interrupted(
                f"Stopped at {job.run.time:.6g} s of {job.end:g} s. "
                f"Run the same command again to resume from {self._path}.",
                signal.SIGINT if interrupted else signal.SIGTERM,
            )

    def write(self, job: Job) -> None:
        comm, system, run, points = job.space.comm, job.system, job.run, job.space.points()
        history = run.history[:, 0]
        part = {
            "points": points,
            "wall_points": points[system.wall_unknowns[:, 0]],
            "wall_sensors": system.wall.sensors,
            **{name: history[:, own].T for name, own in _fields(job).items()},
            "species": np.stack([system.species(row) for row in history], axis=1),
        }
        arrays: dict[str, Any] = {
            "tallies": total(comm, np.ascontiguousarray(history[:, system.entered :])),
            "outputs": total(comm, run.outputs[0, : run.done]),
            "spans": np.array(run.spans),
            "signals": total(comm, np.array(run.signals)),
        }
        header = {"format": FORMAT, "settings": self._settings, "concentration": job.units[0]}
        header["other_units"] = job.units[1:].tolist()
        header |= {"done": run.done, "grade": self._grade} | {name: getattr(run.pace, name) for name in _PACE}
        header["lowest"] = min(comm.allgather((run.lowest, run.lowest_time)))
        header["deficit"] = total(comm, run.deficit).tolist()

        others = (
            {f"{name}@{rank}": own for name, own in comm.recv(source=rank).items()} for rank in range(1, comm.size)
        )

        def store() -> None:
            kind = next(name for name, own in _MESHES.items() if isinstance(self._mesh, own))
            first = {"header": json.dumps(header | {"mesh": kind, "parts": comm.size}), **part, **arrays}
            try:
                with atomic(self._path) as scratch, zipfile.ZipFile(scratch, "w") as file:
                    for group in chain([first | _flattened(self._mesh, "mesh")], others):
                        for name, array in group.items():
                            with file.open(f"{name}.npy", "w", force_zip64=True) as entry:
                                np.save(entry, array, allow_pickle=False)
            finally:
                # After a failure, the other ranks still wait to be heard.
                deque(others, 0)

        if comm.rank:
            comm.ssend(part, 0)
        on_root(comm, store)

    def _part(self, number: int) -> dict[str, Any]:
        if not number:
            return {name: own for name, own in (self._stored or {}).items() if not name.startswith("mesh_")}
        with np.load(self._path, allow_pickle=False) as file:
            return {name.partition("@")[0]: file[name] for name in file.files if name.endswith(f"@{number}")}

    def _restore(self, job: Job) -> None:
        comm, system, run, points = job.space.comm, job.system, job.run, job.space.points()
        stored = self._stored or {}
        header = comm.bcast(stored.get("header"))
        scales = [header["concentration"], *header.get("other_units", ())] / job.units
        scale, wall = scales[0], np.column_stack((points[system.wall_unknowns[:, 0]], system.wall.sensors))

        history, solutes = run.history[:, 0], len(system.solutes)
        history[:] = 0.0
        places, nearest = (points, wall), (np.full(len(points), np.inf), np.full(len(wall), np.inf))
        for number in range(header.get("parts", 1)):
            part, found = comm.bcast(self._part(number) if comm.rank == 0 else None), []
            for known, wanted, least in zip((part["points"], _wall_places(part)), places, nearest, strict=True):
                apart, rows = KDTree(known).query(
                    wanted[:, : known.shape[1]], distance_upper_bound=1e-6 * job.space.height
                )
                found.append((closer := np.flatnonzero(apart < least), rows[closer]))
                least[closer] = apart[closer]
            for k, (name, own) in enumerate(_fields(job).items()):
                here, there = found[k >= solutes]
                history[:, own.start + here] = scales[k] * part[name][there].T
            for row, species in zip(history, part["species"].transpose(1, 0, 2), strict=True):
                system.species(row)[found[1][0]] = scale * species[found[1][1]]
        if any(comm.allgather(np.isinf(np.concatenate(nearest)).any())):
            raise InputError(f"{self._path}: does not hold every node of its mesh. Remove it to start afresh.")
        # Tallies count only as sums over the ranks, so one rank can carry all that is past.
        run.outputs[:] = 0.0
        if comm.rank == 0:
            own = scales[: len(system.solutes)]
            history[:, system.entered :] = stored["tallies"] * [*own, *own, *[scale] * job.case.sensor_count]
            run.outputs[0, : header["done"]] = scale * stored["outputs"]
            run.deficit[:] = header.get("deficit", 0.0)
        for name in _PACE:
            setattr(run.pace, name, header[name])
        run.done = header["done"]
        run.lowest, run.lowest_time = header["lowest"]
        spans, signals = comm.bcast(_past(stored, job.case.times) if stored else None)
        run.spans.clear()
        run.signals.clear()
        for (end, length), differences in zip(spans, signals, strict=True):
            run.note(end, length, scale * differences * (comm.rank == 0))


def _fields(job: Job) -> dict[str, slice]:
    """Each field's name in the file, and its part of a state."""
    return {f"field_{k}" if k else "bulk": part for k, part in enumerate(job.system.stack.parts)}


def _wall_places(stored: dict[str, Any]) -> np.ndarray:
    """Where sensors touch, only their numbers part the nodes. Without those, both nodes hold the same."""
    return np.column_stack([stored[name] for name in ("wall_points", "wall_sensors") if name in stored])


def _past(stored: dict[str, Any], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps so far. A checkpoint without them has its outputs, which are then all that can be judged."""
    if "spans" in stored:
        return stored["spans"], stored["signals"]
    outputs = stored["outputs"]
    return np.column_stack((times[: len(outputs)], np.zeros(len(outputs)))), outputs[:, None]
