"""Standard curves from the tables that plate readers and spreadsheets give, in their units and with their extras."""

import numpy as np
import pytest
from spr import film_case

import flowsense as fs

MICROMOLAR = 1e-3
#: Standards in uM on the line 0.1 + 0.2 C, each with two readings that straddle it.
STANDARDS = [(c, 0.1 + 0.2 * c + 0.002, 0.1 + 0.2 * c - 0.002) for c in range(6)]
ROWS = "".join(f"{c},{reading}\n" for c, *readings in STANDARDS for reading in readings)


def table(folder, text, name="table.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def line(folder, text, **options):
    return fs.calibrate(film_case(), table(folder, text), standard_curve="linear", **options)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("response [OD]", "OD"),
        ("Signal (rfu)", "RFU"),
        ("response [RLU]", "RLU"),
        ("response [mAU]", "mOD"),
        ("response [Abs]", "OD"),
        ("response [cps]", "cps"),
        ("Rct [kΩ]", "kohm"),
        ("OD450", "OD"),
        ("Absorbance (450 nm)", "OD"),
        ("MFI", "MFI"),
    ],
)
def test_the_units_of_end_point_assays_are_kept(tmp_path, heading, unit):
    found = line(tmp_path, f"concentration [uM],{heading}\n{ROWS}")
    assert (found.unit, found.quality) == (unit, "pass")
    assert found.sensitivity * MICROMOLAR == pytest.approx(0.2)


def test_a_stored_curve_in_od_converts_absorbances_and_refuses_fluorescence(tmp_path):
    standards = table(tmp_path, f"concentration [uM],response [OD]\n{ROWS}", "standards.csv")
    case = fs.calibrate(fs.case_from_data(standards), standards, standard_curve="linear").case
    (found,) = fs.estimate_each(case, table(tmp_path, "sample,response [mOD]\na,500\n"))
    assert found.concentration == pytest.approx(2 * MICROMOLAR)
    with pytest.raises(fs.InputError, match="does not convert"):
        fs.estimate_each(case, table(tmp_path, "sample,RFU\na,500\n"))


def test_a_column_of_means_is_no_replicate(tmp_path):
    rows = "".join(f"{c},{first},{second},{(first + second) / 2}\n" for c, first, second in STANDARDS)
    found = line(tmp_path, f"concentration [uM],OD 1,OD 2,Mean OD\n{rows}", split=False)
    assert found.point_count == 12 and "Left out the columns Mean." in found.notes
    unknowns = table(tmp_path, "Sample,OD 1,OD 2,Average,Dilution\na,0.3,0.5,0.4,1\na,0.3,0.5,0.4,10\n")
    concentrations = [estimate.concentration / MICROMOLAR for estimate in fs.estimate_each(found.case, unknowns)]
    assert concentrations == pytest.approx([1, 2, 10, 20])
    assert line(tmp_path, f"concentration [uM],Mean OD\n{ROWS}").point_count == 12


def test_standards_that_each_have_a_name_make_one_curve(tmp_path):
    rows = "".join(f"Std{c},{c},{reading}\n" for c, *readings in STANDARDS for reading in readings)
    found = line(tmp_path, f"sample,concentration [uM],response [nA]\n{rows}", exclude=["Std5"])
    assert (found.point_count, found.sensitivity * MICROMOLAR) == (10, pytest.approx(0.2))


def test_the_analyte_may_head_the_concentrations_and_a_blank_is_zero(tmp_path):
    found = line(tmp_path, f"Cortisol [uM],B/B0 [%]\n{ROWS}".replace("\n0,", "\nBlank,"))
    assert (found.point_count, found.parameters["baseline"].value) == (12, pytest.approx(0.1))


def test_standards_by_mass_say_how_they_became_molar(tmp_path):
    found = line(tmp_path, f"concentration [ng/mL],response [OD]\n{ROWS}")
    kilodaltons = found.case.molar_mass
    assert f"molar mass of {kilodaltons:g} kDa, at which 1 pM is {kilodaltons / 1000:g} ng/mL" in " ".join(found.notes)


def test_a_sample_named_like_a_replicate_loses_no_reading(tmp_path):
    case = line(tmp_path, f"concentration [uM],response [nA]\n{ROWS}").case
    found = fs.estimate_each(case, table(tmp_path, "sample,response [nA]\nA,0.3\nA,0.5\nA replicate 1,0.7\n"))
    assert [estimate.concentration / MICROMOLAR for estimate in found] == pytest.approx([1, 2, 3])


def test_a_control_in_an_affinity_plot_is_not_fitted_into_the_series(tmp_path):
    points = [*(("A", c, 80 * c / (c + 4)) for c in (1, 2, 4, 8, 16)), ("B", 5, 3.0)]
    rows = "".join(
        f"Run 1; Fc 2-1; Cy {k}; {name}; Conc {c} uM\t{c}e-6\t{y}\n" for k, (name, c, y) in enumerate(points, 1)
    )
    found = fs.calibrate(film_case(), table(tmp_path, f"Curve\tX\tY\n{rows}", "plot.txt"))
    assert found.derived["KD"].value == pytest.approx(4 * MICROMOLAR, rel=1e-3)
    assert "'B'" in " ".join(found.notes)


@pytest.mark.parametrize(("added_at", "background", "is_early"), [(60, 0, True), (200, 0, False), (200, 30, False)])
def test_a_sample_that_came_before_the_cases_first_step_is_warned_of(tmp_path, added_at, background, is_early):
    times = np.arange(0, 600, 0.5)
    rng = np.random.default_rng(0)

    def curve(signal):
        noisy = signal + rng.normal(0, 0.1, times.size)
        rows = "".join(f"{time},{value}\n" for time, value in zip(times, noisy, strict=True))
        return table(tmp_path, f"time [s],current [nA]\n{rows}")

    staircase = curve(10 * np.clip(times // 100 - 1, 0, None))
    case = fs.case_from_data(staircase, concentrations=["1 mM", "2 mM", "3 mM", "4 mM"])
    case = fs.calibrate(case, staircase, standard_curve="linear").case
    (found,) = fs.estimate_each(case, curve(25 * (times >= added_at) + background * np.exp(-times / 25)))
    assert any("--time-zero" in warning for warning in found.warnings) == is_early
