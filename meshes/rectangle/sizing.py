"""Where the grid lines go, from the Peclet and Damkohler numbers and the tolerance.

The lengths come from the physics. The factors on them were set on random cases, for cubic elements. They only
aim at a tolerance: each run measures what they reached.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...numerics.forecast.forecast import Forecast
from ...numerics.grading import Window, graded, pieces

MAX_UNKNOWNS = 2_000_000
# For frames: the factors on cells along and across a front, on those at a sensor's edge, and on their growth.
_ALONG, _ACROSS, _CUSP, _GROWTH = 1.6, 3.6, 1.7, 5.0
#: A switch of the inlet that a frame shows: its age in s, and its jump as a share of the inlet level.
type Front = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Grid:
    """Grid lines in m. Each sensor edge is one of `along`."""

    along: np.ndarray
    above: np.ndarray


def check_size(unknowns: float) -> None:
    if unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"This solve would have at least {unknowns:,.0f} unknowns, and the limit is {MAX_UNKNOWNS:,}. "
            "Raise --tolerance, lower --refine, or use fewer sensors or a coarser mesh."
        )


def _spread(channel: Channel, age: float) -> float:
    """The width along the flow of a front that left the inlet `age` s ago, at its nose, where it is sharpest."""
    velocity, mixed = channel.mean_velocity, channel.diffusivity * age / channel.height**2
    sheared = velocity * age * min(6 * mixed, 1 / np.sqrt(105 * mixed))  # the second is Taylor's dispersion
    return float(np.sqrt(2 * channel.diffusivity * age + sheared**2))


class _Sizes(NamedTuple):
    """What one solute needs at one flow rate. The smaller a number, the finer the grid."""

    across: np.ndarray  # the first row, its growth, and the thickest row
    along: np.ndarray  # for each piece of floor: the first cell and its growth at either end, and the longest cell
    windows: list[Window]


def size_grid(
    case: Case, expected: Forecast, tolerance: float, refine: float = 1.0, frames: Sequence[float] = ()
) -> Grid:
    """The grid that aims at a tolerance, for every solute at every flow rate. `refine` then divides each cell's size.

    With the times of `frames`, it also aims to show those fields to the tolerance's square root.
    """
    needs, channel = [], case.channel
    for solute, own in enumerate(case.channels):
        for flow, steady in enumerate(own.regimes):
            fronts = _fronts(case, solute, flow, frames) if frames else None
            # Liquid that has come to rest, or was there from the start, need not creep in past a sensor's edge.
            filled = (flow > 0 or case.starts_full) and own.flow_rates[flow] < 0.999 * steady.flow_rate
            made = solute > 0 and not case.inlets[solute].concentration
            needs.append(_sizes(steady, expected, solute, tolerance, fronts, filled, made))
    first_row, growth, thickest = np.min([own.across for own in needs], axis=0)
    windows, lines = [window for own in needs for window in own.windows], [np.zeros(1)]
    for (start, end, sensor), sizes in zip(pieces(channel), np.min([own.along for own in needs], axis=0), strict=True):
        right = tuple(sizes[2:4]) if end < channel.length or sensor else None
        lines.append(graded(start, end, tuple(sizes[:2]), right, sizes[4], refine, windows)[1:])
    return Grid(np.concatenate(lines), graded(0, channel.height, (first_row, growth), None, thickest, refine))


def _fronts(case: Case, solute: int, flow: int, frames: Sequence[float]) -> list[Front]:
    """Those of a solute that leave the inlet at this flow. A gradual switch counts as one that is already that old."""
    inlet, line = case.inlets[solute], case.timeline(case.end)
    jumps = np.abs(np.diff(line.targets[:, solute], prepend=inlet.initial))
    # A level that has waited at the inlet enters once the flow starts.
    jumps[1:] = np.where(np.diff(line.flows) < 0, np.maximum(jumps[1:], line.targets[1:, solute]), jumps[1:])
    switches = zip(line.starts[line.flows == flow], jumps[line.flows == flow] * (inlet.concentration > 0), strict=True)
    return [(time - start + case.rise_time, jump) for start, jump in switches for time in frames if time > start]


def _sizes(
    channel: Channel,
    expected: Forecast,
    solute: int,
    tolerance: float,
    fronts: Sequence[Front] | None,
    filled: bool,
    made: bool,
) -> _Sizes:
    height, velocity, diffusivity = channel.height, channel.mean_velocity, channel.diffusivity
    # A signal that follows the analyte's arrival sees the shape of the front, until diffusion has blurred it.
    sharp = min(channel.arrivals[-1], 0.1 * height**2 / diffusivity)
    slack = tolerance / 1e-3 / expected.strictness / (1 + min(3.0, 4 * sharp / expected.response_time))
    coarse = slack**0.23

    layer = min(float(channel.depletion_thickness.min()), height)
    reactive = diffusivity / max(expected.capture_velocity[solute], 1e-30)  # the height over the Damkohler number
    limited = layer / (layer + reactive)  # transport's share of the resistance to binding
    early = np.sqrt(diffusivity * expected.response_time)
    # Within about this distance a sensor uses up the analyte, and the rest of its length hardly counts.
    decay = velocity * height * (layer + reactive) / diffusivity
    decay = np.inf if filled else decay + np.sqrt(decay * diffusivity / velocity)

    # The flux is singular at a sensor's edges, the more so the more transport limits it.
    shortest = min(float(channel.sensor_lengths.min()), 0.35 * decay)
    edge = shortest * min(0.3, 0.011 * slack**0.78 / max(limited, 1e-3) ** 1.15)
    edge /= 1 + 4 / np.cbrt(channel.shear_peclet)
    # What one sensor makes and the next collects passes both their edges in its thinnest layer.
    edge /= 1 + 7 * made * limited**2
    first_row = min(0.44 * coarse * min(layer, early), 1.4 * layer * np.cbrt(edge / shortest), 6 * edge)
    slow, fast, beside = 1.5 * coarse, 2.8 * coarse, (1.5 * edge, 4 * edge)
    if fronts is not None:
        cusp, thin = _cusp(channel, reactive, tolerance)
        edge, first_row, slow = min(edge, cusp), min(first_row, thin), min(slow, _GROWTH * tolerance**0.2)
        fast, beside = min(fast, 1.3 * slow), (min(beside[0], cusp), min(beside[1], 2 * cusp))
    # Where a sensor meets the inlet, only the reaction keeps the flux finite.
    corner = min(edge, max(coarse * reactive, 1e-4 * edge, channel.spans[0][0]))
    if channel.spans[0][0] < edge:
        first_row = min(first_row, corner)
    # A surface that fills before the layer has formed follows the faint tail of the analyte, far from the floor.
    across = coarse / (1 + 0.05 * min(12.0, (layer / early) ** 2))
    # The wake of a thin layer ends among the growing rows, well under the ceiling.
    growth = across * min(1.0, 0.55 + 2.4 * layer / height)
    windows, thickest = _windows(channel, fronts or (), tolerance)

    # A saturation front crosses each cell in turn, so no part of its sensor may be coarse.
    front = 1 + 9 * expected.saturation[solute] * limited**2 * max(1.0, slack**-0.15)
    # Nor may a cell outrun the analyte's decay, or smear its arrival.
    travel = max(early, velocity * expected.response_time * min(1.0, 3 * layer / height))
    dispersion = diffusivity * (1 + channel.peclet**2 / 210)

    along = []
    for start, end, sensor in pieces(channel):
        largest = min(2 * (end - start) / front, 2 * decay) if sensor else np.inf
        if end <= channel.spans[-1][1]:
            # Shear has smeared any front to a share of the way that it has come.
            smeared = min(0.3 * end, np.sqrt(2 * dispersion * end / velocity), 0.6 * channel.sensor_lengths.min())
            largest = min(largest, max(0.35 * travel, 0.25 * smeared))
        if sensor:
            left = corner if sensor == 1 else edge, slow
        elif start > 0:
            left = beside[0], fast
        else:
            left = coarse * height, slow
        along.append((*left, beside[1], fast, coarse * largest))
    return _Sizes(np.array([first_row, growth, min(0.48 * across * height, thickest)]), np.array(along), windows)


def _cusp(channel: Channel, reactive: float, tolerance: float) -> tuple[float, float]:
    """The length and thickness of the cells that show how the field turns at a sensor's edge."""
    # Within this distance of the edge, diffusion along the flow outruns the shear.
    still = min(np.sqrt(channel.diffusivity * channel.height / (6 * channel.mean_velocity)), channel.height)
    # Under a layer this thick the wall is depleted by a few times the error allowed. A perfect sink has a root instead.
    layer = max(_CUSP * np.sqrt(tolerance) * reactive, _CUSP**2 * tolerance * still)
    return max(layer, layer**3 / still**2), layer


def _windows(channel: Channel, fronts: Sequence[Front], tolerance: float) -> tuple[list[Window], float]:
    """The cells along the flow that the fronts need, and the thickest row.

    A viewer draws straight lines between nodes, so a frame's error goes with the square of their spacing.
    """
    windows, thickest = [], np.inf
    for age, jump in fronts:
        width, nose = _spread(channel, age), 1.5 * channel.mean_velocity * age
        diffused = np.sqrt(channel.diffusivity * age)
        # The front's last part creeps along the walls.
        tail = min(channel.mean_velocity * age * diffused / channel.height * 2, nose / 1.5 - 2 * width)
        if tail > channel.length or jump**2 < tolerance / 30:
            continue
        coarse = (tolerance / jump**2) ** 0.25
        # No mesh that can be solved shows a front in its first moments, so cells have a least size too.
        reach = min(nose + 3 * width, channel.length)
        windows.append((reach, coarse * max(_ALONG * width, reach / 16)))
        thickest = min(thickest, coarse * max(_ACROSS * diffused, channel.height / 4))
    return windows, thickest
