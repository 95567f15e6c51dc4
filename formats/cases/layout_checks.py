"""Whether a layout can be a chip. Each fault is recorded by its key, before any meshing."""

import re
from typing import Any

import numpy as np
import shapely

from ...model.geometry.chip import Layout, Shape
from ...model.geometry.footprints import ON_THE_WALL, SLACK, liquid, polygon, size
from .document import Table

#: Where a shape stands in the case: its table, and its key there.
type Place = tuple[Table, str]


def at(point: Any) -> str:
    x, y = np.round(np.ravel(point)[:2] * 1e3, 7) + 0.0
    return f"({x:.6g}, {y:.6g}) mm"


def is_simple(shape: Shape, place: Place) -> bool:
    region = polygon(shape)
    if region.is_valid and region.area > 1e-9 * region.length**2:
        return True
    where = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(region))
    near = f" near {at([float(where[1]), float(where[2])])}" if where else ""
    place[0].fault(place[1], f"crosses itself or has no area{near}; list the corners in their order round it")
    return False


def check_layout(layout: Layout, chamber: Table, pillars: list[Place], spots: list[Place], height: float) -> None:
    outline, posts = shapely.Polygon(layout.outline), list(map(polygon, layout.pillars))
    ends = {"inlet": shapely.LineString(layout.inlet), "outlet": shapely.LineString(layout.outlet)}
    known = len(chamber.faults)
    for post, (table, key) in zip(posts, pillars, strict=True):
        if post.intersection(outline).area < SLACK * post.area:
            table.fault(key, f"the pillar at {at(post.centroid.coords)} lies outside the chamber; move it in")
        for name in (name for name, edge in ends.items() if post.distance(edge) < SLACK * size(post)):
            table.fault(key, f"the pillar at {at(post.centroid.coords)} stands in the {name}; move it clear")
    if len(chamber.faults) > known:
        return
    # No flow worth the name passes a gap this narrow.
    thick = [post.buffer(SLACK * min(height, size(post))) for post in posts]
    if liquid(outline, thick, np.array(layout.inlet)).distance(ends["outlet"].centroid) > SLACK * ends["outlet"].length:
        table, key = pillars[0]
        chamber.fault(key if table is chamber else "pillars", "the pillars block the way to the outlet; leave a gap")
        return
    _check_spots(layout, outline, liquid(outline, posts, np.array(layout.inlet)), spots)


def _check_spots(layout: Layout, outline: shapely.Polygon, wet: shapely.Polygon, places: list[Place]) -> None:
    regions, said = [polygon(spot.shape) for spot in layout.spots], set[tuple[int, str]]()

    def fault(k: int, kind: str, message: str) -> None:
        table, key = places[k]
        # One fault of a kind does for a whole grid.
        if (id(table), kind) not in said:
            said.add((id(table), kind))
            table.fault(key, f"sensor {k + 1}, at {at(regions[k].centroid.coords)}, {message}")

    low, high = np.reshape(outline.bounds, (2, 2))
    for k, region in enumerate(regions):
        slack = SLACK * size(region)
        if (
            not layout.stripes
            and not outline.covers(region)
            and not outline.buffer(ON_THE_WALL * size(region)).covers(region)
        ):
            fault(k, "out", f"reaches outside the chamber, which spans {at(low)} to {at(high)}; move or shrink it")
        elif layout.stripes and (shapely.area(shapely.get_parts(region.intersection(outline))) > 0).sum() > 1:
            fault(k, "twice", "would cross the chamber in several places; give it as a spot")
        elif size(region.intersection(wet)) <= slack:
            fault(k, "dry", "lies where no liquid comes; move it, or the pillars round it")
    for first, second in zip(*shapely.STRtree(regions).query(regions, "intersects"), strict=True):
        if first < second and layout.spots[first].wall == layout.spots[second].wall:
            shared = regions[first].intersection(regions[second])
            if size(shared) > 2 * SLACK * min(size(regions[first]), size(regions[second])):
                fault(second, "overlap", f"overlaps sensor {first + 1}; move them apart")
