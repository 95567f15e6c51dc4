"""Transport in the chamber, finely resolved without dolfinx: the system that `projection` reduces.

Along the flow it uses discontinuous Legendre elements with upwind fluxes and an interior penalty; across
it, continuous high-order ones. Both bases are orthonormal, and the operator's symmetric part is positive.
Lengths are in chamber heights.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, special
from scipy.interpolate import BSpline

from flowsense.model.case import Channel
from flowsense.model.grading import graded, pieces

DEGREE = 3
#: Near a leading edge, wall nodes are Gauss points in y**(1 / CROWDING). Leveque's flux is smooth in y**(1/3).
CROWDING = 2.5


@dataclass(frozen=True, eq=False)
class Transport:
    """dx/dt = load * level - operator x - wall^T R, with time in s."""

    operator: np.ndarray  # block tridiagonal: [from upstream / own / from downstream, cell, state, state]
    load: np.ndarray  # on the first cell
    wall: np.ndarray  # [cell, node, state]: the integral against each node's flux shape on the cell's sensor
    owners: np.ndarray  # [cell]: the sensor whose block holds the cell
    means: np.ndarray  # [node]: the weights of a sensor's mean


def discretise(channel: Channel, nodes: int, diffusivity: float) -> Transport:
    """Transport resolved for `nodes` wall nodes on each sensor, crowded toward the leading edge.

    The channel's own diffusivity sizes the grid, and `diffusivity` enters the operator.
    """
    # The flux peaks at the trailing edge too, but only as far as diffusion along the flow counts.
    trailing = 1 + (CROWDING - 1) / (1 + np.cbrt(channel.shear_peclet) / 15)
    roots, weights = special.roots_jacobi(nodes, trailing - 1, CROWDING - 1)
    roots, means = (roots + 1) / 2, weights / weights.sum()
    nearest, farthest = special.betainc(CROWDING, trailing, roots[[0, -1]])
    edges, sensors = _cells(channel, nodes, nearest, 1 - farthest)
    thinnest = min(1.0, channel.depletion_thickness.min() / channel.height) * np.cbrt(nearest) * 0.3
    stiffness, velocity, floor, uniform = _across(min(thinnest, 3 * np.diff(edges).min()), nodes)
    upwind, penalised, inlet = _along(edges)

    def kron(along: np.ndarray, across: np.ndarray) -> np.ndarray:
        size = (DEGREE + 1) * len(floor)
        return np.einsum("bcij,kl->bcikjl", along, across).reshape(3, -1, size, size)

    own = np.zeros_like(upwind)
    own[1] = np.eye(DEGREE + 1)
    shapes = np.zeros((len(sensors), nodes, DEGREE + 1))
    for cell in np.flatnonzero(sensors):
        span = np.array(channel.spans[sensors[cell] - 1]) / channel.height
        shapes[cell] = _flux_shapes(edges[cell : cell + 2], span, roots, trailing)
    # Bare floor goes with the sensor after it.
    ends = np.array(channel.spans)[:-1, 1] / channel.height
    speed, gamma = channel.mean_velocity / channel.height, diffusivity / channel.height**2
    diffusion = kron(penalised, np.eye(len(floor))) + kron(own, np.diag(stiffness))
    return Transport(
        operator=speed * kron(upwind, velocity) + gamma * diffusion,
        load=speed * np.kron(inlet[0], velocity @ uniform) + gamma * np.kron(inlet[1], uniform),
        wall=np.einsum("cni,k->cnik", shapes, floor).reshape(len(sensors), nodes, -1),
        owners=np.searchsorted(ends, (edges[1:] + edges[:-1]) / 2),
        means=means,
    )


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


def _across(first: float, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """In the eigenmodes of diffusion across the gap: their rates, the velocity, the floor's value and a constant."""
    degree = 4
    breaks = graded(0.0, 1.0, (first, 0.5 * (3 / nodes) ** 0.3), None, 0.35 * (3 / nodes) ** 0.3)
    knots = np.concatenate(([0.0] * degree, breaks, [1.0] * degree))
    splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    points, weights = legendre.leggauss(degree + 2)
    half = np.diff(breaks)[:, None] / 2
    z, dz = (breaks[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()
    values, slopes = splines(z), splines(z, nu=1)
    rates, modes = linalg.eigh(slopes.T * dz @ slopes, values.T * dz @ values)
    rates[0] = 0.0  # a constant does not decay, whatever rounding says
    values = values @ modes
    return rates, values.T * (6 * z * (1 - z) * dz) @ values, splines(0.0) @ modes, dz @ values


def _along(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """d/dy and -d2/dy2 in block tridiagonal form, and their loads from an inlet level of 1."""
    width, order = np.diff(edges)[:, None], np.arange(DEGREE + 1)
    norm = np.sqrt((2 * order + 1) / width)
    right, left = norm, norm * (-1.0) ** order
    right_slope, left_slope = right * order * (order + 1) / width, -left * order * (order + 1) / width
    points, weights = legendre.leggauss(DEGREE + 1)
    values = legendre.legvander(points, DEGREE)
    slopes = legendre.legval(points, legendre.legder(np.eye(DEGREE + 1))).T

    def outer(test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return test[..., :, None] * trial[..., None, :]

    upwind, penalised = np.zeros((2, 3, len(width), DEGREE + 1, DEGREE + 1))
    upwind[1] = outer(norm, norm) * (values.T * weights @ slopes) + outer(left, left)
    upwind[0, 1:] = -outer(left[1:], right[:-1])
    penalised[1] = outer(norm, norm) * (slopes.T * weights @ slopes) * 2 / width[..., None]

    penalty = 2 * (DEGREE + 1) ** 2 / np.minimum(width[:-1], width[1:])[..., None]
    sides = ((right[:-1], right_slope[:-1] / 2), (-left[1:], left_slope[1:] / 2))  # jump and mean slope
    for row, (jump, slope) in enumerate(sides):
        for column, (other_jump, other_slope) in enumerate(sides):
            term = penalty * outer(jump, other_jump) - outer(jump, other_slope) - outer(slope, other_jump)
            penalised[1 + column - row, row : len(width) - 1 + row] += term
    held = left_slope[0] + 4 * (DEGREE + 1) ** 2 / width[0] * left[0]
    penalised[1, 0] += outer(held, left[0]) + outer(left[0], left_slope[0])
    return upwind, penalised, np.array([left[0], held])


def _flux_shapes(cell: np.ndarray, span: np.ndarray, roots: np.ndarray, trailing: float) -> np.ndarray:
    """The integral over one cell of each node's Lagrange polynomial times each Legendre function."""
    length, width = span[1] - span[0], cell[1] - cell[0]
    low, high = special.betaincinv(CROWDING, trailing, np.clip((cell - span[0]) / length, 0, 1))
    points, weights = legendre.leggauss(len(roots) // 2 + 2 * DEGREE + 2)
    s = low + (high - low) * (points + 1) / 2
    y = span[0] + length * special.betainc(CROWDING, trailing, s)
    dy = weights * (high - low) / 2 * length * s ** (CROWDING - 1) * (1 - s) ** (trailing - 1)
    dy /= special.beta(CROWDING, trailing)
    vander = legendre.legvander
    lagrange = np.linalg.solve(vander(2 * roots - 1, len(roots) - 1).T, vander(2 * s - 1, len(roots) - 1).T)
    basis = vander(2 * (y - cell[0]) / width - 1, DEGREE) * np.sqrt((2 * np.arange(DEGREE + 1) + 1) / width)
    return lagrange * dy @ basis
