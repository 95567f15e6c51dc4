"""An array's precision against its flow rate and spacing, and the best of both within bounds.

Each point costs a new solver, so the search is small: a coarse grid, then Brent's bounded method along each axis.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy  # It loads scipy.optimize on first use.

from ...model.case import Case
from ...model.errors import InputError, recording_warnings
from ...model.solver import SolverFactory
from .information import Readings, injection_time, relative_std
from .sampling import Sampling, Schedule, with_flow_rate, with_sensors

#: A lower and an upper bound.
type Bounds = tuple[float, float]

# These trade the number of solves against how closely the best setting is found. The grid has this many flow rates and
# spacings, and up to this many more rates at which the sample runs out just as an injection ends.
_GRID_FLOW_RATES = 7
_GRID_SPACINGS = 3
_MOST_EMPTYING_RATES = 5
# The flow rate is located to this many e-folds, and the spacing to this share of the range between its bounds.
_FLOW_RATE_TOLERANCE = 0.03
_SPACING_TOLERANCE = 0.05


@dataclass(frozen=True)
class Setting:
    """A way to run the array, and the precision that it gives.

    Attributes:
        flow_rate: The flow rate, in m^3/s.
        spacing: The gap between sensors in m, or None for the case's own.
        relative_std: The relative standard deviation of an estimate from the whole array.
    """

    flow_rate: float
    spacing: float | None
    relative_std: float


@dataclass(frozen=True)
class Precision:
    """The relative standard deviation of the whole array, as a function of the flow rate and the spacing.

    The standard deviation of the `noise` stays fixed. With a `volume` of sample, in m^3, readings stop once that is
    spent. Results are cached.
    """

    case: Case
    make_solver: SolverFactory
    sampling: Sampling
    noise: float
    volume: float | None
    _cache: dict[tuple[float, float | None], float] = field(default_factory=dict, init=False)

    def __call__(self, flow_rate: float, spacing: float | None = None) -> float:
        """Return the value at a flow rate in m^3/s and a spacing in m, by default the case's own.

        It is infinite where the model refuses the flow, or the sample is spent before any reading.
        """
        if (flow_rate, spacing) not in self._cache:
            self._cache[flow_rate, spacing] = self._solve(flow_rate, spacing)
        return self._cache[flow_rate, spacing]

    def _solve(self, flow_rate: float, spacing: float | None) -> float:
        case = self.case if spacing is None else with_sensors(self.case, self.case.sensor_count, spacing)
        schedule = Schedule(with_flow_rate(case, flow_rate), self.sampling)
        # The caller has had the model's warnings about the case itself. A sweep would repeat them at each point.
        with recording_warnings(repeat=False):
            try:
                products = Readings(schedule, self.volume).solve_products(self.make_solver(schedule.case))
            except InputError:
                return np.inf
        return float(relative_std(products.sum(axis=1), self.noise))

    @property
    def emptying_rates(self) -> np.ndarray:
        """The flow rates at which the sample lasts just to the end of each injection, in m^3/s."""
        if not self.volume:
            return np.empty(0)
        case = self.case
        switches = np.append(0.0, case.switches)
        sample_stops = case.inlet.fraction_at(switches) * case.program.fraction_at(switches) == 0
        injection_times = injection_time(case, switches)[sample_stops]
        return self.volume / injection_times[injection_times > 0]


def best_setting(precision: Precision, flow_rates: Bounds | None, spacings: Bounds | None) -> Setting:
    """Return the most precise setting that the search finds within the bounds, which are in m^3/s and in m.

    What has no bounds stays as in the case. Raises an InputError if no point of the grid gives a reading.
    """
    grid_rates = _grid_of_flow_rates(precision, flow_rates)
    grid_spacings = np.linspace(*spacings, _GRID_SPACINGS).tolist() if spacings else [None]
    tried: list[Setting] = []

    def objective(flow_rate: float, spacing: float | None) -> float:
        """Record a setting, and return a value to minimise that is finite even where nothing is learnt."""
        deviation = precision(flow_rate, spacing)
        tried.append(Setting(float(flow_rate), None if spacing is None else float(spacing), deviation))
        return -1 / deviation

    def best_so_far() -> Setting:
        return min(tried, key=lambda setting: setting.relative_std)

    for rate in grid_rates:
        for spacing in grid_spacings:
            tried.append(Setting(float(rate), spacing, precision(rate, spacing)))
    if best_so_far().relative_std == np.inf:
        raise InputError("No flow rate within the bounds gives a reading. Widen them, or raise the sample volume.")

    # The minimiser's own results are not used, since the best of all the settings tried may be one of the grid's.
    if flow_rates:
        best_on_grid = best_so_far()
        k = int(np.searchsorted(grid_rates, best_on_grid.flow_rate))
        neighbours = grid_rates[[max(k - 1, 0), min(k + 1, len(grid_rates) - 1)]]
        scipy.optimize.minimize_scalar(
            lambda log_rate: objective(np.exp(log_rate), best_on_grid.spacing),
            bounds=np.log(neighbours),
            options={"xatol": _FLOW_RATE_TOLERANCE},
        )
    if spacings:
        best_rate = best_so_far().flow_rate
        scipy.optimize.minimize_scalar(
            lambda spacing: objective(best_rate, spacing),
            bounds=spacings,
            options={"xatol": _SPACING_TOLERANCE * (spacings[1] - spacings[0])},
        )
    return best_so_far()


def _grid_of_flow_rates(precision: Precision, bounds: Bounds | None) -> np.ndarray:
    if not bounds:
        return np.array([precision.case.channel.flow_rate])
    rates = np.geomspace(*bounds, _GRID_FLOW_RATES)
    # Any faster, and the readings after that injection are lost, so the best rate is often just there.
    emptying = precision.emptying_rates
    within_bounds = emptying[(emptying > rates[0]) & (emptying < rates[-1])]
    return np.union1d(rates, within_bounds[-_MOST_EMPTYING_RATES:])
