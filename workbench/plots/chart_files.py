"""Charts as a PNG file, drawn by matplotlib.

Commands that take a second or two write one of these, so it must be cheap. The margins and ticks come from
`charts.layout`. matplotlib then draws the figure once, where its own layout engines would measure all the text first.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D, Bbox, Transform

from ...formats.files import atomic_write
from .charts.chart import LEGEND_ROW_HEIGHT, Chart, Line
from .charts.layout import (
    FONT_SIZE,
    FRAME_COLOUR,
    LEGEND_INDENT,
    LEGEND_STROKE,
    TEXT_COLOUR,
    TICK_LABEL_GAP,
    Label,
    Layout,
    lay_out,
    wrapped,
)
from .style import DPI, style_axes

# One pixel of a chart's layout is this many pixels of the PNG. All other lengths here are in the layout's pixels.
_ZOOM = 1.25
_POINTS_PER_PIXEL = _ZOOM * 72 / DPI  # matplotlib measures fonts and lines in points, of which an inch has 72
_BORDER, _CAPTION_GAP, _TICK_LENGTH = 5, 6, 3
_ALIGNMENTS = {"start": "left", "middle": "center", "end": "right"}
# matplotlib carries this font, which has Greek letters and powers. It is wide, so it is set a little small.
_FONT, _FONT_SCALE = "DejaVu Sans", 0.95
# zlib's higher levels take longer, and gain little on a chart.
_COMPRESSION = 3


def save_charts(rows: Sequence[Sequence[Chart]], path: Path, caption: str = "") -> None:
    """Write rows of charts to one PNG file, under an optional caption. The file appears whole or not at all."""
    canvas = FigureCanvasAgg(charts_figure(rows, caption))
    with atomic_write(path) as scratch:
        # Unlike savefig, this ignores the host program's settings for saved figures.
        canvas.print_png(scratch, pil_kwargs={"compress_level": _COMPRESSION})


def charts_figure(rows: Sequence[Sequence[Chart]], caption: str = "") -> Figure:
    """Return a figure with a pair of axes for each chart. Each row of charts runs from left to right.

    The caption may have several lines, and long ones wrap.
    """
    row_heights = [max((chart.height for chart in row), default=0) for row in rows]
    width = 2 * _BORDER + max((sum(chart.width for chart in row) for row in rows), default=0)
    caption_lines = wrapped(caption, width - 2 * _BORDER)
    top = _BORDER + (LEGEND_ROW_HEIGHT * len(caption_lines) + _CAPTION_GAP if caption else 0)
    height = top + sum(row_heights) + _BORDER
    inches = (width * _ZOOM / DPI, height * _ZOOM / DPI)
    figure = Figure(figsize=inches, dpi=DPI, facecolor="white")
    figure.set_layout_engine("none")  # whatever the host program's default is

    def to_figure(left: int, top: int) -> Transform:
        """Map pixels, counted rightward and downward from this corner, to shares of the figure."""
        return Affine2D().translate(left, top).scale(1 / width, -1 / height).translate(0, 1)

    for number, line in enumerate(caption_lines, 1):
        x, y = to_figure(_BORDER, 1).transform((0, number * LEGEND_ROW_HEIGHT))
        figure.text(x, y, _drawable(line), **_text_style())
    for row, row_height in zip(rows, row_heights, strict=True):
        left = _BORDER
        for chart in row:
            _draw_chart(figure, chart, to_figure(left, top))
            left += chart.width
        top += row_height
    return figure


def _draw_chart(figure: Figure, chart: Chart, to_figure: Transform) -> None:
    layout = lay_out(chart)
    corners = to_figure.transform([(layout.left, layout.bottom), (layout.right, layout.top)])
    axes = figure.add_axes(Bbox(corners).bounds, facecolor="white")
    pixels = to_figure + figure.transFigure
    _draw_ticks(axes, layout)
    _draw_names(axes, layout, pixels)
    for line in chart.lines:
        x = layout.x_axis.coordinates(line.x)
        y = layout.y_axis.coordinates(line.y)
        axes.add_artist(Line2D(x, y, **_line_style(line)))
    if layout.legend:
        _draw_legend(axes, chart.legend, layout.legend, pixels)
    for label in (layout.subtitle, *layout.remarks, *layout.annotations):
        if label.text:
            style = _text_style(label.size)
            style.update(color=label.colour, horizontalalignment=_ALIGNMENTS[label.anchor])
            axes.text(label.x, label.y, _drawable(label.text), transform=pixels, **style)


def _draw_ticks(axes: Axes, layout: Layout) -> None:
    """Set up both axes in the layout's coordinates, which on a log axis are already logarithms."""
    style_axes(axes)
    axes.spines[["left", "bottom"]].set_color(FRAME_COLOUR)
    axes.tick_params(
        color=FRAME_COLOUR,
        length=_TICK_LENGTH * _POINTS_PER_PIXEL,
        pad=(TICK_LABEL_GAP - _TICK_LENGTH) * _POINTS_PER_PIXEL,
    )
    # The x axis's labels stand a little lower, to clear the y axis's lowest.
    axes.tick_params("x", pad=(TICK_LABEL_GAP + 2 - _TICK_LENGTH) * _POINTS_PER_PIXEL)
    axes.set_axisbelow(True)
    axes.set_xlim(layout.x_axis.low, layout.x_axis.high)
    axes.set_ylim(layout.y_axis.low, layout.y_axis.high)
    for axis, ticks in ((axes.xaxis, layout.x_ticks), (axes.yaxis, layout.y_ticks)):
        axis.set_ticks(ticks.coordinates, [label.text for label in ticks.labels], **_text_style())
    # A label that the layout moved inward would otherwise leave the figure.
    x_ticks = layout.x_ticks
    for text, label, x in zip(axes.get_xticklabels(), x_ticks.labels, x_ticks.pixels, strict=True):
        if label.x != x:
            text.set_transform(text.get_transform() + Affine2D().translate(_ZOOM * (label.x - x), 0))


def _draw_names(axes: Axes, layout: Layout, pixels: Transform) -> None:
    """Write the axes' names and the title. Given their positions, matplotlib measures nothing to place them."""
    for axis, name in ((axes.xaxis, layout.x_name), (axes.yaxis, layout.y_name)):
        axis.set_label_text(_drawable(name.text), verticalalignment="baseline", **_text_style(name.size))
        axis.set_label_coords(name.x, name.y, transform=pixels)
    title = layout.title
    pad = (layout.top - title.y) * _POINTS_PER_PIXEL
    x = (title.x - layout.left) / (layout.right - layout.left)
    axes.set_title(_drawable(title.text, "bold"), loc="left", x=x, y=1.0, pad=pad, **_text_style(title.size, "bold"))


def _draw_legend(axes: Axes, lines: Sequence[Line], labels: Sequence[Label], pixels: Transform) -> None:
    """Draw the legend on the layout's rows, so that the remarks follow on under it."""
    handles = [Line2D([], [], **_line_style(line)) for line in lines]
    for handle, line in zip(handles, lines, strict=True):
        if not line.dashes:
            handle.set_linewidth(3 * _POINTS_PER_PIXEL)  # thick enough to show its colour
    # A legend measures its lengths in sizes of its font.
    font_size = _FONT_SCALE * FONT_SIZE
    row_height = labels[1].y - labels[0].y if len(labels) > 1 else font_size
    legend = axes.legend(
        handles,
        # The labels are set below, since a legend drops any that starts with an underscore.
        ["label"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(labels[0].x - LEGEND_INDENT, labels[0].y - 0.8 * font_size),
        bbox_transform=pixels,
        frameon=False,
        fontsize=font_size * _POINTS_PER_PIXEL,
        borderpad=0,
        borderaxespad=0,
        handlelength=LEGEND_STROKE / font_size,
        handletextpad=(LEGEND_INDENT - LEGEND_STROKE) / font_size,
        labelspacing=row_height / font_size - 1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_drawable(label.text), **_text_style(label.size))


def _line_style(line: Line) -> dict[str, Any]:
    thickness = line.thickness * _POINTS_PER_PIXEL
    if line.mark:
        # matplotlib's y runs upward, and it scales a marker so that its farthest point is at half its size.
        outline = np.array(line.mark.outline) * [1, -1]
        return {
            "color": line.colour,
            "linestyle": "none",
            "marker": Outline(outline),
            "markersize": 2 * np.abs(outline).max() * _POINTS_PER_PIXEL,
            "markeredgewidth": thickness,
            "markerfacecolor": line.mark.fill or "none",
        }
    if line.dots:
        return {"color": line.colour, "linestyle": "none", "marker": "o", "markersize": thickness, "markeredgewidth": 0}
    # matplotlib measures dashes in widths of the line.
    dashes = [length / line.width for length in line.dashes]
    linestyle = (0, dashes) if dashes else "solid"
    return {"color": line.colour, "linestyle": linestyle, "linewidth": thickness, "solid_capstyle": "round"}


def _text_style(size: float = FONT_SIZE, weight: str = "normal") -> dict[str, Any]:
    """Return the properties of text that is shown as it is typed, and never read as mathtext or TeX."""
    return {
        "fontfamily": _FONT,
        "fontsize": _FONT_SCALE * size * _POINTS_PER_PIXEL,
        "fontweight": weight,
        "color": TEXT_COLOUR,
        "parse_math": False,
        "usetex": False,
    }


def _drawable(text: str, weight: str = "normal") -> str:
    """Return the text with a box for each character that the font lacks, about which matplotlib would warn."""
    if text.isascii():
        return text
    font = get_font(findfont(FontProperties(family=_FONT, weight=weight)))
    return "".join(character if font.get_char_index(ord(character)) else "□" for character in text)
