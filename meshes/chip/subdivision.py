"""Cutting Gmsh's straight triangles and quadrilaterals into quadrilaterals that follow the drawing's curves."""

import numpy as np

from .quads import Midpoints, Quads, from_corners

#: For the two ends of a side that follows a curve, the points a quarter, a half and three quarters along it.
type CurvedSides = dict[tuple[int, int], np.ndarray]

# A flat corner would leave a cell with no area there, so it is shared between two. The angles are empirical.
_FLAT_IN_QUADRILATERAL = 2.5  # in radians. Past it, a quadrilateral is first cut along the diagonal from that corner
_FLAT_IN_TRIANGLE = 2.9  # past it, a triangle is first cut in three at its centre
#: Angles are taken from -this to 2 pi - this. Where the tangents of two curved sides have crossed, the angle is then
#: negative, and does not pass for a corner of nearly a full turn.
_MAX_CROSSING = 1.5


def subdivide(points: np.ndarray, cells: np.ndarray, sensors: np.ndarray, curved_sides: CurvedSides) -> Quads:
    """Cut each triangle or quadrilateral into one quadrilateral for each of its corners.

    `cells` is [cell, 4], with corners in order round each and -1 for a triangle's fourth. `sensors` is
    [cell, floor / ceiling].
    """
    subdivision = _Subdivision(points, curved_sides)
    for parent, corners in enumerate(cells.tolist()):
        subdivision.add_cell([corner for corner in corners if corner >= 0], parent)
    return from_corners(
        np.array(subdivision.points), np.array(subdivision.quads), sensors[subdivision.parents], subdivision.midpoints
    )


def folded_cells(points: np.ndarray, cells: np.ndarray, curved_sides: CurvedSides) -> np.ndarray:
    """Return the numbers of the `cells` that `subdivide` would cut into a quadrilateral that is not sound."""
    # Each quadrilateral inherits its cell's row, which here holds the cell's number in place of its sensors.
    plan = subdivide(points, cells, np.arange(len(cells))[:, None], curved_sides)
    return np.unique(plan.sensors[plan.is_folded()])


class _Subdivision:
    """The quadrilaterals made so far, with their points and the given cell that each came from."""

    def __init__(self, points: np.ndarray, curved_sides: CurvedSides) -> None:
        self.points = list(points)
        self.quads: list[list[int]] = []
        self.parents: list[int] = []
        self.midpoints: Midpoints = {}
        self._curved_sides = curved_sides
        self._side_nodes: dict[tuple[int, int], int] = {}

    def add_cell(self, corners: list[int], parent: int, may_cut_at_centre: bool = True) -> None:
        """Add the quadrilaterals of a cell, whose `corners` are in order round it."""
        count = len(corners)
        sides = list(zip(corners, [*corners[1:], corners[0]], strict=True))
        angles = [self._angle(corners[k - 1], *sides[k]) for k in range(count)]
        if count == 4 and max(angles) > _FLAT_IN_QUADRILATERAL:
            flat, after, opposite, before = np.roll(corners, -np.argmax(angles)).tolist()
            self.add_cell([flat, after, opposite], parent)
            self.add_cell([flat, opposite, before], parent)
            return

        centre = self._add_point(self._centre(corners, sides))
        if max(angles) > _FLAT_IN_TRIANGLE and may_cut_at_centre:
            for start, end in sides:
                self.add_cell([start, end, centre], parent, may_cut_at_centre=False)
            return
        side_nodes = [self._side_node(start, end) for start, end in sides]
        for k in range(count):
            self.quads.append([corners[k], side_nodes[k], centre, side_nodes[k - 1]])
            self.parents.append(parent)

    def _add_point(self, point: np.ndarray) -> int:
        self.points.append(point)
        return len(self.points) - 1

    def _midpoint(self, start: int, end: int) -> np.ndarray:
        if (start, end) in self._curved_sides:
            return self._curved_sides[start, end][1]
        return (self.points[start] + self.points[end]) / 2

    def _side_node(self, start: int, end: int) -> int:
        """Return the node at the middle of a side, which the cells on both sides of it share."""
        if (start, end) not in self._side_nodes:
            node = self._add_point(self._midpoint(start, end))
            self._side_nodes[start, end] = self._side_nodes[end, start] = node
            if (start, end) in self._curved_sides:
                first_quarter, _, last_quarter = self._curved_sides[start, end]
                self.midpoints[start, node] = self.midpoints[node, start] = first_quarter
                self.midpoints[end, node] = self.midpoints[node, end] = last_quarter
        return self._side_nodes[start, end]

    def _centre(self, corners: list[int], sides: list[tuple[int, int]]) -> np.ndarray:
        """Return the centre of a cell with quadratic sides, by its shape functions."""
        midpoint_sum = np.sum([self._midpoint(start, end) for start, end in sides], axis=0)
        corner_sum = np.sum([self.points[corner] for corner in corners], axis=0)
        if len(corners) == 4:
            return midpoint_sum / 2 - corner_sum / 4
        return (4 * midpoint_sum - corner_sum) / 9

    def _tangent(self, start: int, end: int) -> np.ndarray:
        """Return the direction in which a quadratic side leaves its start, as a complex number."""
        return (4 * self._midpoint(start, end) - self.points[end] - 3 * self.points[start]) @ [1, 1j]

    def _angle(self, before: int, corner: int, after: int) -> float:
        """Return the cell's angle at a corner, between the tangents of its two sides, in radians."""
        angle = np.angle(self._tangent(corner, before) / self._tangent(corner, after))
        return float((angle + _MAX_CROSSING) % (2 * np.pi) - _MAX_CROSSING)
