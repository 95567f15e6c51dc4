"""How a calibration's uncertainty reaches a later fit."""

from collections.abc import Callable, Sequence

import numpy as np

from ...model.case import Case
from ...model.parameters import is_delay, moved
from ...model.quantities import RATIO

_STEP = 0.03
# The share of the signal up to which a calibration's uncertainty can be carried to first order.
_LOOSE = 0.2


def calibration_effects(case: Case, unit: str, solve: Callable[[Case], np.ndarray]) -> list[np.ndarray]:
    """Changes of density, whose outer products add up to the covariance that the case's calibration brings.

    `solve` gives the densities that were measured, in `unit`.
    """
    if not case.uncertainty:
        return []

    def signal(name: str, step: float) -> np.ndarray:
        changed = moved(case, name, step)
        return solve(changed) * (case.resting_signal / changed.resting_signal if unit == RATIO else 1.0)

    slopes = [
        solve(case) if name == "gain" else (signal(name, _STEP) - signal(name, -_STEP)) / (2 * _STEP)
        for name in case.uncertainty.parameters
    ]
    variances, axes = np.linalg.eigh(np.array(case.uncertainty.log_covariance))
    return list(np.tensordot((axes * np.sqrt(np.maximum(variances, 0.0))).T, slopes, 1))


def variance_along(effects: Sequence[np.ndarray], direction: np.ndarray) -> float:
    """The variance that such changes have along a direction."""
    return sum(float(np.vdot(own, direction)) ** 2 for own in effects) / (float(np.vdot(direction, direction)) or 1.0)


def calibration_doubts(case: Case, share: float, misfit: bool) -> list[str]:
    """A warning if the calibration leaves too large a `share` of the signal uncertain, or may have caused a misfit."""
    if not case.uncertainty:
        return []
    pairs = zip(case.uncertainty.parameters, np.diag(case.uncertainty.log_covariance), strict=True)
    unknown = ", ".join(name for name, variance in pairs if variance > 1 and not is_delay(case, name))
    # Data often bound transport only from below, and then it hardly matters.
    unknown = "" if unknown in ("transport_coefficient", "diffusivity") else unknown
    mend = "Calibrate with standards that span the sample and come near saturation, or fit fewer parameters."
    if share > _LOOSE:
        return [f"The case's calibration hardly fixes the signal here, so this result cannot be trusted. {mend}"]
    return [f"The case's calibration hardly fixes {unknown}, which may cause the misfit. {mend}"] * bool(
        misfit and unknown
    )
