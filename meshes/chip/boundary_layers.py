"""Thin layers, cut off a plan's cells along side walls and round the edges of sensors.

A corner's *excess* is how many times too thick the cells at it are. A corner is *marked* with the share of its sides
that is to be cut off, or with 0. The factors are empirical: they trade the number of cells against their shape.
"""

from collections.abc import Callable

import numpy as np

from ...model.geometry.mesh import INLET, SQUARE_NODES, WALL
from .extrusion import INNER
from .quads import CENTRE_NODE, CORNER_NODES, SIDE_NODES, Quads, number_nodes, shape_functions
from .sizing import Sizes

_MAX_LAYERS = 8
#: The most by which one layer is thinner than the cell that it is cut from.
_MAX_THINNING = 6.0
#: A corner is marked if its excess is over this.
_TOLERATED_EXCESS = 1.5
#: A cut at least halves a cell.
_MIN_THINNING = 2.0

# Along side walls.
_WALL_ALLOWANCE = 1.3  # cells are aimed at this many times `Sizes.at_wall`
_LAYER_EXTENSION = 4  # a layer goes on for up to this many sides past where it is needed,
_MIN_EXCESS_TO_EXTEND = 0.6  # while the excess there is over this

# The pieces of a cell, by which of its corners are marked. Other patterns are these, turned. Here 0 to 3 are the
# corners in order round the cell, 4 to 7 lie on the side after each, and 8 is inside.
_ROUND_ONE_CORNER = [[0, 4, 8, 7], [4, 1, 2, 8], [7, 8, 2, 3]]
_PIECES: dict[tuple[int, ...], list[list[int]]] = {
    (0, 0, 0, 0): [[0, 1, 2, 3]],
    (1, 1, 1, 1): [[0, 1, 2, 3]],
    (1, 0, 0, 0): _ROUND_ONE_CORNER,
    (0, 1, 1, 1): _ROUND_ONE_CORNER,
    (1, 1, 0, 0): [[0, 1, 5, 7], [7, 5, 2, 3]],
    (1, 0, 1, 0): [[0, 4, 8, 7], [1, 5, 8, 4], [2, 6, 8, 5], [3, 7, 8, 6]],
}


class LayeredPlan:
    """A plan from which thin layers are cut, along the sides and round the corners that are marked.

    Each new cell lies in one of the first plan's, its parent, and is held by its place in that cell's unit square. So a
    thin layer follows a curved edge. `parents` has the parent of each cell.
    """

    def __init__(self, plan: Quads) -> None:
        self.parents = np.arange(len(plan.cells))
        self._plan = plan
        self._corners = plan.cells[:, CORNER_NODES]
        # `SQUARE_NODES` counts in half sides, from 0 to 2.
        self._corner_places = np.tile(SQUARE_NODES[CORNER_NODES] / 2, (len(plan.cells), 1, 1))

    @property
    def places(self) -> np.ndarray:
        """Where each cell's nine nodes lie in its parent's unit square, as [cell, node, coordinate]."""
        x, y = SQUARE_NODES.T / 2
        return _bilinear_weights(x, y) @ self._corner_places

    def quads(self) -> Quads:
        """Return the plan as it is now. This also renumbers the corners without gaps, as `cut` then takes them."""
        self._corners = np.unique(self._corners, return_inverse=True)[1].reshape(-1, 4)
        cells = number_nodes(self._corners)
        points = np.empty((cells.max() + 1, 2))
        points[cells] = shape_functions(self.places) @ self._plan.points[self._plan.cells[self.parents]]
        return Quads(points, cells, self._plan.sensors[self.parents])

    def cut(self, marks: np.ndarray) -> None:
        """Cut off one layer. `marks` has an entry for each node of the last `quads()`, of which corners count."""
        cells = number_nodes(self._corners)
        is_uncut = np.ones(len(cells), bool)
        corners = []
        corner_places = []
        parents = []
        for turn in range(4):
            order = np.roll(np.arange(4), -turn)
            # Each cell's nodes in the numbering of `_PIECES`, starting from corner `turn`.
            nodes = cells[:, [*np.take(CORNER_NODES, order), *np.take(SIDE_NODES, order), CENTRE_NODE]]
            turned_places = self._corner_places[:, order]
            corner_marks = marks[nodes[:, :4]]
            for pattern, pieces in _PIECES.items():
                matches = is_uncut & ((corner_marks > 0) == pattern).all(axis=1)
                is_uncut &= ~matches
                node_places = _places_of_cuts(turned_places[matches], corner_marks[matches], pattern)
                for piece in pieces:
                    corners.append(nodes[matches][:, piece])
                    corner_places.append(node_places[:, piece])
                    parents.append(self.parents[matches])
        self._corners = np.concatenate(corners)
        self._corner_places = np.concatenate(corner_places)
        self.parents = np.concatenate(parents)


def _bilinear_weights(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the weights of a square's corners, in order round it, at the points (x, y): [point, corner]."""
    return np.column_stack(((1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y))


def _places_of_cuts(corner_places: np.ndarray, corner_marks: np.ndarray, pattern: tuple[int, ...]) -> np.ndarray:
    """Return the places of the nine nodes of `_PIECES`, as [cell, node, coordinate], for cells of one pattern."""
    # Each side is cut at its marked end's share from that end.
    along_side = np.where(pattern, corner_marks, 1 - np.roll(corner_marks, -1, axis=1))
    on_sides = corner_places + along_side[..., None] * (np.roll(corner_places, -1, axis=1) - corner_places)
    if _PIECES[pattern] == _ROUND_ONE_CORNER:
        x = along_side[:, 0]
        y = 1 - along_side[:, 3]
    else:
        x = y = np.full(len(corner_places), 0.5)
    inside = _bilinear_weights(x, y)[:, None] @ corner_places
    return np.concatenate((corner_places, on_sides, inside), axis=1)


def cut_layers(plan: Quads, excess_of: Callable[[Quads], np.ndarray]) -> LayeredPlan:
    """Cut layers off a plan until its cells are thin enough. `excess_of` gives the excess at each node of a plan."""
    layered = LayeredPlan(plan)
    for _ in range(_MAX_LAYERS):
        marks = _marks(excess_of(layered.quads()))
        if not marks.any():
            break
        layered.cut(marks)
    return layered


def _marks(excess: np.ndarray) -> np.ndarray:
    """Return how much of a cell to cut off next, so that the fewest layers, all in one ratio, remove its excess."""
    thinning = np.maximum(excess, _MIN_THINNING)
    layer_count = np.ceil(np.log(thinning) / np.log(_MAX_THINNING))
    return np.where(excess > _TOLERATED_EXCESS, thinning ** (-1 / layer_count), 0.0)


def excess_at_walls(plan: Quads, tags: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Return the excess at each node for the layers along side walls. `tags` has one for each of the plan's sides."""
    is_wall = tags == WALL
    wall_ends = plan.sides.ends[is_wall]
    excess = _thickness(plan, is_wall) / (_WALL_ALLOWANCE * sizes.at_wall)
    # Each end of a layer costs cells and bends the rest, so a layer goes on while it can.
    for _ in range(_LAYER_EXTENSION):
        reached = wall_ends[excess[wall_ends].max(axis=1) > _TOLERATED_EXCESS]
        can_go_on = excess[reached] > _MIN_EXCESS_TO_EXTEND
        excess[reached] = np.where(can_go_on, np.maximum(excess[reached], _MIN_THINNING), excess[reached])
    return excess


def excess_at_sensor_edges(plan: Quads, tags: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Return the excess at each node for the layers along sensors' edges. It is the same all round each sensor.

    An edge on a side wall leaves the flux smooth, and needs no layer. One on the inlet does.
    """
    sensors = plan.sensors[plan.sides.cells]  # [side, cell on it, floor / ceiling]
    # An inlet's side has no second cell, so count what lies beyond it as bare.
    sensors[tags == INLET, 1] = -1
    is_edge = (sensors[:, 0] != sensors[:, 1]) & np.isin(tags, (INNER, INLET))[:, None]
    edges, walls = np.nonzero(is_edge)
    edge_sensors = sensors[edges, :, walls]
    edge_ends = plan.sides.ends[edges]
    thickness = _thickness(plan, edges)
    excess = np.zeros(len(plan.points))
    for sensor in np.unique(edge_sensors[edge_sensors >= 0]):
        nodes = edge_ends[(edge_sensors == sensor).any(axis=1)]
        excess[nodes] = np.maximum(excess[nodes], np.median(thickness[nodes]) / sizes.at_edge[sensor])
    return excess


def _thickness(plan: Quads, chosen_sides: np.ndarray) -> np.ndarray:
    """Return, at each end of the chosen sides, the mean length of the sides that lead away from them. Elsewhere 0."""
    ends = plan.sides.ends
    node_count = len(plan.points)
    is_chosen = np.zeros(node_count, bool)
    is_chosen[ends[chosen_sides]] = True
    leading_away = ends[is_chosen[ends].sum(axis=1) == 1]
    starts = leading_away[is_chosen[leading_away]]
    total_length = np.bincount(starts, plan.lengths(leading_away), node_count)
    return total_length / np.maximum(np.bincount(starts, minlength=node_count), 1)
