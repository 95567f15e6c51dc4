"""Telling binding from a bulk jump in square curves, by their heights: binding saturates, and a jump does not."""

from typing import NamedTuple

import numpy as np

from ..calibration.covariance import Covariance
from ..statistics.confidence import squared_quantile
from ..statistics.misfit import JUMPS, Cause

# The heights are fitted by a capacity, a KD and a slope, and one more concentration is needed to test that.
_FEWEST_LEVELS = 4
# KD is sought within this many e-folds of the fitted one.
_REACH = 5.0
# The slope must stand out of the white noise at this confidence.
_CONFIDENCE = 0.999


class ProportionalPart(NamedTuple):
    """The share of the injections' misfit that such a part accounts for, and the KD in mol/m^3 without it."""

    share: float
    affinity: float


def find_proportional_part(covariance: Covariance, affinity: float) -> ProportionalPart | None:
    """Fit the heights of square curves again, with a part that is in proportion to the concentration.

    `affinity` is the fitted KD in mol/m^3. Return None if the curves show no such part, or if the fit gives each curve
    a jump or a size of its own, which leaves nothing to tell it by.
    """
    from scipy import optimize

    fit, objective = covariance.fit, covariance.objective
    if objective.local_names or set(JUMPS) & set(objective.case.fit.offsets):
        return None
    levels = fit.offset_shapes(["bulk"])[:, 0].copy()
    for case, rows in zip(objective.curve_cases(objective.case), fit.rows, strict=True):
        levels[rows] *= case.concentration / affinity
    flows = levels > 0
    levels, signal, residuals = levels[flows], fit.signal[flows], fit.residuals[flows]
    if len(np.unique(levels)) < _FEWEST_LEVELS:
        return None

    def squares_at(log_ratio: float) -> float:
        # Rescaling the fitted signal to another KD keeps the shape of its edges.
        columns = np.column_stack((signal * (1 + levels) / (np.exp(log_ratio) + levels), levels))
        left = signal + residuals - columns @ np.linalg.lstsq(columns, signal + residuals)[0]
        return float(left @ left)

    best = optimize.minimize_scalar(squares_at, bounds=(-_REACH, _REACH), method="bounded")
    squares, white_variance = float(residuals @ residuals), covariance.noise.white_variance
    fall = squares - best.fun
    if fall <= squared_quantile(_CONFIDENCE, None) * white_variance:
        return None
    share = fall / max(squares - white_variance * len(residuals), fall)
    return ProportionalPart(share, affinity * float(np.exp(best.x))) if Cause("bulk", share).helps else None
