"""A chart laid out as strokes and labels, in pixels from its top left corner."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .chart import ROW, Chart, Line

FONT_SIZE, INK = 11.5, "#1c2430"
_LEFT = 56


class Label(NamedTuple):
    """`y` is that of its baseline. An `upright` one reads upward."""

    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "start"
    bold: bool = False
    upright: bool = False


def _ticks(low: float, high: float, most: int) -> np.ndarray:
    decade = 10 ** np.floor(np.log10((high - low) / most))
    step = decade * next(own for own in (1, 2, 5, 10) if own * decade * most >= high - low)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _range(parts: list[np.ndarray], margin: float) -> tuple[float, float]:
    values = np.concatenate(parts)
    low, high = (float(own(values[np.isfinite(values)])) for own in (np.min, np.max))
    pad = margin * (high - low) if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 1.0
    return low - pad, high + pad


def pieces(line: Line) -> list[np.ndarray]:
    """Its runs of points between breaks."""
    known = np.isfinite(line.x + line.y)
    parts = np.split(np.column_stack((line.x, line.y))[known], np.flatnonzero(np.diff(np.flatnonzero(known)) > 1) + 1)
    return [own for own in parts if len(own)]


def lay_out(chart: Chart) -> tuple[list[Line], list[Label]]:
    across = [np.log10(line.x) if chart.log_x else line.x for line in chart.lines]
    x0, x1 = _range([np.array(chart.span)] if chart.span else across, 0.02)
    y0, y1 = _range([line.y for line in chart.lines], 0.05)
    right, top = chart.width - 10 - chart.margin, 8 + 18 * bool(chart.title)
    bottom = chart.height - (38 if chart.xlabel else 20)

    def at_x(values: np.ndarray) -> np.ndarray:
        return _LEFT + (values - x0) / (x1 - x0) * (right - _LEFT)

    def at_y(values: np.ndarray) -> np.ndarray:
        return bottom - (values - y0) / (y1 - y0) * (bottom - top)

    marks = _ticks(x0, x1, (right - _LEFT) // 55)
    marks = np.arange(np.ceil(x0), x1)[:: 1 + int(x1 - x0) // 5] if chart.log_x else marks
    levels = _ticks(y0, y1, max(5, (bottom - top) // 35))
    grid = [(x, top, x, bottom, np.nan, np.nan) for x in at_x(marks).round()]
    grid += [(_LEFT, y, right, y, np.nan, np.nan) for y in at_y(levels).round()]
    ends = np.reshape(grid, (-1, 2))
    lines = [
        Line(ends[:, 0], ends[:, 1], "#e4e7eb", 1.0),
        Line(np.array([_LEFT, _LEFT, right]), np.array([top, bottom, bottom]), "#555555", 1.0),
        *(line.through(at_x(x), at_y(line.y)) for line, x in zip(chart.lines, across, strict=True)),
    ]
    # Longer numbers would run into the axis's name, so their power of ten goes there.
    names, ylabel = [f"{own:.6g}" for own in levels], chart.ylabel
    if max(map(len, names)) > 6 and (power := int(np.floor(np.log10(np.abs(levels).max())))):
        names, ylabel = [f"{own / 10.0**power:.6g}" for own in levels], f"{ylabel} × 1e{power}"
    numbers = 10**marks if chart.log_x else marks
    labels = [
        *(Label(x, bottom + 15, f"{own:.6g}", "middle") for x, own in zip(at_x(marks), numbers, strict=True)),
        *(Label(_LEFT - 5, y + 4, name, "end") for y, name in zip(at_y(levels), names, strict=True)),
        Label((_LEFT + right) / 2, chart.height - 6, chart.xlabel, "middle"),
        Label(12, (top + bottom) / 2, ylabel, "middle", upright=True),
        Label(_LEFT, 15, chart.title[: max(70, chart.width // 8)], bold=True),
    ]
    for own in _legend(chart, right + 10, top + 10):
        lines.append(own) if isinstance(own, Line) else labels.append(own)
    return lines, [own for own in labels if own.text]


def _legend(chart: Chart, left: float, row: float) -> Iterator[Line | Label]:
    room = (chart.margin - 22) // 6
    for line in chart.legend if chart.margin else ():
        x, y = left + np.array([0.0, 14.0]), np.full(2, row - 4.0)
        yield Line(x, y, line.colour, line.width if line.dashes else 3.0, dashes=line.dashes)
        yield Label(left + 18, row, line.label if len(line.label) <= room else f"…{line.label[1 - room :]}")
        row += ROW
    yield from (Label(left, row + 6 + ROW * k, own) for k, own in enumerate(chart.remarks))
