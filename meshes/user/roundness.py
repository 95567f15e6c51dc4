"""Finding the sensors that a mesh of straight cells has made into polygons, which no cutting makes round again."""

import logging

import numpy as np

from ...model.case import Case
from ...model.geometry.chip import UserMesh
from ...model.geometry.mesh import FACETS, SENSORS, Mesh, number_rows

# A rim that turns by more than this has a drawn corner. Gmsh gives a circle at least seven sides, which turn by 51.
_CORNER_ANGLE = np.radians(55)
# A disc's mean flux goes at most with the inverse root of its area, so a signal errs by up to this share of the area's
# error.
_AREA_POWER = 0.5


def note_polygonal_sensors(case: Case, tolerance: float) -> None:
    """Tell the user of sensors in their mesh that look like curves of too few sides for the tolerance.

    It is no warning, since the polygons may be meant.
    """
    if not (case.chip and isinstance(case.chip.form, UserMesh)):
        return
    mesh = case.chip.form.mesh
    if mesh.dimensions == 2 or mesh.order == 2:
        return
    tags = range(SENSORS + 1, SENSORS + 1 + case.sensor_count)
    shares = np.array([_area_beside_chords(mesh, tag) for tag in tags])
    numbers = np.flatnonzero(_AREA_POWER * shares > tolerance) + 1
    if numbers.size:
        logging.getLogger("flowsense").info(
            "In your mesh, sensor %s has straight sides, which miss a smooth curve by up to %s of its area. Estimated "
            "errors leave that out. If it is meant to be round, mesh it with Gmsh's Mesh.ElementOrder = 2.",
            ", ".join(map(str, numbers)),
            f"{shares.max():.0%}" if shares.max() >= 0.01 else f"{shares.max():.2%}",
        )


def _area_beside_chords(mesh: Mesh, tag: int) -> float:
    """Return the area between the rim of a group of facets and a smooth curve through it, as a share of the whole.

    An edge of the rim counts as a chord if the rim turns gently at both of its ends.
    """
    facets = mesh.facets[mesh.tags == tag]
    edges = facets[:, FACETS["triangle" if mesh.has_simplices else "quadrilateral"]].reshape(-1, 2)
    (numbers,) = number_rows(edges)
    rim = edges[np.bincount(numbers)[numbers] == 1]
    chords = mesh.points[rim[:, 1]] - mesh.points[rim[:, 0]]
    lengths = np.linalg.norm(chords, axis=1)

    # The two unit vectors that leave a vertex along the rim add up to 2 sin(turn / 2) in length.
    sums = np.zeros_like(mesh.points)
    np.add.at(sums, rim[:, 0], chords / lengths[:, None])
    np.add.at(sums, rim[:, 1], -chords / lengths[:, None])
    turns = 2 * np.arcsin(np.minimum(np.linalg.norm(sums[rim], axis=2) / 2, 1))
    arcs = np.where(turns.max(axis=1) < _CORNER_ANGLE, turns.min(axis=1), 0.0)

    # A shallow segment of a circle has the area chord^2 * angle / 12.
    segments = float(np.sum(lengths**2 * arcs) / 12)
    return segments / (mesh.area(tag) + segments)
