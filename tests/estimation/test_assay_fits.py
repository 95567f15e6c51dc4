"""Estimates, calibration, design and campaigns on assays."""

import csv
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from spr import covers
from support import PAPER, WIDE, document, everything, make_case

import flowsense as fs
from flowsense.formats.data.signal_units import in_instrument_unit
from flowsense.formats.stored.results import write_response
from flowsense.model.parameters import parameter_value, with_parameters
from flowsense.workbench.commands import campaign
from flowsense.workbench.commands.init import template_text

pytestmark = pytest.mark.filterwarnings("error")
SANDWICH = tomllib.loads(template_text("sandwich"))
COMPETITION = document(WIDE["competition"])
MOBILE = document(WIDE["mobile_species"])
ELECTRODE = {
    "format": 1,
    "chamber": {"height": "50 um", "width": "1 mm"},
    "sensors": {"spans": [["0.2 mm", "0.4 mm"]]},
    "flow": {"rate": "5 uL/min", "rise_time": "0.5 s"},
    "analyte": {"diffusivity": "7e-10 m^2/s", "concentration": "3 uM"},
    "surface": {
        "signal": {"rate": "Q"},
        "initial": {"Q": "0 mol/m^2"},
        "reactions": [{"equation": "A -> Q", "forward": "3e-5 m/s"}],
    },
    "time": {"end": "5 s", "interval": "0.1 s"},
    "signal": {"unit": "nA", "gain": "2e7 nA/(mol/(m^2*s))"},
}


def with_signal(tables, signal):
    return tables | {"surface": tables["surface"] | {"signal": signal}}


@pytest.mark.parametrize(
    "tables",
    [COMPETITION, with_signal(COMPETITION, "V"), SANDWICH, with_signal(SANDWICH, "Sandwich"), ELECTRODE],
    ids=["competition", "competitor alone", "sandwich", "label alone", "electrode"],
)
def test_the_analyte_is_estimated_from_fem_data(tables):
    case = fs.load_case(tables)
    write_response(Path("data.csv"), fs.simulate(case))
    found = fs.estimate(case.with_concentration(1.0), "data.csv")
    print(found.concentration / case.concentration - 1)
    assert found.concentration == pytest.approx(case.concentration, rel=3e-3) and not found.warnings


def test_a_blank_is_known_under_a_competitors_signal():
    case = fs.load_case(COMPETITION)
    found = fs.estimate(case, fs.simulate(case.with_concentration(0), "projected").with_noise(30, seed=0))
    assert found.status == "blank" and found.interval[1] < 1e-7


def test_everything_at_once_is_estimated():
    case = fs.load_case(everything())
    found = fs.estimate(case, fs.simulate(case, tolerance=3e-3).with_noise(40, seed=0), tolerance=1e-2)
    assert covers(found.interval, case.concentration) and found.standard_error < 0.02 * case.concentration


def test_each_sensors_ratio_is_to_its_own_first_value():
    surface = {"preset": "ics", "sensor_2": {"initial": {"S": "4e7 molecule/cm^2"}}}
    case = make_case(PAPER, surface=surface, signal={"unit": "ratio"})
    values = fs.simulate(case, "projected").values
    assert values[0, 1] > 2 * values[0, 0] and in_instrument_unit(case, values)[0] == pytest.approx(values / values[0])
    for data in ((case.times, values / values[0]), fs.Response(case.times, values)):
        assert fs.estimate(case, data).concentration == pytest.approx(case.concentration, rel=2e-3)


def runs(case, levels):
    columns = {"time [s]": case.times}
    for nanomolar in levels:
        values = fs.simulate(case.with_concentration(nanomolar * 1e-6)).values
        columns |= {f"{nanomolar} nM sensor_{k} [{case.signal_unit}]": signal for k, signal in enumerate(values.T, 1)}
    return columns


@pytest.mark.parametrize(
    ("tables", "names"),
    [
        (COMPETITION, ["f1", "sensor_2.f1", "sensor_2.B", "f2", "I.diffusivity"]),
        pytest.param(
            MOBILE | {"surface": MOBILE["surface"] | {"diffusivity": {"B": "1 um^2/s"}}},
            ["B", "B.diffusivity"],
            marks=pytest.mark.slow,
        ),
        (ELECTRODE, ["f1"]),
    ],
    ids=["competition", "mobile", "electrode"],
)
def test_calibration_recovers_an_assays_own_parameters(tables, names):
    truth = fs.load_case(tables)
    start = with_parameters(truth, {name: 1.5 * parameter_value(truth, name) for name in names})
    # One weak standard cannot tell more sites from sites that move faster.
    levels, tolerance = ([10, 100], 1e-3) if truth.network.mobile else ([10], 3e-3)
    found = fs.calibrate(start, runs(truth, levels), fit=names, starts=1, tolerance=tolerance)
    fs.save_case(found.case, "calibrated.toml")
    for name in names:
        expected = pytest.approx(parameter_value(truth, name), rel=0.1 if "diffusivity" in name else 0.01)
        assert parameter_value(fs.load_case("calibrated.toml"), name) == expected


@pytest.mark.slow
@pytest.mark.parametrize("tables", [SANDWICH, ELECTRODE], ids=["sandwich", "electrode"])
def test_design_predicts_the_spread_of_estimates(tables):
    case = fs.load_case(tables)
    plan = fs.design(case, snr_db=10, samples=50, interval=case.end / 50, replicates=1000, tolerance=1e-2)
    assert plan.monte_carlo.relative_std[-1] == pytest.approx(plan.relative_std[-1], rel=0.1)
    assert abs(plan.monte_carlo.relative_bias[-1]) < 0.01
    lower, higher = (fs.simulate(case.with_concentration(case.concentration * k), tolerance=1e-2) for k in (0.9, 1.1))
    slopes = (higher.values - lower.values)[1:] / 0.2
    information = (slopes**2).sum() * 50 / len(slopes)
    assert plan.relative_std[-1] == pytest.approx(plan.noise / np.sqrt(information), rel=0.05)


def test_no_sample_is_used_while_the_flow_rests():
    from flowsense.estimation.design.information import injection_time

    case = fs.load_case(everything())
    assert injection_time(case, np.array([10.0, 30, 50])) == pytest.approx([10, 20, 26])
    pulse = replace(case.inlet, starts=(0, 15), fractions=(0.5, 0))
    assert injection_time(replace(case, inlet=pulse), np.array([50.0])) == pytest.approx([7.5])


@pytest.mark.slow
def test_a_campaign_runs_an_assay(capsys):
    fs.save_case(fs.load_case(everything()), "case.toml")
    sweep = '[grid]\nflow.rate = ["1 uL/min", "0 uL/min"]\nsolutes.I.concentration = ["30 nM"]'
    Path("campaign.toml").write_text(f'format = 1\ncase = "case.toml"\ntolerance = 2e-2\n{sweep}')
    campaign.run(Path("campaign.toml"), out=Path("out"), workers=1)
    with Path("out/campaign.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["refused", "ok"] * 2 and "flow.program" in rows[0]["message"]
    assert all(float(row["error"]) < 2e-2 and abs(float(row["bias"])) < 0.03 for row in rows[1::2])


def _pair(rate="1.5 uL/min", **surface):
    return {
        "format": 1,
        "chamber": {"height": "60 um", "width": "1 mm"},
        "sensors": {"spans": [["0.5 mm", "1.5 mm"], ["2 mm", "3 mm"]]},
        "flow": {"rate": rate},
        "analyte": {"diffusivity": "1e-10 m^2/s", "concentration": "1 nM"},
        "time": {"end": "300 s", "interval": "2 s"},
        "surface": {"preset": "langmuir", **surface},
    }


@pytest.mark.parametrize(
    "case",
    [
        _pair(),
        _pair("10 uL/min", sensor_1={"initial": {"B": "0 mol/m^2"}}),
        _pair("3 uL/min", sensor_1={"ka": "0 1/(M*s)"}),
    ],
)
def test_the_compartments_warn_behind_a_sensor_that_takes_less_than_alpha_says(case):
    with pytest.warns(fs.FlowsenseWarning, match="as alpha says"):
        fs.simulate(fs.load_case(case), "compartments")


def test_design_says_so_if_the_readings_end_before_the_signal_starts():
    late = {"diffusivity": "1e-10 m^2/s", "inlet": [{"from": "200 s", "concentration": "1 nM"}]}
    with pytest.raises(fs.InputError, match=r"stays at zero.*--samples"):
        fs.design(fs.load_case(_pair() | {"analyte": late}), snr_db=30, samples=50)


def test_a_rates_sample_at_its_jump_is_left_out():
    film = {"flow": {"transport_coefficient": "1e-3 m/s"}, "analyte": {"concentration": "10 nM"}}
    case = fs.load_case(
        {key: table for key, table in _pair(signal={"rate": "W"}).items() if key[:2] not in "ch se"} | film
    )
    rate = 1e-10 * np.exp(-0.02 * case.times) * (1 + np.random.default_rng(0).normal(0, 1e-3, len(case.times)))
    found = fs.estimate(case, (case.times, rate), noise=None)
    assert found.interval == pytest.approx((1e-5, 1e-5), rel=0.02)


def test_slips_in_an_assay_are_named():
    both = fs.load_case(_pair(sensor_1={"ka": "1e5 1/(M*s)"}, sensor_2={"ka": "2e5 1/(M*s)"}))
    data = {"time [s]": both.times, "sensor_1": both.times * 1e-12, "sensor_2": both.times * 1e-12}
    for name, says in (
        ("ka", "every sensor has its own"),
        ("sensor_1.kd", r"\[surface.sensor_1\]"),
        ("A.diffusivity", "'diffusivity'"),
    ):
        with pytest.raises(fs.InputError, match=says):
            fs.calibrate(both, data, fit=[name])
    with pytest.raises(fs.InputError, match="is a rate"):
        fs.estimate(both, {name + " [mol/(m^2*s)]" * (name[0] == "s"): column for name, column in data.items()})
    with pytest.raises(fs.InputError, match="did you mean 'sensor_2'"):
        fs.load_case(_pair(sensor2={"ka": "1e5 1/(M*s)"}))
    idle = {"I": {"diffusivity": "1e-10 m^2/s"}}
    reactions = [{"equation": "I + B <-> W", "forward": "1e5 1/(M*s)", "reverse": "0 1/s"}]
    surface = {"signal": "W", "initial": {"B": "1e-9 mol/m^2", "W": "0 mol/m^2"}, "reactions": reactions}
    with pytest.warns(fs.FlowsenseWarning, match="solutes.I.*never"):
        fs.load_case(_pair() | {"solutes": idle, "surface": surface})


def test_a_surface_constant_may_be_per_ru():
    analyte = {"diffusivity": "1e-10 m^2/s", "concentration": "1 nM", "molar_mass": "50 kDa"}
    case = fs.load_case(_pair(preset="bivalent", ka2="1e-4 1/(RU*s)") | {"analyte": analyte})
    assert case.network.constants["ka2"] == pytest.approx(1e-4 / 2e-11)
