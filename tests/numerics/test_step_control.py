"""The step and Newton policy, driven by a loop of its own."""

import numpy as np
import pytest

from flowsense.numerics.stepping import bdf
from flowsense.numerics.stepping import step_control as policy


def march(solve, stops, budget):
    """y from 1, where `solve(base, c)` gives y = base + c f(y), or None. Returns the pace and each time and y."""
    pace, history, path = policy.new_pace(budget, 1.0, 5, 1.3), np.zeros((bdf.ROWS, 1)), []
    history[0], predicted, base = 1.0, np.empty(1), np.empty(1)
    for stop in stops:
        policy.restart(pace, history)
        while pace.time < stop:
            if policy.review_due(pace):
                policy.review(pace, *bdf.neighbour_errors(history, pace.order, np.array([1 / budget])))
            if not policy.propose(pace, history, stop, predicted, base):
                return pace, np.array(path)
            if (state := solve(base, pace.c)) is None:
                policy.retry(pace)
            elif policy.passes(pace, abs(state[0] - predicted[0]) / budget):
                policy.advance(pace, history, stop, predicted, state)
                path.append((pace.time, state[0]))
    return pace, np.array(path)


@pytest.mark.parametrize("budget", [1e-4, 1e-8])
def test_steps_land_on_each_switch_and_follow_a_decay(budget):
    pace, path = march(lambda base, c: base / (1 + c), (0.7, 5.0), budget)
    assert {0.7, 5.0} <= set(path[:, 0])
    assert np.abs(path[:, 1] - np.exp(-path[:, 0])).max() < 20 * budget
    assert pace.steps < 15 / budget ** (1 / 6)


def test_a_step_that_never_converges_stalls_soon():
    pace, path = march(lambda base, c: None, (1.0,), 1e-3)
    assert not path.size and pace.attempts < 100


@pytest.mark.parametrize(
    ("changes", "last"),
    [
        ([0.05], policy.CONVERGED),
        ([10, 0.5], policy.CONVERGED),
        ([10, 9.5], policy.FAILED),
        ([100, 50, 25, 12], policy.FAILED),
        ([np.nan], policy.FAILED),
    ],
)
def test_newton_stops_when_it_is_close_slow_or_lost(changes, last):
    pace = policy.new_pace(1e-3, 1.0, 5, 1.3)
    verdicts = [policy.verdict(pace, k, float(change), False) for k, change in enumerate(changes)]
    assert verdicts == [policy.GO_ON] * (len(changes) - 1) + [last]


def test_a_factorisation_serves_until_the_step_changes_or_fails():
    pace = policy.new_pace(1e-3, 1.0, 5, 1.3)
    pace.c = 0.1
    assert [policy.needs_jacobian(pace, False) for _ in range(2)] == [True, False]
    policy.retry(pace)
    assert policy.needs_jacobian(pace, False) and pace.factor == 1
    policy.retry(pace)
    assert pace.factor < 1
