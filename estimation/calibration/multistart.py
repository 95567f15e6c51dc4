"""Finding the parameters that fit standards best."""

from dataclasses import dataclass

import numpy as np

from ...model.solver import Progress
from .objective import UNSEEN, Standards
from .run_residuals import REACH

_SCATTER, _WIDE_SCATTER = np.log(30), np.log(3000)
_SCREENED, _TRIED = 24, 2
_NEAR = 0.5


@dataclass(frozen=True, eq=False)
class Descent:
    logs: np.ndarray
    squares: float
    centre: np.ndarray  # of its bounds
    exhausted: bool

    @property
    def at_bound(self) -> np.ndarray:
        return np.abs(self.logs - self.centre) > 0.99 * REACH

    def beats(self, other: "Descent", size: int) -> bool:
        """Along a flat valley all starts tie, and the earlier one, which is nearer the user's own, should win."""
        return self.squares < other.squares * (1 - 1e-3) - size * UNSEEN**2


class _Joined(Exception):
    """A descent has come into a valley that is already known."""


def descend(
    problem: Standards, start: np.ndarray, centre: np.ndarray, tolerance: float, known: Descent | None = None
) -> Descent:
    """A fitted gain follows the others, with whichever sign suits them. Gives the `known` end once it nears that."""
    from scipy import optimize

    moving = problem.moving

    def logs(x: np.ndarray) -> np.ndarray:
        # SciPy sizes its first step by the start's distance from zero, so the origin is one e-fold away.
        shifted = start.copy()
        shifted[moving] += x - 1
        return shifted

    def residuals(x: np.ndarray, settle: bool = True) -> np.ndarray:
        return problem.residuals(logs(x), best_gain=True, settle=settle)

    def jacobian(x: np.ndarray) -> np.ndarray:
        here, step = residuals(x), 2e-3
        if known and np.abs(logs(x) - known.logs)[moving].max() < _NEAR and here @ here > known.squares:
            raise _Joined
        return np.column_stack([(residuals(x + shift, False) - here) / step for shift in step * np.eye(len(x))])

    origin = np.ones(moving.sum())
    if not moving.any():
        return Descent(start, float(np.sum(residuals(origin) ** 2)), centre, False)
    middle = (centre - start)[moving] + 1
    try:
        found = optimize.least_squares(
            residuals,
            origin,
            jacobian,
            bounds=(middle - REACH, middle + REACH),
            ftol=tolerance,
            xtol=max(1e-5, tolerance),
            gtol=None,
            max_nfev=60,
        )
    except _Joined:
        assert known
        return known
    return Descent(logs(found.x), 2 * found.cost, centre, found.status == 0)


def _scattered(count: int, dimensions: int, seed: int) -> np.ndarray:
    """A Latin hypercube from -1 to 1."""
    rng = np.random.default_rng(seed)
    strata = rng.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return 2 * (strata + rng.random(strata.shape)) / max(count, 1) - 1


def search(problem: Standards, starts: int, seed: int, progress: Progress | None) -> Descent:
    """From the case's values, and from others nearby."""
    origin, found = np.zeros(len(problem.names)), None
    for k, start in enumerate([origin, *_SCATTER * _scattered(starts - 1, len(origin), seed)]):
        own = descend(problem, start, origin, 1e-4, found)
        found = own if found is None or own.beats(found, problem.size) else found
        if progress:
            progress((k + 1) / (starts + 1))
    assert found
    return found


def search_again(problem: Standards, found: Descent, seed: int) -> Descent:
    """Past any bound that was met; then from the most promising points about the data's own scales, and far afield."""
    starts = [(found.logs, found.logs)] * bool(found.at_bound.any())
    for centre, scatter in ((problem.natural(), _SCATTER), (np.zeros(len(problem.names)), _WIDE_SCATTER)):
        points = centre + scatter * _scattered(_SCREENED, len(centre), seed + 1)
        squares = [np.sum(problem.residuals(point, best_gain=True) ** 2) for point in points]
        starts += [(points[k], centre) for k in np.argsort(squares)[:_TRIED]]
    for start, centre in starts:
        own = descend(problem, start, centre, 1e-4, found)
        found = own if own.beats(found, problem.size) else found
    return found
