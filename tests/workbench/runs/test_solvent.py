"""The correction for solvent: its table of standards, and what it does to referenced curves."""

import numpy as np
import pytest
from instruments import FILES
from spr import film_case

import flowsense as fs
from flowsense.formats.data.solvent_standards import read_solvent_standards
from flowsense.model.response import Curve, Data
from flowsense.workbench.preprocessing.corrections import as_corrections
from flowsense.workbench.preprocessing.preparation import prepare_runs

TIMES = np.arange(-20.0, 300)
INJECTING = (TIMES >= 0) & (TIMES < 120)
BINDING = np.clip(TIMES, 0, 120) / 10
LEVELS = (-500, 0, 500, 1000, 1500)


def displaced(bulk):
    return -0.02 * bulk + 4e-6 * bulk**2


def write(tmp_path, text):
    path = tmp_path / "standards.csv"
    path.write_text(text, encoding="utf-8")
    return path


def standards(tmp_path, levels=LEVELS, difference=displaced):
    return write(tmp_path, "reference,difference\n" + "".join(f"{level},{difference(level)}\n" for level in levels))


def prepare(path, jump=800.0, reference="Fc=1"):
    bulk = jump * INJECTING
    curves = (
        Curve("Fc=1 5 nM", TIMES, 30_000 + bulk, "RU"),
        Curve("Fc=2 5 nM", TIMES, 30_000 + bulk + displaced(bulk) + BINDING, "RU"),
    )
    case = film_case(reference=reference) if reference else film_case()
    return prepare_runs(case, Data("run", curves), corrections=as_corrections(solvent=path))


@pytest.mark.parametrize(
    "text",
    [
        "reference [RU],difference [RU]\n-500,10\n1000,-20.5",
        "Solvent correction\n\nCycle;DMSO (%);Response (Act-Ref);Response (Ref)\n2;4,5;10;-500\n2;5,8;-20,5;1000",
        "Fc=1\tFc=2\tFc=2-1\n-500\t-490\t10\n1000\t979.5\t-20.5",
        "standard,Active,Reference\n,RU,RU\n1,-490,-500\n2,979.5,1000",
        "Fc2 - Fc1,Fc1\n10,-500\n-20.5,1000",
        "ref_RU,reference_subtracted_RU\n-500,10\n1000,-20.5",
        "reference cell,active - reference\n-500,10\n1000,-20.5",
        "Cycle 2_X\tCycle 2_Y\tFitted Cycle 2_X\tFitted Cycle 2_Y\n-500\t10\t0\t0\n1000\t-20.5\t5\t-0.1\n\t\t9\t-0.2",
        "Fit_X\tFit_Y\n0\t0\n5\t-0.1\n\nCurve\tX\tY\nCy 2\t-500\t10\nCy 2\t1000\t-20.5",
        "a,b\n-500,10\n1000,-20.5",
        "-500 10\n1000 -20.5",
    ],
)
def test_standards_as_people_and_software_head_them(tmp_path, text):
    found = read_solvent_standards(write(tmp_path, text))
    assert (list(found.references), list(found.differences)) == ([-500, 1000], [10, -20.5])


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("1,2,3\n4,5,6", "does not show which columns"),
        ("Fc1,Fc2-1,Fc3-1\n1,2,3\n4,5,6", "several columns"),
        ("reference,difference\n500,-10\n1000,oops", "line 3, column 2"),
        ("reference,difference\n0,oops\n500,-10\n1000,-20", "line 2, column 2"),
        ("reference,difference\n500,-10\n500,-11", "two levels"),
        ("500,490\n1000,980", "98% of the reference"),
        ("reference [nA],difference [nA]\n500,-10\n1000,-20", "is in nA"),
    ],
)
def test_faulty_standards_are_refused(tmp_path, text, fault):
    with pytest.raises(fs.InputError, match=rf"standards.csv: .*{fault}"):
        prepare(write(tmp_path, text))


def test_the_correction_leaves_the_binding_alone(tmp_path):
    prepared = prepare(standards(tmp_path))
    assert prepared.runs[0].curves[0].values == pytest.approx(BINDING, abs=1e-9)
    assert any("by up to 13.4 RU, with a parabola through 5 standards" in note for note in prepared.notes)
    assert not prepared.warnings


def test_repeats_of_two_levels_get_a_line(tmp_path):
    prepared = prepare(standards(tmp_path, (0, 1, 2, 999, 1000, 1001)))
    assert any("with a line" in note for note in prepared.notes)


def test_a_jump_outside_the_standards_and_a_spoilt_standard_get_warnings(tmp_path):
    (warning,) = prepare(standards(tmp_path), jump=2000).warnings
    assert "'Fc=2 5 nM' lies outside, as far as 2000 RU" in warning
    (warning,) = prepare(standards(tmp_path, difference=lambda level: displaced(level) + 9 * (level == 500))).warnings
    assert "scatter" in warning


def test_it_needs_a_reference(tmp_path):
    with pytest.raises(fs.InputError, match="--reference"):
        prepare(standards(tmp_path), reference=None)


def test_a_fragment_in_dmso_gets_its_affinity(tmp_path):
    path = FILES / "exports" / "solvent.csv.gz"
    table = standards(tmp_path, difference=lambda level: -0.02 * level)
    found = fs.calibrate(fs.case_from_data(path), path, reference="Fc=1", split=False, solvent=table)
    assert found.derived["KD"].value == pytest.approx(60e-3, rel=0.05)
