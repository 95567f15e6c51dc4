"""A chip as the [chamber] and [sensors] tables of a case. A grid is spelt out as spots, and a drawing as points."""

from collections.abc import Callable, Iterable
from typing import Any

from ...model.geometry.channel import Channel
from ...model.geometry.chip import Point, Shape, UserMesh


def chip_tables(channel: Channel, length: Callable[[float], str]) -> dict[str, Any]:
    """Return the [chamber] and [sensors] tables of a chip's channel. `length` writes a length that is in m."""

    def points(corners: Iterable[Point]) -> list[list[str]]:
        return [[length(x), length(y)] for x, y in corners]

    def shape_keys(shape: Shape) -> dict[str, Any]:
        if shape.diameter:
            return {"centre": points(shape.points)[0], "diameter": length(shape.diameter)}
        return {"corners": points(shape.points)}

    assert channel.chip
    form = channel.chip.form
    if isinstance(form, UserMesh):
        depth = {"width": length(channel.width)} if form.mesh.dimensions == 2 else {}
        kept = {"keep_mesh": True} if form.keep else {}
        return {"chamber": {"mesh": form.path, "mesh_unit": form.unit, **depth, **kept}}
    chamber: dict[str, Any] = {"dimensions": 3, "height": length(channel.height)}
    if form.duct:
        chamber |= {"width": length(channel.width), "length": length(channel.length)}
    else:
        chamber |= {key: points(getattr(form, key)) for key in ("outline", "inlet", "outlet")}
    if form.pillars:
        chamber["pillars"] = [shape_keys(pillar) for pillar in form.pillars]
    if form.stripes:
        # A stripe is a `box`, whose first two corners lie at its start and its end.
        spans = [[length(x) for x, _ in spot.shape.points[:2]] for spot in form.spots]
        return {"chamber": chamber, "sensors": {"spans": spans}}
    spots = []
    for spot in form.spots:
        keys = shape_keys(spot.shape)
        if spot.wall != "floor":
            keys["wall"] = spot.wall
        spots.append(keys)
    return {"chamber": chamber, "sensors": {"spots": spots}}
