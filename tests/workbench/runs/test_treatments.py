"""The treatments of runs, each called by itself on a few small curves."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from instruments import FILES

import flowsense as fs
from flowsense.estimation.data.run import Run
from flowsense.formats.data.sample_sheet import SampleSheet, SheetEntry
from flowsense.model.response import Curve, Data, Injection, Stated
from flowsense.workbench.preprocessing.alignment import align, free_zeroed_baselines
from flowsense.workbench.preprocessing.concentrations import require_concentrations, set_concentrations
from flowsense.workbench.preprocessing.flow_rates import report_flow_rates
from flowsense.workbench.preprocessing.grouping import convert_to_one_unit, group_runs
from flowsense.workbench.preprocessing.preparation import prepare_runs
from flowsense.workbench.preprocessing.protocols import chain_runs, set_stated_inlets, share_inlet
from flowsense.workbench.preprocessing.samples import split_by_sample
from flowsense.workbench.preprocessing.subtraction import subtract_blanks, subtract_references
from flowsense.workbench.preprocessing.window import check_window

CASE = fs.load_case(FILES / "case.toml")  # an injection from 0 to 120 s, and an end at 300 s
TIMES = np.arange(-20.0, 300, 0.5)
SIGNAL = np.clip(TIMES, 0, None) / 10
DRIFT = TIMES / 100


def case_with(**fit):
    return replace(CASE, fit=replace(CASE.fit, **fit))


def run_of(name, values, concentration=None, times=TIMES, unit="RU", **stated):
    return Run(name, (Curve(name, times, values, unit, 0, Stated(**stated)),), concentration)


def test_a_reference_is_subtracted_from_its_partner_at_the_times_that_it_covers():
    reference = run_of("Fc=1 10 nM", DRIFT[:-11], times=TIMES[:-11])
    runs = [run_of("Fc=1 50 nM", 5 * DRIFT), reference, run_of("Fc=2 10 nM", SIGNAL + DRIFT)]
    treated = subtract_references(runs, case_with(reference="Fc=1"))
    (run,) = treated.runs
    assert run.curves[0].values[:-1] == pytest.approx(SIGNAL[:-11])
    assert treated.subtracted == {"Fc=2 10 nM": [reference]}
    assert treated.notes == [
        "Subtracted a reference from each of 1 curves, as 'Fc=1 10 nM' from 'Fc=2 10 nM'.",
        "Left out 10 samples of 'Fc=2 10 nM' that 'Fc=1 10 nM' does not cover.",
    ]


@pytest.mark.parametrize(("treatment", "option"), [(subtract_references, "reference"), (subtract_blanks, "blank")])
def test_nothing_to_subtract_is_an_error_only_if_it_was_asked_for(treatment, option):
    runs = [run_of("10 nM", SIGNAL, 1e-5)]
    case = case_with(**{option: "absent"})
    treated = treatment(runs, case)
    assert treated.runs == runs
    assert treated.warnings == [f"The case's fit.{option} is 'absent', but these data have none to subtract."]
    with pytest.raises(fs.InputError, match=f"--{option} 'absent' is in none"):
        treatment(runs, case, required=True)


def test_blanks_are_averaged_and_warned_of_if_they_disagree():
    runs = [run_of("buffer", 0 * DRIFT, 0.0), run_of("buffer again", 4 * DRIFT, 0.0)]
    runs.append(run_of("mAb", SIGNAL + 2 * DRIFT, 1e-5))
    treated = subtract_blanks(runs, case_with(blank="0 nM"))
    (run,) = treated.runs
    assert run.curves[0].values == pytest.approx(SIGNAL)
    assert "the mean of 'buffer', 'buffer again' from 'mAb'" in treated.notes[0]
    assert treated.warnings[0].startswith("The blanks 'buffer', 'buffer again' differ by")


def test_a_sheet_overrules_a_name_and_leaves_out_what_it_does_not_list():
    runs = [run_of(name, SIGNAL) for name in ("a 10 nM", "b 20 nM", "c 40 nM")]
    sheet = SampleSheet([SheetEntry("line 2", "15 nM"), SheetEntry("line 3", sample="serum"), None])
    treated = set_concentrations(runs, CASE, "data", sheet=sheet)
    assert [run.concentration for run in treated.runs] == pytest.approx([15e-6, 20e-6])
    assert [run.sample for run in treated.runs] == [None, "serum"]
    assert treated.notes == ["Left out the runs that the sample sheet does not list: 'c 40 nM'."]
    assert treated.warnings == ["The concentrations given differ from those that the data state for 'a 10 nM'."]


def test_aligning_removes_the_baseline_and_the_jump_at_a_switch():
    runs = [run_of("mAb", 7 + SIGNAL + 3 * (TIMES >= 120))]
    assert align(runs, CASE).runs == runs
    assert align(runs, case_with(align=True)).runs[0].curves[0].values == pytest.approx(SIGNAL, abs=1e-9)


def test_injections_that_all_runs_share_go_into_the_case():
    runs = [run_of(name, SIGNAL, injections=(Injection(0, stop),)) for name, stop in (("a", 60), ("b", 60), ("c", 90))]
    runs = set_stated_inlets(runs, CASE).runs
    assert share_inlet(runs[:2], CASE).case.inlet.starts == (0, 60)
    assert share_inlet(runs, CASE).case is None


def test_curves_that_outlast_the_case_are_warned_of_unless_there_is_a_window():
    runs = [run_of("mAb", SIGNAL, times=2 * TIMES)]
    assert "pass --window 0 300" in check_window(runs, CASE).warnings[0]
    windowed = check_window(runs, case_with(window=(0, 300)))
    assert windowed.notes == ["Fitted only the times from 0 to 300 s."] and not windowed.warnings


def test_series_of_stated_samples_are_split_unless_that_is_refused():
    runs = [run_of(f"{sample} {level}", SIGNAL, level, sample=sample) for sample in "ab" for level in (1e-5, 1e-4)]
    assert split_by_sample(runs, None).samples == {"a": runs[:2], "b": runs[2:]}
    together = split_by_sample(runs, False)
    assert together.samples == {"": runs} and "they name 2 samples" in together.notes[0]


@pytest.mark.parametrize(
    "treatment",
    [
        partial(convert_to_one_unit, source="data"),
        subtract_references,
        partial(group_runs, source="data"),
        set_stated_inlets,
        chain_runs,
        partial(set_concentrations, source="data", concentrations=["1 nM", "2 nM"]),
        subtract_blanks,
        share_inlet,
        report_flow_rates,
        align,
        free_zeroed_baselines,
        check_window,
        require_concentrations,
    ],
)
def test_a_treatment_changes_none_of_its_input(treatment):
    case = case_with(reference="ref", blank="0 nM", align=True, carry_over=True)
    runs = [
        run_of("ref", DRIFT + 1, 1e-5, unit="ng/mm^2"),
        run_of("0 nM", DRIFT + 2, 0.0),
        replace(run_of("10 nM", SIGNAL + 3, 1e-5, injections=(Injection(0, 60),)), flow_rate=1e-9),
    ]
    before = pickle.dumps((runs, case.fit, case.inlet))
    treatment(runs, case)
    assert pickle.dumps((runs, case.fit, case.inlet)) == before


def test_a_preparation_keeps_the_notes_in_order_and_the_curves_as_read():
    names = ("Fc=1 0 nM", "Fc=2 0 nM", "Fc=1 10 nM", "Fc=2 10 nM")
    data = Data("data", tuple(Curve(name, TIMES, DRIFT, "RU") for name in names), ("Read data.",))
    prepared = prepare_runs(case_with(reference="Fc=1", blank="0 nM", align=True, window=(0, 200)), data)
    starts = ["Read data.", "Subtracted a reference", "Subtracted a blank", "Aligned", "Fitted only"]
    assert all(note.startswith(start) for note, start in zip(prepared.notes, starts, strict=True))
    assert [curve.name for curve in prepared.raw_curves["Fc=2 10 nM"]] == list(reversed(names))
