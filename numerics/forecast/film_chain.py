"""A quick, rough run of a row of sensors, which records only the extremes that each quantity reaches.

Each sensor is one well-mixed node behind a film that resists mass transfer. The liquid that leaves one sensor feeds
the next. All quantities are in SI.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.protocol import Timeline
from ..kinetics.dense import copy, invert
from ..kinetics.mass_action import Condensed, Kinetics, condense, expand, jacobians, linearise, new_condensed, rates
from ..runtime.jit import compiled

# The steps. A segment is the time between two switches. These values are empirical: they trade the run's time against
# its accuracy, and it need only be good to a small factor.
_FIRST_STEP_SHARE = 1e-6  # of the segment, so that the fastest response to a switch is seen
_STEP_GROWTH = 2.5  # after an accepted step
_STEP_REDUCTION = 3  # after a rejected one
_MIN_STEPS = 12  # no step is longer than the segment over this
_MAX_ATTEMPTS = 2000  # after this many tries at a step, the rest of the segment is skipped
_NEGLIGIBLE_STEP_SHARE = 1e-14  # what is left of a segment under this share of it is rounding

#: A step is rejected if a density falls under zero by this share of the highest value that it has had.
_MAX_UNDERSHOOT = 0.01
#: For that test, a species that has stayed near zero counts as this share of the largest initial density.
_DENSITY_FLOOR_SHARE = 1e-6
#: A step that ends this close to the first reading, as a share of its time, counts as having reached it.
_TIME_ROUNDING = 1e-9


class ChainTransport(NamedTuple):
    """How solutes get to the sensors of the chain."""

    #: [flow, sensor, solute]: the mass transfer coefficient from the liquid over a sensor to its surface, in m/s.
    transfer: np.ndarray
    #: [flow, sensor, solute]: the flow rate over the sensor's area, in m/s.
    supply: np.ndarray
    #: The depth of the liquid over a sensor, in m. At 0, the liquid stores no solute.
    depth: float
    #: [solute]: the concentration in the liquid at the start.
    initial_concentration: np.ndarray
    #: [solute]: a coefficient that falls as Cottrell's does is sqrt(this / time). In m^2/s, and 0 if there is none.
    cottrell: np.ndarray


class ChainColumns(NamedTuple):
    """Where things stand among the columns of the kinetics' state."""

    species_count: int  # the first columns are the real species, which cannot be negative
    signal: int  # the signal's column


class Extremes(NamedTuple):
    """The lowest and highest values of a run of the chain.

    A column is one of the kinetics' state. The watched sensors are the first few, as `run_chain` is told.
    """

    lowest: np.ndarray  # [sensor, column]
    highest: np.ndarray  # [sensor, column]
    fastest_change: np.ndarray  # [sensor, column]: the largest size of the time derivative
    signal_rate: np.ndarray  # [sensor]: the same for the signal alone, from the first reading on
    min_capture: np.ndarray  # [watched sensor, solute]: the least dR/da, the uptake's slope in the concentration
    max_capture: np.ndarray  # [watched sensor, solute]: the largest
    arriving_peak: np.ndarray  # [sensor, solute]: the highest concentration that comes to the sensor
    wall_peak: np.ndarray  # [solute]: the highest concentration at any sensor's surface


def run_chain(
    kinetics: Kinetics,
    transport: ChainTransport,
    timeline: Timeline,
    levels: np.ndarray,
    columns: ChainColumns,
    watched_sensors: int,
    first_reading: float,
) -> Extremes:
    """Run the chain through a timeline, and return its extremes.

    The method is linearly implicit Euler. Steps grow after each switch, and shrink when a density turns negative.
    `levels` has each solute's concentration, of which the timeline's targets are fractions. The capture velocity is
    recorded on the first `watched_sensors` only. `first_reading` is a time in s.
    """
    initial = kinetics.initial
    sensor_count = len(initial)
    solute_count = len(levels)
    extremes = Extremes(
        lowest=initial.copy(),
        highest=initial.copy(),
        fastest_change=np.zeros_like(initial),
        signal_rate=np.zeros(sensor_count),
        min_capture=np.zeros((watched_sensors, solute_count)),
        max_capture=np.zeros((watched_sensors, solute_count)),
        arriving_peak=np.tile(transport.initial_concentration, (sensor_count, 1)),
        wall_peak=transport.initial_concentration.copy(),
    )
    linearised = new_condensed(initial.shape, solute_count)
    _run(kinetics, transport, timeline, levels, columns, first_reading, linearised, extremes)
    return extremes


@compiled
def _run(
    kinetics: Kinetics,
    transport: ChainTransport,
    timeline: Timeline,
    levels: np.ndarray,
    columns: ChainColumns,
    first_reading: float,
    linearised: Condensed,
    extremes: Extremes,
) -> None:
    """Take all the steps. `extremes` comes in holding the initial state, and is updated in place."""
    sensor_count, column_count = extremes.lowest.shape
    watched_count, solute_count = extremes.max_capture.shape
    per_solute = extremes.arriving_peak.shape

    # The state: the densities, the concentrations at each surface, and those in the liquid over it.
    densities = np.zeros(extremes.lowest.shape)
    wall = np.zeros(per_solute)
    liquid = np.zeros(per_solute)
    copy(extremes.lowest, densities)
    copy(extremes.arriving_peak, wall)
    copy(extremes.arriving_peak, liquid)

    new_densities = np.zeros(densities.shape)
    new_wall = np.zeros(per_solute)
    new_liquid = np.zeros(per_solute)
    reaction_rates = np.zeros((sensor_count, column_count + solute_count))
    jacobian = np.zeros((watched_count, column_count + solute_count, column_count + solute_count))
    uptake = np.zeros(per_solute)
    arriving = np.zeros(per_solute)
    solved_wall = np.zeros(per_solute)
    inflow = np.zeros(solute_count)

    density_floor = 0.0
    for k in range(sensor_count):
        for i in range(columns.species_count):
            density_floor = max(density_floor, _DENSITY_FLOOR_SHARE * densities[k, i])

    time = 0.0
    for segment in range(len(timeline.stops)):
        duration = timeline.stops[segment] - time
        flow = timeline.flows[segment]
        proposed_step = _FIRST_STEP_SHARE * duration
        for _ in range(_MAX_ATTEMPTS):
            step = min(proposed_step, timeline.stops[segment] - time)
            if step <= _NEGLIGIBLE_STEP_SHARE * duration:
                break
            new_time = time + step
            faded = math.exp(-timeline.fade * (new_time - timeline.starts[segment]))
            for s in range(solute_count):
                inflow[s] = levels[s] * (timeline.targets[segment, s] + timeline.excess[segment, s] * faded)

            # One Newton iteration: eliminate the species, solve for the walls' concentrations, and substitute back.
            copy(densities, new_densities)
            copy(wall, new_wall)
            linearise(kinetics, new_densities, new_wall, step, linearised)
            rates(kinetics, new_densities, new_wall, reaction_rates)
            condense(linearised, reaction_rates, densities, step, new_densities, new_wall, uptake)
            _sweep(
                transport, flow, new_time, step, linearised, uptake, liquid, inflow, arriving, solved_wall, new_liquid
            )
            expand(linearised, solved_wall, new_densities, new_wall)
            if _has_undershot(new_densities, extremes.highest, columns.species_count, density_floor):
                proposed_step /= _STEP_REDUCTION
                continue

            _record_step(densities, new_densities, new_wall, arriving, step, extremes)
            if new_time >= first_reading * (1 - _TIME_ROUNDING):
                _record_signal_rate(densities, new_densities, columns.signal, step, extremes.signal_rate)
            jacobians(kinetics, new_densities[:watched_count], new_wall[:watched_count], jacobian)
            _record_capture(jacobian, column_count, time, extremes)

            densities, new_densities = new_densities, densities
            wall, new_wall = new_wall, wall
            liquid, new_liquid = new_liquid, liquid
            time = new_time
            proposed_step = min(_STEP_GROWTH * proposed_step, duration / _MIN_STEPS)
        time = timeline.stops[segment]


@compiled
def _sweep(
    transport: ChainTransport,
    flow: int,
    time: float,
    step: float,
    linearised: Condensed,
    uptake: np.ndarray,
    liquid: np.ndarray,
    inflow: np.ndarray,
    arriving: np.ndarray,
    wall: np.ndarray,
    leaving: np.ndarray,
) -> None:
    """Pass the `inflow` down the chain, for a step that ends at `time`. `inflow` is overwritten.

    At each sensor, the flux through the film balances the linearised uptake:

        film (arriving - wall) = uptake + robin wall

    `liquid` has the concentrations over each sensor before the step. `arriving`, `wall` and `leaving` are filled in,
    each as [sensor, solute].
    """
    sensor_count, solute_count = liquid.shape
    matrix = np.zeros((solute_count, solute_count))
    film = np.zeros(solute_count)
    renewal = np.zeros(solute_count)
    for k in range(sensor_count):
        for s in range(solute_count):
            # Within a step, a sensor draws on what flows past and on the liquid that stood over it.
            supply = transport.supply[flow, k, s]
            storage = transport.depth / step
            renewal[s] = supply + storage
            arriving[k, s] = (supply * inflow[s] + storage * liquid[k, s]) / renewal[s]
            transfer = math.sqrt(transport.transfer[flow, k, s] ** 2 + transport.cottrell[s] / time)
            # The liquid is depleted along the sensor, so the film can never pass more than is renewed.
            film[s] = -renewal[s] * math.expm1(-transfer / renewal[s])
            for t in range(solute_count):
                matrix[s, t] = linearised.robin[k, s, t]
            matrix[s, s] += film[s]
        invert(matrix)
        for s in range(solute_count):
            wall[k, s] = 0.0
            for t in range(solute_count):
                wall[k, s] += matrix[s, t] * (film[t] * arriving[k, t] - uptake[k, t])
            leaving[k, s] = arriving[k, s] - film[s] * (arriving[k, s] - wall[k, s]) / renewal[s]
            inflow[s] = leaving[k, s]


@compiled
def _has_undershot(densities: np.ndarray, highest: np.ndarray, species_count: int, density_floor: float) -> bool:
    """Whether any real species is too far under zero, or is NaN."""
    for k in range(len(densities)):
        for i in range(species_count):
            if not densities[k, i] >= -_MAX_UNDERSHOOT * max(highest[k, i], density_floor):
                return True
    return False


@compiled
def _record_step(
    before: np.ndarray, after: np.ndarray, wall: np.ndarray, arriving: np.ndarray, step: float, extremes: Extremes
) -> None:
    """Update the extremes of the concentrations and densities, from the densities `before` and `after` a step."""
    for k in range(len(after)):
        for s in range(wall.shape[1]):
            extremes.wall_peak[s] = max(extremes.wall_peak[s], wall[k, s])
            extremes.arriving_peak[k, s] = max(extremes.arriving_peak[k, s], arriving[k, s])
        for i in range(after.shape[1]):
            extremes.lowest[k, i] = min(extremes.lowest[k, i], after[k, i])
            extremes.highest[k, i] = max(extremes.highest[k, i], after[k, i])
            extremes.fastest_change[k, i] = max(extremes.fastest_change[k, i], abs(after[k, i] - before[k, i]) / step)


@compiled
def _record_signal_rate(before: np.ndarray, after: np.ndarray, signal: int, step: float, fastest: np.ndarray) -> None:
    for k in range(len(after)):
        fastest[k] = max(fastest[k], abs(after[k, signal] - before[k, signal]) / step)


@compiled
def _record_capture(jacobian: np.ndarray, column_count: int, time: float, extremes: Extremes) -> None:
    """Update the extremes of the capture velocity, after a step that started at `time`."""
    watched_count, solute_count = extremes.max_capture.shape
    for k in range(watched_count):
        for s in range(solute_count):
            # The solutes come after the columns, and their rate is minus the uptake.
            capture = -jacobian[k, column_count + s, column_count + s]
            if time == 0.0:
                extremes.min_capture[k, s] = capture
            else:
                extremes.min_capture[k, s] = min(extremes.min_capture[k, s], capture)
            extremes.max_capture[k, s] = max(extremes.max_capture[k, s], capture)
