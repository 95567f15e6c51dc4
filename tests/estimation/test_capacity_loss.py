"""`estimate --free` on a surface that loses capacity between runs, with curves that SciPy integrates."""

import numpy as np
import pytest
from film_runs import film_case, sensorgram, write_runs, write_sheet

import flowsense as fs

# Each is a concentration in nM, ka, kd and a capacity. The first curves bend, and so show their capacity. The second
# show it only faintly. The third are straight lines that transport sets, whatever the capacity.
BENDING, FAINT, STRAIGHT = (10, 3e5, 2e-3, 500), (2, 3e5, 2e-3, 1000), (2, 2e6, 1e-4, 3000)


def estimate(chemistry, loss, flow_rates=(5, 100), seed=0, noise=0.3, free=("ka", "kd", "B"), **options):
    """Estimate from a run at each flow rate, each with the share `loss` less capacity than the one before it."""
    nanomolar, ka, kd, capacity = chemistry
    curves = {
        f"run {k}": sensorgram(nanomolar, rate, ka, kd, capacity * (1 - loss) ** k) for k, rate in enumerate(flow_rates)
    }
    sheet = write_sheet(*(f"run {k},{rate}" for k, rate in enumerate(flow_rates)))
    data = write_runs(curves, noise, seed)
    return fs.estimate(film_case(flow_rate="30 uL/min"), data, samples=sheet, free=free, **options)


def covers(interval, truth):
    return (interval[0] or 0) < truth < (interval[1] or np.inf)


@pytest.mark.parametrize("flow_rates", [(5, 100), (100, 5), (5, 100, 5)])
def test_a_loss_that_the_curves_show_is_fitted(flow_rates):
    found = estimate(BENDING, 0.05, flow_rates)
    assert covers(found.interval, 1e-5) and found.standard_error < 0.02e-5 and not found.warnings
    assert covers(found.parameters["ka"].interval, 300)
    assert any("capacity" in note for note in found.notes)


def test_a_loss_that_does_not_matter_costs_little():
    found = estimate(STRAIGHT, 0.1)
    assert covers(found.interval, 2e-6) and found.standard_error < 0.015 * 2e-6 and not found.warnings


def test_where_a_loss_hides_the_transport_the_lower_end_still_holds():
    found = estimate((2.04, 1.1e5, 1.5e-4, 172), 0.084, seed=35, noise=0.12)
    assert found.status == "undetermined" and 1e-7 < found.interval[0] < 2.04e-6


def test_a_capacity_that_is_held_may_have_fallen_too():
    found = estimate(BENDING, 0.1, free=("ka", "kd"))
    assert covers(found.interval, 1e-5) and not found.warnings


def test_a_loss_past_the_allowance_gets_a_warning_whose_advice_works():
    assert any("--local B" in warning for warning in estimate(BENDING, 0.4).warnings)
    found = estimate(BENDING, 0.4, local=["B"])
    assert covers(found.interval, 1e-5) and not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize("chemistry", [BENDING, FAINT, STRAIGHT])
def test_intervals_hold_for_losses_up_to_a_tenth_in_either_order(chemistry):
    losses = [0, 0.003, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1]
    trials = [(loss, flow_rates) for loss in losses for flow_rates in ((5, 100), (100, 5))]
    found = [estimate(chemistry, *trial, seed=seed) for seed, trial in enumerate(trials)]
    # At 95%, three or more of 16 miss in 4% of studies.
    assert sum(not covers(each.interval, 1e-6 * chemistry[0]) for each in found) <= 2
    assert all(each.status == "measured" and not each.warnings for each in found)
