"""Checks that a mesh's cells fill their space just once: none is inside out, and none lies over another.

Messages are worded to follow the file's name.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ...model.errors import InputError
from ...model.geometry.mesh import FACETS, number_rows
from .cell_maps import CellMap, jacobian_signs

#: Says where the first of some cells or facets lies. They are given as [entity, node].
type Locator = Callable[[np.ndarray], str]

#: Two cells agree on a curved facet if its nodes differ by under this share of its size, which allows for rounding.
_FACET_MISMATCH = 1e-6
#: A point is looked for in this many of the cells that have their centres nearest to it.
_NEAREST_CELLS = 12
#: Newton's method takes at most this many steps to find a point's place in the reference cell.
_NEWTON_STEPS = 8
#: No step is longer than this, where the reference cell's side is 1.
_MAX_NEWTON_STEP = 0.5
#: The place is found if the last step is shorter than this.
_PLACE_TOLERANCE = 1e-8
#: A cell's curved sides may reach past its nodes' box by this share of the box.
_BOX_MARGIN = 0.15
#: A probe lies just outside a facet, by this share of the distance from its cell's centre to the facet's middle.
_PROBE_SHARE = 1e-4
#: So many points are looked for at once. It bounds the memory.
_BATCH = 2000


def check_cells(kind: str, points: np.ndarray, cells: np.ndarray, near: Locator) -> None:
    """Refuse cells that are flat, turned inside out, folded over a neighbour, or laid over others.

    A cell's nodes may go round it either way.
    """
    cell_map = CellMap(kind, cells.shape[1])
    signs = jacobian_signs(kind, points, cells)
    if not signs.all():
        where = near(cells[signs == 0])
        if cell_map.order == 1:
            raise InputError(f"has a flat or non-convex cell {where}. Mesh that part again.")
        raise InputError(
            f"has {(signs == 0).sum()} curved cell(s) that are flat or partly inside out, one of them {where}. Let "
            "Gmsh mend them (Mesh.HighOrderOptimize = 2), or make the cells shorter along curved walls."
        )

    facets = cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0]))
    (numbers,) = number_rows(facets)
    cell_counts = np.bincount(numbers)[numbers]
    if (cell_counts > 2).any():
        raise InputError(f"has cells that overlap {near(facets[cell_counts > 2])}. Fragment the geometry.")

    # The two cells on a facet must lie on opposite sides of it.
    sides = np.outer(signs, _reference_sides(kind, cell_map)).ravel() * _directions(facets)
    is_folded = np.abs(np.bincount(numbers, sides))[numbers] > 1
    if is_folded.any():
        raise InputError(f"has cells that are folded over each other {near(facets[is_folded])}. Mesh that part again.")

    if cell_map.order == 2:
        is_torn = _is_torn(kind, points, cells, numbers, sides) & (cell_counts == 2)
        if is_torn.any():
            raise InputError(
                f"has cells that curve their common side differently {near(facets[is_torn])}. Mesh that part again."
            )

    # With no fold, parts of the mesh can overlap only if their boundaries run into each other.
    outer_cells = cells[np.unique(np.flatnonzero(cell_counts == 1) // len(FACETS[kind]))]
    centres = cell_map.weights(cell_map.centre[None])[0] @ points[outer_cells]
    is_covered = _is_in_another_cell(cell_map, points[outer_cells], centres, np.arange(len(outer_cells)))
    if is_covered.any():
        raise InputError(f"has cells that overlap {near(outer_cells[is_covered])}. Fragment the geometry.")


def is_inside_liquid(kind: str, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return for each facet that `boundary_facets` gives whether cells lie behind it too, as at a seam left open."""
    cell_map = CellMap(kind, cells.shape[1])
    (numbers,) = number_rows(cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0])))
    facet_cells, local_facets = np.divmod(np.flatnonzero(np.bincount(numbers)[numbers] == 1), len(FACETS[kind]))
    outer_cells, facet_cells = np.unique(facet_cells, return_inverse=True)
    nodes = points[cells[outer_cells]]
    middles = cell_map.node_places[np.array(FACETS[kind])].mean(axis=1)
    weights = cell_map.weights(middles + _PROBE_SHARE * (middles - cell_map.centre))
    probes = np.einsum("fn,fnx->fx", weights[local_facets], nodes[facet_cells])
    return _is_in_another_cell(cell_map, nodes, probes, facet_cells)


def _reference_sides(kind: str, cell_map: CellMap) -> np.ndarray:
    """Return for each facet of the reference cell the side, 1 or -1, that the cell is on, by its corners' order."""
    corners = cell_map.node_places[np.array(FACETS[kind])[:, : cell_map.dimensions]]
    return np.sign(np.linalg.det(corners - cell_map.centre))


def _directions(facets: np.ndarray) -> np.ndarray:
    """Return 1 or -1 for each facet. It changes if the facet's corners are listed the other way round."""
    if facets.shape[1] == 2:
        return np.sign(facets[:, 1] - facets[:, 0])
    # A quadrilateral's corners are stored row by row. The way round shows in the lowest corner's two neighbours.
    rings = facets[:, [0, 1, 3, 2]] if facets.shape[1] == 4 else facets
    rows, lowest = np.arange(len(rings)), rings.argmin(axis=1)
    return np.sign(rings[rows, lowest - 1] - rings[rows, (lowest + 1) % rings.shape[1]])


def _is_torn(kind: str, points: np.ndarray, cells: np.ndarray, numbers: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return for each facet of each second-order cell whether the cell across it puts the nodes on it elsewhere.

    `numbers` tells which facets are the same, and `sides` has opposite signs for the two cells on one.
    """
    places = CellMap(kind, cells.shape[1]).node_places
    middles, sizes = [], []
    for corners in FACETS[kind]:
        first, *others = places[list(corners[: places.shape[1]])]
        is_on_facet = [np.linalg.matrix_rank(np.array([*others, place]) - first) == len(others) for place in places]
        nodes = points[cells[:, is_on_facet]]
        middles.append(nodes[:, len(corners) :].mean(axis=1))
        sizes.append(np.ptp(nodes, axis=1).max(axis=1))
    # With their opposite signs, the two cells' middles of a facet cancel if they agree.
    signed_middles = sides[:, None] * np.stack(middles, axis=1).reshape(len(numbers), -1)
    mismatches = np.linalg.norm([np.bincount(numbers, coordinate) for coordinate in signed_middles.T], axis=0)
    return mismatches[numbers] > _FACET_MISMATCH * np.column_stack(sizes).ravel()


def _is_in_another_cell(cell_map: CellMap, nodes: np.ndarray, probes: np.ndarray, homes: np.ndarray) -> np.ndarray:
    """Return whether each probe lies in a cell besides its home. `nodes` is [cell, node, coordinate].

    Only the nearest cells are tried, so a probe may be missed, but none is found wrongly.
    """
    tree = KDTree(nodes.mean(axis=1))
    margins = _BOX_MARGIN * np.ptp(nodes, axis=1)
    lows, highs = nodes.min(axis=1) - margins, nodes.max(axis=1) + margins
    is_found = np.zeros(len(probes), bool)
    for start in range(0, len(probes), _BATCH):
        batch = probes[start : start + _BATCH]
        _, nearest = tree.query(batch, range(1, 1 + min(_NEAREST_CELLS, len(nodes))))
        is_in_box = ((lows[nearest] <= batch[:, None]) & (batch[:, None] <= highs[nearest])).all(axis=-1)
        rows, columns = np.nonzero(is_in_box & (nearest != homes[start : start + _BATCH, None]))
        is_held = _holds_origin(cell_map, nodes[nearest[rows, columns]] - batch[rows, None])
        is_found[start + rows[is_held]] = True
    return is_found


def _holds_origin(cell_map: CellMap, nodes: np.ndarray) -> np.ndarray:
    """Return whether each cell has the origin in it or on its boundary."""
    places = np.tile(cell_map.centre, (len(nodes), 1))
    is_held = np.zeros(len(nodes), bool)
    sought = np.arange(len(nodes))
    for _ in range(_NEWTON_STEPS):
        tangents = cell_map.slopes(places) @ nodes[sought]
        # Outside its cell a map may be singular.
        is_regular = np.linalg.det(tangents) != 0
        sought, places, tangents = sought[is_regular], places[is_regular], tangents[is_regular]
        positions = cell_map.weights(places)[:, None] @ nodes[sought]
        steps = np.linalg.solve(tangents.swapaxes(1, 2), -positions.swapaxes(1, 2))[..., 0]
        lengths = np.abs(steps).max(axis=1)
        places = places + steps * (_MAX_NEWTON_STEP / np.maximum(lengths, _MAX_NEWTON_STEP))[:, None]
        depths = cell_map.depth(places)
        is_held[sought] = (lengths < _PLACE_TOLERANCE) & (depths > -_PLACE_TOLERANCE)
        # A place that is farther outside than its step was long is given up.
        goes_on = (lengths >= _PLACE_TOLERANCE) & (depths > -np.minimum(lengths, _MAX_NEWTON_STEP))
        sought, places = sought[goes_on], places[goes_on]
    return is_held
