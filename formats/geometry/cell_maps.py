"""The map from a reference cell to each cell of a mesh, and the sign of its Jacobian all over the cell.

A *place* is a point of the reference cell: the unit square or cube, or the triangle or tetrahedron in its corner.
A cell's nodes stand in dolfinx's order.
"""

from itertools import product

import numpy as np
from scipy.special import comb

from ...model.geometry.mesh import CORNERS, CUBE_NODES, SQUARE_NODES

#: The places of a second-order cell's nodes, as [node, coordinate]. A first-order cell has only the corners.
NODE_PLACES = {
    "triangle": np.array([[0, 0], [2, 0], [0, 2], [1, 1], [0, 1], [1, 0]]) / 2,
    "quadrilateral": SQUARE_NODES / 2,
    "tetrahedron": np.array(
        [[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0]]
    )
    / 2,
    "hexahedron": CUBE_NODES / 2,
}
_SIMPLICES = ("triangle", "tetrahedron")
#: A cell is flat where its Jacobian is under this share of the product of its sides' lengths.
_FLAT_CELL = 1e-12
#: Each halving brings the bound four times closer. After this many, a Jacobian that is still in doubt comes nearer to 0
#: than about 1e-5 of its range, and counts as vanishing.
_MAX_HALVINGS = 8
#: So many cells, or parts of cells, are worked on at once. It bounds the memory.
_BATCH = 2000


class CellMap:
    """The shape functions of one kind of cell with a number of nodes."""

    def __init__(self, kind: str, node_count: int) -> None:
        self.is_simplex = kind in _SIMPLICES
        self.order = 1 if node_count == CORNERS[kind] else 2
        self.node_places = NODE_PLACES[kind][:node_count]
        self.centre = self.node_places.mean(axis=0)
        self.dimensions = len(self.centre)
        # The shape functions are sums of monomials, whose powers are the nodes' places times the order.
        self._powers = (self.node_places * self.order).astype(int)
        self._from_monomials = np.linalg.inv(_monomials(self.node_places, self._powers))

    def weights(self, places: np.ndarray) -> np.ndarray:
        """Return each node's weight as [place, node], at places [place, coordinate]."""
        return _monomials(places, self._powers) @ self._from_monomials

    def slopes(self, places: np.ndarray) -> np.ndarray:
        """Return the derivatives of `weights`, as [place, direction, node]."""
        # A central difference is exact for a quadratic, however long its step.
        steps = np.eye(self.dimensions) / 2
        return np.stack([self.weights(places + step) - self.weights(places - step) for step in steps], axis=1)

    def depth(self, places: np.ndarray) -> np.ndarray:
        """Return how far each place is inside the reference cell. It is negative outside."""
        farthest = places.sum(axis=1) if self.is_simplex else places.max(axis=1)
        return np.minimum(places.min(axis=1), 1 - farthest)


def _monomials(places: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return [place, monomial], for `powers` of up to 2 as [monomial, coordinate]."""
    by_power = np.stack((np.ones_like(places), places, places**2), axis=-1)
    return by_power[:, np.arange(places.shape[1]), powers].prod(axis=-1)


def jacobian_signs(kind: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return for each cell 1 or -1 if its Jacobian has that sign all over it, and 0 if it vanishes anywhere.

    The Jacobian is a polynomial, and lies between the least and the greatest of its Bernstein coefficients. Where those
    differ in sign, the cell is halved until they agree (Johnen, Remacle and Geuzaine, J. Comput. Phys. 233, 2013).
    """
    cell_map = CellMap(kind, cells.shape[1])
    dimensions = cell_map.dimensions
    # The Jacobian's degree along each axis.
    degree = dimensions * (cell_map.order - 1) if cell_map.is_simplex else dimensions * cell_map.order - 1
    samples = np.linspace(0, 1, degree + 1)
    places = np.array(list(product(samples, repeat=dimensions)))
    if cell_map.is_simplex:
        # A square or cube is collapsed onto the simplex, which raises the degree along none of its axes.
        places[:, 1:] *= np.cumprod(1 - places[:, :-1], axis=1)
    slopes = cell_map.slopes(places).reshape(-1, cells.shape[1])
    powers = np.arange(degree + 1)
    bernstein = comb(degree, powers) * samples[:, None] ** powers * (1 - samples[:, None]) ** (degree - powers)
    to_coefficients = np.linalg.inv(bernstein)

    signs = np.zeros(len(cells), int)
    for start in range(0, len(cells), _BATCH):
        nodes = points[cells[start : start + _BATCH]]
        sides = (slopes @ (nodes - nodes[:, :1])).reshape(len(nodes), -1, dimensions, dimensions)
        jacobians = np.linalg.det(sides)
        first_signs = np.where(jacobians[:, 0] > 0, 1, -1)
        least = _FLAT_CELL * np.linalg.norm(sides, axis=-1).prod(axis=-1).max(axis=1)
        margins = (first_signs[:, None] * jacobians - least[:, None]).reshape(-1, *[degree + 1] * dimensions)
        for axis in range(1, 1 + dimensions):
            margins = _along_axis(to_coefficients, margins, axis)
        signs[start : start + _BATCH] = first_signs * _is_positive(margins)
    return signs


def _along_axis(matrix: np.ndarray, coefficients: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(np.tensordot(matrix, coefficients, (1, axis)), 0, axis)


def _is_positive(coefficients: np.ndarray) -> np.ndarray:
    """Return whether each polynomial is positive all over the unit square or cube.

    They are given by their Bernstein coefficients, as [polynomial, index along x, index along y, ...].
    """
    axes = tuple(range(1, coefficients.ndim))
    powers = np.arange(coefficients.shape[1])
    # De Casteljau's rule, for the coefficients on each half of an axis.
    lower_half = comb(powers[:, None], powers) / 2.0 ** powers[:, None]
    halves = (lower_half, lower_half[::-1, ::-1])
    # This index takes the first and the last coefficient along each axis.
    corners = (slice(None), *[slice(None, None, max(1, len(powers) - 1))] * len(axes))

    is_positive = np.ones(len(coefficients), bool)
    pending = [(np.arange(len(coefficients)), coefficients, 0)]
    while pending:
        polynomials, parts, halvings = pending.pop()
        in_doubt = ~(parts > 0).all(axis=axes)
        # The coefficients at a part's corners are values of the polynomial.
        has_failed = in_doubt if halvings == _MAX_HALVINGS else ~(parts[corners] > 0).all(axis=axes)
        is_positive[polynomials[has_failed]] = False
        in_doubt &= is_positive[polynomials]
        polynomials, parts = polynomials[in_doubt], parts[in_doubt]
        for axis in axes:
            parts = np.concatenate([_along_axis(half, parts, axis) for half in halves])
            polynomials = np.tile(polynomials, 2)
        for start in range(0, len(parts), _BATCH):
            pending.append((polynomials[start : start + _BATCH], parts[start : start + _BATCH], halvings + 1))
    return is_positive
