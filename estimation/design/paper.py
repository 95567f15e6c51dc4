"""The paper's analysis of the estimator: Gamma, H(A), the range [A^m, A^n] and N*.

H(A) is the information that a lone sensor gives at the concentration A: the sum over its readings of (dg/dA)^2. In a
row, each sensor lets the share alpha of the analyte by, so the next one gives alpha^2 H(alpha A). Near saturation
that can be more than H(A). The range where it is, [A^m, A^n], is called the rising range here, and N* is the number of
sensors up to which each tells more than the one before. Gamma is the sum over sensors of (dg/dA)^2 at equilibrium.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy  # It loads scipy.optimize on first use.

from ...model.case import Case
from ...model.solver import Solver, SolverFactory
from .sampling import Sampling, Schedule, with_sensors

#: The ends of ranges are located to this tolerance in ln(concentration), which is far under any table's error.
ROOT_TOLERANCE = 1e-11

# The settings below are empirical.

# To reach equilibrium, a run is made this many times longer, at most this often, until the slopes change by under this
# share over its second half.
_LENGTHENING = 100
_MOST_LENGTHENINGS = 5
_SETTLED_SHARE = 1e-3
# A slope under this share of the response is the solver's own error, and counts as zero.
_NEGLIGIBLE_SLOPE = 1e-7
# For the rising range: the table's relative error of concentration, and the number of points at which H is found.
_TABLE_TOLERANCE = 1e-5
_GRID_POINTS = 600
# Where A^2 H(A) is under this share of its peak, a rise is not believed.
_NEGLIGIBLE_INFORMATION = 1e-8


def equilibrium_slopes(case: Case, solver: Solver) -> np.ndarray:
    """Return A* dg/dA* for each sensor after a very long time. The sum of their squares is Gamma A*^2.

    They are zero where the end state forgets the concentration, as after a wash or with irreversible binding.
    """
    if case.inlet.fractions[-1] == 0:
        return np.zeros(case.sensor_count)
    end = float(case.switches.max(initial=case.end))
    for _ in range(_MOST_LENGTHENINGS):
        end *= _LENGTHENING
        response = solver.solve(case, np.array([end / 2, end]), sensitivity=True)
        assert response.sensitivity is not None
        halfway_slopes, slopes = response.sensitivity
        negligible = _NEGLIGIBLE_SLOPE * np.abs(response.values - case.resting_signals).max()
        if np.abs(slopes - halfway_slopes).max() <= _SETTLED_SHARE * np.abs(slopes).max() + negligible:
            break
    return np.where(np.abs(slopes) > negligible, slopes, 0.0)


@dataclass(frozen=True, eq=False)
class RisingRange:
    """The concentrations at which alpha^2 H(alpha A) > H(A), so that a sensor tells more than the one before it.

    Attributes:
        alpha: The share of the analyte that one sensor lets by.
        concentrations: A grid of A, in mol/m^3.
        information: H(A) on that grid.
        depleted: alpha^2 H(alpha A) on that grid.
        bounds: A^m and A^n in mol/m^3, or None if there is no such range. An end that lies beyond a blank or
            saturation is None.
    """

    alpha: float
    concentrations: np.ndarray = field(repr=False)
    information: np.ndarray = field(repr=False)
    depleted: np.ndarray = field(repr=False)
    bounds: tuple[float | None, float | None] | None

    def n_star(self, concentration: float) -> int | None:
        """Return N* by the paper's formula, for an inlet concentration in mol/m^3.

        It is None if the concentration is outside the range, or if the range has no lower end.
        """
        low, high = self.bounds or (None, None)
        if low is None or not low <= concentration <= (high or np.inf):
            return None
        # Sensor k sees alpha^(k - 1) A. N* is one more than the number of sensors that see at least A^m.
        return int(np.log(low / concentration) // np.log(self.alpha)) + 2


def rising_range(case: Case, compartments: SolverFactory, sampling: Sampling) -> RisingRange:
    """Find the rising range of a row of equal sensors. Of several, it is the one nearest the case's concentration.

    `compartments` makes solvers of the paper's own model, for which alone this analysis holds.
    """
    alpha = float(case.channel.pass_fractions[0])
    schedule = Schedule(with_sensors(case, 1), sampling)
    table = schedule.table(compartments(schedule.case))
    table.refine(_TABLE_TOLERANCE)

    def scaled_information(x: float) -> float:
        """Return A^2 H(A). At alpha A, this already holds the factor alpha^2."""
        return float((table(x).slope ** 2).sum())

    def rise(x: float) -> float:
        return scaled_information(x + np.log(alpha)) - scaled_information(x)

    grid = np.linspace(table.knots[0] - np.log(alpha), table.knots[-1], _GRID_POINTS)
    scaled = np.array([scaled_information(x) for x in grid])
    rises = np.array([rise(x) for x in grid])

    def end_after(k: int) -> float:
        return float(np.exp(scipy.optimize.brentq(rise, grid[k], grid[k + 1], xtol=ROOT_TOLERANCE)))

    is_rising = (rises > 0) & (scaled > _NEGLIGIBLE_INFORMATION * scaled.max())
    bounds = None
    if is_rising.any():
        nearest = np.flatnonzero(is_rising)[np.abs(grid[is_rising] - np.log(case.concentration)).argmin()]
        # A root is sought only between grid points whose signs differ. On a side with no such pair, the end is open.
        sign_changes = np.flatnonzero(np.diff(rises > 0))
        below = sign_changes[sign_changes < nearest]
        above = sign_changes[sign_changes >= nearest]
        low = end_after(below[-1]) if below.size else None
        high = end_after(above[0]) if above.size else None
        bounds = low, high
    squared_concentrations = np.exp(2 * grid)
    return RisingRange(
        alpha=alpha,
        concentrations=np.exp(grid),
        information=scaled / squared_concentrations,
        depleted=(scaled + rises) / squared_concentrations,
        bounds=bounds,
    )
