"""Fewer points for a chart's lines, to keep a page small, without losing a spike or a corner."""

from dataclasses import replace

import numpy as np

from .chart import Chart, Line

# A departure of this many times the median one, or 4.7 standard deviations, is not from Gaussian noise.
_STANDS_OUT = 7


def thinned(chart: Chart, max_points: int) -> Chart:
    """Return the chart with about `max_points` points at most in each line. Dots and marks all stay."""
    return replace(chart, lines=[_thinned_line(line, max_points) for line in chart.lines])


def _thinned_line(line: Line, max_points: int) -> Line:
    """Divide a line into stretches, and keep a point of each.

    That is one which stands out from the line through the stretches' means, or else the middle one. The line's ends
    stay too, and so do its breaks, with the point on either side.
    """
    count = len(line.y)
    finite = np.isfinite(line.x) & np.isfinite(line.y)
    if count <= max_points or line.dots or line.mark or not finite.any():
        return line
    indices = np.flatnonzero(finite)
    values = line.y[indices]
    stretch_of = np.arange(len(indices)) * min(max_points, len(indices)) // len(indices)
    sizes = np.bincount(stretch_of)
    trend = np.interp(indices, np.bincount(stretch_of, indices) / sizes, np.bincount(stretch_of, values) / sizes)
    departures = np.abs(values - trend)
    lasts = sizes.cumsum() - 1
    farthest = np.lexsort((departures, stretch_of))[lasts]
    chosen = np.where(departures[farthest] > _STANDS_OUT * np.median(departures), farthest, lasts - sizes // 2)
    before_breaks = np.flatnonzero(np.diff(finite))
    kept = np.unique(np.concatenate(([0, count - 1], indices[chosen], before_breaks, before_breaks + 1)))
    return replace(line, x=line.x[kept], y=line.y[kept])
