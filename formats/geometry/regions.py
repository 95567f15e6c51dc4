"""Regions of the plane from the loops and the filled pieces of a drawing, which is never quite exact."""

from collections.abc import Sequence

import numpy as np
import shapely

from ...model.errors import InputError

#: How far straight pieces may stray from a curve, as a share of its extent.
FLATTENING_ERROR = 2e-5
#: CAD programs leave the ends of an arc and of a line a little apart. This share of the extent is closed.
END_GAP = 1e-6
#: Areas that agree to this share differ only by rounding.
_SAME_AREA = 1e-6
#: A patch that is filled twice is a shape of its own if whole pieces fill this share of it. The rest allows for a
#: mask editor's rounding to its grid.
_WHOLE_PATCH = 0.99
#: Corners stay sharp down to an angle of about 2 over this, in radians.
_MITRE_LIMIT = 1000.0


def extent(geometry: shapely.Geometry | Sequence[shapely.Geometry]) -> float:
    """Return the longer side of the box round one geometry or several."""
    left, bottom, right, top = shapely.total_bounds(geometry)
    return float(max(right - left, top - bottom))


def place_text(point: Sequence[float]) -> str:
    """Write a point of a drawing, in the drawing's unit, for a message."""
    return f"({point[0]:.6g}, {point[1]:.6g})"


def polygons_of(geometry: shapely.Geometry) -> list[shapely.Polygon]:
    """Return the parts of a geometry that have an area."""
    return [part for part in shapely.get_parts(geometry) if part.area > 0]


def filled(edge: np.ndarray) -> shapely.Geometry:
    """Return the area within an edge, which is [point, coordinate] and may cross itself."""
    if len(edge) < 3:
        return shapely.Polygon()
    return shapely.make_valid(shapely.Polygon(edge), method="structure", keep_collapsed=False)


def enclosed(loop: shapely.LineString) -> list[shapely.Polygon]:
    """Return what a closed line encloses. Raises InputError if it crosses itself.

    Mask editors draw a polygon with holes as one line, which goes out to each hole and back along a cut of no width.
    """
    region = shapely.Polygon(loop.coords)
    gap = END_GAP * extent(loop)
    if region.is_valid and shapely.minimum_clearance(region) > gap:
        return [region]
    parts = _without_cuts(filled(shapely.get_coordinates(loop)), gap)
    if region.is_valid and not any(part.interiors for part in parts):
        return [region]
    # Where a line crosses itself, the area that it winds round is not the area that it fills.
    whole = shapely.MultiPolygon(parts)
    if not parts or abs(whole.area - region.area) > _SAME_AREA * region.area + gap * loop.length:
        raise InputError(f"has a loop that crosses itself ({shapely.is_valid_reason(region)}). Untangle it.")
    # A cut leads from edge to edge. Anything else that went with the cuts was drawn to be seen.
    cuts = shapely.get_parts(loop.difference(whole.boundary.buffer(2 * gap)))
    edges_and_cuts = shapely.STRtree([whole.boundary, *cuts])
    for end in (*shapely.get_point(cuts, 0), *shapely.get_point(cuts, -1)):
        if end is not None and len(edges_and_cuts.query(end, "dwithin", 3 * gap)) < 2:
            raise InputError(f"has a loop that doubles back at {place_text(end.coords[0])}. Give that part a width.")
    return parts


def merged_fills(pieces: list[shapely.Polygon]) -> list[shapely.Polygon]:
    """Return the shapes that the filled pieces of one layer make up.

    Pieces that abut or overlap are one shape. But a shape that lies wholly on others stays apart, as it would if all
    were drawn by their edges.
    """
    gap = END_GAP * extent(pieces)
    distinct = np.array(list(dict.fromkeys(shapely.normalize(pieces))))
    shapes = _without_cuts(shapely.union_all(distinct), gap)

    tree = shapely.STRtree(distinct)
    first, second = tree.query(distinct, "intersects")
    overlaps = shapely.intersection(distinct[first[first < second]], distinct[second[first < second]])
    filled_twice = shapely.union_all([part for overlap in overlaps for part in polygons_of(overlap)])
    for patch in _without_cuts(filled_twice, gap):
        # Such a patch is a shape if whole pieces make it up. Otherwise it is where two shapes run into each other.
        within = shapely.union_all(distinct[tree.query(patch.buffer(2 * gap), "covers")])
        if within.area > _WHOLE_PATCH * patch.area:
            shapes += _without_cuts(within, gap)
    return shapes


def _without_cuts(region: shapely.Geometry, gap: float) -> list[shapely.Polygon]:
    """Close the slits in a region that are narrower than `gap`, and drop the corners that they leave on its edges."""
    # Growing closes the slits, and shrinking again puts the other edges back.
    for distance in (gap / 2, -gap / 2):
        # Part by part is far quicker than all at once.
        parts = shapely.buffer(shapely.get_parts(region), distance, join_style="mitre", mitre_limit=_MITRE_LIMIT)
        region = shapely.union_all(parts)

    def straightened(ring: shapely.LinearRing) -> shapely.LinearRing:
        # In its normal form a ring starts at a true corner, which matters since the start is always kept.
        return shapely.normalize(ring).simplify(min(gap, FLATTENING_ERROR * extent(ring)))

    return [
        shapely.Polygon(straightened(part.exterior), [straightened(hole) for hole in part.interiors])
        for part in polygons_of(region)
    ]
