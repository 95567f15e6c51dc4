"""Measuring a solve's error against a companion solve, and refining until it is under the tolerance."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...meshes.exchange import read_mesh
from ...meshes.rectangle.chamber import ChamberMesh
from ...meshes.rectangle.sizing import check_size
from ...model.case import Case
from ...model.errors import InputError
from ...model.frame import Frame
from ...model.response import Response
from ...model.solver import Progress
from ...model.tolerance import tolerance_for
from ...numerics.forecast.forecast import Forecast
from ...numerics.runtime.mpi import on_root
from ...numerics.stepping.trace import Trace, gap
from ..domains.chip_planning import check_options
from ..domains.chip_space import ChipSpace, Raised
from ..domains.memory import afford, available_memory
from ..domains.planning import companion_mesh, expect, finer_mesh, plan_grid, plan_mesh
from ..job import Observer
from ..mesh_solver import AnyMesh, MeshSolver
from ..options import FemOptions
from ..output.fields import FieldRecorder, frame_gap
from ..output.parallel_frames import PieceRecorder

#: The first solve's companion is coarser by this many times its grade. Nearer ones often share its error.
COARSER = 10.0
#: Each refinement divides the grade by this, and has the solve before it as its companion.
FINER = 5.0
MAX_REFINEMENTS = 4
_FINEST = 1e-7
# A solve of this many unknowns times steps is not refined: for the responses' sake, for the frames', and on a chip.
# Whoever asks for a tighter tolerance or a finer mesh than the default is ready to wait longer.
_MOST_WORK, _MOST_WORK_ON_FRAMES, _MOST_WORK_ON_CHIPS = 3e7, 1e7, 6e7


def first_grade(case: Case, tolerance: float, options: FemOptions) -> float:
    """The rules are cautious, so a grade above the tolerance mostly meets it. Past 0.01, meshes hardly differ.

    A chip's rules aim at the tolerance itself.
    """
    return tolerance if case.chip or options.scheme == "positive" else max(tolerance, min(3 * tolerance, 0.01))


def error_share(ratio: float, mesh: AnyMesh | None) -> float:
    """A solve's error over its distance from a coarser one, if errors fall only as the grade's square root.

    On one mesh, a sensor's edge lets them fall as the square of the degree. A little less is counted on.
    """
    return 1 / ((mesh.degree / (mesh.degree - 1)) ** 1.6 - 1 if isinstance(mesh, Raised) else ratio**0.5 - 1)


class Keeper:
    """Attends each solve that may become the result, but no companion. This one keeps frames in memory."""

    #: Where a chip's frames go, since they are too large to keep.
    pieces: Path | None = None

    def __init__(self, progress: Progress | None = None) -> None:
        self._reporters: list[Observer] = [lambda job: progress(job.run.time / job.end)] if progress else []
        self._frames: dict[int, Frame] = {}

    def resumed(self) -> tuple[float, AnyMesh] | None:
        """On rank 0, the grade and mesh of a solve that was stopped."""
        return None

    @contextmanager
    def attending(self, solver: MeshSolver, observers: Sequence[Observer]) -> Iterator[Sequence[Observer]]:
        """Around a solve. Yields its observers, with any of the keeper's own."""
        yield [*self._reporters, *observers]

    def keep(self, number: int, frame: Frame) -> None:
        self._frames[number] = frame

    def frame(self, number: int) -> Frame:
        return self._frames[number]


@dataclass(frozen=True, eq=False)
class Companion:
    """What a solve is compared with. Only rank 0 has the frames. The errors are its own, where they count."""

    trace: Trace
    frames: list[Frame]
    error: np.ndarray | float = 0.0
    frame_error: np.ndarray | float = 0.0
    #: On a generated mesh of a chip: the pressure drop, and each sensor's wall shear.
    flow: np.ndarray | None = None


def _flow(solver: MeshSolver, response: Response) -> np.ndarray | None:
    generated = isinstance(solver.space, ChipSpace) and not isinstance(solver.space.chosen, Raised)
    return np.array([response.info["pressure_drop"], *response.info["wall_shear_rate"]]) if generated else None


@dataclass(frozen=True, eq=False)
class Measured:
    """A solve and its estimated errors: of each sensor over its swing, and of each frame over the inlet level."""

    solver: MeshSolver
    response: Response
    trace: Trace
    error: np.ndarray
    frame_error: np.ndarray
    frame_lowest: np.ndarray
    case: Case
    expected: Forecast
    refinements: int = 0
    #: Whether the options or the caller set the mesh.
    fixed: bool = False

    @property
    def sensor_undershoot(self) -> np.ndarray:
        return np.array(self.response.info["sensor_undershoot"])

    def worth_refining(self, tolerance: float, reach: float) -> bool:
        """Whether an error is over its limit, by less than the factor `reach`, and a finer solve is affordable."""
        work = self.response.info["unknowns"] * self.response.info["steps"] / len(self.case.inlets)
        work /= max(1.0, tolerance_for(self.case) / tolerance) * max(1.0, self.solver.options.refine) ** 2
        responses = max(self.error.max(), self.sensor_undershoot.max()) / tolerance
        if self.case.chip:
            return bool(1 < responses < reach and work < _MOST_WORK_ON_CHIPS)
        frames = np.maximum(self.frame_error, -self.frame_lowest).max(initial=0.0) ** 2 / tolerance
        return bool(
            (1 < responses < reach and work < _MOST_WORK) or (1 < frames < reach and work < _MOST_WORK_ON_FRAMES)
        )


class Refinement:
    """Finds the mesh and steps for one case. All ranks call it together."""

    def __init__(self, case: Case, tolerance: float, options: FemOptions, comm: Any, keeper: Keeper) -> None:
        self._case, self._tolerance, self._options, self._comm, self._keeper = case, tolerance, options, comm, keeper

    def run(self, mesh: AnyMesh | None = None) -> Measured:
        """`mesh` replaces the one that the options call for. Only rank 0 needs it."""
        case, options, comm = self._case, self._options, self._comm
        fixed = comm.bcast(bool(mesh or options.mesh or options.scheme == "positive" or options.refine < 1))
        check_options(case, options)
        self._memory = available_memory(comm) if case.chip else np.inf
        grade, mesh = on_root(comm, lambda: self._start(mesh)) or (0.0, None)
        self._expected = comm.bcast(on_root(comm, lambda: expect(case, case.end)))
        return (self._on_one_mesh if fixed else self._refining)(comm.bcast(grade), mesh)

    def _start(self, mesh: AnyMesh | None) -> tuple[float, AnyMesh]:
        case, options = self._case, self._options
        grade = first_grade(case, self._tolerance, options)
        if resumed := self._keeper.resumed():
            return resumed
        if not mesh and options.mesh:
            mesh = own = read_mesh(Path(options.mesh), case.channel, options.mesh_unit)
            check_size(own.unknowns(options.degree) * len(case.inlets))
        if mesh:
            return grade, mesh
        # The rough forecast is enough to refuse a case that is too large, before any pilot solve.
        expected = expect(case, case.end, lambda rough: plan_grid(case, grade, options, rough))
        return grade, self._affordable(plan_mesh(case, grade, options, expected))

    def _affordable(self, mesh: AnyMesh) -> AnyMesh:
        if not isinstance(mesh, ChamberMesh):
            afford(self._case, mesh, self._options, self._comm.size, self._memory)
        return mesh

    def _refining(self, grade: float, mesh: AnyMesh | None) -> Measured:
        case, comm, companion = self._case, self._comm, self._coarser(COARSER * grade, mesh)
        times = np.linspace(min(case.first_reading, case.end), case.end, 101)
        if case.chip and (better := comm.bcast(self._expected.corrected(companion.trace.at(times), case))):
            self._expected = better
            if not comm.bcast(bool(self._keeper.resumed())):
                mesh = on_root(comm, lambda: self._affordable(plan_mesh(case, grade, self._options, better)))
            companion = self._coarser(COARSER * grade, mesh)
        share = comm.bcast(error_share(COARSER, mesh))
        done = 0
        while True:
            found = replace(self._measure(grade, mesh, companion, share), refinements=done)
            # Errors fall about as the grade does, so some are out of reach from the start.
            if not found.worth_refining(self._tolerance, (2 * FINER) ** (MAX_REFINEMENTS - done)) or grade < _FINEST:
                return found
            grade, done = grade / FINER, done + 1
            try:
                mesh = self._finer(grade, mesh)
            except InputError:  # too large
                return found
            companion, share = (
                Companion(found.trace, self._frames(self._keeper), flow=_flow(found.solver, found.response)),
                comm.bcast(error_share(FINER, mesh)),
            )
            del found  # its matrices would double the peak of memory

    def _on_one_mesh(self, grade: float, mesh: AnyMesh | None) -> Measured:
        """No coarser mesh follows from this one, so the companion is a default solve that is known to be close."""
        options, keeper = replace(self._options, scheme="supg", refine=1.0, mesh=None), Keeper()
        close = Refinement(self._case, self._tolerance / 4, options, self._comm, keeper).run()
        companion = Companion(close.trace, self._frames(keeper), close.error, close.frame_error)
        del close
        found = self._measure(grade, mesh, companion, 1.0)
        # Steps alone leave an error of a few grades at most. First-order ones are too dear to tighten.
        if self._options.scheme != "positive" and found.worth_refining(self._tolerance, 10):
            found = replace(self._measure(grade / FINER**2, mesh, companion, 1.0), refinements=1)
        return replace(found, fixed=True)

    def _finer(self, grade: float, mesh: AnyMesh | None) -> AnyMesh | None:
        case, options = self._case, self._options
        return on_root(self._comm, lambda: self._affordable(finer_mesh(case, grade, options, self._expected, mesh)))

    def _frames(self, keeper: Keeper) -> list[Frame]:
        count = 0 if self._case.chip else len(self._options.frame_times)
        return on_root(self._comm, lambda: [keeper.frame(k) for k in range(count)]) or []

    def _solve(self, grade: float, mesh: AnyMesh | None, keeper: Keeper) -> tuple[MeshSolver, Response, Trace]:
        case, times = self._case, self._options.frame_times
        solver = MeshSolver(case.channel, mesh, grade, self._options, self._comm)
        self._pieces = PieceRecorder(times, keeper.pieces)
        recorder = self._pieces if case.chip else FieldRecorder(times, keeper.keep)
        with keeper.attending(solver, [recorder] if times else []) as observers:
            return solver, *solver.run(case, case.times, self._expected, observers=observers)

    def _coarser(self, grade: float, finer: AnyMesh | None) -> Companion:
        keeper = Keeper()
        mesh = on_root(self._comm, lambda: companion_mesh(self._case, grade, self._options, self._expected, finer))
        solver, response, trace = self._solve(grade, mesh, keeper)
        return Companion(trace, self._frames(keeper), flow=_flow(solver, response))

    def _measure(self, grade: float, mesh: AnyMesh | None, companion: Companion, share: float) -> Measured:
        solver, response, trace = self._solve(grade, mesh, self._keeper)

        def judge_frames() -> np.ndarray:
            pairs = ((self._keeper.frame(k), other) for k, other in enumerate(companion.frames))
            levels = self._expected.concentration
            found = [(frame_gap(a, b, levels), min(np.min(a.concentrations, axis=1) / levels)) for a, b in pairs]
            return np.reshape(found, (-1, 2)).T

        apart, lowest = self._comm.bcast(on_root(self._comm, judge_frames))
        # Rank 0's verdict counts, since sums over the ranks may differ in their last bit.
        error = self._comm.bcast(share * gap(trace, companion.trace, response.times) + companion.error)
        lowest, frame_error = self._pieces.lowest if self._case.chip else lowest, share * apart + companion.frame_error
        if companion.flow is not None and (flow := _flow(solver, response)) is not None:
            # A sensor in a dead end has next to no shear, and is judged against a share of the chamber's.
            least = 0.3 * self._case.channel.mean_velocity / self._case.channel.height
            sizes = np.append(flow[0], np.maximum(flow[1:], least)) + 1e-300
            response.info["flow_error"] = self._comm.bcast(share * float((np.abs(flow - companion.flow) / sizes).max()))
        return Measured(solver, response, trace, error, frame_error, lowest, self._case, self._expected)
