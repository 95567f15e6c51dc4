"""Where the rectangle's grid lines go, from the Peclet and Damkohler numbers and the target error.

The lengths come from the physics. The factors on them were set on random cases, for cubic elements. They only
aim at a target error: each run measures what they reached.

Two numbers carry the target error into the rules. The *slack* is the error that a case can bear, over a reference
error. The *coarseness* is a power of the slack, and most sizes are in proportion to it. A *growth* is the logarithm of
the ratio of one cell's size to that of the cell before it. *Frames* are the concentration fields that a run saves at
given times, and `frame_sizing` has the limits that they add.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...numerics.forecast.forecast import Forecast
from ...numerics.grading import Window, floor_segments, graded_nodes
from .. import length_scales
from . import frame_sizing
from .frame_sizing import Front

#: The most unknowns of a solve on the rectangle. It bounds the memory and time that one run can take.
MAX_UNKNOWNS = 2_000_000

# From the target error to the slack and the coarseness.
_REFERENCE_ERROR = 1e-3  # at which the slack of a plain case is 1
_COARSENESS_POWER = 0.23  # near 1/4, as the error of cubics goes with the fourth power of their size

# The cells at a sensor's edges, where the flux is singular.
_ACTIVE_DECAY_SHARE = 0.35  # a sensor counts as no longer than this share of the decay length
_EDGE_SHARE = 0.011  # of that length, at a slack of 1, when transport alone limits binding
_EDGE_SLACK_POWER = 0.78  # how it grows with the slack
_MAX_EDGE_SHARE = 0.3  # however slow the reaction is
_COLLECTOR_REFINEMENT = 7  # how much finer they get for a solute that the sensors make
_EDGE_CELLS_AFTER_SENSOR = 1.5  # the first cell of bare floor behind a sensor, in edge cells
_EDGE_CELLS_AT_END = 4  # the last cell of any stretch of floor, in edge cells
_MIN_CORNER_SHARE = 1e-4  # the shortest cell where a sensor meets the inlet, in edge cells

# The growth of cells along the flow, at a coarseness of 1.
_SLOW_GROWTH = 1.5  # from the inlet, and from a sensor's leading edge
_FAST_GROWTH = 2.8  # from anywhere else
_MAX_FRAME_GROWTH_RATIO = 1.3  # with frames, the most that the fast growth may be of the slow one

# The first row, which is the least of these three.
_FIRST_ROW_LAYER_SHARE = 0.44  # of the depleted layer or of the early one, at a coarseness of 1
_FIRST_ROW_EDGE_LAYERS = 1.4  # times the depleted layer's thickness at the end of the edge cell
_FIRST_ROW_EDGE_CELLS = 6  # times the edge cell's length

# The other rows.
_EARLY_FILL_REFINEMENT = 0.05  # how much finer they get, for each response time that the layer takes to form
_MAX_EARLY_FILL_RATIO = 12.0  # the most response times that count
_THIN_LAYER_GROWTH = 0.55  # the share of the full growth under a very thin layer
_LAYER_GROWTH_SLOPE = 2.4  # how that share rises with the layer over the height, up to 1
_THICKEST_ROW_SHARE = 0.48  # of the height, at a coarseness of 1

# The longest cell on a sensor, at a coarseness of 1.
_MAX_CELL_SENSOR_LENGTHS = 2
_MAX_CELL_DECAY_LENGTHS = 2
_SATURATION_REFINEMENT = 9  # how much finer cells get under a sharp front of saturation
_SATURATION_SLACK_POWER = -0.15  # and finer still at a slack under 1

# The longest cell up to the last sensor's end, at a coarseness of 1. The larger of the first two shares holds.
_TRAVEL_SHARE = 0.35  # of the way that the analyte goes in a response time
_FRONT_WIDTH_SHARE = 0.25  # of the width of the arriving front
_FRONT_WIDTH_OF_DISTANCE = 0.3  # that width counts as at most this share of the way from the inlet
_FRONT_WIDTH_OF_SENSOR = 0.6  # and at most this share of the shortest sensor

#: Taylor and Aris's dispersion between plates is D (1 + Pe^2 / 210), with the Peclet number on the gap.
_TAYLOR_DIVISOR = 210
#: `Channel.regimes` raises the flow rate of nearly still liquid. So a true rate under this share of its regime's means
#: that the liquid is still. The share is just under 1 to allow for rounding.
_STILL_FLOW_SHARE = 0.999


@dataclass(frozen=True, eq=False)
class Grid:
    """The rectangle's grid lines, in m."""

    along: np.ndarray  # from the inlet to the outlet. Each sensor's edges are among them
    above: np.ndarray  # from the floor to the ceiling


class _Demand(NamedTuple):
    """One solute at one flow rate, which the grid must resolve."""

    steady: Channel
    solute: int
    fronts: Sequence[Front] | None  # those that frames show. None if the run has no frames
    stands_filled: bool  # whether the liquid is still, with the solute already over the sensors
    made_on_sensors: bool  # whether the solute comes from the sensors, and not from the inlet


class _Scales(NamedTuple):
    """The physics of a `_Demand`. Lengths are in m, and `length_scales` says what each is."""

    slack: float
    coarseness: float
    layer: float  # the thinnest depleted layer
    early_layer: float  # how far the solute diffuses in a response time
    reaction_length: float
    transport_share: float
    decay_length: float


class _EdgeSizes(NamedTuple):
    """The cells that meet at the sensors' edges, in m, and their growth along the flow."""

    leading: float  # on a sensor, at its leading edge
    first_leading: float  # the same on the first sensor, which may meet the inlet
    after_sensor: float  # on bare floor, behind a sensor
    at_end: float  # at the downstream end of any stretch of floor
    first_row: float
    slow_growth: float
    fast_growth: float


class _RowSizes(NamedTuple):
    """The grading across the gap, in m."""

    first: float
    growth: float
    thickest: float


class _SegmentSizes(NamedTuple):
    """The grading along one stretch of floor, in m."""

    first: float
    first_growth: float
    last: float
    last_growth: float
    longest: float


class _Sizes(NamedTuple):
    """What a `_Demand` needs. The smaller any number is, the finer is the grid."""

    rows: _RowSizes
    segments: list[_SegmentSizes]
    windows: list[Window]


def check_unknown_count(unknowns: float) -> None:
    """Raise InputError if a solve on the rectangle would have more than `MAX_UNKNOWNS`."""
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"This solve would have at least {unknowns:,.0f} unknowns, and the limit is {MAX_UNKNOWNS:,}. "
            "Raise --tolerance, lower --refine, or use fewer sensors or a coarser mesh."
        )


def size_grid(
    case: Case, expected: Forecast, target_error: float, refine: float = 1.0, frames: Sequence[float] = ()
) -> Grid:
    """Return the grid that aims at a target error, for every solute at every flow rate.

    `refine` then divides each cell's size. With the times of `frames`, in s, the grid also aims to show those fields
    to the square root of the target error.
    """
    channel = case.channel
    needs = [_sizes(demand, expected, target_error) for demand in _demands(case, frames)]
    rows = _RowSizes(*np.min([need.rows for need in needs], axis=0))
    segments = [_SegmentSizes(*finest) for finest in np.min([need.segments for need in needs], axis=0)]
    windows = [window for need in needs for window in need.windows]

    lines = [np.zeros(1)]
    for (start, end, sensor), sizes in zip(floor_segments(channel), segments, strict=True):
        left = (sizes.first, sizes.first_growth)
        ends_at_an_edge = end < channel.length or sensor
        right = (sizes.last, sizes.last_growth) if ends_at_an_edge else None
        lines.append(graded_nodes(start, end, left, right, sizes.longest, refine, windows)[1:])
    above = graded_nodes(0, channel.height, (rows.first, rows.growth), None, rows.thickest, refine)
    return Grid(np.concatenate(lines), above)


def _demands(case: Case, frames: Sequence[float]) -> list[_Demand]:
    demands = []
    for solute, channel in enumerate(case.channels):
        made_on_sensors = length_scales.is_made_on_sensors(case, solute)
        for flow, steady in enumerate(channel.regimes):
            fronts = frame_sizing.fronts_shown(case, solute, flow, frames) if frames else None
            # Liquid that has come to rest, or was there from the start, need not creep in past a sensor's edge.
            is_still = channel.flow_rates[flow] < _STILL_FLOW_SHARE * steady.flow_rate
            stands_filled = is_still and (flow > 0 or case.starts_full)
            demands.append(_Demand(steady, solute, fronts, stands_filled, made_on_sensors))
    return demands


def _sizes(demand: _Demand, expected: Forecast, target_error: float) -> _Sizes:
    steady = demand.steady
    scales = _scales(demand, expected, target_error)
    edges = _edge_sizes(demand, scales, target_error)
    windows, thickest_for_fronts = frame_sizing.front_limits(steady, demand.fronts or (), target_error)
    rows = _row_sizes(steady, scales, edges.first_row, thickest_for_fronts)

    segments = []
    for start, end, sensor in floor_segments(steady):
        if sensor:
            first = edges.first_leading if sensor == 1 else edges.leading
            growth = edges.slow_growth
        elif start > 0:
            first = edges.after_sensor
            growth = edges.fast_growth
        else:
            first = scales.coarseness * steady.height
            growth = edges.slow_growth
        longest = _longest_on_sensor(end - start, scales, expected.saturation[demand.solute]) if sensor else np.inf
        if end <= steady.spans[-1][1]:
            longest = min(longest, _longest_for_arrival(steady, end, scales, expected))
        segments.append(_SegmentSizes(first, growth, edges.at_end, edges.fast_growth, scales.coarseness * longest))
    return _Sizes(rows, segments, windows)


def _scales(demand: _Demand, expected: Forecast, target_error: float) -> _Scales:
    steady = demand.steady
    front_strictness = length_scales.front_strictness(steady, steady.arrivals[-1], expected)
    slack = target_error / _REFERENCE_ERROR / expected.strictness / front_strictness
    layer = min(float(steady.depletion_thickness.min()), steady.height)
    reaction_length = length_scales.reaction_length(steady, expected, demand.solute)
    return _Scales(
        slack=slack,
        coarseness=slack**_COARSENESS_POWER,
        layer=layer,
        early_layer=length_scales.early_layer(steady, expected),
        reaction_length=reaction_length,
        transport_share=length_scales.transport_share(layer, reaction_length),
        decay_length=np.inf if demand.stands_filled else length_scales.decay_length(steady, layer, reaction_length),
    )


def _edge_sizes(demand: _Demand, scales: _Scales, target_error: float) -> _EdgeSizes:
    """The flux is singular at a sensor's edges, the more so the more transport limits it."""
    steady = demand.steady
    active_length = min(float(steady.sensor_lengths.min()), _ACTIVE_DECAY_SHARE * scales.decay_length)
    singularity = max(scales.transport_share, length_scales.MIN_TRANSPORT_SHARE) ** length_scales.SINGULARITY_POWER
    edge = active_length * min(_MAX_EDGE_SHARE, _EDGE_SHARE * scales.slack**_EDGE_SLACK_POWER / singularity)
    edge /= length_scales.slow_flow_refinement(steady)
    if demand.made_on_sensors:
        # What one sensor makes and the next collects passes both their edges in its thinnest layer.
        edge /= 1 + _COLLECTOR_REFINEMENT * scales.transport_share**2

    first_row = min(
        _FIRST_ROW_LAYER_SHARE * scales.coarseness * min(scales.layer, scales.early_layer),
        _FIRST_ROW_EDGE_LAYERS * scales.layer * np.cbrt(edge / active_length),
        _FIRST_ROW_EDGE_CELLS * edge,
    )
    after_sensor = _EDGE_CELLS_AFTER_SENSOR * edge
    at_end = _EDGE_CELLS_AT_END * edge
    slow_growth = _SLOW_GROWTH * scales.coarseness
    fast_growth = _FAST_GROWTH * scales.coarseness
    if demand.fronts is not None:
        limits = frame_sizing.edge_limits(steady, scales.reaction_length, target_error)
        edge = min(edge, limits.length)
        after_sensor = min(after_sensor, limits.length)
        at_end = min(at_end, limits.length_at_end)
        first_row = min(first_row, limits.thickness)
        slow_growth = min(slow_growth, limits.growth)
        fast_growth = min(fast_growth, _MAX_FRAME_GROWTH_RATIO * slow_growth)

    # Where a sensor meets the inlet, only the reaction keeps the flux finite.
    inlet_to_first_sensor = steady.spans[0][0]
    corner_cell = min(
        edge, max(scales.coarseness * scales.reaction_length, _MIN_CORNER_SHARE * edge, inlet_to_first_sensor)
    )
    if inlet_to_first_sensor < edge:
        first_row = min(first_row, corner_cell)
    return _EdgeSizes(edge, corner_cell, after_sensor, at_end, first_row, slow_growth, fast_growth)


def _row_sizes(steady: Channel, scales: _Scales, first_row: float, thickest_for_fronts: float) -> _RowSizes:
    # A surface that fills before the layer has formed follows the faint tail of the analyte, far from the floor.
    early_fill_ratio = min(_MAX_EARLY_FILL_RATIO, (scales.layer / scales.early_layer) ** 2)
    coarseness = scales.coarseness / (1 + _EARLY_FILL_REFINEMENT * early_fill_ratio)
    # The wake of a thin layer ends among the growing rows, well under the ceiling.
    growth = coarseness * min(1.0, _THIN_LAYER_GROWTH + _LAYER_GROWTH_SLOPE * scales.layer / steady.height)
    thickest = min(_THICKEST_ROW_SHARE * coarseness * steady.height, thickest_for_fronts)
    return _RowSizes(first_row, growth, thickest)


def _longest_on_sensor(length: float, scales: _Scales, saturation: float) -> float:
    """A saturation front crosses each cell in turn, so no part of its sensor may be coarse.

    Nor may a cell outrun the analyte's decay. The result is in m, at a coarseness of 1.
    """
    tightening = max(1.0, scales.slack**_SATURATION_SLACK_POWER)
    refinement = 1 + _SATURATION_REFINEMENT * saturation * scales.transport_share**2 * tightening
    return min(_MAX_CELL_SENSOR_LENGTHS * length / refinement, _MAX_CELL_DECAY_LENGTHS * scales.decay_length)


def _longest_for_arrival(steady: Channel, distance: float, scales: _Scales, expected: Forecast) -> float:
    """Return the longest cell, in m at a coarseness of 1, that does not smear the analyte's arrival at a distance."""
    dispersion = steady.diffusivity * (1 + steady.peclet**2 / _TAYLOR_DIVISOR)
    # Shear has smeared any front to a share of the way that it has come.
    front_width = min(
        _FRONT_WIDTH_OF_DISTANCE * distance,
        np.sqrt(2 * dispersion * distance / steady.mean_velocity),
        _FRONT_WIDTH_OF_SENSOR * steady.sensor_lengths.min(),
    )
    travel = length_scales.travel_length(steady, expected, scales.layer)
    return max(_TRAVEL_SHARE * travel, _FRONT_WIDTH_SHARE * front_width)
