"""Plans of second-order quadrilaterals, whose sides may be curved.

A cell has nine nodes, in the order of `SQUARE_NODES`: four corners, the middles of four sides, and the centre.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.geometry.mesh import FACETS, SQUARE_NODES, number_rows

# Places among a cell's nodes.
CORNER_NODES = [0, 1, 3, 2]  # in their order round it
SIDE_NODES = [4, 6, 7, 5]  # the middle of the side after each of those
CENTRE_NODE = 8

#: A cell whose `jacobian_ratio` is not over this is folded, or all but so. The margin over 0 is empirical.
_MIN_JACOBIAN_RATIO = 0.01
#: The Jacobian is sampled at this many points each way.
_JACOBIAN_SAMPLES = 4

#: The middle of each curved side, by the numbers of its two ends in either order.
type Midpoints = dict[tuple[int, int], np.ndarray]


class Sides(NamedTuple):
    """The sides of a plan's cells, each listed once."""

    ends: np.ndarray  # [side, 2]: its two corners
    cells: np.ndarray  # [side, 2]: the cells on it. On the boundary the second is -1

    @property
    def on_boundary(self) -> np.ndarray:
        """Whether each side has only one cell."""
        return self.cells[:, 1] < 0


@dataclass(frozen=True, eq=False)
class Quads:
    """A plan of second-order quadrilaterals. All corners are numbered before the other nodes."""

    points: np.ndarray  # [node, coordinate]
    cells: np.ndarray  # [cell, 9]
    sensors: np.ndarray  # [cell, floor / ceiling]: the sensor there, counted from 0, or -1

    @cached_property
    def sides(self) -> Sides:
        """The ends of each side, and the cells on it."""
        # Each cell lists its four sides, so an inner side is listed twice.
        ends = self.cells[:, FACETS["quadrilateral"]].reshape(-1, 2)
        (numbers,) = number_rows(ends)
        first = np.unique(numbers, return_index=True)[1]
        last = len(ends) - 1 - np.unique(numbers[::-1], return_index=True)[1]
        return Sides(ends[first], np.column_stack((first // 4, np.where(last > first, last // 4, -1))))

    def lengths(self, ends: np.ndarray) -> np.ndarray:
        """Return the straight distance between each pair of nodes in `ends`, which is [pair, 2]."""
        return np.linalg.norm(self.points[ends[:, 0]] - self.points[ends[:, 1]], axis=1)

    def is_folded(self) -> np.ndarray:
        """Return for each cell whether it folds over, or all but does."""
        return ~(jacobian_ratio(self.points[self.cells]) > _MIN_JACOBIAN_RATIO)

    def is_sound(self) -> bool:
        """Return whether no cell folds over."""
        return not self.is_folded().any()


def quadratic_basis(x: np.ndarray) -> np.ndarray:
    """Return Lagrange's polynomials for the nodes 0, 1/2 and 1 at x, along a new last axis."""
    return np.stack(((1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)), axis=-1)


def shape_functions(places: np.ndarray) -> np.ndarray:
    """Return the weight of each of a cell's nine nodes, as [..., node], at places [..., coordinate] in its square."""
    in_x = quadratic_basis(places[..., 0])[..., SQUARE_NODES[:, 0]]
    in_y = quadratic_basis(places[..., 1])[..., SQUARE_NODES[:, 1]]
    return in_x * in_y


def jacobian_ratio(nodes: np.ndarray) -> np.ndarray:
    """Return each cell's least Jacobian determinant, divided by the largest in absolute value.

    `nodes` is [..., node, coordinate]. The ratio is 1 for a parallelogram, and negative for a cell that folds over.
    """
    samples = np.linspace(0, 1, _JACOBIAN_SAMPLES)
    places = np.stack(np.meshgrid(samples, samples), axis=-1).reshape(-1, 2)
    # A central difference is exact for a quadratic, however long its step.
    along, across = ((shape_functions(places + step) - shape_functions(places - step)) @ nodes for step in np.eye(2))
    determinants = along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0]
    return determinants.min(axis=-1) / np.abs(determinants).max(axis=-1)


def number_nodes(corners: np.ndarray) -> np.ndarray:
    """Return cells as [cell, 9], from their corners in order round them. The new nodes are numbered after those."""
    side_ends = np.stack((corners, np.roll(corners, -1, axis=1)), axis=-1).reshape(-1, 2)
    (side_numbers,) = number_rows(side_ends)
    cells = np.empty((len(corners), len(SQUARE_NODES)), np.int64)
    cells[:, CORNER_NODES] = corners
    cells[:, SIDE_NODES] = corners.max() + 1 + side_numbers.reshape(-1, 4)
    cells[:, CENTRE_NODE] = cells[:, :CENTRE_NODE].max() + 1 + np.arange(len(cells))
    return cells


def from_corners(
    points: np.ndarray, corners: np.ndarray, sensors: np.ndarray, midpoints: Midpoints | None = None
) -> Quads:
    """Return the plan whose cells have these `corners`, as [cell, 4] in order round each.

    Sides are straight, unless `midpoints` has a point for their ends. `sensors` is as in `Quads`.
    """
    cells = number_nodes(corners)
    next_corners = np.roll(corners, -1, axis=1)
    side_nodes = cells[:, SIDE_NODES]
    nodes = np.zeros((cells.max() + 1, 2))
    nodes[: len(points)] = points
    nodes[side_nodes] = (points[corners] + points[next_corners]) / 2
    if midpoints:
        for start, end, node in zip(corners.flat, next_corners.flat, side_nodes.flat, strict=True):
            if (start, end) in midpoints:
                nodes[node] = midpoints[start, end]
    # The centre is interpolated from the four sides, and so follows their bulge.
    nodes[cells[:, CENTRE_NODE]] = 2 * nodes[side_nodes].mean(axis=1) - points[corners].mean(axis=1)
    return Quads(nodes, cells, sensors)
