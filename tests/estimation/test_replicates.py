"""Replicates give a mean and a CV, and a dilution multiplies an estimate."""

import statistics

import pytest
from film_runs import film_case, sensorgram, write_runs, write_sheet

import flowsense as fs
from flowsense.estimation.statistics.replicates import without_replicate
from flowsense.formats.data.sample_sheet import read_dilution

NANOMOLAR = 1e-6
OFF_RATES = (0.008, 0.01, 0.013)


def calibrate(runs, **options):
    return fs.calibrate(film_case(), runs, fit=["ka", "kd", "B"], starts=1, **options)


@pytest.mark.parametrize(
    ("name", "sample"),
    [
        ("wt rep1", "wt"),
        ("wt_Rep_2", "wt"),
        ("wt (repeat 3)", "wt"),
        ("wt replicate B", "wt"),
        ("wt rep2 - EGFR", "wt - EGFR"),
        ("repressor 2", "repressor 2"),
        ("prep1", "prep1"),
        ("Rep68 mutant", "Rep68 mutant"),
    ],
)
def test_a_name_loses_only_the_number_of_its_replicate(name, sample):
    assert without_replicate(name) == sample


@pytest.mark.parametrize("cell", ["40", "40.0", "40x", "x40", "40-fold", "1:40", "1 : 40", "1/40", "1 in 40", "4e1"])
def test_a_dilution_reads_as_labs_write_it(cell):
    assert read_dilution(cell, ".", "here") == 40


@pytest.mark.parametrize("cell", ["0", "-2", "2:3", "01:40:00", "lots"])
def test_what_is_no_dilution_is_refused_with_its_place(cell):
    with pytest.raises(fs.InputError, match=r"line 2: .* is no dilution"):
        read_dilution(cell, ".", "line 2")


@pytest.mark.parametrize("by_sheet", [False, True])
def test_replicated_series_give_the_mean_and_cv_of_their_constants(by_sheet):
    label = "day" if by_sheet else "wt rep"
    runs = {f"{label}{k} {c} nM": sensorgram(c, 30, kd=kd) for k, kd in enumerate(OFF_RATES) for c in (5, 40)}
    rows = [f"{name},wt,{name[3]}" for name in runs]
    options = {"samples": write_sheet(*rows, columns="sample,replicate")} if by_sheet else {"split": True}
    (replicates,) = calibrate(write_runs(runs), **options).replicates
    assert replicates.sample == "wt" and len(replicates.names) == 3
    assert replicates.mean["KD"] == pytest.approx(statistics.mean(OFF_RATES) / 1e3, rel=0.01)
    assert replicates.cv["KD"] == pytest.approx(statistics.stdev(OFF_RATES) / statistics.mean(OFF_RATES), rel=0.03)


def test_one_repeated_injection_stays_with_its_series():
    runs = write_runs({"a 5 nM": sensorgram(5, 30), "b 40 nM": sensorgram(40, 30), "c 40 nM": sensorgram(40, 30)})
    found = calibrate(runs, samples=write_sheet("a,1", "b,1", "c,2", columns="replicate"))
    assert len(found.results) == 1 and len(found.measured) == 3
    assert any("replicates of the sample together" in note for note in found.notes)


def test_estimates_are_of_the_sample_before_its_dilution_and_replicates_are_averaged():
    runs = write_runs({"a": sensorgram(10, 30), "b": sensorgram(5.5, 30), "c": sensorgram(20, 30)})
    sheet = write_sheet("a,serum,1:10", "b,serum,20", "c,urine,", columns="sample,dilution")
    estimates = fs.estimate_each(film_case(), runs, samples=sheet)
    assert [estimate.concentration / NANOMOLAR for estimate in estimates] == pytest.approx([100, 110, 20], rel=0.005)
    assert all(estimate.interval[0] < estimate.concentration < estimate.interval[1] for estimate in estimates)
    (serum,) = estimates.replicates
    assert serum.mean["concentration"] == pytest.approx(105 * NANOMOLAR, rel=0.005)
    assert serum.cv["concentration"] == pytest.approx(statistics.stdev([100, 110]) / 105, rel=0.05)


def test_a_dilution_that_cannot_act_as_meant_is_warned_of():
    runs = write_runs({"a 5 nM": sensorgram(5, 30), "b 40 nM": sensorgram(40, 30)})
    sheet = write_sheet("a,0.1", "b,1", columns="dilution")
    assert any("no effect on standards" in warning for warning in calibrate(runs, samples=sheet).warnings)
    assert any("under 1" in warning for warning in fs.estimate_each(film_case(), runs, samples=sheet)[0].warnings)


def test_dilutions_of_one_sample_are_not_fitted_as_one_solution():
    runs = write_runs({"a": sensorgram(10, 30), "b": sensorgram(5, 30)})
    with pytest.raises(fs.InputError, match="dilutions differ"):
        fs.estimate_each(film_case(), runs, samples=write_sheet("a,10", "b,20", columns="dilution"), free=["ka"])
