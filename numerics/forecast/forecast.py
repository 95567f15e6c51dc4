"""A rough forecast of a run, from which solvers size their meshes and error budgets.

Tolerances are shares of each sensor's swing, which is not known until the run is over.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...model.response import STARVED, swings
from ..kinetics.columns import columns_of, scaled_kinetics
from .film_chain import Extremes, Row, run_chain

GRAETZ = 2.4304
_ENDLESS = 1e30


@dataclass(frozen=True)
class Forecast:
    """Sizes to expect, in SI, each good to a small factor."""

    #: Of each species and then of the signal, as [sensor, column]. A rate's is its own times the response time.
    swing: np.ndarray
    size: np.ndarray  # the largest value of each of those columns
    concentration: np.ndarray  # [solute]: the highest in the chamber, never zero
    capture_velocity: np.ndarray  # [solute]: the largest dR/dA. The Damkohler number is this times h / gamma
    saturation: np.ndarray  # [solute]: the share by which the capture velocity falls
    response_time: float  # the shortest time in which a signal could cross its swing
    depletion: float  # the logarithm of the largest signal swing over the smallest, as far as starving causes it
    gradual: bool = False  # whether the inlet has a rise time
    filling_time: float = np.inf  # in which a species would cross its swing if the solute were there at once

    @property
    def strictness(self) -> float:
        """By what to divide error budgets, since errors upstream add up in what reaches a starved sensor."""
        return 1 + 2 * max(0.0, self.depletion - 1.7)

    def corrected(self, values: np.ndarray, case: Case) -> "Forecast | None":
        """A forecast with the swings that a run showed, if this one was so far off as to spoil it or to slow it."""
        values = np.vstack((case.resting_signals, values))
        ratio = swings(values) / self.swing[:, -1] * (self.response_time if case.network.rate else 1.0)
        # The chain mixes what a sensor makes into the whole stream, though it stays near the floor.
        # On a chip it also has each sensor starve all that are listed after it.
        ratio = np.clip(ratio, STARVED, 1 / STARVED if case.solutes or case.chip else 1.0)
        if (ratio.min() > 0.3 and ratio.max() < 10) or not np.ptp(values, axis=0).any():
            return None
        shown = np.ptp(np.log(swings(values)))
        if case.network.sensors:
            shown = min(shown, self.depletion + np.ptp(np.log(np.minimum(ratio, 1.0))))
        return replace(
            self, swing=self.swing * ratio[:, None], depletion=max(self.depletion * (not case.chip), float(shown))
        )

    def like(self, rough: "Forecast", corrected: "Forecast") -> "Forecast":
        """This one, changed as that of a case like it was."""
        return replace(self, swing=self.swing * corrected.swing / rough.swing, depletion=corrected.depletion)

    def levels(self, case: Case, sensitivity: bool) -> np.ndarray:
        """Each solute's concentration in its unit, as [copy, solute]. A second copy is the derivative by ln A*."""
        levels = np.zeros((1 + sensitivity, len(self.concentration)))
        levels[0] = [inlet.concentration for inlet in case.inlets] / self.concentration
        levels[1:, 0] = levels[0, 0]
        return levels

    def units(self, case: Case, length: float) -> np.ndarray:
        """In which the solvers hold each solute, and then each mobile species."""
        moving = [case.network.species.index(name) for name in case.network.mobile]
        return np.append(self.concentration, self.swing[:, moving].max(axis=0, initial=self.concentration[0] * length))


def _coefficients(steady: Channel) -> tuple[np.ndarray, np.ndarray]:
    """`Row.local` and `Row.supply` of one solute at one flow rate."""
    local = steady.diffusivity * np.hypot(1 / steady.depletion_thickness, GRAETZ / steady.height)
    if steady.chip and steady.chip.dimensions == 3:
        # A small spot draws on the liquid all round it.
        local = np.hypot(local, 2.5 * steady.diffusivity / np.array(steady.chip.sizes))
    return local, steady.flow_rate / steady.sensor_areas


def film_coefficients(channel: Channel) -> np.ndarray:
    """Each sensor's mean flux to a perfect sink over the concentration that reaches it, in m/s, at the fastest flow."""
    local, supply = _coefficients(channel.regimes[0])
    return supply * -np.expm1(-local / supply)


def _crossing_time(channel: Channel) -> float:
    """However fast the chemistry, a sensor's mean waits for the analyte to cross it, for at least this long."""
    lengths, diffusivity = channel.sensor_lengths, channel.diffusivity
    # In a fast flow the front at the floor lags the mean, since it gets there by diffusing through the shear.
    reached = np.cbrt((np.array(channel.spans) * channel.height / (6 * channel.mean_velocity)) ** 2 / diffusivity)
    speed = np.minimum(channel.mean_velocity, lengths / (3 * np.diff(reached).ravel()))
    return float((0.1 * lengths / (speed + 10 * diffusivity / np.minimum(lengths, channel.height))).min())


def arrival_time(steady: Channel, y: float) -> float:
    """Roughly when a front reaches the floor at y, in m."""
    sheared = np.cbrt((y * steady.height / (6 * steady.mean_velocity)) ** 2 / steady.diffusivity)
    return float(min(max(y / steady.mean_velocity, sheared), y**2 / steady.diffusivity))


def earliness(case: Case, expected: Forecast) -> float:
    """Far under 1, a surface fills from the first faint part of a front, and empties only after its last."""
    return expected.filling_time / arrival_time(case.channel.regimes[0], max(end for _, end in case.channel.spans))


@lru_cache(maxsize=32)
def _transport(channels: tuple[Channel, ...]) -> tuple[np.ndarray, np.ndarray, float]:
    """`Row.local`, `Row.supply`, and the shortest crossing time."""
    found = np.array([[_coefficients(steady) for steady in own.regimes] for own in channels]).transpose(2, 1, 3, 0)
    crossing = min(_crossing_time(steady) for own in channels for steady in own.regimes)
    return np.ascontiguousarray(found[0]), np.ascontiguousarray(found[1]), crossing


def _row(case: Case) -> tuple[Row, float]:
    initial = np.array([inlet.initial * inlet.concentration for inlet in case.inlets])
    if not isinstance(channel := case.transport, Channel):
        local = np.array([[[channel.coefficient, *(solute.transport for solute in case.solutes)]]])
        return Row(local, np.full_like(local, _ENDLESS), 0.0, initial, np.zeros_like(initial)), 0.0
    channels, full = case.channels, case.starts_full
    local, supply, crossing = _transport(channels)
    onset = np.array([full * own.diffusivity / np.pi for own in channels])
    return Row(local, supply, 0.0 if channel.is_steady and not full else channel.height, initial, onset), crossing


def forecast(case: Case, end: float) -> Forecast:
    network, sensors, (row, crossing) = case.network, case.sensor_count, _row(case)
    end, columns = max(end, 1e-9), columns_of(network, moving=False)
    levels = np.array([inlet.concentration for inlet in case.inlets])
    kinetics = scaled_kinetics(network, columns, np.arange(sensors), np.ones(len(levels)), 1.0)
    layout = len(columns.fixed), columns.signal, sensors if network.sensors else 1
    found = run_chain(kinetics, row, case.timeline(end), levels, layout, min(case.first_reading, end))

    order = [*range(len(columns.fixed)), columns.signal]
    swing, size = (found.high - found.low)[:, order], np.maximum(found.high, -found.low)[:, order]
    moving = found.speed[:, order] > 0
    filling = float((swing[moving] / found.speed[:, order][moving]).min(initial=np.inf))
    if network.rate:
        response_time = min(end, _rise_of_a_rate(case, crossing))
        swing[:, -1] = found.rate * response_time
    swing = np.maximum(swing, STARVED * swing.max(axis=0))
    # Species that hardly move get a budget that rounding cannot exceed.
    swing = np.maximum(swing, np.maximum(1e-10 * size, 1e-30 * size.max()) + 1e-40)
    if not network.rate:
        fastest = float((swing[:, -1] / (found.speed[:, columns.signal] + 1e-200)).min())
        response_time = min(end, max(0.0 if case.starts_full else crossing, fastest))
    least, most = found.capture
    highest = np.maximum(found.peak, levels)
    return Forecast(
        swing=swing,
        size=size,
        concentration=np.where(highest > 0, highest, 1e-9),
        capture_velocity=most.max(axis=0),
        saturation=np.where(most > 0, 1 - least / np.where(most > 0, most, 1.0), 0.0).max(axis=0),
        response_time=response_time,
        depletion=_depletion(case, swing[:, -1], found),
        gradual=case.rise_time > 0,
        filling_time=filling,
    )


def _rise_of_a_rate(case: Case, crossing: float) -> float:
    """A rate follows a front as it crosses the sensor, and an opening spike from the first reading on."""
    if case.starts_full:
        return min(crossing, 0.3 * case.first_reading)
    blurred = 0.0 if case.program.switches.size else 0.3 * case.rise_time
    return max(crossing or 0.05 * case.first_reading, blurred)


def _depletion(case: Case, swing: np.ndarray, found: Extremes) -> float:
    ratio = swing.max() / swing.min()
    if case.network.sensors:
        # A sensor with another chemistry can be quiet without being starved.
        fed = found.reach[:, found.reach[0] > 0]
        ratio = min(ratio, 1 / max((fed / fed.max(axis=0)).min(initial=1.0), STARVED))
    return float(np.log(ratio))


def surface_weights(expected: Forecast, budget: float) -> np.ndarray:
    """One over the error allowed in a step, in m^2/mol, laid out as the swings, of which `budget` is a share."""
    allowed = budget * expected.swing / expected.strictness**0.7
    # The species matter only through the signal.
    allowed[:, :-1] *= 3
    return 1 / np.maximum(allowed, 1e-14 * expected.size)


def bulk_weight(steady: Channel, expected: Forecast, budget: float) -> float:
    """The same for a solute's relative concentration, as an integral norm over the chamber with its height as unit."""
    # An error in the bulk is washed out within a transit, so slow sensors see little of it.
    transits = expected.response_time / steady.transit_time
    allowed = 8 * budget * max(0.3, transits) / expected.strictness
    return float(np.sqrt(steady.height / steady.length) / min(0.05, allowed))
