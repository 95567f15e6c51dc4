"""A chip's outline, from its corners or from a DXF drawing, with its inlet and outlet."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from ...model.errors import warn
from ...model.geometry.chip import Edge, Point, Shape
from ...model.geometry.footprints import SLACK, hydraulic_width, polygon
from .document import Table
from .layout_checks import MAX_CORNERS, Place, is_simple, point_text
from .read_shapes import read_points

#: In m: how far to either side a stripe is taken to reach, until the outline is known.
STRIPE_REACH = 1.0
#: A drawn loop that is this near to a listed pillar, as a share of its width, is that pillar.
_SAME_PILLAR = 0.02
# A loop's likeness to a sensor is the area that they share, over the area that they cover together.
#: Above this likeness a loop shows a sensor, and otherwise it is a pillar.
_SHOWS_A_SENSOR = 0.5
#: From this likeness on it does so beyond doubt.
_TRACES_A_SENSOR = 0.95


class Outline(NamedTuple):
    """A plan's corners in m, its inlet and outlet edges, and any pillars that its drawing shows."""

    corners: tuple[Point, ...]
    inlet: Edge
    outlet: Edge
    drawn_pillars: tuple[Shape, ...] = ()


def read_outline(
    chamber: Table, scale: float | None, listed_pillars: list[Shape], sensors: list[Shape]
) -> Outline | None:
    """Read `chamber.outline`, `inlet` and `outlet`. Return None after a fault.

    `scale` is the size of a drawing's unit in m, if the case gives it. A drawing's inner loops become pillars, unless
    they show one of the `sensors` or of the `listed_pillars`.
    """
    file_name = chamber.entries["outline"]
    inlet_ends = read_points(chamber, "inlet", 2, 2)
    outlet_ends = read_points(chamber, "outlet", 2, 2)
    drawn_pillars: list[Shape] = []
    unit_advice = ""
    if isinstance(file_name, str):
        from ..geometry.dxf import read_dxf

        loops = chamber.attempt(
            "outline", lambda: read_dxf(Path(file_name), scale, inlet_ends, sensors + listed_pillars)
        )
        if not loops:
            return None
        outer_loop, inner_loops = loops
        corners = tuple((x, y) for x, y in outer_loop.ring().tolist())
        drawn_pillars = _pillars_among(inner_loops, sensors, listed_pillars, file_name)
        if not all(pillar.diameter or is_simple(pillar, Place(chamber, "outline")) for pillar in drawn_pillars):
            return None
        unit_advice = ". If the unit is wrong, set chamber.mesh_unit"
    else:
        corners = read_points(chamber, "outline", 3, MAX_CORNERS) or ()
    if not corners or not is_simple(Shape(corners), Place(chamber, "outline")):
        return None

    ring = shapely.LinearRing(corners)
    inlet = _edge_of(ring, np.array(inlet_ends), Place(chamber, "inlet"), unit_advice) if inlet_ends else None
    outlet = _edge_of(ring, np.array(outlet_ends), Place(chamber, "outlet"), unit_advice) if outlet_ends else None
    if not (inlet and outlet):
        return None
    if shapely.LineString(inlet).intersects(shapely.LineString(outlet)):
        chamber.fault("outlet", "touches the inlet; choose edges with a wall between them")
    return Outline(corners, inlet, outlet, tuple(drawn_pillars))


def _pillars_among(loops: list[Shape], sensors: list[Shape], listed: list[Shape], file_name: str) -> list[Shape]:
    """Return the loops that are neither a sensor nor a listed pillar, and warn of any that are in doubt."""
    sensor_tree = shapely.STRtree([polygon(sensor) for sensor in sensors])
    listed_tree = shapely.STRtree([polygon(pillar) for pillar in listed])
    pillars = []
    in_doubt = []
    for loop in loops:
        region = polygon(loop)
        nearby_pillars = listed_tree.geometries[listed_tree.query(region)]
        if any(region.hausdorff_distance(pillar) < _SAME_PILLAR * hydraulic_width(region) for pillar in nearby_pillars):
            continue
        touched = sensor_tree.geometries[sensor_tree.query(region, "intersects")]
        likeness = max((_likeness(region, sensor) for sensor in touched), default=0.0)
        is_pillar = likeness <= _SHOWS_A_SENSOR
        if is_pillar:
            pillars.append(loop)
        if 0 < likeness < _TRACES_A_SENSOR:
            in_doubt.append(f"{point_text(region.centroid.coords)} for {'a pillar' if is_pillar else 'that sensor'}")
    if in_doubt:
        warn(
            f"{file_name}: {len(in_doubt)} loop(s) overlap a sensor without tracing it. Took the one at {in_doubt[0]}. "
            "To be sure, turn their layer off, and list any pillars in the case."
        )
    return pillars


def _likeness(loop: shapely.Polygon, sensor: shapely.Polygon) -> float:
    if sensor.bounds[3] == STRIPE_REACH:
        # Only a stripe reaches that far. It has no end across the flow, so it is taken only as wide as the loop.
        _, low, _, high = loop.bounds
        sensor = sensor.intersection(shapely.box(-STRIPE_REACH, low, STRIPE_REACH, high))
    return sensor.intersection(loop).area / sensor.union(loop).area


def _edge_of(ring: shapely.LinearRing, ends: np.ndarray, place: Place, unit_advice: str) -> Edge | None:
    """Move two typed ends, which may be rounded, onto the outline: to a corner if one is that near."""
    corners = np.array(ring.coords)
    slack = 2 * SLACK * float(np.linalg.norm(ends[1] - ends[0]))
    if ring.buffer(slack).covers(shapely.LineString(ends)):
        nearest_corners = corners[np.linalg.norm(corners - ends[:, None], axis=2).argmin(axis=1)]
        at_a_corner = np.linalg.norm(nearest_corners - ends, axis=1) <= slack
        on_the_ring = shapely.get_coordinates(ring.interpolate(ring.project(shapely.points(ends))))
        start, end = np.where(at_a_corner[:, None], nearest_corners, on_the_ring).tolist()
        return tuple(start), tuple(end)
    edges = shapely.linestrings(np.stack((corners[:-1], corners[1:]), axis=1))
    k = int(shapely.hausdorff_distance(edges, shapely.LineString(ends)).argmin())
    likest = f"from {point_text(corners[k])} to {point_text(corners[k + 1])}"
    place.fault(f"is no edge of the outline; the likest runs {likest}{unit_advice}")
    return None
