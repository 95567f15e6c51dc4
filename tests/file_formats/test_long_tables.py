"""Long tables whose runs differ in a column of concentrations, marks of exclusion, and tables that hold no curves."""

import pytest
from instruments import FILES
from support import measured

import flowsense as fs
from flowsense.formats.units import to_si

EXPORTS = FILES / "exports"


def read(tmp_path, text):
    path = tmp_path / "table.csv"
    path.write_text(text, encoding="utf-8")
    return fs.read_data(path)


def long_table(heading, labels):
    rows = [f"{time},{time**2 + k / 2},{label}\n" for k, label in enumerate(labels) for time in range(6)]
    return f"Time,Signal,{heading}\n" + "".join(rows)


def test_a_column_of_concentrations_tells_the_runs_apart():
    path = EXPORTS / "long_by_concentration.csv.gz"
    assert len(fs.read_data(path).curves) == 3
    assert fs.calibrate(fs.case_from_data(path), path).derived["KD"].value == pytest.approx(500e-6, rel=0.03)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("Analyte_concentration_micromolar_constant", "uM"),
        ("Conc_nM", "nM"),
        ("conc_nm", "nM"),
        ("AnalyteConcentration (Nanomolar)", "nM"),
        ("concentration in millimolar", "mM"),
        ("Conc./µM", "uM"),
        ("concentration_molar", "M"),
        ("Molar concentration [pM]", "pM"),
        ("conc_ug_per_ml", "ug/mL"),
        ("Concentration (nanograms per millilitre)", "ng/mL"),
        ("conc_umol_L", "uM"),
        ("Analyte (nM)", "nM"),
    ],
)
def test_its_unit_may_be_spelt_out(tmp_path, heading, unit):
    stated = [curve.stated.concentration for curve in read(tmp_path, long_table(heading, (0.5, 2))).curves]
    expected = [to_si(f"{level} {unit}", "M", 50.0) for level in (0.5, 2)]
    assert [to_si(text, "M", 50.0) for text in stated] == pytest.approx(expected, rel=1e-9, abs=0)
    (titration,) = read(tmp_path, f"{heading},response\n0.5,1\n2,3\n").titrations
    assert [to_si(text, "M", 50.0) for text in titration.concentrations] == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_curve_in_nanometres_may_be_named_for_its_concentration(tmp_path):
    curves = read(tmp_path, "time,low conc (nm),high conc (nm)\n0,0.1,0.2\n1,0.3,0.7\n").curves
    assert [list(curve.values) for curve in curves] == [[0.1, 0.3], [0.2, 0.7]]


def test_its_times_may_have_any_heading(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(long_table("Conc_nM", (1, 4)).replace("Time", "Dauer"))
    assert len(fs.read_data(path, fs.ReadOptions(time_column="Dauer")).curves) == 2


def test_a_ligands_concentration_is_not_the_analytes(tmp_path):
    curves = read(tmp_path, long_table("Analyte_conc_nM,Ligand_conc_nM", ("1,50", "4,50"))).curves
    assert [curve.stated.concentration for curve in curves] == ["1 nM", "4 nM"]


def test_a_column_or_a_row_may_choose_the_curves(tmp_path):
    curves = read(tmp_path, long_table("conc [nM],Include", ("1,1", "4,0"))).curves
    assert [(curve.name, curve.stated.excluded) for curve in curves] == [("1 nM", False), ("4 nM (excluded)", True)]
    curves = read(tmp_path, "Exclude,,x\ntime,1 nM,4 nM\n0,1,2\n1,3,5\n").curves
    assert [curve.stated.excluded for curve in curves] == [False, True]
    data = read(tmp_path, "conc [nM],response,include\n1,2,TRUE\n2,9,FALSE\n4,5,TRUE\n")
    assert list(data.titrations[0].values) == [2, 5]
    assert "marks as excluded: 3" in data.notes[-1]
    with pytest.raises(fs.InputError, match="line 2: 'maybe' under Include"):
        read(tmp_path, long_table("Include", ("maybe",)))


def test_report_points_are_refused_with_what_to_export(tmp_path):
    text = (EXPORTS / "report_points.csv").read_text(encoding="utf-8")
    for table in (text, text.replace("Absolute response", "Level")):
        with pytest.raises(fs.InputError, match=r"table of report points.*Export Curves"):
            read(tmp_path, table)


def test_a_whole_octet_tray_reads():
    curves = fs.read_data(measured("octet_tray.zip")).curves
    assert [curve.stated.probe for curve in curves] == [row + column for row in "ABCDEFG" for column in "12"]
    nanomolar = [to_si(curve.stated.concentration, "nM") for curve in curves[::2]]
    assert nanomolar == pytest.approx([1000, 600, 300, 150, 75, 40, 20])
    assert {(curve.stated.origin, curve.times[0], len(curve.times)) for curve in curves} == {(360, 0, 6000)}
