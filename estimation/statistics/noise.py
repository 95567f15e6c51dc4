"""Noise as a white part plus slow ones, learnt from a fit's residuals.

The slow parts are a straight drift, and a wander that forgets its past after some time, or never, as a random
walk. Each may be a curve's own, or shared by all. A grid of their sizes is weighed by restricted likelihood, which
allows for the part of the noise that the fit has absorbed. The noise's covariance is the weighted mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics.runtime.jit import compiled
from .gram import eliminate

# Prior odds against white noise alone, for each e-fold of a slow part's variance; and the share of the weight,
# at the widest end, that is set aside. Together they cost white noise about a tenth more width.
_DRIFT_ODDS, _WALK_ODDS, _MEMORY_ODDS = 0.035, 0.04, 0.005
_TRIM = 0.055
_WANDER_RATIO, _DRIFT_RATIO = 2.0, 4.0
#: A gain in log likelihood over white noise that white noise itself hardly ever reaches.
CLEAR = 9.0


@dataclass(frozen=True, eq=False)
class _Wander:
    """Along `order`, each value is `decay` times the one before, plus a kick of variance `kick`."""

    order: np.ndarray
    starts: np.ndarray  # of each independent series, and the end
    decay: np.ndarray
    kick: np.ndarray
    memory: float  # as a share of the run; infinite for a random walk
    shared: bool


@compiled
def _filter(
    columns: np.ndarray,
    starts: np.ndarray,
    decay: np.ndarray,
    kick: np.ndarray,
    sizes: np.ndarray,
    gram: np.ndarray,
    log_determinant: np.ndarray,
) -> None:
    """Kalman's filter under unit white noise plus each size of wander.

    Adds up the whitened columns' Gram matrices as [series, row, column, size], and the log determinants.
    """
    width, count = columns.shape[1], len(sizes)
    mean, surprise = np.zeros((width, count)), np.zeros((width, count))
    variance, precision, product = np.zeros(count), np.zeros(count), np.zeros(count)
    for s in range(count):
        product[s] = 1.0
    for series in range(len(starts) - 1):
        for i in range(starts[series], starts[series + 1]):
            for s in range(count):
                total = decay[i] ** 2 * variance[s] + kick[i] * sizes[s] + 1
                product[s] *= total
                precision[s] = 1 / total
                variance[s] = 1 - precision[s]
            for j in range(width):
                for s in range(count):
                    surprise[j, s] = columns[i, j] - decay[i] * mean[j, s]
                    mean[j, s] = columns[i, j] - precision[s] * surprise[j, s]
                for k in range(j + 1):
                    for s in range(count):
                        gram[series, j, k, s] += surprise[j, s] * surprise[k, s] * precision[s]
            # A logarithm costs more than all the rest.
            if i % 16 == 0 or i == len(decay) - 1:
                for s in range(count):
                    log_determinant[s] += math.log(product[s])
                    product[s] = 1.0


@compiled
def _kick_responses(columns: np.ndarray, decay: np.ndarray) -> None:
    """In place, each column's product with the trail that a unit kick at each sample leaves."""
    for i in range(len(decay) - 2, -1, -1):
        for j in range(columns.shape[1]):
            columns[i, j] += decay[i + 1] * columns[i + 1, j]


def _wanders(clock: np.ndarray, starts: np.ndarray) -> list[_Wander]:
    """`clock` runs from 0 to 1. The first wander, and the first shared one, are the random walks."""
    series = [(np.arange(len(clock)), starts, False)]
    if len(starts) > 2:
        series.append((np.argsort(clock, kind="stable"), starts[[0, -1]], True))
    shortest = 1 / np.diff(starts).max()
    memories = np.geomspace(1.5 * shortest, 0.5, max(2, round(np.log(1 / shortest) / 1.1)))
    found = []
    for order, own, shared in series:
        gaps, first = np.diff(clock[order], prepend=0.0), np.isin(np.arange(len(order)), own)
        gaps[first] = clock[order][first]
        found.append(_Wander(order, own, 1.0 - first, gaps, np.inf, shared))
        for memory in memories:
            decay = np.exp(-gaps / memory) * ~first
            found.append(_Wander(order, own, decay, 1 - decay**2, float(memory), shared))
    return found


def _ladder(low: float, high: float, ratio: float) -> np.ndarray:
    return np.append(0.0, np.exp(np.arange(np.log(low), np.log(high), np.log(ratio))))


class Noise:
    """The noise of curves that lie end to end in `residuals`, each in time order, at `rows`.

    The fit has absorbed the columns of `slopes` over all curves, and those of `own` on each curve by itself.
    `targets` are the directions along which the noise matters, by default the slopes.
    """

    def __init__(
        self,
        times: np.ndarray,
        rows: Sequence[slice],
        residuals: np.ndarray,
        slopes: np.ndarray,
        own: np.ndarray,
        freedom: int,
        targets: np.ndarray | None = None,
    ) -> None:
        #: The variance that the residuals would show if they were all white.
        self.plain = float(residuals @ residuals) / freedom
        #: The likeliest white variance; how much likelier than white noise the residuals are; and the likeliest
        #: slow part's memory, as a share of the run.
        self.white, self.evidence, self.memory = self.plain, 0.0, 0.0
        #: How much of a drift the targets take, over how much of it the residuals keep, in variance.
        self.mimicry = 0.0
        self._white, self._parts = self.plain, list[tuple[_Wander, float, float]]()
        self._known = np.zeros((0, 0)), [0]
        origin = min(times.min(), 0.0)
        self._clock = (times - origin) / (times.max() - origin)
        if self.plain > 0 and freedom >= 4:
            wanders = _wanders(self._clock, np.array([*(own.start for own in rows), len(times)]))
            columns = np.column_stack((residuals, slopes, self._clock, own))
            columns /= np.maximum(np.sqrt((columns**2).sum(axis=0)), 1e-300)
            columns[:, 1 + slopes.shape[1]] = self._clock
            self._learn(wanders, columns, own.shape[1], freedom, slopes if targets is None else targets)

    def _learn(self, wanders: list[_Wander], columns: np.ndarray, own: int, freedom: int, targets: np.ndarray) -> None:
        count = len(columns)
        sizes, drifts = _ladder(0.3 / count, 1e5, _WANDER_RATIO), _ladder(1 / count, 1e5, _DRIFT_RATIO)
        # Arrays run over [wander, its size, the drift's size], with sizes relative to the white variance.
        found = [_restricted(wander, columns, own, sizes, drifts) for wander in wanders]
        squares, log_determinants = map(np.array, zip(*found, strict=True))
        squares = np.maximum(squares, 1e-14)
        likelihood = -0.5 * (freedom * np.log(squares) + log_determinants)
        likelihood -= likelihood[0, 0, 0]

        targets = targets / np.maximum(np.linalg.norm(targets, axis=0), 1e-300)
        along = np.array([[(part**2).sum(axis=0).mean() for part in self._roots(w, targets)] for w in wanders])
        widening = squares * (1 + along[:, :1, None] * sizes[:, None] + along[:, 1:, None] * drifts)
        # A drift that looks like the signal leaves no trace in the residuals, and would widen every interval without
        # end. So the prior asks for more evidence, the more the fit takes of a drift and the less it leaves.
        left = np.maximum(np.expm1(log_determinants[:, 0, 1] - log_determinants[:, 0, 0]) / drifts[1], 1e-9 * count)
        hidden = along[:, 1] / left
        self.mimicry = float(hidden.max())
        weights = np.exp(likelihood - likelihood.max()) * _prior(wanders, len(sizes), len(drifts), 1 / (1 + hidden / 2))
        order = np.argsort(widening, axis=None)
        kept = np.minimum(np.cumsum(weights.flat[order]) / weights.sum() / (1 - _TRIM), 1.0)
        weights.flat[order] = np.diff(kept, prepend=0.0)
        variances = weights * squares * self.plain
        self._white = float(variances.sum())
        kind, size, drift = np.unravel_index(likelihood.argmax(), likelihood.shape)
        for k in np.flatnonzero(weights.sum(axis=(1, 2)) > 1e-4):
            # One drift says little of how large drifts can be, but it is this one that the fit has to bear.
            borne = np.minimum(drifts, 2 * drifts[drift] + 10 / left[k])
            part = variances[k]
            self._parts.append((wanders[k], float(sizes @ part.sum(axis=1)), float(part.sum(axis=0) @ borne)))

        self.white, self.evidence = self.plain * float(squares[kind, size, drift]), float(likelihood.max())
        self.memory = wanders[kind].memory if sizes[size] > drifts[drift] / 12 else np.inf

    def _roots(self, wander: _Wander, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matrices whose Gram matrices are the covariances of a unit wander, and of a unit drift, along columns."""
        ordered = np.ascontiguousarray(directions[wander.order])
        drift = np.add.reduceat(ordered * self._clock[wander.order, None], wander.starts[:-1])
        _kick_responses(ordered, wander.decay)
        return ordered * np.sqrt(wander.kick)[:, None], drift

    def add_known(self, columns: np.ndarray, rows: Sequence[slice]) -> None:
        """Errors of these shapes on each curve, in white deviations. One blank would make half as much shared."""
        self._known = columns, [own.start for own in rows]

    def covariance(self, directions: np.ndarray) -> np.ndarray:
        """The covariance of the noise's products with the columns."""
        matrix = self._white * directions.T @ directions
        for wander, size, drift in self._parts:
            wandering, drifting = self._roots(wander, directions)
            matrix += size * wandering.T @ wandering + drift * drifting.T @ drifting
        columns, starts = self._known
        for column in columns.T:
            each = np.add.reduceat(column[:, None] * directions, starts)
            shared = each.sum(axis=0) * (len(each) > 1)
            matrix += self.white * (each.T @ each + np.outer(shared, shared) / 2)
        return matrix

    def variance(self, direction: np.ndarray) -> float:
        """The variance along a direction. It is never taken for less than that of white noise."""
        return max(self.plain, self.covariance(direction[:, None]).item() / (direction @ direction or 1e-300))


def _restricted(
    wander: _Wander, columns: np.ndarray, own: int, sizes: np.ndarray, drifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The whitened residuals' sum of squares, and the restricted log determinant, as [size, drift].

    Columns are the residuals, the slopes, the clock, and the last `own` ones.
    """
    lower, log_determinant = (
        np.zeros((len(wander.starts) - 1, *columns.shape[1:] * 2, len(sizes))),
        np.zeros(len(sizes)),
    )
    _filter(columns[wander.order], wander.starts, wander.decay, wander.kick, sizes, lower, log_determinant)
    lower = lower.transpose(1, 2, 0, 3)
    gram = lower + lower.transpose(1, 0, 2, 3) * (1 - np.eye(len(lower)))[..., None, None]
    gram, gone = eliminate(gram, own)
    # A drift is a column of its own, with a prior on its size.
    stretch = 1 + gram[-1, -1, ..., None] * drifts
    taken = np.einsum("ics,jcs,csd->ijsd", gram[:-1, -1], gram[:-1, -1], drifts / stretch)
    left, fitted = eliminate(gram[:-1, :-1].sum(axis=2)[..., None] - taken, len(gram) - 2)
    return left[0, 0], (log_determinant + gone.sum(axis=0))[:, None] + np.log(stretch).sum(axis=0) + fitted


def _prior(wanders: list[_Wander], sizes: int, drifts: int, credits: np.ndarray) -> np.ndarray:
    odds = np.ones((len(wanders), sizes, drifts))
    for own, wander, credit in zip(odds, wanders, credits / (1 + wanders[-1].shared), strict=True):
        walk = wander.memory == np.inf
        own[:, 1:] *= credit * _DRIFT_ODDS * np.log(_DRIFT_RATIO)
        own[1:] *= credit * (_WALK_ODDS if walk else _MEMORY_ODDS) * np.log(_WANDER_RATIO)
        # With no wander, all memories are the same noise, which counts once.
        own[0] *= walk
        own[0, 0] *= not wander.shared
    return odds
