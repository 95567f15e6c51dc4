"""Running a case on a small transport system: its units, its start and its error budgets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...model.case import Case
from ...model.errors import SolveError
from ...model.geometry.channel import Channel
from ...model.solver import read_at
from ...numerics.forecast.forecast import Forecast, bulk_weight, forecast, surface_weights
from ...numerics.kinetics.columns import Columns, columns_of, scaled_kinetics
from ...numerics.kinetics.mass_action import Kinetics
from ...numerics.stepping import bdf
from ...numerics.stepping.step_control import new_pace
from ...numerics.stepping.trace import TERMS, Trace, gap
from .algebra import System
from .arrivals import NONE, Arrivals
from .time_loop import march

#: The gain in step length that pays for a new factorisation.
_WORTHWHILE = 1.3
# The error allowed in one step, and in all of them together, as shares of the tolerance.
_STEP_SHARE, _STEPS_SHARE = 0.03, 0.3


def integrate(
    blocks: System,
    case: Case,
    times: np.ndarray,
    budget: float,
    sensitivity: bool,
    expected: Forecast | None = None,
    arrivals: Arrivals = NONE,
) -> np.ndarray:
    """The signals in SI as [copy, time, sensor]. A second copy is their derivative by ln A*.

    `budget` is the error allowed in one step, as a share of each sensor's swing. With `arrivals`, the system holds
    only what the sensors take from those.
    """
    expected = expected or forecast(read_at(case, times), times[-1])
    signals = _attempt(blocks, arrivals, case, times, expected, budget, sensitivity, False)[0]
    if better := expected.corrected(signals[0], case):
        return _attempt(blocks, arrivals, case, times, better, budget, sensitivity, False)[0]
    return signals


def traced(blocks: System, case: Case, expected: Forecast, budget: float, arrivals: Arrivals = NONE) -> Trace:
    """The run that `integrate` makes at the case's own times, with every step kept."""
    signals, steps = _attempt(blocks, arrivals, case, case.times, expected, budget, False, True)
    if better := expected.corrected(signals[0], case):
        steps = _attempt(blocks, arrivals, case, case.times, better, budget, False, True)[1]
    return Trace(steps[:, TERMS, 0], steps[:, TERMS + 1, 0], steps[:, :TERMS], case.first_reading)


def choose_steps(run: Callable[[float], Trace], times: np.ndarray, tolerance: float) -> tuple[float, Trace, np.ndarray]:
    """The budget at which the steps' error is a small part of the tolerance, with its run and that error.

    Looser steps are the companion.
    """
    budget = _STEP_SHARE * tolerance
    trace, looser = run(budget), run(8 * budget)
    for left in (2, 1, 0):
        error = gap(trace, looser, times) / 3
        if error.max() <= _STEPS_SHARE * tolerance or not left:
            break
        budget /= 8
        looser, trace = trace, run(budget)
    return budget, trace, error


def thinned(case: Case) -> Case:
    """Steps show the whole run, so more outputs than these would only cost time in measuring an error."""
    return case if case.network.rate else replace(case, interval=max(case.interval, case.end / 1000))


def _attempt(
    blocks: System,
    arrivals: Arrivals,
    case: Case,
    times: np.ndarray,
    expected: Forecast,
    budget: float,
    sensitivity: bool,
    keep: bool,
) -> tuple[np.ndarray, np.ndarray]:
    network, columns, units = case.network, columns_of(case.network), expected.units(case, blocks.length)
    kinetics, density = (
        scaled_kinetics(network, columns, blocks.sensors, units, blocks.length),
        units[0] * blocks.length,
    )
    kinetics.constants[blocks.shares == 0] = 0.0
    levels = expected.levels(case, sensitivity)
    start = _start(blocks, case, kinetics, levels)
    if arrivals.rows:
        start[:, -case.sensor_count - blocks.uniform.size :] = 0.0
    start[0, -case.sensor_count :] = case.resting_signals / density
    weights = _error_weights(blocks, case, columns, expected, budget, units)
    out = np.zeros((1 + sensitivity, len(times), case.sensor_count))
    pace, line = new_pace(budget, expected.response_time, bdf.MAX_ORDER, _WORTHWHILE), case.timeline(times[-1])
    times = np.ascontiguousarray(times)
    steps = march(
        pace, blocks, kinetics, columns.signal, network.rate, line, arrivals, levels, start, times, weights, out, keep
    )
    if not len(steps):
        raise SolveError(
            f"The reduced model stalled at {pace.time:.6g} s. Check the rate constants for a runaway reaction."
        )
    steps[:, :TERMS] *= density
    return out * density, steps


def _start(blocks: System, case: Case, kinetics: Kinetics, levels: np.ndarray) -> np.ndarray:
    """Each copy's state, with its signals still at zero."""
    split, wall = kinetics.initial.size, kinetics.rest.size
    start = np.zeros((len(levels), split + wall + blocks.uniform.size + case.sensor_count))
    start[0, :split] = kinetics.initial.ravel()
    if case.starts_full:
        full = np.zeros((len(levels), kinetics.rest.shape[1]))
        full[:, : levels.shape[1]] = levels * [inlet.initial for inlet in case.inlets]
        states = full[:, :, None, None] * blocks.uniform
        start[:, split : -case.sensor_count] = np.hstack(
            (np.tile(full, len(blocks.sensors)), states.reshape(len(levels), -1))
        )
    return start


def _error_weights(
    blocks: System, case: Case, columns: Columns, expected: Forecast, budget: float, units: np.ndarray
) -> np.ndarray:
    """For each flow, weights under which a step's error may have a norm of 1."""
    own, mobile = columns.spread(surface_weights(expected, budget)[blocks.sensors] * np.sqrt(blocks.shares)[:, None])
    solutes, wall = len(columns.solutes), np.zeros((len(own), len(units)))
    wall[:, solutes:] = mobile * units[solutes:]
    surface = np.concatenate((own.ravel() * (units[0] * blocks.length), wall.ravel()))
    weights = np.zeros((blocks.load.shape[1], surface.size + blocks.uniform.size + case.sensor_count))
    weights[:, : surface.size] = surface
    if isinstance(case.transport, Channel):
        for flow, row in enumerate(weights):
            bulk = row[surface.size : -case.sensor_count].reshape(blocks.uniform.shape)
            for channel, own in zip(case.channels, bulk, strict=False):
                steady = channel.regimes[flow]
                # A chip's states have the norm of a root mean square, and not of an integral.
                own[:] = (
                    bulk_weight(steady, expected, budget) * (steady.length / steady.height if case.chip else 1) ** 0.5
                )
    if case.chip:
        # The norm sums over sensors, and many alike would shorten the steps to no purpose.
        weights[:, : surface.size] /= np.sqrt(max(1.0, case.sensor_count / 2))
    return weights
