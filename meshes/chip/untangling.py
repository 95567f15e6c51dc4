"""Moving a plan's free corners until no cell is folded or pinched.

Gmsh's straight cells know nothing of the curves that their sides are then bent to follow. A cell's quality is its
`jacobian_ratio`. The values here are empirical: they trade the time of meshing against the cells' shape.
"""

import numpy as np

from .quads import CENTRE_NODE, CORNER_NODES, SIDE_NODES, Quads, jacobian_ratio

_SWEEPS = 12
#: The first few sweeps work on all cells under a good quality, and the rest only on those that are nearly folded.
_SMOOTHING_SWEEPS, _GOOD_QUALITY, _PASSABLE_QUALITY = 3, 0.12, 0.02
#: From this sweep on, counted from 0, the neighbours of a poor cell's corners move too.
_FIRST_WIDE_SWEEP = 6
#: The moves that a corner tries, as complex shares of its smallest cell's size: none, and two lengths in eight ways.
_MOVES = np.append(0, np.outer([0.08, 0.25], np.exp(2j * np.pi * np.arange(8) / 8)).ravel())
#: A move is scored by the sum of exp(-this * quality) over its cells. So the worst cell counts most, but not alone, or
#: one that the corner cannot improve would block the rest.
_WORST_CELL_EMPHASIS = 15


def untangle(plan: Quads) -> None:
    """Improve a plan's poor cells by moving its points in place. The boundary and the sensors' edges stay.

    It may fail, so check `plan.is_sound()` afterwards.
    """
    sides = plan.sides
    on_sensor_edge = (plan.sensors[sides.cells[:, 0]] != plan.sensors[sides.cells[:, 1]]).any(axis=1)
    is_fixed = np.zeros(len(plan.points), bool)
    is_fixed[sides.ends[sides.on_boundary | on_sensor_edge]] = True

    # The entries of `corners.flat` that hold a node are uses[use_starts[node] : use_starts[node + 1]].
    corners = plan.cells[:, CORNER_NODES]
    uses = np.argsort(corners, axis=None)
    use_starts = np.searchsorted(corners.flat[uses], np.arange(corners.max() + 2))

    for sweep in range(_SWEEPS):
        wanted_quality = _GOOD_QUALITY if sweep < _SMOOTHING_SWEEPS else _PASSABLE_QUALITY
        to_move = np.unique(corners[jacobian_ratio(plan.points[plan.cells]) < wanted_quality])
        if sweep >= _FIRST_WIDE_SWEEP:
            # A corner may need its neighbours to make room.
            to_move = np.unique(corners[np.isin(corners, to_move).any(axis=1)])
        for node in to_move[~is_fixed[to_move]]:
            cells, positions = np.divmod(uses[use_starts[node] : use_starts[node + 1]], 4)
            _move_corner(plan, cells, positions)


def _move_corner(plan: Quads, cells: np.ndarray, positions: np.ndarray) -> None:
    """Give the best of `_MOVES` to the corner that has these positions round these cells. Its sides stay straight."""
    nodes = plan.points[plan.cells[cells]]
    rows = np.arange(len(cells))
    # The share of the corner's move that each node of each cell makes.
    follows = np.zeros((*nodes.shape[:2], 1))
    follows[rows, np.take(CORNER_NODES, positions)] = 1.0
    follows[rows, np.take(SIDE_NODES, positions)] = 0.5
    follows[rows, np.take(SIDE_NODES, positions - 1)] = 0.5
    follows[:, CENTRE_NODE] = 0.25

    moves = _MOVES * np.ptp(nodes, axis=1).max(axis=1).min()
    trials = nodes + follows * np.column_stack((moves.real, moves.imag))[:, None, None]
    penalties = np.exp(-_WORST_CELL_EMPHASIS * jacobian_ratio(trials)).sum(axis=1)
    plan.points[plan.cells[cells]] = trials[penalties.argmin()]
