"""The faint ends of a front on a chip, which no mesh that can be afforded resolves.

The time that the solute takes to a wall node is taken to have a tempered stable law, with the Laplace exponent
a ((1 + s / rate)^power - 1). Diffusion gives such a law with a power of 1/2, and shear its early end with 3/4. The mean
and the variance are the mesh's own, and each end has its own power. This is never negative, and is an approximation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from ...numerics.transport import Transport
from .matrices import factorised

_POWERS = np.linspace(0.02, 0.9, 45)
#: The early end is matched where the transform has fallen to exp(-this), which a mesh still sees.
_SEEN = 3.0


def laws(fine: Transport, weights: sparse.csr_array) -> np.ndarray:
    """[mean / variance / early power / late power, node], for nodes with these `weights` of the fine ones."""
    solve, field, moments = factorised(fine.operator), fine.uniform, []
    for k in (1, 2, 3):
        field = k * solve(fine.mass @ field)
        moments.append(fine.wall.trace @ field)
    mean = np.maximum(moments[0], 1e-3 * moments[0].max())
    variance = np.maximum(moments[1] - mean**2, 1e-3 * mean**2)
    skew = mean * (moments[2] - 3 * mean * variance - mean**3) / variance**2
    misfit, nearest = np.zeros((len(_POWERS), len(mean))), np.full(len(mean), np.inf)
    for shift in np.geomspace(_SEEN / mean.max(), 10 * _SEEN / mean.min(), 10):
        seen = -np.log(
            np.maximum(fine.wall.trace @ factorised(fine.operator + fine.mass * shift)(fine.load.copy()), 1e-9)
        )
        better = (apart := np.abs(seen - _SEEN)) < nearest
        nearest = np.minimum(nearest, apart)
        misfit[:, better] = np.abs(_exponent(shift, mean, variance, _POWERS[:, None])[0] - seen)[:, better]
    early, late = _POWERS[misfit.argmin(axis=0)], 1 - 1 / np.maximum(skew - 1, 1.0)
    own = np.column_stack((np.log(mean), np.log(variance), early, late))
    # Some weights are negative, and a mean must not leave the range of what it averages.
    found = np.clip(weights @ own, own.min(axis=0), own.max(axis=0)).T
    return np.vstack((np.exp(found[:2]), found[2:]))


def _exponent(s: np.ndarray, mean: np.ndarray, variance: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, ...]:
    """With its slope and less its curvature."""
    rate = (1 - power) * mean / variance
    grown = 1 + s / rate
    return mean * rate / power * (grown**power - 1), mean * grown ** (power - 1), variance * grown ** (power - 2)


@dataclass
class Tails:
    """A `Passage` to numbered nodes with these `laws`. Their powers are raised by `bent`, to show what that changes."""

    laws: np.ndarray
    rise_time: float
    bent: float = 0.0
    gone: float = 1e-12

    def __post_init__(self) -> None:
        mean, variance = self.laws[:2]
        self.soonest = float((mean / (1 + variance / mean**2)).min() / 30)
        self.sharpness = max(1.0, float((mean / np.sqrt(variance)).max() / 4))

    def decay(self, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """By Barndorff-Nielsen's saddlepoint formula."""
        mean, variance, early, late = self.laws[:, places]
        early, late = (np.clip(own + self.bent, *_POWERS[[0, -1]]) for own in (early, late))
        slowest = 1 / np.maximum(variance / ((1 - late) * mean), self.rise_time)
        steps = np.linspace(1, -1, 600)[:, None]
        s = slowest * np.expm1(steps * (2 + 18 * steps**2))
        value, time, spread = _exponent(s, mean, variance, np.where(s > 0, early, late))
        lag = self.rise_time / (1 + s * self.rise_time)
        value, time, spread = value + np.log1p(s * self.rise_time), time + lag, spread + lag**2
        root = -np.sign(s) * np.sqrt(2 * np.maximum(value - s * time, 1e-30))
        scores = np.maximum.accumulate(root + np.log(-s * np.sqrt(spread) / root) / root)
        slopes, logs = np.gradient(scores, axis=0) / np.gradient(time, axis=0), np.log(np.maximum(ages, 1e-300))
        score, slope = (
            np.column_stack([np.interp(logs, x, y, *ends) for x, y in zip(np.log(time).T, own.T, strict=True)])
            for own, ends in ((scores, (-40, 40)), (slopes, (0, 0)))
        )
        return np.stack((special.ndtr(-score), -slope * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)), axis=1)
