"""Monte Carlo of the estimator: all replicates fitted together against one table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.solver import SolverFactory
from ..concentration.response_table import Table
from ..statistics.confidence import threshold
from .information import Readings
from .sampling import Sampling, Schedule

MAX_REPLICATES = 1_000_000
# Each batch has a random stream of its own, so it is the same on whichever rank it falls.
_BATCH = 250


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    """Results for arrays of the first 1, 2, ... sensors. Spreads and biases are shares of the concentration.

    `coverage` is how often the 95% profile interval, with estimated white noise, held the truth. `table_error` is
    the checked interpolation error near the truth, as a relative error of concentration.
    """

    relative_std: np.ndarray
    relative_bias: np.ndarray
    coverage: np.ndarray
    table_error: float
    estimates: np.ndarray = field(repr=False)  # [replicate, sensors], in mol/m^3


def monte_carlo(
    case: Case,
    make_solver: SolverFactory,
    sampling: Sampling,
    snr_db: float,
    replicates: int,
    seed: int = 0,
    comm: Any = None,
) -> MonteCarlo:
    """With an MPI communicator, its ranks share the replicates and all get the result."""
    if not 2 <= replicates <= MAX_REPLICATES or seed < 0:
        raise InputError(f"Use 2 to {MAX_REPLICATES:,} replicates, and a seed that is not negative.")
    schedule = Schedule(case, sampling)
    solver = make_solver(schedule.case)
    sigma, truth = schedule.noise(solver, snr_db), float(np.log(case.concentration))
    table = schedule.table(solver)
    readings = Readings(schedule)
    products = np.cumsum(readings.solved(solver), axis=1)
    if products[0, 0] <= 0 or readings.freedoms[0] < 1:
        raise InputError("The first sensor's readings alone tell nothing here, so no Monte Carlo can be run on them.")
    spreads = sigma / np.sqrt(products[0])
    table_error = table.refine(1e-3, (truth - 8 * spreads[0], truth + 8 * spreads[0]))
    fitter = _Fitter(readings, table, sigma, truth, spreads, products[1:] / products[0])

    batches = range(-(-replicates // _BATCH))
    rank, ranks = (comm.rank, comm.size) if comm else (0, 1)
    done = {}
    for batch in batches[rank::ranks]:
        rng = np.random.default_rng([seed, batch])
        done[batch] = fitter.fit(rng, min(_BATCH, replicates - batch * _BATCH))
    for others in comm.allgather(done) if comm else ():
        done |= others
    logs, covered = np.concatenate([done[batch] for batch in batches], axis=1)
    ratios = np.exp(logs - truth)
    return MonteCarlo(
        ratios.std(axis=0, ddof=1), ratios.mean(axis=0) - 1, covered.mean(axis=0), table_error, np.exp(logs)
    )


class _Fitter:
    """With noise e and D(x) = g(x) - g(truth), the sum of squares is |e|^2 - 2 e.D + |D|^2.

    D is a weighted sum of the table's nodes, so a replicate needs only its products with those. So it does with
    a free gain. `shifts` are what each of the calibration's errors does to ln(estimate), as [error, sensors].
    """

    def __init__(
        self, readings: Readings, table: Table, sigma: float, truth: float, spreads: np.ndarray, shifts: np.ndarray
    ) -> None:
        self._readings, self._truth, self._shifts = readings, truth, shifts
        self._free_gain = readings.schedule.sampling.free_gain
        knots, exact = table.knots, table(truth)[0]
        near = [truth + spread * np.linspace(-6, 6, 81) for spread in (spreads[0], spreads[-1])]
        grid = np.unique(np.clip(np.concatenate((np.arange(knots[0], knots[-1], 0.1), *near)), knots[0], knots[-1]))
        self._grid = grid[np.append(True, np.diff(grid) > 1e-3 * min(spreads[-1], 1.0))]
        from scipy.interpolate import CubicHermiteSpline

        self._weights = CubicHermiteSpline(knots, *np.split(np.eye(2 * len(knots)), 2))(self._grid).T
        entries = [readings.shape(table.nodes[x][0]) if self._free_gain else table.nodes[x][0] - exact for x in knots]
        rows = np.stack([readings.shape(exact), *entries, *(table.nodes[x][1] for x in knots)], axis=1) / sigma
        rows = np.array([readings.without_offsets(own, sensor) for sensor, own in enumerate(rows)])
        self._exact, self._nodes = rows[:, 0], rows[:, 1:].mT  # [sensor, sample], and [sensor, sample, node]
        self._distances = [((own @ self._weights) ** 2).sum(axis=0) for own in self._nodes]

    def _sums(self, sensor: int, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's sum of squares at the truth, and how much higher it is along the grid."""
        squares, nodes, distances = np.einsum("ij,ij->i", noise, noise), self._nodes[sensor], self._distances[sensor]
        if not self._free_gain:
            return squares, distances - 2 * (noise @ nodes) @ self._weights
        exact = self._exact[sensor]
        size = exact @ exact or np.inf
        taken = ((noise + exact) @ nodes @ self._weights) ** 2 / np.where(distances > 0, distances, np.inf)
        return squares - (noise @ exact) ** 2 / size, (((noise + exact) @ exact) ** 2 / size)[:, None] - taken

    def fit(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """ln(estimate), and whether its interval holds the truth, as [which, replicate, sensors]."""
        sensors, samples, _ = self._nodes.shape
        (errors, heights), rows = np.empty((2, count, sensors)), np.arange(count)[:, None]
        excess, squares = np.zeros((count, len(self._grid))), np.zeros(count)
        for k, freedom in enumerate(self._readings.freedoms):
            more = self._sums(k, self._readings.without_offsets(rng.standard_normal((count, samples)), k))
            squares, excess = squares + more[0], excess + more[1]
            # The vertex of a parabola through the lowest point and its neighbours.
            around = np.clip(excess.argmin(axis=1), 1, len(self._grid) - 2)[:, None] + np.arange(-1, 2)
            (x0, x1, x2), (f0, f1, f2) = self._grid[around].T, excess[rows, around].T
            slope = (f1 - f0) / (x1 - x0)
            curvature = np.maximum(((f2 - f1) / (x2 - x1) - slope) / (x2 - x0), 1e-100)
            best = np.clip((x0 + x1) / 2 - slope / (2 * curvature), x0, x2)
            least = f0 + (best - x0) * (slope + curvature * (best - x1))
            errors[:, k] = best - self._truth
            heights[:, k] = np.maximum(-least, 1e-12) * freedom / ((squares + least) * threshold(0.95, freedom))
        # The truth stands at this share of the profile's limit, which gives the interval's reach toward it.
        reach = errors**2 / heights + threshold(0.95, None) * (self._shifts**2).sum(axis=0)
        errors += rng.standard_normal((count, len(self._shifts))) @ self._shifts
        return np.array([self._truth + errors, errors**2 <= reach])
