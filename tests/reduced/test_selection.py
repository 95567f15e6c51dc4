"""The choice of order, on made-up models whose true errors are known."""

import numpy as np
import pytest

from flowsense.numerics.stepping.trace import TERMS, Trace
from flowsense.reduced.selection import Hierarchy, choose_order, shortfall_message

TIMES = np.array([0.0, 1.0])


def ramp(offsets):
    """One step, in which each sensor's signal rises by 1 from its offset."""
    differences = np.zeros((2, TERMS, len(offsets)))
    differences[0, 0] = offsets
    differences[1, 0] = np.add(offsets, 1)
    differences[1, 1] = 1
    return Trace(TIMES, TIMES, differences)


class Offsets(Hierarchy):
    """Order k is off by errors[k] on its second sensor, and by `step_error` times the budget on both."""

    def __init__(self, errors, tolerance, skipped=0, last=None, step_error=0.0):
        super().__init__(range(len(errors)), skipped, tolerance, TIMES)
        self.errors, self.last, self.step_error = errors, last, step_error
        self.orders_run = []

    def run(self, order, budget):
        self.orders_run.append(order)
        return ramp(np.array([0.0, self.errors[order]]) + self.step_error * budget)

    def stops_at(self, candidate, allowance):
        return candidate.order == self.last


QUARTERING = [0.1 / 4**k for k in range(6)]


@pytest.mark.parametrize(("tolerance", "order"), [(0.2, 0), (0.1, 1), (0.01, 2), (0.009, 3), (1e-3, 4)])
def test_the_lowest_order_that_the_next_confirms_is_kept(tolerance, order):
    hierarchy = Offsets(QUARTERING, tolerance)
    choice = choose_order(hierarchy)
    assert choice.order == order
    assert max(hierarchy.orders_run) == order + 1
    assert choice.trace.at(TIMES)[0] == pytest.approx([0, QUARTERING[order]])
    assert choice.order_error == pytest.approx([0, 2 * (QUARTERING[order] - QUARTERING[order + 1])])
    assert QUARTERING[order] <= choice.error.max() <= tolerance


@pytest.mark.parametrize(("last", "order"), [(None, 5), (2, 2)])
def test_a_search_that_runs_out_or_is_stopped_returns_its_best_with_an_honest_error(last, order):
    hierarchy = Offsets(QUARTERING, 1e-6, last=last)
    choice = choose_order(hierarchy)
    assert choice.order == max(hierarchy.orders_run) == order
    assert choice.error[1] == pytest.approx(QUARTERING[order - 1] - QUARTERING[order])
    assert choice.error[1] > QUARTERING[order]


@pytest.mark.parametrize(("skipped", "first"), [(-1, 0), (2, 2), (9, 3)])
def test_low_orders_are_skipped_but_three_remain(skipped, first):
    assert choose_order(Offsets(QUARTERING, 0.5, skipped)).order == first


def test_the_steps_error_counts_against_the_tolerance():
    choice = choose_order(Offsets(QUARTERING, 0.01, step_error=2.0))
    assert choice.order == 3  # with exact steps it is 2
    assert (choice.fixed_error >= 2.0 * choice.budget).all()
    assert choice.error == pytest.approx(choice.order_error + choice.fixed_error)


def test_steps_are_chosen_for_their_share_of_the_tolerance():
    halved = Offsets(QUARTERING, 0.01)
    halved.step_share = 0.5
    assert choose_order(halved).budget == choose_order(Offsets(QUARTERING, 0.005)).budget


def test_a_hierarchy_may_judge_each_order_only_from_below():
    class FromBelow(Offsets):
        keeps_lower_order = False

        def error_from_below(self, order, distance):
            return 1.5 * distance

        def stops_at(self, candidate, allowance):
            return (candidate.order_error <= allowance).all()

    choice = choose_order(FromBelow(QUARTERING, 0.01))
    assert choice.order == 3
    assert choice.error[1] == pytest.approx(1.5 * (QUARTERING[2] - QUARTERING[3]))


def test_other_errors_take_from_the_allowance_and_the_meshs_is_measured_sparingly():
    measured_at = []

    class OnAMesh(Offsets):
        def approximation_error(self, order, budget, trace):
            return np.full(2, 1e-3)

        def mesh_error(self, order, budget, trace):
            measured_at.append(order)
            return np.full(2, 2e-3)

    choice = choose_order(OnAMesh(QUARTERING, 4e-3))
    assert choice.order == 4  # without the mesh's error it is 3
    assert measured_at == [1, 4, 5]
    assert choice.error == pytest.approx(choice.order_error + 3e-3)


def test_a_run_that_is_not_a_number_is_never_within_the_tolerance():
    assert not choose_order(Offsets([np.nan] * 3, 0.1)).error.max() <= 0.1


def test_the_warning_names_the_worst_sensor():
    assert shortfall_message(np.array([1e-4, 0.025]), 1e-3, "Use FEM.") == (
        "The projected model stopped at an estimated error of 2.5e-02 on sensor 2, against a tolerance of 0.001. "
        "Use FEM."
    )
