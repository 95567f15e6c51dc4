"""A chip's mesh as a plan and the levels of its layers. Lengths are in chamber heights, as the chip was drawn."""

from dataclasses import dataclass

import numpy as np

from ...model.geometry.mesh import CEILING, CUBE_NODES, FLOOR, INLET, MIRROR, OUTLET, SENSORS, SQUARE_NODES, WALL, Mesh
from .quads import Quads

#: The tag of a plan's side that lies between two cells.
INNER = 0
#: For each node of a hexahedron, the node of the plan's cell that it stands over.
_NODE_IN_PLAN = (CUBE_NODES[:, None, :2] == SQUARE_NODES).all(axis=2).argmax(axis=1)
#: A hexahedron's nodes with its first two directions swapped. That turns a mirrored cell the right way out again.
_MIRRORED_NODES = (CUBE_NODES[:, None] == CUBE_NODES[:, [1, 0, 2]]).all(axis=2).argmax(axis=1)
#: A point this near y = 0 lies on the plane of symmetry, but for rounding.
_ON_AXIS = 1e-9
#: A side this near the line of an opening, as a share of the opening's width, lies on it. Drawing may move corners.
_ON_OPENING = 3e-3


@dataclass(frozen=True, eq=False)
class Extrusion:
    """A chip's two meshes of hexahedra: a fine one for the solutes, and a coarser one for the flow.

    Checkpoints store the fields, and those of `Quads`, in their order here. See `fem/domains/layout.py`.
    """

    plan: Quads  # the solutes' plan
    levels: np.ndarray  # the heights that bound the solutes' layers, from 0 to 1
    coarse: Quads  # the flow's plan, which needs no thin cells round sensors
    parents: np.ndarray  # [cell of `plan`]: the cell of `coarse` that it lies in
    places: np.ndarray  # [cell of `plan`, node, coordinate]: where its nodes lie in that cell's unit square
    flow_levels: np.ndarray  # the heights that bound the flow's layers, from 0 to 1/2
    ends: np.ndarray  # [inlet / outlet, end, coordinate]
    placement: np.ndarray  # [2, 3]: a point p of a plan is `placement @ (p, 1)` in the case, in m
    #: [sensor]: the sensor itself if any of it is meshed, or else its mirror image. Empty unless the mesh is a half.
    drawn_as: np.ndarray

    @property
    def is_half(self) -> bool:
        """Whether the chip mirrors itself in y = 0, so that only y > 0 is meshed."""
        return bool(self.drawn_as.size)

    def unknowns(self, degree: int = 2) -> int:
        """Return one solute's number of unknowns. It is exact for quadratics: `degree` counts only across the gap."""
        return len(self.plan.points) * (degree * (len(self.levels) - 1) + 1)

    def tags(self, plan: Quads) -> np.ndarray:
        """Return the tag of each side of either of the two plans, with `INNER` for those off the boundary."""
        return side_tags(plan, self.ends, self.is_half)

    def solute_mesh(self) -> Mesh:
        """Return the solutes' mesh. Its cells are numbered column by column, from the floor up."""
        face_tags = np.where(self.plan.sensors < 0, [FLOOR, CEILING], SENSORS + 1 + self.plan.sensors)
        return _extrude(self.plan, self.tags(self.plan), self.levels, face_tags)

    def flow_mesh(self) -> Mesh:
        """Return the flow's mesh. It ends at the middle plane, which mirrors the flow and has the ceiling's tag."""
        face_tags = np.tile([FLOOR, CEILING], (len(self.coarse.cells), 1))
        return _extrude(self.coarse, self.tags(self.coarse), self.flow_levels, face_tags)

    def whole(self) -> Mesh:
        """Return the solutes' mesh with both halves, in m and in the case's coordinates."""
        mesh = self.solute_mesh()
        if self.is_half:
            mesh = _with_mirror_image(mesh, sensor_mirror_images(self.drawn_as))
        points = to_case_coordinates(mesh.points, self.placement)
        return Mesh(mesh.kind, points, mesh.cells, mesh.facets, mesh.tags.astype(np.int32))


def sensor_mirror_images(drawn_as: np.ndarray) -> np.ndarray:
    """Return for each sensor of a half chip the one that mirrors it, from `Extrusion.drawn_as`."""
    images = drawn_as.copy()
    undrawn = np.flatnonzero(drawn_as != np.arange(len(drawn_as)))
    images[drawn_as[undrawn]] = undrawn
    return images


def to_case_coordinates(points: np.ndarray, placement: np.ndarray) -> np.ndarray:
    """Turn points, as [point, coordinate], from the drawing's coordinates into the case's, in m.

    A third coordinate is the height, and is only scaled.
    """
    in_plan = points[:, :2] @ placement[:, :2].T + placement[:, 2]
    height = np.linalg.norm(placement[:, 0])
    return np.column_stack((in_plan, points[:, 2:] * height))


def side_tags(plan: Quads, openings: np.ndarray, is_half: bool) -> np.ndarray:
    """Return the tag of each of the plan's sides: `INLET`, `OUTLET`, `WALL`, `MIRROR` or `INNER`.

    `openings` is [inlet / outlet, end, coordinate]. With `is_half`, y = 0 is a plane of symmetry.
    """
    sides = plan.sides
    ends = plan.points[sides.ends] @ [1, 1j]
    tags = np.full(len(ends), WALL)
    if is_half:
        tags[(np.abs(ends.imag) < _ON_AXIS).all(axis=1)] = MIRROR
    for tag, (start, end) in zip((INLET, OUTLET), openings @ [1, 1j], strict=True):
        # The opening runs from 0 to 1 on the real axis of this coordinate.
        relative = (ends - start) / (end - start)
        is_in_line = (np.abs(relative.imag) < _ON_OPENING).all(axis=1)
        is_within = np.abs(relative.real.mean(axis=1) - 0.5) < 0.5
        tags[is_in_line & is_within] = tag
    return np.where(sides.on_boundary, tags, INNER)


def _extrude(plan: Quads, tags: np.ndarray, levels: np.ndarray, face_tags: np.ndarray) -> Mesh:
    """Return second-order hexahedra between the levels.

    `tags` has one for each of the plan's sides, and `face_tags` is [cell, floor / ceiling].
    """
    # Each layer has nodes at its middle too. The nodes over one point of the plan are numbered in a run.
    heights = np.interp(np.arange(2 * len(levels) - 1) / 2, range(len(levels)), levels)
    per_column = len(heights)
    layer_starts = np.arange(0, per_column - 1, 2)[:, None]
    points = np.column_stack((np.repeat(plan.points, per_column, axis=0), np.tile(heights, len(plan.points))))
    cells = (per_column * plan.cells[:, None, _NODE_IN_PLAN] + layer_starts + CUBE_NODES[:, 2]).reshape(
        -1, len(CUBE_NODES)
    )

    is_outer = tags != INNER
    outer_ends = plan.sides.ends[is_outer]
    # A side's facet has its two ends at the bottom of a layer, and then at the top, which is two nodes higher.
    side_facets = (per_column * outer_ends[:, None, [0, 1, 0, 1]] + layer_starts + [0, 0, 2, 2]).reshape(-1, 4)
    floor_facets = per_column * plan.cells[:, :4]
    ceiling_facets = floor_facets + per_column - 1
    facets = np.vstack((side_facets, floor_facets, ceiling_facets))
    facet_tags = np.concatenate((np.repeat(tags[is_outer], len(layer_starts)), *face_tags.T))
    return Mesh("hexahedron", points, cells, facets, facet_tags.astype(np.int32))


def _with_mirror_image(half: Mesh, sensor_images: np.ndarray) -> Mesh:
    """Join a half mesh to its mirror image in y = 0. The two share the nodes on that plane."""
    off_axis = np.abs(half.points[:, 1]) > _ON_AXIS
    node_images = np.where(off_axis, len(half.points) + np.cumsum(off_axis) - 1, np.arange(len(half.points)))
    points = np.vstack((half.points, half.points[off_axis] * [1, -1, 1]))
    cells = np.vstack((half.cells, node_images[half.cells][:, _MIRRORED_NODES]))

    stays_outer = half.tags != MIRROR
    facets = half.facets[stays_outer]
    tags = half.tags[stays_outer]
    image_tags = tags.copy()
    on_sensor = tags > SENSORS
    image_tags[on_sensor] = SENSORS + 1 + sensor_images[tags[on_sensor] - SENSORS - 1]
    return Mesh(half.kind, points, cells, np.vstack((facets, node_images[facets])), np.append(tags, image_tags))
