"""High-order elements on the 2-D rectangle, which need no dolfinx.

Along the flow they are discontinuous Legendre polynomials with upwind fluxes and an interior penalty; across it,
splines. Both bases are orthonormal, and the operator's symmetric part is positive. Lengths are in chamber heights.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, sparse

from ...model.geometry.channel import Channel
from ...numerics.grading import graded
from ...numerics.transport import Transport, Wall
from ..chip.matrices import Tridiagonal

DEGREE = 3


class Gap(NamedTuple):
    """In the eigenmodes of diffusion across the gap."""

    rates: np.ndarray
    velocity: np.ndarray
    floor: np.ndarray  # each mode's value there
    uniform: np.ndarray


def transport_on(
    channel: Channel, edges: np.ndarray, gap: Gap, wall: Wall, flow_rate: float, diffusivity: float
) -> Transport:
    """Unknowns go by cell, then by degree, then by mode."""
    speed, gamma = flow_rate / (channel.width * channel.height**2), diffusivity / channel.height**2
    upwind, penalised, (left, held, right) = along(edges)
    widths, size = np.diff(edges), (DEGREE + 1) * len(gap.rates)

    def kron(bands: np.ndarray, modes: np.ndarray) -> np.ndarray:
        return np.einsum("bcij,kl->bcikjl", bands, modes).reshape(3, -1, size, size)

    def on_cell(cell: int, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (cell * size, (len(widths) - 1 - cell) * size))

    bands = kron(upwind, speed * gap.velocity) + kron(penalised, gamma * np.eye(len(gap.rates)))
    bands[1] += np.diag(np.tile(gamma * gap.rates, DEGREE + 1))
    carried, diffused = speed * gap.velocity @ gap.uniform, np.kron(held, gamma * gap.uniform)
    uniform = np.kron(np.sqrt(widths), np.kron(np.eye(DEGREE + 1)[0], gap.uniform))
    return Transport(
        mass=sparse.eye_array(len(uniform), format="csr"),
        operator=Tridiagonal(*bands),
        load=on_cell(0, np.kron(left, carried) + diffused),
        wall=wall,
        uniform=uniform,
        volume=uniform,
        outflow=on_cell(len(widths) - 1, np.kron(right, carried)),
        backflow=on_cell(0, diffused),
        length=channel.height,
        unit_volume=channel.height**2 * channel.width,
    )


def splines(knots: np.ndarray, degree: int, places: np.ndarray) -> np.ndarray:
    """The B-splines' values and slopes, as [which, place, spline], by Cox and de Boor's recurrence."""
    z = places[:, None]
    values = 1.0 * ((knots[:-1] <= z) & (z < knots[1:]))
    for k in range(1, degree + 1):
        spans = knots[k:] - knots[:-k]
        lower = values / np.where(spans > 0, spans, np.inf)
        values = (z - knots[: -k - 1]) * lower[:, :-1] + (knots[k + 1 :] - z) * lower[:, 1:]
    return np.array([values, -degree * np.diff(lower)])


def across(first: float, nodes: int) -> Gap:
    """With a `first` row this thin, and fine enough for so many `nodes` on a sensor."""
    degree = 4
    breaks = graded(0.0, 1.0, (first, 0.5 * (3 / nodes) ** 0.3), None, 0.35 * (3 / nodes) ** 0.3)
    knots = np.concatenate(([0.0] * degree, breaks, [1.0] * degree))
    points, weights = legendre.leggauss(degree + 2)
    half = np.diff(breaks)[:, None] / 2
    z, dz = (breaks[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()
    values, slopes = splines(knots, degree, z)
    rates, modes = linalg.eigh(slopes.T * dz @ slopes, values.T * dz @ values)
    rates[0] = 0.0  # a constant does not decay, whatever rounding says
    values = values @ modes
    return Gap(rates, values.T * (6 * z * (1 - z) * dz) @ values, modes[0], dz @ values)


def along(edges: np.ndarray, inlet: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """d/dy and -d2/dy2 in block tridiagonal form, their loads from an inlet level of 1, and the outlet's value."""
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
    penalised[1, 0] += inlet * (outer(held, left[0]) + outer(left[0], left_slope[0]))
    return upwind, penalised, np.array([left[0], held, right[-1]])
