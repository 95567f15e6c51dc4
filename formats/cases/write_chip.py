"""A chip as the [chamber] and [sensors] tables of a case. A grid is spelt out as spots, and a drawing as points."""

from collections.abc import Callable, Iterable
from typing import Any

from ...model.geometry.channel import Channel
from ...model.geometry.chip import OwnMesh, Point, Shape


def chip_tables(channel: Channel, length: Callable[[float], str]) -> dict[str, Any]:
    def points(own: Iterable[Point]) -> list[list[str]]:
        return [[length(x), length(y)] for x, y in own]

    def shape(own: Shape) -> dict[str, Any]:
        if own.diameter:
            return {"centre": points(own.points)[0], "diameter": length(own.diameter)}
        return {"corners": points(own.points)}

    assert channel.chip
    if isinstance(form := channel.chip.form, OwnMesh):
        depth = {"width": length(channel.width)} if form.mesh.dimensions == 2 else {}
        return {"chamber": {"mesh": form.path, "mesh_unit": form.unit, **depth}}
    chamber: dict[str, Any] = {"dimensions": 3, "height": length(channel.height)}
    if form.duct:
        chamber |= {"width": length(channel.width), "length": length(channel.length)}
    else:
        chamber |= {key: points(getattr(form, key)) for key in ("outline", "inlet", "outlet")}
    if form.pillars:
        chamber["pillars"] = list(map(shape, form.pillars))
    if form.stripes:
        spans = points((own.shape.points[0][0], own.shape.points[1][0]) for own in form.spots)
        return {"chamber": chamber, "sensors": {"spans": spans}}
    spots = [shape(own.shape) | ({} if own.wall == "floor" else {"wall": own.wall}) for own in form.spots]
    return {"chamber": chamber, "sensors": {"spots": spots}}
