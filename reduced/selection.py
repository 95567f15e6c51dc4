"""Choosing the order and the time steps of a reduced model, by measuring its error on one case.

A `Hierarchy` is a sequence of ever better models of one case. `choose_order` runs them in turn, and returns the
cheapest that it can show to be good enough. Every error here is given for each sensor, as the largest difference over
the run divided by that sensor's signal range. The estimate is the sum

    error = order error + mesh error + fixed error.

The fixed error is that of the time steps and of any approximation that all orders share. It is measured once, at the
lowest order. The mesh error is that of the discretisation which was reduced, if higher orders do not refine it too.

The order error comes from the distance d between the runs u_k and u_(k+1) of two successive orders. Each order is
assumed to have at most half the error of the one below it: e_(k+1) <= e_k / 2. The triangle inequality gives
e_k <= d + e_(k+1), and so

    e_k <= 2 d    and    e_(k+1) <= d.

The lower order is kept if 2 d fits in what the other errors leave of the tolerance. Otherwise the higher order becomes
the candidate, with the error d, and the hierarchy says whether to stop there or to try the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..numerics.stepping.trace import Trace, relative_difference
from .engine.integrate import choose_steps

#: However tight the tolerance, a search starts low enough to have this many orders to compare.
_FEWEST_ORDERS = 3


@dataclass(frozen=True, eq=False)
class Choice[OrderT]:
    """An order and a step budget, with the run that they gave and its estimated errors as arrays [sensor]."""

    order: OrderT
    budget: float  # the error allowed in one time step, as a share of the signal range
    trace: Trace
    order_error: np.ndarray
    mesh_error: np.ndarray
    fixed_error: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """Each sensor's whole estimated error."""
        return self.order_error + self.mesh_error + self.fixed_error

    @property
    def worst_error(self) -> float:
        """The largest of the sensors' errors. It is infinite if one is NaN, so that any other choice is better."""
        return float(np.nan_to_num(self.error.max(), nan=np.inf, posinf=np.inf))


class Hierarchy[OrderT](ABC):
    """Ever better reduced models of one case, with the rules by which `choose_order` judges them.

    Each order must be better than the last in every respect, or two of them could share an error and agree. A subclass
    says how to run an order and when to stop. The other methods have defaults for a model whose only errors are those
    of its order and its steps.

    Args:
        orders: All orders, from the cheapest to the best.
        skipped: How many of the lowest to leave out, since low orders can agree by chance. A negative number counts
            as 0. The last three orders are never left out.
        tolerance: The error to stay under, as a share of each sensor's signal range.
        times: The output times in s, at which runs are compared as well as at their own steps.
    """

    #: The share of the tolerance for which the time steps are chosen.
    step_share = 1.0
    #: Whether the lower of two orders that agree is kept. If not, an order is only ever judged by the one below it.
    keeps_lower_order = True

    def __init__(self, orders: Sequence[OrderT], skipped: int, tolerance: float, times: np.ndarray) -> None:
        first = min(len(orders) - _FEWEST_ORDERS, max(0, skipped))
        self.orders = orders[first:]
        self.tolerance = tolerance
        self.times = times

    @abstractmethod
    def run(self, order: OrderT, budget: float) -> Trace:
        """Solve the case at this order, with `budget` as the error allowed in one time step."""

    @abstractmethod
    def stops_at(self, candidate: Choice[OrderT], allowance: np.ndarray) -> bool:
        """Say whether to settle for a candidate that was judged by the order below it.

        That is so if it is good enough, or if the next order would cost too much or gain too little. `allowance` is
        the order error that each sensor may have.
        """

    def approximation_error(self, order: OrderT, budget: float, trace: Trace) -> np.ndarray | float:
        """Measure the error of any approximation that all orders share. `trace` is the run at `order` and `budget`."""
        return 0.0

    def mesh_error(self, order: OrderT, budget: float, trace: Trace) -> np.ndarray:
        """Measure each sensor's error from the mesh that was reduced. `trace` is the run at `order` and `budget`."""
        return np.zeros(trace.differences.shape[-1])

    def allowance(self, fixed_error: np.ndarray, mesh_error: np.ndarray) -> np.ndarray:
        """Return the order error that each sensor may have: what the other errors leave of the tolerance."""
        return self.tolerance - fixed_error - mesh_error

    def error_from_below(self, order: OrderT, distance: np.ndarray) -> np.ndarray:
        """Estimate each sensor's error at `order` from its distance to the order below."""
        return distance


def choose_order[OrderT](hierarchy: Hierarchy[OrderT]) -> Choice[OrderT]:
    """Find the longest steps and the lowest order whose measured error is within the hierarchy's tolerance.

    If the orders run out, or the hierarchy stops early, the last one tried is returned. Its error may then be over the
    tolerance, which is for the caller to check.
    """
    tolerance, times = hierarchy.tolerance, hierarchy.times
    lower_order, *higher_orders = hierarchy.orders
    run_lowest = partial(hierarchy.run, lower_order)
    budget, lower_trace, step_error = choose_steps(run_lowest, times, hierarchy.step_share * tolerance)
    fixed_error = step_error + hierarchy.approximation_error(lower_order, budget, lower_trace)

    mesh_error = None
    for order in higher_orders:
        trace = hierarchy.run(order, budget)
        # Two runs are compared at the steps, and over the signal range, of the one that would be kept.
        judged, reference = (lower_trace, trace) if hierarchy.keeps_lower_order else (trace, lower_trace)
        distance = relative_difference(judged, reference, times)
        lower_error = 2 * distance

        # The mesh error costs a run, so after the first time it is measured only where the search may end.
        if mesh_error is None or (lower_error <= np.maximum(tolerance - fixed_error, 0)).all():
            mesh_error = hierarchy.mesh_error(order, budget, trace)
            measured_trace = trace
        allowance = hierarchy.allowance(fixed_error, mesh_error)
        if hierarchy.keeps_lower_order and (lower_error <= allowance).all():
            choice = Choice(lower_order, budget, lower_trace, lower_error, mesh_error, fixed_error)
            break

        order_error = hierarchy.error_from_below(order, distance)
        choice = Choice(order, budget, trace, order_error, mesh_error, fixed_error)
        if hierarchy.stops_at(choice, allowance):
            break
        lower_order, lower_trace = order, trace
    if measured_trace is trace:
        return choice
    # A low order may not show an error of the mesh that a high one has.
    return replace(choice, mesh_error=hierarchy.mesh_error(order, budget, trace))


def shortfall_message(error: np.ndarray, tolerance: float, advice: str) -> str:
    """Word the warning for a model whose `error` [sensor] is over the tolerance, or NaN.

    It gives the worst sensor's error, and names every other one that misses. `advice` says what to do about it.
    """
    worst = int(error.argmax())
    others = [sensor for sensor in np.flatnonzero(~(error <= tolerance)) if sensor != worst]
    also_over = ""
    if others:
        listed = ", ".join(f"{sensor + 1} ({error[sensor]:.1e})" for sensor in others)
        also_over = f"Also over it: sensor{'s' if len(others) > 1 else ''} {listed}. "
    return (
        f"The projected model stopped at an estimated error of {error[worst]:.1e} on sensor "
        f"{worst + 1}, against a tolerance of {tolerance:g}. {also_over}{advice}"
    )
