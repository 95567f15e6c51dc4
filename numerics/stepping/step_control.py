"""The one policy for steps and for Newton's iterations. The FEM loop and the compiled loop both ask it.

A solver does the algebra, and measures distances in a norm under which a step may err by 1:

    restart at each switch; then, until the next one:
        if review_due: review
        propose; if needs_jacobian: factorise
        iterate until `verdict` says to stop
        retry, if that failed; otherwise advance, if it passes

All that the policy remembers is in a `Pace`, which Python and compiled code can both change.
"""

import math

import numpy as np

from ..runtime.jit import compiled
from .bdf import accept, harmonic, predict, rescale

MAX_ATTEMPTS = 2_000_000
MAX_ITERATIONS = 4
#: Newton stops when its remaining error is this share of the step's error budget.
NEWTON_SHARE = 0.1
#: Differences of a smooth solution shrink by more than this factor from one order to the next.
WAVE = 0.6
GO_ON, CONVERGED, FAILED = range(3)


class Pace(np.void):
    def __getattr__(self, name: str) -> float:
        if name not in self.dtype.names:
            raise AttributeError(name)
        return self[name].item()

    def __setattr__(self, name: str, value: float) -> None:
        self[name] = value


_FIELDS = (
    ("first_step", np.float64),
    ("max_order", np.int64),
    ("worthwhile", np.float64),  # the gain in step length that pays for a new factorisation
    ("time", np.float64),
    ("step", np.float64),
    ("order", np.int64),
    ("c", np.float64),  # the proposed step solves y = base + c f(y)
    ("factor", np.float64),  # by which the next proposal changes the step
    ("steps", np.int64),
    ("equal_steps", np.int64),
    ("attempts", np.int64),
    ("failures", np.int64),  # of Newton, since the last step
    ("factored", np.float64),  # the c of the standing factorisation
    ("rate", np.float64),  # at which Newton is expected to converge
    ("change", np.float64),  # in its last iteration
)
_RECORD = np.dtype((Pace, list(_FIELDS)))


def new_pace(budget: float, response_time: float, max_order: int, worthwhile: float) -> Pace:
    """A run at time 0, whose signals could cross their swing in `response_time` and may err by the share `budget`."""
    pace = np.zeros(1, _RECORD)[0]
    pace.first_step, pace.max_order, pace.worthwhile = 0.3 * budget * response_time, max_order, worthwhile
    pace.order, pace.factor, pace.rate = 1, 1.0, 1.0
    return pace


@compiled
def restart(pace: Pace, history: np.ndarray) -> None:
    """The past says nothing of the slope after a switch, and another flow has other matrices."""
    for j in range(1, len(history)):
        for i in range(history.shape[1]):
            history[j, i] = 0.0
    pace.order, pace.equal_steps, pace.step, pace.factored = 1, 0, pace.first_step, 0.0


@compiled
def review_due(pace: Pace) -> bool:
    """Whether the history has enough equal steps to judge the neighbouring orders."""
    return pace.equal_steps > pace.order and pace.factor == 1.0


@compiled
def review(pace: Pace, lower: float, same: float, higher: float) -> None:
    """Choose the order and the step, from `bdf.neighbour_errors` over all ranks.

    A change costs a factorisation, so gains must be worthwhile.
    """
    order, lower, same, higher = pace.order, math.sqrt(lower), math.sqrt(same), math.sqrt(higher)
    # Where differences do not fall with their order, they show an undamped wave and not the solution's slope.
    # Only orders 1 and 2 damp every wave, so a higher one would hold the step at its stability limit.
    if order > 2 and same * (order + 1) > WAVE * (lower * order):
        pace.order, pace.factor = order - 1, _step_factor(order - 1, lower)
        return
    highest = order + (order < 2 or higher * (order + 2) < WAVE * (same * (order + 1)))
    best, longest = order, 0.0
    for k in range(max(1, order - 1), min(pace.max_order, highest) + 1):
        factor = _step_factor(k, lower if k < order else higher if k > order else same)
        if factor >= longest:
            best, longest = k, factor
    if longest >= pace.worthwhile:
        pace.order, pace.factor = best, longest


@compiled
def propose(pace: Pace, history: np.ndarray, stop: float, predicted: np.ndarray, base: np.ndarray) -> bool:
    """Size the next step toward `stop`, and fill its guess and its `base`. False if the run has stalled."""
    step = _landing(pace.time, pace.step * pace.factor, stop)
    if step != pace.step:
        rescale(history, pace.order, step / pace.step)
        pace.step, pace.equal_steps = step, 0
    pace.factor, pace.c = 1.0, step / harmonic(pace.order)
    pace.attempts += 1
    predict(history, pace.order, predicted, base)
    return step >= max(1e-15 * pace.time, 1e-30) and pace.attempts <= MAX_ATTEMPTS


@compiled
def needs_jacobian(pace: Pace, fresh: bool) -> bool:
    """Whether to linearise and factorise now, which the caller then must. `fresh` insists."""
    if pace.c == pace.factored and not pace.failures and not fresh:
        return False
    pace.factored, pace.rate = pace.c, max(pace.rate, 0.05)
    return True


@compiled
def verdict(pace: Pace, iteration: int, change: float, tangent: bool) -> int:
    """GO_ON, CONVERGED or FAILED, once an iteration, counted from 0, has moved the state by `change`.

    A `tangent` solve, for a sensitivity, is linear, and so says nothing of Newton's rate.
    """
    rate = change / pace.change if iteration else pace.rate
    pace.change = change
    if change * min(1.0, rate) <= NEWTON_SHARE:
        if not tangent:
            # The frozen Jacobian ages, so a rate that was not measured is trusted less each step.
            pace.rate = max(rate, 1e-3) * 1.5
        return CONVERGED
    if change < np.inf and iteration + 1 < MAX_ITERATIONS and not (iteration and rate > 0.9):
        return GO_ON
    if not tangent:
        pace.rate = 1.0
    return FAILED


@compiled
def retry(pace: Pace) -> None:
    """Newton failed. The first retry is with a fresh Jacobian, and later ones with shorter steps too."""
    pace.failures += 1
    pace.factor = 0.3 if pace.failures > 1 else 1.0


@compiled
def passes(pace: Pace, correction: float) -> bool:
    """Whether a step that ended this far from its guess is accurate enough. If not, the next one is shorter."""
    error = correction / (pace.order + 1)
    if error > 1:
        pace.factor = _step_factor(pace.order, error)
        return False
    return True


@compiled
def advance(pace: Pace, history: np.ndarray, stop: float, predicted: np.ndarray, state: np.ndarray) -> None:
    accept(history, pace.order, predicted, state)
    pace.time = stop if stop - pace.time < 1.001 * pace.step else pace.time + pace.step
    pace.steps, pace.equal_steps, pace.failures = pace.steps + 1, pace.equal_steps + 1, 0


@compiled
def _step_factor(order: int, error: float) -> float:
    """How much longer the step could be, given its local error as a share of the budget."""
    return min(10.0, max(0.2, 0.75 * (error + 1e-30) ** (-1.0 / (order + 1))))


@compiled
def _landing(time: float, step: float, stop: float) -> float:
    """The step to take so that a whole number of them ends on `stop`, once that is near."""
    remaining = (stop - time) / step
    if remaining > 3.0 or abs(remaining - round(remaining)) < 1e-9 * remaining:
        return step
    return (stop - time) / max(1.0, math.ceil(remaining - 0.05))
