"""What frames add to the rectangle's grid: finer cells at the sensors' edges, and along each front that one shows.

A frame is held to the square root of the target error, as a share of the inlet level. A viewer draws straight lines
between nodes, so a frame's error goes with the square of their spacing. As in `sizing`, the factors are empirical.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...numerics.grading import Window

# The cells at a sensor's edge.
_EDGE_FACTOR = 1.7  # under the first row, the wall is depleted by this many times the error allowed
_END_CELL_FACTOR = 2  # the cell at the downstream end of a stretch of floor may be this many times longer
_GROWTH_FACTOR, _GROWTH_POWER = 5.0, 0.2  # their growth is at most the factor times this power of the target error

# The cells along a front. Sizes are multiplied by (target error / jump^2)^(1/4).
_CELL_FRONT_WIDTHS = 1.6  # their length, in widths of the front
_ROW_DIFFUSION_LENGTHS = 3.6  # their thickness, in the distance that the solute has diffused
_WIDTHS_PAST_NOSE = 3  # how far ahead of the front's nose they reach
_WIDTHS_BEHIND_MEAN = 2  # how far behind the mean flow a dispersed front ends
_WALL_CREEP_FACTOR = 2  # a front's tail moves at this times the mean velocity times diffused distance over height
#: A front is ignored if its jump squared is under the target error over this.
_NEGLIGIBLE_JUMP_DIVISOR = 30
# No mesh that can be solved shows a front in its first moments, so cells have a least size too.
_MAX_CELLS_ALONG = 16  # from the inlet to the front
_MAX_ROWS = 4  # across the gap

#: The velocity at mid-height between plates, over the mean.
_PEAK_VELOCITY_RATIO = 1.5
#: Taylor's dispersion between plates gives a front a variance of (U t)^2 h^2 / (105 D t).
_TAYLOR_VARIANCE_DIVISOR = 105


class Front(NamedTuple):
    """A switch of the inlet, as a frame shows it."""

    age: float  # in s
    jump: float  # as a share of the inlet level


class EdgeLimits(NamedTuple):
    """The largest cells that show how the field turns at a sensor's edge. Lengths are in m."""

    length: float
    length_at_end: float  # at the downstream end of a stretch of floor
    thickness: float
    growth: float


def fronts_shown(case: Case, solute: int, flow: int, frames: Sequence[float]) -> list[Front]:
    """Return the fronts of a solute that leave the inlet at one flow rate, once for each later time of `frames`.

    `flow` is a place in the channel's `flow_rates`. A gradual switch counts as one that is already a rise time old.
    """
    inlet = case.inlets[solute]
    timeline = case.timeline(case.end)
    levels = timeline.targets[:, solute]
    jumps = np.abs(np.diff(levels, prepend=inlet.initial))
    # A level that has waited at the inlet enters once the flow starts.
    speeds_up = np.diff(timeline.flows) < 0
    jumps[1:] = np.where(speeds_up, np.maximum(jumps[1:], levels[1:]), jumps[1:])
    if not inlet.concentration > 0:
        jumps[:] = 0.0

    at_this_flow = timeline.flows == flow
    fronts = []
    for start, jump in zip(timeline.starts[at_this_flow], jumps[at_this_flow], strict=True):
        fronts += [Front(time - start + case.rise_time, jump) for time in frames if time > start]
    return fronts


def edge_limits(steady: Channel, reaction_length: float, target_error: float) -> EdgeLimits:
    """Return the limits on cells at a sensor's edge. `reaction_length` is the height over the Damkohler number."""
    # Within this distance of the edge, diffusion along the flow outruns the shear.
    diffusive_zone = min(np.sqrt(steady.diffusivity * steady.height / (6 * steady.mean_velocity)), steady.height)
    # Near a reacting wall the field is linear in the distance. Near a perfect sink's edge it has a square root instead.
    thickness = max(
        _EDGE_FACTOR * np.sqrt(target_error) * reaction_length, _EDGE_FACTOR**2 * target_error * diffusive_zone
    )
    # Outside that zone, a layer's thickness goes with the cube root of its length.
    length = max(thickness, thickness**3 / diffusive_zone**2)
    return EdgeLimits(length, _END_CELL_FACTOR * length, thickness, _GROWTH_FACTOR * target_error**_GROWTH_POWER)


def front_limits(steady: Channel, fronts: Sequence[Front], target_error: float) -> tuple[list[Window], float]:
    """Return the limits on the cells' length that the fronts need, and the thickest row that they allow, in m."""
    windows = []
    thickest_row = np.inf
    for age, jump in fronts:
        width = _front_width(steady, age)
        nose = _PEAK_VELOCITY_RATIO * steady.mean_velocity * age
        diffusion_length = np.sqrt(steady.diffusivity * age)
        # The front's last part creeps along the walls.
        tail = min(
            steady.mean_velocity * age * diffusion_length / steady.height * _WALL_CREEP_FACTOR,
            nose / _PEAK_VELOCITY_RATIO - _WIDTHS_BEHIND_MEAN * width,
        )
        has_left = tail > steady.length
        if has_left or jump**2 < target_error / _NEGLIGIBLE_JUMP_DIVISOR:
            continue
        coarseness = (target_error / jump**2) ** 0.25
        window_end = min(nose + _WIDTHS_PAST_NOSE * width, steady.length)
        windows.append((window_end, coarseness * max(_CELL_FRONT_WIDTHS * width, window_end / _MAX_CELLS_ALONG)))
        row = coarseness * max(_ROW_DIFFUSION_LENGTHS * diffusion_length, steady.height / _MAX_ROWS)
        thickest_row = min(thickest_row, row)
    return windows, thickest_row


def _front_width(steady: Channel, age: float) -> float:
    """Return the width in m of a front that left the inlet `age` s ago, at its nose, where it is sharpest."""
    fourier_number = steady.diffusivity * age / steady.height**2
    # At first, the solute at the nose diffuses into slower liquid. Once it is mixed across the gap, Taylor's law holds.
    sheared_share = min(6 * fourier_number, 1 / np.sqrt(_TAYLOR_VARIANCE_DIVISOR * fourier_number))
    sheared = steady.mean_velocity * age * sheared_share
    return float(np.sqrt(2 * steady.diffusivity * age + sheared**2))
