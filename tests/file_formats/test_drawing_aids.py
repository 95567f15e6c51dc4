"""Frames, centre lines and construction lines in a DXF drawing are named for what they are. Lengths are in mm."""

import warnings

import ezdxf
import pytest

import flowsense as fs

CASE = {
    "format": 1,
    "chamber": {
        "height": "100 um",
        "outline": "chip.dxf",
        "inlet": [["0 mm", "0 mm"], ["0 mm", "1 mm"]],
        "outlet": [["4 mm", "0 mm"], ["4 mm", "1 mm"]],
    },
    "sensors": {"spots": [{"centre": ["3 mm", "0.5 mm"], "diameter": "0.3 mm"}]},
    "flow": {"rate": "5 uL/min"},
    "analyte": {"diffusivity": "1e-10 m^2/s", "concentration": "20 nM"},
    "surface": {"preset": "langmuir"},
    "time": {"end": "30 s", "interval": "2 s"},
}
AIDS = [{"layer": "Defpoints"}, {"layer": "construction"}, {"layer": "Lid"}, {"linetype": "DASHED"}]


@pytest.fixture
def space():
    document = ezdxf.new(setup=["linetypes"], units=4)
    document.layers.add("Construction", plot=False)
    document.layers.add("Lid", linetype="PHANTOM")
    document.modelspace().add_lwpolyline([(0, 0), (4, 0), (4, 1), (0, 1)], close=True)
    return document.modelspace()


def warnings_of(space):
    space.doc.saveas("chip.dxf")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fs.FlowsenseWarning)
        fs.load_case(CASE)
    return [str(warning.message) for warning in caught if warning.category is fs.FlowsenseWarning]


@pytest.mark.parametrize("style", AIDS)
@pytest.mark.parametrize("in_block", [False, True])
def test_a_construction_circle_is_no_pillar_in_silence(space, style, in_block):
    if in_block:
        space.doc.blocks.new("MARK").add_circle((0, 0), 0.2, {"linetype": "BYBLOCK"} if "linetype" in style else {})
        space.add_blockref("MARK", (2, 0.5), style)
    else:
        space.add_circle((2, 0.5), 0.2, style)
    (warning,) = warnings_of(space)
    assert "(2, 0.5) for a pillar" in warning


@pytest.mark.parametrize("style", AIDS)
def test_a_sensor_or_a_plain_pillar_may_be_drawn_over_in_any_style(space, style):
    space.add_circle((3, 0.5), 0.15, style)
    space.add_circle((1, 0.5), 0.1, style)
    space.add_circle((1, 0.5), 0.1)
    space.add_circle((2, 0.5), 0.1, {"layer": "Lid", "linetype": "Continuous"})
    assert not warnings_of(space)


def test_a_frame_is_not_taken_for_a_wrong_unit(space):
    space.add_lwpolyline([(-5, -5), (20, -5), (20, 10), (-5, 10)], close=True)
    with pytest.raises(fs.InputError, match=r"1 fault.*\n.*frame.*layer off"):
        warnings_of(space)


def test_a_centre_line_need_not_be_closed(space):
    space.add_line((-0.5, 0.5), (4.5, 0.5), {"linetype": "CENTER"})
    with pytest.raises(fs.InputError, match=r"centre line.*layer off"):
        warnings_of(space)
