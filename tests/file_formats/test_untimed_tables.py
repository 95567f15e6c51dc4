"""Tables with no times: the responses of unknowns, and a Biacore plot of response against concentration."""

import numpy as np
import pytest
from instruments import FILES
from support import measured

import flowsense as fs
from flowsense.formats.units import to_si
from flowsense.model.response import Reading

EXPORTS = FILES / "exports"


def read(tmp_path, text, **options):
    path = tmp_path / "table.csv"
    path.write_text(text, encoding="utf-8")
    return fs.read_data(path, fs.ReadOptions(**options))


def molar(titration):
    return np.array([to_si(text, "M") for text in titration.concentrations])


def test_samples_and_responses_are_readings():
    data = fs.read_data(EXPORTS / "unknown_responses.csv")
    assert data.readings == (Reading("u1", 20, "RU"), Reading("u2", 50, "RU"))
    assert not data.curves
    assert not data.titrations


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("Plate 3\nSample ID;Dilution;Rep;Current (nA)\n7;1:40;b;-2,5\n", [Reading("7", -2.5, "nA", 40, "b")]),
        ("name,OD450\nu,0.5\nu,0.6\n", [Reading("u", 0.5, "OD"), Reading("u", 0.6, "OD")]),
        ("sample,response\nu,3\nMean,3\n", [Reading("u", 3)]),
        ("sample,signal\n,nA\nu,3\n", [Reading("u", 3, "nA")]),
        ("sample,volume,response,SD\nu,50,3,0.1\n", [Reading("u", 3)]),
        (
            "sample,rep 1,rep 2\nu,1,2\nv,,4\n",
            [
                Reading("u", 1, replicate="rep 1"),
                Reading("u", 2, replicate="rep 2"),
                Reading("v", 4, replicate="rep 2"),
            ],
        ),
    ],
)
def test_readings_as_people_lay_them_out(tmp_path, text, readings):
    assert list(read(tmp_path, text).readings) == readings


def test_a_faulty_reading_is_refused_with_its_line(tmp_path):
    with pytest.raises(fs.InputError, match=r"line 3, column 2: 'high'"):
        read(tmp_path, "sample,response\nu,1\nv,high\n")
    with pytest.raises(fs.InputError, match=r"line 2: 'much' is no dilution"):
        read(tmp_path, "sample,response,dilution\nu,1,much\n")


def test_curves_whose_times_have_an_unknown_heading_are_not_taken_for_readings(tmp_path):
    text = "sample,Dauer,value\n" + "".join(f"u,{time},{time**2}\n" for time in range(6))
    with pytest.raises(fs.InputError, match="--time-column"):
        read(tmp_path, text)
    assert len(read(tmp_path, text, time_column="Dauer").curves) == 1


def test_a_titration_keeps_its_blanks_and_repeats(tmp_path):
    (titration,) = read(tmp_path, "concentration [nM],response\n0,0.1\n0,-0.1\n5,2\n5,2.2\n").titrations
    assert molar(titration) == pytest.approx([0, 0, 5e-9, 5e-9])


def test_an_affinity_plot_gives_its_measured_points():
    data = fs.read_data(EXPORTS / "affinity_export.txt")
    (titration,) = data.titrations
    assert molar(titration) == pytest.approx(4e-6 / 2 ** np.arange(6))
    assert titration.values == pytest.approx(80 * molar(titration) / (4e-7 + molar(titration)), abs=1e-3)
    assert (titration.name, titration.unit) == ("cpd", "RU")
    assert "Left out the software's fitted curve." in data.notes


def test_an_affinity_plot_honours_exclusions_and_needs_its_points(tmp_path):
    text = (EXPORTS / "affinity_export.txt").read_text(encoding="utf-8")
    data = read(tmp_path, text.replace("Conc 2 µM", "Conc 2 µM; Excluded"))
    assert len(data.titrations[0].values) == 5
    assert "Cy 2" in data.notes[-1]
    with pytest.raises(fs.InputError, match="no measured points"):
        read(tmp_path, text.partition("Curve")[0])


def test_an_affinity_plot_with_no_fit_is_no_curve_in_time(tmp_path):
    text = (EXPORTS / "affinity_export.txt").read_text(encoding="utf-8")
    assert len(read(tmp_path, text[text.index("Curve") :]).titrations[0].values) == 6
    samples = "".join(f"Cy 1; a; Conc 5 nM,{time},{time**2}\n" for time in range(6))
    assert len(read(tmp_path, "curve,x,y\n" + samples).curves) == 1


def test_a_public_affinity_plot():
    (titration,) = fs.read_data(measured("biacore/sample-1_affinity.txt")).titrations
    assert len(titration.values) == 12
    assert (molar(titration)[3], titration.values[3]) == pytest.approx((666e-9, 226.0434))
