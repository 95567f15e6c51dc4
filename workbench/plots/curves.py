"""Measured curves and their fits, as charts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.calibration.steady_state import SteadyState
from ...model.quantities import molar, molar_unit
from ...model.response import Curve
from .charts.chart import MAX_LEGEND_ENTRIES, Chart, Line, colour_ramp, lab_unit
from .charts.layout import lined_up, y_axis_of
from .charts.thinning import thinned

# Curves are thinned to about one point a pixel, and further if there are many, to keep a report small.
_MAX_POINTS_PER_CURVE, _MAX_POINTS_PER_CHART = 500, 60_000
# Data with no more samples than this are drawn as dots.
_MAX_DOTS = 60
# A curve counts as noisy if its range is under this many typical steps between samples. The value is empirical.
_NOISY_RANGE = 25
# Curves that start this many times their range from zero would look flat, or get ticks that hardly differ.
_FAR_BASELINE = 20
# What was left out may widen the axis by this share of its length at either end.
_LEFT_OUT_REACH = 0.5
_FIT_COLOUR, _UNUSED_COLOUR = "black", "#a8adb5"
# The sizes of a report's charts, in pixels.
_MAIN_WIDTH, _MAIN_HEIGHT, _RESIDUAL_HEIGHT, _LEGEND_WIDTH = 620, 310, 140, 150
_SIDE_WIDTH, _SIDE_HEIGHT = 340, 225


class CurveStyle(NamedTuple):
    """How to draw the measured curve whose index is `curve`."""

    curve: int
    colour: str
    label: str


class _SignalScale(NamedTuple):
    """How a chart draws signals: in `unit`, whose size in the data's unit is `unit_size`.

    On a far baseline, each curve is drawn less its entry in `starts`, which goes by its name and is otherwise empty.
    """

    unit_size: float
    unit: str
    starts: dict[str, float]

    @property
    def name(self) -> str:
        """The name of the axis."""
        return f"Δ response [{self.unit}]" if self.starts else f"response [{self.unit}]"

    def drawn(self, curve: Curve) -> np.ndarray:
        """Return a curve's values on the axis."""
        start = self.starts.get(curve.name, _first_value(curve)) if self.starts else 0.0
        return (curve.values - start) / self.unit_size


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
    left_out: Sequence[Curve] = (),
) -> list[Chart]:
    """Return a chart of the fits in black over the data, and one of the residuals to go under it.

    What was `left_out` of the fit lies under the data in grey.
    """
    scale = _signal_scale(measured, fitted)
    # Noise in a wide line would hide the fit.
    data_width = 0.6 if _is_noisy(measured[styles[0].curve].values) else 2.0
    data = []
    residuals = []
    fits = []
    for k, colour, label in styles:
        curve, fit = measured[k], replace(fitted[k], name=measured[k].name)
        cuts = [piece.times[0] for piece in left_out if piece.name == curve.name and piece.times.size]
        misses = (curve.values - fit.values) / scale.unit_size
        data.append(_broken(_data_line(curve.times, scale.drawn(curve), colour, data_width, label), cuts))
        residuals.append(_broken(_data_line(curve.times, misses, colour, 0.9), cuts))
        fits.append(_broken(Line(fit.times, scale.drawn(fit), _FIT_COLOUR, 0.9), cuts))
    upper = Chart([*data, *fits], "", scale.name, title, remarks, _MAIN_WIDTH, _MAIN_HEIGHT, legend_width=_LEGEND_WIDTH)
    upper = _over_left_out(upper, left_out, scale)
    times = np.concatenate([line.x for line in upper.lines])
    zero = Line(np.array([np.nanmin(times), np.nanmax(times)]), np.zeros(2), "black", 0.7)
    lower = Chart(
        [*residuals, zero],
        "time [s]",
        f"residual [{scale.unit}]",
        width=_MAIN_WIDTH,
        height=_RESIDUAL_HEIGHT,
        legend_width=_LEGEND_WIDTH,
    )
    return lined_up([_thinned(upper, len(measured)), _thinned(lower, len(measured))])


def raw_chart(raw: Sequence[Curve], measured: Sequence[Curve], styles: Sequence[CurveStyle]) -> Chart:
    """Return a small chart of the curves as they were read, with those that were not fitted in grey."""
    colour_of = {measured[style.curve].name: style.colour for style in styles}
    scale = _signal_scale(raw, raw)
    lines = []
    # The grey curves go first, and so lie under the others.
    for curve in sorted(raw, key=lambda curve: curve.name in colour_of):
        lines.append(_data_line(curve.times, scale.drawn(curve), colour_of.get(curve.name, _UNUSED_COLOUR), 1.0))
    title = "As read"
    if any(curve.name not in colour_of for curve in raw):
        title += ", with unfitted curves in grey"
    return _thinned(Chart(lines, "time [s]", scale.name, title, width=_SIDE_WIDTH, height=_SIDE_HEIGHT), len(raw))


def steady_state_chart(steady_state: SteadyState, title: str) -> Chart:
    """Return a small chart of the responses against the logarithm of the concentration, with the fitted isotherm."""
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
    return Chart(lines, xlabel, ylabel, title, width=_SIDE_WIDTH, height=_SIDE_HEIGHT, log_x=True)


def _over_left_out(chart: Chart, left_out: Sequence[Curve], scale: _SignalScale) -> Chart:
    """Return the chart with grey lines under its own.

    The axis grows for those that are near it. If others run off it, their entry in the legend says so.
    """
    axis = y_axis_of(chart)
    reach = _LEFT_OUT_REACH * (axis.high - axis.low)
    widest_axis = replace(axis, low=axis.low - reach, high=axis.high + reach)
    grey = []
    for curve in left_out:
        values = scale.drawn(curve)
        is_near = bool(np.isfinite(widest_axis.coordinates(values)).all())
        grey.append(Line(curve.times, values, _UNUSED_COLOUR, dots=len(values) == 1, sets_range=is_near))
    label = "left out" if all(line.sets_range for line in grey) else "left out, off scale"
    grey = [replace(line, label=label) for line in grey]
    shown = chart.lines
    if grey and len({line.label for line in shown if line.label}) >= MAX_LEGEND_ENTRIES:
        # There is no room for all the entries, and grey needs its own most.
        shown = [replace(line, label="") for line in shown]
    return replace(chart, lines=[*grey, *shown])


def _data_line(times: np.ndarray, values: np.ndarray, colour: str, width: float, label: str = "") -> Line:
    """Return a line through the samples, or if there are few, dots."""
    return Line(times, values, colour, width, label, dots=len(times) <= _MAX_DOTS)


def _broken(line: Line, cuts: Sequence[float]) -> Line:
    """Return the line with a break at each of these values of x."""
    places = np.searchsorted(line.x, cuts)
    return replace(line, x=np.insert(line.x.astype(float), places, np.nan), y=np.insert(line.y, places, np.nan))


def _thinned(chart: Chart, curve_count: int) -> Chart:
    return thinned(chart, max(_MAX_DOTS, min(_MAX_POINTS_PER_CURVE, _MAX_POINTS_PER_CHART // curve_count)))


def _signal_scale(curves: Sequence[Curve], smooth: Sequence[Curve]) -> _SignalScale:
    """Choose how to draw curves. Each one's start is read from its match in `smooth`, which may be its fit."""
    starts = {curve.name: _first_value(match) for curve, match in zip(curves, smooth, strict=True)}
    largest = max(float(np.ptp(curve.values)) for curve in curves)
    if max(map(abs, starts.values())) <= _FAR_BASELINE * largest:
        starts = {}
        largest = max(float(np.abs(curve.values).max()) for curve in curves)
    return _SignalScale(*lab_unit(largest, str(curves[0].unit)), starts)


def _first_value(curve: Curve) -> float:
    return float(curve.values[np.isfinite(curve.values).argmax()])


def _is_noisy(values: np.ndarray) -> bool:
    return bool(len(values) > _MAX_DOTS and np.ptp(values) < _NOISY_RANGE * np.median(np.abs(np.diff(values))))
