"""Whether a layout can be a chip. Each fault is recorded by its key, before any meshing."""

import re
from typing import Any, NamedTuple

import numpy as np
import shapely

from ...model.geometry.chip import Layout, Shape
from ...model.geometry.footprints import ON_THE_WALL, SLACK, hydraulic_width, liquid_plan, polygon
from .document import Table

MAX_SPOTS = 1536
MAX_PILLARS = 2000
#: Of one polygon.
MAX_CORNERS = 20_000
#: Of the outline, the pillars and the spots together. This keeps a stored case within the size limit of a case file.
MAX_TOTAL_CORNERS = 200_000
#: A polygon whose area is under this share of its perimeter squared is a line.
_LEAST_AREA = 1e-9


class Place(NamedTuple):
    """Where a shape stands in the case: its table, and its key there."""

    table: Table
    key: str

    def fault(self, message: str) -> None:
        """Record a fault of the shape."""
        self.table.fault(self.key, message)


def point_text(point: Any) -> str:
    """Write a point, which is in m, for a message."""
    # Adding 0.0 turns -0.0 into 0.0.
    x, y = np.round(np.ravel(point)[:2] * 1e3, 7) + 0.0
    return f"({x:.6g}, {y:.6g}) mm"


def is_simple(shape: Shape, place: Place) -> bool:
    """Return whether a polygon has an area and does not cross itself. If not, record the fault."""
    region = polygon(shape)
    if region.is_valid and region.area > _LEAST_AREA * region.length**2:
        return True
    crossing = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(region))
    near = f" near {point_text([float(crossing[1]), float(crossing[2])])}" if crossing else ""
    place.fault(f"crosses itself or has no area{near}; list the corners in their order round it")
    return False


def check_layout(
    layout: Layout, chamber: Table, pillar_places: list[Place], spot_places: list[Place], height: float
) -> None:
    """Record the faults of a layout: those of its size, or else of its pillars, or else of its sensors."""
    if excess := _excess(layout):
        chamber.fault("outline" if isinstance(chamber.entries.get("outline"), str) else "", excess)
        return
    outline = shapely.Polygon(layout.outline)
    pillars = [polygon(pillar) for pillar in layout.pillars]
    inlet = np.array(layout.inlet)
    outlet = shapely.LineString(layout.outlet)
    openings = {"inlet": shapely.LineString(layout.inlet), "outlet": outlet}

    faults_before = len(chamber.faults)
    for pillar, place in zip(pillars, pillar_places, strict=True):
        if pillar.intersection(outline).area < SLACK * pillar.area:
            place.fault(f"the pillar at {point_text(pillar.centroid.coords)} lies outside the chamber; move it in")
        for name, opening in openings.items():
            if pillar.distance(opening) < SLACK * hydraulic_width(pillar):
                place.fault(f"the pillar at {point_text(pillar.centroid.coords)} stands in the {name}; move it clear")
    if len(chamber.faults) > faults_before:
        return

    # Thickening the pillars closes gaps that are too narrow to pass any flow worth the name.
    thickened = [pillar.buffer(SLACK * min(height, hydraulic_width(pillar))) for pillar in pillars]
    if liquid_plan(outline, thickened, inlet).distance(outlet.centroid) > SLACK * outlet.length:
        first = pillar_places[0]
        # A pillar from a drawing has its place at chamber.outline, and a listed one has a table of its own.
        key = first.key if first.table is chamber else "pillars"
        chamber.fault(key, "the pillars block the way to the outlet; leave a gap")
        return
    _check_spots(layout, outline, liquid_plan(outline, pillars, inlet), spot_places)


def _excess(layout: Layout) -> str | None:
    """Say which limit a layout is over, if any. A stored case lists every shape, so drawn ones count as listed ones."""
    if len(layout.pillars) > MAX_PILLARS:
        return (
            f"gives {len(layout.pillars):,} pillars, with any listed ones, and the limit is {MAX_PILLARS:,}; use fewer"
        )
    shapes = (Shape(layout.outline), *layout.pillars, *(spot.shape for spot in layout.spots))
    polygons = [shape.points for shape in shapes if not shape.diameter]
    finest = max(polygons, key=len)
    if len(finest) > MAX_CORNERS:
        return (
            f"has a polygon of {len(finest):,} corners at {point_text(finest[0])}, and the limit is {MAX_CORNERS:,}; "
            "simplify it"
        )
    total = sum(map(len, polygons))
    if total > MAX_TOTAL_CORNERS:
        return (
            f"the outline, pillars and spots have {total:,} corners in all, and the limit is {MAX_TOTAL_CORNERS:,}; "
            "use circles, or polygons of fewer corners"
        )
    return None


def _check_spots(layout: Layout, outline: shapely.Polygon, wet: shapely.Polygon, places: list[Place]) -> None:
    regions = [polygon(spot.shape) for spot in layout.spots]
    reported: set[tuple[int, str]] = set()

    def fault(sensor: int, kind: str, message: str) -> None:
        # One fault of a kind does for a whole grid.
        place = places[sensor]
        if (id(place.table), kind) not in reported:
            reported.add((id(place.table), kind))
            place.fault(f"sensor {sensor + 1}, at {point_text(regions[sensor].centroid.coords)}, {message}")

    low, high = np.reshape(outline.bounds, (2, 2))
    extent = f"{point_text(low)} to {point_text(high)}"
    for sensor, region in enumerate(regions):
        if not layout.stripes and not _lies_within(region, outline):
            fault(sensor, "outside", f"reaches outside the chamber, which spans {extent}; move or shrink it")
        elif layout.stripes and _part_count(region.intersection(outline)) > 1:
            fault(sensor, "split", "would cross the chamber in several places; give it as a spot")
        elif hydraulic_width(region.intersection(wet)) <= SLACK * hydraulic_width(region):
            fault(sensor, "dry", "lies where no liquid comes; move it, or the pillars round it")
    for first, second in zip(*shapely.STRtree(regions).query(regions, "intersects"), strict=True):
        if first < second and layout.spots[first].wall == layout.spots[second].wall:
            shared = regions[first].intersection(regions[second])
            if hydraulic_width(shared) > 2 * SLACK * min(
                hydraulic_width(regions[first]), hydraulic_width(regions[second])
            ):
                fault(second, "overlap", f"overlaps sensor {first + 1}; move them apart")


def _lies_within(region: shapely.Polygon, outline: shapely.Polygon) -> bool:
    # The first test is much the cheaper, and settles nearly all spots.
    return outline.covers(region) or outline.buffer(ON_THE_WALL * hydraulic_width(region)).covers(region)


def _part_count(region: shapely.Geometry) -> int:
    return int(np.count_nonzero(shapely.area(shapely.get_parts(region)) > 0))
