"""What lies beside an instrument's curves, its software's exports, and the limits on all that is read."""

import gzip
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from instruments import FILES, KA, KD, gator_folder, occupancy, octet_folder, write_rows
from support import measured

import flowsense as fs
from flowsense.formats.data import archives
from flowsense.formats.data.read_data import read_all
from flowsense.formats.data.sample_sheet import read_sample_sheet
from flowsense.formats.data.tables import sheets

pytestmark = pytest.mark.filterwarnings("error")

TABLE = "time,signal\n0,0\n1,1\n"
PLAIN_LOGS = {
    "a.csv": "Temperature Log\r\nTime (s), Plate\r\n2024/03/01 10:00:00, 25.0\r\n2024/03/01 10:00:30, 25.8\r\n",
    "Pump_log.txt": "time\tA\tB\n0\t1\t2\n5\t2\t3\n",
    "b.csv": "time,Temperature,Pressure [bar],Flow rate (uL/min),Plate (°C)\n0,25,1,30,2\n5,26,1,30,2\n",
    "c.csv": "time,temp\n0,25\n5,26\n",
}
OTHER_TABLES = {
    "d.csv": "Time (s),Plate,Lamp [V]\n0,25,5\n30,26,5\n",
    "logs/e.txt": "time,code\n0,1\nrestarted,2\n0,1\n",
    "f.dat": "\0\1\2",
}


def contents(source):
    return [(curve.name, curve.times.tolist(), curve.values.tolist()) for curve in fs.read_data(source).curves]


def folder_of(*files):
    Path("runs").mkdir()
    for name in files:
        shutil.copy(FILES / name, "runs")
    return Path("runs")


@pytest.mark.parametrize(
    ("make_folder", "others"),
    [
        (octet_folder, PLAIN_LOGS | OTHER_TABLES),
        (gator_folder, PLAIN_LOGS | OTHER_TABLES),
        (lambda: folder_of("well_A.txt", "well_B.txt"), PLAIN_LOGS | OTHER_TABLES),
        (lambda: folder_of("control.csv", "drift.csv"), PLAIN_LOGS),
    ],
)
def test_logs_are_passed_over_with_a_note(make_folder, others):
    folder = make_folder()
    expected = contents(folder)
    (folder / "logs").mkdir()
    for name, text in others.items():
        (folder / name).write_text(text, "utf-8")
    for source in (folder, shutil.make_archive("packed", "zip", ".", folder)):
        assert contents(source) == expected
        assert all(f"'{Path(name).name}'" in fs.read_data(source).notes[-1] for name in others)


def test_a_table_of_curves_beside_an_instruments_files_is_still_read():
    folder = octet_folder()
    (folder / "by hand.csv").write_text("time,E1 [nm]\n0,0\n1,1\n")
    (folder / "5 nM.csv").write_text(TABLE)
    assert len(contents(folder)) == 6


def test_a_log_alone_is_named():
    Path("a.csv").write_text(PLAIN_LOGS["a.csv"])
    with pytest.raises(fs.InputError, match="is an instrument's log"):
        fs.read_data("a.csv")


def test_results_in_an_archive_are_passed_over_as_in_a_folder():
    folder = folder_of("control.csv", "drift.csv")
    (folder / "out").mkdir()
    (folder / "out" / "calibration.json").write_text("{}")
    (folder / "out" / "fit.csv").write_text(TABLE)
    assert contents(shutil.make_archive("packed", "zip", folder)) == contents(folder)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flowsense.FlowsenseWarning")
def test_the_public_tray_starts_from_its_data():
    case = fs.case_from_data(path := measured("octet_tray.zip"))
    assert case.inlet.switches == pytest.approx([0, 300], abs=2)
    # The authors' choice of curves and window, and the constants that they found.
    data = fs.read_data(path, fs.ReadOptions(curves=("A2", "B2", "C2", "D2", "F2")))
    found = fs.calibrate(case, data, window=(0, 600), align=False, offsets=[]).parameters
    assert [found["ka"].value * 1e3, found["kd"].value] == pytest.approx([4990, 5.15e-4], rel=0.01)


TIMES = np.arange(0.0, 300, 2)
LEVELS = (400, 100, 25)
#: The rows above a pair of columns, in each way that the software lays them out.
LABELS = {
    "within the cells": lambda level: [
        ["Sample Loc: A6", "Sample ID: Ag"],
        [f"Sample Conc: {level}", "Conc Unit: nM"],
    ],
    "below": lambda level: [
        ["Sample Loc:", "Sample ID:"],
        ["p1A6", "Ag"],
        ["Sample Conc:", "Conc Unit:"],
        [level, "nM"],
    ],
    "beside": lambda level: [["Sample Loc: A6", "Sample ID: Ag"], ["Sample Conc. (nM):", level]],
}


def write_processed(form, starts=(100, 100, 100)):
    pairs = [
        [
            [f"t1{row}1c1"] * 2,
            *LABELS[form](level),
            ["X Values", "Y Values"],
            *np.column_stack((start + TIMES, occupancy(TIMES, level))).tolist(),
        ]
        for row, level, start in zip("ABC", LEVELS, starts, strict=True)
    ]
    lines = ["".join(f"{cell}, " for pair in row for cell in pair) for row in zip(*pairs, strict=True)]
    Path("processed.csv").write_text('<Settings a="1, 2"/>\n Data Alignment: None\n' + "\n".join(lines))
    return "processed.csv"


@pytest.mark.parametrize("form", LABELS)
def test_the_octet_softwares_processed_export(form):
    curves = fs.read_data(write_processed(form), fs.ReadOptions(time_zero="100 s")).curves
    for curve, row, level in zip(curves, "ABC", LEVELS, strict=True):
        assert (curve.name, curve.unit) == (f"t1{row}1c1 Ag {level} nM", "nm")
        assert (curve.stated.sample, curve.stated.concentration, curve.stated.tip) == ("Ag", f"{level} nM", True)
        assert curve.times == pytest.approx(TIMES)
        assert curve.values == pytest.approx(occupancy(TIMES, level))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flowsense.FlowsenseWarning")
@pytest.mark.parametrize("starts", [(100, 100, 100), (100, 700, 1300)])
def test_the_processed_export_gives_its_constants(starts):
    path = write_processed("within the cells", starts)
    found = fs.calibrate(fs.case_from_data(path), path).parameters
    assert [found["ka"].value * 1e3, found["kd"].value] == pytest.approx([KA, KD], rel=0.01)


def test_a_comma_in_a_samples_name_never_shifts_the_labels():
    path = Path(write_processed("within the cells"))
    path.write_text(path.read_text().replace("ID: Ag", "ID: Ag, old", 1))
    with pytest.raises(fs.InputError, match="line 4: has more cells"):
        fs.read_data(path)


def test_the_octet_softwares_raw_export():
    top = " Data Alignment: None,,,\nC:\\runs\\one, r_001.frd, r_002.frd, \nX Values, A1, B1, \n"
    Path("raw.csv").write_text(f"{top}0.00,0.1,0.2, \n0.20,0.3,0.4, \n")
    assert contents("raw.csv") == [("A1", [0, 0.2], [0.1, 0.3]), ("B1", [0, 0.2], [0.2, 0.4])]
    assert {curve.unit for curve in fs.read_data("raw.csv").curves} == {"nm"}
    expected = contents(octet_folder())
    shutil.copy("raw.csv", "octet")
    assert contents("octet") == expected


def test_x_and_y_values_of_no_instrument_are_a_plain_table():
    Path("plain.csv").write_text("X Values, Y Values\n0, 1\n1, 3\n")
    (curve,) = fs.read_data("plain.csv").curves
    assert (curve.values.tolist(), curve.unit) == ([1, 3], None)


@pytest.mark.parametrize("blank", ["", "NaN"])
@pytest.mark.parametrize("late", [{0}, {1}, {2}, {0, 1}, {0, 2}])
def test_a_pair_that_starts_late_keeps_its_name(late, blank):
    rows = [[cell for pair in range(3) for cell in (time + pair / 4, 10 * pair + time)] for time in range(3)]
    for pair in late:
        rows[0][2 * pair : 2 * pair + 2] = blank, blank
    found = contents(write_rows("pairs.csv", [["A1", "", "B1", "", "C1", ""], *rows]))
    for pair, (name, times, values) in enumerate(found):
        kept = range(pair in late, 3)
        assert (name, times, values) == (f"{'ABC'[pair]}1", [k + pair / 4 for k in kept], [10 * pair + k for k in kept])
    assert len(found) == 3


@pytest.mark.parametrize("units", [",nM,s,µl/min,", "units,[nM],(sec),[uL/min],-", "-,nM,s,uL/min,text"])
def test_a_sample_sheet_may_have_a_row_of_units(units):
    Path("sheet.csv").write_text(f"curve,concentration,contact time,flow rate,sample\n{units}\na,2,60,30,wt\n", "utf-8")
    (entry,) = read_sample_sheet(Path("sheet.csv"), ["a"]).entries
    assert (entry.concentration, entry.contact_time, entry.sample) == ("2.0 nM", 60, "wt")
    assert entry.flow_rate == pytest.approx(30e-9 / 60)


def test_a_steady_state_table_may_have_a_row_of_units():
    Path("steady.csv").write_text("concentration,response\nnM,RU\n2,10\n4,15\n")
    (table,) = fs.read_data("steady.csv").titrations
    assert (table.concentrations, table.values.tolist(), table.unit) == (("2.0 nM", "4.0 nM"), [10, 15], "RU")


def test_a_sheet_with_two_units_for_a_column_is_refused():
    Path("sheet.csv").write_text("curve,concentration [uM]\n,nM\na,2\n")
    with pytest.raises(fs.InputError, match=r"line 2.*'nM'.*'uM'"):
        read_sample_sheet(Path("sheet.csv"), ["a"])


def test_a_run_in_a_sheet_may_start_like_a_comment():
    Path("sheet.csv").write_text("curve,concentration [nM]\n# by hand\n#1,2\n#2,4\n")
    entries = read_sample_sheet(Path("sheet.csv"), ["#1 signal", "#2 signal"]).entries
    assert [entry.concentration for entry in entries] == ["2.0 nM", "4.0 nM"]


def test_a_biacore_insight_workbook_is_read_only_if_it_has_curves():
    book = openpyxl.Workbook()

    def add(title, *rows):
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        book.save("insight.xlsx")

    add("Properties", ["Software"], ["Name", "Biacore Insight Evaluation"])
    add("Evaluation - Kinetics", ["Group", "Dissociation time (s)", "ka (1/Ms)", "kd (1/s)"], [1, 600, 1e5, 0.01])
    add("QC - Baseline", ["Cycle", "Analyte 1 Solution", "Analyte 1 Dissociation time (s)", "Level"], [1, "Ag", 60, 2])
    add("Report point table", ["Cycle", "Name", "Time (s)", "Absolute response (RU)"], [1, "Baseline", 10, 3e4])
    with pytest.raises(fs.InputError, match=r"Biacore Insight workbook.*no curves.*[Ee]xport"):
        fs.read_data("insight.xlsx")
    add("Sensorgrams", ["2 nM_X", "2 nM_Y"], [0, 1], [1, 3])
    assert contents("insight.xlsx") == [("2 nM", [0, 1], [1, 3])]


def roads(texts):
    """Yield the same files as lists of sources, in each way that they can be given."""
    Path("runs").mkdir()
    Path("packed").mkdir()
    for k, text in enumerate(texts):
        Path(f"runs/{k}.csv").write_text(text)
        Path(f"packed/{k}.csv.gz").write_bytes(gzip.compress(text.encode()))
    shutil.make_archive("runs", "zip", ".", "runs")
    with zipfile.ZipFile("nested.zip", "w") as archive:
        archive.write("runs.zip")
    yield from (sorted(Path(folder).iterdir()) for folder in ("runs", "packed"))
    yield from ([source] for source in ("runs", "packed", "runs.zip", "nested.zip"))


def test_the_limit_on_files_is_the_same_by_every_road(monkeypatch):
    for sources in (*roads([TABLE] * 4), [{"time": [0, 1], "signal": [0, 1]}] * 4):
        monkeypatch.setattr(archives, "MAX_FILES", 4)
        assert len(read_all(sources).curves) == 4
        monkeypatch.setattr(archives, "MAX_FILES", 3)
        with pytest.raises(fs.InputError, match="limit of 3 files"):
            read_all(sources)


def test_the_limit_on_bytes_in_all_holds_by_every_road(monkeypatch):
    table = "time,signal\n" + "".join(f"{k},0.0000000000\n" for k in range(500))
    array = np.arange(1000.0).reshape(-1, 2)
    for sources in (*roads([table] * 3), [array] * 3, [{"time": array[:, 0], "signal": array[:, 1]}] * 3):
        monkeypatch.setattr(archives, "MAX_BYTES", 20_000)
        assert len(read_all(sources).curves) == 3
        monkeypatch.setattr(archives, "MAX_BYTES", 10_000)
        with pytest.raises(fs.InputError, match="size limit"):
            read_all(sources)


def test_workbooks_count_by_what_they_unpack_to(monkeypatch):
    book = openpyxl.Workbook()
    for row in (["time", "signal", *["note"] * 40], *([k, 0, *["x"] * 40] for k in range(200))):
        book.active.append(row)
    book.save("book.xlsx")
    monkeypatch.setattr(archives, "MAX_BYTES", 2 * Path("book.xlsx").stat().st_size)
    with pytest.raises(fs.InputError, match="size limit"):
        read_all(["book.xlsx"] * 3)


def test_the_limit_on_rows_holds_for_every_kind_of_table(monkeypatch):
    array = np.arange(1400.0).reshape(-1, 2)
    curves = write_rows("curves.csv", [["time", "signal"], *array])
    read_before = fs.read_data(curves)
    monkeypatch.setattr(sheets, "MAX_ROWS", 600)
    titration = write_rows("steady.csv", [["concentration [nM]", "response"], *array])
    in_rows = write_rows("rows.csv", [["Label", "X1", "Y1", "X2", "Y2"], *[["a", 0, 1, 1, 2]] * 700])
    for source in (curves, titration, in_rows, array, {"time": array[:, 0], "signal": array[:, 1]}, read_before):
        with pytest.raises(fs.InputError, match="limit of 600 rows"):
            fs.read_data(source)
    with pytest.raises(fs.InputError, match="limit of 600 rows"):
        read_sample_sheet(Path(write_rows("sheet.csv", [["curve", "sample"], *array])), ["a"])


def test_too_large_an_array_is_refused_before_it_is_copied():
    column = np.broadcast_to(0.0, 10**11)
    for source in ((column, column), {"time": column, "signal": column}, np.broadcast_to(0.0, (10**6, 10**5))):
        with pytest.raises(fs.InputError, match="size limit"):
            fs.read_data(source)
