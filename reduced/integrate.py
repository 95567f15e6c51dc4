"""The compiled time loop that joins a small transport system to the full kinetics."""

import numpy as np

from flowsense.model import bdf
from flowsense.model.bdf import (
    accept,
    distance,
    landing,
    neighbour_errors,
    next_step,
    predict,
    rescale,
    sample,
    step_factor,
)
from flowsense.model.case import Case
from flowsense.model.errors import SolveError
from flowsense.model.forecast import Forecast, bulk_weight, forecast, surface_weights
from flowsense.model.jit import compiled
from flowsense.model.kinetics import (
    Condensed,
    Kinetics,
    condense,
    expand,
    jacobians,
    linearise,
    rates,
    scaled_kinetics,
    tangent_rates,
    workspace,
)
from flowsense.reduced.blocks import Blocks, factorise, probe, solve

MAX_STEPS = 1_000_000


def integrate(blocks: Blocks, case: Case, times: np.ndarray, budget: float, sensitivity: bool) -> np.ndarray:
    """The signals in mol/m^2 as [copy, time, sensor]. A second copy is their derivative by ln A*.

    `budget` is the error allowed in one step, as a share of each sensor's swing.
    """
    expected = forecast(case, times[-1])
    signals = _attempt(blocks, case, times, expected, budget, sensitivity)
    if better := expected.corrected(signals[0], case):
        return _attempt(blocks, case, times, better, budget, sensitivity)
    return signals


def _attempt(
    blocks: Blocks, case: Case, times: np.ndarray, expected: Forecast, budget: float, sensitivity: bool
) -> np.ndarray:
    sensors, nodes, _ = blocks.sinks.shape
    scale, signal = expected.concentration, case.network.signal_index
    density = scale * blocks.length
    surface = surface_weights(case, expected, budget)[:, None] * np.sqrt(blocks.means)[:, None] * density
    bulk = np.full(blocks.load.size, bulk_weight(case, expected, budget))
    weights = np.concatenate((surface.ravel(), np.zeros(sensors * nodes), bulk))
    stops, fractions = case.inlet.segments(times[-1])
    levels = fractions * case.concentration / scale
    kinetics = scaled_kinetics(case.network, scale, blocks.length)
    out = np.zeros((1 + sensitivity, len(times), sensors))
    first_step = 0.3 * budget * expected.response_time
    stalled = _march(blocks, kinetics, signal, stops, levels, np.ascontiguousarray(times), weights, first_step, out)
    if stalled >= 0:
        raise SolveError(
            f"The reduced model stalled at {stalled:.6g} s. Check the rate constants for a runaway reaction. "
            "For a concentration far past saturation, use --model fem --scheme positive."
        )
    return out * density


@compiled
def _newton(
    blocks: Blocks,
    kinetics: Kinetics,
    frozen: Condensed,
    factors: np.ndarray,
    c: float,
    level: float,
    base: np.ndarray,
    state: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    rate: float,
) -> float:
    """Solve one step in place, and return the rate of convergence, or -1 on failure.

    A state is species, wall concentrations, transport states and signals. With `slopes`, it is a sensitivity.
    """
    nodes, species = frozen.follow.shape
    split, shape = nodes * species, blocks.load.shape
    first, last = split + nodes, split + nodes + blocks.load.size
    u, a, x = state[:split].reshape(nodes, species), state[split:first], state[first:last].reshape(shape)
    u_base, x_base = base[:split].reshape(nodes, species), base[first:last].reshape(shape)
    slope, source, solved = np.empty((nodes, species + 1)), np.empty(nodes), np.empty(nodes)
    previous = 0.0
    for iteration in range(bdf.MAX_ITERATIONS):
        before = state.copy()
        if len(slopes):
            tangent_rates(slopes, u, a, slope)
        else:
            rates(kinetics, u, a, slope)
        condense(frozen, slope, u_base, c, u, a, source)
        solve(blocks, factors, c, x_base, level, source, x)
        probe(blocks, x, solved)
        expand(frozen, solved, u, a)
        change = np.sqrt(distance(state, before, weights))
        if iteration:
            rate = change / previous
        if change * min(1.0, rate) <= bdf.NEWTON_SHARE:
            return max(rate, 1e-3) * 1.5
        if not change < np.inf or (iteration and rate > 0.9):
            break
        previous = change
    return -1.0


@compiled
def _tally_signals(means: np.ndarray, species: int, signal: int, sensors: int, state: np.ndarray) -> None:
    for k in range(sensors):
        total = 0.0
        for node in range(len(means)):
            total += means[node] * state[(k * len(means) + node) * species + signal]
        state[len(state) - sensors + k] = total


@compiled
def _march(
    blocks: Blocks,
    kinetics: Kinetics,
    signal: int,
    stops: np.ndarray,
    levels: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    first_step: float,
    out: np.ndarray,
) -> float:
    """Fill `out`, and return -1, or else the time at which the steps stalled."""
    sensors, per_sensor, states = blocks.sinks.shape
    copies, nodes, species = len(out), sensors * per_sensor, len(kinetics.initial)
    split = nodes * species
    size = split + nodes + sensors * states + sensors
    history = np.zeros((bdf.ROWS, copies * size))
    for i in range(split):
        history[0, i] = kinetics.initial[i % species]
    _tally_signals(blocks.means, species, signal, sensors, history[0, :size])
    predicted, base = np.empty(copies * size), np.empty(copies * size)
    frozen, factors = workspace(nodes, species), np.zeros((2, sensors, states, states))
    rows, no_slopes = np.empty((bdf.ROWS, sensors)), np.empty((0, 0, 0))
    done = 0
    while done < len(times) and times[done] <= 0:
        out[0, done] = kinetics.initial[signal]
        done += 1

    time, factored, rate, attempts = 0.0, 0.0, 1.0, 0
    for segment in range(len(stops)):
        stop, level = stops[segment], levels[segment]
        history[1:] = 0.0
        order, equal_steps, step, failures, factor = 1, 0, first_step, 0, 1.0
        while time < stop:
            if equal_steps > order and factor == 1.0:
                order, factor = next_step(order, neighbour_errors(history, order, weights), bdf.MAX_ORDER, 1.3)
            planned = landing(time, step * factor, stop)
            if planned != step:
                rescale(history, order, planned / step)
                step, equal_steps = planned, 0
            factor, attempts = 1.0, attempts + 1
            if step < 1e-15 * time or step < 1e-30 or attempts > MAX_STEPS:
                return time

            predict(history, order, predicted, base)
            state, c = predicted.copy(), step / bdf.HARMONIC[order]
            u, a = state[:split].reshape(nodes, species), state[split : split + nodes]
            if c != factored or failures:
                linearise(kinetics, u, a, c, frozen)
                factorise(blocks, c, frozen.robin, factors)
                factored, rate = c, max(rate, 0.05)
            rate = _newton(
                blocks,
                kinetics,
                frozen,
                factors,
                c,
                level,
                base[:size],
                state[:size],
                no_slopes,
                weights,
                rate,
            )
            if rate < 0:
                rate, failures = 1.0, failures + 1
                factor = 0.3 if failures > 1 else 1.0
                continue
            error = np.sqrt(distance(state, predicted, weights)) / (order + 1)
            if error > 1:
                factor = step_factor(order, error)
                continue
            if copies == 2:
                slopes = jacobians(kinetics, u, a)
                if (
                    _newton(
                        blocks,
                        kinetics,
                        frozen,
                        factors,
                        c,
                        level,
                        base[size:],
                        state[size:],
                        slopes,
                        weights,
                        rate,
                    )
                    < 0
                ):
                    failures += 1
                    factor = 0.3 if failures > 1 else 1.0
                    continue

            for copy in range(copies):
                _tally_signals(blocks.means, species, signal, sensors, state[: (copy + 1) * size][copy * size :])
            accept(history, order, predicted, state)
            time = stop if stop - time < 1.001 * step else time + step
            equal_steps, failures = equal_steps + 1, 0
            if done < len(times) and times[done] <= time:
                first = done
                for copy in range(copies):
                    for j in range(order + 1):
                        for k in range(sensors):
                            rows[j, k] = history[j, (copy + 1) * size - sensors + k]
                    done = sample(rows, order, time, step, times, first, out[copy])
    return -1.0
