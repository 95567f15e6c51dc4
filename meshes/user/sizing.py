"""How small the cells of a user's mesh must be. All lengths are in m.

The lengths come from the physics, by the rectangle that stands in for the chip. The factors on them were set on random
meshes from Gmsh. The *slack* is the error that a case can bear, over a reference error. The *shear excess* is the
factor by which each sensor's wall shear rate is over that rectangle's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...numerics.forecast.forecast import Forecast
from .. import length_scales

_REFERENCE_ERROR = 1e-2  # at which the slack of a plain case is 1
_SIZE_POWER = 0.2  # of the slack, with which most sizes go

#: A small sensor draws on the liquid all round it, so its depleted layer is at most this share of its width.
_MAX_LAYER_SHARE = 0.4

# The first layer of cells on a sensor, at a slack of 1.
_FIRST_LAYER_SHARE = 0.6  # of the depleted layer, or of the early one
_FIRST_LAYER_POWER = 0.3  # of the slack
_LAYER_GROWTH = 2.4  # from the top of one layer to that of the next
_LEAST_LAYER_GROWTH, _MOST_LAYER_GROWTH = 1.7, 3.0
#: At a sensor's far end, Leveque's solution is within 1% of the inlet level at this many mean thicknesses up.
_DEPLETED_REACH = 2.5

# The cells along a sensor's rim, where the flux is singular.
_RIM_SHARE = 0.04  # of the sensor's width or decay length, at a slack of 1, when transport alone limits binding
_RIM_POWER = 0.7  # of the slack
#: Their size is divided by this power of transport's share of the resistance to binding. A higher power would leave
#: rims uncut in both a coarse and a fine solve, which would then share their error.
_RIM_TRANSPORT_POWER = 0.45
_COLLECTOR_REFINEMENT = 4  # how much finer they get for a solute that the sensors make

# The longest edges, at a slack of 1.
_SENSOR_CELL_SHARE = 0.5  # of the sensor's width
_SATURATION_REFINEMENT = 1.0  # how much shorter they get under a sharp front of saturation
_MAX_CELL_DECAY_LENGTHS = 2
_MIN_TRAVEL_SHARE = 0.15  # however fast the response, they may be this share of the way to the farthest sensor

#: The cells on walls and at creases, which resolve the flow, as a share of the gap at a slack of 1.
_FLOW_CELL_SHARE = 0.9
#: Round a right-angled corner that juts into it, a creeping flow goes with the distance to the power 0.544 (Dean and
#: Montagnon, 1949). Cells there leave an error in the whole flow that goes with their size to twice that power.
JUTTING_POWER = 1.09
#: The cells at such a crease, as a share of the gap at a slack of 1, by the number of dimensions. In 2-D, where a
#: crease is a point, small ones cost little.
_JUTTING_CELL_SHARE = {2: 0.03, 3: 0.27}
#: However loose the target, they are at most this share as thick as those at other creases.
_MOST_JUTTING_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Sizes:
    """The most that the cells of a mesh may measure. Arrays have an entry for each sensor."""

    widths: np.ndarray  # those of the sensors
    on_sensor: np.ndarray  # the longest edge on it
    first_layer: np.ndarray  # the thickness of the cells on it
    at_rim: np.ndarray  # the thickness of the cells round its rim
    wake: float  # how far from a sensor the walls keep their layers
    growth: float  # the factor by which each layer may reach further than the one under it
    reach: float  # how far the solute is depleted from a wall, in first layers
    largest: float  # the longest edge anywhere
    at_wall: float  # the thickness of the cells on any wall, and round any crease
    at_jutting_crease: float  # the same round a crease that juts into the liquid


class Depletion(NamedTuple):
    """What the sensors do to one solute at one flow rate. Arrays have an entry for each sensor."""

    steady: Channel
    solute: int
    layer: np.ndarray  # the thickness of the depleted layer
    reaction_length: float


def depletions(case: Case, expected: Forecast, widths: np.ndarray, shear_excess: np.ndarray | float) -> list[Depletion]:
    """Return the depletion of every solute at every flow rate, over sensors of these widths."""
    found = []
    for solute, solute_channel in enumerate(case.channels):
        for steady in solute_channel.regimes:
            # The stand-in's sensors are as long as the root of their area, which is too long for a stripe.
            leveque = steady.depletion_thickness * np.cbrt(np.minimum(1, widths / steady.sensor_lengths) / shear_excess)
            layer = np.minimum(np.minimum(leveque, steady.height), _MAX_LAYER_SHARE * widths)
            found.append(Depletion(steady, solute, layer, length_scales.reaction_length(steady, expected, solute)))
    return found


def size_cells(
    case: Case, expected: Forecast, target_error: float, widths: np.ndarray, shear_excess: np.ndarray | float = 1.0
) -> Sizes:
    """Return the sizes that aim at a target error, for every solute at every flow rate."""
    needs = [
        _needs(case, expected, target_error, widths, depletion)
        for depletion in depletions(case, expected, widths, shear_excess)
    ]
    return Sizes(
        widths=widths,
        on_sensor=np.min([need.on_sensor for need in needs], axis=0),
        first_layer=np.min([need.first_layer for need in needs], axis=0),
        at_rim=np.min([need.at_rim for need in needs], axis=0),
        wake=max(need.wake for need in needs),
        growth=min(need.growth for need in needs),
        reach=max(need.reach for need in needs),
        largest=min(need.largest for need in needs),
        at_wall=min(need.at_wall for need in needs),
        at_jutting_crease=min(need.at_jutting_crease for need in needs),
    )


def _needs(case: Case, expected: Forecast, target_error: float, widths: np.ndarray, depletion: Depletion) -> Sizes:
    """Return the sizes that one solute needs at one flow rate."""
    steady, solute, layer, reaction_length = depletion
    last_arrival = steady.arrivals.max()
    strictness = expected.strictness * length_scales.front_strictness(steady, last_arrival, expected)
    slack = target_error / _REFERENCE_ERROR / strictness
    coarseness = slack**_SIZE_POWER
    transport_share = length_scales.transport_share(layer, reaction_length)
    decay_length = length_scales.decay_length(steady, layer, reaction_length)

    singularity = np.maximum(transport_share, length_scales.MIN_TRANSPORT_SHARE) ** _RIM_TRANSPORT_POWER
    at_rim = np.minimum(widths, decay_length) * _RIM_SHARE * slack**_RIM_POWER / singularity
    at_rim /= length_scales.slow_flow_refinement(steady)
    if length_scales.is_made_on_sensors(case, solute):
        at_rim /= 1 + _COLLECTOR_REFINEMENT * transport_share**2

    first_layer = np.minimum(layer, length_scales.early_layer(steady, expected))
    first_layer *= _FIRST_LAYER_SHARE * slack**_FIRST_LAYER_POWER

    # A saturation front crosses each cell in turn, so a sharp one needs shorter cells.
    saturation_refinement = 1 + _SATURATION_REFINEMENT * expected.saturation[solute] * transport_share**2
    on_sensor = np.minimum(_SENSOR_CELL_SHARE * widths / saturation_refinement, _MAX_CELL_DECAY_LENGTHS * decay_length)
    travel = max(
        length_scales.travel_length(steady, expected, layer.min()),
        _MIN_TRAVEL_SHARE * last_arrival * steady.mean_velocity,
    )
    flow_slack = target_error / _REFERENCE_ERROR
    at_wall = _FLOW_CELL_SHARE * steady.height * flow_slack**_SIZE_POWER
    at_jutting_crease = _JUTTING_CELL_SHARE[steady.dimensions] * steady.height * flow_slack ** (1 / JUTTING_POWER)
    return Sizes(
        widths=widths,
        on_sensor=coarseness * on_sensor,
        first_layer=first_layer,
        at_rim=at_rim,
        wake=_wake(case, steady, expected, target_error),
        growth=float(np.clip(_LAYER_GROWTH * slack ** (_SIZE_POWER / 2), _LEAST_LAYER_GROWTH, _MOST_LAYER_GROWTH)),
        reach=float(_DEPLETED_REACH * (layer / first_layer).max()),
        largest=coarseness * travel,
        at_wall=at_wall,
        at_jutting_crease=min(at_jutting_crease, _MOST_JUTTING_SHARE * at_wall),
    )


def _wake(case: Case, steady: Channel, expected: Forecast, target_error: float) -> float:
    """Return how far layers must reach from the sensors.

    They join all sensors, since each depletes those behind it. A front creeps along the wall in such a layer too, so
    they cover the whole wall if the signals could show its delay.
    """
    if steady.dimensions == 2 or steady.transit_time > expected.response_time * np.sqrt(target_error):
        return np.inf
    assert case.chip
    centres = case.chip.centres
    return float(minimum_spanning_tree(cdist(centres, centres)).max()) / 2
