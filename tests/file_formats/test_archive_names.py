"""Names as archives and file systems store them, and concentrations whose unit was spoilt on the way."""

import os
import struct
import unicodedata
import zipfile
import zlib
from pathlib import Path

import pytest

import flowsense as fs
from flowsense.formats.data.sample_sheet import read_sample_sheet
from flowsense.formats.data.tables.headings import concentration_in

pytestmark = pytest.mark.filterwarnings("error")

TABLE = "time,signal\n0,0\n1,1\n"


def pack(raw_names, unicode_paths=()):
    """A zip whose names are these bytes, with no flag. zipfile writes no such archive, so they are put in after."""
    stand_ins = [chr(ord("A") + k) * len(raw) for k, raw in enumerate(raw_names)]
    with zipfile.ZipFile("runs.zip", "w") as archive:
        for k, stand_in in enumerate(stand_ins):
            member = zipfile.ZipInfo(stand_in)
            if unicode_paths:
                field = struct.pack("<BL", 1, zlib.crc32(raw_names[k])) + unicode_paths[k].encode()
                member.extra = struct.pack("<HH", 0x7075, len(field)) + field
            archive.writestr(member, f"{TABLE}2,{k}\n")
    content = Path("runs.zip").read_bytes()
    for stand_in, raw in zip(stand_ins, raw_names, strict=True):
        content = content.replace(stand_in.encode(), raw)
    Path("runs.zip").write_bytes(content)
    return "runs.zip"


def names(source):
    return [curve.name.removesuffix(" signal") for curve in fs.read_data(source).curves]


@pytest.mark.parametrize(
    ("encoding", "stem"),
    [
        *((encoding, "März {} µM") for encoding in ("utf-8", "cp437", "cp850", "windows-1252")),
        *((encoding, "抗体 {} μM") for encoding in ("utf-8", "cp932", "gbk")),
        ("cp949", "항체 {} μM"),
        ("big5", "抗體 {} μM"),
        ("cp437", "März {} nM"),
        ("windows-1252", "März {} nM"),
    ],
)
def test_names_with_no_flag_are_read_in_their_encoding(encoding, stem):
    expected = [stem.format(level) for level in (1, 4)]
    source = pack([f"{name}.csv".encode(encoding) for name in expected])
    assert names(source) == expected
    assert any("code page" in note for note in fs.read_data(source).notes) == (encoding != "utf-8")


def test_the_unicode_path_field_wins():
    assert names(pack([b"1 _M.csv", b"4 \xe6M.csv"], ["1 µM.csv", "4 μM é.csv"])) == ["1 µM", "4 μM é"]


def test_decomposed_accents_are_the_letters_that_people_type():
    stems = ["März 1 µM", "Noël 4 µM"]
    stored = [unicodedata.normalize("NFD", f"{stem}.csv") for stem in stems]
    Path("runs").mkdir()
    for name in stored:
        Path("runs", name).write_text(TABLE)
    Path("sheet.csv").write_text("curve,sample\nNoël 4 µM,b\nMärz 1 μM,a\n", "utf-8")
    for source in ("runs", pack([name.encode() for name in stored])):
        assert names(source) == stems
        assert [entry.sample for entry in read_sample_sheet(Path("sheet.csv"), names(source)).entries] == ["a", "b"]
        for typed in ("Noël", stored[1][:5], "4 μM"):
            assert len(fs.read_data(source, fs.ReadOptions(curves=(typed,))).curves) == 1


def test_a_folder_that_was_unpacked_without_its_encoding_keeps_its_units():
    Path("runs").mkdir()
    try:
        for raw in (b"1 \xb5M.csv", b"4 \xb5M.csv"):
            Path("runs", os.fsdecode(raw)).write_text(TABLE)
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    assert names("runs") == ["1 µM", "4 µM"]


def test_two_files_of_one_name_are_refused():
    with pytest.raises(fs.InputError, match=r"two files named 'é 1 nM.csv'"):
        fs.read_data(pack(["é 1 nM.csv".encode(), "e\u0301 1 nM.csv".encode()]))


SPOILT = {
    mu.encode(written).decode(read, "replace")
    for mu, encodings in (("µ", ("utf-8", "cp437", "cp1252")), ("μ", ("utf-8", "cp932", "gbk", "cp949", "big5")))
    for written in encodings
    for read in ("utf-8", "cp437", "cp850", "cp1252", "cp1251", "cp866")
} - {"µ", "μ"}


@pytest.mark.parametrize("form", ["0.4 {}M", "Ag_0.4{}M_b", "0.4 {}M in 150 mM NaCl", "0.4 {}g/mL"])
def test_a_spoilt_unit_is_never_taken_for_another(form):
    for prefix in (*sorted(SPOILT), "¬µ", "?", "??", "__", "%C2%B5", "#U00b5"):
        with pytest.raises(fs.InputError, match=r"unit.*cannot be read"):
            concentration_in(form.format(prefix), 50.0)


@pytest.mark.parametrize(
    "name", ["5–10µM", "3×10 µM", "2–IgM 10 µM", "Cycle 5 αM 10 µM", "10 ΜM", "Ab_2_b_M 10 µM", "März 1 ü 10_uM"]
)
def test_other_signs_beside_a_concentration_do_no_harm(name):
    assert concentration_in(name, None) == pytest.approx(1e-2)


def test_a_spoilt_unit_above_the_header_is_kept_for_the_fit_to_refuse():
    Path("run.csv").write_text(f"Concentration (?M),0.4\n{TABLE}")
    assert fs.read_data("run.csv").curves[0].stated.concentration == "0.4 ?M"


@pytest.mark.parametrize("name", ["0.4 microM", "Ag 400 nanomolar", "Ag 400 NM", "Ag_5ug_ml", "5 µgmL", "5 mg per ml"])
def test_a_concentration_in_an_unknown_spelling_is_not_taken_for_none(name):
    with pytest.raises(fs.InputError, match="cannot be read"):
        concentration_in(name, 50.0)
    assert concentration_in(f"{name} and 2 nM", 50.0) == pytest.approx(2e-6)
