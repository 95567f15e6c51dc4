"""The picture that `init --from` draws: the curves, the injections and the window that it found, and its fit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from ...formats.files import atomic_write
from ...model.response import Curve
from ..from_data.draft import Draft
from .chart_files import charts_figure
from .charts.chart import Chart, Line, Mark
from .charts.layout import lay_out
from .curves import curve_styles, fit_charts

# The picture's title among its metadata, by which it is told from a user's file. It stands within so many bytes.
_TITLE = "The injections that flowsense init found"
_HEAD_BYTES = 1024
# Neighbouring injections take these colours in turn, so that the steps of a staircase show.
_INJECTION_COLOURS = ("#dcebf7", "#c8def1")
_LEFT_OUT_COLOUR = "#e4e4e4"
# The chart's size, in pixels.
_WIDTH, _HEIGHT, _LEGEND_WIDTH = 900, 440, 170


def may_draw_over(path: Path) -> bool:
    """Return whether there is nothing at a path, or only a picture that `draw_injections` wrote."""
    try:
        with path.open("rb") as file:
            return _TITLE.encode() in file.read(_HEAD_BYTES)
    except (FileNotFoundError, NotADirectoryError):
        return not path.is_symlink()
    except OSError:
        return False


def draw_injections(draft: Draft, path: Path) -> None:
    """Write a PNG file of a draft's curves and their fit, over its injections. It appears whole or not at all."""
    runs = draft.measured
    curves = [run.curves[0] for run in runs]
    concentrations = [run.concentration for run in runs]
    styles = curve_styles(curves, concentrations, by_name=None in concentrations)
    fits = [_at_times_of(curve, fit) for curve, fit in zip(curves, draft.fitted, strict=True)]
    chart = fit_charts(curves, fits, styles, "", ())[0]
    count = len(draft.injections)
    title = f"{count} injections" if count > 1 else "One injection"
    if runs[0].sample:
        title += f" of {runs[0].sample}"
    x_range = min(float(curve.times[0]) for curve in curves), max(float(curve.times[-1]) for curve in curves)
    chart = replace(
        chart, title=title, xlabel="time [s]", width=_WIDTH, height=_HEIGHT, legend_width=_LEGEND_WIDTH, x_range=x_range
    )

    bands = [
        (start, np.inf if stop is None else stop, _INJECTION_COLOURS[k % 2])
        for k, (start, stop, _) in enumerate(draft.injections)
    ]
    caption = "The sample flows in the blue stretches, and the black lines are a first one-to-one fit."
    if np.isfinite(draft.window).any():
        bands += [(-np.inf, draft.window[0], _LEFT_OUT_COLOUR), (draft.window[1], np.inf, _LEFT_OUT_COLOUR)]
        caption += " Grey stretches are outside the window."
    caption += " If the stretches are wrong, give init --injections."
    canvas = FigureCanvasAgg(charts_figure([[_shaded(chart, bands)]], caption))
    with atomic_write(path) as scratch:
        canvas.print_png(scratch, metadata={"Title": _TITLE})


def _at_times_of(curve: Curve, fit: Curve) -> Curve:
    """Return a binned fit at a curve's times. It is level before its first bin, and NaN after its last."""
    return replace(curve, values=np.interp(curve.times, fit.times, fit.values, right=np.nan))


def _shaded(chart: Chart, bands: list[tuple[float, float, str]]) -> Chart:
    """Return the chart over bands of its full height, each from one time to another in its colour."""
    layout = lay_out(chart)
    x_axis, y_axis = layout.x_axis, layout.y_axis
    pixels_per_second = (layout.right - layout.left) / (x_axis.high - x_axis.low)
    half_height = (layout.bottom - layout.top) / 2
    middle = np.array([(y_axis.low + y_axis.high) / 2])
    # Each band is a line of one point, whose mark is a rectangle of the band's size in pixels.
    lines = []
    for *ends, colour in bands:
        first, last = np.clip(ends, x_axis.low, x_axis.high)
        if last > first:
            half_width = pixels_per_second * (last - first) / 2
            corners = ((-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1))
            mark = Mark(tuple((x * half_width, y * half_height) for x, y in corners), colour)
            lines.append(Line(np.array([(first + last) / 2]), middle, colour, 0.5, mark=mark, sets_range=False))
    return replace(chart, lines=[*lines, *chart.lines])
