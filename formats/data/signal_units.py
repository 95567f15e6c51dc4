"""The units in which instruments report, set against a case."""

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.quantities import DENSITY, FLUX, RATIO
from ...model.readout import SignalUnit, levelled
from ..units import factor


def resolve_unit(case: Case, unit: str | None = None) -> SignalUnit:
    """What a unit means for this case, by default its own signal unit. Refuses one that the case cannot scale."""
    own = case.readout.unit
    unit = unit or own
    if unit == RATIO:
        (ratio := SignalUnit(RATIO)).implied_gain(case)
        return ratio
    if case.network.rate and factor(unit, DENSITY, molar_mass=1.0):
        raise InputError(f"surface.signal is a rate, and {unit} is a density; use a unit like {case.signal_unit} or nA")
    if not case.network.rate and factor(unit, FLUX, molar_mass=1.0):
        raise InputError(f'{unit} is a rate, and surface.signal is a density; write it like signal = {{ rate = "W" }}')
    size = factor(unit, case.signal_unit, case.molar_mass)
    if size is None and factor(unit, case.signal_unit, molar_mass=1.0):
        raise InputError(f'a signal in {unit} needs the analyte\'s mass; add analyte.molar_mass = "50 kDa"')
    return SignalUnit(unit, size and 1 / size, None if own == RATIO else factor(own, unit))


def shown_signal(case: Case, signals: np.ndarray) -> tuple[np.ndarray, str]:
    """Signals as [time, sensor] in the instrument's unit if the case says how to get there, and that unit."""
    gain, offset = resolve_unit(case).gain_and_offset(case)
    if gain is None:
        return signals, case.signal_unit
    return gain * levelled(case, case.readout.unit, signals) + offset, case.readout.unit
