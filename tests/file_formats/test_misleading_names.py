"""Names that mean something else than they seem to: raised digits, fractions, units in words, and logs."""

from pathlib import Path

import pytest

import flowsense as fs
from flowsense.formats.data.tables.cells import comparable
from flowsense.formats.data.tables.headings import concentration_in, possible_fractions


def table(heading, path="run.csv"):
    Path(path).write_text(f"time [s],{heading}\n0,0.5\n1,1.5\n2,4.5\n", encoding="utf-8")
    return path


@pytest.mark.parametrize("name", ["10³ nM", "Ag_10²nM", "2×10³ nM", "2⁵ nM", "½ uM", "1½ uM", "Ag_¼uM", "³⁄₄ uM"])
def test_a_power_or_a_fraction_is_not_read_as_another_number(name):
    (curve,) = fs.read_data(table(name)).curves
    assert comparable(curve.name) == comparable(name)
    for text in (name, curve.name):
        with pytest.raises(fs.InputError, match="--concentrations"):
            concentration_in(text, None)


@pytest.mark.parametrize("name", ["Ca²⁺ 5 nM", "¹²⁵I 5 nM", "IgG₁ 5 nM", "５ nM", "①5 nM", "½ flow 5 nM"])
def test_such_signs_elsewhere_leave_the_concentration_alone(name):
    assert concentration_in(name, None) == pytest.approx(5e-6)


def test_a_value_with_a_power_is_not_read_as_another_number():
    Path("run.csv").write_text("time [s],signal\n0,1\n1,10³\n2,4\n", encoding="utf-8")
    with pytest.raises(fs.InputError, match="line 3"):
        fs.read_data("run.csv")


@pytest.mark.parametrize(
    "series",
    [
        "Ag_12_5nM Ag_6_25nM Ag_3_125nM",
        "Ag_12_5nM Ag_6_25nM",
        "Ag-12-5nM Ag-6-25nM",
        "1_25nM 2_5nM",
        "Ag_12_50nM Ag_6_25nM Ag_3_13nM",
        "A1_33_3nM B1_11_1nM C1_3_7nM",
        "Ag_7_5nM Ag_1_8nM",
        "Ag_3/4uM",
    ],
)
def test_a_series_of_fractions_is_in_doubt(series):
    assert possible_fractions(series.split()) == series.split()


@pytest.mark.parametrize(
    "series",
    [
        "Ag_1_5nM Ag_2_25nM Ag_3_125nM",
        "Ag_1_10nM Ag_2_20nM",
        "Ag_1_5nM Ag_2_5nM",
        "Ag_3_25nM Ag_7_50nM Ag_9_100nM",
        "Ag_01_5nM Ag_04_25nM",
        "IL-6_5nM IL-12_5nM",
    ],
)
def test_numbered_runs_are_not_in_doubt(series):
    assert not possible_fractions(series.split())


@pytest.mark.parametrize(
    ("heading", "count"), [("20 nM", 2), ("response [RU]", 2), ("valve", 1), ("20 nM [uL/min]", 1), ("peak (nm)", 1)]
)
def test_headings_count_for_more_than_the_name_of_a_log(heading, count):
    Path("run").mkdir()
    table("4 nM", "run/low.csv")
    table(heading, "run/high_flow_log.csv")
    assert len(fs.read_data("run").curves) == count


@pytest.mark.parametrize("unit", ["Volts", "nAmp", "MilliVolts", "Ohms", "KHZ", "Volts DC", "Response Units", "mW"])
def test_a_unit_in_words_is_no_label(unit):
    with pytest.raises(fs.InputError, match="--signal-unit"):
        fs.read_data(table(f"10 nM [{unit}]"))
