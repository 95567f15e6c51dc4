"""Whether a user's mesh is the case's chamber, with every boundary tagged once and in its place."""

import numpy as np

from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS
from .chamber import ChamberMesh, boundary_tags

_SLACK = 1e-6


def check_mesh(mesh: ChamberMesh, channel: Channel, scale: float) -> ChamberMesh:
    """`scale` is the size in m of the unit that the file was read in."""
    _check_extent(mesh, channel, scale)
    sides = np.diff(mesh.points[mesh.edges()], axis=2)[:, :, 0]
    following = np.roll(sides, -1, axis=1)
    turns = sides[..., 0] * following[..., 1] - sides[..., 1] * following[..., 0]
    if (bad := ~((turns > 0).all(axis=1) | (turns < 0).all(axis=1))).any():
        raise InputError(f"has a flat or non-convex cell {_near(mesh, mesh.cells[bad])}. Mesh that part again.")

    edges = mesh.edges().reshape(-1, 2)
    keys, first, counts = np.unique(mesh.edge_keys(edges), return_index=True, return_counts=True)
    boundary = edges[first[counts == 1]]
    wanted = _wanted_tags(mesh, boundary, channel)
    if (wanted == 0).any():
        raise InputError(
            f"has a boundary inside the chamber {_near(mesh, boundary[wanted == 0])}. The parabolic flow profile "
            "holds only in a plain rectangle: remove steps, slopes and obstacles, and merge duplicate nodes."
        )
    _check_tags(mesh, channel, keys[counts == 1], boundary, wanted)
    return mesh


def _near(mesh: ChamberMesh, entities: np.ndarray) -> str:
    x, y = mesh.points[entities[0]].mean(axis=0) * 1e3
    return f"near ({x:.6g}, {y:.6g}) mm"


def _check_extent(mesh: ChamberMesh, channel: Channel, scale: float) -> None:
    low, high, size = (
        mesh.points.min(axis=0),
        mesh.points.max(axis=0),
        np.array([channel.length, channel.height]),
    )
    if (np.abs([low, high - size]) <= _SLACK * size).all():
        return
    mend = (
        "Draw it as that rectangle, with the inlet's foot at the origin: the parabolic profile holds in no other shape."
    )
    for name, unit in (("m", 1.0), ("cm", 1e-2), ("mm", 1e-3), ("um", 1e-6)):
        if np.allclose(high / scale * unit, size, rtol=1e-3, atol=0) and not np.isclose(unit / scale, 1):
            mend = f"It seems to be in {name}: pass --mesh-unit {name}."
    raise InputError(
        f"spans x = {low[0] * 1e3:g} to {high[0] * 1e3:g} mm and y = {low[1] * 1e3:g} to {high[1] * 1e3:g} mm, "
        f"but the case's chamber is {size[0] * 1e3:g} by {size[1] * 1e3:g} mm. {mend}"
    )


def _wanted_tags(mesh: ChamberMesh, boundary: np.ndarray, channel: Channel) -> np.ndarray:
    """The tag that each boundary edge should have by its place; 0 off the rectangle."""
    along, above = (mesh.points[boundary] / [channel.length, channel.height]).transpose(2, 0, 1)
    wanted = np.zeros(len(boundary), int)
    for tag, offset in ((INLET, along), (OUTLET, along - 1), (CEILING, above - 1), (FLOOR, above)):
        wanted[(np.abs(offset) <= _SLACK).all(axis=1)] = tag
    floor, middle = wanted == FLOOR, along.mean(axis=1)
    for number, span in enumerate(np.array(channel.spans) / channel.length, 1):
        wanted[floor & (middle > span[0]) & (middle < span[1])] = SENSORS + number
        for edge in span:
            if floor.any() and np.abs(along[floor] - edge).min() > _SLACK:
                raise InputError(
                    f"has no node at {edge * channel.length * 1e3:g} mm on the floor, where the case puts an edge "
                    f"of sensor_{number}. Make the mesh and the case's [sensors] agree."
                )
    return wanted


def _check_tags(
    mesh: ChamberMesh, channel: Channel, keys: np.ndarray, boundary: np.ndarray, wanted: np.ndarray
) -> None:
    names = {tag: name for name, tag in boundary_tags(len(channel.spans)).items()}
    own = mesh.edge_keys(mesh.facets)
    distinct, counts = np.unique(own, return_counts=True)
    if (counts > 1).any():
        twice = own == distinct[counts > 1][0]
        both = " and ".join(names[tag] for tag in mesh.facet_tags[twice])
        raise InputError(f"tags the boundary {_near(mesh, mesh.facets[twice])} twice, as {both}. Keep one.")
    if missing := [names[tag] for tag in np.setdiff1d(wanted, mesh.facet_tags)]:
        raise InputError(f"has no physical group for {', '.join(missing)}. Add a Physical Curve of that name.")
    if (inside := ~np.isin(own, keys)).any():
        name = names[mesh.facet_tags[inside][0]]
        raise InputError(f"has the tag {name} inside the fluid {_near(mesh, mesh.facets[inside])}. Remove it there.")
    found = np.zeros_like(wanted)
    found[np.searchsorted(keys, own)] = mesh.facet_tags
    if (wrong := found != wanted).any():
        has, needs = names.get(found[wrong][0], "nothing"), names[wanted[wrong][0]]
        raise InputError(
            f"tags the boundary {_near(mesh, boundary[wrong])} as {has}, where the case has {needs}. Tag it {needs}."
        )
