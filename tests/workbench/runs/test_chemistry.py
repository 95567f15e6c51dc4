"""`calibrate --chemistry`, and the advice to use it. The curves come from SciPy, with known constants."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import flowsense as fs
from benchmarks.problems.blemished_runs import Binding
from benchmarks.studies.verdicts import outcome_of
from flowsense.model.case import Readout
from flowsense.model.parameters import with_parameters
from tests.support import measured

pytestmark = pytest.mark.filterwarnings("ignore::flowsense.FlowsenseWarning")

TIMES = np.arange(-20.0, 600, 2)
LEVELS = (4, 12, 36, 108, 324)  # nM
CAPACITY = 90.0  # RU
RU = 2e-11  # mol/m^2, at 50 kDa
ONE_SITE = Binding("langmuir", 3e5, 3e-3, transport=1e6)
TWO_SITES = Binding("two_site", 4e4, 1e-2, 3e5, 1e-3, second_share=2 / 3)
TWO_STATES = Binding("two_state", 3e5, 3e-2, 8e-3, 2e-3)
BIVALENT = Binding("bivalent", 2e5, 2e-2, 4e-2, 2e-3)


def one_to_one_case(**tables):
    inlet = [{"from": "0 s", "concentration": "324 nM"}, {"from": "180 s", "concentration": "0 nM"}]
    document = {
        "format": 1,
        "flow": {"transport_coefficient": "1e-5 m/s"},
        "analyte": {"molar_mass": "50 kDa", "inlet": inlet},
        "surface": {"preset": "langmuir", "ka": "2e5 1/(M*s)", "kd": "2e-3 1/s", "initial": {"B": "100 RU"}},
        "time": {"end": "600 s", "interval": "2 s"},
        "signal": {"unit": "RU"},
        "fit": {"parameters": ["ka", "kd", "B", "transport_coefficient"]},
    }
    return fs.load_case(document | tables)


CASE = one_to_one_case()


def curve(binding, level):
    return CAPACITY * binding.response(TIMES, [0.0, 180.0], [level * 1e-9, 0.0])


def titration(binding, blemish=lambda index, values: values, sample="ab", unit="RU"):
    rng = np.random.default_rng(1)
    columns = {
        f"{sample} {level} nM [{unit}]": blemish(k, curve(binding, level)) + rng.normal(0, 0.2, len(TIMES))
        for k, level in enumerate(LEVELS)
    }
    return {"time [s]": TIMES, **columns}


def values_of(calibration):
    return {name: constant.value for name, constant in (calibration.parameters | calibration.derived).items()}


@pytest.fixture(scope="module")
def two_sites():
    with warnings.catch_warnings(action="ignore"):
        return fs.calibrate(CASE, titration(TWO_SITES), chemistry="auto")


def test_auto_finds_two_sites_and_puts_the_tighter_first(two_sites):
    found = values_of(two_sites)
    assert two_sites.chemistry == "two_site"
    assert [found[name] for name in ("KD1", "KD2", "Rmax1")] == pytest.approx([3.33e-6, 250e-6, 60], rel=0.05)
    assert not two_sites.warnings


def test_every_preset_is_a_candidate_and_the_best_leads(two_sites):
    candidates = {candidate.name: candidate for candidate in two_sites.candidates}
    scores = [candidate.score for candidate in two_sites.candidates]
    assert set(candidates) == {"langmuir", "two_site", "two_state", "bivalent"}
    assert scores == sorted(scores)
    assert two_sites.candidates[0].constants == values_of(two_sites)
    assert all(set(each.constants) == set(each.units) and each.constants for each in two_sites.candidates)
    assert all(candidates[name].rms_residual < candidates["langmuir"].rms_residual for name in ("two_site", "bivalent"))


def test_the_calibrated_case_opens_again_and_serves_an_estimate(two_sites, tmp_path):
    fs.save_case(two_sites.case, tmp_path / "calibrated.toml")
    case = fs.load_case(tmp_path / "calibrated.toml")
    unknown = curve(TWO_SITES, 60) + np.random.default_rng(2).normal(0, 0.2, len(TIMES))
    estimate = fs.estimate(case, {"time [s]": TIMES, "unknown [RU]": unknown})
    assert estimate.concentration == pytest.approx(60e-6, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("binding", "ka2"), [(TWO_STATES, 8e-3), (BIVALENT, 4e-2 / (CAPACITY * RU))])
def test_auto_finds_a_second_step_with_its_constants(binding, ka2):
    calibration = fs.calibrate(CASE, titration(binding), chemistry="auto")
    found = values_of(calibration)
    assert calibration.chemistry == binding.chemistry
    expected = [binding.ka1 / 1e3, binding.kd1, ka2, binding.kd2]
    assert [found[name] for name in ("ka1", "kd1", "ka2", "kd2")] == pytest.approx(expected, rel=0.1)


BLEMISHES = {
    "drift": lambda k, values: values + (8 + 2 * k) * TIMES / 600,
    "settling": lambda k, values: values - 5 * np.expm1(-(TIMES - TIMES[0]) / 200),
    "bulk": lambda k, values: values + 2 * k * ((TIMES > 0) & (TIMES <= 180)),
    "bubble": lambda k, values: values + 30 * (k == 3) * (np.abs(TIMES - 230) < 8),
    "wrong concentration": lambda k, values: curve(ONE_SITE, 12) if k == 2 else values,
    "weak top curve": lambda k, values: 0.7 * values if k == 4 else values,
}


@pytest.mark.slow
@pytest.mark.parametrize("blemish", BLEMISHES)
def test_a_blemish_buys_no_larger_chemistry(blemish):
    calibration = fs.calibrate(CASE, titration(ONE_SITE, BLEMISHES[blemish]), chemistry="auto", starts=1)
    assert calibration.chemistry == "langmuir"


@pytest.mark.slow
def test_transport_that_the_case_leaves_out_buys_none_either():
    case = one_to_one_case(flow={"transport_coefficient": "1 m/s"}, fit={"parameters": ["ka", "kd", "B"]})
    calibration = fs.calibrate(case, titration(replace(ONE_SITE, transport=1e5)), chemistry="auto", starts=1)
    assert calibration.chemistry == "langmuir"
    assert calibration.case.transport.coefficient == 1


def test_a_misfit_names_the_preset_that_helped_and_no_other_cause():
    calibration = fs.calibrate(CASE, titration(TWO_SITES))
    assert calibration.chemistry is None
    assert "--chemistry two_site" in calibration.warnings[0]
    assert "drift" not in " ".join((*calibration.warnings, *calibration.reasons))


def test_a_misfit_that_no_preset_mends_names_none():
    calibration = fs.calibrate(CASE, titration(ONE_SITE, BLEMISHES["drift"]))
    assert calibration.has_misfit
    assert "--chemistry" not in " ".join(calibration.warnings)


@pytest.mark.slow
def test_far_from_saturation_the_presets_are_close_and_an_experiment_is_named():
    # At low occupancy each of the larger presets is a sum of the same two exponentials.
    table = titration(replace(TWO_STATES, ka1=1e3), lambda k, values: 100 * values)
    calibration = fs.calibrate(with_parameters(CASE, {"ka": 1.0, "B": 1e4 * RU}), table, chemistry="auto", starts=1)
    (warning,) = [warning for warning in calibration.warnings if "hardly tell" in warning]
    assert calibration.quality != "pass"
    assert "for a short time and for a long one" in warning


@pytest.mark.slow
def test_each_sample_of_a_plate_chooses_for_itself():
    table = titration(ONE_SITE, sample="plain") | titration(TWO_STATES, sample="hinged")
    plate = fs.calibrate(CASE, table, chemistry="auto", split=True)
    assert {sample.name: sample.chemistry for sample in plate.results} == {"plain": "langmuir", "hinged": "two_state"}


@pytest.mark.slow
def test_local_capacities_stay_local():
    table = titration(TWO_STATES, lambda k, values: (0.8 + 0.1 * k) * values)
    calibration = fs.calibrate(CASE, table, chemistry="two_state", local=["B"], fit=["ka", "kd"], offsets=["bulk"])
    capacities = [capacity.value for capacity in calibration.local["Rmax1"].values()]
    assert capacities == pytest.approx(CAPACITY * np.linspace(0.8, 1.2, 5), rel=0.05)
    assert calibration.case.fit.offsets == ("bulk",)


def test_tips_of_unequal_capacity_share_the_ratio_of_two_sites():
    case = one_to_one_case(
        flow={"transport_coefficient": "100 m/s"},
        signal={"unit": "nm", "gain": "5e10 nm*m^2/mol"},
        fit={"parameters": ["ka", "kd", "B"], "local": ["B"]},
    )
    table = titration(TWO_SITES, lambda k, values: (0.8 + 0.1 * k) * values, unit="nm")
    calibration = fs.calibrate(case, table, chemistry="two_site", starts=1)
    assert values_of(calibration)["KD2"] == pytest.approx(250e-6, rel=0.1)
    capacities = [capacity.value for capacity in calibration.local["Rmax2"].values()]
    assert capacities == pytest.approx(CAPACITY / 3 * np.linspace(0.8, 1.2, 5), rel=0.05)
    unknown = {"time [s]": TIMES, "unknown [nm]": table["ab 108 nM [nm]"]}
    assert fs.estimate(calibration.case, unknown).concentration == pytest.approx(108e-6, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("binding", [TWO_SITES, BIVALENT])
def test_a_fitted_gain_goes_on_standing_for_the_capacity(binding):
    case = replace(with_parameters(CASE, {"transport_coefficient": 1.0}), readout=Readout("mV"))
    calibration = fs.calibrate(case, titration(binding, unit="mV"), chemistry=binding.chemistry, fit=["ka", "kd"])
    found = values_of(calibration)
    assert not calibration.undetermined
    assert found["Rmax1"] + found.get("Rmax2", 0.0) == pytest.approx(CAPACITY, rel=0.05)


def test_a_larger_case_can_be_fitted_as_one_to_one():
    surface = {"preset": "two_site", "initial": {"B1": "50 RU", "B2": "50 RU"}}
    case = one_to_one_case(surface=surface, fit={"parameters": ["ka1", "kd1", "ka2", "kd2", "B1", "B2"]})
    calibration = fs.calibrate(case, titration(replace(ONE_SITE, transport=1e15)), chemistry="langmuir")
    assert calibration.chemistry == "langmuir"
    assert values_of(calibration)["KD"] == pytest.approx(1e-5, rel=0.03)


def test_a_rate_constant_that_would_be_held_gets_a_warning():
    calibration = fs.calibrate(CASE, titration(ONE_SITE), chemistry="langmuir", fit=["ka", "B"])
    assert "kd" in calibration.parameters
    assert "all of the preset's rate constants are fitted" in calibration.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chemistry": "two_sites"}, "did you mean 'two_site'"),
        ({"chemistry": "ics"}, 'preset = "ics"'),
        ({"chemistry": "two_state", "fit": ["ka", "kd", "B2"]}, "'B2' is no parameter"),
        ({"chemistry": "auto", "local": ["kd"]}, "kd cannot be local"),
    ],
)
def test_options_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.calibrate(CASE, titration(ONE_SITE), **options)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"solutes": {"I": {"concentration": "1 nM", "transport_coefficient": "1e-5 m/s"}}}, "solutes beside"),
        ({"surface": {"preset": "langmuir", "signal": "B"}}, "not the bound analyte"),
        ({"surface": {"preset": "langmuir", "signal": {"rate": "W"}}, "signal": {"unit": "mV"}}, "a rate"),
    ],
)
def test_a_case_that_no_preset_can_stand_for_is_refused(tables, message):
    with pytest.raises(fs.InputError, match=message):
        fs.calibrate(one_to_one_case(**tables), titration(ONE_SITE, unit="mV"), chemistry="auto")


@pytest.mark.parametrize("seed", [0, pytest.param(259, marks=pytest.mark.slow)])
def test_runs_of_the_study_get_their_chemistry(seed):
    # In run 259 the one-to-one fit puts the misfit down to transport, and its rate constants run off.
    outcome = outcome_of(seed)
    assert outcome.chosen == outcome.truth


@pytest.mark.slow
def test_a_real_run_that_is_one_to_one_with_transport_stays_so():
    path = measured("biacore_cd16_rhesus.txt")
    calibration = fs.calibrate(fs.case_from_data(path), path, chemistry="auto")
    assert calibration.chemistry == "langmuir"
    assert not calibration.warnings


def test_a_loser_that_cannot_be_fitted_does_not_cost_the_winner(monkeypatch):
    def diverge(*_):
        raise fs.SolveError("The solver diverged.")

    monkeypatch.setattr("flowsense.workbench.fitting.chemistry.descend", diverge)
    found = fs.calibrate(CASE, titration(ONE_SITE), chemistry="auto", starts=1)
    assert found.chemistry == "langmuir" and values_of(found)["KD"] == pytest.approx(10e-6, rel=0.02)
    assert len(found.candidates) == 4 and not any(candidate.constants for candidate in found.candidates[1:])
