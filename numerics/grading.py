"""Graded one-dimensional grids, for the Gmsh mesh and the projected model alike."""

from collections.abc import Sequence

import numpy as np

from ..model.errors import InputError
from ..model.geometry.channel import Channel

MAX_CELLS = 200_000
# Where sizes are sampled, crowded toward both ends.
_HALF = np.geomspace(1e-9, 0.5, 120)
_SAMPLES = np.concatenate(([0.0], _HALF, 1 - _HALF[-2::-1], [1.0]))

#: The size of the cell at one end, and how fast sizes grow with the distance from it.
type Grading = tuple[float, float] | None
#: How far from the inlet a limit on the cells' size reaches, and that limit.
type Window = tuple[float, float]


def pieces(channel: Channel) -> list[tuple[float, float, int]]:
    """The floor from inlet to outlet as (start, end, sensor number), with 0 for bare floor."""
    found, position = [], 0.0
    for number, (start, end) in enumerate(channel.spans, 1):
        if start > position:
            found.append((position, start, 0))
        found.append((start, end, number))
        position = end
    if position < channel.length:
        found.append((position, channel.length, 0))
    return found


def graded(
    start: float,
    end: float,
    left: Grading,
    right: Grading,
    largest: float,
    refine: float = 1.0,
    windows: Sequence[Window] = (),
) -> np.ndarray:
    """Nodes from `start` to `end`, with cells that grow away from either end up to `largest`."""
    length = end - start
    x = length * _SAMPLES
    size = np.full_like(x, min(largest, length))
    for grading, distance in ((left, x), (right, length - x)):
        if grading:
            first, growth = grading
            # With this size function, the first cell is `first` long and each next one exp(growth) times more.
            size = np.minimum(size, growth * (first / np.expm1(growth) + distance))
    for reach, limit in windows:
        size = np.minimum(size, limit + 0.5 * np.maximum(start + x - reach, 0.0))
    count = np.append(0.0, np.cumsum(2 * np.diff(x) / (size[1:] + size[:-1])))
    cells = max(1.0, np.ceil(count[-1] * refine - 0.1))
    if not cells <= MAX_CELLS:
        raise InputError(
            f"This case needs {cells:,.0f} cells in a row, and the limit is {MAX_CELLS:,}. "
            "Check the units of its sizes, flow and diffusivity, raise --tolerance, or refine less."
        )
    nodes = start + np.interp(np.linspace(0, count[-1], int(cells) + 1), count, x)
    nodes[-1] = end
    return nodes
