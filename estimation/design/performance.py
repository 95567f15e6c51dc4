"""What an array can measure: precision, detection limit and working range."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy

from ...model.case import Case
from ...model.display import Shown
from ...model.errors import InputError, warn
from ...model.geometry.channel import Channel
from ...model.solver import Solver, SolverFactory
from ..concentration.response_table import Table
from .flow_search import Bounds, Precision, Setting, best_setting
from .information import Readings, injection_time, relative_std
from .monte_carlo import MonteCarlo
from .paper import RisingRange, equilibrium_slopes
from .sampling import MAX_SAMPLES, Sampling, Schedule, with_sensors

#: A response this many standard deviations from a blank is told from it with 5% errors of each kind.
DETECTION = 3.29
#: The working range is where the relative standard deviation is at most this.
WORKING = 0.2
_LONGEST_ROW = 16


@dataclass(frozen=True, eq=False)
class Design(Shown):
    """Lists run over arrays of the first 1, 2, ... sensors, and all numbers are in SI.

    Precisions allow for the case's mask, free offsets, unknown gain and calibration, as `estimate` does.
    `information` holds the paper's d_i, and `asymptotic_variance` is noise^2 / `gamma`. `n_star` is the count
    up to which each sensor tells more than the one before; `n_star_note` says why if it is None.
    The `by_` tables have rows of (duration, flow rate or concentration; relative std of the whole array).
    On a chip, `taken` is the share of each sensor's information that it loses because the others bind too.
    """

    relative_std: np.ndarray
    information: np.ndarray
    gamma: np.ndarray
    asymptotic_variance: np.ndarray
    noise: float
    n_star: int | None
    n_star_note: str
    detection_limit: float | None
    working_range: tuple[float | None, float | None] | None
    best: Setting | None
    by_duration: np.ndarray = field(repr=False)
    by_flow_rate: np.ndarray = field(repr=False)
    by_concentration: np.ndarray = field(repr=False)
    rising_range: RisingRange | None = None
    monte_carlo: MonteCarlo | None = None
    taken: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def design_array(
    case: Case,
    make_solver: SolverFactory,
    make_rough_solver: SolverFactory,
    sampling: Sampling,
    snr_db: float,
    *,
    rising: RisingRange | None = None,
    flow_rates: Bounds | None = None,
    spacings: Bounds | None = None,
    volume: float | None = None,
    sweep: Bounds | None = None,
) -> Design:
    """Rough solvers serve the sweeps, which build one for each point. `rising` gives N* by the paper's formula.

    Without `flow_rates` to search, the precision is shown over `sweep`, by default a decade each way.
    """
    if flow_rates and not 0 < flow_rates[0] < flow_rates[1]:
        raise InputError("Flow bounds must be above zero, the lower first.")
    if spacings and not 0 <= spacings[0] < spacings[1]:
        raise InputError("Spacing bounds must not be negative, and the lower comes first.")
    if volume is not None and not volume > 0:
        raise InputError("A sample volume must be above zero.")
    schedule = Schedule(case, sampling)
    solver = make_solver(schedule.case)
    noise = schedule.noise(solver, snr_db)
    readings = Readings(schedule)
    products = readings.solved(solver)
    if not products[0].any():
        warn("These readings tell nothing of the concentration, once offsets and gains are fitted.")
    if volume and isinstance(case.transport, Channel) and not (flow_rates or spacings):
        used = float(injection_time(case, schedule.times)[-1]) * case.channel.flow_rate
        if used > volume * (1 + 1e-9):
            warn(
                f"These readings use {used * 1e9:.3g} uL of sample, and the volume limits only the sweep over flow "
                "rates. Give --flow-bounds to find the best rate for it."
            )
    longer = Schedule(case, replace(sampling, samples=min(4 * sampling.samples, MAX_SAMPLES)))
    by_duration = relative_std(Readings(longer).solved(solver, running=True).sum(axis=1), noise)
    table = schedule.table(solver)
    table.refine(1e-2)
    grid, precision_at = table.grid(8), _by_concentration(readings, table, noise)

    precision = Precision(case, make_rough_solver, sampling, noise, volume)
    rates = np.empty(0)
    if isinstance(case.transport, Channel) and (case.transport.flow_rate or flow_rates):
        slowest, fastest = flow_rates or sweep or (case.channel.flow_rate / 10, case.channel.flow_rate * 10)
        rates = np.geomspace(slowest, fastest, 7)
    by_flow_rate = np.array([(rate, precision(rate)) for rate in rates]).reshape(-1, 2)
    if missing := int(np.isinf(by_flow_rate[:, 1]).sum()):
        warn(f"{missing} flow rates of the sweep give no precision: the model refuses them, or the sample runs out.")
    n_star, note = _n_star(case, make_rough_solver, sampling, rising)
    with np.errstate(divide="ignore"):
        gamma = np.cumsum(equilibrium_slopes(schedule.case, solver) ** 2) / case.concentration**2
        return Design(
            relative_std=relative_std(np.cumsum(products, axis=1), noise),
            information=products[0] / case.concentration**2,
            gamma=gamma,
            asymptotic_variance=noise**2 / gamma,
            noise=noise,
            n_star=n_star,
            n_star_note=note,
            detection_limit=_detection_limit(readings, table, grid, noise),
            working_range=_where(lambda x: 1 / precision_at(x) - 1 / WORKING, grid),
            best=best_setting(precision, flow_rates, spacings) if flow_rates or spacings else None,
            by_duration=np.column_stack((sampling.interval * np.arange(1, len(by_duration) + 1), by_duration)),
            by_flow_rate=by_flow_rate,
            by_concentration=np.array([(np.exp(x), precision_at(x)) for x in grid]),
            rising_range=rising,
            taken=_taken(schedule, solver, products[0]) if case.chip else None,
        )


def _taken(schedule: Schedule, solver: Solver, information: np.ndarray) -> np.ndarray:
    """Each sensor is solved again with nothing reacting on the others. One that they keep from saturating gains."""
    case, alone = replace(schedule.case, uncertainty=None), information.copy()
    network, count = case.network, case.sensor_count
    inert = {k: network.sensors.get(k, {}) | dict.fromkeys(network.constants, 0.0) for k in range(count)}
    for k in np.flatnonzero(information * (count > 1)).tolist():
        own = replace(case, network=replace(network, sensors=inert | {k: network.sensors.get(k, {})}))
        alone[k] = Readings(Schedule(own, schedule.sampling)).solved(solver)[0, k]
    return 1 - np.divide(information, alone, np.ones(count), where=alone > 0)


def _where(margin: Callable[[float], float], grid: np.ndarray) -> tuple[float | None, float | None] | None:
    """The first stretch of concentrations over which `margin` is positive. An end off the grid is None."""
    good = np.array([margin(x) > 0 for x in grid])
    if not good.any():
        return None
    ends: list[float | None] = [None] if good[0] else []
    ends += [
        float(np.exp(scipy.optimize.brentq(margin, grid[k], grid[k + 1], xtol=1e-11)))
        for k in np.flatnonzero(np.diff(good))
    ]
    return ends[0], ends[1] if len(ends) > 1 else None


def _by_concentration(readings: Readings, table: Table, noise: float) -> Callable[[float], float]:
    """The whole array's relative standard deviation at any ln(concentration)."""

    def spread(x: float, noise: float, effects: Sequence[np.ndarray] = ()) -> float:
        departure, slope = table(x)
        return float(relative_std(readings.products(departure, [slope, *effects]).sum(axis=1), noise))

    case = readings.schedule.case
    # The calibration's part takes solves, so it is found at the table's nodes, and only where the noise leaves hope.
    knots = [x for x in table.knots if spread(x, noise) < 10] if case.uncertainty else []
    parts = [spread(x, 0.0, readings.calibration(table.solver, case.with_concentration(np.exp(x)))) for x in knots]
    return lambda x: float(np.hypot(spread(x, noise), np.interp(x, knots, parts) if knots else 0.0))


def _detection_limit(readings: Readings, table: Table, grid: np.ndarray, noise: float) -> float | None:
    # At the foot of the table the response is linear, so its slope by ln A is its departure from a blank.
    lowest, slope = table(grid[0])

    def distance(x: float) -> float:
        """From the weakest sample's response, in deviations, whatever offsets and gains that is given."""
        return float(np.sqrt(readings.products(lowest, [table(x)[0] - lowest + slope]).sum())) / noise

    found = _where(lambda x: distance(x) - DETECTION, grid)
    return found and (found[0] or float(np.exp(grid[0]) * DETECTION / distance(grid[0])))


def _n_star(
    case: Case, make_solver: SolverFactory, sampling: Sampling, rising: RisingRange | None
) -> tuple[int | None, str]:
    none = (
        "At this concentration no sensor tells more than the one before it, so the variance falls no faster than 1/N."
    )
    if not isinstance(case.transport, Channel):
        return None, "This case describes no chamber in which to add sensors."
    if case.chip:
        return None, "N*, the number of sensors worth adding to a row, is found only for the 2-D rectangle."
    if rising:
        n_star = rising.n_star(case.concentration)
        never = "At no concentration does a sensor tell more than the one before it: there is no range [A^m, A^n]."
        return n_star, "" if n_star else none if rising.bounds else never
    for count in (6, _LONGEST_ROW):
        schedule = Schedule(with_sensors(case, count), sampling)
        falls = np.diff(Readings(schedule).solved(make_solver(schedule.case))[0]) <= 0
        if falls.any():
            return (None, none) if falls[0] else (int(falls.argmax()) + 1, "")
    return None, f"Each sensor still tells more than the one before it in a row of {_LONGEST_ROW}."
