"""The one policy for step lengths, orders and Newton's iterations. FEM's loop and the reduced models' both follow it.

A solver does the algebra. It measures distances in a weighted norm, in which 1 is the *budget*: the error that one step
may make. The protocol's *switches* are the times at which an inlet or the flow changes. The solver's loop is:

    `restart` at each switch of the protocol; then, until the next one:
        if `review_due`: `review`
        `propose`; if `needs_jacobian`: factorise
        iterate until `verdict` says to stop
        `retry`, if that failed; otherwise `advance`, if the step `passes`

All that the policy remembers is in a `StepState`. Its constants are empirical, unless a comment says otherwise.
"""

import math

import numpy as np

from ..runtime.jit import compiled, jitable
from .bdf import accept, harmonic, predict, rescale
from .step_state import StepState

#: What `verdict` returns.
GO_ON, CONVERGED, FAILED = range(3)

#: A run has stalled once it has proposed this many steps.
MAX_ATTEMPTS = 2_000_000
#: It has also stalled if its step is under this share of the time, which rounding would swallow, or under this many s.
_LEAST_RELATIVE_STEP, _LEAST_STEP = 1e-15, 1e-30
#: In a first step, a signal at its fastest moves by this share of the error budget.
_FIRST_STEP_SHARE = 0.3
#: A new step is this share of the longest that its error estimate allows. A higher one has more steps rejected.
_SAFETY = 0.75
#: The least and the largest factor by which one error estimate may change the step.
_MIN_FACTOR, _MAX_FACTOR = 0.2, 10.0
#: The factor by which the step shrinks when Newton fails even with a fresh Jacobian.
_RETRY_FACTOR = 0.3
#: In a smooth solution, each backward difference is under this share of the one of the order below.
_SMOOTH_DECAY = 0.6
#: Within this many steps of a switch, the steps are made equal and end on it.
_LANDING_STEPS = 3.0
#: The time left until the switch may exceed a whole number of steps by this share of one. They are then stretched.
_LANDING_STRETCH = 0.05

#: Past this many Newton iterations, a fresh Jacobian or a shorter step is cheaper than going on.
MAX_ITERATIONS = 4
#: Newton stops when its remaining error is this share of the step's error budget.
_NEWTON_SHARE = 0.1
#: Newton's rate is an iteration's change over that of the one before, so lower is better. Past this, it has failed.
_SLOWEST_RATE = 0.9
#: A first iteration has no rate yet, so one is assumed. It is no lower than these: after a factorisation, and after a
#: step that converged.
_BEST_FRESH_RATE, _BEST_RATE = 0.05, 1e-3
#: The frozen Jacobian ages, so a rate that was not measured is taken to be worse by this factor with each step.
_RATE_AGEING = 1.5


def new_step_state(budget: float, response_time: float, max_order: int, worthwhile_gain: float) -> StepState:
    """Return the step state of a run at time 0.

    Its signals could cross their range in `response_time`, in s, and each step may err by the share `budget` of that
    range. The step grows only when it can do so by the factor `worthwhile_gain`.
    """
    return StepState(
        first_step=_FIRST_STEP_SHARE * budget * response_time,
        max_order=max_order,
        worthwhile_gain=worthwhile_gain,
        order=1,
        factor=1.0,
        newton_rate=1.0,
    )


@compiled
def restart(control: StepState, history: np.ndarray) -> None:
    """Start again at order 1, with a short step and no factorisation.

    The past says nothing of the slope after a switch, and another flow has other matrices.
    """
    for j in range(1, len(history)):
        for i in range(history.shape[1]):
            history[j, i] = 0.0
    control.order = 1
    control.equal_steps = 0
    control.step = control.first_step
    control.factorised_c = 0.0


@jitable
def review_due(control: StepState) -> bool:
    """Return whether the history has enough equal steps to judge the neighbouring orders."""
    return control.equal_steps > control.order and control.factor == 1.0


@compiled
def review(control: StepState, lower_squared: float, same_squared: float, higher_squared: float) -> None:
    """Choose the order and the step, from the three `bdf.neighbour_errors`, summed over all ranks.

    A change costs a factorisation, so it is made only for a worthwhile gain.
    """
    order = control.order
    lower = math.sqrt(lower_squared)
    same = math.sqrt(same_squared)
    higher = math.sqrt(higher_squared)
    # An error times its order plus 1 is the norm of the backward difference that it came from.
    # Where differences do not fall with their order, they show an undamped wave and not the solution's slope.
    # Only orders 1 and 2 damp every wave, so a higher one would hold the step at its stability limit.
    if order > 2 and same * (order + 1) > _SMOOTH_DECAY * (lower * order):
        control.order = order - 1
        control.factor = _step_factor(order - 1, lower)
        return
    may_rise = order < 2 or higher * (order + 2) < _SMOOTH_DECAY * (same * (order + 1))
    highest = order + 1 if may_rise else order
    errors = (lower, same, higher)
    best_order, best_factor = order, 0.0
    for candidate in range(max(1, order - 1), min(control.max_order, highest) + 1):
        factor = _step_factor(candidate, errors[candidate - order + 1])
        if factor >= best_factor:
            best_order, best_factor = candidate, factor
    if best_factor >= control.worthwhile_gain:
        control.order = best_order
        control.factor = best_factor


@compiled
def propose(control: StepState, history: np.ndarray, stop: float, predicted: np.ndarray, base: np.ndarray) -> bool:
    """Size the next step toward `stop`, and fill `predicted` and `base`. Returns False if the run has stalled."""
    step = _landing_step(control.time, control.step * control.factor, stop)
    if step != control.step:
        rescale(history, control.order, step / control.step)
        control.step = step
        control.equal_steps = 0
    control.factor = 1.0
    control.c = step / harmonic(control.order)
    control.attempts += 1
    predict(history, control.order, predicted, base)
    return step >= max(_LEAST_RELATIVE_STEP * control.time, _LEAST_STEP) and control.attempts <= MAX_ATTEMPTS


@jitable
def needs_jacobian(control: StepState, fresh: bool) -> bool:
    """Return whether to linearise and factorise now, which the caller then must do. With `fresh`, it always is so."""
    if control.c == control.factorised_c and not control.failures and not fresh:
        return False
    control.factorised_c = control.c
    control.newton_rate = max(control.newton_rate, _BEST_FRESH_RATE)
    return True


@jitable
def verdict(control: StepState, iteration: int, change: float, tangent: bool) -> int:
    """Return GO_ON, CONVERGED or FAILED, once a Newton iteration, counted from 0, has moved the state by `change`.

    A `tangent` solve, for a sensitivity, is linear, and so says nothing of Newton's rate.
    """
    rate = change / control.newton_change if iteration else control.newton_rate
    control.newton_change = change
    if change * min(1.0, rate) <= _NEWTON_SHARE:
        if not tangent:
            control.newton_rate = max(rate, _BEST_RATE) * _RATE_AGEING
        return CONVERGED
    too_slow = iteration > 0 and rate > _SLOWEST_RATE
    # A change that is infinite or NaN fails at once.
    if change < np.inf and iteration + 1 < MAX_ITERATIONS and not too_slow:
        return GO_ON
    if not tangent:
        control.newton_rate = 1.0
    return FAILED


@jitable
def retry(control: StepState) -> None:
    """Note that Newton failed. The first retry has a fresh Jacobian, and later ones have shorter steps too."""
    control.failures += 1
    control.factor = _RETRY_FACTOR if control.failures > 1 else 1.0


@jitable
def passes(control: StepState, correction: float) -> bool:
    """Return whether a step that ended `correction` from its prediction is accurate. If not, the next is shorter."""
    error = correction / (control.order + 1)
    if error > 1:
        control.factor = _step_factor(control.order, error)
        return False
    return True


@compiled
def advance(control: StepState, history: np.ndarray, stop: float, predicted: np.ndarray, state: np.ndarray) -> None:
    """Accept the step that gave `state`, and move the history and the time on."""
    accept(history, control.order, predicted, state)
    # The last step ends exactly on the stop, whatever rounding has done to the sum of the steps.
    is_last = stop - control.time < 1.001 * control.step
    control.time = stop if is_last else control.time + control.step
    control.steps += 1
    control.equal_steps += 1
    control.failures = 0


@jitable
def _step_factor(order: int, error: float) -> float:
    """Return how much longer the step could be, given its local error as a share of the budget."""
    allowed = (error + 1e-30) ** (-1.0 / (order + 1))  # The error may be zero.
    return min(_MAX_FACTOR, max(_MIN_FACTOR, _SAFETY * allowed))


@compiled
def _landing_step(time: float, step: float, stop: float) -> float:
    """Return the step to take so that a whole number of them ends on `stop`, once that is near."""
    remaining = (stop - time) / step
    # A step that already fits, to rounding, is kept: any change would cost a factorisation.
    if remaining > _LANDING_STEPS or abs(remaining - round(remaining)) < 1e-9 * remaining:
        return step
    return (stop - time) / max(1.0, float(math.ceil(remaining - _LANDING_STRETCH)))
