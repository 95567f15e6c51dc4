"""What would reach the floor of the 2-D rectangle if nothing bound, down to the faintest part of a front.

At a million times KD, a surface fills from the first millionth of a front, and empties only after its last. No grid
along the flow is that exact. But at each frequency the field is a sum of exponentials along the flow, and a Fourier
integral of those gives it in time.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ...model.geometry.channel import Channel
from ...numerics.forecast.forecast import arrival_time
from ...numerics.grading import graded

_ROOTS, _WEIGHTS = legendre.leggauss(16)
#: From a panel's values to its Legendre coefficients.
_EXPAND = (legendre.legvander(_ROOTS, len(_ROOTS) - 1) * _WEIGHTS[:, None] * (np.arange(len(_ROOTS)) + 0.5)).T
_MOST_PANELS = 400


@dataclass(frozen=True, eq=False)
class _Panel:
    """A band of frequencies. At each, the floor's value at y is the sum of sizes * exp(rates * (y - origins))."""

    low: float
    high: float
    sizes: np.ndarray  # [frequency, mode]
    rates: np.ndarray
    origins: np.ndarray

    @property
    def frequencies(self) -> np.ndarray:
        return self.low + (self.high - self.low) * (_ROOTS + 1) / 2

    def at(self, places: np.ndarray) -> np.ndarray:
        """[frequency, place]"""
        decays = np.exp(self.rates[..., None] * (places - self.origins[..., None]))
        return np.einsum("fm,fmp->fp", self.sizes, decays)


def _across(breaks: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The velocity at the nodes of spectral elements, and -d2/dz2 there.

    Their mass is lumped, so a front in the core that they cannot resolve does not leak to the floor.
    """
    roots = np.concatenate(([-1.0], special.roots_jacobi(degree - 1, 1, 1)[0], [1.0]))
    values = legendre.legvander(roots, degree)
    slopes = legendre.legval(roots, legendre.legder(np.eye(degree + 1))).T @ np.linalg.inv(values)
    weights, count = 2 / (degree * (degree + 1) * values[:, -1] ** 2), degree * (len(breaks) - 1) + 1
    z, mass, stiffness = np.zeros(count), np.zeros(count), np.zeros((count, count))
    for k, half in enumerate(np.diff(breaks) / 2):
        own = slice(k * degree, (k + 1) * degree + 1)
        z[own] = breaks[k] + half * (roots + 1)
        mass[own] += half * weights
        stiffness[own, own] += slopes.T * weights @ slopes / half
    return 6 * z * (1 - z), stiffness / mass[:, None]


def _panel(
    gap: tuple[np.ndarray, np.ndarray], speed: float, gamma: float, length: float, low: float, high: float
) -> _Panel:
    (velocity, spreading), frequencies = gap, low + (high - low) * (_ROOTS + 1) / 2
    count = len(velocity)
    matrices = np.zeros((len(frequencies), 2 * count, 2 * count), complex)
    matrices[:, :count, count:], matrices[:, count:, count:] = np.eye(count), np.diag(speed / gamma * velocity)
    matrices[:, count:, :count] = spreading + 1j * frequencies[:, None, None] / gamma * np.eye(count)
    rates, vectors = np.linalg.eig(matrices)
    # Modes that grow along the flow are measured from the outlet.
    origins, shapes = length * (rates.real > 0), vectors[:, :count]
    inlet, outlet = np.exp(-rates * origins), np.exp(rates * (length - origins)) * rates
    ends = np.concatenate((shapes * inlet[:, None], shapes * outlet[:, None]), axis=1)
    sizes = np.linalg.solve(ends, np.repeat([1.0, 0.0], count))
    return _Panel(low, high, sizes * shapes[:, 0], rates, origins)


class FreeField:
    """A `Passage`. Each step in `detail` takes a digit off its error."""

    def __init__(self, steady: Channel, flow_rate: float, rise_time: float, detail: int) -> None:
        height, self._rise_time, self.gone = steady.height, rise_time, max(1e-11, 1e-8 * 0.1**detail)
        first, last = max(steady.spans[0][0], 0.02 * steady.sensor_lengths[0]), steady.spans[-1][1]
        layer = np.cbrt(first / height / (6 * steady.peclet))
        # The field mirrors itself about half the height.
        breaks = graded(0.0, 0.5, (1.2 * layer, 0.5), None, 0.15 * max(1.0, 100 / steady.peclet))
        gap, places = _across(breaks, 4 + detail), np.geomspace(first, last, 12) / height
        speed, gamma = flow_rate / (steady.width * height**2), steady.diffusivity / height**2
        slowest = max(arrival_time(steady, steady.length if steady.peclet < 10 else last), rise_time)
        self.soonest, self._panels = arrival_time(steady, first) / 30, list[_Panel]()
        low, width, alive = 0.0, 0.5 / slowest, np.ones(len(places), bool)
        while alive.any() and low < 300 / self.soonest and len(self._panels) < _MOST_PANELS:
            own = _panel(gap, speed, gamma, steady.length / height, low, low + width)
            values = own.at(places)
            sizes = np.abs(_EXPAND @ values)
            rough = sizes[-2:].max(axis=0)
            if (alive & (rough > 1000 * self.gone) & (sizes.max(axis=0) > 1e-4)).any() and width > low / 200:
                width /= 2
                continue
            self._panels.append(own)
            alive &= self._falling(values)[-1]
            low += width
            width = min(low, width * (2 if (rough[alive] < self.gone).all() or width > low / 2.5 else 1))
        #: About a quarter of a front's distance over its width, by Taylor and Aris.
        self.sharpness = max(1.0, np.sqrt(last / height / (1 / steady.peclet + steady.peclet / 210) / 32))

    def _falling(self, values: np.ndarray) -> np.ndarray:
        """A true response falls with the frequency. Where it no longer does, only the splines' own error is left."""
        sizes = np.abs(values)
        rising = (np.diff(sizes, axis=0, prepend=sizes[:1]) > 0) & (sizes < 1e-3)
        return np.logical_and.accumulate(~rising & (sizes > self.gone), axis=0)

    def decay(self, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """The places are distances from the inlet, in heights."""
        values = np.array([own.at(places) for own in self._panels])
        values *= self._falling(values.reshape(-1, len(places))).reshape(values.shape)
        shifts = 1j * np.array([own.frequencies for own in self._panels])[..., None]
        values /= 1 + shifts * self._rise_time
        # The pole at zero is integrated by itself.
        levels = np.concatenate((values[:1] - 1, values[1:])) / shifts
        coefficients = _EXPAND @ np.concatenate((levels, values), axis=2)
        found, degrees = np.zeros((len(ages), 2 * len(places))), np.arange(len(_ROOTS))
        for own, terms in zip(self._panels, coefficients, strict=True):
            half = (own.high - own.low) / 2
            moments = 2 * half * 1j**degrees * special.spherical_jn(degrees, half * ages[:, None])
            found -= (np.exp(1j * (own.low + half) * ages)[:, None] * moments @ terms).real / np.pi
        found[:, : len(places)] += 0.5 - special.sici(self._panels[0].high * ages)[0][:, None] / np.pi
        return found.reshape(len(ages), 2, -1)


free_field = lru_cache(maxsize=16)(FreeField)
