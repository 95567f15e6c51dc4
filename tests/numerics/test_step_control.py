"""The step and Newton policy, driven by a loop of its own."""

import numpy as np
import pytest

from flowsense.numerics.stepping import bdf, step_control


def march(solve, stops, budget):
    """y from 1, where `solve(base, c)` gives y = base + c f(y), or None. Returns the step state and each time and y."""
    control, history, path = step_control.new_step_state(budget, 1.0, 5, 1.3), np.zeros((bdf.ROWS, 1)), []
    history[0], predicted, base = 1.0, np.empty(1), np.empty(1)
    for stop in stops:
        step_control.restart(control, history)
        while control.time < stop:
            if step_control.review_due(control):
                step_control.review(control, *bdf.neighbour_errors(history, control.order, np.array([1 / budget])))
            if not step_control.propose(control, history, stop, predicted, base):
                return control, np.array(path)
            if (state := solve(base, control.c)) is None:
                step_control.retry(control)
            elif step_control.passes(control, abs(state[0] - predicted[0]) / budget):
                step_control.advance(control, history, stop, predicted, state)
                path.append((control.time, state[0]))
    return control, np.array(path)


@pytest.mark.parametrize("budget", [1e-4, 1e-8])
def test_steps_land_on_each_switch_and_follow_a_decay(budget):
    control, path = march(lambda base, c: base / (1 + c), (0.7, 5.0), budget)
    assert {0.7, 5.0} <= set(path[:, 0])
    assert np.abs(path[:, 1] - np.exp(-path[:, 0])).max() < 20 * budget
    assert control.steps < 15 / budget ** (1 / 6)


def test_a_step_that_never_converges_stalls_soon():
    control, path = march(lambda base, c: None, (1.0,), 1e-3)
    assert not path.size and control.attempts < 100


@pytest.mark.parametrize(
    ("changes", "last"),
    [
        ([0.05], step_control.CONVERGED),
        ([10, 0.5], step_control.CONVERGED),
        ([10, 9.5], step_control.FAILED),
        ([100, 50, 25, 12], step_control.FAILED),
        ([np.nan], step_control.FAILED),
    ],
)
def test_newton_stops_when_it_is_close_slow_or_lost(changes, last):
    control = step_control.new_step_state(1e-3, 1.0, 5, 1.3)
    verdicts = [step_control.verdict(control, k, float(change), False) for k, change in enumerate(changes)]
    assert verdicts == [step_control.GO_ON] * (len(changes) - 1) + [last]


def test_a_factorisation_serves_until_the_step_changes_or_fails():
    control = step_control.new_step_state(1e-3, 1.0, 5, 1.3)
    control.c = 0.1
    assert [step_control.needs_jacobian(control, False) for _ in range(2)] == [True, False]
    step_control.retry(control)
    assert step_control.needs_jacobian(control, False) and control.factor == 1
    step_control.retry(control)
    assert control.factor < 1
