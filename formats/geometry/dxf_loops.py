"""The loops that a drawing's lines and filled areas make: the chamber's outline, and those inside it."""

from collections import defaultdict

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...model.errors import InputError
from ...model.geometry.footprints import ON_THE_WALL
from .dxf_view import Fill, View
from .regions import END_GAP, enclosed, extent, merged_fills, place_text, polygons_of

#: An edge traces another if it keeps this near to it, as a share of its extent. A hatch's arcs are off by 1.4e-4.
_TRACING_ERROR = 5e-4
#: An area is clearly larger than another from this ratio on.
_CLEARLY_LARGER = 1.01


def loops_of(view: View, inlet: shapely.LineString | None) -> tuple[list[shapely.Polygon], list[str]]:
    """Return the loops, of which the first is the outline, and notes on what was not read as it shows.

    The `inlet`, if it is known, is in the drawing's unit.
    Raises InputError, without the file's name, unless every line is part of a loop and there is just one outline.
    """
    notes = []
    strokes, solids = _strokes_and_solids(view)
    if strokes:
        near = place_text(strokes[0].coords[0])
        notes.append(
            f"took the wide polyline at {near} for an edge, along its middle. Draw the liquid's edge with no width."
        )
    regions = [region for loop in _closed_lines(view.lines + strokes) for region in enclosed(loop)]
    # Hatches mostly shade what lines bound. They are shapes only where the chamber itself is drawn filled.
    reads_hatches = not _holds_the_outline(regions, view.hatches + solids, inlet)
    regions += _filled_shapes(solids + view.hatches if reads_hatches else solids)
    if not regions:
        raise InputError("shows no lines, arcs, polylines or filled areas in its model space. Draw the outline there.")

    outer, *inner = _distinct_loops(regions)
    if inlet and not _has_inlet(outer, inlet) and any(_has_inlet(loop, inlet) for loop in inner):
        raise InputError(
            f"has a larger loop through {place_text(outer.exterior.coords[0])} than the one that the inlet lies on. "
            "If that is a frame or the chip's edge, remove it, or turn its layer off."
        )
    shapely.prepare(outer)
    for loop in inner:
        if not outer.intersects(loop):
            near = place_text(loop.centroid.coords[0])
            raise InputError(f"has a second outline near {near}. Remove it, or turn its layer off.")
    if not reads_hatches and (edges := _untraced_edges(view.hatches, outer, inner)):
        notes.append(
            f"left out {len(edges)} hatched area(s) in the chamber that no line bounds, as at "
            f"{place_text(edges[0].coords[0])}. Draw the edge of any that is a pillar, or turn their layer off."
        )
    return [outer, *inner], notes


def drawn_as_aids(loops: list[shapely.Polygon], view: View) -> list[shapely.Polygon]:
    """Return the loops that are drawn like construction lines, and not in plain lines as well."""
    if not view.aids:
        return []
    aid_ids = set(map(id, view.aids))
    aids = shapely.STRtree(view.aids)
    plain_lines = shapely.STRtree([line for line in view.lines if id(line) not in aid_ids])

    def runs_along(edge: shapely.LinearRing, lines: shapely.STRtree) -> bool:
        nearby = lines.query(edge, "dwithin", _TRACING_ERROR * extent(edge))
        return _traces(edge, shapely.MultiLineString(list(lines.geometries[nearby])))

    return [loop for loop in loops if runs_along(loop.exterior, aids) and not runs_along(loop.exterior, plain_lines)]


def _has_inlet(loop: shapely.Polygon, inlet: shapely.LineString) -> bool:
    """Return whether the inlet's middle lies on a loop's outer edge."""
    return loop.exterior.dwithin(inlet.centroid, ON_THE_WALL * inlet.length)


def _outer_area(region: shapely.Polygon) -> float:
    return shapely.Polygon(region.exterior).area


def _holds_the_outline(regions: list[shapely.Polygon], fills: list[Fill], inlet: shapely.LineString | None) -> bool:
    """Return whether the chamber is among the regions that lines bound, and not among the filled ones."""
    if not regions:
        return False
    largest = max(regions, key=_outer_area)
    if inlet:
        if _has_inlet(largest, inlet):
            return True
        reach = ON_THE_WALL * inlet.length
        if any(fill.region.boundary.dwithin(inlet.centroid, reach) for fill in fills):
            return False
    return not _lies_on(largest, fills)


def _lies_on(region: shapely.Polygon, fills: list[Fill]) -> bool:
    """Return whether a region lies on a larger filled shape, and so is no outline."""
    point = region.representative_point()
    layers = {fill.layer for fill in fills if fill.region.covers(point)}
    shapes = _filled_shapes([fill for fill in fills if fill.layer in layers])
    least_area = _CLEARLY_LARGER * _outer_area(region)
    return any(_outer_area(shape) > least_area and shape.covers(point) for shape in shapes)


def _filled_shapes(fills: list[Fill]) -> list[shapely.Polygon]:
    """Return the shapes that fills make up. Only those on the same layer merge."""
    layers: dict[str, list[shapely.Polygon]] = defaultdict(list)
    for fill in fills:
        layers[fill.layer] += polygons_of(fill.region)
    return [shape for pieces in layers.values() for shape in merged_fills(pieces)]


def _strokes_and_solids(view: View) -> tuple[list[shapely.LineString], list[Fill]]:
    """Return the centre lines of the wide polylines that stand for edges, and all the other solid areas.

    A wide polyline is an area, such as a channel or a post. But one that runs round the whole chamber, or closes a
    loop of thin lines, is an edge that was drawn with a broad pen.
    """
    centres = [fill.centre for fill in view.solids if fill.centre]
    if not centres:
        return [], view.solids
    lines = view.lines + centres
    gap = END_GAP * extent(lines)
    chains = _chains(_with_ends_joined(lines))
    loops = [chain for chain in chains if _is_loop(chain)]
    thin_lines = shapely.STRtree([_middle(line) for line in view.lines])
    edges = [loop for loop in loops if len(thin_lines.query(loop, "dwithin", gap))]
    if loops:
        largest = max(loops, key=lambda loop: shapely.Polygon(loop.coords).area)
        others = [fill for fill in view.solids if not _is_part_of(fill, largest, gap)]
        # A ring that other channels lead into is itself a channel.
        is_fed = any(fill.centre and not fill.centre.is_closed and fill.centre.intersects(largest) for fill in others)
        if not is_fed and not _lies_on(shapely.Polygon(largest.coords), others + view.hatches):
            edges.append(largest)
    all_edges = shapely.MultiLineString(edges)
    shapely.prepare(all_edges)
    strokes = [fill.centre for fill in view.solids if _is_part_of(fill, all_edges, gap)]
    return strokes, [fill for fill in view.solids if not _is_part_of(fill, all_edges, gap)]


def _middle(line: shapely.LineString) -> shapely.Point:
    return line.interpolate(0.5, normalized=True)


def _is_part_of(fill: Fill, edges: shapely.Geometry, gap: float) -> bool:
    """Return whether a fill is a wide polyline that runs along these edges."""
    return bool(fill.centre and shapely.dwithin(edges, shapely.points(fill.centre.coords), gap).all())


def _closed_lines(lines: list[shapely.LineString]) -> list[shapely.LineString]:
    """Join lines at their ends into closed ones. Raises InputError if any is left open."""
    if not lines:
        return []
    joined = _with_ends_joined(lines)
    chains = _chains(joined)
    open_chains = [chain for chain in chains if not _is_loop(chain)]
    if not open_chains:
        return chains
    # Lines branch where a cut leads to a hole. A mask editor lists them in their order round the polygon.
    runs = _runs(joined)
    if all(map(_is_loop, runs)):
        return runs
    raise InputError(
        f"has a line that ends or branches at {place_text(open_chains[0].coords[0])}. Close the loop there. "
        "If it is a centre line, a mark or part of a title block, remove it, or turn its layer off."
    )


def _is_loop(line: shapely.LineString) -> bool:
    return line.is_closed and len(line.coords) >= 4


def _with_ends_joined(lines: list[shapely.LineString]) -> list[np.ndarray]:
    """Return each line as [point, coordinate], with ends that nearly meet moved together."""
    curves = [shapely.get_coordinates(line) for line in lines]
    ends = np.array([curve[[0, -1]] for curve in curves]).reshape(-1, 2)
    nearby_ends = KDTree(ends).query_ball_point(ends, END_GAP * extent(lines))
    joined_ends = ends[[min(nearby) for nearby in nearby_ends]].reshape(-1, 2, 2)
    for curve, joined in zip(curves, joined_ends, strict=True):
        curve[[0, -1]] = joined
    return curves


def _chains(curves: list[np.ndarray]) -> list[shapely.LineString]:
    """Join curves wherever just two meet. One that was drawn twice counts once."""
    distinct = dict.fromkeys(shapely.normalize(shapely.LineString(curve)) for curve in curves)
    return list(shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(distinct)))))


def _runs(curves: list[np.ndarray]) -> list[shapely.LineString]:
    """Join each curve to the one before it, if it starts where that ends."""
    runs: list[list[np.ndarray]] = []
    for curve in curves:
        if runs and np.array_equal(runs[-1][-1][-1], curve[0]):
            runs[-1].append(curve[1:])
        else:
            runs.append([curve])
    return [shapely.LineString(np.vstack(run)) for run in runs]


def _distinct_loops(regions: list[shapely.Polygon]) -> list[shapely.Polygon]:
    """Return the regions' outer edges and the chamber's holes, largest first. An edge that shows twice counts once.

    No liquid reaches a hole in any other region.
    """
    chamber_area = max(map(_outer_area, regions))
    rings = [region.exterior for region in regions]
    for region in regions:
        if _CLEARLY_LARGER * _outer_area(region) > chamber_area:
            rings += region.interiors
    loops = shapely.polygons(rings)
    first, second = shapely.STRtree(loops).query(loops)
    areas = shapely.area(loops)
    alike = (first < second) & (np.abs(np.log(areas[first] / areas[second])) < np.log(_CLEARLY_LARGER))
    repeats = {
        later
        for earlier, later in zip(first[alike], second[alike], strict=True)
        if _traces(rings[later], rings[earlier])
    }
    return sorted((loop for k, loop in enumerate(loops) if k not in repeats), key=lambda loop: -loop.area)


def _traces(edge: shapely.Geometry, lines: shapely.Geometry) -> bool:
    """Return whether an edge runs along these lines all the way."""
    return lines.buffer(_TRACING_ERROR * extent(edge)).covers(edge)


def _untraced_edges(
    hatches: list[Fill], outer: shapely.Polygon, inner: list[shapely.Polygon]
) -> list[shapely.LinearRing]:
    """Return the edges of hatches that run through the chamber where no loop does."""
    rings = shapely.STRtree([loop.exterior for loop in (outer, *inner)])
    untraced = []
    for hatch in hatches:
        for edge in shapely.get_rings(polygons_of(hatch.region)):
            reach = _TRACING_ERROR * extent(edge)
            nearby = rings.geometries[rings.query(edge, "dwithin", reach)]
            if edge.difference(shapely.union_all(shapely.buffer(nearby, reach))).intersects(outer):
                untraced.append(edge)
    return untraced
