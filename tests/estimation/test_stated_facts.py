"""What a fit needs to know of its runs is stated or asked for, and never taken from the other runs."""

from dataclasses import replace

import pytest
from film_runs import FILM, film_case, sensorgram, write_runs, write_sheet

import flowsense as fs
from flowsense.estimation.concentration.joint_fit import _merged
from flowsense.estimation.concentration.result import Solution

FITTED = ["ka", "kd", "B", "transport_coefficient"]
FREE = ["ka", "kd", "B"]
MICROLITRES_A_MINUTE = 6e10


def standards(*flow_rates):
    return write_runs({f"a {c} nM": sensorgram(c, rate) for c, rate in zip((5, 20, 80), flow_rates, strict=True)})


def rates_of_standards(*flow_rates):
    return write_sheet(*(f"a {c} nM,{rate}" for c, rate in zip((5, 20, 80), flow_rates, strict=True)))


def unknowns():
    return write_runs({"slow": sensorgram(10, 5), "fast": sensorgram(10, 100)})


def calibrated_without_rates():
    return fs.calibrate(film_case(), standards(30, 30, 30), fit=FITTED, starts=1).case


@pytest.mark.parametrize("rows", [["slow,5"], ["slow,5", "fast,100"], ["slow,5", "fast,"]])
@pytest.mark.parametrize("free", [(), FREE])
def test_an_estimate_asks_for_the_rate_at_which_the_coefficient_holds(rows, free):
    with pytest.raises(fs.InputError, match=r"fit\.flow_rate"):
        fs.estimate_each(film_case(), unknowns(), samples=write_sheet(*rows), free=free)


def test_once_that_rate_is_set_the_other_rows_do_not_matter():
    case = calibrated_without_rates()
    assert case.fit.flow_rate is None
    case = replace(case, fit=replace(case.fit, flow_rate=30 / MICROLITRES_A_MINUTE))
    alone = fs.estimate_each(case, unknowns(), samples=write_sheet("slow,5"))[0]
    among_others = fs.estimate_each(case, unknowns(), samples=write_sheet("slow,5", "fast,100"))[0]
    assert alone.interval == among_others.interval and not alone.warnings
    assert alone.concentration == pytest.approx(1e-5, rel=0.01)


def test_a_calibration_stores_the_rate_of_its_coefficient_and_an_estimate_names_it():
    found = fs.calibrate(film_case(), standards(5, 60, 100), fit=FITTED, samples=rates_of_standards(5, 60, 100))
    assert found.case.fit.flow_rate * MICROLITRES_A_MINUTE == pytest.approx(60) and not found.warnings
    assert found.case.transport.coefficient == pytest.approx(FILM * 2 ** (1 / 3), rel=0.01)
    estimate = fs.estimate(found.case, write_runs({"x": sensorgram(10, 60)}))
    assert estimate.concentration == pytest.approx(1e-5, rel=0.01) and not estimate.warnings
    assert any("60 uL/min" in note and "fit.flow_rate" in note for note in estimate.notes)


def test_a_standard_with_no_rate_does_not_take_that_of_the_others():
    with pytest.raises(fs.InputError, match=r"no flow rate for 'a 20 nM'.*fit\.flow_rate"):
        fs.calibrate(film_case(), standards(5, 30, 100), fit=FITTED, samples=rates_of_standards(5, "", 100))
    found = fs.calibrate(film_case(flow_rate="30 uL/min"), "runs.csv", fit=FITTED, samples="sheet.csv", starts=1)
    assert found.case.transport.coefficient == pytest.approx(FILM, rel=0.01)
    assert len(found.warnings) == 1 and "the case's 30 uL/min is taken" in found.warnings[0]


def test_a_held_coefficient_is_not_put_at_the_median_of_several_rates():
    with pytest.raises(fs.InputError, match=r"fit\.flow_rate"):
        fs.calibrate(film_case(), standards(5, 60, 100), fit=FREE, samples=rates_of_standards(5, 60, 100))
    at_one_rate = fs.calibrate(film_case(), standards(30, 30, 30), fit=FREE, samples=rates_of_standards(30, 30, 30))
    assert at_one_rate.case.fit.flow_rate * MICROLITRES_A_MINUTE == pytest.approx(30)


def test_a_second_calibration_does_not_lend_its_rate_to_the_first():
    case = calibrated_without_rates()
    data, sheet = standards(100, 100, 100), rates_of_standards(100, 100, 100)
    with pytest.raises(fs.InputError, match=r"fit\.flow_rate"):
        fs.calibrate(case, data, fit=FREE, samples=sheet)
    refitted = fs.calibrate(case, data, fit=FITTED, samples=sheet, starts=1).case
    assert refitted.fit.flow_rate * MICROLITRES_A_MINUTE == pytest.approx(100)


def test_each_sample_of_a_plate_keeps_the_rate_of_its_runs():
    rates = {"a": 5, "b": 100, "c": ""}
    curves = {f"{name} {c} nM": sensorgram(c, rate or 30) for name, rate in rates.items() for c in (5, 40)}
    rows = [f"{run},{rates[run[0]]},{run[0]}" for run in curves]
    sheet = write_sheet(*rows, columns="flow rate [uL/min],sample")
    plate = fs.calibrate(film_case(), write_runs(curves), fit=FITTED, samples=sheet, starts=1)
    slow, fast, unstated = (result.case.fit.flow_rate for result in plate.results)
    assert (slow * MICROLITRES_A_MINUTE, fast * MICROLITRES_A_MINUTE, unstated) == pytest.approx((5, 100, None))


def test_a_run_with_no_contact_time_is_said_to_take_the_cases():
    sheet = write_sheet("slow,120", "fast,", columns="contact time [s]")
    notes = fs.estimate_each(film_case(), unknowns(), samples=sheet)[0].notes
    assert any("'fast'" in note and "the case's" in note for note in notes)


def test_free_refuses_a_noise_of_zero():
    with pytest.raises(fs.InputError, match="--noise"):
        fs.estimate(film_case(), unknowns(), free=FREE, noise=0)


def test_free_says_that_it_left_out_blanks_and_pooled_unnamed_runs():
    slow, fast = sensorgram(10, 5), sensorgram(10, 100)
    data = write_runs({"p": slow, "q": fast, "r": slow, "s": fast, "buffer 0 nM": 0 * slow})
    sheet = write_sheet("p,5,serum", "q,100,serum", "r,5,", "s,100,", "buffer,5,", columns="flow rate [uL/min],sample")
    named, unnamed = fs.estimate_each(film_case(flow_rate="30 uL/min"), data, samples=sheet, free=FREE)
    assert any(note.startswith("Left out the blanks") for note in named.notes) and not named.warnings
    assert len(unnamed.warnings) == 1 and "taken for one sample" in unnamed.warnings[0]


def test_free_warns_of_the_stand_in_molar_mass():
    case = replace(film_case(flow_rate="30 uL/min"), molar_mass=1000.0)
    found = fs.estimate(case, unknowns(), samples=write_sheet("slow,5", "fast,100"), free=FREE)
    assert any("analyte.molar_mass" in warning for warning in found.warnings)


def test_overlapping_solutions_keep_the_value_of_the_best_fit():
    best, rival, apart = Solution(10, 1, (8, 12)), Solution(7, 2, (4, 9)), Solution(1, 0.1, (0.8, 1.2))
    assert _merged([best, rival, apart]) == [apart, Solution(10, 1, (4, 12))]
