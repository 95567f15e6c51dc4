"""From raw runs to constants and concentrations: what is done to curves, and what is fitted with them."""

from pathlib import Path

import numpy as np
import pytest
from instruments import FILES, carterra_rows, occupancy, write_rows
from spr import TIMES, covers, film_case, sensorgram
from support import WASH, document, make_case

import flowsense as fs
from flowsense.estimation.data.run import Run
from flowsense.model.parameters import with_parameters
from flowsense.model.response import Curve, Stated
from flowsense.reduced.engine.blocks import one_compartment
from flowsense.reduced.engine.integrate import integrate
from flowsense.reduced.lumped.compartments import TwoCompartments
from flowsense.workbench.preprocessing.samples import stated_sample

pytestmark = pytest.mark.filterwarnings("error")
CASE = fs.load_case(FILES / "case.toml")
THREE = {"concentrations": ["25 nM", "100 nM", "400 nM"], "offsets": ["baseline"]}
T = np.arange(-20.0, 301, 2)


def calibrate(names, reading=None, case=CASE, **options):
    return fs.calibrate(case, [fs.read_data(FILES / name, reading) for name in names.split()], **options)


def values(found, *names):
    return [(found.parameters | found.derived)[name].value for name in names]


def table(curves, noise=0.1, seed=0, times=T):
    rng = np.random.default_rng(seed)
    return {"time [s]": times} | {name: signal + rng.normal(0, noise, len(times)) for name, signal in curves.items()}


@pytest.mark.parametrize(
    ("names", "reading", "options", "capacity"),
    [
        ("well_A.txt", {"time_zero": "360 s"}, {}, 1),
        ("well_A.txt well_B.txt", {}, {}, 1),
        ("well_A.txt well_B.txt", {}, {"samples": FILES / "wells_sheet.csv"}, 1),
        ("octet_raw.xls", {"time_column": "1", "curves": ("B1", "C1")}, {"concentrations": ["100 nM", "400 nM"]}, 1),
        ("rows.csv", {}, {}, None),
        ("sensor.frd", {}, {}, 1),
        ("gator.csv", {}, {"concentrations": ["100 nM"]}, 1),
        ("control.csv.gz", {}, {}, None),
        ("qcm.csv", {"curves": ("Mass",)}, {"concentrations": ["100 nM"]}, 10),
        ("window.csv", {}, {"window": ("0 s", "5 min")}, None),
        ("reference.csv", {}, {"reference": "Fc=1"}, None),
        ("drift.csv", {}, {"offsets": ["drift"]}, None),
        ("late_injection.csv", {}, {"fit": ["delay"]}, None),
        ("contact_times.csv", {}, {"samples": FILES / "contact_times_sheet.csv"}, None),
    ],
)
def test_each_file_gives_its_truth_in_silence(names, reading, options, capacity):
    found = calibrate(names, fs.ReadOptions(**reading), **options)
    assert values(found, "ka", "kd", "Rmax") == pytest.approx([100, 0.01, capacity or 100], rel=0.02)
    assert values(found, "KD", "half_life") == pytest.approx([1e-4, 69.3], rel=0.02)
    assert not found.warnings


@pytest.mark.parametrize(
    ("name", "options", "says"),
    [
        ("window.csv", {}, "regeneration, or another step that the case lacks, after 300 s: pass --window 0 300"),
        ("window.csv", {}, "past the case's time.end"),
        ("local_rmax.csv", {}, "--local B"),
        ("reference.csv", {}, '--reference "Fc=1"'),
        ("drift.csv", {"offsets": ["baseline", "bulk"]}, "add drift to --offsets"),
        ("late_injection.csv", {}, "--fit delay"),
        ("no_regeneration.csv", THREE, "--carry-over"),
        ("gator.csv", {}, "state no concentration"),
        ("control.csv", {"concentrations": ["400 nM", "100 nM", "25 nM"]}, "differ from those that the data state"),
    ],
)
def test_a_misfit_names_its_flag(name, options, says):
    assert says in " ".join(calibrate(name, starts=1, **options).warnings)


def test_local_capacities_carry_over_and_a_steady_state():
    found = calibrate("local_rmax.csv", local=["B"])
    assert [capacity.value for capacity in found.local["Rmax"].values()] == pytest.approx([70, 100, 140], rel=0.01)
    assert values(calibrate("no_regeneration.csv", carry_over=True, **THREE), "ka", "kd") == pytest.approx(
        [100, 1e-3], rel=0.02
    )
    steady = calibrate("steady_state.csv")
    assert values(steady, "KD", "Rmax") == pytest.approx([1e-4, 100], rel=2e-3)
    # The rates are unknown, so a concentration from a run's kinetics must not look sure.
    assert fs.estimate(steady.case, table({"well": 100 * occupancy(T, 100, ka=3e5, kd=0.03)})).warnings


@pytest.mark.parametrize("seed", range(12))
def test_the_closed_form_is_the_integrated_model(seed):
    rng = np.random.default_rng(seed)
    ka, kd, transport, level = 10 ** rng.uniform([3, -5, -8, -9], [8, 0, -2, -1])
    case = film_case(ka, kd * (seed > 0), 200, transport).with_concentration(level)
    layer = one_compartment([transport * 1e-7], [transport])
    expected = integrate(layer, case, case.times, 1e-9, True)[:, :, 0]
    found = TwoCompartments(case).solve(case, sensitivity=True)
    assert np.array([found.values, found.sensitivity])[:, :, 0] == pytest.approx(expected, abs=2e-5 * expected[0].max())


@pytest.mark.parametrize("transport", [1.0, 2e-6])
def test_local_and_derived_intervals_cover(transport):
    sizes, hits = {20: 60, 100: 100, 500: 150}, []
    clean = {f"{c} nM": sensorgram(c * 1e-9, capacity=size, transport=transport) for c, size in sizes.items()}
    for seed in range(25):
        case = film_case(transport=transport, parameters=["ka", "kd"], local=["B"])
        found = fs.calibrate(case, table(clean, 0.5, seed, TIMES), starts=1)
        hits.append([covers(found.derived["KD"].interval, 1e-4), covers(found.derived["half_life"].interval, 69.31)])
        hits[-1] += [covers(found.local["Rmax"][f"{c} nM"].interval, size) for c, size in sizes.items()]
    low, high = found.derived["KD"].interval
    assert np.mean(hits, axis=0).min() >= 0.84 and high / low < 1.15
    assert found.reduced_chi_square == pytest.approx(1, abs=0.15) and found.chi_square == pytest.approx(0.25, rel=0.15)


def test_intervals_allow_for_the_noise_that_aligning_leaves():
    times, hits = np.arange(-30, 300, 1.0), []
    curves = {f"{c} nM": 100 * occupancy(times, c) for c in (0, 25, 100, 400, 800)}
    case = film_case(transport=1.0, parameters=["ka", "kd"], local=["B"], align=True, blank="0 nM")
    for seed in range(25):
        found = fs.calibrate(case, table(curves, 1.0, seed, times), starts=1)
        hits.append([covers(found.parameters["kd"].interval, 0.01), not found.warnings])
    assert np.mean(hits, axis=0).min() >= 0.88


def test_kd_is_known_where_the_rates_are_too_fast_to_see():
    curves = {f"{c} nM": 100 * occupancy(T, c, ka=1e8, kd=10) for c in (12, 50, 200, 800)}
    found = fs.calibrate(film_case(1e7, 1, transport=1.0, parameters=["ka", "kd", "B"], mask="1 s"), table(curves))
    assert set(found.undetermined) == {"ka", "kd"}
    for constant in (found.derived["KD"], found.steady_state.KD):
        assert covers(constant.interval, 1e-4) and constant.interval == pytest.approx((1e-4, 1e-4), rel=0.03)
    assert found.steady_state.reached > 0.99


def test_long_noisy_curves_lose_nothing_to_their_means():
    times = np.arange(-20, 300, 0.1)
    data = table({f"{c} nM": 100 * occupancy(times, c) for c in (25, 400)}, 2.0, times=times)
    found = fs.calibrate(CASE, data, starts=1)
    slopes = [
        np.concatenate([100 * size * (occupancy(times, c, ka=1e5 * a, kd=1e-2 * d)) for c in (25, 400)])
        for a, d, size in ((1, 1, 1), (1.001, 1, 1), (1, 1.001, 1), (1, 1, 1.001))
    ]
    jacobian = (np.array(slopes[1:]) - slopes[0]).T / 1e-3
    bound = 1.96 * 2.0 * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    widths = [np.log(parameter.interval[1] / parameter.interval[0]) / 2 for parameter in found.parameters.values()]
    assert widths == pytest.approx(bound, rel=0.25) and found.rms_residual == pytest.approx(2, rel=0.03)
    assert len(found.fitted[0].times) == len(times)


def test_a_reference_and_then_a_blank_are_subtracted():
    bulk, drift = 1.0 * (T >= 0) * (T < 120), T / 50
    curves = {}
    for cycle, level in enumerate((0, 10, 100, 0), 1):
        curves[f"Cycle={cycle}_Fc=1 {level} nM"] = (3 + level / 10) * bulk + 500
        curves[f"Cycle={cycle}_Fc=2 {level} nM"] = (3 + level / 10) * bulk + 900 - drift + 100 * occupancy(T, level)
    options = {"reference": "Fc=1", "blank": "0 nM"}
    found = fs.calibrate(CASE, table(curves, 0.02), **options)
    assert values(found, "ka", "kd", "Rmax") == pytest.approx([100, 0.01, 100], rel=0.01) and not found.warnings
    assert len(found.measured) == 2 and len(found.raw) == 8
    fs.save_case(found.case, "calibrated.toml")
    estimates = fs.estimate_each(fs.load_case("calibrated.toml"), table(curves, 0.02, 1))
    assert [estimate.concentration for estimate in estimates] == pytest.approx([1e-5, 1e-4], rel=0.02)
    with pytest.raises(fs.InputError, match="'Fc=3' is in none"):
        fs.calibrate(CASE, table(curves), reference="Fc=3")
    assert "none to subtract" in fs.estimate(found.case, table({"well": 100 * occupancy(T, 50)})).warnings[0]


def test_one_reference_serves_all_and_a_doubtful_partner_is_refused():
    curves = {f"{c} nM": 100 * occupancy(T, c) + T / 30 for c in (20, 200)}
    found = fs.calibrate(CASE, table(curves | {"ref": T / 30}), reference="ref")
    assert values(found, "kd") == pytest.approx([0.01], rel=0.02)
    with pytest.raises(fs.InputError, match="which reference goes with '200 nM'"):
        fs.calibrate(CASE, table(curves | {"ref 20 nM": T / 30, "ref 60 nM": T / 30}), reference="ref")


def test_jumps_at_switches_are_named_fitted_or_aligned():
    times = np.arange(-20, 300, 0.5)
    jumps = {25: 4, 100: -6, 400: 5}
    curves = {f"{c} nM": 7 + 100 * occupancy(times, c) + b * (times >= 120) for c, b in jumps.items()}
    data = table(curves, 0.05, times=times)
    assert "add steps" in fs.calibrate(CASE, data, offsets=["baseline"]).warnings[0]
    for options in ({"offsets": ["baseline", "steps"]}, {"align": True}):
        found = fs.calibrate(CASE, data, **options)
        assert values(found, "ka", "kd") == pytest.approx([100, 0.01], rel=0.015)
        assert fs.estimate_each(CASE, data, **options)[1].concentration == pytest.approx(1e-4, rel=0.015)


@pytest.mark.parametrize("delay", [-6.0, 13.0])
def test_a_delay_is_found_with_the_bulk_jump_that_it_moves(delay):
    late = T - delay
    curves = {f"{c} nM": 100 * occupancy(late, c) + c / 20 * (late >= 0) * (late < 120) for c in (25, 100, 400)}
    found = fs.calibrate(CASE, table(curves), fit=["delay"], offsets=["bulk"], mask="1 s")
    assert values(found, "ka", "kd") == pytest.approx([100, 0.01], rel=0.015) and not found.warnings
    assert values(found, "delay") == pytest.approx([delay], abs=0.3)
    fs.save_case(found.case, "late.toml")
    for fit in (None, ["none"]):
        estimate = fs.estimate(fs.load_case("late.toml"), table({"well": curves["100 nM"]}, seed=1), fit=fit)
        assert (
            covers(estimate.interval, 1e-4)
            and estimate.interval[1] < 1.03e-4
            and ("delay" in estimate.parameters) == (not fit)
        )


def test_a_rise_time_is_fitted_and_a_sharp_one_is_no_fault():
    slow = with_parameters(CASE, {"rise_time": 6.0})
    curves = {f"{c} nM": fs.simulate(slow.with_concentration(c * 1e-6), "projected").values[:, 0] for c in (50, 400)}
    data = table({name: clean * 5e10 for name, clean in curves.items()}, times=CASE.times)
    assert values(fs.calibrate(CASE, data, fit=["rise_time"], starts=1), "rise_time") == pytest.approx([6], rel=0.03)
    estimate = fs.estimate_each(CASE, data, fit=["rise_time"])[0]
    assert [estimate.concentration, estimate.parameters["rise_time"].value] == pytest.approx([5e-5, 6], rel=0.05)
    assert not calibrate("control.csv", fit=["rise_time"], starts=1).warnings


def test_an_estimate_with_its_own_capacity_is_honest():
    hits = [
        covers(fs.estimate(CASE, table({"well": 60 * occupancy(T, 150)}, 0.3, seed), local=["B"]).interval, 1.5e-4)
        for seed in range(20)
    ]
    assert np.mean(hits) >= 0.85
    found = fs.estimate(CASE, table({"well": 60 * occupancy(T, 150)}), local=["B"])
    assert found.parameters["B"].value == pytest.approx(60 * 2e-11, rel=0.02)
    # So weak a sample shows only the product of its concentration and the capacity.
    assert fs.estimate(CASE, table({"well": 100 * occupancy(T, 0.5)}), local=["B"]).status != "measured"
    assert fs.estimate(CASE, table({"well": 0 * T}), local=["B"]).status == "blank"


def test_runs_on_one_surface_are_estimated_in_turn():
    case, left, curves = with_parameters(CASE, {"kd": 1e-3}), 0.0, {}
    for name, level in (("a", 30), ("b", 0), ("c", 20), ("d", 200)):
        share = occupancy(T, level, kd=1e-3, start=left * np.exp(-1e-3 * 20))
        curves[name], left = 100 * (share - share[0]), share[-1]
    found = fs.estimate_each(case, table(curves), carry_over=True, offsets=["baseline"])
    assert [estimate.status for estimate in found] == ["measured", "blank", "measured", "measured"]
    assert all(covers(estimate.interval, c * 1e-6) for estimate, c in zip(found, (30, 0, 20, 200), strict=True))
    assert found[2].interval == pytest.approx((2e-5, 2e-5), rel=0.03)


def test_a_sheet_gives_each_run_its_flow_and_names_what_it_does_not_know():
    curves = {
        f"r{k}": sensorgram(c * 1e-9, ka=1e6, transport=2e-6 * np.cbrt(rate / 30))
        for k, (c, rate) in enumerate(((10, 5), (10, 30), (40, 100)))
    }
    Path("sheet.csv").write_text("curve,conc (nM),Flow Rate (µL/min),lot\nr0,10,5,x\nr1,10,30,x\nr2,40,100,y\n")
    names = ["ka", "kd", "transport_coefficient"]
    found = fs.calibrate(film_case(), table(curves, times=TIMES), fit=names, samples="sheet.csv")
    assert values(found, *names) == pytest.approx([1e3, 0.01, 2e-6], rel=0.03)
    assert len(found.warnings) == 1 and "'lot' are not understood" in found.warnings[0]
    Path("sheet.csv").write_text("curve,flow rate,sample\nr0,5 uL/min,serum\n")
    (estimate,) = fs.estimate_each(found.case, table(curves, times=TIMES), samples="sheet.csv")
    assert (estimate.sample, estimate.concentration) == ("serum", pytest.approx(1e-5, rel=0.01))


def test_a_chamber_takes_flow_rates_and_a_capacity_for_each_sensor():
    sensors = {"spans": [["0.2 mm", "0.8 mm"], ["1.2 mm", "1.8 mm"]]}
    case = make_case(WASH, sensors=sensors)
    sites, ka, data = case.network.density("B"), case.network.constants["f1"], {"time [s]": case.times}
    surface = document(WASH)["surface"] | {"sensor_2": {"initial": {"B": f"{2 * sites} mol/m^2"}}}
    for run, rate in (("slow", 10), ("fast", 60)):
        run_case = make_case(WASH, sensors=sensors, surface=surface, flow={"rate": f"{rate} uL/min"})
        data |= {f"{run} sensor_{k + 1}": v for k, v in enumerate(fs.simulate(run_case, "projected").values.T)}
    level = case.concentration * 1e6
    Path("sheet.csv").write_text(f"run,concentration [nM],flow rate [uL/min]\nslow,{level},10\nfast,{level},60\n")
    found = fs.calibrate(case, data, fit=["f1"], local=["B"], samples="sheet.csv", starts=1)
    assert values(found, "f1") == pytest.approx([ka], rel=0.01)
    assert [fitted.value / sites for fitted in found.local["B"].values()] == pytest.approx([1, 2, 1, 2], rel=0.01)


def test_a_plate_has_a_result_for_each_sample_even_a_dead_one():
    rows = carterra_rows(3)
    rows += [[f"[Empty {c} nM] [NotFitted]", *(x for t in rows[1][1::2] for x in (t, 0))] for c in (10, 20)]
    plate = fs.calibrate(CASE, write_rows("plate.csv", rows), starts=1)
    assert [result.name for result in plate.results] == ["Spot 1-Ag", "Spot 2-Ag", "Spot 3-Ag", "Empty"]
    assert [values(result, "kd")[0] for result in plate.results[:3]] == pytest.approx([0.002, 0.004, 0.006], rel=0.02)
    assert "Not fitted" in plate.results[3].warnings[0] and "Spot 3-Ag" in str(plate)
    with pytest.raises(AttributeError, match=r"\.results"):
        _ = plate.parameters


def test_standards_with_a_name_each_stay_one_sample():
    names = [f"Cycle: {k}  Std{k}  {c} nM" for k, c in enumerate((25, 100, 400), 1)]
    rows = np.column_stack([column for c in (25, 100, 400) for column in (T, 100 * occupancy(T, c))])
    header = "\t".join(f"{name}_{axis}" for name in names for axis in "XY")
    np.savetxt("export.txt", rows, delimiter="\t", header=header, comments="")
    assert values(fs.calibrate(CASE, "export.txt", starts=1), "kd") == pytest.approx([0.01], rel=1e-3)
    assert len(fs.calibrate(CASE, "export.txt", starts=1, split=True).results) == 3


def test_every_fit_option_is_stored():
    table = {"reference": "Fc=1", "blank": 'a "b"', "window": ["-5 s", "2 min"], "local": ["B"], "delay": "-1 s"}
    case = film_case(**table, offsets=["steps"], carry_over=True, align=True, split=True, flow_rate="30 uL/min")
    fs.save_case(case, "case.toml")
    assert fs.load_case("case.toml").fit == case.fit and case.fit.window == (-5, 120)
    with pytest.raises(fs.InputError, match=r"(?s)3 faults.*fit\.window.*fit\.local.*fit\.align"):
        film_case(window=["9 s", "1 s"], local=["Q"], align="yes")


@pytest.mark.parametrize(
    ("name", "stated", "sample"),
    [
        ("wt 10 nM", "10 nM", "wt"),
        ("wt 0.01 uM", None, "wt"),
        ("wt 0.5 ug/mL", "500 ng/mL", "wt"),
        ("wt DTT 2.5 mM", "10 nM", "wt DTT 2.5 mM"),
        ("wt BSA 1 mg/mL", "10 nM", "wt BSA 1 mg/mL"),
    ],
)
def test_a_samples_name_loses_its_own_concentration_and_keeps_an_additives(name, stated, sample):
    curve = Curve("", np.arange(3.0), np.zeros(3), stated=Stated(sample=name, concentration=stated))
    assert stated_sample(Run("", (curve,), 1e-5)) == sample


def test_an_additive_taken_for_the_analyte_gives_a_ka_that_is_warned_of():
    found = fs.calibrate(CASE, table({"mAb DTT 5 mM [RU]": 100 * occupancy(T, 100)}), starts=1)
    assert any("slower than any usual binding" in warning and "5 mM" in warning for warning in found.warnings)
    assert not fs.calibrate(CASE, table({"mAb 100 nM [RU]": 100 * occupancy(T, 100)}), starts=1).warnings


def test_names_with_two_concentrations_are_refused_as_such_and_imply_no_mass():
    data = table({f"mAb {c} nM BSA 1 mg/mL [RU]": 100 * occupancy(T, c) for c in (25, 100)})
    with pytest.raises(fs.InputError, match="several concentrations"):
        fs.calibrate(CASE, data)
    assert fs.case_from_data(data, concentrations=["25 nM", "100 nM"]).molar_mass == pytest.approx(50)


def test_a_misfit_of_pooled_series_points_to_splitting_them():
    curves = {f"{name} {c} nM [RU]": 100 * occupancy(T, c * k) for name, k in (("a", 1), ("b", 5)) for c in (25, 100)}
    assert "show 2 series" in fs.calibrate(CASE, table(curves), starts=1).warnings[0]


def test_a_lone_run_whose_name_has_two_concentrations_takes_the_cases():
    found = fs.calibrate(CASE, table({"mAb 10 nM DTT 5 mM [RU]": 100 * occupancy(T, 10)}), starts=1)
    assert found.concentrations == (CASE.concentration,)
    assert any("No single concentration" in warning for warning in found.warnings)
