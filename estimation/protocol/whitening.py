"""Scorers that allow for correlated residuals, by taking them for white noise on a random walk.

Real curves miss any model by smooth errors, to which plain least squares would bend a schedule. Under a random walk
such errors are cheap, and it is the corners of the curves that count. All constants are empirical.
"""

import numpy as np

from .scoring import Scorer
from .sensorgrams import Sensorgrams, noise_of

# Before any fit, the walk is taken to stray by this share of the signal's range over a run, and each bin to be off by
# this share beside its noise.
_WALK_SHARE = 0.05
_BIN_ERROR = 0.005
# After one, it is tried with these variances over a typical bin, as multiples of the white noise's there.
_WALK_RATIOS = (0.0, 0.01, 0.1, 1.0, 10.0)
# A whitened residual starts to count as an outlier at so many standard deviations.
_OUTLIER_DEVIATIONS = 5.0
# A masked bin has so many times the variance of a typical one.
_MASKED_VARIANCE = 1e8


def scorer_for_choosing(data: Sensorgrams) -> Scorer:
    """Return a scorer with a walk of the size that real runs have, so that it treats all schedules alike."""
    signal_range = data.signal_ranges.max()
    noise = np.median([noise_of(values) for values in data.values])
    white = noise**2 * _white_variances(data) + (_BIN_ERROR * signal_range) ** 2
    progress = np.linspace(0, 1, len(data.times))
    covariance = np.diag(white) + (_WALK_SHARE * signal_range) ** 2 * np.minimum.outer(progress, progress)
    return Scorer(data, whitening=_inverse(np.linalg.cholesky(covariance)), outlier_size=_OUTLIER_DEVIATIONS)


def scorer_for_timing(data: Sensorgrams, residuals: np.ndarray, is_masked: np.ndarray) -> Scorer:
    """Return a scorer with the walk under which a fit's `residuals`, as [curve, bin], are likeliest.

    It ignores the bins that are marked in `is_masked`.
    """
    from scipy.linalg import solve_triangular

    white = np.diag(np.where(is_masked, _MASKED_VARIANCE, _white_variances(data)))
    ages = (data.times - data.times[0]) / np.median(data.widths)
    walk = np.minimum.outer(ages, ages)
    residuals = np.clip(residuals, -data.outlier_size, data.outlier_size) * (data.counts > 0)

    def deviation(factor: np.ndarray) -> float:
        return float(np.sqrt(np.mean(solve_triangular(factor, residuals.T, lower=True) ** 2))) + 1e-300

    factors = [np.linalg.cholesky(white + ratio * walk) for ratio in _WALK_RATIOS]
    # The key is the negative log-likelihood for each bin, with the noise's scale at its best value.
    factor = min(factors, key=lambda factor: np.log(deviation(factor)) + np.log(np.diag(factor)).mean())
    outlier_size = _OUTLIER_DEVIATIONS * max(deviation(factor), _BIN_ERROR**2 * data.signal_ranges.max())
    return Scorer(data, whitening=_inverse(factor), outlier_size=outlier_size)


def _white_variances(data: Sensorgrams) -> np.ndarray:
    """Return the variance of white noise in each bin, as a multiple of that in a typical one."""
    counts = np.maximum(data.counts.mean(axis=0), 1.0)
    return np.median(counts) / counts


def _inverse(lower: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_triangular

    return solve_triangular(lower, np.eye(len(lower)), lower=True)
