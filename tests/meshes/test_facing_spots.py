"""Spots on floor and ceiling whose edges nearly coincide, or cross at a shallow angle."""

import numpy as np
import pytest
import shapely

import flowsense as fs
from benchmarks.problems.chip_cases import chip, disc, duct, mm
from flowsense.fem.domains.planning import piloted_forecast
from flowsense.formats.geometry.cell_checks import check_cells
from flowsense.meshes.chip.drawing import draw_layout
from flowsense.meshes.chip.generate import mesh_chip
from flowsense.meshes.chip.sizing import size_chip

HEIGHT = 5e-5


def spot(corners=0, along=0.0, across=0.0, larger=0.0, turn=0.0):
    """A circle or a regular polygon of radius 0.1 mm, changed by lengths in um. Return it and its area in m^2."""
    radius, centre = round(0.1 + 1e-3 * larger, 6), complex(0.3 + 1e-3 * along, 1e-3 * across)
    if not corners:
        return disc(centre.real, centre.imag, 2 * radius), np.pi * radius**2 * 1e-6
    points = centre + radius * np.exp(1j * (turn + 2 * np.pi * (np.arange(corners) + 0.5) / corners))
    area = corners / 2 * np.sin(2 * np.pi / corners) * radius**2 * 1e-6
    return {"corners": mm(*zip(points.real, points.imag, strict=True))}, area


def check_areas(floor, ceiling):
    spots = [floor[0], ceiling[0] | {"wall": "ceiling"}]
    case = fs.load_case(chip(duct(0.05, 0.3, 0.6), {"spots": spots}, {"rate": "0.5 uL/min"}))
    drawing = draw_layout(case.chip.form, HEIGHT, np.zeros(2, int))
    plan = mesh_chip(drawing, size_chip(case, piloted_forecast(case, 300), 0.005)).plan
    check_cells("quadrilateral", plan.points, plan.cells, str)
    # A cell's area is its corners' polygon, and two thirds of chord times bulge for each side.
    corners, rings = (plan.points[plan.cells[:, nodes]] for nodes in ([0, 1, 3, 2], [0, 4, 1, 6, 3, 7, 2, 5]))
    areas = (4 * shapely.area(shapely.polygons(rings)) - shapely.area(shapely.polygons(corners))) / 3
    areas *= HEIGHT**2 * (1 + drawing.is_half)
    found = [areas[plan.sensors[:, wall] == wall].sum() for wall in (0, 1)]
    assert found == pytest.approx([floor[1], ceiling[1]], rel=4.5e-3, abs=0)
    assert areas.sum() == pytest.approx(0.18e-6, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "change",
    [{"along": 0.3}, {"along": 1}, {"larger": 0.5}, {"corners": 64}, {"corners": 4, "larger": 40.7}],
    ids=str,
)
def test_a_spot_over_a_round_one(change):
    check_areas(spot(), spot(**change))


def random_pair(seed):
    rng = np.random.default_rng(seed)
    along, across, larger, turn = rng.choice([-1, 1], 4) * 10 ** rng.uniform(-1.3, 0.7, 4)
    corners = rng.choice([0, 0, 4, 12, 40, 100])
    upper_corners = corners if rng.random() < 0.7 else rng.choice([0, 30, 64])
    return spot(corners), spot(upper_corners, along, across * rng.integers(2), larger * rng.integers(2), turn / 100)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_spots_out_of_line_at_random(seed):
    check_areas(*random_pair(seed))
