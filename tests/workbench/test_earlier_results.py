"""Whatever moves to earlier/ still opens, as what it was, and a command leaves its inputs where they are."""

import json
import shutil
import sys
from pathlib import Path

import ezdxf
import meshio
import pytest
from support import command

import flowsense as fs
from flowsense.formats.stored.earlier import new_result
from flowsense.formats.stored.results import write_json
from flowsense.workbench.commands.common import save_results

OUT = Path("out")
REST = """
flow = { rate = "1 uL/min" }
analyte = { diffusivity = "6e-10 m^2/s", concentration = "20 nM" }
surface = { preset = "langmuir", ka = "1e5 1/(M*s)" }
time = { end = "60 s", interval = "2 s" }
"""


def write_mesh(path, height=50):
    """A side view of 8 by 2 squares, each as two triangles, in um."""
    points = [(50.0 * i, height * j / 2, 0.0) for i in range(9) for j in range(3)]
    corners = [3 * i + j for i in range(8) for j in range(2)]
    triangles = [triangle for k in corners for triangle in ((k, k + 3, k + 4), (k, k + 4, k + 1))]
    lines = [(0, 1), (1, 2), (24, 25), (25, 26), (9, 12), (12, 15)]
    tags = [[1, 1, 2, 2, 3, 3], [4] * len(triangles)]
    mesh = meshio.Mesh(
        points,
        [("line", lines), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"inlet": [1, 1], "outlet": [2, 1], "sensor_1": [3, 1], "fluid": [4, 2]},
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    meshio.gmsh.write(path, mesh, "2.2", binary=False)


def case_on(mesh, path="case.toml"):
    Path(path).write_text(f'format = 1\nchamber = {{ mesh = "{mesh}", mesh_unit = "um", width = "1 mm" }}{REST}')
    return fs.load_case(path)


def store_calibration(case, names=("calibrated.toml",)):
    samples = [{"calibrated_case": OUT / name} for name in names]
    with new_result(OUT, {"calibration.json", "report.html", *(Path(name).parts[0] for name in names)}):
        for name in names:
            fs.save_case(case, OUT / name)
        write_json(OUT / "calibration.json", {**samples[0], "results": samples})
        (OUT / "report.html").touch()


def mesh_of(source):
    return fs.load_case(source).chip.form.digest


@pytest.mark.parametrize("names", [("calibrated.toml",), ("calibrated/1_a.toml", "calibrated/2_b.toml")])
@pytest.mark.parametrize("mesh", ["chip.msh", "meshes/my chip.msh", "out/chip.msh"])
def test_each_earlier_calibration_opens_on_the_mesh_that_it_was_made_on(mesh, names):
    digests = []
    for height in (50, 50, 60, 70):
        write_mesh(mesh, height)
        case = case_on(mesh)
        digests.append(case.chip.form.digest)
        store_calibration(case, names)
    Path(mesh).unlink()
    for number, digest in enumerate(digests[:-1], 1):
        record = json.loads((OUT / f"earlier/{number}/calibration.json").read_text())
        stated = [sample["calibrated_case"] for sample in (record, *record["results"])]
        assert stated == [f"out/earlier/{number}/{name}" for name in (names[0], *names)]
        assert {mesh_of(path) for path in stated} == {digest}
    name = Path(mesh).name
    assert (OUT / "earlier/1" / name).samefile(OUT / "earlier/2" / name)
    assert mesh_of(shutil.move(OUT / "earlier/3", "elsewhere") + f"/{names[0]}") == digests[2]


def test_a_result_without_a_copy_of_its_mesh_and_behind_a_symbolic_link():
    Path("far/away").mkdir(parents=True)
    OUT.symlink_to("far/away")
    write_mesh("chip.msh")
    case = case_on("chip.msh")
    fs.save_case(case, OUT / "calibrated.toml")
    store_calibration(case)
    assert mesh_of(OUT / "earlier/1/calibrated.toml") == case.chip.form.digest


def test_results_follow_a_mesh_that_moves_and_is_replaced():
    write_mesh(OUT / "mesh.msh")
    case = case_on("out/mesh.msh")
    for _ in range(2):
        store_calibration(case)
    with new_result(OUT, ["mesh.msh"]):
        write_mesh(OUT / "mesh.msh", 80)
    assert mesh_of(OUT / "calibrated.toml") == mesh_of(OUT / "earlier/1/calibrated.toml") == case.chip.form.digest
    store_calibration(case)
    assert mesh_of(OUT / "earlier/3/calibrated.toml") == case.chip.form.digest


def test_a_case_that_moves_with_its_mesh_is_unchanged():
    write_mesh(OUT / "mesh.msh")
    case = case_on("mesh.msh", OUT / "case.toml")
    text = (OUT / "case.toml").read_text()
    with new_result(OUT, ["case.toml", "mesh.msh"]):
        write_mesh(OUT / "mesh.msh", 80)
    assert (OUT / "earlier/1/case.toml").read_text() == text
    assert mesh_of(OUT / "earlier/1/case.toml") == case.chip.form.digest


@pytest.mark.parametrize("is_link", [False, True])
def test_a_users_case_keeps_its_drawing_and_its_comments(is_link):
    drawing = ezdxf.new(units=4)
    drawing.modelspace().add_lwpolyline([(0, -1), (10, -1), (10, 1), (0, 1)], close=True)
    drawing.saveas("chip.dxf")
    text = f"""format = 1{REST}
sensors.spots = [{{ centre = ["9 mm", "0 mm"], diameter = "0.3 mm" }}]
[chamber]  # before, outline = "old.dxf"
outline = '../chip.dxf'  # from the workshop
height = "100 um"
inlet = [["0 mm", "-1 mm"], ["0 mm", "1 mm"]]
outlet = [["10 mm", "-1 mm"], ["10 mm", "1 mm"]]
"""
    OUT.mkdir()
    if is_link:
        (OUT / "case.toml").symlink_to("mine.toml")
    (OUT / "case.toml").write_text(text)
    layout = fs.load_case(OUT / "case.toml").chip.form
    with new_result(OUT, ["case.toml"]):
        pass
    assert fs.load_case(OUT / "earlier/1/case.toml").chip.form == layout
    assert (OUT / "earlier/1/case.toml").read_text() == text.replace("'../chip.dxf'", '"chip.dxf"')
    assert not is_link or (OUT / "mine.toml").read_text() == text


@pytest.mark.parametrize("names", [("calibrated.toml",) * 2, ("calibrated/1_a.toml", "calibrated/2_b.toml")])
def test_an_input_that_moves_with_its_result_also_stays(names, monkeypatch):
    write_mesh("chip.msh")
    case = case_on("chip.msh")
    store_calibration(case, names)
    for name in names:
        monkeypatch.setattr(sys, "argv", ["flowsense", "estimate", f"out/{name}", "data.csv", "--out=out"])
        save_results(OUT, dict.fromkeys(("estimate.json", "report.html"), Path.touch))
        assert mesh_of(OUT / name) == mesh_of(OUT / "earlier/1" / name) == case.chip.form.digest
    assert {path.name for path in (OUT / "earlier/2").iterdir()} == {"estimate.json", "report.html"}


@pytest.mark.slow
def test_the_commands_on_a_mesh_that_the_user_then_changes():
    write_mesh("chip.msh")
    digest = case_on("chip.msh").chip.form.digest
    flags = ("--tolerance", 0.1, "--out", OUT)
    command("simulate", "case.toml", *flags)
    command("calibrate", "case.toml", "out/response.csv", "--fit", "ka", "--starts", 1, *flags)
    command("estimate", "out/calibrated.toml", "out/response.csv", *flags)
    write_mesh("chip.msh", 60)
    command("simulate", "out/calibrated.toml", *flags)
    assert mesh_of(OUT / "earlier/1/calibrated.toml") == digest
    assert mesh_of(fs.load_response(OUT / "earlier/2").info["case"]) == digest
    assert mesh_of(fs.load_response(OUT).info["case"]) != digest
