"""A chip meets the same limits however it is given, and one that loads does so again from what is stored."""

import json
from pathlib import Path

import ezdxf
import numpy as np
import pytest

import flowsense as fs
from benchmarks.problems.chip_cases import chip, disc, mm, outlined
from flowsense.formats.cases import document, layout_checks
from flowsense.formats.cases.write_case import case_document

CORNERS = [(0, -15), (30, -15), (30, 15), (0, 15)]
CHAMBER = outlined(0.05, CORNERS, 1)


def load(chamber, sensors=None):
    return fs.load_case(chip(CHAMBER | chamber, sensors or {"spots": [disc(28, 0, 0.2)]}, {"rate": "1 uL/min"}))


def star(count, x=0.0, y=0.0, radius=0.1):
    """Return a polygon of so many corners that is no circle."""
    angles = np.arange(count) * 2 * np.pi / count
    radii = radius * (1 + 0.2 * np.cos(3 * angles))
    return np.column_stack((x + radii * np.cos(angles), y + radii * np.sin(angles))).tolist()


def drawn(count, corners, outline=CORNERS):
    """Draw so many pillars, each with so many corners."""
    drawing = ezdxf.new(units=4)
    drawing.modelspace().add_lwpolyline(outline, close=True)
    drawing.blocks.new("POST").add_lwpolyline(star(corners), close=True)
    for k in range(count):
        drawing.modelspace().add_blockref("POST", (2 + 0.3 * (k // 80), -12 + 0.3 * (k % 80)))
    drawing.saveas("chip.dxf")
    return {"outline": "chip.dxf"}


def assert_loads_again(case):
    fs.save_case(case, "saved.toml")
    for again in (fs.load_case("saved.toml"), fs.load_case(json.loads(json.dumps(case_document(case))))):
        assert len(again.chip.form.pillars) == len(case.chip.form.pillars)
        assert again.channel.width == pytest.approx(case.channel.width, rel=1e-9)


@pytest.mark.parametrize(("in_drawing", "listed"), [(2001, 0), (1999, 2)])
def test_drawn_and_listed_pillars_count_together(in_drawing, listed):
    with pytest.raises(fs.InputError, match=r"2,001 pillars.* limit is 2,000"):
        load(drawn(in_drawing, 3) | {"pillars": [disc(25, y, 0.2) for y in range(listed)]})


@pytest.mark.slow
def test_a_drawn_polygon_has_no_more_corners_than_a_listed_one():
    with pytest.raises(fs.InputError, match=r"chamber.outline: .*20,001 corners.* limit is 20,000"):
        load(drawn(1, 20_001))
    wavy_wall = [(x, 15 + 0.1 * np.sin(np.pi * x)) for x in np.linspace(30, 0, 19_999)]
    with pytest.raises(fs.InputError, match=r"chamber.outline: .*20,001 corners.* limit is 20,000"):
        load(drawn(0, 3, CORNERS[:2] + wavy_wall))


def test_the_corners_of_all_shapes_count_together(monkeypatch):
    monkeypatch.setattr(layout_checks, "MAX_TOTAL_CORNERS", 100)
    chamber = drawn(2, 20) | {"pillars": [{"corners": mm(*star(30, 25))}]}
    assert_loads_again(load(chamber, {"spots": [{"corners": mm(*star(26, 28))}]}))
    with pytest.raises(fs.InputError, match="101 corners in all"):
        load(chamber, {"spots": [{"corners": mm(*star(27, 28))}]})


def test_listed_spots_and_a_grid_count_together():
    grid = {"rows": 32, "columns": 48, "pitch": "0.3 mm", "diameter": "0.1 mm", "first": ["1 mm", "-9 mm"]}
    with pytest.raises(fs.InputError, match="limit is 1,536"):
        load({}, {"spots": [disc(28, 0, 0.2)], "grid": grid})


def test_a_drawn_sliver_is_refused_as_a_listed_one_is():
    drawn(0, 3)
    drawing = ezdxf.readfile("chip.dxf")
    drawing.modelspace().add_lwpolyline([(2, 0), (12, 0), (7, 5e-8)], close=True)
    drawing.save()
    with pytest.raises(fs.InputError, match="has no area"):
        load({"outline": "chip.dxf"})


@pytest.mark.slow
def test_the_most_pillars_load_again_and_the_most_corners_fit_in_a_case_file():
    assert_loads_again(load(drawn(2000, 12)))
    size = Path("saved.toml").stat().st_size
    assert size > 1e6 and size / (2000 * 12) * layout_checks.MAX_TOTAL_CORNERS < document.MAX_BYTES / 2
