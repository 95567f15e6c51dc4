"""The readers of instruments' own files, of archives and of folders."""

import gzip
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from instruments import FILES, carterra_rows, frd, gator_folder, occupancy, octet_folder, tip_steps, write_rows
from support import measured

import flowsense as fs
from flowsense.formats.data import archives
from flowsense.model.response import Injection

pytestmark = pytest.mark.filterwarnings("error")


def read(text, name="data.csv", **options):
    Path(name).write_text(text, "utf-8")
    return fs.read_data(name, fs.ReadOptions(**options))


def test_an_octet_sensor_states_its_cycles():
    rng = np.random.default_rng(0)
    cycles = [tip_steps(50, rng, sample="wt 50nM"), tip_steps(20, rng, sample="wt dtt 2.5 mM", ligand="Fab <2>")]
    first, second = read(frd("B3", cycles), "a.frd").curves
    assert (first.name, second.name) == ("B3 cycle 1 wt - mAb 50 nM", "B3 cycle 2 wt dtt 2.5 mM - Fab <2> 20 nM")
    assert (second.stated.concentration, second.stated.origin, second.unit) == ("20 nM", 540, "nm")
    assert second.stated.injections == (Injection(0, 120, "20 nM"),)
    assert second.times[[0, -1]].tolist() == [-60, 299.5]
    assert second.values == pytest.approx(np.concatenate([step[4] for step in cycles[1][2:]]), abs=1e-6)
    assert read(frd("B4", cycles, "REFERENCE"), "b.frd").curves[0].stated.reference


def test_injections_with_no_regeneration_between_them_are_one_curve():
    rng = np.random.default_rng(0)
    (curve,) = read(frd("A1", [tip_steps(10, rng), tip_steps(40, rng)[2:]]), "a.frd").curves
    assert curve.stated.injections == (Injection(0, 120, "10 nM"), Injection(420, 540, "40 nM"))
    assert fs.case_from_data("a.frd").inlet.fractions == (0.25, 0, 1, 0)


def test_xml_that_declares_entities_is_refused():
    Path("secret.txt").write_text("hidden")
    for declared in ('<!ENTITY a "aaaaaaaaaa"><!ENTITY e "&a;&a;&a;">', '<!ENTITY e SYSTEM "secret.txt">'):
        text = frd("&e;", [tip_steps(1, np.random.default_rng(0))]).replace("\n", f"\n<!DOCTYPE x [{declared}]>", 1)
        with pytest.raises(fs.InputError, match=r"a\.frd: declares"):
            read(text, "a.frd")


def test_a_gator_folder_states_wells_and_roles():
    curves = fs.read_data(gator_folder()).curves
    assert [(curve.stated.concentration, curve.stated.reference) for curve in curves[2:]] == [
        ("25 nM", False),
        ("0 nM", False),
        ("400 nM", True),
    ]
    assert curves[0].stated.injections == (Injection(0, 120, "400 nM"),)
    assert fs.read_data("gator/Assay_1_Channel2.csv").curves[0].stated.concentration == "100 nM"


def test_carterras_layouts_give_the_same_curves():
    rows = carterra_rows(2)
    expected = fs.read_data(write_rows("rows.csv", rows)).curves
    assert [curve.stated.sample for curve in expected] == ["Spot 1-Ag"] * 4 + ["Spot 2-Ag"] * 4
    assert expected[2].values == pytest.approx(100 * occupancy(expected[2].times, 100, kd=0.002), abs=1)
    columns = [[cell for row in rows[1:] for cell in (row[0], None)], ["X", "Y"] * 8]
    columns += [[cell for row in rows[1:] for cell in row[k : k + 2]] for k in range(1, len(rows[0]), 2)]
    for table in (rows, columns):
        book = openpyxl.Workbook()
        book.active.append(["Exported today"])
        sheet = book.create_sheet("curves")
        for row in table:
            sheet.append(row)
        book.save("book.xlsx")
        for curve, from_text in zip(fs.read_data("book.xlsx").curves, expected, strict=True):
            assert (curve.name, curve.stated, curve.values.tolist()) == (
                from_text.name,
                from_text.stated,
                from_text.values.tolist(),
            )


def test_curves_by_row_are_never_read_as_columns():
    header, *rows = carterra_rows(1, spacing=30)
    expected = [row[2::2] for row in rows]
    for table in (
        [[*header, "Note"], *([*row, "ok"] for row in rows)],
        [row[::-1] for row in (header, *rows)],
        [row[1:] for row in (header, *rows)],
        [header, ["", *["s", "RU"] * 11], *rows, ["Total", *[1] * 22]],
    ):
        assert [curve.values.tolist() for curve in fs.read_data(write_rows("rows.csv", table)).curves] == expected


def test_archives_and_folders_give_what_their_files_do():
    expected = [(curve.name, curve.values.tolist()) for curve in fs.read_data(gator_folder()).curves]
    Path("gator/photo.jpg").write_bytes(b"\xff\xd8\xff")
    Path("gator/sheet.csv").write_text("curve,concentration [nM],contact time [s]\na,1,60\n")
    shutil.make_archive("run", "zip", ".", "gator")
    Path("run.zip.gz").write_bytes(gzip.compress(Path("run.zip").read_bytes()))
    for source in ("gator", "run.zip", "run.zip.gz"):
        data = fs.read_data(source)
        assert [(curve.name, curve.values.tolist()) for curve in data.curves] == expected
        assert "'photo.jpg', 'sheet.csv'" in data.notes[-1]


def test_a_faulty_file_in_a_folder_is_not_passed_over():
    path = octet_folder() / "run_002.frd"
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(fs.InputError, match=r"run_002\.frd: is damaged"):
        fs.read_data("octet")


def test_files_of_a_folder_name_their_runs():
    Path("runs").mkdir()
    for level in (10, 2):
        Path(f"runs/{level} nM.csv").write_text("time,signal\n0,0\n1,1\n")
    assert [curve.name for curve in fs.read_data("runs").curves] == ["2 nM signal", "10 nM signal"]


def test_what_an_archive_may_unpack_to_is_capped(monkeypatch):
    monkeypatch.setattr(archives, "MAX_BYTES", 1000)
    Path("one.gz").write_bytes(gzip.compress(b"0" * 1001))
    with zipfile.ZipFile("many.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for k in range(3):
            archive.writestr(f"../{k}.csv", "0" * 900)
    nested = b"time,a\n0,1\n"
    for _ in range(6):
        nested = gzip.compress(nested)
    Path("nested.gz").write_bytes(nested)
    for name, says in (("one.gz", "size limit"), ("many.zip", "size limit"), ("nested.gz", "within archives")):
        with pytest.raises(fs.InputError, match=says):
            fs.read_data(name)
    assert not Path("../0.csv").exists()


@pytest.mark.parametrize(
    ("name", "content", "says"),
    [
        ("run.blr", b"\xd0\xcf\x11\xe0\xa1\xb1", "Biacore result file.*Export Curves"),
        ("method.fmf", b"<?xml version='1.0'?><a/>", r"Octet method.*\.frd"),
        (
            "points.txt",
            b"Cycle\tFc\tReport Point\tTime [s]\tAbsResp\tRelResp\n1\t2\tbinding\t60\t5\t4\n",
            "report points",
        ),
        ("kinetics.csv", b"Sample ID,Conc. (nM),KD (M),kon(1/Ms),kdis(1/s)\na,1,1e-9,1e5,1e-4\n", "fitted constants"),
        ("plot.csv", b"%PDF-1.4", "PDF"),
    ],
)
def test_what_is_recognised_but_not_read_is_named(name, content, says):
    Path(name).write_bytes(content)
    with pytest.raises(fs.InputError, match=says):
        fs.read_data(name)


def test_headings_that_end_in_x_and_y_are_pairs_unless_there_is_a_time():
    curves = read("5 nM X (s),5 nM Y (RU),9 nM X (s),9 nM Y (RU)\n0,1,0.5,2\n1,3,1.5,4\n").curves
    assert [(curve.name, curve.unit, curve.times.tolist()) for curve in curves] == [
        ("5 nM", "RU", [0, 1]),
        ("9 nM", "RU", [0.5, 1.5]),
    ]
    assert [curve.name for curve in read("time,Drug X,Drug Y\n0,1,2\n1,3,4\n").curves] == ["Drug X", "Drug Y"]
    assert read("X1,X2,Y1,Y2\n0,5,1,2\n1,6,3,4\n").curves[1].times.tolist() == [5, 6]


@pytest.mark.parametrize("rows", ["0,1 RU\n1,2 RU", "0 s,1\n1 s,2", "0s,1RU\n1s,2RU", "0,1\n1,2 RU"])
def test_a_unit_typed_in_a_cell_is_named(rows):
    with pytest.raises(fs.InputError, match=r"has a unit in the cell.*\[(RU|s)\]"):
        read(f"time,a\n{rows}\n")


def test_columns_that_count_time_or_give_a_temperature_are_no_curves():
    rows = "".join(f"{6 * k},{k / 10},{k + 1},{np.sqrt(k):.3f},25.{k}\n" for k in range(8))
    data = read("time,clock,scan,sample [RU],Temp\n" + rows)
    assert [curve.name for curve in data.curves] == ["sample"]
    assert sum("counts time" in note for note in data.notes) == 2
    assert read("time,clock,scan,sample [RU],Temp\n" + rows, curves=("4",)).curves[0].name == "Temp"


def test_only_the_chosen_curves_are_judged():
    text = "a_X,a_Y,b_X,b [rad]_Y,c_X,c_Y\n0,1,0,1,0,1\n1,2,1,2,1,OVER\n"
    assert read(text, curves=("1",)).curves[0].values.tolist() == [1, 2]
    for chosen, says in (("2", "'rad'"), ("3", "line 3, column 6")):
        with pytest.raises(fs.InputError, match=says):
            read(text, curves=(chosen,))


@pytest.mark.parametrize(
    ("above", "stated"),
    [
        ("Concentration [nM];2,5;10", ["2.5 nM", "10 nM"]),
        ("Conc.;1 uM;2 uM", ["1 uM", "2 uM"]),
        ("conc;3;4;nM", ["3 nM", "4 nM"]),
        ("Concentration;3;4", ["3", "4"]),
    ],
)
def test_a_concentration_above_the_header_is_kept(above, stated):
    assert [curve.stated.concentration for curve in read(f"{above}\ntime;a;b\n0;1;2\n1;2;3\n").curves] == stated


def test_public_exports():
    assert [curve.name for curve in fs.read_data(measured("octet_raw.xls")).curves] == [f"{row}2" for row in "ABCDEFGH"]
    levels = [float(curve.stated.concentration.split()[0]) for curve in fs.read_data(measured("sensiq_cbs.txt")).curves]
    assert levels == [0, 5e-5, 0, 0]


def damaged(content, rng):
    """With a few bytes changed, cut out, repeated or put in."""
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        start, kind = int(rng.integers(len(content) or 1)) // rng.choice([1, 1, 8]), rng.integers(5)
        stop = start + int(rng.choice([1, 1, 4, 40]))
        words = (
            b"nan",
            b"-1",
            b"1e999",
            b",",
            b"\t",
            b"\n",
            b'"',
            b"<",
            b"=",
            b"\x00",
            b"\xff",
            b" ",
            b"0",
            b"\xc2\xb2",
        )
        pieces = (b"", content[start:stop] * 2, rng.bytes(1), words[rng.integers(len(words))])
        content[start : stop if kind < 4 else None] = pieces[kind % 4]
    return bytes(content)


NAMES = ["sensor.frd", "well_A.txt", "octet_raw.xls", "gator.csv", "rows.csv", "steady_state.csv", "control.csv.gz"]


@pytest.mark.parametrize("name", [*NAMES, "run.zip", "Setting.ini", "ExperimentStep.ini", "a.frd", "book.xlsx"])
def test_a_damaged_file_ends_in_curves_or_an_input_error(name):
    path = source = Path(name)
    if name in NAMES:
        shutil.copy(FILES / name, name)
    elif name == "run.zip":
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(FILES / "well_A.txt", "run/A.txt")
            archive.write(FILES / "sensor.frd", "run/B.frd")
    elif name == "a.frd":
        steps = [(*step[:3], step[3][:3], step[4][:3]) for step in tip_steps(5, np.random.default_rng(0))]
        path.write_text(frd("A1", [steps, steps], by_mass=True), "utf-8")
    elif name == "book.xlsx":
        book = openpyxl.Workbook()
        for row in carterra_rows(1, spacing=60):
            book.active.append(row)
        book.save(name)
    else:
        path, source = gator_folder() / name, Path("gator/Assay_1_Channel1.csv")
        source.write_text("".join(source.read_text().splitlines(keepends=True)[::40]))
    content, rng, outcomes = path.read_bytes(), np.random.default_rng(0), set()
    for _ in range(150):
        path.write_bytes(damaged(content, rng))
        try:
            data = fs.read_data(source)
            assert data.curves or data.titrations
            assert all(np.isfinite(curve.times + curve.values).all() and curve.times.size for curve in data.curves)
            outcomes.add("read")
        except fs.InputError:
            outcomes.add("refused")
    assert "refused" in outcomes
