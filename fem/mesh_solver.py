"""Solves on one mesh, with steps of one accuracy."""

from collections.abc import Sequence
from functools import cache
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..meshes.rectangle.chamber import ChamberMesh
from ..model.case import Case
from ..model.errors import SolveError
from ..model.geometry.channel import Channel
from ..model.response import Response
from ..model.solver import as_response, check_same_flow
from ..numerics.forecast.forecast import Forecast, bulk_weight, surface_weights
from ..numerics.kinetics.columns import columns_of, scaled_kinetics
from ..numerics.runtime.mpi import total
from ..numerics.stepping.step_control import new_pace
from ..numerics.stepping.trace import Trace
from .accuracy.mass_balance import ledgers
from .domains.chip_space import ChipMesh, ChipSpace
from .domains.space import Space
from .job import Job, Observer
from .options import FemOptions
from .stepping import time_loop as stepping
from .stepping.implicit_step import CoupledSystem
from .stepping.linear_solver import LinearSolver
from .transport.assembly import Assembler
from .transport.block_system import Stack

#: The error allowed in one step, as a share of the grade.
STEP_SHARE = 0.15
#: The same for the field of a run with frames, as a share of grade**0.75. The errors of all steps add up.
FRAME_SHARE = 0.002
#: No front undershoots by this many times its height.
_BLOWN_UP = 100.0

type AnyMesh = ChamberMesh | ChipMesh


class MeshSolver:
    """Keeps a mesh and its matrices for many solves. All ranks call it together.

    `grade` is the error that the steps aim at. Only rank 0 needs the `mesh`.
    """

    def __init__(
        self, channel: Channel, mesh: AnyMesh | None, grade: float, options: FemOptions, comm: Any = MPI.COMM_WORLD
    ) -> None:
        # PETSc frees what Python dropped only at a point that all ranks reach together.
        PETSc.garbage_cleanup(comm)
        self.mesh, self.grade, self.options, self.comm = mesh if comm.rank == 0 else None, grade, options, comm
        streamwise = options.solver_kind == "iterative"
        self.space = (
            ChipSpace(comm, channel, cast(ChipMesh, self.mesh), options.scheme, grade)
            if channel.chip
            else Space(comm, cast(ChamberMesh, self.mesh), channel.height, options.degree, options.scheme, streamwise)
        )
        self.assembler, self._channel = Assembler(self.space, channel), channel
        self._assembled: tuple[object, Stack, LinearSolver] | None = None

    def _assemble(self, case: Case) -> tuple[Stack, LinearSolver]:
        check_same_flow(case, self._channel)
        fields, options = (case.channels, tuple(case.network.mobile.values())), self.options
        if not self._assembled or self._assembled[0] != fields:
            stack = Stack(self.comm, self.assembler, *fields)
            solver = options.solver_kind, options.petsc_options, self.space.mesh.geometry.dim, self.space.subdomain
            self._assembled = fields, stack, LinearSolver(self.comm, stack, *solver)
        return self._assembled[1:]

    def run(
        self,
        case: Case,
        times: np.ndarray,
        expected: Forecast,
        sensitivity: bool = False,
        observers: Sequence[Observer] = (),
    ) -> tuple[Response, Trace]:
        """Solve with error budgets that are shares of the `expected` swings."""
        (stack, linear), network = self._assemble(case), case.network
        contents, units = {name: network.content(name) for name in network.solutes}, expected.units(case, stack.length)
        columns = columns_of(network, counted=[name for name, content in contents.items() if content is None])
        kinetics = scaled_kinetics(network, columns, stack.wall.sensors, units, stack.length)
        system = CoupledSystem(self.comm, stack, linear, kinetics, columns.signal, network.rate)
        # Backward Euler is the one BDF that preserves signs at any step.
        positive = self.options.scheme == "positive"
        pace = new_pace(self.grade, expected.response_time, 1 if positive else stepping.MAX_ORDER, linear.worthwhile)
        levels = expected.levels(case, sensitivity)
        run = stepping.start(system, pace, times, levels * [inlet.initial for inlet in case.inlets], case.first_reading)
        job = Job(case, self.space, system, columns, run, units, float(times[-1]))
        # Steps serve the field only until the last frame that shows a front.
        framed = max(
            (time for time in self.options.fields if not case.chip and _shows_a_front(case, time)), default=0.0
        )
        weights = cache(lambda flow, framing: _error_weights(job, expected, self.grade, flow, positive, framing))
        steps = stepping.march(
            system,
            run,
            times,
            case.timeline(job.end),
            levels,
            lambda flow: weights(flow, run.time < framed and not positive),
            len(columns.fixed) if positive else None,
        )
        factorisations, iterations = linear.factorisations, linear.iterations
        for _ in steps:
            if case.chip and run.steps % 20 == 0 and min(self.comm.allgather(run.lowest)) < -_BLOWN_UP:
                raise SolveError(
                    f"The field blew up by {run.time:.3g} s. Check the rate constants for a runaway reaction. "
                    "Otherwise use --refine or a better mesh, and keep eddies away from the outlet."
                )
            for observer in observers:
                observer(job)

        lowest, lowest_time = min(self.comm.allgather((run.lowest, run.lowest_time)))
        twins = slice(None) if self.space.twins is None else self.space.twins
        info = {
            **ledgers(job, contents, self.grade),
            **self.space.flow_report(case.channel),
            # At the inlet level a signal needs the response time to cross its swing, so this is a share of that.
            "sensor_undershoot": (
                total(self.comm, run.deficit)[twins] / (1 if network.rate else expected.response_time)
            ).tolist(),
            "min_concentration": lowest,
            "min_concentration_time": lowest_time,
            "unknowns": stack.unknowns,
            "steps": run.steps,
            "factorisations": linear.factorisations - factorisations,
            "linear_iterations": linear.iterations - iterations,
            "ranks": self.comm.size,
        }
        ends, lengths = np.array(run.spans).T
        trace = Trace(
            ends, lengths, total(self.comm, np.array(run.signals))[..., twins] * job.density, case.first_reading
        )
        return as_response(case, times, total(self.comm, run.outputs)[..., twins] * job.density, info), trace


def _shows_a_front(case: Case, time: float) -> bool:
    slowest = max(own.regimes[-1].transit_time for own in case.channels)
    return any(0 < time - start < 4 * slowest for start in case.timeline(case.end).starts)


def _error_weights(job: Job, expected: Forecast, grade: float, flow: int, positive: bool, framing: bool) -> np.ndarray:
    """Weights under which a step's error may have a norm of 1."""
    system, budget = job.system, STEP_SHARE * grade
    weights, count = np.zeros(system.size), len(system.solutes)
    surface = np.sqrt(system.wall.means.T @ surface_weights(expected, budget) ** 2)
    if job.case.chip:
        # The norm sums over sensors, and many alike would shorten the steps to no purpose.
        drawn = job.case.sensor_count if job.space.twins is None else len(set(job.space.twins))
        surface /= np.sqrt(max(1.0, drawn / 2))
    if not positive:
        # The signal's errors add up over the steps, and steps that are too long err alike at every grade.
        surface[:, -1] *= 5
    own, mobile = job.columns.spread(surface)
    system.species(weights)[:] = own * job.density
    weights[system.wall_unknowns[:, count:]] = mobile * job.units[count:]
    for part, channel, transport in zip(
        system.solutes, job.case.channels, system.linear.stacked.transports, strict=True
    ):
        steady = channel.regimes[flow]
        bulk = bulk_weight(steady, expected, budget)
        if not positive:
            volume = total(system.comm, transport.volume.sum(keepdims=True))[0]
            bulk = volume**-0.5 / _bulk_allowance(steady, expected, grade, framing)
        weights[part] = np.sqrt(np.abs(transport.volume) / count) * bulk
    return weights


def _bulk_allowance(steady: Channel, expected: Forecast, grade: float, framing: bool) -> float:
    """The root mean square error allowed in a step, as a share of the inlet level.

    Every limit goes with the grade, or a solve and its companion would mistime the analyte's arrival alike.
    """
    transits = expected.response_time / steady.transit_time
    # Slow sensors see little of an error that is soon washed out. Fast ones see even a front's faint tail.
    seen = 1.2 * grade * max(0.3, transits) * np.clip(transits, 0.5, 1.4) / expected.strictness
    # With no jump to shorten them, first-order steps would each bring a gradual inlet's analyte too early.
    most = (0.25 if expected.gradual else 0.8) * np.sqrt(grade)
    # A front fills little of the chamber, and a frame shows its largest error and not its mean.
    return float(min(seen, most, FRAME_SHARE * grade**0.75 if framing else np.inf))
