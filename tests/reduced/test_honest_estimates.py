"""Each sensor's estimated error at the edge of a stored model's range, and which of several attempts is kept."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from test_selection import QUARTERING, Offsets

import flowsense as fs
from benchmarks.problems.cases import reference
from benchmarks.problems.chip_cases import chip, duct, patch
from flowsense.model.errors import InputError
from flowsense.model.response import range_error
from flowsense.model.surrogate import Surrogate
from flowsense.numerics.forecast.forecast import Forecast
from flowsense.reduced.chip import model as chip_model
from flowsense.reduced.projection import principal_components
from flowsense.reduced.rectangle import model as rectangle_model
from flowsense.reduced.selection import Choice, choose_order, shortfall_message
from flowsense.workbench.solvers import chambers, surrogates

#: The signals of `three_spots(3, 5e-11)` at these times, in mol/m^2, by FEM on 82,000 unknowns.
CORNER_TIMES = np.array([0.0, 90.0, 180.0, 300.0])
CORNER_BY_FEM = np.array(
    [
        [0, 0, 0],
        [1.1281e-09, 9.8146e-10, 1.2755e-09],
        [2.2419e-09, 1.9533e-09, 2.5387e-09],
        [2.2051e-09, 1.9256e-09, 2.4970e-09],
    ]
)


def three_spots(rate=1, diffusivity=1e-10):
    """Fast sensors: a long one, a small one in its wake, and a stripe from wall to wall."""
    spots = [patch((0.1, 0.4), (-0.06, 0.06)), patch((0.5, 0.6), (-0.03, 0.03)), patch((0.7, 0.8), (-0.15, 0.15))]
    document = chip(duct(0.05, 0.3, 0.9), {"spots": spots}, {"rate": f"{rate} uL/min"}, ka=1e8, level=1)
    document["analyte"]["diffusivity"] = f"{diffusivity} m^2/s"
    return fs.load_case(document)


@pytest.mark.slow
def test_each_sensor_is_honest_at_the_fastest_flow_and_the_least_diffusivity():
    surrogate = surrogates.build(three_spots(), surrogates.default_valid_range(three_spots()), 0.01, None)
    corner = three_spots(3, 5e-11)
    solver = chip_model.ProjectedChip(corner, 0.01, surrogate)
    true_error = range_error(solver.solve(corner, CORNER_TIMES).values, CORNER_BY_FEM)
    assert true_error[2] > 0.02  # or this case no longer shows anything
    assert (true_error < 1.5 * solver.error).all()


def test_the_warning_names_every_sensor_over_the_tolerance():
    message = shortfall_message(np.array([0.02, 0.001, 0.05, 0.011]), 0.01, "Use FEM.")
    assert "5.0e-02 on sensor 3" in message and "sensors 1 (2.0e-02), 4 (1.1e-02). Use FEM." in message
    message = shortfall_message(np.array([0.02, np.nan]), 0.01, "Use FEM.")
    assert "nan on sensor 2" in message and "sensor 1 (2.0e-02)" in message


@pytest.mark.parametrize("last", [None, 3])
def test_the_meshs_error_is_that_of_the_order_at_which_the_search_ends(last):
    class OnAMesh(Offsets):
        def mesh_error(self, order, budget, trace):
            return np.full(2, 0.01 * order)

    choice = choose_order(OnAMesh(QUARTERING, 1e-6, last=last))
    assert choice.mesh_error == pytest.approx(0.01 * choice.order)


def choices_with(monkeypatch, module, errors):
    """Have the module's searches end with these errors in turn, and return the list of the hierarchies searched."""
    searched = []

    def choose(hierarchy):
        searched.append(hierarchy)
        error = np.array([errors[len(searched) - 1]])
        return Choice(hierarchy.orders[0], 1e-3, None, error, 0 * error, 0 * error)

    monkeypatch.setattr(module, "choose_order", choose)
    return searched


def test_the_rectangle_keeps_a_good_second_attempt_over_one_that_is_not_a_number(monkeypatch):
    choices_with(monkeypatch, rectangle_model, [np.nan, 1e-4])
    assert rectangle_model.ProjectedRectangle(reference()[0])._choice.error == [1e-4]


@pytest.mark.parametrize(("errors", "kept"), [([np.nan, 0.005], 1), ([0.02, 0.05], 0), ([0.5, np.nan], 0)])
def test_a_chip_keeps_its_better_attempt_with_that_ones_forecast(monkeypatch, errors, kept):
    searched = choices_with(monkeypatch, chip_model, errors)
    monkeypatch.setattr(chip_model, "filling_over_arrival_time", lambda case, expected: 0.1)
    monkeypatch.setattr(chip_model._WakeHierarchy, "run", lambda *_: SimpleNamespace(at=lambda times: None))
    monkeypatch.setattr(Forecast, "corrected", lambda self, *_: replace(self))
    solver = chip_model.ProjectedChip(three_spots().with_concentration(1e-3), 0.01, Surrogate({}, None, 0.01, 1, 1))
    assert len(searched) == 2 and solver.error == [errors[kept]]
    assert solver._forecast is searched[kept].expected


def test_a_narrowed_range_keeps_its_slowest_flow(monkeypatch, tmp_path):
    case = three_spots()
    built = []

    def build(case, valid_range, tolerance, comm):
        if valid_range.flow_rates[1] > case.channel.flow_rate:
            raise InputError("The flow is not steady.")
        built.append(valid_range)
        return Surrogate({}, valid_range, tolerance)

    monkeypatch.setattr(surrogates, "build", build)
    monkeypatch.setattr(surrogates, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(surrogates.CachedChipFactory, "_store", lambda self, surrogate: surrogate)
    accurate = SimpleNamespace(error=np.zeros(3), mesh_error=np.zeros(3))
    monkeypatch.setattr(surrogates, "ProjectedChip", lambda *_: accurate)
    rate = case.channel.flow_rate
    wanted = replace(surrogates.default_valid_range(case), flow_rates=(rate / 50, 3 * rate))
    stored, _ = chambers.chamber_of(case).make_surrogate(wanted, 0.01, may_narrow=True)
    assert stored.valid_range.flow_rates == built[0].flow_rates == (rate / 50, rate)


def test_more_snapshots_than_unknowns_have_the_components_of_their_svd():
    columns = np.geomspace(1, 1e-3, 6)[:, None] * np.random.default_rng(0).normal(size=(6, 40))
    components, energies = principal_components(columns, np.eye(6), 1.0, 1e-6)
    axes, sizes, _ = np.linalg.svd(columns)
    assert energies == pytest.approx(sizes**2)
    assert np.abs(axes.T @ components) == pytest.approx(np.diag(sizes), abs=1e-8)
