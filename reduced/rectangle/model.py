"""The projected model of the 2-D rectangle: the least system whose measured error is under the tolerance."""

from contextlib import suppress
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.errors import SolveError, warn
from ...model.response import Response
from ...model.solver import as_response, check_same_flow, output_times
from ...model.tolerance import DEFAULT_TOLERANCE
from ...numerics.forecast.forecast import earliness, forecast
from ...numerics.stepping.trace import Trace, gap
from ..engine.integrate import choose_steps, integrate, thinned, traced
from ..projection import Scales
from .systems import Layout, Order, Sliced, system

#: Each is better than the last in every respect, or two of them could share an error and agree.
ORDERS = (
    Order(2, 3e-2),
    Order(3, 1e-2),
    Order(4, 3e-3),
    Order(6, 1e-3, 1.5),
    Order(9, 3e-4, 4),
    Order(14, 1e-4, 10),
    Order(22, 5e-5, 25),
    Order(34, 2e-5, 50),
)
# With more states than this for a sensor, the next order would take a minute or so to build.
_MOST_STATES = 200
SLICES = (5, 8, 13, 21, 34, 55)
# Slices times the cube of their states times steps: past this, the next run would take a minute or so.
_MOST_WORK = 1.5e10


class _Choice(NamedTuple):
    order: Order | Sliced
    budget: float
    trace: Trace
    of_order: np.ndarray  # each sensor's error
    of_steps: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return self.of_order + self.of_steps


def _sees_a_front(case: Case, response_time: float) -> bool:
    """If not, the model is spared the states that a front needs."""
    # A solute that a sensor makes has a front too, unless no other sensor is there to see it.
    fronts = [own.switches.size if own.concentration else case.sensor_count > 1 for own in case.inlets]
    fronts[0] = case.inlet.switches.size
    fed = [own.regimes[0] for own in compress(case.channels, fronts)]
    return any(response_time <= 3 * max(own.transit_time, 1 / Scales.of(own).settle) for own in fed)


class Projected:
    """Takes the lowest order, and the longest steps, whose measured error on its case is under the tolerance.

    Reductions are cached by chamber and flow, so other concentrations and chemistries reuse them.
    """

    def __init__(self, case: Case, tolerance: float = DEFAULT_TOLERANCE) -> None:
        self._case, self._tolerance, self._probe = case, tolerance, thinned(case)
        self._expected = expected = forecast(case, case.end)
        # In powers of four, so that other concentrations mostly find the same reductions.
        youngest = 4.0 ** np.round(np.log(4 * expected.response_time) / np.log(4)) if case.starts_full else np.inf
        self._layout, front = Layout(case.channels, youngest), _sees_a_front(case, expected.response_time)
        early, choices = earliness(case, expected), []
        if not (front and early < 1e-3):
            with suppress(SolveError):
                choices.append(self._by_modes(ORDERS if front else tuple(own._replace(haste=1.0) for own in ORDERS)))
        if not (choices and choices[0].error.max() <= tolerance):
            # What the sensors take is then a small part of the field, and not nearly all of it.
            choices.append(self._by_slices(free=front and early < 0.3 and expected.depletion < 2))
        self._choice = min(choices, key=lambda own: own.error.max())
        if not (error := self._choice.error).max() <= tolerance:
            warn(
                f"The projected model stopped at an estimated error of {error.max():.1e} on sensor "
                f"{error.argmax() + 1}, against a tolerance of {tolerance:g}. Use --model fem if that sensor matters."
            )

    def _run(self, order: Order | Sliced, budget: float) -> Trace:
        blocks, arrivals = system(self._layout, order, self._case, self._case.end)
        return traced(blocks, self._probe, self._expected, budget, arrivals)

    def _by_modes(self, orders: tuple[Order, ...]) -> _Choice:
        """Raise the order until its error is within the tolerance, or slices promise more."""
        tolerance, times = self._tolerance, self._probe.times
        # Low orders can agree by chance, so tight tolerances do not try them.
        first = min(len(orders) - 3, max(0, round(np.log10(0.05 / tolerance))))
        budget, trace, of_steps = choose_steps(partial(self._run, own := orders[first]), times, tolerance)
        allowed = tolerance - of_steps
        for order in orders[first + 1 :]:
            better = self._run(order, budget)
            apart = gap(trace, better, times)
            # The higher order is taken to have at most half the error of the lower.
            if (2 * apart <= allowed).all():
                return _Choice(own, budget, trace, 2 * apart, of_steps)
            own, trace = order, better
            # High orders are costly, so one is judged by the one below it. A current, which an electrode's singular
            # edges set, gains too little from 9 to 14 nodes for that.
            apart = apart * (2 if order.nodes < 14 or (order.nodes == 14 and self._case.network.rate) else 1)
            hopeless = order.nodes >= 9 and apart.max() > 30 * tolerance
            large = system(self._layout, order, self._case, 0.0)[0].uniform.shape[-1] > _MOST_STATES
            if hopeless or large or (order.nodes >= 14 and ((apart <= allowed).all() or tolerance > 3e-4)):
                break
        return _Choice(own, budget, trace, apart, of_steps)

    def _by_slices(self, free: bool) -> _Choice:
        """Each count is judged by the one below it, which is taken to have at least twice its error."""
        tolerance, times = self._tolerance, self._probe.times
        first = min(len(SLICES) - 3, max(0, round(np.log10(3e-3 / tolerance))))
        orders = [Sliced(count, k // 2 + 1 if free else None) for k, count in enumerate(SLICES)][first:]
        budget, trace, of_steps = choose_steps(partial(self._run, orders[0]), times, tolerance)
        for order in orders[1:]:
            before, trace = trace, self._run(order, budget)
            choice = _Choice(order, budget, trace, gap(trace, before, times), of_steps)
            fields, count, states = system(self._layout, order, self._case, 0.0)[0].uniform.shape
            if choice.error.max() <= tolerance or count * (fields * states) ** 3 * len(trace.ends) > _MOST_WORK:
                break
        return choice

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """The estimated error in the response's `info` is the one measured on the solver's own case."""
        check_same_flow(case, self._case.channel)
        times, choice = output_times(case, times), self._choice
        blocks, arrivals = system(self._layout, choice.order, case, times[-1])
        if case == self._case and times[-1] == case.end and not sensitivity:
            signals = choice.trace.at(times)[None]
        else:
            signals = integrate(blocks, case, times, choice.budget, sensitivity, None, arrivals)
        info = {
            "nodes_per_sensor": int(np.count_nonzero(blocks.shares)) // case.sensor_count,
            "states_per_sensor": blocks.uniform[0].size // case.sensor_count,
            "order_error": float(choice.of_order.max()),
            "estimated_error": choice.error.tolist(),
        }
        return as_response(case, times, signals, info)
