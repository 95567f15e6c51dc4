"""How far off a fitted KD could be: by its interval, and by what the residuals show that the fit has left out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..calibration.constants import Parameter, Product
from ..calibration.covariance import Covariance
from ..statistics.confidence import squared_quantile
from ..statistics.misfit import JUMPS, per_curve_shapes
from .regime import is_square

#: A KD passes if it could be off by no more than this many e-folds: 30%, which is about how well labs agree.
TOLERATED_ERROR = float(np.log(1.3))
# The verdict goes by intervals at this level, whichever is reported.
_JUDGED_LEVEL = 0.95
# A linearised fit says little about changes of more e-folds than this, so they are damped.
_LINEAR_REACH = 2.0


def half_width(constant: Parameter, level: float) -> float:
    """Return the wider side of a constant's interval in e-folds, rescaled from its confidence `level` to 95%."""
    if not all(constant.interval):
        return np.inf
    folds = np.abs(np.log(np.array(constant.interval) / constant.value)).max()
    return float(folds * np.sqrt(squared_quantile(_JUDGED_LEVEL, None) / squared_quantile(level, None)))


def linear_half_width(covariance: Covariance, product: Product) -> float:
    """Return the e-folds that a product's 95% interval reaches in a linearised fit."""
    weights = np.array([product.powers.get(name, 0) for name in (*covariance.objective.names, *covariance.held)])
    return float(np.sqrt(squared_quantile(_JUDGED_LEVEL, None) * weights @ covariance.matrix @ weights))


def shift_by_nuisances(covariance: Covariance, products: Sequence[Product]) -> float:
    """Return the most e-folds by which any of the products moves, if one more nuisance is fitted to each curve.

    The nuisances, tried one at a time, are a baseline, a drift, jumps at the switches, and a size. Each shift is scaled
    by the root of the share of the misfit that its nuisance removes, so one that removes none does not count.
    """
    fit = replace(covariance.fit, slopes=covariance.jacobian)
    noise, objective = covariance.noise, covariance.objective
    weights = np.array([[product.powers.get(name, 0) for name in objective.names] for product in products])
    squares = float(fit.residuals @ fit.residuals)
    excess_squares = (1 - noise.white_variance / noise.mean_square) * squares
    damping = excess_squares / _LINEAR_REACH**2 * np.eye(len(objective.names))
    largest = 0.0
    case = objective.case_at(covariance.logs)
    for name, shapes in per_curve_shapes(case, fit).items():
        if name in JUMPS and is_square(case):
            continue
        residuals, slopes, coefficient_count = fit.without(shapes, per_curve=True)
        step = -np.linalg.solve(slopes.T @ slopes + damping, residuals @ slopes)
        fall = squares - np.sum((residuals + slopes @ step) ** 2) - noise.white_variance * coefficient_count
        share = np.clip(fall / excess_squares, 0.0, 1.0)
        largest = max(largest, float(np.abs(weights @ step).max(initial=0.0) * np.sqrt(share)))
    return largest
