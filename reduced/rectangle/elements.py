"""High-order elements for transport in the 2-D rectangle, which need no dolfinx.

Lengths are in chamber heights, with y along the flow and z across the gap. A solute obeys

    dc/dt + speed u(z) dc/dy = gamma (d2c/dy2 + d2c/dz2),    u(z) = 6 z (1 - z),

where `speed` is the mean velocity over the height and gamma the diffusivity over the height squared, both in 1/s.

The basis is a tensor product. Along the flow it has discontinuous Legendre polynomials, with upwind fluxes for d/dy and
a symmetric interior penalty for d2/dy2. The inlet's level is imposed weakly, and nothing diffuses through the outlet.
Across the gap it has the eigenmodes of -d2/dz2 in a space of splines. Both bases are orthonormal, so the mass matrix is
the identity, and the operator is

    speed (d/dy) x U + gamma (-d2/dy2) x I + gamma I x diag(eigenvalues),

with x the Kronecker product and U the velocity in those modes. It is block tridiagonal over the cells, and its
symmetric part is positive.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, sparse

from ...model.geometry.channel import Channel
from ...numerics.grading import graded_nodes
from ...numerics.transport import Transport, Wall
from ..matrices import BlockTridiagonal

#: The degree of the polynomials along the flow.
DEGREE = 3
#: The degree of the splines across the gap.
_SPLINE_DEGREE = 4
#: Penalties on a jump, times a cell's width. They must grow as the degree squared to keep the operator positive. The
#: inlet has a cell on one side only, and takes twice as much.
_INTERIOR_PENALTY = 2 * (DEGREE + 1) ** 2
_INLET_PENALTY = 4 * (DEGREE + 1) ** 2
#: With 3 nodes on a sensor, each row across the gap is exp(`_ROW_GROWTH`) times as thick as the last, up to
#: `_THICKEST_ROW`. With n nodes, both are multiplied by (3 / n) ** `_ROW_REFINEMENT`. They are empirical, and trade
#: unknowns for accuracy.
_ROW_GROWTH = 0.5
_THICKEST_ROW = 0.35
_ROW_REFINEMENT = 0.3


class GapModes(NamedTuple):
    """An orthonormal basis across the gap in which diffusion is diagonal. The first mode is the constant."""

    eigenvalues: np.ndarray  # [mode]: of -d2/dz2
    velocity: np.ndarray  # [mode, mode]: multiplication by u(z)
    at_floor: np.ndarray  # [mode]: each one's value at z = 0
    uniform: np.ndarray  # [mode]: the coefficients of a field that is 1 everywhere


class AxialOperators(NamedTuple):
    """Operators along the flow. Matrices are block tridiagonal, as [lower / main / upper, cell, degree, degree]."""

    advection: np.ndarray  # d/dy
    diffusion: np.ndarray  # -d2/dy2
    advection_load: np.ndarray  # [degree]: on the first cell, from an inlet level of 1
    diffusion_load: np.ndarray  # the same
    at_outlet: np.ndarray  # [degree]: the last cell's polynomials there


def assemble_transport(
    channel: Channel, edges: np.ndarray, gap: GapModes, wall: Wall, flow_rate: float, diffusivity: float
) -> Transport:
    """Assemble a solute's transport at a flow rate in m^3/s and a diffusivity in m^2/s.

    `edges` are those of the cells along the flow, in heights. Unknowns go by cell, then by degree, then by mode.
    """
    speed = flow_rate / (channel.width * channel.height**2)
    gamma = diffusivity / channel.height**2
    axial = axial_operators(edges)
    widths = np.diff(edges)
    mode_count = len(gap.eigenvalues)
    cell_size = (DEGREE + 1) * mode_count

    def tensor_product(along: np.ndarray, across: np.ndarray) -> np.ndarray:
        return np.einsum("bcij,kl->bcikjl", along, across).reshape(3, -1, cell_size, cell_size)

    def on_cell(cell: int, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (cell * cell_size, (len(widths) - 1 - cell) * cell_size))

    bands = tensor_product(axial.advection, speed * gap.velocity)
    bands = bands + tensor_product(axial.diffusion, gamma * np.eye(mode_count))
    bands[1] += np.diag(np.tile(gamma * gap.eigenvalues, DEGREE + 1))
    velocity_profile = speed * gap.velocity @ gap.uniform
    diffusion_load = np.kron(axial.diffusion_load, gamma * gap.uniform)
    # A field of 1 has only each cell's constant polynomial, whose value is 1 / sqrt(width).
    uniform = np.kron(np.sqrt(widths), np.kron(np.eye(DEGREE + 1)[0], gap.uniform))
    return Transport(
        mass=sparse.eye_array(len(uniform), format="csr"),
        operator=BlockTridiagonal(*bands),
        inlet_loads=on_cell(0, np.kron(axial.advection_load, velocity_profile) + diffusion_load)[None],
        wall=wall,
        uniform=uniform,
        volume=uniform,
        outflow=on_cell(len(widths) - 1, np.kron(axial.at_outlet, velocity_profile)),
        backflow=on_cell(0, diffusion_load),
        length=channel.height,
        unit_volume=channel.height**2 * channel.width,
    )


def splines(knots: np.ndarray, degree: int, places: np.ndarray) -> np.ndarray:
    """Evaluate the B-splines on `knots` by Cox and de Boor's recurrence, as [value / slope, place, spline]."""
    z = places[:, None]
    values = ((knots[:-1] <= z) & (z < knots[1:])).astype(float)
    for k in range(1, degree + 1):
        supports = knots[k:] - knots[:-k]
        scaled = values / np.where(supports > 0, supports, np.inf)
        values = (z - knots[: -k - 1]) * scaled[:, :-1] + (knots[k + 1 :] - z) * scaled[:, 1:]
    return np.array([values, -degree * np.diff(scaled)])


def gap_modes(first_row: float, nodes: int) -> GapModes:
    """Return the modes across the gap, from splines on rows that grow from `first_row` (in heights) at the floor.

    The rows are fine enough for so many wall `nodes` on a sensor.
    """
    coarseness = (3 / nodes) ** _ROW_REFINEMENT
    breaks = graded_nodes(0.0, 1.0, (first_row, _ROW_GROWTH * coarseness), None, _THICKEST_ROW * coarseness)
    knots = np.concatenate(([0.0] * _SPLINE_DEGREE, breaks, [1.0] * _SPLINE_DEGREE))

    # This Gauss rule is exact for two splines times the parabolic velocity.
    points, weights = legendre.leggauss(_SPLINE_DEGREE + 2)
    half_rows = np.diff(breaks)[:, None] / 2
    z = (breaks[:-1, None] + half_rows * (points + 1)).ravel()
    dz = (half_rows * weights).ravel()

    values, slopes = splines(knots, _SPLINE_DEGREE, z)
    eigenvalues, coefficients = linalg.eigh(slopes.T * dz @ slopes, values.T * dz @ values)
    eigenvalues[0] = 0.0  # a constant does not decay, whatever rounding says
    modes = values @ coefficients
    velocity = modes.T * (6 * z * (1 - z) * dz) @ modes
    # Only the first spline is not zero at the floor, and it is 1 there.
    return GapModes(eigenvalues, velocity, at_floor=coefficients[0], uniform=dz @ modes)


def axial_operators(edges: np.ndarray, has_inlet: bool = True) -> AxialOperators:
    """Discretise d/dy and -d2/dy2 on the cells between `edges`. Without an inlet, neither end lets anything diffuse."""
    widths = np.diff(edges)[:, None]
    degrees = np.arange(DEGREE + 1)
    # The orthonormal Legendre polynomials and their slopes at both ends of each cell, as [cell, degree].
    norms = np.sqrt((2 * degrees + 1) / widths)
    right = norms
    left = norms * (-1.0) ** degrees
    right_slope = right * degrees * (degrees + 1) / widths
    left_slope = -left * degrees * (degrees + 1) / widths

    points, weights = legendre.leggauss(DEGREE + 1)
    values = legendre.legvander(points, DEGREE)
    slopes = legendre.legval(points, legendre.legder(np.eye(DEGREE + 1))).T

    def outer(test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return test[..., :, None] * trial[..., None, :]

    # With v the test function: the integral of v c', plus v times the jump of c at the cell's upstream edge.
    advection, diffusion = np.zeros((2, 3, len(widths), DEGREE + 1, DEGREE + 1))
    advection[1] = outer(norms, norms) * (values.T * weights @ slopes) + outer(left, left)
    advection[0, 1:] = -outer(left[1:], right[:-1])

    # The integral of v' c', plus penalty [v] [c] - [v] {c'} - {v'} [c] between cells, with [jump] and {mean}.
    diffusion[1] = outer(norms, norms) * (slopes.T * weights @ slopes) * 2 / widths[..., None]
    penalty = _INTERIOR_PENALTY / np.minimum(widths[:-1], widths[1:])[..., None]
    upstream_side = (right[:-1], right_slope[:-1] / 2)
    downstream_side = (-left[1:], left_slope[1:] / 2)
    for row, (test_jump, test_slope) in enumerate((upstream_side, downstream_side)):
        for column, (trial_jump, trial_slope) in enumerate((upstream_side, downstream_side)):
            term = (
                penalty * outer(test_jump, trial_jump) - outer(test_jump, trial_slope) - outer(test_slope, trial_jump)
            )
            # The band is 1 within a cell, 2 toward its downstream neighbour, and 0 toward its upstream one.
            diffusion[1 + column - row, row : len(widths) - 1 + row] += term

    # Nitsche's terms hold the inlet at its level.
    diffusion_load = left_slope[0] + _INLET_PENALTY / widths[0] * left[0]
    if has_inlet:
        diffusion[1, 0] += outer(diffusion_load, left[0]) + outer(left[0], left_slope[0])
    return AxialOperators(advection, diffusion, left[0], diffusion_load, right[-1])
