"""Making room for cells between curves that nearly coincide, as the edges of spots on floor and ceiling can.

Toward the tip of such a wedge the gap closes, so that no size of cell is small enough by itself.
"""

import numpy as np
import shapely

from .curves import Curve
from .subdivision import CurvedSides, folded_cells

#: Segments that cross are halved at most this many times.
_MAX_HALVINGS = 12
#: A side may be left straight if its middle is off its chord by under this share of the chord. It is then an arc of
#: under 0.12 rad, and a circle made of such chords alone would lack 0.24% of its area.
_MAX_STRAIGHTENED_BULGE = 0.015
#: Straightening a side may fold the cell across it, so it is repeated at most this many times.
_MAX_STRAIGHTENINGS = 6


def uncrossed(curves: list[Curve], node_lengths: list[np.ndarray]) -> list[np.ndarray]:
    """Add nodes until the straight segments between them meet only at their ends, or `_MAX_HALVINGS` is reached.

    `node_lengths`, like the result, has for each curve the arc lengths of its nodes.
    """
    for _ in range(_MAX_HALVINGS):
        nodes = [curve.at(lengths) for curve, lengths in zip(curves, node_lengths, strict=True)]
        segments = shapely.linestrings(np.vstack([np.stack((ends[:-1], ends[1:]), axis=1) for ends in nodes]))
        first, second = shapely.STRtree(segments).query(segments, "intersects")
        # By this DE-9IM pattern, neither has a point in the other's interior.
        meet_at_ends = shapely.relate_pattern(segments[first], segments[second], "FF*F*****")
        clashes = (first != second) & ~meet_at_ends
        if not clashes.any():
            break
        is_halved = np.isin(np.arange(len(segments)), first[clashes])
        by_curve = np.split(is_halved, np.cumsum([len(ends) - 1 for ends in nodes[:-1]]))
        node_lengths = [
            np.union1d(lengths, (lengths[:-1] + lengths[1:])[halved] / 2)
            for lengths, halved in zip(node_lengths, by_curve, strict=True)
        ]
    return node_lengths


def straightened(points: np.ndarray, cells: np.ndarray, curved_sides: CurvedSides) -> CurvedSides:
    """Return the curved sides without those that are nearly straight and belong to a cell that they fold.

    The arguments are those of `subdivide`.
    """
    kept = dict(curved_sides)
    for _ in range(_MAX_STRAIGHTENINGS):
        count = len(kept)
        for cell in cells[folded_cells(points, cells, kept)]:
            corners = cell[cell >= 0].tolist()
            for start, end in zip(corners, [*corners[1:], corners[0]], strict=True):
                if (start, end) in kept:
                    bulge = np.linalg.norm(kept[start, end][1] - (points[start] + points[end]) / 2)
                    if bulge < _MAX_STRAIGHTENED_BULGE * np.linalg.norm(points[end] - points[start]):
                        del kept[start, end], kept[end, start]
        if len(kept) == count:
            break
    return kept
