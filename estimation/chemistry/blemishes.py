"""What an instrument adds to a curve beside the binding, as the covariance of that curve's residuals.

Each blemish is a shape with a random size: a drift, a jump at each switch, a late injection, an error in the curve's
size or concentration. White noise and slow noise come on top. A residual that one of these explains costs little
likelihood, so it cannot pay for a larger chemistry. Signals here are shares of the largest curve's range.

Each curve is taken to be either ordinary or bad, whichever is likelier. A bad one may be far off in its size and its
concentration, at a fixed cost in deviance.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...model.case import Case
from ..data.observations import offset_shapes

# The blemishes' usual standard deviations: the larger of those in the residuals of public exports from Biacore, Gator
# and Octet instruments. Those of size and concentration are shares of each, and that of timing is in s.
_OFFSET_SIZES = {"baseline": 0.02, "drift": 0.02, "bulk": 0.02, "steps": 0.01}
_USUAL_SIZES = _OFFSET_SIZES | {"settling": 0.005, "size": 0.02, "concentration": 0.05, "timing": 1.0}
# A baseline that settles does so over about this share of the run.
_SETTLING_SHARE = 0.3
# To measure a run's own blemishes, a first pass allows this many times the usual deviations.
_WIDENING = 6.0
# The deviation of what the case fits freely for each curve, and of a bad curve's size and concentration.
_FREE_DEVIATION = 0.5
# The deviance of the odds that a curve is bad, which are taken as 1 in 30.
_BAD_CURVE_COST = 2 * np.log(30)
# The least error of a bin, which covers that of the solvers and of binning.
_LEAST_ERROR = 3e-4

# Slow noise has two parts. One is a random walk, whose deviation at a curve's end is the likeliest of these.
_WALK_SIZES = np.geomspace(2.5e-4, 0.128, 10)
# The other is an error of shape, which is a share of the curve's own height and is alike over a few bins. It goes with
# the walk, up to the size that is usual for a real instrument. All three values are empirical.
_SHAPE_ERROR_PER_WALK = 4.0
_USUAL_SHAPE_ERROR = 0.01
_SHAPE_BINS = 4.0
# One curve may be noisier than the rest, as Student's distribution with this many degrees of freedom allows.
_STUDENT_FREEDOM = 8.0
# A bin is an outlier, such as a bubble, if the others predict it no better than to this many deviations.
_OUTLIER_DEVIATIONS = 4.0
_MOST_OUTLIERS_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class CurveNoise:
    """The parts of one binned curve's covariance that hold under every chemistry.

    `white` has each bin's variance, and `walk` is the covariance of a random walk of unit size. `offsets` has the
    shapes of each kind of offset, as [bin, shape]. `injections` marks the bins from each injection's start to the next,
    as [bin, injection]. `free` names the blemishes that the case fits for each curve.
    """

    white: np.ndarray
    walk: np.ndarray
    offsets: dict[str, np.ndarray]
    injections: np.ndarray
    free: tuple[str, ...]

    @classmethod
    def of(cls, case: Case, times: np.ndarray, white_variances: np.ndarray, has_free_size: bool) -> Self:
        """Return the noise of a curve that is binned at `times`, in a run that `case` describes."""
        # The time as a share of the curve's length.
        clock = (times - times[0]) / (np.ptp(times) or 1.0)
        rises = np.array(case.inlet.starts)[np.diff(case.inlet.fractions, prepend=0.0) > 0]
        injection = np.searchsorted(rises + case.fit.delay, times)
        offsets = {name: offset_shapes(case, [name], times) for name in _OFFSET_SIZES}
        return cls(
            white=white_variances + _LEAST_ERROR**2,
            walk=np.minimum.outer(clock, clock),
            offsets=offsets | {"settling": np.expm1(-clock / _SETTLING_SHARE)[:, None]},
            injections=injection[:, None] == np.unique(injection),
            free=(*case.fit.offsets, "size") if has_free_size else case.fit.offsets,
        )


class CurveShapes(NamedTuple):
    """A model's signal on a curve's bins, and its derivatives by time and by the logarithm of the concentration."""

    signal: np.ndarray
    rate: np.ndarray
    by_concentration: np.ndarray
    by_concentration_twice: np.ndarray


class CurveWeights(NamedTuple):
    """How a descent weighs one curve. `whitener` turns its residuals into independent ones of unit variance.

    That matrix leaves out the error of the curve's size, whose deviation is `size_error`. The size multiplies whatever
    signal is tried, so it is fitted anew each time.
    """

    whitener: np.ndarray
    size_error: float

    def residuals(self, values: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Return the whitened residuals at the curve's likeliest size, and then that size's error in deviations."""
        residuals = self.whitener @ (values - signal)
        by_size = self.whitener @ (self.size_error * signal)
        error = by_size @ residuals / (by_size @ by_size + 1)
        return np.concatenate((residuals - error * by_size, [error]))


class Weighting(NamedTuple):
    """Each curve's weights under the likeliest covariance, and the deviance: twice the negative log likelihood."""

    weights: list[CurveWeights]
    deviance: float


def weigh(noises: list[CurveNoise], shapes: list[CurveShapes], residuals: list[np.ndarray]) -> Weighting:
    """Return the weighting under blemishes of the usual sizes, or of larger ones where the residuals show them."""
    wide = {name: _WIDENING * size for name, size in _USUAL_SIZES.items()}
    weights = _weigh_under(wide, noises, shapes, residuals).weights
    coefficients: dict[str, list[float]] = {name: [] for name in wide}
    for noise, curve_shapes, curve_residuals, curve_weights in zip(noises, shapes, residuals, weights, strict=True):
        signal = curve_shapes.signal
        weighted = curve_weights.whitener.T @ curve_weights.residuals(signal + curve_residuals, signal)[:-1]
        for name, columns in _blemish_shapes(noise, curve_shapes).items():
            # A blemish's likeliest size is its variance times its shape's product with the weighted residuals.
            coefficients[name] += (wide[name] ** 2 * weighted @ columns).tolist()
    sizes = {
        name: max(size, float(np.sqrt(np.mean(np.square(coefficients[name] or [0.0])))))
        for name, size in _USUAL_SIZES.items()
    }
    return _weigh_under(sizes, noises, shapes, residuals)


def _blemish_shapes(noise: CurveNoise, shapes: CurveShapes) -> dict[str, np.ndarray]:
    """Return the shapes of each kind of blemish on one curve, as [bin, shape]."""
    by_injection = noise.injections * shapes.by_concentration[:, None]
    of_signal = {"size": shapes.signal[:, None], "concentration": by_injection, "timing": shapes.rate[:, None]}
    return noise.offsets | of_signal


def _weigh_under(
    sizes: dict[str, float], noises: list[CurveNoise], shapes: list[CurveShapes], residuals: list[np.ndarray]
) -> Weighting:
    """Find the size of the slow noise, and which curves are bad, given the deviation of each kind of blemish."""
    from scipy.linalg import solve_triangular

    sizes = sizes | dict.fromkeys(noises[0].free, _FREE_DEVIATION)
    size_errors = np.array([sizes["size"], _FREE_DEVIATION])
    # Arrays are [curve, size of the walk, ordinary or bad, ...].
    covariances = [_covariances(sizes, noise, curve_shapes) for noise, curve_shapes in zip(noises, shapes, strict=True)]
    deviances = np.zeros((len(noises), len(_WALK_SIZES), 2))
    inflations = np.zeros_like(deviances)
    for k, (curve_shapes, curve_residuals) in enumerate(zip(shapes, residuals, strict=True)):
        of_size = size_errors[:, None, None] ** 2 * np.outer(curve_shapes.signal, curve_shapes.signal)
        deviances[k], inflations[k] = _deviances(covariances[k] + of_size, curve_residuals)
    deviances += [0.0, _BAD_CURVE_COST]

    by_walk = deviances.min(axis=2).sum(axis=0)
    walk = int(by_walk.argmin())
    weights = []
    for k, kind in enumerate(deviances[:, walk].argmin(axis=1)):
        inflation = inflations[k, walk, kind]
        factor = np.linalg.cholesky(inflation * covariances[k][walk, kind])
        whitener = solve_triangular(factor, np.eye(len(factor)), lower=True)
        weights.append(CurveWeights(whitener, float(size_errors[kind] * np.sqrt(inflation))))
    return Weighting(weights, float(by_walk[walk]))


def _covariances(sizes: dict[str, float], noise: CurveNoise, shapes: CurveShapes) -> np.ndarray:
    """Return a curve's covariances but for the error of its size, as [size of the walk, ordinary or bad, bin, bin]."""
    bins = np.arange(len(shapes.signal))
    of_shape = np.abs(shapes.signal).max() ** 2 * np.exp(-np.abs(bins - bins[:, None]) / _SHAPE_BINS)
    walks = _WALK_SIZES[:, None, None]
    slow = walks**2 * noise.walk + np.minimum(_SHAPE_ERROR_PER_WALK * walks, _USUAL_SHAPE_ERROR) ** 2 * of_shape

    blemishes = _blemish_shapes(noise, shapes)
    errors = np.hstack([sizes[name] * columns for name, columns in blemishes.items() if name != "size"])
    ordinary = np.diag(noise.white) + errors @ errors.T
    errors_if_bad = np.column_stack(
        (_FREE_DEVIATION * blemishes["concentration"], _FREE_DEVIATION**2 * shapes.by_concentration_twice)
    )
    bad = ordinary + errors_if_bad @ errors_if_bad.T + _USUAL_SHAPE_ERROR**2 * of_shape
    return slow[:, None] + np.array([ordinary, bad])


def _deviances(covariances: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a curve's deviance under each covariance, and the factor by which its variance is larger than that."""
    # With the residuals as a further row and column, the last row of Cholesky's factor holds them whitened. The corner
    # only has to be large enough for there to be a factor.
    count = len(residuals)
    bordered = np.full((*covariances.shape[:-2], count + 1, count + 1), 1e300)
    bordered[..., :-1, :-1] = covariances
    bordered[..., -1, :-1] = bordered[..., :-1, -1] = residuals
    factors = np.linalg.cholesky(bordered)
    squares = (factors[..., -1, :-1] ** 2).sum(axis=-1)
    log_determinants = 2 * np.log(np.diagonal(factors, axis1=-2, axis2=-1)[..., :-1]).sum(axis=-1)
    # A curve that is quieter than the rest gains nothing by it.
    inflations = np.maximum((_STUDENT_FREEDOM + squares) / (_STUDENT_FREEDOM + count), 1.0)
    return log_determinants + (_STUDENT_FREEDOM + count) * np.log(inflations) + (
        _STUDENT_FREEDOM + squares
    ) / inflations, inflations


def without_outliers(noise: CurveNoise, weights: CurveWeights, values: np.ndarray, signal: np.ndarray) -> CurveNoise:
    """Return a curve's noise, with each bin that its others do not bear out made too uncertain to count.

    The misfit of a wrong chemistry is too smooth to be taken for such bins.
    """
    precision = weights.whitener.T @ weights.whitener
    likeliest_size = 1 + weights.size_error * weights.residuals(values, signal)[-1]
    residuals = values - signal * likeliest_size
    is_outlier = np.zeros(len(values), bool)
    for _ in range(int(_MOST_OUTLIERS_SHARE * len(values))):
        deviations = np.abs(precision @ residuals) / np.sqrt(np.where(is_outlier, np.inf, np.diag(precision)))
        worst = int(deviations.argmax())
        if deviations[worst] < _OUTLIER_DEVIATIONS:
            break
        is_outlier[worst] = True
        # This is the precision of the other bins, once the worst is left out.
        precision = precision - np.outer(precision[worst], precision[worst]) / precision[worst, worst]
    # An outlier gains a variance of 1, which is the square of the signal's whole range.
    return replace(noise, white=noise.white + is_outlier)
