"""The free field: what would reach the floor of the 2-D rectangle if nothing bound, to the faintest part of a front.

At a million times KD, a surface fills from the first millionth of a front, and empties only after its last. No grid
along the flow is that exact, so this module uses none. With lengths in heights, and `speed` and gamma as in `elements`,
an inlet level of exp(i w t) gives a field c(y, z) exp(i w t) with

    gamma d2c/dy2 = speed u(z) dc/dy + (i w + gamma K) c,    c = 1 at the inlet,    dc/dy = 0 at the outlet,

where K is -d2/dz2 on spectral elements across the gap. The coefficients do not depend on y, so c is a sum of
exponentials along the flow, whose exponents are the eigenvalues of the first-order system for (c, dc/dy). Its value at
the floor is the transfer function H(w, y). What is left at a time t after the inlet has been switched from 1 to 0 is

    decay(t) = 1/2 - (1 / pi) Re integral from 0 to infinity of H(w) exp(i w t) / (i w) dw.

The frequencies are cut into panels, on each of which the integrand without its exp(i w t) is a Legendre series. The
integral of each term times exp(i w t) is a spherical Bessel function, so the rule (of Filon's kind) holds at any t.

The rules for the grid and the panels are empirical, and trade time for digits.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from ...model.geometry.channel import Channel
from ...numerics.forecast.forecast import arrival_time
from ...numerics.grading import graded_nodes

#: The Gauss rule that gives each panel's frequencies.
_POINTS, _WEIGHTS = legendre.leggauss(16)
#: The matrix from a panel's values to its Legendre coefficients.
_TO_LEGENDRE = (legendre.legvander(_POINTS, len(_POINTS) - 1) * _WEIGHTS[:, None] * (np.arange(len(_POINTS)) + 0.5)).T

#: The least share of the inlet level that counts at a `detail` of 0, and at any detail.
_COARSEST_CUTOFF = 1e-8
_FINEST_CUTOFF = 1e-11
#: The degree of the elements across the gap, at a `detail` of 0.
_LOWEST_DEGREE = 4
#: Across the gap, the first element is so many diffusion layers thick, and each next one exp(`_ELEMENT_GROWTH`) times
#: thicker. The thickest is `_THICKEST_ELEMENT` heights, or more under a Peclet number of `_SMOOTH_PECLET`.
_FIRST_ELEMENT = 1.2
_ELEMENT_GROWTH = 0.5
_THICKEST_ELEMENT = 0.15
_SMOOTH_PECLET = 100
#: Under this Peclet number the outlet acts upstream, so the slowest response is that of the whole chamber.
_DIFFUSIVE_PECLET = 10

#: The transfer function is watched at so many places, which start at least this share of a sensor from the inlet.
_WATCHED_PLACES = 12
_NEAREST_PLACE = 0.02
#: Next to nothing reaches a place before its arrival time divided by this.
_HEAD_START = 30
#: Panels end at a frequency of this over `FreeField.earliest_arrival`, or once there are `_MOST_PANELS` of them.
_HIGHEST_FREQUENCY = 300
_MOST_PANELS = 400
#: A panel is too rough, and is halved, if its last two Legendre coefficients reach this many times the cutoff.
_ROUGH_CUTOFFS = 1000
#: A place counts for that only if its largest coefficient is over this.
_SIGNIFICANT = 1e-4
#: A panel that is narrower than its lowest frequency divided by this is not halved again.
_NARROWEST_DIVISOR = 200
#: A panel that is wider than its frequency divided by this is followed by a wider one, even if it was not smooth.
_WIDE_DIVISOR = 2.5
#: A transfer function under this that rises with the frequency is taken for the error of the elements.
_NOISE_LEVEL = 1e-3


class _Gap(NamedTuple):
    """Spectral elements across the lower half of the gap. Node 0 is on the floor."""

    velocity: np.ndarray  # [node]: u(z)
    diffusion: np.ndarray  # [node, node]: K


@dataclass(frozen=True, eq=False)
class _Panel:
    """A band of frequencies in 1/s. At each, H(y) is the sum of amplitudes * exp(exponents * (y - origins))."""

    low: float
    high: float
    amplitudes: np.ndarray  # [frequency, mode]
    exponents: np.ndarray  # the same
    origins: np.ndarray  # the same

    @property
    def frequencies(self) -> np.ndarray:
        """The panel's Gauss points."""
        return _gauss_frequencies(self.low, self.high)

    def transfer(self, places: np.ndarray) -> np.ndarray:
        """Return H as [frequency, place], at distances from the inlet in heights."""
        exponentials = np.exp(self.exponents[..., None] * (places - self.origins[..., None]))
        return np.einsum("fm,fmp->fp", self.amplitudes, exponentials)


class FreeField:
    """How a switch of the inlet reaches the floor under one steady flow, as an `engine.arrivals.Passage`.

    Args:
        steady: The channel, from which lengths and times are judged.
        flow_rate: The true flow rate in m^3/s, which may be zero.
        rise_time: The time constant in s with which the inlet follows a switch.
        detail: Each step in this takes a digit off the error.

    Attributes:
        gone: The cutoff, which is the least share of the inlet level that counts.
        earliest_arrival: The time in s before which next to nothing arrives.
        sharpness: About a quarter of a front's distance over its width, and at least 1.
    """

    def __init__(self, steady: Channel, flow_rate: float, rise_time: float, detail: int) -> None:
        height, peclet = steady.height, steady.peclet
        nearest = max(steady.spans[0][0], _NEAREST_PLACE * steady.sensor_lengths[0])
        farthest = steady.spans[-1][1]
        self._rise_time = rise_time
        self.negligible_share = max(_FINEST_CUTOFF, _COARSEST_CUTOFF * 0.1**detail)
        self.earliest_arrival = arrival_time(steady, nearest) / _HEAD_START
        # By Taylor and Aris, a front between plates spreads with the diffusivity D (1 + Pe^2 / 210). Its variance
        # is twice that times its age, and taking a quarter of the ratio turns that 2 into 32.
        self.sharpness = max(1.0, np.sqrt(farthest / height / (1 / peclet + peclet / 210) / 32))

        # The field is symmetric about half the height, so only the lower half is solved.
        diffusion_layer = np.cbrt(nearest / height / (6 * peclet))
        thickest = _THICKEST_ELEMENT * max(1.0, _SMOOTH_PECLET / peclet)
        breaks = graded_nodes(0.0, 0.5, (_FIRST_ELEMENT * diffusion_layer, _ELEMENT_GROWTH), None, thickest)
        gap = _spectral_elements(breaks, _LOWEST_DEGREE + detail)

        places = np.geomspace(nearest, farthest, _WATCHED_PLACES) / height
        slowest = max(arrival_time(steady, steady.length if peclet < _DIFFUSIVE_PECLET else farthest), rise_time)
        self._panels = self._cover_frequencies(steady, flow_rate, gap, places, first_width=0.5 / slowest)

    def decay(self, places: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Return what is left of a level of 1 once the inlet has been switched to 0, as [age, value / slope, place].

        `places` are distances from the inlet in heights, and `ages` are times since the switch in s.
        """
        transfer = np.array([panel.transfer(places) for panel in self._panels])  # [panel, frequency, place]
        transfer *= self._is_trusted(transfer.reshape(-1, len(places))).reshape(transfer.shape)
        i_omega = 1j * np.array([panel.frequencies for panel in self._panels])[..., None]
        transfer /= 1 + i_omega * self._rise_time
        # On the first panel the pole at zero is taken out, and integrated by itself below.
        step_transform = np.concatenate((transfer[:1] - 1, transfer[1:])) / i_omega
        # Along the last axis come all places for the value, and then all places for the slope.
        coefficients = _TO_LEGENDRE @ np.concatenate((step_transform, transfer), axis=2)

        degrees = np.arange(len(_POINTS))
        remaining = np.zeros((len(ages), 2 * len(places)))
        for panel, series in zip(self._panels, coefficients, strict=True):
            half_width = (panel.high - panel.low) / 2
            moments = 2 * half_width * 1j**degrees * special.spherical_jn(degrees, half_width * ages[:, None])
            phases = np.exp(1j * (panel.low + half_width) * ages)
            remaining -= (phases[:, None] * moments @ series).real / np.pi
        sine_integral, _ = special.sici(self._panels[0].high * ages)
        remaining[:, : len(places)] += 0.5 - sine_integral[:, None] / np.pi
        return remaining.reshape(len(ages), 2, -1)

    def _cover_frequencies(
        self, steady: Channel, flow_rate: float, gap: _Gap, places: np.ndarray, first_width: float
    ) -> list[_Panel]:
        """Lay panels from zero upward, each as wide as its series allows, until H has died away at all `places`."""
        speed = flow_rate / (steady.width * steady.height**2)
        gamma = steady.diffusivity / steady.height**2
        panels: list[_Panel] = []
        low, width = 0.0, first_width
        is_still_trusted = np.ones(len(places), bool)
        while (
            is_still_trusted.any() and low < _HIGHEST_FREQUENCY / self.earliest_arrival and len(panels) < _MOST_PANELS
        ):
            panel = _solve_panel(gap, speed, gamma, steady.length / steady.height, low, low + width)
            transfer = panel.transfer(places)
            coefficients = np.abs(_TO_LEGENDRE @ transfer)
            series_error = coefficients[-2:].max(axis=0)
            is_rough = (series_error > _ROUGH_CUTOFFS * self.negligible_share) & (
                coefficients.max(axis=0) > _SIGNIFICANT
            )
            if (is_still_trusted & is_rough).any() and width > low / _NARROWEST_DIVISOR:
                width /= 2
                continue
            panels.append(panel)
            is_still_trusted &= self._is_trusted(transfer)[-1]
            low += width
            if (series_error[is_still_trusted] < self.negligible_share).all() or width > low / _WIDE_DIVISOR:
                width *= 2
            width = min(low, width)
        return panels

    def _is_trusted(self, transfer: np.ndarray) -> np.ndarray:
        """Mark H [frequency, place] up to the frequency at which it stops falling, or falls under the cutoff.

        A true response falls with the frequency. Where it no longer does, only the elements' own error is left.
        """
        sizes = np.abs(transfer)
        is_noise = (np.diff(sizes, axis=0, prepend=sizes[:1]) > 0) & (sizes < _NOISE_LEVEL)
        return np.logical_and.accumulate(~is_noise & (sizes > self.negligible_share), axis=0)


cached_free_field = lru_cache(maxsize=16)(FreeField)


def _gauss_frequencies(low: float, high: float) -> np.ndarray:
    return low + (high - low) * (_POINTS + 1) / 2


def _spectral_elements(breaks: np.ndarray, degree: int) -> _Gap:
    """Discretise the gap by elements of this degree between the `breaks`, with Gauss-Lobatto nodes.

    Their mass is lumped, so a front in the core that they cannot resolve does not leak to the floor.
    """
    points = np.concatenate(([-1.0], special.roots_jacobi(degree - 1, 1, 1)[0], [1.0]))
    values = legendre.legvander(points, degree)
    slopes = legendre.legval(points, legendre.legder(np.eye(degree + 1))).T @ np.linalg.inv(values)
    weights = 2 / (degree * (degree + 1) * values[:, -1] ** 2)

    node_count = degree * (len(breaks) - 1) + 1
    z = np.zeros(node_count)
    mass = np.zeros(node_count)
    stiffness = np.zeros((node_count, node_count))
    for k, half_width in enumerate(np.diff(breaks) / 2):
        nodes = slice(k * degree, (k + 1) * degree + 1)
        z[nodes] = breaks[k] + half_width * (points + 1)
        mass[nodes] += half_width * weights
        stiffness[nodes, nodes] += slopes.T * weights @ slopes / half_width
    return _Gap(velocity=6 * z * (1 - z), diffusion=stiffness / mass[:, None])


def _solve_panel(gap: _Gap, speed: float, gamma: float, length: float, low: float, high: float) -> _Panel:
    """Solve for the field at each frequency of the panel from `low` to `high`, in a chamber `length` heights long."""
    frequencies = _gauss_frequencies(low, high)
    n = len(gap.velocity)
    # d/dy of (c, dc/dy) is this matrix times (c, dc/dy).
    matrices = np.zeros((len(frequencies), 2 * n, 2 * n), complex)
    matrices[:, :n, n:] = np.eye(n)
    matrices[:, n:, n:] = np.diag(speed / gamma * gap.velocity)
    matrices[:, n:, :n] = gap.diffusion + 1j * frequencies[:, None, None] / gamma * np.eye(n)
    exponents, eigenvectors = np.linalg.eig(matrices)
    shapes = eigenvectors[:, :n]

    # Modes that grow along the flow are measured from the outlet, so that none overflows.
    origins = np.where(exponents.real > 0, length, 0.0)
    inlet_values = np.exp(-exponents * origins)
    outlet_slopes = np.exp(exponents * (length - origins)) * exponents
    conditions = np.concatenate((shapes * inlet_values[:, None], shapes * outlet_slopes[:, None]), axis=1)
    # At every node, c = 1 at the inlet and dc/dy = 0 at the outlet.
    amplitudes = np.linalg.solve(conditions, np.repeat([1.0, 0.0], n))
    return _Panel(low, high, amplitudes * shapes[:, 0], exponents, origins)
