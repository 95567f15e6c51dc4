"""Checks that a user's mesh is the case's rectangle, with every boundary tagged once and in its place."""

from functools import partial

import numpy as np

from ...formats.geometry.cell_checks import check_cells
from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...model.geometry.mesh import CEILING, FLOOR, INLET, OUTLET, SENSORS, Mesh, boundary_tags
from .edges import cell_edges, edge_keys

# How far a node may be from its place, as a share of the chamber's length or height. It allows for a file's rounding.
_POSITION_TOLERANCE = 1e-6
# The units that a mesh of the wrong size may have been drawn in, with their sizes in m.
_LIKELY_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6}
_UNTAGGED = 0


def check_mesh(mesh: Mesh, channel: Channel, scale: float) -> Mesh:
    """Return a first-order 2-D mesh, in m, if it is fit to stand for the channel's rectangle.

    `scale` is the size in m of the unit that the file was read in. The message of an `InputError` is worded to follow
    the file's name.
    """
    _check_extent(mesh, channel, scale)
    check_cells(mesh.kind, mesh.points, mesh.cells, partial(_near, mesh))
    boundary = _boundary_edges(mesh)
    required_tags = _required_tags(mesh, boundary, channel)
    if (required_tags == _UNTAGGED).any():
        raise InputError(
            f"has a boundary inside the chamber {_near(mesh, boundary[required_tags == _UNTAGGED])}. The parabolic "
            "flow profile holds only in a plain rectangle: remove steps, slopes and obstacles, and merge duplicate "
            "nodes."
        )
    _check_tags(mesh, channel, boundary, required_tags)
    return mesh


def _near(mesh: Mesh, entities: np.ndarray) -> str:
    """Say where the first of some cells or edges is. They are given as [entity, node]."""
    x, y = mesh.points[entities[0]].mean(axis=0) * 1e3
    return f"near ({x:.6g}, {y:.6g}) mm"


def _check_extent(mesh: Mesh, channel: Channel, scale: float) -> None:
    low = mesh.points.min(axis=0)
    high = mesh.points.max(axis=0)
    size = np.array([channel.length, channel.height])
    if (np.abs([low, high - size]) <= _POSITION_TOLERANCE * size).all():
        return
    advice = (
        "Draw it as that rectangle, with the inlet's foot at the origin: the parabolic profile holds in no other shape."
    )
    for name, unit in _LIKELY_UNITS.items():
        if np.allclose(high / scale * unit, size, rtol=1e-3, atol=0) and not np.isclose(unit / scale, 1):
            advice = f"It seems to be in {name}: pass --mesh-unit {name}."
    raise InputError(
        f"spans x = {low[0] * 1e3:g} to {high[0] * 1e3:g} mm and y = {low[1] * 1e3:g} to {high[1] * 1e3:g} mm, "
        f"but the case's chamber is {size[0] * 1e3:g} by {size[1] * 1e3:g} mm. {advice}"
    )


def _boundary_edges(mesh: Mesh) -> np.ndarray:
    """Return the edges that only one cell has, as [edge, end], sorted by their keys."""
    edges = cell_edges(mesh).reshape(-1, 2)
    _, first, counts = np.unique(edge_keys(mesh, edges), return_index=True, return_counts=True)
    return edges[first[counts == 1]]


def _required_tags(mesh: Mesh, boundary: np.ndarray, channel: Channel) -> np.ndarray:
    """Return the tag that each boundary edge should have by its place, or `_UNTAGGED` if it is off the rectangle."""
    along, above = (mesh.points[boundary] / [channel.length, channel.height]).transpose(2, 0, 1)
    tags = np.full(len(boundary), _UNTAGGED)
    for tag, offset in ((INLET, along), (OUTLET, along - 1), (CEILING, above - 1), (FLOOR, above)):
        tags[(np.abs(offset) <= _POSITION_TOLERANCE).all(axis=1)] = tag

    on_floor = tags == FLOOR
    middles = along.mean(axis=1)
    for number, span in enumerate(np.array(channel.spans) / channel.length, 1):
        tags[on_floor & (middles > span[0]) & (middles < span[1])] = SENSORS + number
        for sensor_edge in span:
            if on_floor.any() and np.abs(along[on_floor] - sensor_edge).min() > _POSITION_TOLERANCE:
                raise InputError(
                    f"has no node at {sensor_edge * channel.length * 1e3:g} mm on the floor, where the case puts an "
                    f"edge of sensor_{number}. Make the mesh and the case's [sensors] agree."
                )
    return tags


def _check_tags(mesh: Mesh, channel: Channel, boundary: np.ndarray, required_tags: np.ndarray) -> None:
    names = {tag: name for name, tag in boundary_tags(len(channel.spans)).items()}
    boundary_keys = edge_keys(mesh, boundary)
    facet_keys = edge_keys(mesh, mesh.facets)

    distinct_keys, counts = np.unique(facet_keys, return_counts=True)
    if (counts > 1).any():
        repeated = facet_keys == distinct_keys[counts > 1][0]
        both = " and ".join(names[tag] for tag in mesh.tags[repeated])
        raise InputError(f"tags the boundary {_near(mesh, mesh.facets[repeated])} twice, as {both}. Keep one.")

    missing = [names[tag] for tag in np.setdiff1d(required_tags, mesh.tags)]
    if missing:
        raise InputError(f"has no physical group for {', '.join(missing)}. Add a Physical Curve of that name.")

    inside = ~np.isin(facet_keys, boundary_keys)
    if inside.any():
        name = names[mesh.tags[inside][0]]
        raise InputError(f"has the tag {name} inside the fluid {_near(mesh, mesh.facets[inside])}. Remove it there.")

    actual_tags = np.full_like(required_tags, _UNTAGGED)
    actual_tags[np.searchsorted(boundary_keys, facet_keys)] = mesh.tags
    wrong = actual_tags != required_tags
    if wrong.any():
        actual = names.get(actual_tags[wrong][0], "nothing")
        required = names[required_tags[wrong][0]]
        raise InputError(
            f"tags the boundary {_near(mesh, boundary[wrong])} as {actual}, where the case has {required}. "
            f"Tag it {required}."
        )
