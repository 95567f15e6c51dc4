"""A chart as inline SVG. A plate's report has hundreds, at a few milliseconds each."""

from dataclasses import replace

import numpy as np
from markupsafe import Markup, escape

from .chart import Chart, Line
from .layout import (
    FONT_SIZE,
    FRAME_COLOUR,
    GRID_COLOUR,
    LEGEND_INDENT,
    LEGEND_STROKE,
    TEXT_COLOUR,
    Label,
    Layout,
    lay_out,
)

# Paths are written in whole tenths of a pixel, to keep the page small.
_UNITS_PER_PIXEL = 10


def svg(chart: Chart) -> Markup:
    """Return the chart as an <svg> element that scales with its container. All its text is escaped."""
    layout = lay_out(chart)
    lines = [_grid(layout), _frame(layout), *(_in_pixels(line, layout) for line in chart.lines)]
    # A chart with no room for its legend has no labels for it, and so gets no strokes.
    lines += [_legend_stroke(line, label) for line, label in zip(chart.legend, layout.legend, strict=False)]
    labels = [
        *layout.x_ticks.labels,
        *layout.y_ticks.labels,
        layout.x_name,
        layout.y_name,
        layout.title,
        layout.subtitle,
        *layout.legend,
        *layout.remarks,
        *layout.annotations,
    ]
    paths = "".join(map(_path, lines))
    texts = "".join(_text(label) for label in labels if label.text)
    return Markup(
        f'<svg viewBox="0 0 {chart.width} {chart.height}" role="img" '
        f'aria-label="{escape(layout.title.text or layout.y_name.text)}" font-size="{FONT_SIZE}" '
        f'font-family="system-ui, sans-serif" fill="{TEXT_COLOUR}" style="display: block; background: #fff">'
        f'<g transform="scale({1 / _UNITS_PER_PIXEL})" fill="none" stroke-linejoin="round" stroke-linecap="round">'
        f"{paths}</g>{texts}</svg>"
    )


def _grid(layout: Layout) -> Line:
    """Return all the grid's lines as one that is broken between them. On whole pixels they stay sharp."""
    gap = (np.nan, np.nan)
    points = []
    for x in layout.x_ticks.pixels.round():
        points += [(x, layout.top), (x, layout.bottom), gap]
    for y in layout.y_ticks.pixels.round():
        points += [(layout.left, y), (layout.right, y), gap]
    x_values, y_values = np.array(points).reshape(-1, 2).T
    return Line(x_values, y_values, GRID_COLOUR, 1.0)


def _frame(layout: Layout) -> Line:
    x = np.array([layout.left, layout.left, layout.right])
    y = np.array([layout.top, layout.bottom, layout.bottom])
    return Line(x, y, FRAME_COLOUR, 1.0)


def _in_pixels(line: Line, layout: Layout) -> Line:
    x, y = layout.to_pixels(line.x, line.y)
    return replace(line, x=x, y=y)


def _legend_stroke(line: Line, label: Label) -> Line:
    """Return the sample of a line that stands before its label. A solid one is thick, to show its colour."""
    x = label.x - LEGEND_INDENT + np.array([0.0, LEGEND_STROKE])
    y = np.full(2, label.y - 4.0)  # level with the middle of the text, and not with its baseline
    if line.mark:
        return replace(line, x=x.mean(keepdims=True), y=y[:1])
    return Line(x, y, line.colour, line.width if line.dashes else 3.0, dashes=line.dashes)


def _unbroken_stretches(line: Line) -> list[np.ndarray]:
    """Return the line's runs of finite points, each of shape (points, 2)."""
    finite = np.flatnonzero(np.isfinite(line.x) & np.isfinite(line.y))
    breaks = np.flatnonzero(np.diff(finite) > 1) + 1
    stretches = np.split(np.column_stack((line.x, line.y))[finite], breaks)
    return [stretch for stretch in stretches if len(stretch)]


def _path(line: Line) -> str:
    commands = []
    stretches = _unbroken_stretches(line)
    if line.mark:
        stretches = [point + np.array(line.mark.outline) for stretch in stretches for point in stretch]
    for stretch in stretches:
        # A stroke of no length with round caps is a dot. One format for all the points is much faster than one each.
        template = "M%d %dh0" * len(stretch) if line.dots else "M" + "%d %d " * len(stretch)
        commands.append(template % tuple((_UNITS_PER_PIXEL * stretch).round().ravel().tolist()))
    attributes = f'stroke="{line.colour}" stroke-width="{_UNITS_PER_PIXEL * line.thickness:g}"'
    if line.mark and line.mark.fill:
        attributes += f' fill="{line.mark.fill}"'
    if line.dashes:
        lengths = " ".join(str(_UNITS_PER_PIXEL * length) for length in line.dashes)
        attributes += f' stroke-dasharray="{lengths}"'
    return f'<path d="{"".join(commands)}" {attributes}/>'


def _text(label: Label) -> str:
    # The rotation turns the coordinates too.
    x, y = (-label.y, label.x) if label.upright else (label.x, label.y)
    attributes = f'x="{x:.0f}" y="{y:.0f}"'
    if label.anchor != "start":
        attributes += f' text-anchor="{label.anchor}"'
    if label.upright:
        attributes += ' transform="rotate(-90)"'
    if label.bold:
        attributes += ' font-weight="600"'
    if label.colour != TEXT_COLOUR:
        attributes += f' fill="{label.colour}"'
    if label.size != FONT_SIZE:
        attributes += f' font-size="{label.size:.1f}"'
    return f"<text {attributes}>{escape(label.text)}</text>"
