"""What the fields of a Biacore heading state: cycles, samples, a single cycle's levels, and exclusions."""

import pytest
from support import measured

import flowsense as fs


def export(tmp_path, *names, delimiter="\t"):
    path = tmp_path / "export.txt"
    rows = [[f"{name}_{axis} " for name in names for axis in "XY"]]
    rows += [[str(time), str(time**2 + 0.5)] * len(names) for time in range(6)]
    path.write_text("\n".join(map(delimiter.join, rows)), encoding="utf-8")
    return path


def statements(path, **options):
    return [curve.stated for curve in fs.read_data(path, fs.ReadOptions(**options)).curves]


@pytest.mark.parametrize(
    ("name", "levels", "highest"),
    [
        ("Run 1; Fc 2-1; Cy 3; cpd; Conc 4 16 64 256 1024 nM", "4 nM,16 nM,64 nM,256 nM,1024 nM", "1024 nM"),
        ("Run 1; Ch 2; Fc 2-1 corr; Cy 3; cpd; Conc 3,9 15,625 1 nM", "3.9 nM,15.625 nM,1 nM", "15.625 nM"),
        ("Run 1; Fc 2-1; Cy 3; cpd; Conc 0 0 nM", "0 nM,0 nM", "0 nM"),
        ("Run 1; Fc 2-1; Cy 3; cpd; Conc 1E-05 mg/ml", "", "1E-05 mg/ml"),
        ("RUN 1; FC 2-1; CY 3; cpd; CONC 4 16 NM", "4 nM,16 nM", "16 nM"),
        ("Cycle: 3  cpd  5 10 nM", "5 nM,10 nM", "10 nM"),
        ("Run 1; Fc 2-1; Cy 3; cpd; Conc 4 16 6", "", None),
    ],
)
def test_a_heading_states_its_cycle_its_sample_and_its_levels(tmp_path, name, levels, highest):
    (stated,) = statements(export(tmp_path, name))
    assert (",".join(stated.levels), stated.concentration) == (levels, highest)
    assert (stated.cycle, stated.sample, stated.excluded) == (3, "cpd", False)


def test_an_older_export_keeps_its_fields_when_a_spreadsheet_saves_it_under_a_title(tmp_path):
    path = export(tmp_path, "Cycle: 5  cd16  2 nM", delimiter=",")
    path.write_text("My run\n" + path.read_text())
    (stated,) = statements(path)
    assert (stated.cycle, stated.sample, stated.concentration) == (5, "cd16", "2 nM")


def test_a_typed_name_lists_no_levels(tmp_path):
    assert statements(export(tmp_path, "Conc 2 10 nM"))[0].levels == ()


def test_only_a_field_by_itself_marks_an_exclusion(tmp_path):
    names = ("Cy 1; a; Conc 5 nM; Excluded", "5 nM (excluded)", "size-excluded IgG 5 nM", "5 nM; not excluded")
    assert [stated.excluded for stated in statements(export(tmp_path, *names))] == [True, True, False, False]


def test_curves_lifts_a_mark_only_where_it_asks_for_that_curve(tmp_path):
    path = export(tmp_path, "Cy 1; a; Conc 5 nM", "Cy 2; a; Conc 9 nM; Excluded", "Cy 3; a; Conc 9 nM; Excluded")
    assert [stated.excluded for stated in statements(path, curves=("Conc",))] == [False, True, True]
    assert [stated.excluded for stated in statements(path, curves=("Conc", "Cy 3"))] == [False, True, False]


def test_flow_cells_are_ligands_only_if_each_has_a_series(tmp_path):
    names = [f"Run 1; Fc {cell}-1; Cy {level}; a; Conc {level} nM" for cell in (2, 3) for level in (1, 4)]
    assert [stated.ligand for stated in statements(export(tmp_path, *names))] == ["Fc 2-1"] * 2 + ["Fc 3-1"] * 2
    names = [f"Run 1; Ch {channel}; Fc 2-1; Cy 4; a; Conc {channel} nM" for channel in (1, 2, 3)]
    assert {stated.ligand for stated in statements(export(tmp_path, *names))} == {None}


def test_the_levels_and_exclusions_of_public_exports():
    (stated,) = statements(measured("biacore/P1-R51.txt.gz"))
    assert stated.levels == ("3.9 nM", "15.6 nM", "62.5 nM", "250 nM", "1000 nM", "4000 nM")
    marked = [stated.cycle for stated in statements(measured("biacore/PCNA-APEX2-MCK.txt.gz")) if stated.excluded]
    assert marked == [6, 14, *range(37, 45)]
