"""What every solver must do."""

from dataclasses import replace

import numpy as np
import pytest
from support import NAMES, WASH, error, langmuir, make_case

import flowsense as fs
from benchmarks.problems.cases import reference
from flowsense.workbench.solvers.chambers import chamber_of
from flowsense.workbench.solvers.registry import solver_factory

MODELS = pytest.mark.parametrize("model", ["fem", "projected", "compartments"])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("model", "tolerance", "limit"), [("fem", 1e-4, 1.2e-4), ("fem", 1e-3, 1e-3), ("projected", 1e-3, 1e-3)]
)
def test_reference_curves(name, model, tolerance, limit):
    case, curves = reference(name)
    response = fs.simulate(case, model, tolerance=tolerance)
    assert error(response.values, curves) < limit
    assert not response.info["warnings"]
    # The curves are themselves uncertain by 2e-5.
    assert error(response.values, curves) - 2e-5 < max(response.info["estimated_error"]) <= tolerance
    assert response.info.get("mass_balance_error", 0) < 1e-6


@MODELS
def test_sensitivities_match_differences(model):
    case = reference("ics_pulse")[0]
    solver = solver_factory(model, 3e-4)(case)
    more, less = (solver.solve(case.with_concentration(case.concentration * np.exp(h))).values for h in (0.03, -0.03))
    exact = solver.solve(case, sensitivity=True).sensitivity
    assert error(exact, (more - less) / 0.06) < 5e-3


@MODELS
def test_nothing_moves_at_zero_concentration(model):
    for case in (make_case(), make_case(WASH)):
        values = fs.simulate(case.with_concentration(0), model).values
        assert values == pytest.approx(case.resting_signal, rel=1e-12, abs=0)


@MODELS
def test_a_second_solve_gives_the_same(model):
    case = make_case(WASH)
    solver = solver_factory(model, 1e-3)(case)
    first = solver.solve(case).values
    solver.solve(case.with_concentration(1e-3))
    assert np.array_equal(solver.solve(case).values, first)


@MODELS
def test_a_brief_pulse_between_outputs_is_not_missed(model):
    """A slow irreversible sink gathers ka B c dt, however the pulse is spread on its way."""
    steps = [{"from": "101 s", "concentration": "1 nM"}, {"from": "101.01 s", "concentration": "0 nM"}]
    case = make_case(WASH, analyte={"diffusivity": "1e-10 m^2/s", "inlet": steps}, surface=langmuir(0.1, 0, 1e-9))
    values = fs.simulate(case, model).values[:, 0]
    assert not values[case.times < 101].any()
    assert values[-1] == pytest.approx(0.1 * 1e-9 * 1e-6 * 0.01, rel=1e-3, abs=0)


@MODELS
@pytest.mark.parametrize("level", [1e-15, 1e-9])
def test_tiny_concentrations_reach_langmuirs_equilibrium(model, level):
    analyte = {"diffusivity": "1e-10 m^2/s", "concentration": f"{level} mol/m^3"}
    case = make_case(WASH, analyte=analyte, surface=langmuir(1e3, 0.1, 1e-9))
    assert fs.simulate(case, model).values[-1, 0] == pytest.approx(1e-9 * level / (level + 1e-4), rel=1e-4, abs=0)


@MODELS
def test_a_loaded_surface_washes_off(model):
    surface = langmuir(1e-3, 0.01, 0) | {"initial": {"B": "0 mol/m^2", "W": "1e-9 mol/m^2"}}
    case = make_case(WASH, surface=surface).with_concentration(0)
    assert error(fs.simulate(case, model).values, 1e-9 * np.exp(-0.01 * case.times[:, None])) < 2e-3


@MODELS
def test_a_runaway_network_fails_clearly(model):
    surface = {
        "signal": "B",
        "initial": {"B": "1 mol/m^2"},
        "reactions": [{"equation": "2 B -> 3 B", "forward": "1 m^2/(mol*s)"}],
    }
    with pytest.raises(fs.SolveError, match="runaway"):
        fs.simulate(make_case(WASH, surface=surface), model)


@pytest.mark.parametrize("model", ["fem", "projected"])
def test_a_solver_follows_a_changed_diffusivity(model):
    case, curves = reference("langmuir_wash")
    other = replace(case, transport=replace(case.channel, diffusivity=1.3e-10))
    assert error(solver_factory(model, 3e-4)(other).solve(case).values, curves) < 1e-3


def test_each_kind_of_chamber_has_its_own_models():
    rectangle, duct = chamber_of(make_case(WASH)), chamber_of(reference("wide/spots_3d")[0])
    assert rectangle.is_flat and rectangle.comparable_models() == ("compartments", "projected")
    assert not duct.is_flat and duct.comparable_models() == ("2-D", "compartments", "projected")
    with pytest.raises(fs.InputError, match="is of the 2-D rectangle"):
        duct.reduced_solver("compartments", 1e-2, None, ())
