"""From a surface density to what an instrument reports."""

import numpy as np

from flowsense.model.case import Case
from flowsense.model.errors import InputError
from flowsense.model.units import DENSITY, factor

#: The unit of a signal that is divided by its first value.
RATIO = "ratio"


def implied_gain(case: Case, unit: str) -> float | None:
    """The signal in `unit` for 1 mol/m^2, where the unit alone settles it."""
    if unit == RATIO:
        if case.resting_signal == 0:
            raise InputError(f"a ratio needs a signal that does not start at zero, as {case.network.signal} does")
        return 1 / case.resting_signal
    size = factor(unit, DENSITY, case.molar_mass)
    if size is None and factor(unit, DENSITY, molar_mass=1.0):
        raise InputError(f'a signal in {unit} needs the analyte\'s mass; add analyte.molar_mass = "50 kDa"')
    return None if size is None else 1 / size


def gain_and_offset(case: Case, unit: str) -> tuple[float | None, float]:
    """Gain and offset for data in `unit`. The gain is None if the case does not give it."""
    gain = implied_gain(case, unit)
    if gain is not None:
        return gain, 0.0
    readout = case.readout
    scale = None if readout.unit == RATIO else factor(readout.unit, unit)
    if scale is None or readout.gain is None:
        return None, 0.0
    return readout.gain * scale, readout.offset * scale


def shown_signal(case: Case, densities: np.ndarray) -> tuple[np.ndarray, str]:
    """Densities in the instrument's unit if the case says how to get there, and that unit."""
    gain, offset = gain_and_offset(case, case.readout.unit)
    return (densities, DENSITY) if gain is None else (gain * densities + offset, case.readout.unit)
