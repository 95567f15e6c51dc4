"""A quick, rough run of a row of sensors, each one well-mixed node behind a film that feeds the next."""

import math
from typing import NamedTuple

import numpy as np

from ...model.protocol import Timeline
from ..kinetics.dense import copy, invert
from ..kinetics.mass_action import Condensed, Kinetics, condense, expand, jacobians, linearise, rates, workspace
from ..runtime.jit import compiled


class Row(NamedTuple):
    """Transport to the sensors, in SI."""

    local: np.ndarray  # [flow, sensor, solute]: the coefficient from the liquid over a sensor to its surface
    supply: np.ndarray  # [flow, sensor, solute]: what flows past, for each unit of the sensor's area
    depth: float  # of the liquid over a sensor. At 0, it stores nothing
    initial: np.ndarray  # [solute]
    onset: np.ndarray  # [solute]: the square of a coefficient that falls as Cottrell's does, times the time


class Extremes(NamedTuple):
    low: np.ndarray  # [sensor, column]
    high: np.ndarray
    speed: np.ndarray
    rate: np.ndarray  # [sensor]: the signal's largest rate of change, from the first reading on
    capture: np.ndarray  # [least / most, watched sensor, solute]: dR/da
    reach: np.ndarray  # [sensor, solute]: the highest concentration that comes to it
    peak: np.ndarray  # [solute]: the highest at any wall


def run_chain(
    kinetics: Kinetics, row: Row, line: Timeline, levels: np.ndarray, layout: tuple[int, int, int], since: float
) -> Extremes:
    """Linearly implicit Euler on steps that grow after each switch, and shrink when a density turns negative.

    `layout` gives the count of real species, the signal's column, and on how many sensors to watch the capture.
    """
    u, solutes, (real, signal, watched) = kinetics.initial, len(levels), layout
    capture, reach = np.zeros((2, watched, solutes)), np.tile(row.initial, (len(u), 1))
    found = Extremes(u.copy(), u.copy(), np.zeros_like(u), np.zeros(len(u)), capture, reach, row.initial.copy())
    _run(kinetics, row, line, levels, real, signal, since, workspace(u.shape, solutes), found)
    return found


@compiled
def _run(
    kinetics: Kinetics,
    row: Row,
    line: Timeline,
    levels: np.ndarray,
    real: int,
    signal: int,
    since: float,
    frozen: Condensed,
    found: Extremes,
) -> None:
    low, high, speed, rate, capture, reach, peak = found
    (sensors, species), (_, watched, solutes), shape = low.shape, capture.shape, reach.shape
    u, new, slope = np.zeros(low.shape), np.zeros(low.shape), np.zeros((sensors, species + solutes))
    a, wall, held, left = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
    source, solved, mixed = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    matrix, film, total, inflow = np.zeros((solutes, solutes)), np.zeros(solutes), np.zeros(solutes), np.zeros(solutes)
    slopes = np.zeros((watched, species + solutes, species + solutes))
    copy(low, u)
    copy(reach, a)
    copy(reach, held)
    time, least = 0.0, 0.0
    for k in range(sensors):
        for i in range(real):
            least = max(least, 1e-6 * u[k, i])
    for segment in range(len(line.stops)):
        span, flow = line.stops[segment] - time, line.flows[segment]
        step = 1e-6 * span
        for _ in range(2000):
            c = min(step, line.stops[segment] - time)
            if c <= 1e-14 * span:
                break
            copy(u, new)
            copy(a, wall)
            linearise(kinetics, new, wall, c, frozen)
            rates(kinetics, new, wall, slope)
            condense(frozen, slope, u, c, new, wall, source)
            faded = math.exp(-line.fade * (time + c - line.starts[segment]))
            for s in range(solutes):
                inflow[s] = levels[s] * (line.targets[segment, s] + line.excess[segment, s] * faded)
            for k in range(sensors):
                for s in range(solutes):
                    total[s] = row.supply[flow, k, s] + row.depth / c
                    mixed[k, s] = (row.supply[flow, k, s] * inflow[s] + row.depth / c * held[k, s]) / total[s]
                    local = math.sqrt(row.local[flow, k, s] ** 2 + row.onset[s] / (time + c))
                    film[s] = -total[s] * math.expm1(-local / total[s])
                    for t in range(solutes):
                        matrix[s, t] = frozen.robin[k, s, t] + film[s] * (s == t)
                invert(matrix)
                for s in range(solutes):
                    solved[k, s] = 0.0
                    for t in range(solutes):
                        solved[k, s] += matrix[s, t] * (film[t] * mixed[k, t] - source[k, t])
                    inflow[s] = left[k, s] = mixed[k, s] - film[s] * (mixed[k, s] - solved[k, s]) / total[s]
            expand(frozen, solved, new, wall)
            overshot = False
            for k in range(sensors):
                for i in range(real):
                    overshot |= not new[k, i] >= -0.01 * max(high[k, i], least)
            if overshot:
                step /= 3
                continue
            for k in range(sensors):
                for s in range(solutes):
                    peak[s], reach[k, s] = max(peak[s], wall[k, s]), max(reach[k, s], mixed[k, s])
                for i in range(species):
                    low[k, i], high[k, i] = min(low[k, i], new[k, i]), max(high[k, i], new[k, i])
                    speed[k, i] = max(speed[k, i], abs(new[k, i] - u[k, i]) / c)
                if time + c >= since * (1 - 1e-9):
                    rate[k] = max(rate[k], abs(new[k, signal] - u[k, signal]) / c)
            jacobians(kinetics, new[:watched], wall[:watched], slopes)
            for k in range(watched):
                for s in range(solutes):
                    own = -slopes[k, species + s, species + s]
                    capture[0, k, s] = min(capture[0, k, s], own) if time else own
                    capture[1, k, s] = max(capture[1, k, s], own)
            u, a, held, new, wall, left = new, wall, left, u, a, held
            time, step = time + c, min(2.5 * step, span / 12)
        time = line.stops[segment]
