"""Plans of second-order quadrilaterals: made from Gmsh's cells, and cut into thin layers along edges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.geometry.mesh import FACETS, SQUARE, row_numbers

#: A cell's corners in their order round it, and the nodes between them.
ROUND, BETWEEN = [0, 1, 3, 2], [4, 6, 7, 5]

#: For the two ends of a side that follows a curve, the points a quarter, a half and three quarters along it.
type Bends = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Quads:
    """`sensors` has the one on each cell's floor and ceiling, or -1."""

    points: np.ndarray
    cells: np.ndarray
    sensors: np.ndarray

    @cached_property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each side, and the cells on it. On the boundary the second is -1."""
        ends = self.cells[:, FACETS["quadrilateral"]].reshape(-1, 2)
        (numbers,) = row_numbers(ends)
        first, last = np.unique(numbers, return_index=True)[1], np.unique(numbers[::-1], return_index=True)[1]
        last = len(ends) - 1 - last
        return ends[first], np.column_stack((first // 4, np.where(last > first, last // 4, -1)))

    def lengths(self, ends: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.points[ends[:, 0]] - self.points[ends[:, 1]], axis=1)

    def is_sound(self) -> bool:
        """Whether no cell folds over."""
        return bool((soundness(self.points[self.cells]) > 0.01).all())


def quadratics(x: np.ndarray) -> np.ndarray:
    """Lagrange's polynomials for the nodes 0, 1/2 and 1, along a new last axis."""
    return np.stack(((1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)), axis=-1)


def shapes(places: np.ndarray) -> np.ndarray:
    """The weight of each of a cell's nine nodes at these places in it."""
    return quadratics(places[..., 0])[..., SQUARE[:, 0]] * quadratics(places[..., 1])[..., SQUARE[:, 1]]


def soundness(nodes: np.ndarray) -> np.ndarray:
    """Of cells as [..., node, coordinate]: their Jacobian's least value over its largest size."""
    places = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), axis=-1).reshape(-1, 2)
    along, across = ((shapes(places + step) - shapes(places - step)) @ nodes for step in np.eye(2))
    turns = along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0]
    return turns.min(axis=-1) / np.abs(turns).max(axis=-1)


def _nine_nodes(corners: np.ndarray) -> np.ndarray:
    """Cells from their corners in order round them. The new nodes are numbered after those."""
    (sides,) = row_numbers(np.stack((corners, np.roll(corners, -1, axis=1)), axis=-1).reshape(-1, 2))
    cells = np.empty((len(corners), 9), np.int64)
    cells[:, ROUND], cells[:, BETWEEN] = corners, corners.max() + 1 + sides.reshape(-1, 4)
    cells[:, 8] = cells[:, :8].max() + 1 + np.arange(len(cells))
    return cells


def from_corners(points: np.ndarray, corners: np.ndarray, sensors: np.ndarray, middles: Bends | None = None) -> Quads:
    """Sides are straight, unless `middles` has a point for their ends."""
    cells = _nine_nodes(corners)
    nodes = np.zeros((cells.max() + 1, 2))
    nodes[: len(points)], after = points, np.roll(corners, -1, axis=1)
    nodes[cells[:, BETWEEN]] = (points[corners] + points[after]) / 2
    for start, end, node in zip(corners.flat, after.flat, cells[:, BETWEEN].flat, strict=True) if middles else ():
        if middles and (start, end) in middles:
            nodes[node] = middles[start, end]
    nodes[cells[:, 8]] = 2 * nodes[cells[:, BETWEEN]].mean(axis=1) - points[corners].mean(axis=1)
    return Quads(nodes, cells, sensors)


def quartered(points: np.ndarray, cells: np.ndarray, sensors: np.ndarray, bends: Bends) -> Quads:
    """Each triangle or quadrilateral is cut into one quadrilateral for each of its corners."""
    nodes, sides, middles = list(points), dict[tuple[int, int], int](), {}
    corners, owners = list[list[int]](), list[int]()

    def add(point: np.ndarray) -> int:
        nodes.append(point)
        return len(nodes) - 1

    def half_way(start: int, end: int) -> np.ndarray:
        return bends[start, end][1] if (start, end) in bends else (nodes[start] + nodes[end]) / 2

    def node_between(start: int, end: int) -> int:
        if (start, end) not in sides:
            sides[start, end] = sides[end, start] = node = add(half_way(start, end))
            for other, point in zip((start, end), bends[start, end][::2], strict=True) if (start, end) in bends else ():
                middles[other, node] = middles[node, other] = point
        return sides[start, end]

    def opening(before: int, corner: int, after: int) -> float:
        """The angle between the tangents."""
        a, b = ((4 * half_way(corner, own) - nodes[own] - 3 * nodes[corner]) @ [1, 1j] for own in (after, before))
        return float((np.angle(b / a) + 1.5) % (2 * np.pi) - 1.5)

    def cut(ring: list[int], owner: int, depth: int) -> None:
        after, count = [*ring[1:], ring[0]], len(ring)
        between = np.sum([half_way(*ends) for ends in zip(ring, after, strict=True)], axis=0)
        total = np.sum([nodes[own] for own in ring], axis=0)
        centre = between / 2 - total / 4 if count == 4 else (4 * between - total) / 9
        angles = [opening(ring[k - 1], ring[k], after[k]) for k in range(count)]
        # A flat corner would leave a cell with no area there, so it is shared between two.
        if count == 4 and max(angles) > 2.5:
            a, b, c, d = np.roll(ring, -np.argmax(angles)).tolist()
            parts = [[a, b, c], [a, c, d]]
        elif max(angles) > 2.9 and depth < 2:
            node = add(centre)
            parts, depth = [[*ends, node] for ends in zip(ring, after, strict=True)], 2
        else:
            node, halves = add(centre), [node_between(*ends) for ends in zip(ring, after, strict=True)]
            corners.extend([ring[k], halves[k], node, halves[k - 1]] for k in range(count))
            owners.extend([owner] * count)
            return
        for part in parts:
            cut(part, owner, depth + 1)

    for owner, cell in enumerate(cells.tolist()):
        cut([own for own in cell if own >= 0], owner, 0)
    return from_corners(np.array(nodes), np.array(corners), sensors[owners], middles)


# For the corners that are marked, the pieces of a cell. 0 to 3 are corners, 4 to 7 follow them, and 8 is inside.
_CORNER = [[0, 4, 8, 7], [4, 1, 2, 8], [7, 8, 2, 3]]
_PIECES = {
    (0, 0, 0, 0): [[0, 1, 2, 3]],
    (1, 1, 1, 1): [[0, 1, 2, 3]],
    (1, 0, 0, 0): _CORNER,
    (0, 1, 1, 1): _CORNER,
    (1, 1, 0, 0): [[0, 1, 5, 7], [7, 5, 2, 3]],
    (1, 0, 1, 0): [[0, 4, 8, 7], [1, 5, 8, 4], [2, 6, 8, 5], [3, 7, 8, 6]],
}


class Layers:
    """Cuts thin layers off a plan's cells, along the sides and round the corners that are marked.

    Each new cell lies in one of the plan's, its parent, at `places`. So a thin layer follows a curved edge.
    """

    def __init__(self, plan: Quads) -> None:
        self._plan, self._corners, self.parents = plan, plan.cells[:, ROUND], np.arange(len(plan.cells))
        self._places = np.tile(SQUARE[ROUND] / 2, (len(plan.cells), 1, 1))

    @property
    def places(self) -> np.ndarray:
        """[cell, node, coordinate]"""
        x, y = SQUARE.T / 2
        return np.column_stack(((1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y)) @ self._places

    def quads(self) -> Quads:
        """Corners are numbered as `cut` takes them."""
        self._corners = np.unique(self._corners, return_inverse=True)[1].reshape(-1, 4)
        cells, plan = _nine_nodes(self._corners), self._plan
        points = np.empty((cells.max() + 1, 2))
        points[cells] = shapes(self.places) @ plan.points[plan.cells[self.parents]]
        return Quads(points, cells, plan.sensors[self.parents])

    def cut(self, shares: np.ndarray) -> None:
        """A corner is marked by the share of its sides that is to be cut off."""
        cells, pieces, left = _nine_nodes(self._corners), [], np.ones(len(self._corners), bool)
        for turn in range(4):
            ring = np.roll(np.arange(4), -turn)
            nodes, places = cells[:, [*np.take(ROUND, ring), *np.take(BETWEEN, ring), 8]], self._places[:, ring]
            for pattern, parts in _PIECES.items():
                chosen = left & ((shares[nodes[:, :4]] > 0) == pattern).all(axis=1)
                left &= ~chosen
                own, here = places[chosen], shares[nodes[chosen, :4]]
                along = np.where(pattern, here, 1 - np.roll(here, -1, axis=1))
                x, y = (along[:, 0], 1 - along[:, 3]) if parts is _CORNER else np.full((2, len(own)), 0.5)
                inside = np.column_stack(((1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y))[:, None] @ own
                every = np.concatenate((own, own + along[..., None] * (np.roll(own, -1, axis=1) - own), inside), axis=1)
                pieces += [(nodes[chosen][:, part], every[:, part], self.parents[chosen]) for part in parts]
        self._corners, self._places, self.parents = map(np.concatenate, zip(*pieces, strict=True))
