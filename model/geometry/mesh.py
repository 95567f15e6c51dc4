"""A tagged mesh of any shape, in two or three dimensions, as plain arrays.

Nodes stand in dolfinx's order. A cell's corners come first, and on squares and cubes the first coordinate runs fastest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

INLET, OUTLET, CEILING, FLOOR, FLUID, WALL, MIRROR = 1, 2, 3, 4, 5, 6, 7
#: Sensor i, counted from 1, has the tag SENSORS + i.
SENSORS = 100

#: The corners of each facet of a cell.
FACETS = {
    "triangle": ((1, 2), (0, 2), (0, 1)),
    "quadrilateral": ((0, 1), (0, 2), (1, 3), (2, 3)),
    "tetrahedron": ((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2)),
    "hexahedron": ((0, 1, 2, 3), (0, 1, 4, 5), (0, 2, 4, 6), (1, 3, 5, 7), (2, 3, 6, 7), (4, 5, 6, 7)),
}
CORNERS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}
#: Where the nodes of a second-order square and cube lie, in halves of a side.
SQUARE = np.array([[int(k) for k in own] for own in ["00", "20", "02", "22", "10", "01", "21", "12", "11"]])
_CUBE = "000 200 020 220 002 202 022 222 100 010 001 210 201 120 021 221 102 012 212 122 110 101 011 211 121 112 111"
CUBE = np.array([[int(k) for k in own] for own in _CUBE.split()])


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells are of first or second order. `facets` lists the whole boundary, by corners alone."""

    kind: str
    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    tags: np.ndarray

    @property
    def dimensions(self) -> int:
        return self.points.shape[1]

    @property
    def order(self) -> int:
        return 1 if self.cells.shape[1] == CORNERS[self.kind] else 2

    def unknowns(self, degree: int) -> int:
        """About how many nodes Lagrange elements of a degree have."""
        share = {"triangle": 2, "tetrahedron": 5.5}.get(self.kind, 1)
        walls = len(self.facets) / (2 if self.facets.shape[1] == 3 else 1) / 2
        return int(len(self.cells) / share * degree**self.dimensions + walls * degree ** (self.dimensions - 1))

    @cached_property
    def facet_normals(self) -> np.ndarray:
        """[facet, coordinate]: as long as the facet is large, and of either sign."""
        corners = self.points[self.facets]
        if self.dimensions == 2:
            return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
        return np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2

    def area(self, tag: int) -> float:
        """In two dimensions, a length."""
        return float(np.linalg.norm(self.facet_normals[self.tags == tag], axis=1).sum())


def row_numbers(*tables: np.ndarray) -> list[np.ndarray]:
    """For each table of nodes, a number for each row. Rows with the same nodes, in any order, get the same."""
    rows = np.sort(np.concatenate(tables), axis=1)
    order = np.lexsort(rows.T)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(np.append(False, np.diff(rows[order], axis=0).any(axis=1)))
    return np.split(numbers, np.cumsum([len(own) for own in tables[:-1]], dtype=int))


def boundary(kind: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The facets that only one cell has, and that cell."""
    facets = cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0]))
    (numbers,) = row_numbers(facets)
    lone = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
    return facets[lone], lone // len(FACETS[kind])
