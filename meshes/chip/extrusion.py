"""A chip's mesh as a plan and the levels of its layers. Lengths are in chamber heights, as the chip was drawn."""

from dataclasses import dataclass

import numpy as np

from ...model.geometry.mesh import CEILING, CUBE, FLOOR, INLET, MIRROR, OUTLET, SENSORS, SQUARE, WALL, Mesh
from .quads import Quads

_BELOW = (CUBE[:, None, :2] == SQUARE).all(axis=2).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Extrusion:
    """The flow needs no layers round sensors, and has the plan `coarse`. See `Layers` and `Drawing` for the rest.

    `ends` has the inlet's two ends, and the outlet's.
    """

    plan: Quads
    levels: np.ndarray
    coarse: Quads
    parents: np.ndarray
    places: np.ndarray
    flow_levels: np.ndarray
    ends: np.ndarray
    placement: np.ndarray
    twins: np.ndarray

    def unknowns(self, degree: int = 2) -> int:
        return len(self.plan.points) * (degree * (len(self.levels) - 1) + 1)

    def tags(self, plan: Quads) -> np.ndarray:
        return side_tags(plan, self.ends, bool(self.twins.size))

    def solid(self) -> Mesh:
        """Its cells are numbered column by column, from the floor up."""
        sensors = np.where(self.plan.sensors < 0, [FLOOR, CEILING], SENSORS + 1 + self.plan.sensors)
        return _extrude(self.plan, self.tags(self.plan), self.levels, sensors)

    def lower_half(self) -> Mesh:
        """For the flow, which the middle plane mirrors. That plane has the ceiling's tag."""
        faces = np.tile([FLOOR, CEILING], (len(self.coarse.cells), 1))
        return _extrude(self.coarse, self.tags(self.coarse), self.flow_levels, faces)

    def whole(self) -> Mesh:
        """In m and in the case's coordinates, with both halves."""
        mesh = self.solid()
        points, cells, facets, tags = mesh.points, mesh.cells, mesh.facets, mesh.tags
        if self.twins.size:
            off = np.abs(points[:, 1]) > 1e-9
            images, kept = np.where(off, len(points) + np.cumsum(off) - 1, np.arange(len(points))), tags != MIRROR
            points, facets, tags = np.vstack((points, points[off] * [1, -1, 1])), facets[kept], tags[kept]
            turned = (CUBE[:, None] == CUBE[:, [1, 0, 2]]).all(axis=2).argmax(axis=1)
            cells, facets = np.vstack((cells, images[cells][:, turned])), np.vstack((facets, images[facets]))
            tags = np.append(
                tags,
                np.where(tags > SENSORS, SENSORS + 1 + images_of(self.twins)[np.maximum(tags - SENSORS - 1, 0)], tags),
            )
        return Mesh(mesh.kind, in_the_case(points, self.placement), cells, facets, tags.astype(np.int32))


def images_of(twins: np.ndarray) -> np.ndarray:
    """For each sensor that is drawn, the one that mirrors it."""
    images, (absent,) = twins.copy(), np.nonzero(twins != np.arange(len(twins)))
    images[twins[absent]] = absent
    return images


def in_the_case(points: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """From the drawing's coordinates. A third one is the height."""
    flat = points[:, :2] @ placement[:, :2].T + placement[:, 2]
    return np.column_stack((flat, points[:, 2:] * np.linalg.norm(placement[:, 0])))


def side_tags(plan: Quads, ends: np.ndarray, halved: bool) -> np.ndarray:
    """For each of the plan's sides, and 0 for inner ones."""
    nodes, cells = plan.sides
    points, tags = plan.points[nodes] @ [1, 1j], np.full(len(nodes), WALL)
    if halved:
        tags[(np.abs(points.imag) < 1e-9).all(axis=1)] = MIRROR
    for tag, (start, end) in zip((INLET, OUTLET), ends @ [1, 1j], strict=True):
        along = (points - start) / (end - start)
        tags[(np.abs(along.imag) < 3e-3).all(axis=1) & (np.abs(along.real.mean(axis=1) - 0.5) < 0.5)] = tag
    return np.where(cells[:, 1] < 0, tags, 0)


def _extrude(plan: Quads, tags: np.ndarray, levels: np.ndarray, faces: np.ndarray) -> Mesh:
    heights = np.interp(np.arange(2 * len(levels) - 1) / 2, range(len(levels)), levels)
    count, steps = len(heights), np.arange(0, len(heights) - 1, 2)[:, None]
    points = np.column_stack((np.repeat(plan.points, count, axis=0), np.tile(heights, len(plan.points))))
    cells = (count * plan.cells[:, None, _BELOW] + steps + CUBE[:, 2]).reshape(-1, 27)
    sides = (count * plan.sides[0][tags > 0][:, None, [0, 1, 0, 1]] + steps + [0, 0, 2, 2]).reshape(-1, 4)
    facets = np.vstack((sides, count * plan.cells[:, :4], count * plan.cells[:, :4] + count - 1))
    every = np.concatenate((np.repeat(tags[tags > 0], len(steps)), *faces.T))
    return Mesh("hexahedron", points, cells, facets, every.astype(np.int32))
