"""Graded one-dimensional grids, for the Gmsh mesh and the projected model alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.errors import InputError
from ..model.geometry.channel import Channel

#: The most cells in one row. A case that needs more most likely has a wrong unit.
MAX_CELLS = 200_000
#: Past the end of a window, its limit on the size rises by this share of the distance.
_WINDOW_RELEASE = 0.5
#: A count of cells that is over a whole number by less than this is rounded down.
_COUNT_ALLOWANCE = 0.1
#: Where sizes are sampled, as shares of the length. They crowd toward both ends, where cells may be very small.
_HALF_SAMPLES = np.geomspace(1e-9, 0.5, 120)
_SAMPLES = np.concatenate(([0.0], _HALF_SAMPLES, 1 - _HALF_SAMPLES[-2::-1], [1.0]))

#: The size of the cell at one end, and the logarithm of the ratio of each next cell to it. None leaves an end ungraded.
type Grading = tuple[float, float] | None
#: The coordinate up to which a limit on the cells' size holds, and that limit.
type Window = tuple[float, float]


class FloorSegment(NamedTuple):
    """A stretch of the rectangle's floor, in m from the inlet."""

    start: float
    end: float
    sensor: int  # counted from 1, and 0 for bare floor


def floor_segments(channel: Channel) -> list[FloorSegment]:
    """Cut the floor, from inlet to outlet, into its sensors and the bare stretches beside them."""
    segments = []
    position = 0.0
    for sensor, (start, end) in enumerate(channel.spans, 1):
        if start > position:
            segments.append(FloorSegment(position, start, 0))
        segments.append(FloorSegment(start, end, sensor))
        position = end
    if position < channel.length:
        segments.append(FloorSegment(position, channel.length, 0))
    return segments


def graded_nodes(
    start: float,
    end: float,
    left: Grading,
    right: Grading,
    largest: float,
    refine: float = 1.0,
    windows: Sequence[Window] = (),
) -> np.ndarray:
    """Return nodes from `start` to `end`, with cells that grow away from either end up to the size `largest`.

    `left` grades the cells from `start`, and `right` from `end`. `windows` limit the sizes further, and `refine`
    multiplies the number of cells. Lengths may be in any one unit. It raises InputError past `MAX_CELLS`.
    """
    length = end - start
    offsets = length * _SAMPLES
    size = np.full_like(offsets, min(largest, length))
    for grading, distance in ((left, offsets), (right, length - offsets)):
        if grading:
            first, growth = grading
            # With this size function, the first cell is `first` long and each next one exp(growth) times more.
            size = np.minimum(size, growth * (first / np.expm1(growth) + distance))
    for window_end, limit in windows:
        size = np.minimum(size, limit + _WINDOW_RELEASE * np.maximum(start + offsets - window_end, 0.0))

    # The integral of 1 / size counts the cells up to each sample, and nodes stand at equal steps of it.
    cells_before = np.append(0.0, np.cumsum(2 * np.diff(offsets) / (size[1:] + size[:-1])))
    cell_count = max(1.0, np.ceil(cells_before[-1] * refine - _COUNT_ALLOWANCE))
    if not cell_count <= MAX_CELLS:
        raise InputError(
            f"This case needs {cell_count:,.0f} cells in a row, and the limit is {MAX_CELLS:,}. "
            "Check the units of its sizes, flow and diffusivity, raise --tolerance, or refine less."
        )
    nodes = start + np.interp(np.linspace(0, cells_before[-1], int(cell_count) + 1), cells_before, offsets)
    nodes[-1] = end
    return nodes
