"""The [chamber] and [sensors] tables of a chip: a layout, or a mesh that the user made."""

from dataclasses import replace
from pathlib import Path

from ...model.errors import InputError, warn
from ...model.geometry.chip import Edge, Layout, Shape, Spot, box
from ...model.geometry.duct import peak_over_mean
from ...model.geometry.footprints import SLACK
from ..units import to_si
from .document import Table
from .layout_checks import Place, check_layout
from .read_outline import STRIPE_REACH, Outline, read_outline
from .read_rectangle import EVEN_ROW_KEYS, PLANAR_PEAK_OVER_MEAN, RUN_OUT, Chamber, read_spans
from .read_shapes import read_pillars, read_spots
from .stand_in import inlet_width, layout_channel, mesh_channel

_SPAN_KEYS = ("spans", *EVEN_ROW_KEYS)
#: A chamber that is higher than this many times its inlet's width probably has a wrong unit.
_MAX_LIKELY_ASPECT = 20
#: A mesh whose gap is over this, in m, probably has a wrong unit too.
_MAX_LIKELY_GAP = 0.02


def read_chip(chamber: Table, sensors: Table) -> Chamber | None:
    """Read a chip from its [chamber] and [sensors] tables. Return None after a fault."""
    faults_before = len(chamber.faults)
    scale = _read_scale(chamber)
    if "mesh" in chamber:
        return _read_user_mesh(chamber, sensors, scale)
    if chamber.entries.get("dimensions", 3) != 3:
        chamber.fault("dimensions", "must be 3 beside spots, an outline or pillars, and is otherwise 2 or 3")
    height = chamber.quantity("height", "m")
    pillars = read_pillars(chamber)
    length = chamber.optional_quantity("length", "m")
    _refuse_unused_keys(chamber, scale)

    is_duct = "outline" not in chamber
    has_stripes = "spots" not in sensors and "grid" not in sensors
    spans = read_spans(sensors, length) if has_stripes else []
    spots = [] if has_stripes else _read_spots_refusing_spans(sensors)
    pillar_shapes = [pillar for pillar, _ in pillars]
    sensor_shapes = [spot.shape for spot, _ in spots] + [box(span, (-STRIPE_REACH, STRIPE_REACH)) for span in spans]
    if is_duct:
        outline = _read_duct(chamber, length, pillar_shapes + sensor_shapes)
    else:
        outline = read_outline(chamber, scale, pillar_shapes, sensor_shapes)
    if len(chamber.faults) > faults_before or not (height and outline and sensor_shapes):
        return None
    if spans and not _lies_across(outline.inlet):
        sensors.fault("", "spans need an inflow along the first coordinate; in a turned outline, give spots by corners")
        return None

    wall_to_wall = (min(y for _, y in outline.corners), max(y for _, y in outline.corners))
    spots += [(Spot(box(span, wall_to_wall)), Place(sensors, "spans")) for span in spans]
    pillars += [(pillar, Place(chamber, "outline")) for pillar in outline.drawn_pillars]
    layout = Layout(
        outline.corners,
        outline.inlet,
        outline.outlet,
        pillars=tuple(pillar for pillar, _ in pillars),
        spots=tuple(spot for spot, _ in spots),
        duct=is_duct,
        stripes=has_stripes,
    )
    check_layout(layout, chamber, [place for _, place in pillars], [place for _, place in spots], height)
    if len(chamber.faults) > faults_before:
        return None
    opening = inlet_width(layout)
    if height > _MAX_LIKELY_ASPECT * opening:
        warn(f"chamber.height is {height / opening:.0f} times the inlet's width. Check the units of both.")
    return Chamber(layout_channel(layout, height), peak_over_mean(opening / height))


def _read_scale(chamber: Table) -> float | None:
    """Return the size of `chamber.mesh_unit` in m, if it is given."""
    unit = chamber.optional("mesh_unit", str, '"mm"')
    if unit is None:
        return None
    try:
        return to_si(f"1 {unit}", "m")
    except InputError:
        chamber.fault("mesh_unit", f"'{unit}' is no length; use one such as m, mm or um")
        return None


def _refuse_unused_keys(chamber: Table, scale: float | None) -> None:
    if "outline" in chamber:
        unused_keys, relation = ("width", "length"), "beside"
    else:
        unused_keys, relation = ("inlet", "outlet"), "without"
    for key in unused_keys:
        if key in chamber:
            chamber.fault(key, f"has no effect {relation} chamber.outline; remove it")
    if scale and not isinstance(chamber.entries.get("outline"), str):
        chamber.fault("mesh_unit", "is the unit of a mesh or a DXF file, and the case names none; remove it")


def _read_spots_refusing_spans(sensors: Table) -> list[tuple[Spot, Place]]:
    if any(key in sensors for key in _SPAN_KEYS):
        sensors.fault("", "give either spots or a grid, or a row of spans")
    return read_spots(sensors.allow(("spots", "grid", *_SPAN_KEYS)))


def _read_duct(chamber: Table, length: float | None, contents: list[Shape]) -> Outline | None:
    """Return the outline of a straight duct. With no `length`, it ends a little after the last of its `contents`."""
    width = chamber.quantity("width", "m")
    if not width:
        return None
    if not length:
        length = float(max([0.0, *(shape.ring()[:, 0].max() for shape in contents)])) + RUN_OUT
    corners = box((0.0, length), (-width / 2, width / 2)).points
    start_right, end_right, end_left, start_left = corners
    return Outline(corners, inlet=(start_right, start_left), outlet=(end_right, end_left))


def _lies_across(edge: Edge) -> bool:
    """Return whether an edge is square to the first coordinate."""
    (x0, y0), (x1, y1) = edge
    return abs(x0 - x1) <= SLACK * abs(y0 - y1)


def _read_user_mesh(chamber: Table, sensors: Table, scale: float | None) -> Chamber | None:
    from ..geometry.mesh import read_user_mesh

    for key in ("outline", "inlet", "outlet", "pillars"):
        if key in chamber:
            chamber.fault(key, "has no effect beside chamber.mesh; remove one of the two")
    name = chamber.get("mesh", str, '"chip.msh"')
    if name is None:
        return None
    unit = chamber.entries["mesh_unit"] if scale else "m"
    user_mesh = chamber.attempt("mesh", lambda: read_user_mesh(Path(name), unit, scale or 1.0))
    if user_mesh is None:
        return None
    user_mesh = replace(user_mesh, keep=bool(chamber.optional("keep_mesh", bool, "true")))
    dimensions = user_mesh.mesh.dimensions
    if chamber.entries.get("dimensions", dimensions) != dimensions:
        chamber.fault("dimensions", f"the mesh has {dimensions}; remove the key")

    sizes_in_mesh = ("height", "length") if dimensions == 2 else ("height", "length", "width")
    unused_keys = [f"chamber.{key}" for key in sizes_in_mesh if key in chamber]
    if sensors.entries:
        unused_keys.append("[sensors]")
    if unused_keys:
        warn(f"{name} gives the chamber's sizes and sensors, so these have no effect: {', '.join(unused_keys)}.")

    depth = chamber.quantity("width", "m") if dimensions == 2 else 1.0
    if not depth:
        return None
    channel = mesh_channel(user_mesh, depth)
    if not scale and channel.height > _MAX_LIKELY_GAP:
        warn(f"{name} is read in metres, and so has a gap of about {channel.height:.2g} m. Set chamber.mesh_unit.")
    return Chamber(channel, PLANAR_PEAK_OVER_MEAN if dimensions == 2 else None)
