"""A calibration's objective gives the same residuals for the same parameters, whatever was evaluated before."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from spr import RU, TIMES, film_case, sensorgram

from flowsense.estimation.calibration.calibrator import find_best_fit
from flowsense.estimation.calibration.continuation import Continuation
from flowsense.estimation.calibration.objective import make_objective
from flowsense.estimation.data.run import Run, with_origins
from flowsense.formats.data.signal_units import resolve_unit
from flowsense.model.response import Curve
from flowsense.workbench.solvers.registry import solver_factory

SOLVER = solver_factory("projected", 1e-3)
SETUPS = {
    "shared": film_case(),
    "unknown gain": film_case(signal={"unit": "nA"}),
    "carried over": film_case(carry_over=True),
    "local density": film_case(local=["B"]),
    "local density, no transport limit": film_case(transport=1, local=["B"]),
    "local density and delay": film_case(local=["B", "delay"]),
    "bulk that follows a local delay": replace(film_case(local=["delay"], offsets=["bulk"]), rise_time=3.0),
}


def problem(case, capacities=(80, 100, 130)):
    """The arguments of a fit of ka and kd to three noisy runs."""
    rng, unit, runs = np.random.default_rng(0), case.readout.unit, []
    for nanomolar, capacity in zip((25, 100, 400), capacities, strict=True):
        values = sensorgram(nanomolar * 1e-9, capacity=capacity) + rng.normal(0, 0.1, len(TIMES))
        curve = replace(Curve(f"{nanomolar} nM", TIMES, values, unit), sensor=0)
        runs.append(Run(curve.name, (curve,), nanomolar * 1e-6))
    case = replace(case, fit=replace(case.fit, parameters=("ka", "kd")))
    return case, with_origins(runs) if case.fit.carry_over else runs, resolve_unit(case, unit), SOLVER


@pytest.mark.parametrize("best_gain", [False, True])
@pytest.mark.parametrize("setup", SETUPS)
def test_residuals_do_not_depend_on_the_order_of_evaluation(setup, best_gain):
    first, second = (make_objective(*problem(SETUPS[setup])) for _ in range(2))
    points = np.random.default_rng(1).normal(0, 1, (5, len(first.names)))

    def evaluate(objective, logs):
        return np.array([objective.residuals(logs, best_gain), objective.linearized_residuals(logs, best_gain)])

    forwards = [evaluate(first, logs) for logs in points]
    backwards = [evaluate(second, logs) for logs in points[::-1]]
    assert np.array_equal(forwards, backwards[::-1])
    assert np.abs(forwards).max() < 1e3 and not np.array_equal(forwards[0], forwards[1])

    # Nor does it change by making other objectives from it, or by what a caller does to a result.
    Continuation(first).step_to(points[1])
    first.with_best_gain(points[2])
    first.discretised_for(points[3])
    first.residuals(points[0], best_gain)[:] = 0
    assert np.array_equal(evaluate(first, points[0]), forwards[0])


def test_a_warm_start_changes_the_residuals_only_within_the_local_fits_tolerance():
    objective = make_objective(*problem(SETUPS["local density"]))
    path = Continuation(objective)
    for logs in np.random.default_rng(1).normal(0, 0.5, (5, 2)):
        assert path.step_to(logs) == pytest.approx(objective.residuals(logs), abs=1e-4)


def test_another_optimiser_finds_the_same_fit():
    arguments = problem(film_case(ka=2e5, kd=5e-3, local=["B"]))
    objective, best = make_objective(*arguments), find_best_fit(*arguments, starts=1)
    solution = optimize.minimize(
        lambda logs: np.sum(objective.residuals(logs) ** 2), [-0.5, 0.5], method="Nelder-Mead", options={"fatol": 1e-8}
    )
    assert solution.x == pytest.approx(best.logs, abs=1e-3)
    assert solution.fun == pytest.approx(best.residuals @ best.residuals, rel=1e-3)
    assert best.case.network.constants == pytest.approx({"ka": 100, "kd": 0.01}, rel=0.01)
    densities = [case.network.density("B") / RU for case in best.objective.local_cases(best.case)]
    assert densities == pytest.approx([80, 100, 130], rel=0.01)
