"""The directions of a chip's plan, which is its view from above, whichever way the axes of a user's mesh lie."""

from typing import NamedTuple

import numpy as np

from ....model.geometry.chip import Chip, Layout
from ....model.geometry.mesh import INLET, OUTLET, SENSORS, Mesh

# The numbers here are empirical. A facet is level if the cosine between its normal and the height is over this.
_LEVEL = 0.99999
# It is upright if that cosine is under this, since the chords of a curved wall lean a little.
_UPRIGHT = 0.35
# A level facet is floor or ceiling if it is this share of the way from the middle height to the farthest level one.
_OUTERMOST = 0.98
# So many facets, evenly spread over the walls' area, offer their normals for the height.
_TRIED_FACETS = 60
# A direction can be the height if this share of the walls is level.
_MIN_LEVEL_SHARE = 0.05
# Sensors face one way if this share of their area is level.
_FLAT_SENSORS = 0.75
# Shares of the walls that differ by less than this are taken as equal.
_SAME_SHARE = 0.005
# A tube is as thin along an axis as it can be if its variance there is under this many times the least.
_AS_THIN = 1.2
# So many times a tube's whole variance is added along its inflow, so that even a short one is not seen end on.
_END_ON_PENALTY = 1e3
# A direction whose cosine to a coordinate axis is over this is that axis.
_ON_AXIS = 1 - 1e-6


class PlanAxes(NamedTuple):
    """The directions of a plan, as unit vectors in the case's coordinates."""

    #: [to the right / to the top of the picture, coordinate].
    plane: np.ndarray
    #: The height, which the plan does not show. It is None for a 2-D mesh.
    up: np.ndarray | None
    #: What the two axes of the picture are called.
    names: tuple[str, str]

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Return points or velocities, as [..., coordinate], in the plan. A missing or added z counts as 0."""
        count = min(vectors.shape[-1], self.plane.shape[1])
        return vectors[..., :count] @ self.plane[:, :count].T

    @property
    def labels(self) -> dict[str, str]:
        """The axes' labels for a plan in mm, as matplotlib's `set` takes them."""
        return {"xlabel": f"{self.names[0]} [mm]", "ylabel": f"{self.names[1]} [mm]"}


def plan_axes(chip: Chip) -> PlanAxes:
    """Return the axes of a chip's plan. They are the case's if its floor is square to one of them."""
    if isinstance(chip.form, Layout):
        return PlanAxes(np.eye(3)[:2], np.eye(3)[2], ("x", "y"))
    mesh = chip.form.mesh
    up = _height_direction(mesh) if mesh.dimensions == 3 else None
    if up is not None and up.max() < 1:  # the height lies along no coordinate axis
        along = _along_direction(mesh, up)
        return PlanAxes(np.array([along, np.cross(up, along)]), up, ("along", "across"))
    first, second = (axis for axis in range(mesh.dimensions) if up is None or not up[axis])
    # A chip that lies along the second axis is turned, to fit the page.
    extent, passage = np.ptp(mesh.points, axis=0), np.abs(_inlet_to_outlet(mesh))
    if extent[second] > extent[first] and passage[second] > passage[first]:
        first, second = second, first
    return PlanAxes(np.eye(mesh.dimensions)[[first, second]], up, ("xyz"[first], "xyz"[second]))


def _inlet_to_outlet(mesh: Mesh) -> np.ndarray:
    inlet, outlet = (mesh.points[np.unique(mesh.facets[mesh.tags == tag])] for tag in (INLET, OUTLET))
    return outlet.mean(axis=0) - inlet.mean(axis=0)


def _height_direction(mesh: Mesh) -> np.ndarray:
    """Return the unit vector from which a 3-D chip is best seen.

    A chip is a plan that is extruded: its walls are a floor, a ceiling, and sides that stand upright between them. The
    direction that fits this best is taken, and of equals the one that shows the most floor. Flat sensors are seen face
    on, unless another direction does better on both counts.
    """
    is_wall = ~np.isin(mesh.tags, (INLET, OUTLET))
    areas = np.linalg.norm(mesh.facet_normals[is_wall], axis=1)
    normals = mesh.facet_normals[is_wall] / areas[:, None]
    shares = areas / areas.sum()
    sensor_shares = np.where(mesh.tags[is_wall] > SENSORS, areas, 0.0)
    sensor_shares /= sensor_shares.sum()
    middles = mesh.points[mesh.facets[is_wall]].mean(axis=1)

    tried = np.searchsorted(np.cumsum(shares), (np.arange(_TRIED_FACETS) + 0.5) / _TRIED_FACETS)
    directions = np.array([_tidied(normal) for normal in normals[[sensor_shares.argmax(), *tried]]])
    # For each direction: the share of the walls that is level, the share of the sensors that is, and the share of the
    # walls that fits an extruded plan, as floor, ceiling or upright side.
    level, on_sensors, fit = np.empty((3, len(directions)))
    for k, direction in enumerate(directions):
        cosines = np.abs(normals @ direction)
        is_level = cosines > _LEVEL
        heights = (middles @ direction)[is_level]
        is_outermost = np.abs(heights - (heights.min() + heights.max()) / 2) >= _OUTERMOST * np.ptp(heights) / 2
        level[k], on_sensors[k] = shares[is_level].sum(), sensor_shares[is_level].sum()
        fit[k] = shares[is_level][is_outermost].sum() + shares[cosines < _UPRIGHT].sum()

    has_floor = level > _MIN_LEVEL_SHARE
    if not has_floor.any():
        # A tube has no floor, and is seen from where it is thinnest. Of equals, the last axis is taken.
        spread = np.cov(middles.T, aweights=shares)
        inflow = mesh.facet_normals[mesh.tags == INLET][0]
        spread += _END_ON_PENALTY * np.trace(spread) * np.outer(inflow, inflow) / (inflow @ inflow)
        variances, axes = np.linalg.eigh(spread)
        is_thin = np.diag(spread) < _AS_THIN * variances[0]
        return np.eye(3)[is_thin][-1] if is_thin.any() else _tidied(axes[:, 0])
    best = np.where(has_floor & (fit > fit[has_floor].max() - _SAME_SHARE), level, 0).argmax()
    facing = on_sensors.argmax()
    is_outdone = fit[best] > fit[facing] + _SAME_SHARE and level[best] > level[facing]
    return directions[facing if on_sensors[facing] > _FLAT_SENSORS and not is_outdone else best]


def _along_direction(mesh: Mesh, up: np.ndarray) -> np.ndarray:
    """Return the level unit vector along which the liquid enters, or if it comes from above, the longest one."""
    along = mesh.facet_normals[mesh.tags == INLET][0]
    if abs(along @ up) > _UPRIGHT * np.linalg.norm(along):
        flattened = mesh.points - np.outer(mesh.points @ up, up)
        along = np.linalg.eigh(np.cov(flattened.T))[1][:, -1]
    along = along - (along @ up) * up
    return along / np.linalg.norm(along) * np.copysign(1, along @ _inlet_to_outlet(mesh))


def _tidied(direction: np.ndarray) -> np.ndarray:
    """Return a unit vector with its largest coordinate positive, and exactly on an axis if it is all but so."""
    axis = np.abs(direction).argmax()
    return np.eye(3)[axis] if abs(direction[axis]) > _ON_AXIS else direction * np.sign(direction[axis])
