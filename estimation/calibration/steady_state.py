"""The one-to-one isotherm, R = Rmax C / (KD + C), fitted to responses at equilibrium.

In names, `affinity` stands for KD itself and not its inverse, and `capacity` for Rmax.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.case import Case, Film
from ...model.network import Reaction
from ...model.quantities import CONCENTRATION
from ...model.response import Curve
from ..statistics.confidence import squared_quantile
from .constants import Interval, Parameter, binding_reactions, binding_site

#: An injection that came to this share of its plateau counts as at equilibrium.
EQUILIBRIUM_FRACTION = 0.9
# An injection's response is its mean from this share of its length on.
_PLATEAU_FROM = 0.95
# KD is sought up to this factor beyond the concentrations, and an end that lies there is open.
_SEARCH_MARGIN = 1e3
# The points in ln KD that bracket the minimum, and those over KD's interval that give Rmax's. More only cost time.
_SEARCH_POINTS = 400
_INTERVAL_POINTS = 401
# The tolerances in ln KD of the minimum and of the interval's ends, both far under any uncertainty.
_MINIMUM_TOLERANCE = 1e-9
_END_TOLERANCE = 1e-11
# The variance is at least this share of the responses' sum of squares, so that exact data still get an interval.
_ROUNDING_VARIANCE = 1e-14


@dataclass(frozen=True)
class SteadyState:
    """A fitted one-to-one isotherm.

    Attributes:
        KD: The dissociation constant, in mol/m^3.
        Rmax: The response of a full surface, in the signal's unit.
        concentrations: The concentration of each point, in mol/m^3.
        responses: The response at each point, in the unit of `Rmax`.
        rms_residual: The root mean square of the residuals, in that unit.
        reached: The least share of its equilibrium that an injection came to, by the kinetic fit, if there is one.
        baseline: The response at zero concentration, to which the isotherm adds.
    """

    KD: Parameter
    Rmax: Parameter
    concentrations: tuple[float, ...]
    responses: tuple[float, ...]
    rms_residual: float
    reached: float | None = None
    baseline: float = 0.0

    def response(self, concentrations: np.ndarray) -> np.ndarray:
        """Return the isotherm's response at concentrations in mol/m^3."""
        return self.baseline + self.Rmax.value * concentrations / (self.KD.value + concentrations)


class _CapacityFits(NamedTuple):
    """For each of several KD: the least sum of squares, the Rmax that gives it, and the sum's curvature in Rmax."""

    squares: np.ndarray
    capacities: np.ndarray
    curvatures: np.ndarray


class _Plateau(NamedTuple):
    """An injection's concentration, its response near its end, and the share of equilibrium that it had reached."""

    concentration: float
    response: float
    reached: float


def fit_isotherm(
    concentrations: np.ndarray, responses: np.ndarray, unit: str, level: float, reached: float | None = None
) -> SteadyState | None:
    """Fit the isotherm to responses in `unit` at concentrations in mol/m^3, with profile intervals at `level`.

    `reached` is only stored. Returns None for fewer than three concentrations above zero, or if they show no response.
    """
    from scipy import optimize

    dosed = concentrations > 0
    if len(set(concentrations[dosed].tolist())) < 3 or not responses[dosed].any():
        return None

    def fits_at(log_affinities: np.ndarray) -> _CapacityFits:
        return _fit_capacities(log_affinities, concentrations, responses)

    def squares_at(log_affinity: float) -> float:
        return float(fits_at(np.array([log_affinity])).squares[0])

    lowest = np.log(concentrations[dosed].min() / _SEARCH_MARGIN)
    highest = np.log(concentrations.max() * _SEARCH_MARGIN)
    grid = np.linspace(lowest, highest, _SEARCH_POINTS)
    k = int(fits_at(grid).squares.argmin())
    bracket = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    options = {"xatol": _MINIMUM_TOLERANCE}
    best = float(optimize.minimize_scalar(squares_at, bounds=bracket, method="bounded", options=options).x)

    least_squares = squares_at(best)
    degrees_of_freedom = len(concentrations) - 2
    variance = max(least_squares / degrees_of_freedom, _ROUNDING_VARIANCE * float(responses @ responses))
    allowed_squares = least_squares + squared_quantile(level, degrees_of_freedom) * variance

    def end_towards(edge: float) -> float | None:
        # The sum of squares is under the limit at `best`. If it is at the edge too, no root is bracketed, and this end
        # of the interval is open.
        if not squares_at(edge) > allowed_squares:
            return None
        return float(optimize.brentq(lambda log: squares_at(log) - allowed_squares, best, edge, xtol=_END_TOLERANCE))

    low = end_towards(lowest)
    high = end_towards(highest)
    inside = np.linspace(lowest if low is None else low, highest if high is None else high, _INTERVAL_POINTS)
    capacity = float(fits_at(np.array([best])).capacities[0])
    capacity_interval = _capacity_interval(fits_at(inside), allowed_squares, capacity, affinity_is_open=high is None)
    return SteadyState(
        KD=Parameter(float(np.exp(best)), CONCENTRATION, (_exp_or_none(low), _exp_or_none(high))),
        Rmax=Parameter(capacity, unit, capacity_interval),
        concentrations=tuple(concentrations.tolist()),
        responses=tuple(responses.tolist()),
        rms_residual=float(np.sqrt(least_squares / len(concentrations))),
        reached=reached,
    )


def _fit_capacities(log_affinities: np.ndarray, concentrations: np.ndarray, responses: np.ndarray) -> _CapacityFits:
    """Fit Rmax, in which the isotherm is linear, at each ln KD."""
    occupancies = concentrations / (np.exp(log_affinities)[:, None] + concentrations)
    curvatures = (occupancies**2).sum(axis=1)
    capacities = occupancies @ responses / curvatures
    squares = ((responses - capacities[:, None] * occupancies) ** 2).sum(axis=1)
    return _CapacityFits(squares, capacities, curvatures)


def _capacity_interval(
    fits: _CapacityFits, allowed_squares: float, capacity: float, affinity_is_open: bool
) -> Interval:
    """Return the span of Rmax that keeps the sum of squares allowed, from `fits` over KD's interval."""
    slack = np.sqrt(np.maximum(allowed_squares - fits.squares, 0.0) / fits.curvatures)
    low = float(np.min(fits.capacities - slack))
    high = float(np.max(fits.capacities + slack))
    # With no upper end to KD, only the ratio of the two is known, so Rmax has no end away from zero.
    if affinity_is_open and capacity > 0:
        return low, None
    if affinity_is_open and capacity < 0:
        return None, high
    return low, high


def _exp_or_none(log: float | None) -> float | None:
    return None if log is None else float(np.exp(log))


def isotherm_from_injections(curves: Sequence[tuple[Case, Curve]], level: float) -> SteadyState | None:
    """Fit the isotherm to the last twentieth of each injection, with intervals at the confidence `level`.

    Each curve has its offsets removed, and comes with the fitted case of its run. The result is None unless that is
    plain one-to-one binding on one sensor, and wherever `fit_isotherm` gives None.
    """
    plateaus = []
    for case, curve in curves:
        reaction = binding_reactions(case).get("")
        if case.sensor_count > 1 or case.network.rate or case.solutes or not reaction:
            return None
        plateaus += _plateaus(case, reaction, curve)
    if not plateaus:
        return None
    concentrations, responses, reached = np.array(plateaus).T
    unit = str(curves[0][1].unit)
    return fit_isotherm(concentrations, responses, unit, level, float(reached.min()))


def _plateaus(case: Case, reaction: Reaction, curve: Curve) -> list[_Plateau]:
    """Return a point of the isotherm for each injection of which the curve has samples."""
    constants = case.network.on_sensor(0).constants
    ka, kd = constants[reaction.forward], constants[str(reaction.reverse)]
    sites = case.network.density(binding_site(reaction))
    transport_coefficient = case.transport.coefficient if isinstance(case.transport, Film) else np.inf
    times = curve.times - case.fit.delay
    stops = (*case.inlet.starts[1:], np.inf)
    plateaus = []
    for start, stop, fraction in zip(case.inlet.starts, stops, case.inlet.fractions, strict=True):
        concentration = fraction * case.concentration
        (rows,) = np.nonzero((times > start) & (times < stop))
        if not (concentration and rows.size):
            continue
        duration = times[rows[-1]] - start
        last_rows = rows[times[rows] - start >= _PLATEAU_FROM * duration]
        # Transport slows the approach by 1 + Da, with the Damkohler number of the sites that are free at equilibrium.
        observed_rate = ka * concentration + kd
        slowing = 1 + ka * sites * kd / (observed_rate or 1.0) / transport_coefficient
        reached = -np.expm1(-observed_rate * duration / slowing)
        plateaus.append(_Plateau(concentration, curve.values[last_rows].mean(), reached))
    return plateaus
