"""Adaptive BDF steps through a protocol."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from ...model.errors import SolveError
from ...model.protocol import Timeline
from ...numerics.runtime.mpi import total
from ...numerics.stepping import bdf
from ...numerics.stepping import step_control as policy
from ...numerics.stepping.step_control import Pace
from ...numerics.stepping.trace import TERMS
from .implicit_step import CoupledSystem
from .newton import undershoot

# Order 5 is unstable for the weakly damped waves of a fast flow.
MAX_ORDER = 4
#: How far under zero, as a share of the inlet level, counts as round-off.
ROUND_OFF = 1e-14


@dataclass
class Run:
    """A run in progress: all that a checkpoint must hold."""

    pace: Pace
    history: np.ndarray  # [row, copy, entry of the state]
    outputs: np.ndarray  # [copy, time, sensor]: this rank's share of the signals
    deficit: np.ndarray  # [sensor]: this rank's share of the negative concentration on it, summed over time
    since: float  # for a rate, the deficit is instead its largest from this time on
    done: int = 0  # how many output times are filled
    lowest: float = 0.0  # concentration, on this rank
    lowest_time: float = 0.0
    spans: list[tuple[float, float]] = field(default_factory=list)  # each step's end and length
    signals: list[np.ndarray] = field(default_factory=list)  # and this rank's share of its part of a `Trace`

    @property
    def time(self) -> float:
        return self.pace.time

    @property
    def steps(self) -> int:
        return self.pace.steps

    def note(self, end: float, length: float, differences: np.ndarray) -> None:
        """Add a step to the trace."""
        self.spans.append((end, length))
        self.signals.append(np.zeros((TERMS, differences.shape[1])))
        self.signals[-1][: len(differences)] = differences

    def state_at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        order = self.pace.order
        weights = np.empty(order + 1)
        bdf.interpolation_weights(order, (time - self.time) / (self.pace.step or 1.0), weights)
        return weights @ self.history[: order + 1, 0]


def start(system: CoupledSystem, pace: Pace, times: np.ndarray, initial: np.ndarray, since: float) -> Run:
    """`initial` is each copy's level of each solute."""
    history, copies = np.zeros((bdf.ROWS, len(initial), system.size)), len(initial)
    history[0] = [system.initial_state(levels, copy) for copy, levels in enumerate(initial)]
    outputs = np.zeros((copies, len(times), system.signals.stop - system.signals.start))
    resting = int(np.searchsorted(times, 0.0, side="right"))
    outputs[0, :resting] = history[0, 0, system.signals]
    run = Run(pace, history, outputs, np.zeros(outputs.shape[2]), since, resting)
    run.note(0.0, 0.0, history[:1, 0, system.signals])
    return run


def march(
    system: CoupledSystem,
    run: Run,
    times: np.ndarray,
    line: Timeline,
    levels: np.ndarray,
    weights_at: Callable[[int], np.ndarray],
    positive: int | None,
) -> Iterator[None]:
    """Advance `run` to the last of `times`, and yield before the first step and after each one.

    `levels` is each copy's scale of each solute, and `weights_at` gives the error weights for a flow. `positive` says
    how many of a node's species must keep their sign along with the fields, if those must.
    """
    yield
    pace, history = run.pace, run.history.reshape(bdf.ROWS, -1)
    predicted, base = np.empty_like(run.history[0]), np.empty_like(run.history[0])
    for start, stop, flow, target, excess in zip(*line[:5], strict=True):
        if run.time >= stop:
            continue
        system.linear.use(flow)
        loads, rising = [system.load(own * target) for own in levels], excess.any()
        if run.steps == 0 or run.time in line.stops:
            policy.restart(pace, history)
        while run.time < stop:
            weights = weights_at(flow)
            if policy.review_due(pace):
                policy.review(pace, *total(system.comm, np.array(bdf.neighbour_errors(history, pace.order, weights))))
            if not policy.propose(pace, history, stop, predicted.ravel(), base.ravel()):
                raise SolveError(
                    f"The FEM solve stalled at {run.time:.6g} s, with a step of {pace.step:.2g} s. "
                    "Check the rate constants for a runaway reaction, and any options of the linear solver. "
                    "For a concentration far past saturation in the 2-D rectangle, use --scheme positive."
                )
            if rising:
                faded = np.exp(-line.fade * (run.time + pace.step - start))
                loads = [system.load(own * (target + excess * faded)) for own in levels]
            state = predicted.copy()
            solved = system.step(pace, base[0], state[0], loads[0], weights)
            if solved and positive is not None:
                solved = _polish(system, pace, base[0], state[0], loads[0], weights, positive)
            if solved and not policy.passes(pace, system.norm(state[0], predicted[0], weights)):
                continue
            if solved and len(state) == 2:
                solved = system.tangent_step(pace, base[1], state, loads[1], weights)
            if not solved:
                policy.retry(pace)
                continue
            policy.advance(pace, history, stop, predicted.ravel(), state.ravel())
            _record(system, run, times)
            yield


def _polish(
    system: CoupledSystem,
    pace: Pace,
    base: np.ndarray,
    state: np.ndarray,
    load: np.ndarray,
    weights: np.ndarray,
    real: int,
) -> bool:
    """The exact solution of a positive step is not negative, so go on with Newton until the iterate is not."""
    for _ in range(8):
        if system.comm.allreduce(system.lowest(state, real), MPI.MIN) >= -ROUND_OFF:
            return True
        if not system.step(pace, base, state, load, weights, fresh=True):
            return False
    return False


def _record(system: CoupledSystem, run: Run, times: np.ndarray) -> None:
    pace, time = run.pace, run.time
    counted = pace.step * (not system.rate or time >= run.since)
    if (lowest := undershoot(system.tallies, system.reacting, run.history[0, 0], counted, run.deficit)) < run.lowest:
        run.lowest, run.lowest_time = lowest, time
    run.note(time, pace.step, run.history[: pace.order + 1, 0, system.signals])
    if run.done < len(times) and times[run.done] <= time:
        first = run.done
        for copy, outputs in enumerate(run.outputs):
            rows = np.ascontiguousarray(run.history[:, copy, system.signals])
            run.done = bdf.sample(rows, pace.order, time, pace.step, times, first, outputs)
