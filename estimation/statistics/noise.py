"""A model of the noise as a white part plus slow ones, learnt from a fit's residuals.

With time t scaled to run from 0 to 1, the noise's covariance is

    sigma^2 (I + w K + d t t')

The term in d is a straight drift with a random slope. The term in w is a *wander*: either a random walk, with
K = min(t, t'), or an Ornstein-Uhlenbeck process that forgets its past after a time m, its *memory*, with
K = exp(-|t - t'| / m). The slow parts are either independent on each curve, or shared by all curves.

The kind of wander and the sizes w and d run over a grid. At each point a Kalman filter gives the restricted likelihood
(REML), which allows for the part of the noise that the fit has absorbed, with sigma^2 profiled out. A prior that
favours white noise turns these into weights. The points that would widen intervals most are trimmed, and the noise's
covariance is the weighted mean of the rest. It serves for intervals only: the fit itself is not reweighted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.runtime.jit import compiled
from .confidence import squared_quantile
from .gram import eliminate

#: A gain in log likelihood over white noise that white noise itself hardly ever reaches. It is empirical.
CLEAR_EVIDENCE = 9.0

# The prior odds of each slow part against white noise alone, for each e-fold of its variance, and the share of the
# weight that is trimmed. They are empirical, and trade the intervals' coverage under slow noise against their width
# under white noise. These values add about a tenth to that width (see "Checks" in docs/statistics.md).
_DRIFT_ODDS = 0.035
_WALK_ODDS = 0.04
_MEMORY_ODDS = 0.005
_TRIMMED_WEIGHT = 0.055

# The confidence level for which the curves' drifts are bounded.
_USUAL_LEVEL = 0.95

# The grid, whose spacing trades resolution against time: the ratios between neighbouring sizes, the largest size in
# white variances, and the e-folds between neighbouring memories.
_WANDER_RATIO = 2.0
_DRIFT_RATIO = 4.0
_LARGEST_SIZE = 1e5
_MEMORY_SPACING = 1.1

# With fewer degrees of freedom than this, the noise is taken for white.
_FEWEST_FREEDOMS = 4
# A kind of wander with less weight than this is left out of the covariance, to save time.
_NEGLIGIBLE_WEIGHT = 1e-4
# A logarithm costs more than all the rest of the filter, so one is taken of the product over this many samples.
_SAMPLES_PER_LOGARITHM = 16


@dataclass(frozen=True, eq=False)
class _Wander:
    """One kind of wander at unit size, as a first-order autoregression.

    With the samples taken in `order`, each value is `decay` times the one before, plus an independent innovation.
    """

    order: np.ndarray  # [sample]
    starts: np.ndarray  # where each independent series starts in that order, and where the last one ends
    decay: np.ndarray  # [sample]; 0 at the start of a series
    innovation_variance: np.ndarray  # [sample]
    memory: float  # as a share of the run; infinite for a random walk
    shared: bool  # whether all curves form one series


class _SlowPart(NamedTuple):
    """One kind of wander's part in the mean covariance, with that of the drift on the same series."""

    wander: _Wander
    wander_variance: float
    drift_variance: float


@compiled
def _kalman_filter(
    columns: np.ndarray,
    starts: np.ndarray,
    decay: np.ndarray,
    innovation_variance: np.ndarray,
    sizes: np.ndarray,
    gram: np.ndarray,
    log_determinant: np.ndarray,
) -> None:
    """Whiten `columns`, given as [sample, column], under unit white noise plus a wander of each of the `sizes`.

    Adds the lower triangles of the whitened columns' Gram matrices to `gram`, as [series, row, column, size], and the
    log determinants of the noise's covariances to `log_determinant`, as [size].
    """
    column_count = columns.shape[1]
    size_count = len(sizes)
    state_mean = np.zeros((column_count, size_count))
    state_variance = np.zeros(size_count)
    prediction_error = np.zeros((column_count, size_count))
    precision = np.zeros(size_count)
    determinant = np.zeros(size_count)
    for s in range(size_count):
        determinant[s] = 1.0
    for series in range(len(starts) - 1):
        for i in range(starts[series], starts[series + 1]):
            for s in range(size_count):
                prediction_variance = decay[i] ** 2 * state_variance[s] + innovation_variance[i] * sizes[s] + 1
                determinant[s] *= prediction_variance
                precision[s] = 1 / prediction_variance
                state_variance[s] = 1 - precision[s]
            for j in range(column_count):
                for s in range(size_count):
                    prediction_error[j, s] = columns[i, j] - decay[i] * state_mean[j, s]
                    state_mean[j, s] = columns[i, j] - precision[s] * prediction_error[j, s]
                for k in range(j + 1):
                    for s in range(size_count):
                        gram[series, j, k, s] += prediction_error[j, s] * prediction_error[k, s] * precision[s]
            if i % _SAMPLES_PER_LOGARITHM == 0 or i == len(decay) - 1:
                for s in range(size_count):
                    log_determinant[s] += math.log(determinant[s])
                    determinant[s] = 1.0


@compiled
def _project_on_impulse_responses(columns: np.ndarray, decay: np.ndarray) -> None:
    """Replace each row of `columns` by the columns' products with the trail that a unit innovation there leaves."""
    for i in range(len(decay) - 2, -1, -1):
        for j in range(columns.shape[1]):
            columns[i, j] += decay[i + 1] * columns[i + 1, j]


def _candidate_wanders(clock: np.ndarray, curve_starts: np.ndarray) -> list[_Wander]:
    """List the kinds of wander on the grid. The first one, and the first shared one, are the random walks.

    `clock` is each sample's time, from 0 to 1. `curve_starts` holds each curve's first row, and the end of the last.
    """
    groupings = [(np.arange(len(clock)), curve_starts, False)]
    if len(curve_starts) > 2:
        groupings.append((np.argsort(clock, kind="stable"), curve_starts[[0, -1]], True))

    # Memories run from one and a half samples to half of the run.
    sample_spacing = 1 / np.diff(curve_starts).max()
    memory_count = max(2, round(np.log(1 / sample_spacing) / _MEMORY_SPACING))
    memories = np.geomspace(1.5 * sample_spacing, 0.5, memory_count)

    wanders = []
    for order, starts, shared in groupings:
        is_first = np.isin(np.arange(len(order)), starts)
        gaps = np.diff(clock[order], prepend=0.0)
        gaps[is_first] = clock[order][is_first]
        wanders.append(_Wander(order, starts, np.where(is_first, 0.0, 1.0), gaps, np.inf, shared))
        for memory in memories:
            decay = np.where(is_first, 0.0, np.exp(-gaps / memory))
            wanders.append(_Wander(order, starts, decay, 1 - decay**2, float(memory), shared))
    return wanders


def _size_grid(smallest: float, ratio: float) -> np.ndarray:
    """Return zero, followed by a geometric series from `smallest` up to the largest size."""
    return np.append(0.0, np.exp(np.arange(np.log(smallest), np.log(_LARGEST_SIZE), np.log(ratio))))


class Noise:
    """The noise of a fit's curves, as its residuals show it.

    Args:
        times: Each sample's time, in s. The curves lie end to end, each in time order.
        rows: Where each curve lies among the samples.
        residuals: The data less the fit, as [sample].
        slopes: Columns that the fit has absorbed with one coefficient for all curves, as [sample, column].
        local_columns: Columns that it has absorbed with a coefficient for each curve, such as offsets.
        freedom: The residuals' degrees of freedom.
        targets: The directions along which the noise matters, as [sample, direction]. By default they are the slopes.

    Attributes:
        plain: The residuals' mean square, which is the variance if the noise is all white.
        white: The white part's variance at the likeliest point of the grid.
        evidence: The log likelihood at that point, less that of white noise.
        memory: The slow part's memory there, as a share of the run. It is infinite for a drift or a random walk.
        drift_confounding: How much of a drift the targets take, over how much of it the residuals keep, in variance.
    """

    def __init__(
        self,
        times: np.ndarray,
        rows: Sequence[slice],
        residuals: np.ndarray,
        slopes: np.ndarray,
        local_columns: np.ndarray,
        freedom: int,
        targets: np.ndarray | None = None,
    ) -> None:
        self.mean_square = float(residuals @ residuals) / freedom
        self.white_variance = self.mean_square
        self.evidence = 0.0
        self.memory = 0.0
        self.drift_confounding = 0.0
        # The terms of the covariance. Unlike `white_variance`, they are means over the grid.
        self._mean_white = self.mean_square
        self._slow_parts: list[_SlowPart] = []
        self._known_errors = np.zeros((0, 0))
        self._curve_starts = [curve.start for curve in rows]

        origin = min(times.min(), 0.0)
        self._clock = (times - origin) / (times.max() - origin)
        if self.mean_square > 0 and freedom >= _FEWEST_FREEDOMS:
            wanders = _candidate_wanders(self._clock, np.array([*self._curve_starts, len(times)]))
            columns = np.column_stack((residuals, slopes, self._clock, local_columns))
            columns /= np.maximum(np.sqrt((columns**2).sum(axis=0)), 1e-300)
            # The clock alone keeps its scale, since that defines a drift's size.
            columns[:, 1 + slopes.shape[1]] = self._clock
            self._learn(wanders, columns, local_columns.shape[1], freedom, slopes if targets is None else targets)

    def _learn(
        self, wanders: list[_Wander], columns: np.ndarray, local_count: int, freedom: int, targets: np.ndarray
    ) -> None:
        """Weigh the grid, and keep its likeliest point and its weighted mean.

        Arrays over the grid are [kind of wander, its size, the drift's size], with sizes in white variances.
        """
        sample_count = len(columns)
        wander_sizes = _size_grid(0.3 / sample_count, _WANDER_RATIO)
        drift_sizes = _size_grid(1 / sample_count, _DRIFT_RATIO)
        terms = [_reml_terms(wander, columns, local_count, wander_sizes, drift_sizes) for wander in wanders]
        # The residuals were scaled to a norm of 1, so these sums are white variances as shares of `mean_square`.
        white_shares = np.maximum([squares for squares, _ in terms], 1e-14)
        log_determinants = np.array([log_determinant for _, log_determinant in terms])
        log_likelihood = -0.5 * (freedom * np.log(white_shares) + log_determinants)
        log_likelihood -= log_likelihood[0, 0, 0]

        # "Taken" is the variance that passes into the fit along the targets. `widening` sums it for each grid point.
        wander_taken, drift_taken = self._variances_along(wanders, targets)
        widening = white_shares * (
            1 + wander_taken[:, None, None] * wander_sizes[:, None] + drift_taken[:, None, None] * drift_sizes
        )
        # A drift of size d multiplies the determinant by about 1 + d s, where s is the squared norm of the part of a
        # unit drift that the residuals keep.
        drift_kept = np.expm1(log_determinants[:, 0, 1] - log_determinants[:, 0, 0]) / drift_sizes[1]
        drift_kept = np.maximum(drift_kept, 1e-9 * sample_count)
        # A drift that looks like the signal leaves no trace in the residuals, and would widen every interval without
        # end. So the prior asks for more evidence, the more the fit takes of a drift and the less it leaves.
        confounding = drift_taken / drift_kept
        prior = _prior_odds(wanders, len(wander_sizes), len(drift_sizes), 1 / (1 + confounding / 2))
        weights = _trimmed_weights(np.exp(log_likelihood - log_likelihood.max()) * prior, widening)

        likeliest = np.unravel_index(log_likelihood.argmax(), log_likelihood.shape)
        likeliest_wander = wanders[likeliest[0]]
        likeliest_wander_size = wander_sizes[likeliest[1]]
        likeliest_drift_size = drift_sizes[likeliest[2]]
        self.white_variance = self.mean_square * float(white_shares[likeliest])
        self.evidence = float(log_likelihood.max())
        # The larger slow part sets the memory. A unit drift has a variance of 1/12 about its mean.
        self.memory = likeliest_wander.memory if likeliest_wander_size > likeliest_drift_size / 12 else np.inf
        self.drift_confounding = float(confounding.max())

        # The residuals' norm is 1, so `freedom` puts this in units of `mean_square`.
        largest_independent_drift = freedom * _largest_independent_drift(columns, local_count, wanders[0].starts)
        weighted_white = weights * white_shares * self.mean_square
        self._mean_white = float(weighted_white.sum())
        for k in np.flatnonzero(weights.sum(axis=(1, 2)) > _NEGLIGIBLE_WEIGHT):
            # One drift says little of how large drifts can be, but it is this one that the fit has to bear. So sizes
            # are capped at twice the likeliest, plus ten times the size that the residuals could just show.
            largest_sizes = np.full(white_shares[k].shape, 2 * likeliest_drift_size)
            if not wanders[k].shared:
                largest_sizes = np.minimum(largest_sizes, largest_independent_drift / white_shares[k])
            capped_drift_sizes = np.minimum(drift_sizes, largest_sizes + 10 / drift_kept[k])
            wander_variance = float(wander_sizes @ weighted_white[k].sum(axis=1))
            drift_variance = float(np.sum(weighted_white[k] * capped_drift_sizes))
            self._slow_parts.append(_SlowPart(wanders[k], wander_variance, drift_variance))

    def _variances_along(self, wanders: list[_Wander], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean variances along the targets of a unit wander and of a unit drift, each as [wander]."""
        unit_targets = targets / np.maximum(np.linalg.norm(targets, axis=0), 1e-300)
        of_wander = []
        of_drift = []
        for wander in wanders:
            wander_factor, drift_factor = self._covariance_factors(wander, unit_targets)
            of_wander.append((wander_factor**2).sum(axis=0).mean())
            of_drift.append((drift_factor**2).sum(axis=0).mean())
        return np.array(of_wander), np.array(of_drift)

    def _covariance_factors(self, wander: _Wander, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an F for a unit wander and one for a unit drift, such that F'F is its covariance along the columns."""
        ordered = np.ascontiguousarray(directions[wander.order])
        drift_factor = np.add.reduceat(ordered * self._clock[wander.order, None], wander.starts[:-1])
        _project_on_impulse_responses(ordered, wander.decay)
        return ordered * np.sqrt(wander.innovation_variance)[:, None], drift_factor

    def set_known_errors(self, shapes: np.ndarray) -> None:
        """Allow for errors of known shape, given as [sample, error] in standard deviations of the white noise.

        Each error is independent on each curve. One blank that was subtracted from all curves would add a shared error
        of half that variance, so this is allowed for too.
        """
        self._known_errors = shapes

    def covariance(self, directions: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the noise's products with `directions`, given as [sample, direction]."""
        matrix = self._mean_white * directions.T @ directions
        for wander, wander_variance, drift_variance in self._slow_parts:
            wander_factor, drift_factor = self._covariance_factors(wander, directions)
            matrix += wander_variance * wander_factor.T @ wander_factor + drift_variance * drift_factor.T @ drift_factor
        for shape in self._known_errors.T:
            by_curve = np.add.reduceat(shape[:, None] * directions, self._curve_starts)
            unit_covariance = by_curve.T @ by_curve
            if len(by_curve) > 1:
                shared = by_curve.sum(axis=0)
                unit_covariance += np.outer(shared, shared) / 2
            matrix += self.white_variance * unit_covariance
        return matrix

    def variance(self, direction: np.ndarray) -> float:
        """Return the variance along a direction of any length. It is never less than the residuals' mean square."""
        squared_length = direction @ direction or 1e-300
        return max(self.mean_square, self.covariance(direction[:, None]).item() / squared_length)


def _reml_terms(
    wander: _Wander, columns: np.ndarray, local_count: int, wander_sizes: np.ndarray, drift_sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two terms of the restricted likelihood, each as [wander's size, drift's size].

    With V the noise's covariance and X the fitted columns, they are the generalised least-squares sum of the
    residuals, and ln det V + ln det(X' V^-1 X). `columns` holds the residuals, the slopes, the clock, and last the
    `local_count` columns that are fitted on each series by itself.
    """
    series_count = len(wander.starts) - 1
    column_count = columns.shape[1]
    lower = np.zeros((series_count, column_count, column_count, len(wander_sizes)))
    log_det_wander = np.zeros(len(wander_sizes))
    ordered = columns[wander.order]
    _kalman_filter(
        ordered, wander.starts, wander.decay, wander.innovation_variance, wander_sizes, lower, log_det_wander
    )

    # From here on, Gram matrices are [row, column, series, wander's size].
    lower = lower.transpose(1, 2, 0, 3)
    off_diagonal = (1 - np.eye(column_count))[..., None, None]
    gram = lower + lower.transpose(1, 0, 2, 3) * off_diagonal
    gram, log_det_local = eliminate(gram, local_count)

    # The clock is now the last column. A drift adds a term of rank one to V, which Sherman and Morrison's formula
    # takes into the inverse, and the matrix determinant lemma into the determinant.
    clock_products = gram[:-1, -1]
    determinant_ratio = 1 + gram[-1, -1, ..., None] * drift_sizes
    drift_part = np.einsum("ics,jcs,csd->ijsd", clock_products, clock_products, drift_sizes / determinant_ratio)
    pooled = gram[:-1, :-1].sum(axis=2)[..., None] - drift_part

    residual_gram, log_det_slopes = eliminate(pooled, len(pooled) - 1)
    log_det_drift = np.log(determinant_ratio).sum(axis=0)
    log_determinant = (log_det_wander + log_det_local.sum(axis=0))[:, None] + log_det_drift + log_det_slopes
    return residual_gram[0, 0], log_determinant


def _largest_independent_drift(columns: np.ndarray, local_count: int, starts: np.ndarray) -> float:
    """Return the largest variance that intervals need allow for, of drifts that are independent on each curve.

    Huge drifts in step with the curves' sizes, less a change of the parameters that nearly cancels them, can mimic a
    small flaw of the model, and the likelihood then favours them. But independent drifts would also differ from curve
    to curve in ways that no parameter cancels. So the slopes that the residuals keep bound them, by the method of
    moments. `columns` are those of `_reml_terms`, and `starts` holds each curve's first row and the end of the last.
    """
    contrast_count = len(starts) - 2
    if contrast_count < 1:
        return np.inf
    shared_count = columns.shape[1] - local_count
    grams = np.stack([columns[start:stop].T @ columns[start:stop] for start, stop in pairwise(starts)], axis=-1)
    grams, _ = eliminate(grams, local_count)
    slopes = slice(1, shared_count - 1)
    residual_slopes, kept, absorbed = grams[-1, 0], grams[-1, -1], grams[-1, slopes]
    # Unit drifts leave residuals whose products with those drifts are M = diag(kept) - absorbed' inverse absorbed.
    # The squares of `residual_slopes` sum on average to the drifts' variance times the trace of M^2.
    solved = np.linalg.pinv(grams[slopes, slopes].sum(axis=-1), hermitian=True) @ absorbed
    coupling = solved @ absorbed.T
    trace = kept @ kept - 2 * kept @ (absorbed * solved).sum(axis=0) + np.sum(coupling * coupling.T)
    if not trace > 0:
        return np.inf
    # So few curves give only a rough variance. Student's t says how much to add for that.
    allowance = squared_quantile(_USUAL_LEVEL, contrast_count) / squared_quantile(_USUAL_LEVEL, None)
    return float(allowance * (residual_slopes @ residual_slopes) / trace)


def _prior_odds(wanders: list[_Wander], size_count: int, drift_count: int, discounts: np.ndarray) -> np.ndarray:
    """Return each grid point's prior odds against white noise. `discounts` scale the odds for each kind of wander."""
    if wanders[-1].shared:
        # The shared and the independent slow parts split the odds.
        discounts = discounts / 2
    prior = np.ones((len(wanders), size_count, drift_count))
    for odds, wander, discount in zip(prior, wanders, discounts, strict=True):
        is_walk = wander.memory == np.inf
        odds[:, 1:] *= discount * _DRIFT_ODDS * np.log(_DRIFT_RATIO)
        odds[1:] *= discount * (_WALK_ODDS if is_walk else _MEMORY_ODDS) * np.log(_WANDER_RATIO)
        # With no wander, all memories are the same noise, which counts once. So does purely white noise.
        if not is_walk:
            odds[0] = 0.0
        if wander.shared:
            odds[0, 0] = 0.0
    return prior


def _trimmed_weights(weights: np.ndarray, widening: np.ndarray) -> np.ndarray:
    """Set aside a fixed share of the weight where `widening` is largest, and scale the rest to a sum of 1."""
    order = np.argsort(widening, axis=None)
    cumulative = np.minimum(np.cumsum(weights.flat[order]) / weights.sum() / (1 - _TRIMMED_WEIGHT), 1.0)
    trimmed = np.empty_like(weights)
    trimmed.flat[order] = np.diff(cumulative, prepend=0.0)
    return trimmed
