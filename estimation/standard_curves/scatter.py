"""The scatter of standards about their curve, which is either even or grows with the signal.

A response's variance is sigma^2 (1 + (g s)^2): a floor, plus a part in proportion to the signal s. That is the
two-component model of Rocke and Lorenzato (1995). s is scaled to at most 1, and counts either from the baseline or from
zero, which differ most for a falling signal. A few standards cannot settle the growth g. So it runs over a grid, whose
points are weighted by their restricted likelihood (REML), and an interval holds for their mixture.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

# The prior probability of even noise. The rest is spread equally over the growths and the two ways to count the signal.
_EVEN_PRIOR = 0.5
# From noise that at the top is 1.8 times the blank's, to a constant CV over a range of 3000.
_GROWTHS = np.geomspace(1.5, 3000, 14)
# Noise counts as growing if even noise keeps less than this probability.
_GROWING_UNDER = 0.1
# The variance is at least this share of the responses' mean square, so that exact data still get an interval.
_ROUNDING_VARIANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Scatter:
    """The laws that the noise may follow, each as [law]. The first is even noise.

    Attributes:
        floors: sigma^2, in the responses' unit squared.
        origins: The response from which the signal counts.
        growths: g, for each unit of the signal.
        probabilities: How probable each law is, given the residuals.
        freedom: The residuals' degrees of freedom.
    """

    floors: np.ndarray
    origins: np.ndarray
    growths: np.ndarray
    probabilities: np.ndarray
    freedom: int

    @property
    def grows(self) -> bool:
        """Whether the residuals show that the noise is not even."""
        return bool(self.probabilities[0] < _GROWING_UNDER)

    def as_even(self) -> "Scatter":
        """Return the scatter with even noise taken for certain."""
        return replace(self, probabilities=np.eye(len(self.probabilities))[0])

    def variances(self, responses: np.ndarray) -> np.ndarray:
        """Return the variance of a reading of each of these responses, as [law, response]."""
        return self.floors[:, None] * _relative_variances(self.origins, self.growths, responses)

    def mean_variances(self, responses: np.ndarray) -> np.ndarray:
        """Return the variance of a reading of each of these responses, as a mean over the laws."""
        return self.probabilities @ self.variances(responses)

    def half_width(self, learnt: np.ndarray, known: float, level: float) -> float:
        """Return the half-width of an interval at `level`, for an error with two independent parts.

        The variance of one is `learnt` from the residuals, as [law]. That of the other is `known`.
        """
        from scipy import optimize

        deviations = np.sqrt(learnt + known)
        # Welch and Satterthwaite's degrees of freedom.
        freedoms = self.freedom * (1 + known / np.maximum(learnt, known * np.finfo(float).eps)) ** 2
        probability = (1 + level) / 2
        by_law = deviations * special.stdtrit(freedoms, probability)

        def excess(log_width: float) -> float:
            return float(self.probabilities @ special.stdtr(freedoms, np.exp(log_width) / deviations)) - probability

        return float(np.exp(optimize.brentq(excess, np.log(by_law.min() / 2), np.log(by_law.max() * 2), xtol=1e-6)))


def learn_scatter(fitted: np.ndarray, residuals: np.ndarray, gradients: np.ndarray, baseline: float) -> Scatter:
    """Weigh the laws of the noise, from a fit's values, its residuals and its `gradients` as [point, constant]."""
    # The laws are even noise, then each growth counted from the baseline, and then each counted from zero.
    origins = np.array([0.0, *np.repeat([baseline, 0.0], len(_GROWTHS))])
    largest_signals = np.abs(fitted - origins[:, None]).max(axis=1)
    growths = np.array([0.0, *_GROWTHS, *_GROWTHS]) / np.where(largest_signals > 0, largest_signals, np.inf)
    priors = np.array([_EVEN_PRIOR, *np.full(2 * len(_GROWTHS), (1 - _EVEN_PRIOR) / (2 * len(_GROWTHS)))])

    # Under each law the curve is fitted again, to first order.
    freedom = len(residuals) - gradients.shape[1]
    weights = _relative_variances(origins, growths, fitted) ** -0.5
    bases, triangles = np.linalg.qr(weights[:, :, None] * np.linalg.qr(gradients)[0])
    weighted = weights * residuals
    left_over = weighted - np.einsum("lpc,lc->lp", bases, np.einsum("lpc,lp->lc", bases, weighted))
    least_variance = _ROUNDING_VARIANCE * float(np.mean((fitted + residuals) ** 2))
    floors = np.maximum((left_over**2).sum(axis=1) / freedom, least_variance)

    # The restricted log-likelihood of each law at its best floor, less a constant that all share.
    log_determinants = np.log(np.abs(np.diagonal(triangles, axis1=1, axis2=2))).sum(axis=1)
    log_likelihoods = np.log(weights).sum(axis=1) - log_determinants - freedom / 2 * np.log(floors)
    return Scatter(floors, origins, growths, special.softmax(log_likelihoods + np.log(priors)), freedom)


def _relative_variances(origins: np.ndarray, growths: np.ndarray, responses: np.ndarray) -> np.ndarray:
    return 1 + (growths[:, None] * (responses - origins[:, None])) ** 2
