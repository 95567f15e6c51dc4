"""Adaptive BDF steps through an inlet protocol."""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from flowsense.fem.coupled import CoupledSystem
from flowsense.model import bdf
from flowsense.model.collective import total
from flowsense.model.errors import SolveError

# Order 5 is unstable for the weakly damped waves of a fast flow.
MAX_ORDER = 4
MAX_STEPS = 2_000_000
#: How far under zero, as a share of the inlet level, counts as round-off.
ROUND_OFF = 1e-14


@dataclass
class Run:
    """A run in progress: all that a checkpoint must hold."""

    history: np.ndarray  # [row, copy, entry of the state]
    outputs: np.ndarray  # [copy, time, sensor]: this rank's share of the signals
    done: int = 0  # how many output times are filled
    time: float = 0.0
    step: float = 0.0
    order: int = 1
    equal_steps: int = 0
    steps: int = 0
    lowest: float = 0.0  # concentration, on this rank
    lowest_time: float = 0.0

    @property
    def flat(self) -> np.ndarray:
        return self.history.reshape(bdf.ROWS, -1)

    def resize(self, factor: float) -> None:
        bdf.rescale(self.flat, self.order, factor)
        self.step *= factor
        self.equal_steps = 0

    def state_at(self, time: float) -> np.ndarray:
        """The state at a time within the last step."""
        weights = np.empty(self.order + 1)
        bdf.interpolation_weights(self.order, (time - self.time) / (self.step or 1.0), weights)
        return weights @ self.history[: self.order + 1, 0]


def start(system: CoupledSystem, times: np.ndarray, copies: int) -> Run:
    history = np.zeros((bdf.ROWS, copies, system.size))
    history[0, 0] = system.initial_state()
    outputs = np.zeros((copies, len(times), system.signals.stop - system.signals.start))
    resting = int(np.searchsorted(times, 0.0, side="right"))
    outputs[0, :resting] = history[0, 0, system.signals]
    return Run(history, outputs, resting)


def march(
    system: CoupledSystem,
    run: Run,
    times: np.ndarray,
    protocol: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    first_step: float,
    positive: bool,
) -> Iterator[None]:
    """Advance `run` to the last of `times`, and yield before the first step and after each one.

    `protocol` gives the time at which each inlet level stops, and the levels.
    A `positive` run keeps to backward Euler, the one BDF that preserves signs at any step.
    """
    yield
    max_order = 1 if positive else MAX_ORDER
    predicted, base = np.empty_like(run.history[0]), np.empty_like(run.history[0])
    for stop, level in zip(*protocol, strict=True):
        load = level * system.operators.load
        if run.time >= stop:
            continue
        if run.steps == 0 or run.time in protocol[0]:
            # The past says nothing of the slope after a switch.
            run.history[1:], run.order, run.equal_steps, run.step = 0.0, 1, 0, first_step
        failures = 0
        while run.time < stop:
            if run.equal_steps > run.order:
                errors = total(system.comm, bdf.neighbour_errors(run.flat, run.order, weights))
                run.order, factor = bdf.next_step(run.order, errors, max_order, system.linear.worthwhile)
                if factor != 1.0:
                    run.resize(factor)
            if (step := bdf.landing(run.time, run.step, stop)) != run.step:
                run.resize(step / run.step)
            if run.step < 1e-14 * stop or run.steps > MAX_STEPS:
                raise SolveError(
                    f"The FEM solve stalled at {run.time:.6g} s, with a step of {run.step:.2g} s. "
                    "Check the rate constants for a runaway reaction, and any options of the linear solver. "
                    "For a concentration far past saturation, use --scheme positive."
                )

            bdf.predict(run.flat, run.order, predicted.ravel(), base.ravel())
            state, c = predicted.copy(), run.step / bdf.HARMONIC[run.order]
            solved = system.step(base, state, c, load, weights, fresh=failures > 0)
            if solved and positive:
                solved = _polish(system, base, state, c, load, weights)
            if not solved:
                # The first retry is with a fresh Jacobian, and later ones with shorter steps too.
                if (failures := failures + 1) > 1:
                    run.resize(0.3)
                continue
            error = system.norm(state[0], predicted[0], weights) / (run.order + 1)
            if error > 1:
                run.resize(bdf.step_factor(run.order, error))
                continue

            bdf.accept(run.flat, run.order, predicted.ravel(), state.ravel())
            run.time = float(stop if stop - run.time < 1.001 * run.step else run.time + run.step)
            run.steps, run.equal_steps, failures = run.steps + 1, run.equal_steps + 1, 0
            _record(system, run, times)
            yield


def _polish(
    system: CoupledSystem,
    base: np.ndarray,
    state: np.ndarray,
    c: float,
    load: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """The exact solution of a positive step is not negative, so go on with Newton until the iterate is not."""
    for _ in range(8):
        lowest = state[0, : system.surface.stop].min(initial=0.0)
        if system.comm.allreduce(lowest, MPI.MIN) >= -ROUND_OFF:
            return True
        if not system.step(base, state, c, load, weights, fresh=True):
            return False
    return False


def _record(system: CoupledSystem, run: Run, times: np.ndarray) -> None:
    if (lowest := run.history[0, 0, system.bulk].min(initial=0.0)) < run.lowest:
        run.lowest, run.lowest_time = float(lowest), run.time
    if run.done < len(times) and times[run.done] <= run.time:
        first = run.done
        for copy, outputs in enumerate(run.outputs):
            rows = np.ascontiguousarray(run.history[:, copy, system.signals])
            run.done = bdf.sample(rows, run.order, run.time, run.step, times, first, outputs)
