"""Carrying a calibration's uncertainty into a later fit, to first order (the delta method).

With J the signal's Jacobian by the calibrated parameters and C their covariance, the signal's covariance is J C J'.
It is kept as the columns of J C^(1/2), called effects. Each is the change of the signal that one independent error of
the calibration, of one standard deviation, would make.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...model.case import Case
from ...model.parameters import is_delay, perturbed
from ...model.quantities import RATIO

# The step of central differences, in e-folds, or in s for a delay. It trades curvature against the solver's step noise.
_DIFFERENCE_STEP = 0.03
# The share of the signal up to which a calibration's uncertainty is trusted to first order. It is empirical.
_LINEAR_SHARE = 0.2


def calibration_effects(case: Case, unit: str, solve: Callable[[Case], np.ndarray]) -> list[np.ndarray]:
    """Return changes of density whose outer products add up to the covariance that the case's calibration brings.

    `solve` gives a case's densities at the samples of data in `unit`, and each effect has the shape of its result.
    The list is empty if the case was not calibrated.
    """
    if not case.uncertainty:
        return []

    def signal(name: str, step: float) -> np.ndarray:
        changed = perturbed(case, name, step)
        if unit == RATIO:
            # A ratio is read against the resting signal, which the parameter may move too.
            return solve(changed) * (case.resting_signal / changed.resting_signal)
        return solve(changed)

    def slope(name: str) -> np.ndarray:
        if name == "gain":
            return solve(case)
        return (signal(name, _DIFFERENCE_STEP) - signal(name, -_DIFFERENCE_STEP)) / (2 * _DIFFERENCE_STEP)

    slopes = [slope(name) for name in case.uncertainty.parameters]
    variances, axes = np.linalg.eigh(np.array(case.uncertainty.log_covariance))
    covariance_root = axes * np.sqrt(np.maximum(variances, 0.0))
    return list(np.tensordot(covariance_root.T, slopes, 1))


def variance_along(effects: Sequence[np.ndarray], direction: np.ndarray) -> float:
    """Return the variance that independent `effects` have along a direction, whose length does not matter."""
    squared_length = float(np.vdot(direction, direction)) or 1.0
    return sum(float(np.vdot(effect, direction)) ** 2 for effect in effects) / squared_length


def calibration_warnings(case: Case, share: float, misfit: bool) -> list[str]:
    """Return a warning if the case's calibration is too loose to rely on, or else an empty list.

    `share` is the part of the signal that the calibration leaves uncertain. If the fit has a `misfit`, parameters that
    are uncertain by more than an e-fold are named as its possible cause.
    """
    if not case.uncertainty:
        return []
    advice = "Calibrate with standards that span the sample and come near saturation, or fit fewer parameters."
    if share > _LINEAR_SHARE:
        return [f"The case's calibration hardly fixes the signal here, so this result cannot be trusted. {advice}"]

    variances = zip(case.uncertainty.parameters, np.diag(case.uncertainty.log_covariance), strict=True)
    loose = [name for name, variance in variances if variance > 1 and not is_delay(case, name)]
    # Data often bound transport only from below, and then it hardly matters.
    only_transport = loose in (["transport_coefficient"], ["diffusivity"])
    if misfit and loose and not only_transport:
        return [f"The case's calibration hardly fixes {', '.join(loose)}, which may cause the misfit. {advice}"]
    return []
