"""Moving a plan's free corners until no cell is folded or pinched. Gmsh's straight cells know nothing of bulges."""

import numpy as np

from .quads import BETWEEN, ROUND, Quads, soundness

_GOOD, _SWEEPS = 0.12, 12
_MOVES = np.outer([0.08, 0.25], np.exp(2j * np.pi * np.arange(8) / 8)).ravel()


def untangle(plan: Quads) -> None:
    ends, cells = plan.sides
    held = np.zeros(len(plan.points), bool)
    held[ends[(cells[:, 1] < 0) | (plan.sensors[cells[:, 0]] != plan.sensors[cells[:, 1]]).any(axis=1)]] = True
    corners = plan.cells[:, ROUND]
    order = np.argsort(corners, axis=None)
    starts = np.searchsorted(corners.flat[order], np.arange(corners.max() + 2))
    for sweep in range(_SWEEPS):
        found = soundness(plan.points[plan.cells])
        poor = np.unique(corners[found < (_GOOD if sweep < 3 else 0.02)])
        if sweep > 5:
            # A corner may need its neighbours to make room.
            poor = np.unique(corners[np.isin(corners, poor).any(axis=1)])
        for node in poor[~held[poor]]:
            _improve(plan, *np.divmod(order[starts[node] : starts[node + 1]], 4))


def _improve(plan: Quads, cells: np.ndarray, places: np.ndarray) -> None:
    """The corner that has these places in these cells takes the best of some moves. Its sides stay straight."""
    nodes, rows = plan.points[plan.cells[cells]], np.arange(len(cells))
    follows = np.zeros((len(cells), 9, 1))
    follows[rows, np.take(ROUND, places)], follows[:, 8] = 1.0, 0.25
    follows[rows, np.take(BETWEEN, places)] = follows[rows, np.take(BETWEEN, places - 1)] = 0.5
    moves = np.append(0, _MOVES) * np.ptp(nodes, axis=1).max(axis=1).min()
    trials = nodes + follows * np.column_stack((moves.real, moves.imag))[:, None, None]
    # The worst cell counts most, but not alone, or one that this corner cannot mend would block the rest.
    plan.points[plan.cells[cells]] = trials[np.exp(-15 * soundness(trials)).sum(axis=1).argmin()]
