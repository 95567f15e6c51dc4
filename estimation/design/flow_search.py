"""Precision against flow rate and spacing, and the best of both within bounds."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from ...model.case import Case
from ...model.errors import InputError, recording_warnings
from ...model.solver import SolverFactory
from .information import Readings, injection_time, relative_std
from .sampling import Sampling, Schedule, with_flow_rate, with_sensors

type Bounds = tuple[float, float]


@dataclass(frozen=True)
class Setting:
    """A flow rate in m^3/s and a spacing in m (None: the case's own), and the precision that they give."""

    flow_rate: float
    spacing: float | None
    relative_std: float


@dataclass(frozen=True)
class Precision:
    """The relative standard deviation of the whole array at fixed noise, as flow and spacing change."""

    case: Case
    make_solver: SolverFactory
    sampling: Sampling
    noise: float
    volume: float | None
    _known: dict[tuple[float, float | None], float] = field(default_factory=dict, init=False)

    def __call__(self, flow_rate: float, spacing: float | None = None) -> float:
        """Infinite where the model refuses the flow, or the sample is spent before any reading."""
        if (flow_rate, spacing) not in self._known:
            self._known[flow_rate, spacing] = self._solve(flow_rate, spacing)
        return self._known[flow_rate, spacing]

    def _solve(self, flow_rate: float, spacing: float | None) -> float:
        case = self.case if spacing is None else with_sensors(self.case, self.case.sensor_count, spacing)
        schedule = Schedule(with_flow_rate(case, flow_rate), self.sampling)
        # The caller has heard the model's doubts about the case itself; a sweep would repeat them at each point.
        with recording_warnings(repeat=False):
            try:
                products = Readings(schedule, self.volume).solved(self.make_solver(schedule.case))
            except InputError:
                return np.inf
        return float(relative_std(products.sum(axis=1), self.noise))

    @property
    def emptying_rates(self) -> np.ndarray:
        """The flow rates at which the sample lasts just to the end of each injection."""
        case, switches = self.case, np.append(0.0, self.case.switches)
        used = injection_time(case, switches)[
            case.inlet.fraction_at(switches) * case.program.fraction_at(switches) == 0
        ]
        return self.volume / used[used > 0] if self.volume else np.empty(0)


def best_setting(precision: Precision, flow_rates: Bounds | None, spacings: Bounds | None) -> Setting:
    """A coarse grid, then a bounded search along each axis between the best point's neighbours."""
    rates = np.geomspace(*flow_rates, 7) if flow_rates else np.array([precision.case.channel.flow_rate])
    if flow_rates:
        # Any faster, and the readings after that injection are lost, so the best rate is often just there.
        edges = precision.emptying_rates
        rates = np.union1d(rates, edges[(edges > rates[0]) & (edges < rates[-1])][-5:])
    gaps: list[float | None] = list(np.linspace(*spacings, 3).tolist()) if spacings else [None]
    tried = [Setting(float(rate), gap, precision(rate, gap)) for rate in rates for gap in gaps]

    def best() -> Setting:
        return min(tried, key=lambda setting: setting.relative_std)

    def attempt(rate: float, gap: float | None) -> float:
        tried.append(Setting(float(rate), gap and float(gap), precision(rate, gap)))
        return -1 / tried[-1].relative_std  # finite, even where nothing is learnt

    if best().relative_std == np.inf:
        raise InputError("No flow rate within the bounds gives a reading. Widen them, or raise the sample volume.")
    if flow_rates:
        k, gap = int(np.searchsorted(rates, best().flow_rate)), best().spacing
        between = np.log(rates[[max(k - 1, 0), min(k + 1, len(rates) - 1)]])
        scipy.optimize.minimize_scalar(lambda x: attempt(np.exp(x), gap), bounds=between, options={"xatol": 0.03})
    if spacings:
        rate, close = best().flow_rate, {"xatol": 0.05 * (spacings[1] - spacings[0])}
        scipy.optimize.minimize_scalar(lambda x: attempt(rate, x), bounds=spacings, options=close)
    return best()
