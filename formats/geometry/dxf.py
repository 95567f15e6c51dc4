"""A chamber's outline from a DXF drawing: its outer loop, and the loops inside it."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import shapely

from ...model.errors import InputError, needing, warn
from ...model.geometry.chip import Point, Shape
from ...model.geometry.footprints import polygon
from ..files import read_bytes
from .regions import place_text

MAX_BYTES = 50_000_000
#: The most characters of a library's complaint, which may quote the file, that a message repeats.
_MAX_QUOTED = 120
#: The size in m of each unit, by its code in the header's $INSUNITS.
_UNIT_SIZES = {1: 0.0254, 2: 0.3048, 4: 1e-3, 5: 1e-2, 6: 1.0, 9: 2.54e-5, 12: 1e-9, 13: 1e-6}
#: Neighbouring corners that are this close, as a share of their loop's length, are one.
_SAME_POINT = 1e-9
# A loop is a circle if it has over so many corners, whose radii agree to this share, and whose area over its radius
# squared is near enough to pi.
_LEAST_CIRCLE_CORNERS = 50
_CIRCLE_ROUNDNESS = 1e-3
_LEAST_CIRCLE_AREA = 3.13


def read_dxf(
    path: Path, scale: float | None, inlet: Sequence[Point] | None = None, listed: Sequence[Shape] = ()
) -> tuple[Shape, list[Shape]]:
    """Return a drawing's outer loop and the loops inside it, in m. Warn of anything that shows and was left out.

    `scale` is the size of the drawing's unit in m, in place of the one that the file states. The ends of the
    `inlet`, in m, tell a chamber on a hatched ground from a pillar in a hatched chamber. An inner loop that is drawn
    like a construction line gets a warning, unless it touches a sensor or pillar that the case has `listed`.
    """
    with needing("ezdxf"):
        from .dxf_file import open_drawing
        from .dxf_loops import drawn_as_aids, loops_of
        from .dxf_view import view_of
    raw = read_bytes(path, MAX_BYTES)
    with _reading(path):
        drawing = open_drawing(raw)
        view = view_of(drawing)
    # These come first, since what was left out may be why the rest is refused.
    for note in view.notes:
        warn(f"{path}: {note}")
    scale = scale or _UNIT_SIZES.get(drawing.header.get("$INSUNITS", 0))
    if not scale:
        raise InputError(f'{path}: states no unit. Add chamber.mesh_unit = "mm", or whichever it has.')
    with _reading(path):
        loops, notes = loops_of(view, shapely.LineString(np.array(inlet) / scale) if inlet else None)
        aids = drawn_as_aids(loops[1:], view)
    listed_tree = shapely.STRtree([polygon(shape) for shape in listed])
    if unlisted := [aid for aid in aids if not len(listed_tree.query(polygon(_as_shape(aid, scale)), "intersects"))]:
        notes.append(
            f"{len(unlisted)} loop(s) are dashed or not plotted, like construction lines. Took the one at "
            f"{place_text(unlisted[0].centroid.coords[0])} for a pillar. Turn their layer off, or draw them plainly."
        )
    for note in notes:
        warn(f"{path}: {note}")
    outer, *inner = (_as_shape(loop, scale) for loop in loops)
    return outer, inner


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Keep ezdxf's log quiet, and raise any failure as an InputError that names the file."""
    logger = logging.getLogger("ezdxf")
    level = logger.level
    try:
        logger.setLevel(logging.CRITICAL)
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # on a damaged file, ezdxf and shapely raise many kinds
        cause = str(error).strip()[:_MAX_QUOTED] or type(error).__name__
        raise InputError(f"{path}: is no readable DXF ({cause}). Export it again, as DXF.") from None
    finally:
        logger.setLevel(level)


def _as_shape(loop: shapely.Polygon, scale: float) -> Shape:
    """Return a loop in m: as a circle if it is one, and otherwise by its corners."""
    points = np.array(shapely.remove_repeated_points(loop.exterior, _SAME_POINT * loop.length).coords)[:-1] * scale
    centre = np.array(loop.centroid.coords[0]) * scale
    radii = np.linalg.norm(points - centre, axis=1)
    is_round = len(points) > _LEAST_CIRCLE_CORNERS and np.ptp(radii) < _CIRCLE_ROUNDNESS * radii.mean()
    if is_round and loop.area * scale**2 > _LEAST_CIRCLE_AREA * radii.mean() ** 2:
        return Shape((tuple(centre.tolist()),), 2 * float(radii.mean()))
    return Shape(tuple(map(tuple, points.tolist())))
