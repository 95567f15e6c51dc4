"""The compiled time loop that joins a small transport system to the full kinetics."""

import math
from typing import Any

import numpy as np

from ...model.protocol import Timeline
from ...numerics.kinetics.dense import copy
from ...numerics.kinetics.mass_action import (
    Condensed,
    Kinetics,
    condense,
    expand,
    jacobians,
    linearise,
    rates,
    tangent_rates,
    workspace,
)
from ...numerics.runtime.jit import compiled
from ...numerics.stepping.bdf import ROWS, distance, neighbour_errors, sample
from ...numerics.stepping.step_control import (
    CONVERGED,
    GO_ON,
    MAX_ITERATIONS,
    Pace,
    advance,
    needs_jacobian,
    passes,
    propose,
    restart,
    retry,
    review,
    review_due,
    verdict,
)
from ...numerics.stepping.trace import TERMS
from .algebra import System, factorise, new_factors, solve
from .arrivals import Arrivals, arrived

_STALLED, _FULL = 0, -1


@compiled
def _newton(
    pace: Pace,
    system: tuple[System, Kinetics, Condensed, Any],
    flow: int,
    levels: np.ndarray,
    brought: np.ndarray,
    base: np.ndarray,
    state: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
) -> bool:
    """Solve one step in place. False if Newton does not converge. With `slopes`, the state is a sensitivity.

    `brought` is added to the system's own values at the wall, unless it is empty.
    """
    blocks, kinetics, frozen, factors = system
    nodes, fields, species = frozen.follow.shape
    split, shape = nodes * species, blocks.uniform.shape
    first = split + nodes * fields
    last = first + blocks.uniform.size
    u, a = state[:split].reshape(nodes, species), state[split:first].reshape(nodes, fields)
    u_base, x_base = base[:split].reshape(nodes, species), base[first:last].reshape(shape)
    x = state[first:last].reshape(shape)
    slope, source, solved = np.zeros((nodes, species + fields)), np.zeros((nodes, fields)), np.zeros((nodes, fields))
    before = np.zeros(len(state))
    for iteration in range(MAX_ITERATIONS):
        copy(state, before)
        if len(slopes):
            tangent_rates(slopes, u, a, slope)
        else:
            rates(kinetics, u, a, slope)
        condense(frozen, slope, u_base, pace.c, u, a, source)
        for node in range(len(brought)):
            for f in range(fields):
                for g in range(fields):
                    source[node, f] += frozen.robin[node, f, g] * brought[node, g]
        solve(blocks, flow, factors, pace.c, frozen.robin, x_base, levels, source, x, solved)
        for node in range(len(brought)):
            for f in range(fields):
                solved[node, f] += brought[node, f]
        expand(frozen, solved, u, a)
        outcome = verdict(pace, iteration, math.sqrt(distance(state, before, weights)), len(slopes) > 0)
        if outcome != GO_ON:
            break
    return outcome == CONVERGED


def march(
    pace: Pace,
    blocks: System,
    kinetics: Kinetics,
    signal: int,
    rate: bool,
    line: Timeline,
    arrivals: Arrivals,
    levels: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    keep: bool,
) -> np.ndarray:
    """Fill `out`. Returns the start and, with `keep`, each step: its signals' history, its end and its length.

    A state is the nodes' species, their fields, the transport states and the signals. `start` has one for each copy,
    and `levels` each copy's scale of each solute. `weights` has a row for each flow. A run that stalls returns none.
    """
    frozen = workspace(kinetics.initial.shape, kinetics.rest.shape[1])
    given = blocks, kinetics, frozen, new_factors(blocks), signal, rate, line, arrivals, levels, start, times, weights
    room = 2048 if keep else 1
    while True:
        own, steps = np.array([pace], pace.dtype)[0], np.zeros((room, TERMS + 2, out.shape[2]))
        if (kept := _march(own, *given, out, steps)) != _FULL:
            pace.time = own.time
            return steps[:kept].copy()
        room *= 16


@compiled
def _march(
    pace: Pace,
    blocks: System,
    kinetics: Kinetics,
    frozen: Condensed,
    factors: Any,
    signal: int,
    rate: bool,
    line: Timeline,
    arrivals: Arrivals,
    levels: np.ndarray,
    start: np.ndarray,
    times: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    steps: np.ndarray,
) -> int:
    (copies, _, sensors), size = out.shape, start.shape[1]
    owners, shares = blocks.sensors, blocks.shares
    (nodes, species), fields = kinetics.initial.shape, kinetics.rest.shape[1]
    split, tallies = nodes * species, size - sensors
    history = np.zeros((ROWS, copies * size))
    copy(start, history[0])
    predicted, base, inlet = np.zeros(copies * size), np.zeros(copies * size), np.zeros((copies, fields))
    free = np.zeros((nodes if arrivals.rows else 0, fields))
    brought = np.zeros((copies, len(free), fields))
    system, state = (blocks, kinetics, frozen, factors), np.zeros(copies * size)
    slopes = np.zeros((nodes * (copies - 1), species + fields, species + fields))
    rows, kept, done = np.zeros((ROWS, sensors)), 1, 0
    for k in range(sensors):
        steps[0, 0, k] = start[0, tallies + k]
    while done < len(times) and times[done] <= 0:
        for k in range(sensors):
            out[0, done, k] = start[0, tallies + k]
        done += 1

    for segment in range(len(line.stops)):
        stop, flow = line.stops[segment], line.flows[segment]
        norm = weights[flow]
        restart(pace, history)
        while pace.time < stop:
            if review_due(pace):
                lower, same, higher = neighbour_errors(history, pace.order, norm)
                review(pace, lower, same, higher)
            if not propose(pace, history, stop, predicted, base):
                return _STALLED
            faded = math.exp(-line.fade * (pace.time + pace.step - line.starts[segment]))
            if arrivals.rows:
                arrived(arrivals, line.targets[segment], line.starts[segment], pace.time + pace.step, free)
            for own in range(copies):
                for s in range(levels.shape[1]):
                    level = 0.0 if arrivals.rows else line.targets[segment, s] + line.excess[segment, s] * faded
                    inlet[own, s] = levels[own, s] * level
                    for node in range(len(free)):
                        brought[own, node, s] = levels[own, s] * free[node, s]
            copy(predicted, state)
            u, a = state[:split].reshape(nodes, species), state[split : split + nodes * fields].reshape(nodes, fields)
            if needs_jacobian(pace, False):
                linearise(kinetics, u, a, pace.c, frozen)
                factorise(blocks, flow, pace.c, frozen.robin, factors)
            solved = _newton(pace, system, flow, inlet[0], brought[0], base[:size], state[:size], slopes[:0], norm)
            if solved and not passes(pace, math.sqrt(distance(state, predicted, norm))):
                continue
            if solved and copies == 2:
                jacobians(kinetics, u, a, slopes)
                solved = _newton(pace, system, flow, inlet[1], brought[1], base[size:], state[size:], slopes, norm)
            if not solved:
                retry(pace)
                continue

            for own in range(copies):
                for k in range(sensors):
                    state[own * size + tallies + k] = 0.0
                for node in range(nodes):
                    i = own * size + node * species + signal
                    value = (state[i] - base[i]) / pace.c if rate else state[i]
                    state[own * size + tallies + owners[node]] += shares[node] * value
            advance(pace, history, stop, predicted, state)
            if len(steps) > 1:
                if kept == len(steps):
                    return _FULL
                for j in range(pace.order + 1):
                    for k in range(sensors):
                        steps[kept, j, k] = history[j, tallies + k]
                steps[kept, TERMS, 0], steps[kept, TERMS + 1, 0] = pace.time, pace.step
                kept += 1
            if done < len(times) and times[done] <= pace.time:
                first = done
                for own in range(copies):
                    for j in range(pace.order + 1):
                        for k in range(sensors):
                            rows[j, k] = history[j, own * size + tallies + k]
                    done = sample(rows, pace.order, pace.time, pace.step, times, first, out[own])
    return kept
