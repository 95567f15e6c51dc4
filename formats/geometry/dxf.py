"""A chamber's outline from a DXF drawing: its outer loop, and the loops inside it."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...model.errors import InputError, needing
from ...model.geometry.chip import Shape
from ..files import read_bytes

MAX_BYTES, MAX_ENTITIES = 50_000_000, 20_000
_CURVES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
_UNREAD = ("SOLID", "TRACE", "3DFACE", "REGION", "3DSOLID", "BODY", "MESH", "MLINE", "MPOLYGON")
_UNITS = {1: 0.0254, 2: 0.3048, 4: 1e-3, 5: 1e-2, 6: 1.0, 9: 2.54e-5, 12: 1e-9, 13: 1e-6}


def read_dxf(path: Path, scale: float | None) -> tuple[Shape, list[Shape]]:
    """In m. `scale` is the size of the drawing's unit, in place of the one that the file states."""
    with needing("ezdxf"):
        import ezdxf.path
    read_bytes(path, MAX_BYTES)
    logger = logging.getLogger("ezdxf")
    level = logger.level
    try:
        logger.setLevel(logging.CRITICAL)
        drawing = ezdxf.readfile(path)
        curves = [ezdxf.path.make_path(own, segments=4) for own in _drawn(drawing, drawing.modelspace(), [0])]
        lines = [
            np.array([(own.x, own.y) for own in curve.flattening(2e-5 * _extent(curve), 1)])
            for curve in curves
            if len(curve) and _extent(curve)
        ]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # on a damaged file, ezdxf raises many kinds
        raise InputError(
            f"{path}: is no readable DXF ({str(error) or type(error).__name__}). Export it again."
        ) from None
    finally:
        logger.setLevel(level)
    if not (scale := scale or _UNITS.get(drawing.header.get("$INSUNITS", 0))):
        raise InputError(f'{path}: states no unit. Add chamber.mesh_unit = "mm", or whichever it has.')
    if not lines or not all(np.isfinite(own).all() for own in lines):
        raise InputError(f"{path}: has no lines, arcs or polylines that can be read. Draw the outline with those.")
    outer, *inner = sorted(_loops(path, lines), key=lambda own: -own.area)
    if stray := [own for own in inner if not outer.intersects(own)]:
        x, y = stray[0].centroid.coords[0]
        raise InputError(f"{path}: has a second outline near ({x:.6g}, {y:.6g}). Remove it, or turn its layer off.")
    return _shape(outer, scale), [_shape(own, scale) for own in inner]


def _extent(curve: Any) -> float:
    return float(np.ptp([(own.x, own.y) for own in curve.control_vertices()], axis=0).max())


def _drawn(drawing: Any, entities: Iterable[Any], count: list[int]) -> Iterator[Any]:
    """The curves on visible layers, with blocks unpacked. Text, dimensions and hatches bound no liquid."""
    for entity in entities:
        count[0] += 1
        if count[0] > MAX_ENTITIES:
            raise InputError(f"has over {MAX_ENTITIES:,} entities. Export the chamber's outline alone.")
        layer = drawing.layers.get(name) if (name := entity.dxf.get("layer", "0")) in drawing.layers else None
        if layer is not None and (layer.is_off() or layer.is_frozen()):
            continue
        if entity.dxftype() == "INSERT":
            for placed in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield from _drawn(drawing, [placed] if placed.mcount > 1 else placed.virtual_entities(), count)
        elif entity.dxftype() in _CURVES:
            yield entity
        elif entity.dxftype() in _UNREAD:
            raise InputError(
                f"has a {entity.dxftype()}, which is not read. Redraw it as a polyline, or turn its layer off."
            )


def _loops(path: Path, lines: list[np.ndarray]) -> list[shapely.Polygon]:
    ends = np.array([own[[0, -1]] for own in lines]).reshape(-1, 2)
    # CAD programs leave the ends of an arc and of a line a little apart.
    nearby = KDTree(ends).query_ball_point(ends, 1e-6 * np.ptp(np.vstack(lines), axis=0).max())
    for own, joined in zip(lines, ends[list(map(min, nearby))].reshape(-1, 2, 2), strict=True):
        own[[0, -1]] = joined
    distinct = dict.fromkeys(shapely.normalize(shapely.LineString(own)) for own in lines)
    loops = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(distinct))))
    for loop in loops:
        if not loop.is_closed or len(loop.coords) < 4:
            x, y = loop.coords[0]
            raise InputError(f"{path}: has a line that ends or branches at ({x:.6g}, {y:.6g}). Close the loop there.")
        if not (region := shapely.Polygon(loop.coords)).is_valid:
            raise InputError(
                f"{path}: has a loop that crosses itself ({shapely.is_valid_reason(region)}). Untangle it."
            )
    return [shapely.Polygon(loop.coords) for loop in loops]


def _shape(loop: shapely.Polygon, scale: float) -> Shape:
    points = np.array(shapely.remove_repeated_points(loop.exterior, 1e-9 * loop.length).coords)[:-1] * scale
    centre = np.array(loop.centroid.coords[0]) * scale
    radii = np.linalg.norm(points - centre, axis=1)
    if len(points) > 50 and np.ptp(radii) < 1e-3 * radii.mean() and loop.area * scale**2 > 3.13 * radii.mean() ** 2:
        return Shape((tuple(centre.tolist()),), 2 * float(radii.mean()))
    return Shape(tuple(map(tuple, points.tolist())))
