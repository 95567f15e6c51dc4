"""Standard curves as a user meets them: from tables and staircases to unknowns, with every option accounted for."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from spr import TIMES, covers, film_case, sensorgram
from support import command, make_case, measured

import flowsense as fs
from benchmarks.studies.standard_curves import staircase_case
from flowsense.formats.cases.write_case import case_document

FILES = Path(__file__).parents[2] / "files" / "standard_curves"
EXPORTS = FILES.parent / "exports"
UNKNOWNS = EXPORTS / "unknown_responses.csv"
MICROMOLAR = 1e-3


def calibrate(name, **options):
    return fs.calibrate(film_case(), FILES / name, **options)


def table(folder, text, name="table.csv"):
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture(scope="module")
def isotherm():
    """A case from standards on KD 30 uM and Rmax 80 RU, with a noise of 0.5 RU."""
    return calibrate("isotherm.csv").case


@pytest.mark.parametrize("name", ["steady_with_baseline.csv", "steady_signal_off.csv", "steady_small_baseline.csv"])
def test_a_baseline_is_fitted_when_asked_for_and_advised_when_not(name):
    found = calibrate(name, offsets=["baseline"])
    assert found.derived["KD"].value == pytest.approx(30 * MICROMOLAR, rel=0.04)
    assert covers(found.derived["KD"].interval, 30 * MICROMOLAR)
    assert (found.quality, found.warnings) == ("pass", ())
    assert (found.sensitivity < 0) == ("off" in name)

    without = calibrate(name)
    (warning,) = without.warnings
    assert without.quality != "pass" and "--offsets baseline" in warning and "--standard-curve" not in warning


def test_a_named_curve_gets_the_baseline_that_it_needs_and_says_so():
    found = calibrate("steady_signal_off.csv", standard_curve="hyperbola")
    assert found.parameters["baseline"].value == pytest.approx(200, abs=1)
    assert "since the signal falls" in " ".join(found.notes)
    assert calibrate("steady_signal_off.csv", standard_curve="hyperbola", offsets=["none"]).quality == "fail"


def test_a_hill_curve_is_advised_and_found():
    assert "--standard-curve hill," in calibrate("steady_hill.csv").warnings[0]
    found = calibrate("steady_hill.csv", standard_curve="hill")
    assert list(found.parameters) == ["midpoint", "slope", "top"] and not found.warnings
    for name, truth in {"slope": 0.6, "midpoint": 30 * MICROMOLAR, "top": 80}.items():
        assert covers(found.parameters[name].interval, truth)
        assert found.parameters[name].value == pytest.approx(truth, rel=0.1)
    assert found.detection_limit < found.quantitation_limit <= found.working_range[0] < found.working_range[1]


def test_an_affinity_export():
    found = fs.calibrate(film_case(), EXPORTS / "affinity_export.txt")
    assert found.derived["KD"].value == pytest.approx(400e-6, rel=1e-3)
    assert (list(found.parameters), found.quality) == (["B"], "pass")


def test_a_public_affinity_export_gives_its_softwares_constants_on_the_same_points():
    path = measured("biacore/sample-1_affinity.txt")
    assert covers(fs.calibrate(film_case(), path, offsets=["baseline"]).derived["KD"].interval, 219e-6)
    # The software fitted only the six from 27 nM to 6 uM, which the export does not say.
    others = ["18 uM", "0.008 uM", "2.7 nM", "0.91 nM", "0.3 nM", "0.1 nM"]
    found = fs.calibrate(film_case(), path, offsets=["baseline"], exclude=others)
    assert found.derived["KD"].value == pytest.approx(219e-6, rel=2e-3)
    assert found.parameters["baseline"].value == pytest.approx(-16.9, abs=0.05)


def test_any_case_takes_a_named_curve():
    assert fs.calibrate(make_case(), FILES / "steady_signal_off.csv", standard_curve="hyperbola").quality == "pass"
    with pytest.raises(fs.InputError, match="--standard-curve"):
        fs.calibrate(make_case(), FILES / "steady_signal_off.csv")


def test_columns_make_a_plate_or_with_no_split_replicates(tmp_path):
    rows = "".join(f"{c},{2 * c + 0.1 * (-1) ** c},{2 * c - 0.1 * (-1) ** c},{(-1) ** c}\n" for c in range(6))
    path = table(tmp_path, "concentration [mM],a [nA],b [nA],dead [nA]\n" + rows)
    plate = fs.calibrate(film_case(), path, standard_curve="linear")
    assert [sample.quality for sample in plate.results] == ["pass", "pass", "fail"]
    assert plate.results[2].detection_limit is None
    pooled = fs.calibrate(film_case(), path, standard_curve="linear", split=False, exclude=["dead"])
    assert (pooled.point_count, pooled.sensitivity) == (12, pytest.approx(2))


def test_tables_of_one_name_are_all_fitted():
    plate = fs.calibrate(film_case(), [FILES / "isotherm.csv", FILES / "isotherm.csv"])
    assert len(plate.results) == 2 and len(plate.replicates) == 1


def test_standards_in_proportion_are_told_of_the_line(tmp_path):
    path = table(tmp_path, "concentration [mM],response [nA]\n1,20.1\n2,39.8\n3,60.2\n4,79.9\n5,100.1\n")
    found = fs.calibrate(film_case(), path)
    assert found.quality == "fail" and "--standard-curve linear" in found.warnings[0]


@pytest.mark.parametrize(
    ("rows", "options", "says"),
    [
        ("1,1\n2,2\n", {}, "three or more"),
        ("1,1\n2,2\n", {"standard_curve": "linear"}, "3 or more standards"),
        ("0,9\n1,5\n2,3\n4,2\n", {"standard_curve": "hill"}, "5 or more standards"),
        ("1,2\n2,2\n3,2\n", {}, "no curve shows"),
        ("1,-1\n2,-1.6\n4,-2.2\n8,-2.7\n", {}, "--standard-curve hyperbola"),
        ("1,1\n2,2\n3,3\n", {"standard_curve": "Hil"}, "no standard curve"),
        ("1,1\n2,2\n3,3\n", {"standard_curve": "linear", "chemistry": "auto"}, "Drop one"),
        ("1,1\n2,2\n3,3\n", {"exclude": ["7 mM"]}, "--exclude"),
    ],
)
def test_what_allows_no_curve_is_refused(tmp_path, rows, options, says):
    with pytest.raises(fs.InputError, match=says):
        fs.calibrate(film_case(), table(tmp_path, "concentration [mM],response [RU]\n" + rows), **options)


def millimolar_steps():
    document = case_document(staircase_case([1]))
    steps = [{"from": f"{140 + 60 * k} s", "concentration": f"{k} mM"} for k in range(1, 11)]
    document["analyte"]["inlet"] = steps
    document["time"]["end"] = "900 s"
    document["fit"] = {"parameters": ["ka", "kd"], "offsets": ["baseline"]}
    return fs.load_case(document)


def trace(levels, lag=3.0, drift=0.0, rest=50.0):
    """20 nA/mM, in steps of 60 s after a rest of 120 s."""
    times = np.arange(120.0 + 60 * len(levels))
    values = rest + drift * times + np.random.default_rng(len(levels)).normal(0, 0.3, len(times))
    for k, jump in enumerate(np.diff(levels, prepend=0)):
        values += 20 * jump * -np.expm1(-np.maximum(times - 120 - 60 * k, 0) / lag)
    return {"time [s]": times, "current [nA]": values}


def test_a_staircase_gives_its_sensitivity_and_limit():
    found = fs.calibrate(millimolar_steps(), FILES / "staircase.csv", standard_curve="linear")
    assert found.sensitivity == pytest.approx(20, rel=0.005) and covers(found.parameters["sensitivity"].interval, 20)
    assert (found.point_count, found.warnings) == (11, ())
    # The samples scatter by 0.5 nA, and a plateau has 18 of them.
    assert found.detection_limit == pytest.approx(3.3 * 0.5 / 18**0.5 / 20, rel=0.6)


def test_a_kinetic_fit_of_a_staircase_points_to_the_line():
    found = fs.calibrate(millimolar_steps(), FILES / "staircase.csv", starts=1)
    assert found.quality == "fail" and "in proportion" in found.reasons[0]
    assert "20 nA/mM" in found.warnings[-1] and "--standard-curve linear" in found.warnings[-1]
    assert found.sensitivity == pytest.approx(20, rel=0.005) and found.detection_limit


def test_a_drift_is_not_taken_for_sensitivity():
    levels = [1, 2, 3, 4, 5]
    found = fs.calibrate(staircase_case(levels), trace(levels, drift=0.05), standard_curve="linear")
    assert covers(found.parameters["sensitivity"].interval, 20) and found.sensitivity == pytest.approx(20, rel=0.01)
    assert not found.warnings


def test_a_background_that_decays_before_the_steps_is_not_taken_for_a_drift():
    levels = [1, 2, 3, 4, 5]
    data = trace(levels)
    data["current [nA]"] += 60 * np.exp(-data["time [s]"] / 20)
    found = fs.calibrate(staircase_case(levels), data, standard_curve="linear")
    assert found.sensitivity == pytest.approx(20, rel=0.02) and not found.warnings


def test_steps_that_had_not_settled_are_warned_of():
    levels = [1, 2, 3, 4, 5]
    found = fs.calibrate(staircase_case(levels), trace(levels, lag=30), standard_curve="linear")
    assert "had not settled" in found.warnings[0] and found.quality != "pass"


def test_a_window_and_a_cut_leave_steps_out():
    levels = [1, 2, 3, 4, 5, 6]
    options = {"standard_curve": "linear", "window": (0, 425), "cut": [("current", 181, 239)]}
    found = fs.calibrate(staircase_case(levels), trace(levels), **options)
    assert found.case.standards.concentrations == pytest.approx([0, 1, 3, 4, 5])
    assert "Left out the steps at 2 mM, 6 mM" in " ".join(found.notes)


def test_injections_give_a_hyperbola_and_an_unknown_curve_is_read_by_its_plateau():
    def curve(nanomolar, offset):
        times = np.arange(-40.0, 300)
        noise = np.random.default_rng(nanomolar).normal(0, 0.2, len(times))
        return sensorgram(nanomolar * 1e-9, ka=1e6, kd=0.1, transport=1.0, times=times) + offset + noise

    times = {"time [s]": np.arange(-40.0, 300)}
    standards = {f"{c} nM [RU]": curve(c, offset=c % 7) for c in (10, 30, 100, 300, 1000)}
    found = fs.calibrate(film_case(), times | standards, standard_curve="hyperbola")
    assert covers(found.derived["KD"].interval, 1e-4) and not found.warnings
    estimate = fs.estimate(found.case, times | {"well [RU]": curve(70, offset=25)})
    assert covers(estimate.interval, 70e-6) and estimate.concentration == pytest.approx(70e-6, rel=0.02)


def test_an_unknown_curve_that_does_not_follow_the_case_is_warned_of():
    levels = [1, 2, 3, 4, 5]
    case = fs.calibrate(staircase_case(levels), trace(levels), standard_curve="linear").case
    step = fs.estimate(case, trace([2.5, 2.5], rest=80))
    assert covers(step.interval, 2.5) and not step.warnings
    assert "may not follow" in fs.estimate(case, trace([2.5, 0])).warnings[0]


def test_unknowns_are_read_off_a_stored_case(isotherm, tmp_path):
    fs.save_case(isotherm, tmp_path / "case.toml")
    estimates = fs.estimate_each(fs.load_case(tmp_path / "case.toml"), UNKNOWNS)
    for estimate, truth, in_memory in zip(estimates, (10, 50), fs.estimate_each(isotherm, UNKNOWNS), strict=True):
        assert covers(estimate.interval, truth * MICROMOLAR) and not estimate.warnings
        assert estimate.interval == pytest.approx(in_memory.interval, rel=1e-6)


def test_a_case_of_an_earlier_release_is_read_off_too(isotherm):
    case = fs.load_case(FILES / "without_standards.toml")
    for earlier, expected in zip(fs.estimate_each(case, UNKNOWNS), fs.estimate_each(isotherm, UNKNOWNS), strict=True):
        assert earlier.concentration == pytest.approx(expected.concentration, rel=1e-6)
        assert np.ptp(earlier.interval) == pytest.approx(np.ptp(expected.interval), rel=0.2)
        assert "--noise" in earlier.warnings[0]
    assert not fs.estimate_each(case, UNKNOWNS, noise=0.5)[0].warnings


def test_statuses_dilutions_and_replicates(isotherm, tmp_path):
    rows = "a,40,10\na,41,10\nlow,1.5,1\nhigh,79,1\nnone,0.1,1\nfull,80.6,1\nunder,-9,1\n"
    estimates = fs.estimate_each(isotherm, table(tmp_path, "sample,response [RU],dilution\n" + rows))
    assert [estimate.status for estimate in estimates] == [*["measured"] * 4, "blank", "saturated", "blank"]
    assert [estimate.outside for estimate in estimates[:4]] == [None, None, "below", "above"]
    assert "above the highest standard" in estimates[3].statement
    assert covers(estimates[0].interval, 300 * MICROMOLAR)
    (replicates,) = estimates.replicates
    pair = [estimate.concentration for estimate in estimates[:2]]
    assert replicates.cv["concentration"] == pytest.approx(np.std(pair, ddof=1) / np.mean(pair))
    # A reading far under the blanks is suspect, and no proof of an even lower concentration.
    assert estimates[-1].warnings and estimates[-1].interval[1] > estimates[4].interval[1] / 2


def test_a_sheet_an_exclusion_and_a_known_noise_work_on_readings(isotherm, tmp_path):
    plain = fs.estimate_each(isotherm, UNKNOWNS)
    sheet = table(tmp_path, "sample,dilution\nu2,1:20\n")
    (diluted,) = fs.estimate_each(isotherm, UNKNOWNS, samples=sheet)
    assert diluted.concentration == pytest.approx(20 * plain[1].concentration) and "'u1'" in " ".join(diluted.notes)
    noisy = fs.estimate(isotherm, UNKNOWNS, exclude=["u2"], noise=2.0)
    rise = 80 * 30 / 40**2 / MICROMOLAR
    assert noisy.standard_error == pytest.approx(2.0 / rise, rel=0.03) and not noisy.warnings
    with pytest.raises(fs.InputError, match="Keep just one"):
        fs.estimate_each(isotherm, table(tmp_path, "sample,response,dilution\nu2,9,5\n", "own.csv"), samples=sheet)


def test_units_are_converted_or_refused(tmp_path):
    case = calibrate("steady_signal_off.csv", standard_curve="hyperbola").case
    estimate = fs.estimate(case, table(tmp_path, "sample,response [uA]\nu,0.160\n"))
    assert covers(estimate.interval, 30 * MICROMOLAR)
    with pytest.raises(fs.InputError, match="RU, which does not convert to the standards' nA"):
        fs.estimate_each(case, UNKNOWNS)


def test_an_estimate_repeats_the_doubt_on_its_curve():
    assert "in doubt" in fs.estimate_each(calibrate("steady_hill.csv").case, UNKNOWNS)[0].warnings[0]


def test_readings_need_a_standard_curve_and_make_none(isotherm):
    curves = {"time [s]": TIMES, **{f"{c} nM [RU]": sensorgram(c * 1e-9) for c in (30, 300)}}
    start = fs.load_case(case_document(film_case()) | {"standards": case_document(isotherm)["standards"]})
    kinetic = fs.calibrate(start, curves, fit=["ka"], starts=1).case
    with pytest.raises(fs.InputError, match="has no standard curve"):
        fs.estimate_each(kinetic, UNKNOWNS)
    with pytest.raises(fs.InputError, match="Only estimate"):
        fs.calibrate(film_case(), UNKNOWNS)
    with pytest.raises(fs.InputError, match="--free"):
        fs.estimate_each(isotherm, UNKNOWNS, free=["ka"])


OPTIONS = {
    "model": "fem",
    "fit": ["delay"],
    "concentrations": ["1 nM"],
    "samples": "sheet.csv",
    "offsets": ["drift"],
    "mask": "1 s",
    "reference": "a",
    "blank": "0 nM",
    "window": (0, 10),
    "local": ["B"],
    "carry_over": True,
    "align": True,
    "cut": [("a", 1, 2)],
    "solvent": "solvent.csv",
    "chemistry": "auto",
    "starts": 2,
    "seed": 1,
    "tolerance": 0.01,
    "surrogate": "model.npz",
    "noise_per_sensor": True,
    "fit_gain": True,
    "diffusivity_error": 0.1,
}


def assert_each_option_is_warned_of(function, working, warnings_with):
    names = set(inspect.signature(function).parameters) - {"case", "data", "progress", "_single", "level", *working}
    warnings = " ".join(warnings_with({name: OPTIONS[name] for name in names}))
    flags = {word.strip(",") for word in warnings.split() if word.startswith("--")}
    assert flags == {f"--{name.replace('_', '-')}" for name in names}


def test_no_option_is_ignored_in_silence(isotherm):
    assert_each_option_is_warned_of(
        fs.calibrate,
        {"standard_curve", "split", "exclude"},
        lambda options: calibrate("isotherm.csv", **options).warnings,
    )
    assert_each_option_is_warned_of(
        fs.estimate_each,
        {"noise", "samples", "exclude", "free"},
        lambda options: fs.estimate_each(isotherm, UNKNOWNS, **options)[0].warnings,
    )
    levels = [1, 2, 3]
    options = {"standard_curve": "linear", "fit": ["ka"], "offsets": ["bulk", "drift"], "local": ["B"]}
    warnings = fs.calibrate(staircase_case(levels), trace(levels), **options).warnings
    assert [warning.partition(" ha")[0] for warning in warnings] == ["--fit, --local", "--offsets bulk"]


@pytest.mark.parametrize(
    "change",
    [{"curve": "cubic"}, {"responses": [1, 2]}, {"responses": ["1"] * 8}, {"concentrations": ["1 s"] * 8}, {"top": 1}],
)
def test_a_damaged_table_of_standards_is_refused_by_its_key(isotherm, change):
    document = case_document(isotherm)
    document["standards"] |= change
    with pytest.raises(fs.InputError, match=f"standards.{next(iter(change))}"):
        fs.load_case(document)


@pytest.mark.slow
def test_the_commands_go_from_a_staircase_to_unknowns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fs.save_case(millimolar_steps(), "case.toml")
    table(tmp_path, "sample,response [nA]\nserum,150\nserum,152\n", "unknowns.csv")
    calibrated = command("calibrate", "case.toml", FILES / "staircase.csv", "--standard-curve", "linear", "--out", "c")
    estimated = command("estimate", "c/calibrated.toml", "unknowns.csv", "--out", "e")
    assert "detection limit" in calibrated.stdout and "CV" in estimated.stdout
    assert "warning" not in calibrated.stderr + estimated.stderr
    calibration = json.loads(Path("c/calibration.json").read_text())
    assert calibration["sensitivity"] == pytest.approx(20, rel=0.005) and calibration["standard_curve"] == "linear"
    (replicates,) = json.loads(Path("e/estimate.json").read_text())["replicates"]
    assert replicates["mean"]["concentration"] == pytest.approx(5.05, rel=0.005)


def test_tables_may_be_in_memory_and_say_which_flags_for_times_they_pass_over():
    standards = {"concentration [mM]": [0, 1, 2, 3], "response [nA]": [5.1, 24.9, 45.1, 64.9]}
    case = fs.calibrate(film_case(), standards, standard_curve="linear").case
    assert covers(fs.estimate(case, {"sample": ["a, b"], "response [nA]": [35.0]}).interval, 1.5)
    assert "--time-unit" in fs.read_data(UNKNOWNS, fs.ReadOptions(time_unit="min")).notes[-1]
