"""The curves of one DXF entity as straight pieces.

Each curve is an array [point, coordinate] with three coordinates, which are those of the block that holds the entity.
"""

import itertools
from collections.abc import Callable
from typing import Any

import ezdxf.path
import numpy as np
from ezdxf.entities import EdgePath, LineEdge, SplineEdge
from ezdxf.lldxf import const
from ezdxf.math import BSpline, Vec3
from ezdxf.render.trace import TraceBuilder
from scipy import interpolate

from .regions import FLATTENING_ERROR

#: Straight pieces to a full circle of a wide polyline. So many stray from it by `FLATTENING_ERROR` of its diameter.
_BAND_SEGMENTS = 360
#: How often a span of a spline may be halved. Eight times are enough for half a circle.
_MOST_HALVINGS = 12


def centre_line(entity: Any) -> np.ndarray:
    """Return the curve of a line, arc, circle, ellipse, spline or polyline, or the edge of a SOLID or a TRACE."""
    if entity.dxftype() == "SPLINE":
        if entity.closed and not entity.control_point_count():
            return _closed_spline_through(np.array(entity.fit_points))
        spline = entity.construction_tool()
        # ezdxf's paths are exact for this usual kind alone. They round the corners of others, or overrun their ends.
        if spline.degree != 3 or spline.is_rational or not spline.is_clamped:
            return _spline_points(spline)
    elif entity.dxftype() == "POLYLINE":
        # A polyline that was smoothed keeps its frame's corners, which are not on the curve.
        entity.vertices[:] = [
            vertex for vertex in entity.vertices if not vertex.dxf.flags & const.VTX_SPLINE_FRAME_CONTROL_POINT
        ]
    return _path_points(ezdxf.path.make_path(entity, segments=4))


def band_edges(entity: Any) -> list[np.ndarray]:
    """Return the edge of each stretch of the band that a wide polyline fills. Any other entity has none."""
    if entity.dxftype() == "LWPOLYLINE":
        elevation = entity.dxf.elevation
    elif entity.dxftype() == "POLYLINE" and entity.is_2d_polyline:
        elevation = Vec3(entity.dxf.elevation).z
    else:
        return []
    if len(entity) < 2 or not entity.has_width:
        return []
    band = TraceBuilder.from_polyline(entity, segments=_BAND_SEGMENTS)
    return [_as_array(edge) for edge in band.polygons_wcs(entity.ocs(), elevation)]


def hatch_edges(hatch: Any) -> list[np.ndarray]:
    """Return the edges of a hatch and of its islands, without the boxes that it leaves free for text."""
    edges = []
    for boundary in hatch.paths.rendering_paths(hatch.dxf.hatch_style):
        if boundary.path_type_flags & const.BOUNDARY_PATH_TEXTBOX:
            continue
        if isinstance(boundary, EdgePath):
            boundary.edges = [piece for edge in boundary.edges for piece in _without_splines(edge)]
        path = ezdxf.path.from_hatch_boundary_path(boundary, hatch.ocs(), hatch.dxf.elevation.z)
        edges += [_path_points(part) for part in path.sub_paths()]
    return edges


def _without_splines(edge: Any) -> list[Any]:
    if not (isinstance(edge, SplineEdge) and edge.control_points):
        return [edge]
    spline = BSpline(edge.control_points, edge.degree + 1, edge.knot_values or None, edge.weights or None)
    pieces = []
    for start, end in itertools.pairwise(_spline_points(spline)):
        piece = LineEdge()
        piece.start, piece.end = Vec3(start).vec2, Vec3(end).vec2
        pieces.append(piece)
    return pieces


def _as_array(vertices: Any) -> np.ndarray:
    return np.array([vertex.xyz for vertex in vertices]).reshape(-1, 3)


def _allowed_error(points: np.ndarray) -> float:
    """Return how far straight pieces may stray from the curve that these points define."""
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is no number")
    return FLATTENING_ERROR * float(np.ptp(points, axis=0).max()) if len(points) else 0.0


def _path_points(path: ezdxf.path.Path) -> np.ndarray:
    error = _allowed_error(_as_array(path.control_vertices()))
    return _as_array(path.flattening(error, 1) if error else [])


def _spline_points(spline: BSpline) -> np.ndarray:
    controls = _as_array(spline.control_points)
    weights = np.array(spline.weights() or np.ones(len(controls)))
    knots = np.array(spline.knots())
    weighted = interpolate.BSpline(knots, np.column_stack((controls * weights[:, None], weights)), spline.degree)

    def curve(parameters: np.ndarray) -> np.ndarray:
        values = weighted(parameters)
        return values[:, :3] / values[:, 3:]

    # The curve runs between these knots. Those beyond them only shape its ends.
    return _sampled(curve, np.unique(knots[spline.degree : len(controls) + 1]), _allowed_error(controls))


def _closed_spline_through(points: np.ndarray) -> np.ndarray:
    """Return the smooth loop through a spline's fit points. Its knots are spaced by chord length, as in CAD."""
    points = points[np.any(points != np.roll(points, -1, axis=0), axis=1)]
    points = np.vstack((points, points[:1]))
    knots = np.append(0.0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    return _sampled(interpolate.CubicSpline(knots, points, bc_type="periodic"), knots, _allowed_error(points))


def _sampled(curve: Callable[[np.ndarray], np.ndarray], parameters: np.ndarray, error: float) -> np.ndarray:
    """Return points of a curve: at these `parameters`, and between them until no chord strays by more than `error`."""
    for _ in range(_MOST_HALVINGS):
        points = curve(parameters)
        steps = np.diff(parameters)
        strays = np.zeros(len(steps), bool)
        # An S-shaped span meets its chord half way, so two other places are tried.
        for share in (1 / 3, 2 / 3):
            on_chord = points[:-1] + share * np.diff(points, axis=0)
            strays |= np.linalg.norm(curve(parameters[:-1] + share * steps) - on_chord, axis=1) > error
        if not strays.any():
            break
        parameters = np.union1d(parameters, (parameters[:-1] + steps / 2)[strays])
    return curve(parameters)
