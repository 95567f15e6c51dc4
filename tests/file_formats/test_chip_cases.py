"""Chips as case files give them: their keys, their faults, drawings and meshes."""

from pathlib import Path

import ezdxf
import meshio
import numpy as np
import pytest
from support import ROOT

import flowsense as fs
from benchmarks.problems.chip_cases import chip, disc, duct, microarray, mm, outlined, patch, turned_spots
from benchmarks.problems.user_meshes import cylinder

FLOW, DUCT, SPOT = {"rate": "1 uL/min"}, duct(0.1, 0.4, 2), {"spots": [disc(1, 0, 0.2)]}
SQUARE = outlined(0.1, [(0, -0.2), (2, -0.2), (2, 0.2), (0, 0.2)], 1)


def load(chamber=DUCT, sensors=SPOT, flow=FLOW):
    return fs.load_case(chip(chamber, sensors, flow))


@pytest.mark.parametrize(
    ("chamber", "sensors", "says"),
    [
        (DUCT, {"spots": [disc(1, 0, 0.2), disc(1.1, 0, 0.2)]}, r"sensors.spots\[2\]: .* overlaps sensor 1"),
        (DUCT, {"spots": [disc(1, 0.15, 0.2)]}, r"sensors.spots\[1\]: .* outside the chamber"),
        (DUCT, microarray(3, 4)["sensors"], "1 fault:\n  sensors.grid: .* outside the chamber"),
        (DUCT, {"spots": [patch((1, 0.5), (0, 0.1))]}, r"spots\[1\].along: must end after"),
        (DUCT, {"spots": [disc(1, 0, 0.2, wall="top")]}, r"spots\[1\].wall"),
        (DUCT, {"spots": [{"centre": mm((1, 0))[0], "corners": []}]}, "give either"),
        (DUCT, SPOT | {"count": 2}, "either spots or a grid, or a row"),
        (DUCT | {"dimensions": 2}, SPOT, "chamber.dimensions"),
        (DUCT | {"pillars": [disc(0.5, 0.1, 0.22), disc(0.5, -0.1, 0.22)]}, SPOT, "chamber.pillars: .* block"),
        (DUCT | {"pillars": [disc(0.5, 0, 0.4)]}, SPOT, "chamber.pillars: .* block"),
        (DUCT | {"pillars": [disc(0.5, 1, 0.1)]}, SPOT, r"pillars\[1\]: .* outside"),
        (DUCT | {"pillars": [disc(0, 0, 0.1)]}, SPOT, r"pillars\[1\]: .* inlet"),
        (DUCT | {"pillars": [disc(1, 0, 0.3)]}, SPOT, "no liquid comes"),
        (outlined(0.1, [(0, -0.2), (2, 0.2), (2, -0.2), (0, 0.2)], 1), SPOT, r"outline: crosses .* \(1, 0\) mm"),
        (SQUARE | {"inlet": mm((0.1, -0.2), (0.1, 0.2))}, SPOT, "chamber.inlet: is no edge .* likest"),
        (SQUARE | {"outlet": SQUARE["inlet"]}, SPOT, "chamber.outlet: touches the inlet"),
        (turned_spots(1.0)["chamber"], {"spans": mm((3.2, 3.4))}, "in a turned outline"),
        (SQUARE | {"width": "1 mm"}, SPOT, "chamber.width: has no effect"),
        (SQUARE | {"outline": "absent.dxf"}, SPOT, "chamber.outline: absent.dxf: cannot be read"),
        ({"mesh": "absent.msh"}, {}, "chamber.mesh: absent.msh: cannot be read"),
    ],
)
def test_a_fault_is_refused_by_its_key(chamber, sensors, says):
    with pytest.raises(fs.InputError, match=says):
        load(chamber, sensors)


def test_spots_may_touch_or_face_each_other():
    spots = [patch((0.2, 0.6), (-0.2, 0)), patch((0.2, 0.6), (0, 0.2)), disc(0.4, 0, 0.4, wall="ceiling")]
    assert load(sensors={"spots": spots}).chip.areas == pytest.approx([8e-8, 8e-8, np.pi * 4e-8], rel=2e-4)


def test_a_grid_is_numbered_row_by_row_along_the_flow():
    centres = fs.load_case(microarray(2, 3)).chip.centres * 1e3
    assert centres[[0, 1, 3]] == pytest.approx(np.array([[0.5, -0.2], [0.9, -0.2], [0.5, 0.2]]))


def test_velocities_are_those_at_the_inlet():
    wider = outlined(0.1, [(0, -0.05), (2, -0.5), (2, 0.5), (0, 0.05)], 1)
    assert load(wider, flow={"mean_velocity": "1 mm/s"}).channel.flow_rate == pytest.approx(1e-11)
    # The peak in a square duct is 2.096 times the mean.
    assert load(wider, flow={"peak_velocity": "2.096 mm/s"}).channel.flow_rate == pytest.approx(1e-11, rel=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        turned_spots(1.0),
        chip(DUCT | {"dimensions": 3}, {"spans": mm((0.2, 0.6))}, FLOW | {"viscosity": "3 cP"}),
        *(ROOT / "examples" / f"{name}.toml" for name in ("flow_cell", "microarray", "round_chamber")),
    ],
)
def test_a_chip_is_saved_whole(source):
    fs.save_case(case := fs.load_case(source), "saved.toml")
    again = fs.load_case("saved.toml")
    assert again.chip.centres == pytest.approx(case.chip.centres) and again.channel.liquid == case.channel.liquid
    assert (*again.chip.areas, again.channel.flow_rate) == pytest.approx(
        (*case.chip.areas, case.channel.flow_rate), rel=1e-9, abs=0
    )


def test_the_compartments_refuse_a_chip():
    with pytest.raises(fs.InputError, match="--model projected"):
        fs.simulate(load(), "compartments")


def drawing(units, scale=1.0, gap=0.0):
    document = ezdxf.new(units=units)
    space = document.modelspace()
    space.add_lwpolyline(np.array([(1.5, -0.2), (0, -0.2), (0, 0.2), (0.8, 0.2)]) * scale)
    space.add_arc((scale, 0.2 * scale), 0.2 * scale, 0, 180)
    space.add_lwpolyline(np.array([(1.2, 0.2), (2, 0.2), (2, -0.2), (1.5 + gap, -0.2)]) * scale)
    document.blocks.new("post").add_circle((0, 0), 0.05 * scale)
    space.add_blockref("post", (0.5 * scale, 0))
    space.add_circle((scale, 0), 0.1 * scale)
    space.add_text("chip 7")
    document.layers.add("frame").off()
    space.add_circle((0, 0), 50 * scale, dxfattribs={"layer": "frame"})
    document.saveas("chip.dxf")
    return SQUARE | {"outline": "chip.dxf"}


@pytest.mark.parametrize(("units", "scale", "more"), [(4, 1, {}), (13, 1e3, {}), (6, 1, {"mesh_unit": "mm"})])
def test_a_drawing_gives_the_outline_and_the_pillars_but_not_the_spots(units, scale, more):
    channel = load(drawing(units, scale) | more).channel
    (pillar,) = channel.chip.form.pillars
    assert (*pillar.points[0], pillar.diameter) == pytest.approx((5e-4, 0, 1e-4), rel=1e-3, abs=1e-9)
    assert channel.width * channel.length * 1e6 == pytest.approx(0.8 + np.pi * (0.02 - 0.0025), rel=1e-4)


@pytest.mark.parametrize(
    ("given", "says"), [((0,), "states no unit"), ((6,), "set chamber.mesh_unit"), ((4, 1, 0.1), "Close the loop")]
)
def test_a_drawing_is_never_guessed_at(given, says):
    with pytest.raises(fs.InputError, match=says):
        load(drawing(*given))


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('"sensor"', '"sensor_2"', "no physical group for sensor_1"),
        ('"outlet"', '"symmetry"', "no plane of symmetry"),
        ('"outlet"', '"inlet_2"', "One is fed"),
        ('"inlet"', '"walls"', "no physical group for inlet"),
    ],
)
def test_a_meshs_groups_are_checked(old, new, says):
    path = cylinder(Path("own.msh"), 0.2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(fs.InputError, match=says):
        load({"mesh": "own.msh", "mesh_unit": "mm", "width": "1 mm"}, {})


def test_a_mesh_is_found_beside_its_case_wherever_that_moves():
    Path("first").mkdir()
    case = load({"mesh": str(cylinder(Path("first/own.msh"), 0.2)), "mesh_unit": "mm", "width": "1 mm"}, {})
    fs.save_case(case, "first/case.toml")
    Path("first").rename("second")
    assert fs.load_case("second/case.toml").chip == case.chip
    assert len(case.chip.form.mesh.cells) == len(meshio.read("second/own.msh").get_cells_type("triangle6"))


@pytest.mark.parametrize("name", ["chip.dxf", "own.msh"])
def test_damaged_files_give_a_case_or_an_input_error(name):
    chamber = drawing(4) if name == "chip.dxf" else {"mesh": name, "mesh_unit": "mm", "width": "1 mm"}
    path, rng, refused = Path(name) if name == "chip.dxf" else cylinder(Path(name), 0.3), np.random.default_rng(0), 0
    lines = path.read_text().splitlines()
    for _ in range(25):
        damaged = list(lines)
        damaged[rng.integers(len(lines))] = rng.choice(["", "0", "nan", "-7", "1e308 1 1", "9 9 9 9 9 9 9"])
        path.write_text("\n".join(damaged[: len(lines) if rng.random() < 0.8 else rng.integers(len(lines))]))
        try:
            load(chamber, SPOT if name == "chip.dxf" else {})
        except fs.InputError:
            refused += 1
    assert refused > 2


def test_a_drawn_loop_that_overlaps_a_sensor_is_not_taken_in_silence():
    with pytest.warns(fs.FlowsenseWarning, match="for that sensor"):
        assert len(load(drawing(4), {"spots": [disc(1, 0, 0.22)]}).chip.form.pillars) == 1
