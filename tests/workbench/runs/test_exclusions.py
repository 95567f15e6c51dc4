"""Curves and stretches that are left out: by the file's marks, by `exclude` and by `cut`."""

from dataclasses import replace

import numpy as np
import pytest
from instruments import FILES
from spr import film_case

import flowsense as fs
from flowsense.model.response import Curve, Data, Stated
from flowsense.workbench.preprocessing.corrections import as_corrections
from flowsense.workbench.preprocessing.pairing import named_by
from flowsense.workbench.preprocessing.preparation import prepare_runs
from flowsense.workbench.preprocessing.samples import split_by_sample

TIMES = np.arange(-20.0, 300)
RISE = np.clip(TIMES, 0, None) / 100


def curve(name, size=1.0, offset=0.0, **stated):
    return Curve(name, TIMES, size * RISE + offset, "RU", stated=Stated(**stated))


def prepare(curves, exclude=(), cut=(), concentrations=(), samples=None, **fit):
    corrections = as_corrections(exclude, cut)
    return prepare_runs(film_case(**fit), Data("run", tuple(curves)), (), concentrations, samples, True, corrections)


def names(things):
    return [thing.name for thing in things]


def nanomolar(prepared):
    return [round(run.concentration * 1e6, 6) for run in prepared.runs]


@pytest.mark.parametrize(
    ("text", "picked"),
    [("36 nM", [0]), ("36 nM [RU]", [0]), ("36 NM  rep", [2]), ("Cy 1", [4]), ("cy", [4, 5]), ("2 uM", [4, 5])],
)
def test_a_text_picks_a_whole_name_or_else_whole_words(text, picked):
    offered = ["36 nM", "136 nM", "36 nM rep", "0.36 nM", "Cy 1; Conc 2 µM", "Cy 12; Conc 2 μM"]
    assert named_by(offered, text, "--exclude") == picked


@pytest.mark.parametrize("text", ["6 nM", "", " "])
def test_a_text_that_picks_nothing_is_refused_with_the_names(text):
    with pytest.raises(fs.InputError, match=r"--exclude .* '36 nM', '136 nM'"):
        prepare([curve("36 nM"), curve("136 nM")], exclude=[text])


def test_the_cycle_that_a_file_marks_is_left_out_of_the_case_and_the_fit():
    path = FILES / "exports" / "excluded_cycle.txt.gz"
    found = fs.calibrate(fs.case_from_data(path), path)
    assert found.derived["KD"].value == pytest.approx(20e-6, rel=0.03)
    assert [left.stated.cycle for left in found.left_out] == [5]
    assert any("marks as excluded" in note and "Cy 5" in note for note in found.notes)


def test_if_the_file_marks_every_curve_all_are_used_but_a_user_cannot_exclude_all():
    prepared = prepare([curve("1 nM", excluded=True), curve("2 nM", excluded=True)])
    assert len(prepared.runs) == 2
    assert "mark every curve" in prepared.warnings[0]
    with pytest.raises(fs.InputError, match="Every curve is excluded"):
        prepare([curve("1 nM", excluded=True), curve("2 nM")], exclude=["2 nM"])


def test_a_curve_goes_with_its_excluded_reference_and_takes_no_other():
    curves = [curve("Fc=1 1 nM", 1), curve("Fc=2 1 nM", 3), curve("Fc=1 2 nM", 2), curve("Fc=2 2 nM", 7)]
    prepared = prepare(curves, exclude=["Fc=1 2 nM"], reference="Fc=1")
    assert names(prepared.runs) == ["Fc=2 1 nM"]
    assert prepared.left_out_of(prepared.runs)[0].values == pytest.approx(5 * RISE)
    assert any("references are excluded: 'Fc=2 2 nM'" in note for note in prepared.notes)


def test_a_curve_that_cannot_be_treated_can_be_excluded():
    curves = [curve("Fc=1 1 nM"), curve("Fc=2 1 nM", 3), curve("Fc=1 2 nM"), curve("Fc=2 2 nM", 4), curve("odd 4 ?M")]
    prepared = prepare(curves, exclude=["odd"], reference="Fc=1")
    assert names(prepared.left_out_of(prepared.runs)) == ["odd 4 ?M"]


def test_an_excluded_blank_is_not_subtracted_and_an_excluded_run_is_treated_like_the_rest():
    curves = [curve("a 0 nM", 1), curve("b 0 nM", 50), curve("1 nM", 3, offset=9), curve("2 nM", 5, offset=4)]
    prepared = prepare(curves, exclude=["b", "2 nM"], blank="0 nM", align=True)
    assert prepared.runs[0].curves[0].values == pytest.approx(2 * RISE)
    assert prepared.left_out_of(prepared.runs)[-1].values == pytest.approx(4 * RISE)


@pytest.mark.parametrize("listed", [(1, 4), (0, 1, 4), (1, 2, 4), (0, 1, 2, 4)])
def test_a_list_of_concentrations_may_count_excluded_runs_and_blanks_or_not(listed):
    curves = [curve(name) for name in ("buffer", "p", "q", "r")]
    prepared = prepare(curves, exclude=["q"], concentrations=[f"{level} nM" for level in listed], blank="buffer")
    assert nanomolar(prepared) == [1, 4]


@pytest.mark.parametrize("rows", ["x,1\nx again,2\ny,4", "x,1\ny,4", "first,1\ny,4"])
def test_a_sheet_may_list_an_excluded_run_or_not(tmp_path, rows):
    sheet = tmp_path / "sheet.csv"
    sheet.write_text(f"curve,concentration [nM]\n{rows}\n")
    curves = [curve("first x"), curve("x again"), curve("y")]
    assert nanomolar(prepare(curves, exclude=["again"], samples=sheet)) == [1, 4]


def test_each_sample_gets_its_own_excluded_curves():
    curves = [curve(f"{sample} {level} nM") for sample in ("wt", "mutant") for level in (1, 2, 4)]
    prepared = prepare(curves, exclude=["wt 2 nM"])
    samples = split_by_sample(prepared.runs, True).samples
    assert names(prepared.left_out_of(samples["wt"])) == ["wt 2 nM"]
    assert prepared.left_out_of(samples["mutant"]) == ()


def test_runs_that_carry_over_keep_their_places_when_a_blank_or_the_last_is_excluded():
    curves = [curve(f"{level} nM") for level in (1, 0, 2, 4)]
    prepared = prepare(curves, exclude=["0 nM", "4 nM"], carry_over=True)
    assert [run.origin for run in prepared.runs] == [20, 20 + 2 * 319]


@pytest.mark.parametrize("spoilt", ["40 nM", "20 nM"])
def test_an_excluded_standard_still_loads_a_surface_that_is_carried_over(spoilt):
    ka, kd, times = 1e5, 1e-3, np.arange(0.0, 421, 4)
    table, bound = {"time [s]": times}, 0.0
    for level in (40, 20, 80):
        rate = ka * level * 1e-9 + kd
        plateau = 100 * (1 - kd / rate)
        values = plateau + (bound - plateau) * np.exp(-rate * np.minimum(times, 120))
        values *= np.exp(-kd * np.maximum(times - 120, 0))
        bound = values[-1]
        table[f"{level} nM [RU]"] = values + np.random.default_rng(level).normal(0, 0.05, len(times))
    table[f"{spoilt} [RU]"] *= 3
    case = film_case(kd=3e-3, transport=1.0, carry_over=True, parameters=["ka", "kd", "B"])
    assert fs.calibrate(case, table, exclude=[spoilt]).derived["KD"].value == pytest.approx(10e-6, rel=0.01)
    with pytest.raises(fs.InputError, match="loaded the surface"):
        fs.estimate_each(case, table, exclude=[spoilt])


def test_a_cut_takes_its_stretch_alone_and_hands_it_back_aligned():
    cuts = [("1 nM", "50", "1 min"), ("1 nM", 200, 204)]
    prepared = prepare([curve("1 nM", offset=7), curve("11 nM")], cut=cuts, align=True)
    assert [len(TIMES) - len(run.curves[0].times) for run in prepared.runs] == [16, 0]
    first, second = prepared.left_out_of(prepared.runs)
    assert (list(first.times), list(second.times)) == (list(range(50, 61)), list(range(200, 205)))
    assert first.values == pytest.approx(first.times / 100)


def test_a_stretch_of_a_reference_is_cut_from_all_that_it_serves():
    curves = [curve(f"Fc={cell} {level} nM", cell * level) for level in (0, 1, 2) for cell in (1, 2)]
    prepared = prepare(curves, cut=[("Fc=1 1 nM", 10, 14), ("Fc=1 0 nM", 30, 31)], reference="Fc=1", blank="0 nM")
    assert [len(TIMES) - len(run.curves[0].times) for run in prepared.runs] == [7, 2]


@pytest.mark.parametrize(
    ("cut", "fault"),
    [
        (("1 nM", 20, 10), "earlier time first"),
        (("1 nM", 400, 410), "runs from -20 to 299 s"),
        (("1 nM", -20, 300), "use --exclude"),
        (("1 nM", "5 nM", 9), "--cut '1 nM'"),
        ("1 nM", "a text and two times"),
    ],
)
def test_a_faulty_cut_is_refused(cut, fault):
    with pytest.raises(fs.InputError, match=fault):
        prepare([curve("1 nM")], cut=[cut])


def test_one_sensor_of_a_row_can_be_excluded():
    case = fs.load_case(FILES.parent / "reference" / "ics_1e-8_10ul.toml")
    curves = [replace(curve(f"spot {'abcdefgh'[k]}"), unit=None) for k in range(case.sensor_count)]
    prepared = prepare_runs(case, Data("run", tuple(curves)), corrections=as_corrections(["spot b"]))
    assert [kept.sensor for kept in prepared.runs[0].curves] == [0, *range(2, case.sensor_count)]
    assert [left.sensor for left in prepared.left_out_of(prepared.runs)] == [1]
