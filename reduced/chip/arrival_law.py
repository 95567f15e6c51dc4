"""The faint ends of a front on a chip, which no mesh that can be afforded resolves.

The time T that the solute takes from the inlet to a wall node is taken to have a tempered stable law. Its Laplace
transform is exp(-psi(s)), with

    psi(s) = (mean rate / p) ((1 + s / rate)^p - 1),    rate = (1 - p) mean / variance.

Diffusion gives such a law with the power p = 1/2, and shear its early end with 3/4. The mean and the variance are the
mesh's own, and each end has its own power:

- The moments of T are k! (A^-1 M)^k e at the node, where A is the operator, M the mass matrix and e the uniform field.
- The late power matches the third cumulant k3, since the law has mean k3 / variance^2 = 1 + 1 / (1 - p).
- The early power matches the mesh's own transform, (A + s M)^-1 times the load, at an s where that is small but still
  resolved.

What is left at a time t after the inlet has been switched from 1 to 0 is P(T > t), which a saddlepoint formula gives
far into both ends. It is never negative, and is an approximation. The constants here are empirical.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...numerics.transport import Transport
from ..matrices import factorise

#: The powers among which the early one is chosen. Both ends' powers are kept within their range.
_POWERS = np.linspace(0.02, 0.9, 45)
#: The early end is matched where the transform has fallen to exp(-this), which a mesh still resolves.
_MATCHED_EXPONENT = 3.0
#: How many values of s are tried to find that point. Each costs a factorisation. A pure delay has psi = s mean, so they
#: run from the point for the largest mean to `_SHIFT_MARGIN` times that for the smallest.
_TRIAL_SHIFTS = 10
_SHIFT_MARGIN = 10
#: Floors that keep a mesh's undershoots out of logarithms: a mean as a share of the largest, a variance as a share of
#: the mean squared, and the transform.
_LEAST_MEAN = 1e-3
_LEAST_VARIANCE = 1e-3
_LEAST_TRANSFORM = 1e-9
#: Next to nothing reaches a node before its typical time of arrival divided by this.
_HEAD_START = 30
#: How many saddlepoints are tabulated. The number is even, since the formula is singular at s = 0.
_SADDLEPOINTS = 600
#: The normal score outside that table, at which the probability is 0 or 1 to rounding.
_EXTREME_SCORE = 40


class LawParameters(NamedTuple):
    """The law of the time of arrival at each node, as arrays [node]."""

    mean: np.ndarray  # in s
    variance: np.ndarray  # in s^2
    early_power: np.ndarray
    late_power: np.ndarray


class _LaplaceExponent(NamedTuple):
    """psi(s) with two derivatives, which are the mean and the variance of the law when it is tilted by exp(-s T)."""

    value: np.ndarray
    tilted_mean: np.ndarray  # psi'
    tilted_variance: np.ndarray  # -psi''


def fit_arrival_laws(fine: Transport, weights: sparse.csr_array) -> LawParameters:
    """Fit a law at each wall node of `fine`, and average their parameters with `weights` [coarse node, fine node]."""
    solve = factorise(fine.operator)
    field = fine.uniform
    moments = []
    for k in (1, 2, 3):
        field = k * solve(fine.mass @ field)
        moments.append(fine.wall.trace @ field)
    mean = np.maximum(moments[0], _LEAST_MEAN * moments[0].max())
    variance = np.maximum(moments[1] - mean**2, _LEAST_VARIANCE * mean**2)
    third_cumulant = moments[2] - 3 * mean * variance - mean**3

    cumulant_ratio = mean * third_cumulant / variance**2
    late_power = 1 - 1 / np.maximum(cumulant_ratio - 1, 1.0)
    early_power = _early_powers(fine, mean, variance)

    at_fine_nodes = np.column_stack((np.log(mean), np.log(variance), early_power, late_power))
    # Some weights are negative, and an average must not leave the range of what it averages.
    averages = np.clip(weights @ at_fine_nodes, at_fine_nodes.min(axis=0), at_fine_nodes.max(axis=0)).T
    coarse_mean, coarse_variance = np.exp(averages[:2])
    return LawParameters(coarse_mean, coarse_variance, early_power=averages[2], late_power=averages[3])


def _early_powers(fine: Transport, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Find the power at which each node's psi(s) best matches the mesh's, where that is near `_MATCHED_EXPONENT`."""
    misfits = np.zeros((len(_POWERS), len(mean)))
    least_distance = np.full(len(mean), np.inf)
    shifts = np.geomspace(_MATCHED_EXPONENT / mean.max(), _SHIFT_MARGIN * _MATCHED_EXPONENT / mean.min(), _TRIAL_SHIFTS)
    for s in shifts:
        transform = fine.wall.trace @ factorise(fine.operator + fine.mass * s)(fine.load.copy())
        mesh_exponent = -np.log(np.maximum(transform, _LEAST_TRANSFORM))
        distance = np.abs(mesh_exponent - _MATCHED_EXPONENT)
        is_nearer = distance < least_distance
        least_distance = np.minimum(least_distance, distance)
        law_exponents = _laplace_exponent(s, mean, variance, _POWERS[:, None]).value
        misfits[:, is_nearer] = np.abs(law_exponents - mesh_exponent)[:, is_nearer]
    return _POWERS[misfits.argmin(axis=0)]


def _laplace_exponent(s: np.ndarray, mean: np.ndarray, variance: np.ndarray, power: np.ndarray) -> _LaplaceExponent:
    rate = (1 - power) * mean / variance
    base = 1 + s / rate
    return _LaplaceExponent(
        value=mean * rate / power * (base**power - 1),
        tilted_mean=mean * base ** (power - 1),
        tilted_variance=variance * base ** (power - 2),
    )


@dataclass
class ArrivalLaw:
    """How a switch of the inlet reaches a chip's wall nodes, as an `engine.arrivals.Passage`.

    Its places are the nodes' numbers. `earliest_arrival` and `sharpness` mean the same as in the rectangle's
    `FreeField`.
    """

    parameters: LawParameters
    rise_time: float  # the time constant in s with which the inlet follows a switch
    power_shift: float = 0.0  # is added to both powers, to show how much a result rests on them
    negligible_share: float = 1e-12  # the least share of the inlet level that counts

    def __post_init__(self) -> None:
        mean, variance = self.parameters.mean, self.parameters.variance
        self.earliest_arrival = float((mean / (1 + variance / mean**2)).min() / _HEAD_START)
        # A quarter of a front's delay over its width, as for the rectangle's free field.
        self.sharpness = max(1.0, float((mean / np.sqrt(variance)).max() / 4))

    def decay(self, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Return P(T > age) and its slope, as [age, value / slope, place], for nodes' numbers and ages in s."""
        times, scores = self._saddlepoint_scores(places)
        slopes = np.gradient(scores, axis=0) / np.gradient(times, axis=0)
        log_times = np.log(times)
        log_ages = np.log(np.maximum(ages, 1e-300))

        def at_ages(table: np.ndarray, before: float, after: float) -> np.ndarray:
            columns = [np.interp(log_ages, log_times[:, k], table[:, k], before, after) for k in range(len(places))]
            return np.column_stack(columns)

        score = at_ages(scores, -_EXTREME_SCORE, _EXTREME_SCORE)
        slope = at_ages(slopes, 0, 0)
        return np.stack((special.ndtr(-score), -slope * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)), axis=1)

    def _saddlepoint_scores(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate rising times t, and the scores r* for which P(T <= t) = Phi(r*), both as [saddlepoint, place].

        This is Barndorff-Nielsen's formula. Each s is the saddlepoint of the time t = psi'(s), so no root is sought:

            r = -sign(s) sqrt(2 (psi - s t)),    r* = r + ln(-s sqrt(-psi'') / r) / r.
        """
        mean, variance, early_power, late_power = (parameter[places] for parameter in self.parameters)
        early_power = np.clip(early_power + self.power_shift, _POWERS[0], _POWERS[-1])
        late_power = np.clip(late_power + self.power_shift, _POWERS[0], _POWERS[-1])

        # s runs from exp(20) times the slowest rate of decay down to just short of minus that rate, where psi ends.
        # The exponent is a cubic from 20 to -20, which crowds the points near s = 0, the middle of the front.
        slowest_rate = 1 / np.maximum(variance / ((1 - late_power) * mean), self.rise_time)
        grid = np.linspace(1, -1, _SADDLEPOINTS)[:, None]
        s = slowest_rate * np.expm1(grid * (2 + 18 * grid**2))
        transit = _laplace_exponent(s, mean, variance, np.where(s > 0, early_power, late_power))

        # The inlet's rise adds an independent, exponential delay.
        lag = self.rise_time / (1 + s * self.rise_time)
        psi = transit.value + np.log1p(s * self.rise_time)
        times = transit.tilted_mean + lag
        tilted_variance = transit.tilted_variance + lag**2

        r = -np.sign(s) * np.sqrt(2 * np.maximum(psi - s * times, 1e-30))
        scores = np.maximum.accumulate(r + np.log(-s * np.sqrt(tilted_variance) / r) / r)
        return times, scores
