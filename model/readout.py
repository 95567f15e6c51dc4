"""From a surface density to what an instrument reports."""

from dataclasses import dataclass

import numpy as np

from .case import Case
from .errors import InputError
from .quantities import RATIO


@dataclass(frozen=True)
class SignalUnit:
    """The unit of measured data, as numbers, so that fits need parse no text.

    `per_density` is the signal for 1 mol/m^2, or for a rate 1 mol/(m^2 s), if this is such a unit. `per_readout` is
    how many of it make one of the case's own signal unit, if the two measure the same thing.
    """

    name: str
    per_density: float | None = None
    per_readout: float | None = None

    def implied_gain(self, case: Case) -> float | None:
        """Return the reading for a signal of 1 in SI, or None if the unit alone does not settle it."""
        if self.name != RATIO:
            return self.per_density
        resting = case.resting_signals
        if not resting.all():
            where = f" on sensor {np.argmin(resting != 0) + 1}" if resting.any() else ""
            name = case.network.signal_name
            raise InputError(f"a ratio needs a signal that does not start at zero, as {name} does{where}")
        return 1 / case.resting_signal

    def gain_and_offset(self, case: Case) -> tuple[float | None, float]:
        """Return the gain and offset that turn the case's signal, in SI, into readings in this unit.

        The gain is None if neither the unit nor the case gives it.
        """
        gain = self.implied_gain(case)
        if gain is not None:
            return gain, 0.0
        readout = case.readout
        scale = 1.0 if readout.unit == self.name else self.per_readout
        if scale is None or readout.gain is None:
            return None, 0.0
        return readout.gain * scale, readout.offset * scale


def on_one_gain(case: Case, unit: str, values: np.ndarray) -> np.ndarray:
    """Scale signals, as [time, sensor], so that one gain applies to all sensors.

    Only a ratio needs this, since it divides each sensor by its own first value.
    """
    if unit != RATIO or not case.network.sensors:
        return values
    return values * (case.resting_signal / case.resting_signals)
