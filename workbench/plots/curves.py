"""Measured curves and their fits, as charts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimation.calibration.steady_state import SteadyState
from ...model.quantities import molar, molar_unit
from ...model.response import Curve
from .charts.chart import Chart, Line, colour_ramp, lab_unit
from .charts.layout import lined_up

# Curves are thinned to about one point a pixel, and further if there are many, to keep a report small.
_MAX_POINTS_PER_CURVE, _MAX_POINTS_PER_CHART = 500, 60_000
# Data with no more samples than this are drawn as dots.
_MAX_DOTS = 60
# A curve counts as noisy if its range is under this many typical steps between samples. The value is empirical.
_NOISY_RANGE = 25
_FIT_COLOUR, _SUBTRACTED_COLOUR = "black", "#a8adb5"
# The sizes of a report's charts, in pixels.
_MAIN_WIDTH, _MAIN_HEIGHT, _RESIDUAL_HEIGHT, _LEGEND_WIDTH = 620, 310, 140, 150
_SIDE_WIDTH, _SIDE_HEIGHT = 340, 225


class CurveStyle(NamedTuple):
    """How to draw the measured curve whose index is `curve`."""

    curve: int
    colour: str
    label: str


def curve_styles(measured: Sequence[Curve], concentrations: Sequence[float | None], by_name: bool) -> list[CurveStyle]:
    """Return a style for each curve, from the highest concentration (in mol/m^3) down.

    Curves of one concentration share a colour, and are labelled with it. With `by_name`, each curve has its own colour
    and is labelled with its name, which tells replicates apart.
    """
    keys = [(concentration or 0.0, k if by_name else 0) for k, concentration in enumerate(concentrations)]
    rising_keys = sorted(set(keys), key=lambda key: (key[0], -key[1]))
    colour_of = dict(zip(rising_keys, colour_ramp(len(rising_keys)), strict=True))
    styles = []
    for k in sorted(range(len(keys)), key=lambda k: (-keys[k][0], k)):
        label = measured[k].name if by_name else molar(keys[k][0]).replace("uM", "µM")
        styles.append(CurveStyle(k, colour_of[keys[k]], label))
    return styles


def fit_charts(
    measured: Sequence[Curve],
    fitted: Sequence[Curve],
    styles: Sequence[CurveStyle],
    title: str,
    remarks: Sequence[str],
) -> list[Chart]:
    """Return a chart of the fits in black over the data, and one of the residuals to go under it."""
    unit_size, unit = _common_unit(measured)
    count = len(measured)
    # Noise in a wide line would hide the fit.
    data_width = 0.6 if _is_noisy(measured[styles[0].curve].values) else 2.0
    data = []
    residuals = []
    for k, colour, label in styles:
        curve = measured[k]
        data.append(_thinned_line(curve.times, curve.values / unit_size, count, colour, data_width, label))
        residuals.append(_thinned_line(curve.times, (curve.values - fitted[k].values) / unit_size, count, colour, 0.9))
    fits = [_thinned_line(curve.times, curve.values / unit_size, count, _FIT_COLOUR, 0.9) for curve in fitted]
    time_range = np.array([min(line.x[0] for line in data), max(line.x[-1] for line in data)])
    zero = Line(time_range, np.zeros(2), "black", 0.7)
    upper = Chart(
        [*data, *fits], "", f"response [{unit}]", title, remarks, _MAIN_WIDTH, _MAIN_HEIGHT, legend_width=_LEGEND_WIDTH
    )
    lower = Chart(
        [*residuals, zero],
        "time [s]",
        f"residual [{unit}]",
        width=_MAIN_WIDTH,
        height=_RESIDUAL_HEIGHT,
        legend_width=_LEGEND_WIDTH,
    )
    return lined_up([upper, lower])


def raw_chart(raw: Sequence[Curve], measured: Sequence[Curve], styles: Sequence[CurveStyle]) -> Chart:
    """Return a small chart of the curves as they were read, with the references and blanks in grey."""
    colour_of = {measured[style.curve].name: style.colour for style in styles}
    unit_size, unit = _common_unit(raw)
    lines = []
    # The grey curves go first, and so lie under the others.
    for curve in sorted(raw, key=lambda curve: curve.name in colour_of):
        colour = colour_of.get(curve.name, _SUBTRACTED_COLOUR)
        lines.append(_thinned_line(curve.times, curve.values / unit_size, len(raw), colour, 1.0))
    title = "As read"
    if any(curve.name not in colour_of for curve in raw):
        title += ", with subtracted curves in grey"
    return Chart(lines, "time [s]", f"response [{unit}]", title, width=_SIDE_WIDTH, height=_SIDE_HEIGHT)


def steady_state_chart(steady_state: SteadyState, title: str, remarks: Sequence[str] = ()) -> Chart:
    """Return a chart of the responses against the logarithm of the concentration, with the fitted isotherm.

    With `remarks` it has the size of a report's main chart, and without them that of a side chart.
    """
    concentrations = np.array(steady_state.concentrations)
    responses = np.array(steady_state.responses)
    positive = concentrations > 0
    molarity_size, molarity = molar_unit(float(np.median(concentrations[positive])))
    unit_size, unit = lab_unit(np.abs(responses).max(), steady_state.Rmax.unit)
    smooth = np.geomspace(concentrations[positive].min() / 2, concentrations.max() * 2, 100)
    lines = [
        Line(concentrations[positive] / molarity_size, responses[positive] / unit_size, "#0072B2", 1.6, dots=True),
        Line(smooth / molarity_size, steady_state.response(smooth) / unit_size, _FIT_COLOUR, 0.9),
    ]
    xlabel = f"concentration [{molarity.replace('u', 'µ')}]"
    ylabel = f"response [{unit}]"
    if remarks:
        return Chart(
            lines, xlabel, ylabel, title, remarks, _MAIN_WIDTH, _MAIN_HEIGHT, log_x=True, legend_width=_LEGEND_WIDTH
        )
    return Chart(lines, xlabel, ylabel, title, width=_SIDE_WIDTH, height=_SIDE_HEIGHT, log_x=True)


def _thinned_line(
    times: np.ndarray, values: np.ndarray, curve_count: int, colour: str, width: float, label: str = ""
) -> Line:
    """Return a line through some of the samples, broken where they are masked. Few samples of data show as dots."""
    max_points = max(_MAX_DOTS + 1, min(_MAX_POINTS_PER_CURVE, _MAX_POINTS_PER_CHART // curve_count))
    stride = -(-len(values) // max_points)
    dots = len(times[::stride]) <= _MAX_DOTS and colour != _FIT_COLOUR
    return Line(times[::stride], values[::stride], colour, width, label, dots)


def _common_unit(curves: Sequence[Curve]) -> tuple[float, str]:
    largest = max(float(np.abs(curve.values).max()) for curve in curves)
    return lab_unit(largest, str(curves[0].unit))


def _is_noisy(values: np.ndarray) -> bool:
    return bool(len(values) > _MAX_DOTS and np.ptp(values) < _NOISY_RANGE * np.median(np.abs(np.diff(values))))
