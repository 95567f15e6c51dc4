"""A tagged mesh of any shape, in two or three dimensions, as plain arrays.

Nodes stand in dolfinx's order. A cell's corners come first, and on squares and cubes the first coordinate runs fastest.
Gmsh instead lists a quadrilateral's corners as they go round it. `Mesh.from_polygons` and `Mesh.polygons` convert.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

#: The tags of a chamber's boundaries and of its cells. MIRROR is the plane of symmetry where half a chip is meshed.
INLET, OUTLET, CEILING, FLOOR, FLUID, WALL, MIRROR = 1, 2, 3, 4, 5, 6, 7
#: Sensor i, counted from 1, has the tag SENSORS + i.
SENSORS = 100

#: For each kind of cell, the corners of each of its facets.
FACETS = {
    "triangle": ((1, 2), (0, 2), (0, 1)),
    "quadrilateral": ((0, 1), (0, 2), (1, 3), (2, 3)),
    "tetrahedron": ((1, 2, 3), (0, 2, 3), (0, 1, 3), (0, 1, 2)),
    "hexahedron": ((0, 1, 2, 3), (0, 1, 4, 5), (0, 2, 4, 6), (1, 3, 5, 7), (2, 3, 6, 7), (4, 5, 6, 7)),
}
#: For each kind of cell, how many corners it has.
CORNERS = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}


def _node_positions(digits: str) -> np.ndarray:
    """Return an array of [node, coordinate] from one word for each node, with a digit for each coordinate."""
    return np.array([[int(digit) for digit in node] for node in digits.split()])


#: Where the nodes of a second-order square and cube lie, as [node, coordinate] in halves of a side.
SQUARE_NODES = _node_positions("00 20 02 22 10 01 21 12 11")
CUBE_NODES = _node_positions(
    "000 200 020 220 002 202 022 222 100 010 001 210 201 120 021 221 102 012 212 122 110 101 011 211 121 112 111"
)

# Takes corners from dolfinx's order to the order round the cell, and back again.
_ROUND_THE_CELL = {"triangle": [0, 1, 2], "quadrilateral": [0, 1, 3, 2]}
# About how many cells a large mesh has for each vertex.
_CELLS_PER_VERTEX = {"triangle": 2, "quadrilateral": 1, "tetrahedron": 5.5, "hexahedron": 1}


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh of first-order or second-order cells of one kind, with a tag on each facet of its boundary.

    The 2-D rectangle's mesh is of first order, and its points are (along the flow, above the floor).

    Attributes:
        kind: "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        points: The nodes as [node, coordinate], in m unless whoever made the mesh says otherwise.
        cells: The numbers of each cell's nodes, as [cell, node].
        facets: The whole boundary, by corners alone, as [facet, corner].
        tags: Each facet's tag.
    """

    kind: str
    points: np.ndarray
    cells: np.ndarray
    facets: np.ndarray
    tags: np.ndarray

    @staticmethod
    def from_polygons(points: np.ndarray, polygons: np.ndarray, facets: np.ndarray, tags: np.ndarray) -> "Mesh":
        """Build a 2-D mesh from triangles or quadrilaterals, as [cell, corner], whose corners go round each cell."""
        kind = "triangle" if polygons.shape[1] == 3 else "quadrilateral"
        return Mesh(kind, points, polygons.take(_ROUND_THE_CELL[kind], axis=1), facets, tags)

    @property
    def polygons(self) -> np.ndarray:
        """The corners of a 2-D mesh's cells, as [cell, corner], in the order in which they go round each cell."""
        return self.cells.take(_ROUND_THE_CELL[self.kind], axis=1)

    @property
    def dimensions(self) -> int:
        """The number of coordinates of a point: 2 or 3."""
        return self.points.shape[1]

    @property
    def has_simplices(self) -> bool:
        """Whether the cells are triangles or tetrahedra."""
        return self.kind in ("triangle", "tetrahedron")

    @property
    def order(self) -> int:
        """The order of the cells' geometry: 1 for straight sides, and 2 for sides that may be curved."""
        return 1 if self.cells.shape[1] == CORNERS[self.kind] else 2

    def in_units_of(self, length: float) -> "Mesh":
        """Return the same mesh with each coordinate divided by `length`."""
        return replace(self, points=self.points / length)

    def unknowns(self, degree: int) -> int:
        """Estimate how many nodes Lagrange elements of a degree have on this mesh."""
        vertices = len(self.cells) / _CELLS_PER_VERTEX[self.kind]
        facets_per_vertex = 2 if self.facets.shape[1] == 3 else 1
        # The count by cells has only half of each vertex on the boundary.
        missing_vertices = len(self.facets) / facets_per_vertex / 2
        return int(vertices * degree**self.dimensions + missing_vertices * degree ** (self.dimensions - 1))

    @cached_property
    def facet_normals(self) -> np.ndarray:
        """Each facet's normal, as [facet, coordinate]. Its length is the facet's area, and it may point either way."""
        corners = self.points[self.facets]
        if self.dimensions == 2:
            return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
        return np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]) / 2

    def area(self, tag: int) -> float:
        """Return the area of the facets with a tag, taken as flat. In two dimensions it is a length."""
        return float(np.linalg.norm(self.facet_normals[self.tags == tag], axis=1).sum())


def boundary_tags(sensor_count: int) -> dict[str, int]:
    """Return the tags of a chamber's boundary groups, by the names that they have in a mesh file."""
    walls = {"inlet": INLET, "outlet": OUTLET, "ceiling": CEILING, "floor": FLOOR}
    return walls | {f"sensor_{number}": SENSORS + number for number in range(1, sensor_count + 1)}


def number_rows(*tables: np.ndarray) -> list[np.ndarray]:
    """Number the rows of some tables of nodes, so that rows with the same nodes, in any order, get the same number.

    Each table is [row, node], and all are equally wide. The result has an array of numbers for each table.
    """
    rows = np.sort(np.concatenate(tables), axis=1)
    order = np.lexsort(rows.T)
    differs_from_previous = np.append(False, np.diff(rows[order], axis=0).any(axis=1))
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(differs_from_previous)
    return np.split(numbers, np.cumsum([len(table) for table in tables[:-1]], dtype=int))


def boundary_facets(kind: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the facets that belong to only one cell. Return them as [facet, corner], and the number of that cell."""
    facets = cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0]))
    (numbers,) = number_rows(facets)
    unshared = np.flatnonzero(np.bincount(numbers)[numbers] == 1)
    return facets[unshared], unshared // len(FACETS[kind])
