"""How large a chip's cells are, in chamber heights.

The lengths come from the physics. The factors on them were set on random chips, for quadratic elements.

Two numbers carry the target error into the rules. The *slack* is the error that a case can bear, over a reference
error. The *coarseness* goes with a power of the slack, and most sizes in the plan are in proportion to it. A *growth*
is the logarithm of the ratio of one cell's size to that of the cell before it.
"""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel, StandInChannel
from ...model.geometry.chip import Layout
from ...numerics.forecast.forecast import Forecast
from ...numerics.grading import graded_nodes
from .. import length_scales

# From the target error to the slack and the coarseness.
_REFERENCE_ERROR = 1e-2  # at which the slack of a plain case is 1
_REFERENCE_COARSENESS = 1.4  # at a slack of 1
_COARSENESS_POWER = 0.2  # of the slack

#: A small sensor draws on the liquid all round it, so its depleted layer is at most this share of its width.
_MAX_LAYER_SHARE = 0.4

# The cells along a sensor's edge, where the flux is singular.
_EDGE_SHARE = 0.03  # of the sensor's width or decay length, at a slack of 1, when transport alone limits binding
_EDGE_SLACK_POWER = 0.7  # how it grows with the slack
_MAX_EDGE_SHARE = 0.3  # however slow the reaction is
_COLLECTOR_REFINEMENT = 4  # how much finer they get for a solute that the sensors make

# The cells on a sensor and in its wake, at a coarseness of 1.
_SENSOR_CELL_SHARE = 0.6  # of the sensor's width
_SATURATION_REFINEMENT = 0.7  # how much finer they get under a sharp front of saturation
_MAX_CELL_DECAY_LENGTHS = 2

# The largest cell anywhere, at a coarseness of 1.
_MAX_CELL_CHAMBER_SHARE = 0.5  # of the chamber's length or width
_MIN_TRAVEL_SHARE = 0.15  # however fast the response, it may be this share of the way to the farthest sensor

# The cells along side walls, which resolve the flow.
_WALL_CELL_SHARE = 0.45  # of the height, or of half the narrowest opening, at a coarseness of 1
_INERTIA_REYNOLDS = 20  # the inlet's Reynolds number from which inertia shrinks cells markedly
_INERTIA_POWER = 0.25  # and the power of it by which they shrink

# The solutes' layers.
_FIRST_LAYER_SHARE = 0.5  # of the depleted layer, or of the early one
_FIRST_LAYER_EDGE_CELLS = 3  # and at most this many times the thickness of an edge cell, at a slack of 1
_FIRST_LAYER_SLACK_POWER = 0.4  # that limit is divided by this power of the slack
_LAYER_GROWTH = 1.1
_THICKEST_LAYER = 0.5
_THINNEST_FOR_PLUMES = 0.06  # a plume that crosses the gap limits all layers, but to no less than this
_LAYER_COUNT_POWER = -0.14  # their count goes with this power of the slack

# A front that the flow leaves in the chamber keeps the shape of the flow's profile, and lags along every wall.
_STRANDED_WALL_REFINEMENT = 2.5  # how much finer the cells along side walls get
_STRANDED_THICKEST_LAYER = 0.25

# The flow's layers, in the lower half.
_FIRST_FLOW_LAYER = 0.3
_FIRST_FLOW_LAYER_OPENING_SHARE = 0.4  # and at most this share of the narrowest opening
_FLOW_LAYER_GROWTH = 1.0
_THICKEST_FLOW_LAYER = 0.4
_FLOW_LAYER_COUNT_POWER = -0.22  # their count goes with this power of the slack


@dataclass(frozen=True, eq=False)
class Sizes:
    """The sizes of a chip's cells, in chamber heights.

    `on_sensor` and `largest` are sizes of Gmsh's cells, each of which is then halved both ways. `at_edge` and `at_wall`
    are thicknesses of finished cells.
    """

    coarseness: float  # a pure number. Sizes that nothing else sets are in proportion to it
    on_sensor: np.ndarray  # [sensor]: on it and in its wake
    at_edge: np.ndarray  # [sensor]: the thickness of the cells along its edge
    at_wall: float  # the thickness of the cells along side walls
    largest: float
    smallest_feature: float  # the width of the narrowest opening or sensor
    levels: np.ndarray  # the heights that bound the solutes' layers, from 0 to 1
    flow_levels: np.ndarray  # the same for the flow's layers, from 0 to 1/2

    def finer(self, factor: float) -> "Sizes":
        """Return these sizes with the plan's cells smaller by a factor. All layers stay as they are."""
        return replace(
            self, coarseness=self.coarseness / factor, on_sensor=self.on_sensor / factor, largest=self.largest / factor
        )


class _Needs(NamedTuple):
    """The sizes that one solute needs at one flow rate, in m. They mean the same as those of `Sizes`."""

    on_sensor: np.ndarray
    at_edge: np.ndarray
    first_layer: float
    largest: float


def size_chip(case: Case, expected: Forecast, target_error: float, refine: float = 1.0) -> Sizes:
    """Return the sizes that aim at a target error, for every solute at every flow rate.

    The case's chip must have a `Layout`. `refine` divides each size.
    """
    channel = case.channel
    assert isinstance(channel, StandInChannel) and isinstance(channel.chip.form, Layout)
    layout = channel.chip.form
    sensor_widths = np.array(channel.chip.sizes)
    slack = target_error / _REFERENCE_ERROR / expected.strictness

    # A stranded front matters to the mesh if it stays in the chamber for longer than the sensors take to respond.
    feeds_on_front = expected.stranded_time > expected.response_time
    wall_refinement = _STRANDED_WALL_REFINEMENT if feeds_on_front else 1.0
    thickest_layer = _STRANDED_THICKEST_LAYER if feeds_on_front else _THICKEST_LAYER

    needs = []
    for solute, solute_channel in enumerate(case.channels):
        made_on_sensors = length_scales.is_made_on_sensors(case, solute)
        for steady in solute_channel.regimes:
            needs.append(_needs(steady, sensor_widths, expected, solute, slack, made_on_sensors))
            if made_on_sensors:
                thickest_layer = min(thickest_layer, _layer_for_plumes(steady, layout))

    def finest(sizes: list[float] | list[np.ndarray]) -> np.ndarray:
        """Return the least of the sizes that the needs have, in chamber heights."""
        return np.min(sizes, axis=0) / channel.height / refine

    first_layer = float(finest([need.first_layer for need in needs]))
    inertia_refinement = 1.0 if layout.is_straight else _inertia_refinement(channel)
    coarseness = _REFERENCE_COARSENESS * slack**_COARSENESS_POWER / refine / inertia_refinement
    narrowest_opening = np.linalg.norm(np.diff([layout.inlet, layout.outlet], axis=1), axis=2).min() / channel.height
    return Sizes(
        coarseness=coarseness,
        on_sensor=finest([need.on_sensor for need in needs]),
        at_edge=finest([need.at_edge for need in needs]),
        at_wall=_WALL_CELL_SHARE * coarseness * min(1.0, narrowest_opening / 2) / wall_refinement,
        largest=float(finest([need.largest for need in needs])) / inertia_refinement,
        smallest_feature=float(min(narrowest_opening, sensor_widths.min() / channel.height)),
        # `graded_nodes` applies `refine` itself, so the first layer is given without it.
        levels=_solute_levels(layout, first_layer * refine, thickest_layer, slack, refine),
        flow_levels=_flow_levels(narrowest_opening, slack, refine * inertia_refinement),
    )


def _inertia_refinement(channel: Channel) -> float:
    """Inertia thins the flow's boundary layers and draws it out into jets, so cells shrink by this factor."""
    inlet_velocity = channel.flow_rate / channel.inlet_area
    reynolds = inlet_velocity * channel.height * channel.liquid.density / channel.liquid.viscosity
    return (1 + reynolds / _INERTIA_REYNOLDS) ** _INERTIA_POWER


def _layer_for_plumes(steady: Channel, layout: Layout) -> float:
    """Return the thickest layer, in chamber heights, that carries what one sensor makes to one on the opposite wall.

    That sensor sees only the plume's faint tail, which has to be resolved all the way across the gap.
    """
    tail_lengths = [
        length_scales.tail_length(steady, end - start)
        for (source, (start, _)), (collector, (_, end)) in permutations(zip(layout.spots, steady.spans, strict=True), 2)
        if source.wall != collector.wall
    ]
    return max(_THINNEST_FOR_PLUMES, min(tail_lengths, default=np.inf) / steady.height)


def _solute_levels(layout: Layout, first_layer: float, thickest: float, slack: float, refine: float) -> np.ndarray:
    """Return levels that are graded toward the walls with sensors."""
    sensing_walls = {spot.wall for spot in layout.spots}
    grading = (first_layer, _LAYER_GROWTH)
    floor = grading if "floor" in sensing_walls else None
    ceiling = grading if "ceiling" in sensing_walls else None
    # The layers matter most. Their count rises steadily, so that the coarse solve has fewer.
    return graded_nodes(0.0, 1.0, floor, ceiling, thickest, refine * slack**_LAYER_COUNT_POWER)


def _flow_levels(narrowest_opening: float, slack: float, refine: float) -> np.ndarray:
    # In a channel higher than it is wide, the floor's effect on the flow fades within a width.
    first_layer = min(_FIRST_FLOW_LAYER, _FIRST_FLOW_LAYER_OPENING_SHARE * narrowest_opening)
    floor = (first_layer, _FLOW_LAYER_GROWTH)
    return graded_nodes(0.0, 0.5, floor, None, _THICKEST_FLOW_LAYER, refine * slack**_FLOW_LAYER_COUNT_POWER)


def _needs(
    steady: Channel, sensor_widths: np.ndarray, expected: Forecast, solute: int, slack: float, made_on_sensors: bool
) -> _Needs:
    """Return what one solute needs at one flow rate, in m."""
    last_arrival = steady.arrivals.max()
    slack /= length_scales.front_strictness(steady, last_arrival, expected)
    coarseness = _REFERENCE_COARSENESS * slack**_COARSENESS_POWER

    # These arrays have one entry for each sensor.
    layer = np.minimum(np.minimum(steady.depletion_thickness, steady.height), _MAX_LAYER_SHARE * sensor_widths)
    reaction_length = length_scales.reaction_length(steady, expected, solute)
    transport_share = length_scales.transport_share(layer, reaction_length)
    decay_length = length_scales.decay_length(steady, layer, reaction_length)

    singularity = np.maximum(transport_share, length_scales.MIN_TRANSPORT_SHARE) ** length_scales.SINGULARITY_POWER
    edge_share = np.minimum(_MAX_EDGE_SHARE, _EDGE_SHARE * slack**_EDGE_SLACK_POWER / singularity)
    collector_refinement = 1 + _COLLECTOR_REFINEMENT * transport_share**2 if made_on_sensors else 1.0
    at_edge = np.minimum(sensor_widths, decay_length) * edge_share
    at_edge /= length_scales.slow_flow_refinement(steady) * collector_refinement

    first_layers = np.minimum(
        _FIRST_LAYER_SHARE * np.minimum(layer, length_scales.early_layer(steady, expected)),
        _FIRST_LAYER_EDGE_CELLS * at_edge / slack**_FIRST_LAYER_SLACK_POWER,
    )

    # A saturation front crosses each cell in turn.
    saturation_refinement = 1 + _SATURATION_REFINEMENT * expected.saturation[solute] * transport_share**2
    on_sensor = np.minimum(
        _SENSOR_CELL_SHARE * sensor_widths / saturation_refinement, _MAX_CELL_DECAY_LENGTHS * decay_length
    )

    travel = max(
        length_scales.travel_length(steady, expected, layer.min()),
        _MIN_TRAVEL_SHARE * last_arrival * steady.mean_velocity,
    )
    largest = min(_MAX_CELL_CHAMBER_SHARE * max(steady.length, steady.width), travel)
    return _Needs(coarseness * on_sensor, at_edge, float(first_layers.min()), coarseness * largest)
