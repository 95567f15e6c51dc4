"""Judging a mesh's cells against the depleted layers and the flow's corners, which no solve on those cells can do.

Solves whose cells are all thicker than a layer miss it alike, whatever their degree, and so agree with each other.
At a corner that juts into the flow they converge so slowly that they nearly do.
"""

import numpy as np

from ...model.case import Case
from ...model.geometry.mesh import SENSORS, Mesh
from ...numerics.forecast.forecast import Forecast
from ..length_scales import transport_share
from .boundary import Boundary
from .layers import cell_thickness
from .pieces import Pieces
from .sizing import JUTTING_POWER, depletions

# A cell that is too thick for a depleted layer resists transport as does a layer of up to this share of its thickness.
# It is empirical.
_RESISTING_SHARE = 0.3
# By Leveque's solution, transport to a sensor goes with this power of the wall shear rate.
_SHEAR_POWER = 1 / 3
# The relative error of the wall shear if the cells at a jutting crease are as thick as the gap. Measured in a well.
_JUTTING_SHEAR_ERROR = 0.3


def unresolved_error(case: Case, expected: Forecast, mesh: Mesh, shear_excess: np.ndarray | float = 1.0) -> np.ndarray:
    """Return, for each sensor, how far off its signal could be for want of cells as thin as its depleted layer.

    That is all that transport does to the signal, as a share of its range: the resistance to binding, and the delay
    of a front along the wall. It is 0 where the cells are thin enough. `shear_excess` is as in `sizing.py`.
    """
    pieces = Pieces.uncut(mesh)
    boundary = Boundary(pieces)
    at_vertices = cell_thickness(pieces, boundary.sensing_walls())
    sensor_tags = SENSORS + 1 + np.arange(case.sensor_count)
    thickness = np.array([at_vertices[boundary.facets[boundary.tags == tag]].max() for tag in sensor_tags])

    errors = []
    for steady, _, layer, reaction_length in depletions(case, expected, boundary.sensor_widths(), shear_excess):
        resistance = transport_share(np.maximum(layer, _RESISTING_SHARE * thickness), reaction_length)
        delay = steady.transit_time / expected.response_time
        errors.append(np.where(thickness > layer, np.minimum(resistance + delay, 1.0), 0.0))
    return np.max(errors, axis=0)


def jutting_shear_error(case: Case, mesh: Mesh) -> float:
    """Return how far off any wall shear rate could be, as a share, for want of small cells at jutting creases."""
    pieces = Pieces.uncut(mesh)
    creases = Boundary(pieces).creases(jutting=True)
    if not len(creases):
        return 0.0
    share_of_gap = min(cell_thickness(pieces, creases).max() / case.channel.height, 1.0)
    return float(_JUTTING_SHEAR_ERROR * share_of_gap**JUTTING_POWER)


def shear_sensitivity(
    case: Case, expected: Forecast, widths: np.ndarray, shear_excess: np.ndarray | float
) -> np.ndarray:
    """Return each sensor's factor from the relative error of its shear to its signal's error, as a share of range."""
    shares = [
        transport_share(found.layer, found.reaction_length)
        for found in depletions(case, expected, widths, shear_excess)
    ]
    return _SHEAR_POWER * np.max(shares, axis=0)
