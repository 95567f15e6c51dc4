"""Names as people type them: labels in brackets, and concentrations that could be misread."""

from pathlib import Path

import pytest

import flowsense as fs
from flowsense.formats.data.tables.headings import concentration_in
from flowsense.workbench.preprocessing.preparation import prepare_runs

CASE = {
    "format": 1,
    "flow": {"transport_coefficient": "1e-4 m/s"},
    "analyte": {"concentration": "7 nM", "molar_mass": "50 kDa"},
    "surface": {"preset": "langmuir"},
    "time": {"end": "3 s", "interval": "1 s"},
    "signal": {"unit": "RU"},
}


def table(*headings, path="run.csv", time="time [s]"):
    rows = [f"{second}" + f",{second**2 + 0.5}" * len(headings) for second in range(4)]
    Path(path).write_text("\n".join([",".join((time, *headings)), *rows]))
    return path


def names_and_units(path):
    return [(curve.name, curve.unit) for curve in fs.read_data(path).curves]


def warnings_of(path, **options):
    return prepare_runs(fs.load_case(CASE), fs.read_data(path), are_standards=True, **options).warnings


@pytest.mark.parametrize(
    "name", ["400 nM [wt]", "400 nM [WT]", "Ag_0.4uM [K12A]", "5 ug/mL [old lot]", "400 nM [Fc2-1]", "buffer [wt]"]
)
def test_a_label_in_square_brackets_belongs_to_the_name(name):
    assert names_and_units(table(name)) == [(name, None)]
    assert names_and_units(table(f"{name}_Y", time=f"{name}_X")) == [(name, None)]


@pytest.mark.parametrize("unit", ["RU", "nm", "Hz", "mdeg", "A", "mV", "pg/mm^2"])
def test_a_unit_after_a_concentration_is_still_one(unit):
    assert names_and_units(table(f"400 nM [{unit}]")) == [("400 nM", unit)]


@pytest.mark.parametrize("heading", ["400 nM [RIU]", "400 nM [px]", "400 nM [?A]", "400 nM [m°]", "signal [wt]"])
def test_an_unknown_unit_is_not_taken_for_a_label(heading):
    with pytest.raises(fs.InputError, match=r"no known unit.*round brackets"):
        fs.read_data(table(heading))


@pytest.mark.parametrize("labels", [("(1)", "(2)"), ("[1]", "[2]"), ("(A)", "(B)"), ("[a]", "[b]"), ("[s]", "[r]")])
def test_repeats_are_not_taken_for_a_ratio_or_amperes(labels):
    names = [f"100 nM {labels[0]}", f"100 nM {labels[1]}", f"400 nM {labels[0]}"]
    assert names_and_units(table(*names)) == [(name, None) for name in names]


def test_a_unit_of_one_letter_stays_one_beside_other_quantities():
    assert names_and_units(table("cell (A)", "cell (V)", "Temp (C)")) == [("cell", "A"), ("cell (column 3)", "V")]


@pytest.mark.parametrize("name", ["Ag 4x10^-7 M", "Ag 4×10⁻⁷ M", "10-7 M", "10^3 nM", "Ag 1'000 nM", "2’500 nM"])
def test_the_end_of_a_number_is_not_taken_for_all_of_it(name):
    with pytest.raises(fs.InputError, match="--concentrations"):
        concentration_in(name, None)


@pytest.mark.parametrize("name", ["well 10-7 nM", "Ag 7e-9 M", "3' 7 nM", "'7 nM'"])
def test_a_whole_number_beside_another_is_read(name):
    assert concentration_in(name, None) == pytest.approx(7e-6)


@pytest.mark.parametrize(
    "names", [["Ag 0_4uM"], ["Ag_0-4uM"], ["Ag 1/2 uM"], ["Ag_25nM", "Ag_12_5nM"], ["6_25 nM", "50 nM"]]
)
def test_a_number_that_may_be_a_fraction_gets_a_warning(names):
    (warning,) = warnings_of(table(*names))
    assert "fraction" in warning
    files = [table("signal", path=f"{name}.csv") for name in names if "/" not in name]
    if len(files) == 1:
        assert "fraction" in warnings_of(files[0])[0]


@pytest.mark.parametrize("names", [["Ag_1_400nM", "Ag_2_5nM"], ["IL-6_5nM", "TNF_5nM"], ["A10_5nM"], ["240310_5nM"]])
def test_a_count_before_a_concentration_gets_no_warning(names):
    assert not warnings_of(table(*names))


def test_a_given_concentration_settles_a_fraction():
    assert not warnings_of(table("Ag 0_4uM"), concentrations=["4 uM"])


@pytest.mark.parametrize("name", ["Ag 0.4 um", "Ag 400 nm", "Ag_0p4uM", "Ag .4 uM", "Ag 5 IU", "2 nM in 150 mM NaCl"])
def test_a_lone_run_that_seems_to_name_an_amount_gets_a_warning(name):
    for path in (table(name), table("signal", path=f"{name}.csv")):
        (warning,) = warnings_of(path)
        assert "7 nM is used" in warning
        assert name in warning


@pytest.mark.parametrize("name", ["sensor_1", "Cycle 5", "run 2 mutant", "30 min"])
def test_a_lone_run_that_names_no_amount_gets_no_warning(name):
    assert not warnings_of(table(name))


@pytest.mark.parametrize("heading", ["flow [uL/min]", "Flow (µl/min)", "Pump A [mL/h]", "P1 [mbar]"])
def test_a_log_is_known_by_its_unit(heading):
    Path("run").mkdir()
    table("4 nM [RU]", path="run/curves.csv")
    table(heading, path="run/pump.csv")
    assert names_and_units("run") == [("4 nM", "RU")]
