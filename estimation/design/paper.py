"""The paper's analysis of the estimator: Gamma, H(A), the range [A^m, A^n] and N*."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from ...model.case import Case
from ...model.solver import Solver, SolverFactory
from .sampling import Sampling, Schedule, with_sensors


def equilibrium_slopes(case: Case, solver: Solver) -> np.ndarray:
    """A* dg/dA* of each sensor after a very long time. The sum of their squares is Gamma A*^2.

    They are zero where the end state forgets the concentration, as after a wash or with irreversible binding.
    """
    if case.inlet.fractions[-1] == 0:
        return np.zeros(case.sensor_count)
    end = float(case.switches.max(initial=case.end))
    for _ in range(5):
        end *= 100
        response = solver.solve(case, np.array([end / 2, end]), sensitivity=True)
        assert response.sensitivity is not None
        earlier, slopes = response.sensitivity
        unseen = 1e-7 * np.abs(response.values - case.resting_signals).max()
        if np.abs(slopes - earlier).max() <= 1e-3 * np.abs(slopes).max() + unseen:
            break
    return np.where(np.abs(slopes) > unseen, slopes, 0.0)


@dataclass(frozen=True, eq=False)
class RisingRange:
    """Where alpha^2 H(alpha A) > H(A), so that a depleted sensor tells more than the one before it.

    `information` is H at `concentrations`, and `depleted` is alpha^2 H(alpha A). An end that lies beyond
    saturation or a blank is None, and `bounds` itself is None if there is no such range.
    """

    alpha: float
    concentrations: np.ndarray = field(repr=False)
    information: np.ndarray = field(repr=False)
    depleted: np.ndarray = field(repr=False)
    bounds: tuple[float | None, float | None] | None

    def n_star(self, concentration: float) -> int | None:
        low, high = self.bounds or (None, None)
        if low is None or not low <= concentration <= (high or np.inf):
            return None
        return int(np.log(low / concentration) // np.log(self.alpha)) + 2


def rising_range(case: Case, compartments: SolverFactory, sampling: Sampling) -> RisingRange:
    """For a row of equal sensors. Of several such ranges, the one nearest the case's concentration."""
    alpha = float(case.channel.pass_fractions[0])
    schedule = Schedule(with_sensors(case, 1), sampling)
    table = schedule.table(compartments(schedule.case))
    table.refine(1e-5)

    def scaled(x: float) -> float:
        return float((table(x)[1] ** 2).sum())  # A^2 H(A), in which the factor alpha^2 cancels

    def gain(x: float) -> float:
        return scaled(x + np.log(alpha)) - scaled(x)

    grid = np.linspace(table.knots[0] - np.log(alpha), table.knots[-1], 600)
    own, gains = np.array([[scaled(x), gain(x)] for x in grid]).T
    rising = (gains > 0) & (own > 1e-8 * own.max())
    bounds = None
    if rising.any():
        nearest = np.flatnonzero(rising)[np.abs(grid[rising] - np.log(case.concentration)).argmin()]
        flips = np.flatnonzero(np.diff(gains > 0))
        before, after = flips[flips < nearest][-1:], flips[flips >= nearest][:1]
        low, high = (
            float(np.exp(scipy.optimize.brentq(gain, grid[k[0]], grid[k[0] + 1], xtol=1e-11))) if len(k) else None
            for k in (before, after)
        )
        bounds = low, high
    squares = np.exp(2 * grid)
    return RisingRange(alpha, np.exp(grid), own / squares, (own + gains) / squares, bounds)
