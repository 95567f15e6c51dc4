import datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import WASH, make_case, measured

import flowsense as fs
from flowsense.formats.data import read_data
from flowsense.formats.data.tables.headings import concentration_in
from flowsense.model.response import Curve, Data, Stated
from flowsense.workbench.preprocessing.grouping import group_runs, single_curve_runs

TIMES, FIRST, SECOND = [0, 30, 90], [1.5, 2.25, 3], [4, 5.5, -6.125]
CLEAN = "time [s],sensor_1 [RU],sensor_2 [RU]\n0,1.5,4\n30,2.25,5.5\n90,3,-6.125\n"
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'time [s],a [RU],b [RU]\n0,"1,5",4\n30,"2,25","5,5"\n90,3,"-6,125"\n',
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "upper case": CLEAN.upper(),
    "titles and footer": "Run 7\nTime,12:30\nOperator,A; B\n\n"
    + CLEAN.replace("\n30", "\n,,\n# pause\n30")
    + "\nEnd of data\n",
    "units row": "Time,a,b\nms,RU,RU\n0,1.5,4\n30000,2.25,5.5\n90000,3,-6.125\n",
    "minutes": "t/min,a (RU),b (RU)\n0,1.5,4\n0.5,2.25,5.5\n1.5,3,−6.125\n",
    "clock": "Time,a,b\n00:00:00,1.5,4\n00:00:30,2.25,5.5\n00:01:30.0,3,-6.125\n",
    "minute clock": "Time (mm:ss),a,b\n0:00,1.5,4\n0:30,2.25,5.5\n1:30,3,-6.125\n",
    "past midnight": "Time,a,b\n23:59:00,1.5,4\n23:59:30,2.25,5.5\n00:00:30,3,-6.125\n",
    "dates": "timestamp,a,b\n2026-01-31T23:59:00,1.5,4\n2026-01-31T23:59:30,2.25,5.5\n2026-02-01T00:00:30,3,-6.125\n",
    "index and remarks": ",time,a,b,note\n0,0,1.5,4,ok\n1,30,2.25,5.5,\n2,90,3,-6.125,bubble\n",
    "time last, reversed": "a,b,time_s\n3,-6.125,90\n2.25,5.5,30\n1.5,4,0\n",
    "gaps": "time,a,b\n0,1.5,4\n10,NaN,#N/A\n20,,\n30,2.25,5.5\n90,3,-6.125\n100\n",
    "long": "sensor,time [s],value [RU]\n1,0,1.5\n2,0,4\n1,30,2.25\n2,30,5.5\n1,90,3\n2,90,-6.125\n",
    "biacore": "a_X\ta_Y\tFitted a_X\tFitted a_Y\tb_X\tb_Y\n"
    "0\t1.5\t0\t9\t0\t4\n30\t2.25\t30\t9\t30\t5.5\n90\t3\t90\t9\t90\t-6.125\n\t\t95\t9\t\t\n",
    "sensiq": "Conc\t0\t\t5e-5\nTime1\tData1\tTime2\tData2\n0\t1.5\t0\t4\n30\t2.25\t30\t5.5\n90\t3\t90\t-6.125\n",
    "pairs by name": "a_Y,a_X,b_Y,b_X\n1.5,0,4,0\n2.25,30,5.5,30\n3,90,-6.125,90\nTotal,120,3.375,120\n",
    "repeated X and Y": "2 nM,,4 nM,\nX,Y,X,Y\n0,1.5,0,4\n30,2.25,30,5.5\n90,3,90,-6.125\n",
}


def read(text, encoding="utf-8", **options):
    Path("data.csv").write_bytes(text.encode(encoding))
    return fs.read_data("data.csv", fs.ReadOptions(**options))


def assert_clean(data):
    assert [curve.times.tolist() for curve in data.curves] == [TIMES, TIMES]
    assert [curve.values.tolist() for curve in data.curves] == [FIRST, SECOND]


@pytest.mark.parametrize("name", FORMS)
def test_forms(name):
    assert_clean(read(FORMS[name]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding):
    data = read(CLEAN.replace("RU", "µA").replace("\n", "\r\n"), encoding)
    assert_clean(data)
    assert data.curves[0].unit == "uA"


def test_workbooks():
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("run")
    for row in (
        ["Title"],
        [],
        ["Time", "a", "b"],
        *zip([datetime.timedelta(seconds=s) for s in TIMES], FIRST, SECOND, strict=True),
    ):
        sheet.append(row)
    book.create_sheet("more notes").append(["Operator", "A"])
    book.save("data.xlsx")
    assert_clean(fs.read_data("data.xlsx"))
    book.copy_worksheet(sheet)
    book.save("data.xlsx")
    with pytest.raises(fs.InputError, match="--sheet"):
        fs.read_data("data.xlsx")
    assert_clean(fs.read_data("data.xlsx", fs.ReadOptions(sheet="run")))


def test_arrays_and_frames():
    frame = pd.DataFrame({"time [s]": TIMES, "a": FIRST, "b": SECOND})
    for source in (
        frame,
        frame.set_index("time [s]"),
        frame.to_dict("list"),
        frame.to_numpy(),
        (TIMES, np.column_stack((FIRST, SECOND))),
    ):
        assert_clean(fs.read_data(source))


def test_it_says_what_it_left_out():
    for form, says in (
        ("gaps", "6 blank"),
        ("biacore", "1 fitted"),
        ("titles and footer", "3 title"),
        ("index and remarks", "'note'"),
    ):
        assert says in " ".join(read(FORMS[form]).notes)


@pytest.mark.parametrize(
    ("text", "says", "flag"),
    [
        ("time;a\n0;1,234\n1;2,345\n", "line 2.*--decimal", {"decimal": "comma"}),
        ("time,a\n0:00,1\n0:30,2\n", "line 2.*--time-unit", {"time_unit": "min"}),
        ("time [ticks],a\n0,1\n1,2\n", "line 1.*--time-unit", {"time_unit": "ms"}),
        ("time,a [blips]\n0,1\n1,2\n", "line 1.*--signal-unit", {"signal_unit": "nA"}),
        ("0,1\n1,2\n", "--time-column", {"time_column": "1"}),
        ("when,a\n0,1\n1,2\n", "--time-column", {"time_column": "when"}),
        ("time,elapsed,a\n5,0,1\n6,1,2\n", "--time-column", {"time_column": "elapsed"}),
        ("time,a\n0,1\n1,OVER\n", "line 3, column 2 'a': 'OVER'", None),
        ("time,a\n0,1\n1,inf\n", "line 3, column 2", None),
        ("time;a\n0;1,5\n1;2.5\n", "line 3, column 2", None),
        ("time,a\n0,1\noops,2\n2,3\n", "line 3: 'oops'", None),
        ("time,a\n0,1,5\n1,2,5\n", "line 2: has 3 cells", None),
        ("time,a\n0,1\n1,1\n2,1\n0,2\n1,2\n2,2\n", "line 5.*start again", None),
        ("time,a\nabout 0,1\n1,2\n", "line 2: 'about 0'", None),
        ("time,a\n0 s,1 RU\n1 s,2 RU\n", "line 2.*units go in the header", None),
        ("time,a\n", "no rows of numbers", None),
        ("", "empty", None),
    ],
)
def test_doubt_gets_a_message_and_a_flag_that_settles_it(text, says, flag):
    with pytest.raises(fs.InputError, match=f"data.csv: .*{says}"):
        read(text)
    assert flag is None or len(read(text, **flag).curves[0].times) == 2


def test_time_zero_and_curve_choice():
    data = read(CLEAN, time_zero="0.5 min", curves=("sensor_2",), sensors=(4,))
    assert data.curves[0].times.tolist() == [-30, 0, 60]
    case = make_case(analyte={"diffusivity": "1e-10 m^2/s", "concentration": "1 nM", "molar_mass": "50 kDa"})
    grouped = group_runs(single_curve_runs(data), case, data.source)
    assert [curve.sensor for curve in grouped.runs[0].curves] == [3]
    with pytest.raises(fs.InputError, match=r"2 curves for the case's 4 sensors.*--sensors"):
        group_runs(single_curve_runs(read(FORMS["minutes"])), case, "data")


@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("Cycle: 5 cd16 2 nM", 2e-6),
        ("CYCLE 5 2 NM", 2e-6),
        ("std_0,5uM", 5e-4),
        ("50 ng/mL", 1e-6),
        ("Abs 280 nm", None),
        ("AE.A244 25 µg", None),
    ],
)
def test_concentrations_in_names(name, level):
    assert concentration_in(name, 50.0) == pytest.approx(level)


def test_too_large_a_file_is_refused_unread():
    with Path("huge.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(fs.InputError, match="size limit of 250 MB"):
        fs.read_data("huge.csv")


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_numbers_survive_any_convention(values, marks, encoding):
    rows = "".join(f"{k}.5\0{value!r}\n" for k, value in enumerate(values))
    text = f"time\0signal\n{rows}".replace(".", marks[1]).replace("\0", marks[0])
    assert read(text, encoding).curves[0].values.tolist() == values


@given(st.text('tx_y,;\t\n 01.-:"e#[]', max_size=50))
def test_any_text_is_read_or_refused_clearly(text):
    try:
        assert read("time,a\n" + text).curves
    except fs.InputError as error:
        assert str(error).startswith("data.csv")


@pytest.mark.parametrize(
    ("name", "curves"), [("biacore_cd16_rhesus.txt", 6), ("biacore_ch31.txt", 8), ("sensiq_cbs.txt", 4)]
)
def test_public_exports(name, curves):
    assert len(fs.read_data(measured(name)).curves) == curves


def test_a_biacore_export_states_its_cycles_samples_and_concentrations():
    names = ("Cycle: 5  dtt 2.5 mM  12.5 nM", "Cycle: 6  IgG  25 µg/ml", "Cycle: 7  IgG  100 µ", "Cycle: 8  buffer")
    header = "\t".join(f"{name}_{axis}" for name in names for axis in "XY")
    curves = read(header + "\n" + "0\t1\t" * 4 + "\n" + "1\t2\t" * 4, "windows-1252").curves
    assert [(curve.stated.cycle, curve.stated.sample, curve.stated.concentration) for curve in curves] == [
        (5, "dtt 2.5 mM", "12.5 nM"),
        (6, "IgG", "25 μg/ml"),
        (7, "IgG", None),
        (8, "buffer", None),
    ]


def test_a_new_reader_is_asked_first_and_what_it_states_reaches_the_fit(monkeypatch):
    case = make_case(WASH)
    values = fs.simulate(case.with_concentration(4e-6), "compartments").values[:, 0]
    curve = Curve("in 2.5 mM salt", case.times, values, "mol/m^2", stated=Stated(concentration="4 nM"))
    new = SimpleNamespace(recognises=lambda source: source.raw == b"ours", read=lambda source, _: Data("run", (curve,)))
    monkeypatch.setattr(read_data, "READERS", (new, *read_data.READERS))
    Path("run").write_text("ours")
    found = fs.calibrate(case, "run", "compartments", fit=["f1"], starts=1)
    assert found.parameters["f1"].value == pytest.approx(case.network.constants["f1"], rel=1e-3)
    assert_clean(read(CLEAN))
    assert read_data.READERS[-1].__name__.endswith(".table")


def workbook(rows, top=5, left=3, clock=None):
    book = openpyxl.Workbook()
    for row, cells in enumerate(rows, top):
        for column, value in enumerate(cells, left):
            book.active.cell(row, column, value)
        if clock:
            book.active.cell(row, left).number_format = clock
    book.save("data.xlsx")
    return "data.xlsx"


HEADER, ROWS = ["time [s]", "a [RU]"], [[k, 1.5 * k] for k in range(4)]


def test_a_worksheets_columns_count_from_a():
    data = fs.read_data(workbook(ROWS), fs.ReadOptions(time_column="3"))
    assert [(curve.name, curve.values.tolist()) for curve in data.curves] == [("column 4", [0, 1.5, 3, 4.5])]
    with pytest.raises(fs.InputError, match="line 8, column 4 'a': 'oops'"):
        fs.read_data(workbook([HEADER, *ROWS[:2], [2, "oops"], *ROWS[3:]]))
    (curve,) = fs.read_data(workbook([HEADER, *ROWS[:2], ["# pause"], ["Total", 9], [2, "#N/A"], *ROWS[3:]])).curves
    assert curve.times.tolist() == [0, 1, 3]


@pytest.mark.parametrize("left", [1, 3])
@pytest.mark.parametrize(
    ("row", "place"), [([2, "#DIV/0!"], 2), (["#REF!", 3], 2), ([4, "#VALUE!"], 4), (["#NAME?", "#NAME?"], 1)]
)
def test_a_failed_formula_is_refused_in_a_workbook_as_in_text(row, place, left):
    rows = [HEADER, *ROWS[:place], row, *ROWS[place + 1 :]]
    Path("data.csv").write_text("".join(f"{',' * (left - 1)}{time},{value}\n" for time, value in rows))
    messages = set()
    for name in ("data.csv", workbook(rows, 1, left)):
        with pytest.raises(fs.InputError, match=f"line {place + 2}.*'#") as caught:
            fs.read_data(name)
        messages.add(str(caught.value).removeprefix(name))
    assert len(messages) == 1


def test_durations_of_several_days_in_a_clocks_format():
    (curve,) = fs.read_data(workbook([["time", "a [RU]"], *([k / 4, k] for k in range(14))], clock="h:mm:ss")).curves
    assert (curve.times.tolist(), curve.values.tolist()) == ([21600 * k for k in range(14)], list(range(14)))


def test_repeated_times_that_are_not_neighbours_are_refused_by_line(tmp_path):
    (tmp_path / "twice.csv").write_text("time,a\n1,2\n0,1\n1,2\n0,1\n")
    with pytest.raises(fs.InputError, match=r"line 5: 'a' has several values"):
        fs.read_data(tmp_path / "twice.csv")
