"""The one-to-one isotherm, R = Rmax C / (KD + C), fitted to responses at equilibrium."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.case import Case, Film
from ...model.quantities import CONCENTRATION
from ...model.response import Curve
from ..statistics.confidence import threshold
from .constants import Parameter, bindings, site_of

#: An injection that came this near its plateau counts as at equilibrium.
AT_EQUILIBRIUM = 0.9
# KD is sought this far beyond the concentrations, and an end that lies there is open.
_BEYOND = 1e3


@dataclass(frozen=True)
class SteadyState:
    """`responses` are in the unit of `Rmax`, and `concentrations` in mol/m^3.

    `reached` is the least share of its equilibrium that an injection came to, by the kinetic fit, if there is one.
    """

    KD: Parameter
    Rmax: Parameter
    concentrations: tuple[float, ...]
    responses: tuple[float, ...]
    rms_residual: float
    reached: float | None = None

    def response(self, concentrations: np.ndarray) -> np.ndarray:
        return self.Rmax.value * concentrations / (self.KD.value + concentrations)


def fit_isotherm(
    levels: np.ndarray, responses: np.ndarray, unit: str, level: float, reached: float | None = None
) -> SteadyState | None:
    """With profile intervals. None for fewer than three concentrations, or no response."""
    from scipy import optimize

    if len(set(levels[levels > 0].tolist())) < 3 or not responses[levels > 0].any():
        return None

    def fits(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each ln KD: the sum of squares, the best Rmax, and the squares' curvature in Rmax."""
        shapes = levels / (np.exp(logs)[:, None] + levels)
        sizes = (shapes**2).sum(axis=1)
        tops = shapes @ responses / sizes
        return ((responses - tops[:, None] * shapes) ** 2).sum(axis=1), tops, sizes

    def squares(log: float) -> float:
        return float(fits(np.array([log]))[0][0])

    grid = np.linspace(np.log(levels[levels > 0].min() / _BEYOND), np.log(levels.max() * _BEYOND), 400)
    k, freedom = int(fits(grid)[0].argmin()), len(levels) - 2
    near = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    best = float(optimize.minimize_scalar(squares, bounds=near, method="bounded", options={"xatol": 1e-9}).x)
    least = squares(best)
    limit = least + threshold(level, freedom) * max(least / freedom, 1e-14 * float(responses @ responses))

    def end(edge: float) -> float | None:
        # The sum of squares is under the limit at `best`. If it is at the edge too, this end is open.
        if not squares(edge) > limit:
            return None
        return float(optimize.brentq(lambda log: squares(log) - limit, best, edge, xtol=1e-11))

    low, high = end(grid[0]), end(grid[-1])
    inside, tops, sizes = fits(np.linspace(grid[0] if low is None else low, grid[-1] if high is None else high, 401))
    slack, top = np.sqrt(np.maximum(limit - inside, 0.0) / sizes), float(fits(np.array([best]))[1][0])
    # With no upper end to KD, only the ratio of the two is known.
    ends = [None if high is None and side * top > 0 else float(side * np.max(side * tops + slack)) for side in (-1, 1)]
    return SteadyState(
        Parameter(float(np.exp(best)), CONCENTRATION, (_exp(low), _exp(high))),
        Parameter(top, unit, (ends[0], ends[1])),
        tuple(levels.tolist()),
        tuple(responses.tolist()),
        float(np.sqrt(least / len(levels))),
        reached,
    )


def _exp(log: float | None) -> float | None:
    return None if log is None else float(np.exp(log))


def from_injections(runs: Sequence[tuple[Case, Curve]], level: float) -> SteadyState | None:
    """From the last twentieth of each injection. Curves have their offsets removed, and come with their run's case."""
    points = []
    for case, curve in runs:
        if case.sensor_count > 1 or case.network.rate or case.solutes or not (reaction := bindings(case).get("")):
            return None
        constants, times = case.network.on_sensor(0).constants, curve.times - case.fit.delay
        ka, kd = constants[reaction.forward], constants[str(reaction.reverse)]
        film = case.transport.coefficient if isinstance(case.transport, Film) else np.inf
        steps = zip(case.inlet.starts, (*case.inlet.starts[1:], np.inf), case.inlet.fractions, strict=True)
        for start, stop, fraction in steps:
            (inside,) = np.nonzero((times > start) & (times < stop))
            if (own := fraction * case.concentration) and inside.size:
                lasted, rate = times[inside[-1]] - start, ka * own + kd
                drag = 1 + ka * case.network.density(site_of(reaction)) * kd / (rate or 1.0) / film
                last = inside[times[inside] - start >= 0.95 * lasted]
                points.append((own, curve.values[last].mean(), -np.expm1(-rate * lasted / drag)))
    if not points:
        return None
    levels, responses, reached = np.array(points).T
    return fit_isotherm(levels, responses, str(runs[0][1].unit), level, float(reached.min()))
