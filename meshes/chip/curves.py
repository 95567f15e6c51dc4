"""A drawing's lines, cut at their corners, and the nodes along them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...model.errors import InputError
from .drawing import Drawing
from .sizing import Sizes

MAX_SAMPLES = 200_000
_SHARP = np.radians(25)


@dataclass(frozen=True, eq=False)
class Curve:
    """A straight line, or many short ones that stand for a smooth bend."""

    points: np.ndarray

    @cached_property
    def reach(self) -> np.ndarray:
        return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(self.points, axis=0), axis=1)))

    def at(self, reach: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(reach, self.reach, own) for own in self.points.T])

    def radius(self, reach: np.ndarray) -> np.ndarray:
        if len(self.points) == 2:
            return np.full(len(reach), np.inf)
        lengths = np.diff(self.reach)
        bend = _turns(self.points) / np.maximum(lengths[1:], lengths[:-1])
        return 1 / np.maximum(np.interp(reach, self.reach[1:-1], bend), 1e-12)


class SizeField:
    """Sizes that are set at some points, and may grow at a rate with the distance from each."""

    def __init__(self, sources: np.ndarray, growth: float) -> None:
        self.sources, self.growth, self._tree = sources, growth, KDTree(sources[:, :2])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        apart, nearest = self._tree.query(points, range(1, 1 + min(24, len(self.sources))))
        return (self.sources[nearest, 2] + self.growth * apart).min(axis=1)


def _turns(points: np.ndarray) -> np.ndarray:
    sides = np.diff(points @ [1, 1j])
    return np.abs(np.angle(sides[1:] / sides[:-1]))


def _cut(points: np.ndarray, at: np.ndarray) -> list[np.ndarray]:
    return [points[a : b + 1] for a, b in pairwise([0, *(1 + np.flatnonzero(at)), len(points) - 1])]


def curves_of(drawing: Drawing, detail: float) -> list[Curve]:
    """A kink is a corner if it is sharp, or if rounding it off would move the line by much of `detail`."""
    lines = shapely.get_parts(shapely.line_merge(shapely.union_all(shapely.boundary(drawing.faces))))
    ends, found = KDTree(np.vstack((drawing.inlet, drawing.outlet))), []
    for line in (np.array(own.coords) for own in lines):
        for piece in _cut(line, ends.query(line[1:-1])[0] < 3e-3 * detail):
            points = np.array(
                shapely.simplify(shapely.LineString(piece), 1e-7 * detail, preserve_topology=False).coords
            )
            lengths, turns = np.linalg.norm(np.diff(points, axis=0), axis=1), _turns(points)
            shorter, longer = np.sort([lengths[1:], lengths[:-1]], axis=0)
            lopsided = (longer > 4 * shorter) & (longer > 0.3 * detail)
            found += _cut(points, (turns > _SHARP) | lopsided | (turns * shorter > 0.15 * detail))
    return list(map(Curve, found))


def _sampled(curve: Curve, size: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Places along the curve, closer together than the size there; and that size."""
    reach = np.linspace(0, curve.reach[-1], 5)
    while (wide := np.diff(reach) > 0.7 * np.minimum((sizes := size(reach))[1:], sizes[:-1])).any():
        reach = np.union1d(reach, ((reach[1:] + reach[:-1]) / 2)[wide])
        check_count(len(reach))
    return reach, sizes


def check_count(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise InputError(
            "The plan would need millions of cells. Check its sizes and their units, raise --tolerance, or refine less."
        )


def own_sizes(drawing: Drawing, curves: list[Curve], sizes: Sizes) -> np.ndarray:
    """Rows of x, y and the size there, as each curve's sensor, its bend and the gaps beside it call for."""
    lines = np.array([shapely.LineString(own.points) for own in curves])
    tree, middles = shapely.STRtree(lines), shapely.line_interpolate_point(lines, 0.5, normalized=True)
    line, face = shapely.STRtree(drawing.faces).query(middles, "dwithin", 1e-6 * sizes.detail)
    by_sensor, on_face = np.append(sizes.spots, np.inf), np.full(len(lines), np.inf)
    np.minimum.at(on_face, line, by_sensor[drawing.sensors[face]].min(axis=1))
    targets = np.minimum(on_face, sizes.largest)
    for ends in (drawing.inlet, drawing.outlet):
        opening = shapely.LineString(ends)
        on_it = shapely.distance(middles, opening) < 1e-3 * opening.length
        targets[on_it] = np.minimum(targets[on_it], 0.6 * sizes.coarse * opening.length)
    radii = np.array([own.radius(own.reach).min() for own in curves])
    axis = shapely.bounds(lines)[:, 3] < 1e-9 if drawing.twins.size else np.zeros(len(lines), bool)

    def sample(k: int) -> np.ndarray:
        curve, near = curves[k], tree.query(lines[k], "dwithin", targets[k])
        near = near[shapely.distance(lines[near], shapely.multipoints(curve.points[[0, -1]])) > 0]
        others, bend = shapely.multilinestrings(lines[near]), radii[[k, *near]].min()

        def size(reach: np.ndarray) -> np.ndarray:
            radius = curve.radius(reach)
            own = np.minimum(targets[k], min(2.0, 1.1 * sizes.coarse) * radius)
            if not near.size:
                return own
            gap = shapely.distance(shapely.points(curve.at(reach)), others)
            # A slit between bends needs cells that hide their bulge. Slender cells will do between straight edges.
            least = np.sqrt(gap * bend) if bend < np.inf else targets[k] / (4 if on_face[k] < np.inf else 50)
            passage = np.maximum((4 if axis[[k, *near]].any() else 2) * sizes.coarse * gap, least)
            return np.min([own, passage, np.sqrt(2.5 * gap * radius)], axis=0)

        reach, found = _sampled(curve, size)
        return np.column_stack((curve.at(reach), found))

    jutting = _jutting(drawing)
    at_corners = np.column_stack((jutting, np.full(len(jutting), sizes.coarse * max(1.0, sizes.detail / 4))))
    return np.vstack([*map(sample, range(len(curves))), at_corners])


def _jutting(drawing: Drawing) -> np.ndarray:
    """The corners that the flow must turn round."""
    found = [np.empty((0, 2))]
    for ring in shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shapely.union_all(drawing.faces)))):
        points = np.array(shapely.remove_repeated_points(ring, 1e-9 * ring.length).coords)
        sides = np.diff(points @ [1, 1j])
        found.append(points[:-1][np.angle(sides / np.roll(sides, 1)) < -_SHARP])
    return np.vstack(found)


def nodes_along(curve: Curve, field: SizeField) -> np.ndarray:
    """The reach of each node, from end to end."""
    reach, sizes = _sampled(curve, lambda own: field(curve.at(own)))
    count = np.append(0.0, np.cumsum(np.diff(reach) * (1 / sizes[1:] + 1 / sizes[:-1]) / 2))
    # No segment may turn by over a third of a circle.
    cells = max(1, int(count[-1] + 0.6), int(_turns(curve.points).sum() / 2.1) + 1)
    return np.interp(np.linspace(0, count[-1], cells + 1), count, reach)
