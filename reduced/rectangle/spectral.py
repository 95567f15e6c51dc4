"""Transport in the 2-D rectangle, finely resolved, with a few wall nodes on each sensor. Lengths are in its height."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special

from ...model.geometry.channel import Channel
from ...numerics.grading import graded, pieces
from ...numerics.transport import Transport, Wall
from .elements import DEGREE, across, transport_on

#: Near a leading edge, wall nodes are Gauss points in y**(1 / CROWDING). Leveque's flux is smooth in y**(1/3).
CROWDING = 2.5


class Spectral:
    """The `Discretisation` with `nodes` wall nodes on each sensor, crowded toward its leading edge.

    The grid suits each of the steady `regimes` of one chamber, and a depleted `layer` as thin as this, in m.
    `cuts` part the unknowns into one stretch for each sensor.
    """

    def __init__(self, regimes: Sequence[Channel], nodes: int, layer: float = np.inf) -> None:
        channel, shear_peclet = regimes[0], min(own.shear_peclet for own in regimes)
        self._channel = channel
        # The flux peaks at the trailing edge too, but only as far as diffusion along the flow counts.
        trailing = 1 + (CROWDING - 1) / (1 + np.cbrt(shear_peclet) / 15)
        roots, weights = special.roots_jacobi(nodes, trailing - 1, CROWDING - 1)
        roots = (roots + 1) / 2
        nearest, farthest = special.betainc(CROWDING, trailing, roots[[0, -1]])
        self._edges, sensors = _cells(channel, nodes, nearest, 1 - farthest)
        layer = min(layer, *(own.depletion_thickness.min() for own in regimes))
        thinnest = min(1.0, layer / channel.height) * np.cbrt(nearest) * 0.3
        first_row = min(thinnest, 3 * np.diff(self._edges).min())
        self._gap = across(first_row, nodes)
        floor = self._gap.floor

        spans, lengths = np.array(channel.spans) / channel.height, channel.sensor_lengths / channel.height
        areas, size = lengths[:, None] * weights / weights.sum(), (DEGREE + 1) * len(floor)
        cells = np.flatnonzero(sensors)
        owners = sensors[cells] - 1
        shapes = [_flux_shapes(self._edges[k : k + 2], spans[sensors[k] - 1], roots, trailing) for k in cells]
        values = np.einsum("cni,k->cnik", shapes, floor).reshape(len(cells), nodes, size) / areas[owners, :, None]
        starts = np.searchsorted(owners, np.arange(len(spans) + 1))
        trace = sparse.bsr_array((values, cells, starts), (areas.size, len(sensors) * size)).tocsr()
        self.wall = Wall(trace, areas.ravel(), np.repeat(np.arange(len(spans)), nodes), lengths)
        self._roots, self._trailing = roots, trailing
        # Bare floor goes with the sensor after it.
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        self.cuts = (np.searchsorted(middles, spans[:-1, 1]) * size).tolist()

    def transport(self, flow_rate: float, diffusivity: float) -> Transport:
        return transport_on(self._channel, self._edges, self._gap, self.wall, flow_rate, diffusivity)

    def surface_diffusion(self) -> sparse.csr_array:
        """The nodes' own rule integrates the product of the slopes of their Lagrange polynomials."""
        s, trailing, count = self._roots, self._trailing, len(self._roots)
        derivatives = legendre.legval(2 * s - 1, legendre.legder(np.eye(count))).T
        slopes = 2 * derivatives @ np.linalg.inv(legendre.legvander(2 * s - 1, count - 1))
        slopes *= (special.beta(CROWDING, trailing) / (s ** (CROWDING - 1) * (1 - s) ** (trailing - 1)))[:, None]
        pairs = zip(self.wall.areas.reshape(-1, count), self.wall.sensor_areas * self._channel.height, strict=True)
        blocks = [sparse.csr_array(slopes.T * areas @ slopes / length**2) for areas, length in pairs]
        return sparse.block_diag(blocks, format="csr")


def _cells(channel: Channel, nodes: int, nearest: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Cell edges along the flow, and each cell's sensor number, 0 on bare floor."""
    shortest = channel.sensor_lengths.min()
    leading, trailing = 0.7 * nearest * shortest, 0.7 * last * shortest
    edges, sensors = [np.zeros(1)], []
    for start, end, sensor in pieces(channel):
        left = (leading, 1.8) if sensor else (trailing, 1.8) if start else None
        right = (trailing if sensor else 2 * leading, 2.3) if end < channel.length else None
        largest = 2.5 * max(end - start, shortest) / nodes if start < channel.spans[-1][1] else np.inf
        edges.append(graded(start, end, left, right, largest)[1:])
        sensors += [sensor] * len(edges[-1])
    return np.concatenate(edges) / channel.height, np.array(sensors)


@cache
def _crowded_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on 0 to 1, stretched so that fractional powers at either end do not spoil it."""
    points, weights = legendre.leggauss(count)
    t = (points + 1) / 2
    return special.betainc(3, 3, t), weights / 2 * (t * (1 - t)) ** 2 / special.beta(3, 3)


def _flux_shapes(cell: np.ndarray, span: np.ndarray, roots: np.ndarray, trailing: float) -> np.ndarray:
    """The integral over one cell of each node's Lagrange polynomial times each Legendre function."""
    length, width = span[1] - span[0], cell[1] - cell[0]
    low, high = special.betaincinv(CROWDING, trailing, np.clip((cell - span[0]) / length, 0, 1))
    points, weights = _crowded_rule(len(roots) + 24)
    s = low + (high - low) * points
    y = span[0] + length * special.betainc(CROWDING, trailing, s)
    dy = weights * (high - low) * length * s ** (CROWDING - 1) * (1 - s) ** (trailing - 1)
    dy /= special.beta(CROWDING, trailing)
    vander = legendre.legvander
    lagrange = np.linalg.solve(vander(2 * roots - 1, len(roots) - 1).T, vander(2 * s - 1, len(roots) - 1).T)
    basis = vander(2 * (y - cell[0]) / width - 1, DEGREE) * np.sqrt((2 * np.arange(DEGREE + 1) + 1) / width)
    return lagrange * dy @ basis
