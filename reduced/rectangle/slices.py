"""The 2-D rectangle as a chain of short slices, each with a few shapes across the gap and wall nodes of its own.

Modes that span a whole sensor cannot follow a sharp front of saturation along it, and they leak more than reaches a
starved sensor. Slices do neither. They cost nothing to build, and much more to step.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from ...model.geometry.channel import Channel
from ...numerics.grading import graded, pieces
from ...numerics.transport import Wall
from ..engine.blocks import Blocks
from .elements import DEGREE, Gap, across, along, transport_on

#: A slice is exp(this) times as long as its neighbour toward an edge.
_GROWTH = 1.6


class Slices:
    """With `count` slices on a sensor, and more at its edges. The rest is as for `Spectral`.

    `places` are the nodes' distances from the inlet, in heights.
    """

    def __init__(self, regimes: Sequence[Channel], count: int, layer: float = np.inf) -> None:
        self._channel = channel = regimes[0]
        height, shortest = channel.height, channel.sensor_lengths.min()
        share, edges, owners = 0.05 / count**2, [np.zeros(1)], []
        # Only as far as diffusion along the flow counts does the flux peak at a trailing edge.
        leading = share * shortest
        trailing = leading * (1 + min(own.shear_peclet for own in regimes) / 300)
        for start, end, sensor in pieces(channel):
            left = (leading if sensor else trailing, _GROWTH) if start or sensor else None
            right = (trailing if sensor else max(leading, trailing / 10), _GROWTH) if end < channel.length else None
            largest = max(end - start, shortest) / count if start < channel.spans[-1][1] else np.inf
            edges.append(graded(start, end, left, right, largest * (1 if sensor else 2))[1:])
            owners += [sensor] * len(edges[-1])
        self._edges, sensors = np.concatenate(edges) / height, np.array(owners)
        layer = min(height, layer, *(own.depletion_thickness.min() for own in regimes))
        thinnest = min(0.5 * layer * np.cbrt(share), trailing) / height
        self._gap = _few_shapes(
            thinnest, round(1.5 + 1.5 * np.log(count) - np.log(thinnest) * (0.5 + 0.15 * np.log(count)))
        )

        roots, weights = legendre.leggauss(DEGREE + 1)
        widths, wetted = np.diff(self._edges)[:, None], (sensors > 0)[:, None]
        values = legendre.legvander(roots, DEGREE) * np.sqrt(2 * np.arange(DEGREE + 1) + 1)
        # Bare floor has nodes too, which see nothing and count for nothing.
        self._values, self._sensors = values * (wetted / np.sqrt(widths))[..., None], sensors
        self._areas = wetted * widths * weights / 2
        self.places = (self._edges[:-1, None] + widths * (roots + 1) / 2).ravel()
        owned = np.maximum(np.maximum.accumulate(sensors) - 1, 0).repeat(len(roots))
        self._wall = Wall(sparse.csr_array((0, 0)), self._areas.ravel(), owned, channel.sensor_lengths / height)

    def solute(self, flow_rates: Sequence[float], diffusivity: float) -> Blocks:
        flows = [
            transport_on(self._channel, self._edges, self._gap, self._wall, own, diffusivity) for own in flow_rates
        ]
        bands = [[own.operator.below, own.operator.own, own.operator.above] for own in flows]
        probes = np.kron(self._values, self._gap.floor)
        return self._blocks(np.array(bands), np.array([own.load for own in flows]), probes, flows[0].uniform)

    def mobile(self, flows: int, diffusivity: float) -> Blocks:
        bands, widths = np.zeros((flows, 3, *self._values.shape)), np.diff(self._edges)
        for number in range(1, self._sensors.max() + 1):
            own = np.flatnonzero(self._sensors == number)
            bands[:, :, own] = along(self._edges[own[0] : own[-1] + 2], inlet=False)[1]
        uniform = np.outer(np.sqrt(widths), np.eye(DEGREE + 1)[0])
        return self._blocks(
            bands * diffusivity / self._channel.height**2, np.zeros((flows, uniform.size)), self._values, uniform
        )

    def _blocks(self, bands: np.ndarray, loads: np.ndarray, probes: np.ndarray, uniform: np.ndarray) -> Blocks:
        flows, count, wall = len(bands), len(probes), self._wall
        sinks = np.tile(self._areas[..., None] * probes, (1, flows, 1, 1, 1))
        load, uniform = loads.reshape(1, flows, count, -1), uniform.reshape(1, count, -1)
        return Blocks(bands[None], load, sinks, probes[None], uniform, wall.sensors, wall.shares, self._channel.height)


def _few_shapes(thinnest: float, count: int) -> Gap:
    """A constant, what the shear makes of it, and layers over the floor from the `thinnest` to the whole gap."""
    fine = across(thinnest / 3, 20)
    layers = fine.floor[:, None] / (fine.rates[:, None] + np.geomspace(thinnest, 0.4, count - 2) ** -2)
    sheared = fine.velocity @ fine.uniform / (fine.rates + 1)
    basis = np.linalg.qr(np.column_stack((fine.uniform, sheared, layers)))[0]
    rates, mixes = np.linalg.eigh(basis.T * fine.rates @ basis)
    basis, rates[0] = basis @ mixes, 0.0
    return Gap(rates, basis.T @ fine.velocity @ basis, fine.floor @ basis, fine.uniform @ basis)
