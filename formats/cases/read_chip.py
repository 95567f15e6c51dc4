"""The keys that make a chamber a chip, and the rectangle that stands in for it where sizes are judged."""

from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np
import shapely

from ...model.errors import InputError, warn
from ...model.geometry.channel import Channel, StandInChannel
from ...model.geometry.chip import Chip, Edge, Layout, OwnMesh, Point, Shape, Spot, box
from ...model.geometry.duct import peak_over_mean
from ...model.geometry.footprints import SLACK, polygon, size, wetted
from ...model.geometry.mesh import INLET, OUTLET, SENSORS, boundary
from ..units import to_si
from .document import Table
from .layout_checks import Place, at, check_layout, is_simple
from .read_shapes import MAX_CORNERS, read_pillars, read_points, read_spots

type Spans = list[tuple[float, float]]
#: A channel in which nothing flows yet, and its inflow's peak velocity over its mean, if that is known.
type Chamber = tuple[Channel, float | None]

_ROW = ("spans", "count", "start", "length", "spacing")


def read_chip(chamber: Table, sensors: Table, spans: Callable[[float | None], Spans], run_out: float) -> Chamber | None:
    """`spans` reads a row of sensors, for a chamber of some length."""
    known, scale = len(chamber.faults), _scale(chamber)
    if "mesh" in chamber:
        return _own_mesh(chamber, sensors, scale)
    if chamber.entries.get("dimensions", 3) != 3:
        chamber.fault("dimensions", "must be 3 beside spots, an outline or pillars, and is otherwise 2 or 3")
    height, pillars = chamber.quantity("height", "m"), read_pillars(chamber)
    drawn, length = "outline" in chamber, chamber.quantity("length", "m") if "length" in chamber else None
    for key in (key for key in (("width", "length") if drawn else ("inlet", "outlet")) if key in chamber):
        chamber.fault(key, f"has no effect {'beside' if drawn else 'without'} chamber.outline; remove it")
    if scale and not isinstance(chamber.entries.get("outline"), str):
        chamber.fault("mesh_unit", "is the unit of a mesh or a DXF file, and the case names none; remove it")
    stripes = not ("spots" in sensors or "grid" in sensors)
    if not stripes and any(key in sensors for key in _ROW):
        sensors.fault("", "give either spots or a grid, or a row of spans")
    row, spots = (spans(length), []) if stripes else ([], read_spots(sensors.allow(("spots", "grid", *_ROW))))
    sensing = [own.shape for own, _ in spots] + [box(span, (-1.0, 1.0)) for span in row]
    plan = _outline(chamber, scale, pillars, sensing) if drawn else chamber.quantity("width", "m")
    if len(chamber.faults) > known or not (height and plan and (row or spots)):
        return None

    if isinstance(plan, float):
        shapes = [own for own, _ in pillars] + [own.shape for own, _ in spots]
        last = max([end for _, end in row] + [own.ring()[:, 0].max() for own in shapes] + [0.0])
        a, b, c, d = corners = box((0.0, length or float(last) + run_out), (-plan / 2, plan / 2)).points
        plan = corners, (a, d), (b, c)
    if row and abs(plan[1][0][0] - plan[1][1][0]) > SLACK * abs(plan[1][0][1] - plan[1][1][1]):
        sensors.fault("", "spans need an inflow along the first coordinate; in a turned outline, give spots by corners")
        return None
    across = min(y for _, y in plan[0]), max(y for _, y in plan[0])
    spots += [(Spot(box(span, across)), (sensors, "spans")) for span in row]
    layout = Layout(*plan, tuple(own for own, _ in pillars), tuple(own for own, _ in spots), not drawn, stripes)
    check_layout(layout, chamber, [own for _, own in pillars], [own for _, own in spots], height)
    return None if len(chamber.faults) > known else _of_layout(layout, height)


def _scale(chamber: Table) -> float | None:
    if (unit := chamber.get("mesh_unit", str, '"mm"') if "mesh_unit" in chamber else None) is None:
        return None
    try:
        return to_si(f"1 {unit}", "m")
    except InputError:
        chamber.fault("mesh_unit", f"'{unit}' is no length; use one such as m, mm or um")
        return None


def _outline(
    chamber: Table, scale: float | None, pillars: list[tuple[Shape, Place]], sensing: list[Shape]
) -> tuple[tuple[Point, ...], Edge, Edge] | None:
    """Its corners, inlet and outlet. A drawing's inner loops join the `pillars`, unless they show a sensor."""
    hint = ""
    if isinstance(name := chamber.entries["outline"], str):
        from ..geometry.dxf import read_dxf

        if not (loops := chamber.attempt("outline", lambda: read_dxf(Path(name), scale))):
            return None
        corners, hint = tuple(map(tuple, loops[0].ring().tolist())), ". If the unit is wrong, set chamber.mesh_unit"
        drawn = _drawn_pillars(name, loops[1], sensing, [own for own, _ in pillars])
        pillars += [(own, (chamber, "outline")) for own in drawn]
    else:
        corners = read_points(chamber, "outline", 3, MAX_CORNERS) or ()
    ends = {key: read_points(chamber, key, 2, 2) for key in ("inlet", "outlet")}
    if not corners or not is_simple(Shape(corners), (chamber, "outline")):
        return None
    ring = shapely.LinearRing(corners)
    inlet, outlet = (_edge(chamber, key, np.array(own), ring, hint) if own else None for key, own in ends.items())
    if inlet and outlet and shapely.LineString(inlet).intersects(shapely.LineString(outlet)):
        chamber.fault("outlet", "touches the inlet; choose edges with a wall between them")
    return (cast(tuple[Point, ...], corners), inlet, outlet) if inlet and outlet else None


def _drawn_pillars(name: str, loops: list[Shape], sensing: list[Shape], listed: list[Shape]) -> list[Shape]:
    sensors, known = (shapely.STRtree(list(map(polygon, own))) for own in (sensing, listed))
    pillars, doubtful = [], []
    for loop in loops:
        region = polygon(loop)
        if any(region.hausdorff_distance(own) < 0.02 * size(region) for own in known.geometries[known.query(region)]):
            continue
        # A stripe has no end across the flow, so each sensor is taken only as wide as the loop.
        (_, low, _, high), met = region.bounds, sensors.geometries[sensors.query(region, "intersects")]
        met = [own.intersection(shapely.box(-1, low, 1, high)) if own.bounds[3] == 1 else own for own in met]
        likeness = max((own.intersection(region).area / own.union(region).area for own in met), default=0.0)
        if 0 < likeness < 0.95:
            doubtful.append(f"{at(region.centroid.coords)} for {'that sensor' if likeness > 0.5 else 'a pillar'}")
        pillars += [loop] * (likeness <= 0.5)
    if doubtful:
        warn(
            f"{name}: {len(doubtful)} loop(s) overlap a sensor without tracing it. Took the one at {doubtful[0]}. "
            "To be sure, turn their layer off, and list any pillars in the case."
        )
    return pillars


def _edge(chamber: Table, key: str, ends: np.ndarray, ring: shapely.LinearRing, hint: str) -> Edge | None:
    """The outline's own points for the ends as they were typed."""
    corners, slack = np.array(ring.coords), 2 * SLACK * float(np.linalg.norm(ends[1] - ends[0]))
    if ring.buffer(slack).covers(shapely.LineString(ends)):
        nearest = corners[np.linalg.norm(corners - ends[:, None], axis=2).argmin(axis=1)]
        onto = shapely.get_coordinates(ring.interpolate(ring.project(shapely.points(ends))))
        (a, b), (c, d) = np.where(np.linalg.norm(nearest - ends, axis=1)[:, None] <= slack, nearest, onto).tolist()
        return (a, b), (c, d)
    edges = shapely.linestrings(np.stack((corners[:-1], corners[1:]), axis=1))
    k = int(shapely.hausdorff_distance(edges, shapely.LineString(ends)).argmin())
    chamber.fault(
        key, f"is no edge of the outline; the likest runs from {at(corners[k])} to {at(corners[k + 1])}{hint}"
    )
    return None


def _of_layout(layout: Layout, height: float) -> Chamber:
    (region, spots), inlet = wetted(layout), np.array(layout.inlet)
    opening, sizes = float(np.linalg.norm(inlet[1] - inlet[0])), np.array([size(own) for own in spots])
    if height > 20 * opening:
        warn(f"chamber.height is {height / opening:.0f} times the inlet's width. Check the units of both.")
    if layout.duct:
        width, length, spans = opening, layout.outlet[0][0], shapely.bounds(spots)[:, ::2]
    else:
        length = (region.exterior.length - opening - shapely.LineString(layout.outlet).length) / 2
        starts = shapely.distance(spots, shapely.LineString(inlet))
        width, spans = region.area / length, np.column_stack((starts, starts + sizes))
    chip = Chip(layout, tuple(shapely.area(spots).tolist()), tuple(sizes.tolist()), opening * height)
    channel = StandInChannel(height, width, length, tuple(map(tuple, spans.tolist())), 0.0, 0.0, chip=chip)
    return channel, peak_over_mean(opening / height)


def _own_mesh(chamber: Table, sensors: Table, scale: float | None) -> Chamber | None:
    from ..geometry.mesh import read_own_mesh

    for key in (key for key in ("outline", "inlet", "outlet", "pillars") if key in chamber):
        chamber.fault(key, "has no effect beside chamber.mesh; remove one of the two")
    name, unit = chamber.get("mesh", str, '"chip.msh"'), chamber.entries["mesh_unit"] if scale else "m"
    if name is None or not (own := chamber.attempt("mesh", lambda: read_own_mesh(Path(name), unit, scale or 1.0))):
        return None
    flat = own.mesh.dimensions == 2
    if chamber.entries.get("dimensions", own.mesh.dimensions) != own.mesh.dimensions:
        chamber.fault("dimensions", f"the mesh has {own.mesh.dimensions}; remove the key")
    idle = [f"chamber.{key}" for key in ("height", "length", *["width"] * (not flat)) if key in chamber]
    if idle := idle + ["[sensors]"] * bool(sensors.entries):
        warn(f"{name} gives the chamber's sizes and sensors, so these have no effect: {', '.join(idle)}.")
    if not (depth := chamber.quantity("width", "m") if flat else 1.0):
        return None
    channel = _of_mesh(own, depth)
    if not scale and channel.height > 0.02:
        warn(f"{name} is read in metres, and so has a gap of about {channel.height:.2g} m. Set chamber.mesh_unit.")
    return channel, 1.5 if flat else None


def _of_mesh(own: OwnMesh, depth: float) -> StandInChannel:
    mesh, (_, owners) = own.mesh, boundary(own.mesh.kind, own.mesh.cells)
    middles, normals = mesh.points[mesh.facets].mean(axis=1), mesh.facet_normals
    outward = np.sign(((middles - mesh.points[mesh.cells[owners]].mean(axis=1)) * normals).sum(axis=1))
    volume = float(outward @ (middles * normals).sum(axis=1)) / mesh.dimensions
    walls = float(np.linalg.norm(normals, axis=1).sum()) - mesh.area(INLET) - mesh.area(OUTLET)
    tags, inlet = range(SENSORS + 1, int(mesh.tags.max()) + 1), middles[mesh.tags == INLET].mean(axis=0)
    areas, gap = np.array([mesh.area(tag) for tag in tags]), 2 * volume / walls
    sizes = areas ** (1 / (mesh.dimensions - 1))
    starts = np.array([np.linalg.norm(middles[mesh.tags == tag] - inlet, axis=1).min() for tag in tags])
    length = walls / 2 if mesh.dimensions == 2 else float(np.linalg.norm(middles - inlet, axis=1).max())
    chip = Chip(own, tuple((areas * depth).tolist()), tuple(sizes.tolist()), mesh.area(INLET) * depth)
    spans = tuple(zip(starts.tolist(), (starts + sizes).tolist(), strict=True))
    return StandInChannel(gap, volume * depth / (gap * length), length, spans, 0.0, 0.0, chip=chip)
