"""A chamber's outline from a DXF drawing: its outer loop, and the loops inside it."""

import itertools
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

MAX_BYTES = 50_000_000
MAX_ENTITIES = 20_000
_CURVE_TYPES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
#: These could bound the liquid, and so are refused rather than passed over.
_UNREAD_TYPES = ("SOLID", "TRACE", "3DFACE", "REGION", "3DSOLID", "BODY", "MESH", "MLINE", "MPOLYGON")
#: The size in m of each unit, by its code in the header's $INSUNITS.
_UNIT_SIZES = {1: 0.0254, 2: 0.3048, 4: 1e-3, 5: 1e-2, 6: 1.0, 9: 2.54e-5, 12: 1e-9, 13: 1e-6}
#: How far straight pieces may stray from a curve, as a share of its extent.
_FLATTENING_ERROR = 2e-5
#: CAD programs leave the ends of an arc and of a line a little apart. This share of the drawing's extent is closed.
_END_GAP = 1e-6
#: Neighbouring corners that are this close, as a share of their loop's length, are one.
_SAME_POINT = 1e-9
# A loop is a circle if it has over so many corners, whose radii agree to this share, and whose area over its radius
# squared is near enough to pi.
_LEAST_CIRCLE_CORNERS = 50
_CIRCLE_ROUNDNESS = 1e-3
_LEAST_CIRCLE_AREA = 3.13


def read_dxf(path: Path, scale: float | None) -> tuple[Shape, list[Shape]]:
    """Return a drawing's outer loop and the loops inside it, in m.

    `scale` is the size of the drawing's unit in m, in place of the one that the file states.
    """
    lines, unit_code = _read_lines(path)
    scale = scale or _UNIT_SIZES.get(unit_code)
    if not scale:
        raise InputError(f'{path}: states no unit. Add chamber.mesh_unit = "mm", or whichever it has.')
    if not lines or not all(np.isfinite(line).all() for line in lines):
        raise InputError(f"{path}: has no lines, arcs or polylines that can be read. Draw the outline with those.")
    outer, *inner = sorted(_join_into_loops(path, lines), key=lambda loop: -loop.area)
    for loop in inner:
        if not outer.intersects(loop):
            x, y = loop.centroid.coords[0]
            raise InputError(f"{path}: has a second outline near ({x:.6g}, {y:.6g}). Remove it, or turn its layer off.")
    return _as_shape(outer, scale), [_as_shape(loop, scale) for loop in inner]


def _read_lines(path: Path) -> tuple[list[np.ndarray], int]:
    """Return each visible curve as [point, coordinate] in the drawing's unit, and that unit's code."""
    with needing("ezdxf"):
        import ezdxf.path
    read_bytes(path, MAX_BYTES)  # for its errors alone: a file that is missing, or too large
    logger = logging.getLogger("ezdxf")
    level = logger.level
    try:
        logger.setLevel(logging.CRITICAL)
        drawing = ezdxf.readfile(path)
        entities = _visible_curves(drawing, drawing.modelspace(), itertools.count(1))
        curves = [ezdxf.path.make_path(entity, segments=4) for entity in entities]
        lines = [_flatten(curve) for curve in curves if len(curve) and _extent(curve)]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # on a damaged file, ezdxf raises many kinds
        raise InputError(
            f"{path}: is no readable DXF ({str(error) or type(error).__name__}). Export it again."
        ) from None
    finally:
        logger.setLevel(level)
    return lines, drawing.header.get("$INSUNITS", 0)


def _extent(curve: Any) -> float:
    return float(np.ptp([(vertex.x, vertex.y) for vertex in curve.control_vertices()], axis=0).max())


def _flatten(curve: Any) -> np.ndarray:
    return np.array([(vertex.x, vertex.y) for vertex in curve.flattening(_FLATTENING_ERROR * _extent(curve), 1)])


def _visible_curves(drawing: Any, entities: Iterable[Any], counter: Iterator[int]) -> Iterator[Any]:
    """Yield the curves on visible layers, with blocks unpacked. Text, dimensions and hatches bound no liquid.

    The `counter` numbers the entities of all blocks together, for the limit.
    """
    for entity in entities:
        if next(counter) > MAX_ENTITIES:
            raise InputError(f"has over {MAX_ENTITIES:,} entities. Export the chamber's outline alone.")
        if _is_hidden(drawing, entity.dxf.get("layer", "0")):
            continue
        if entity.dxftype() == "INSERT":
            # An array of blocks unpacks into single blocks, and each of those into its entities.
            for block in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield from _visible_curves(drawing, [block] if block.mcount > 1 else block.virtual_entities(), counter)
        elif entity.dxftype() in _CURVE_TYPES:
            yield entity
        elif entity.dxftype() in _UNREAD_TYPES:
            raise InputError(
                f"has a {entity.dxftype()}, which is not read. Redraw it as a polyline, or turn its layer off."
            )


def _is_hidden(drawing: Any, layer_name: str) -> bool:
    if layer_name not in drawing.layers:
        return False
    layer = drawing.layers.get(layer_name)
    return layer.is_off() or layer.is_frozen()


def _join_into_loops(path: Path, lines: list[np.ndarray]) -> list[shapely.Polygon]:
    """Join lines at their ends, which are moved together in place. Every line must be part of one simple loop."""
    ends = np.array([line[[0, -1]] for line in lines]).reshape(-1, 2)
    nearby_ends = KDTree(ends).query_ball_point(ends, _END_GAP * np.ptp(np.vstack(lines), axis=0).max())
    joined_ends = ends[[min(nearby) for nearby in nearby_ends]].reshape(-1, 2, 2)
    for line, joined in zip(lines, joined_ends, strict=True):
        line[[0, -1]] = joined
    # A line that was drawn twice counts once.
    distinct = dict.fromkeys(shapely.normalize(shapely.LineString(line)) for line in lines)
    loops = []
    for merged in shapely.get_parts(shapely.line_merge(shapely.MultiLineString(list(distinct)))):
        if not merged.is_closed or len(merged.coords) < 4:
            x, y = merged.coords[0]
            raise InputError(f"{path}: has a line that ends or branches at ({x:.6g}, {y:.6g}). Close the loop there.")
        loop = shapely.Polygon(merged.coords)
        if not loop.is_valid:
            raise InputError(f"{path}: has a loop that crosses itself ({shapely.is_valid_reason(loop)}). Untangle it.")
        loops.append(loop)
    return loops


def _as_shape(loop: shapely.Polygon, scale: float) -> Shape:
    """Return a loop in m: as a circle if it is one, and otherwise by its corners."""
    points = np.array(shapely.remove_repeated_points(loop.exterior, _SAME_POINT * loop.length).coords)[:-1] * scale
    centre = np.array(loop.centroid.coords[0]) * scale
    radii = np.linalg.norm(points - centre, axis=1)
    is_round = len(points) > _LEAST_CIRCLE_CORNERS and np.ptp(radii) < _CIRCLE_ROUNDNESS * radii.mean()
    if is_round and loop.area * scale**2 > _LEAST_CIRCLE_AREA * radii.mean() ** 2:
        return Shape((tuple(centre.tolist()),), 2 * float(radii.mean()))
    return Shape(tuple(map(tuple, points.tolist())))
