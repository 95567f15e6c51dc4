"""The map of association against dissociation rate constants, on which samples of equal KD share a diagonal."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...estimation.calibration.constants import Parameter
from ...model.quantities import molar
from .charts.chart import Annotation, Chart, Line, Mark

_BLUE, _ORANGE = "#0072B2", "#B84A00"
_DIAGONAL_COLOUR, _DIAGONAL_TEXT_COLOUR, _ARROW_COLOUR = "#9aa3ae", "#667080", "#333333"
# A full disc and an open diamond differ in print too. Sizes are in pixels.
_DISC = Mark(tuple((3.4 * math.cos(angle), 3.4 * math.sin(angle)) for angle in np.linspace(0, 2 * np.pi, 13)), _BLUE)
_DIAMOND = Mark(((0, -5), (5, 0), (0, 5), (-5, 0), (0, -5)), "white")
# Each arrow is one stroke: the shaft, out to one barb and back, and out to the other. The short one is the legend's.
_RIGHT_ARROW = np.array([(0, 0), (17, 0), (13, -3), (17, 0), (13, 3)], float)
_SHORT_ARROW = Mark(((-7, 0), (7, 0), (3, -3), (7, 0), (3, 3)))
_WIDTH, _HEIGHT, _LEGEND_WIDTH = 820, 400, 130
# An axis spans at least this many decades, so that a small scatter looks small. It reaches this far past each mark.
_MIN_DECADES, _MARGIN_DECADES = 2.0, 0.25
# An interval widens the map by at most this many decades. A longer one runs to the edge.
_INTERVAL_DECADES = 0.5
# More diagonals than this would crowd the map, and they then skip decades.
_MAX_DIAGONALS = 9
# A diagonal ends at its last point within the plot, so it needs one every few pixels.
_DIAGONAL_POINTS = 300
_MOLAR = 1e3  # mol/m^3


class Rates(NamedTuple):
    """One binding's `ka` in 1/(M s) and `kd` in 1/s. Each has an interval with at least one end."""

    label: str
    ka: Parameter
    kd: Parameter
    passes: bool


def rate_map(points: Sequence[Rates]) -> Chart:
    """Return the map of one or more bindings, with their intervals.

    A constant that has only a bound stands at that bound, with an arrow toward the values that it may have.
    """
    x_range = _range([point.kd for point in points])
    y_range = _range([point.ka for point in points])
    diagonals, annotations = _diagonals(x_range, y_range)
    intervals = []
    marks = []
    for passes, label, colour, mark in ((True, "pass", _BLUE, _DISC), (False, "check", _ORANGE, _DIAMOND)):
        alike = [point for point in points if point.passes == passes]
        if alike:
            intervals.append(_intervals(alike, colour, x_range, y_range))
            marks.append(Line(*_places(alike), colour, 1.4, label, mark=mark))
    annotations += [Annotation(_place(point.kd), _place(point.ka), point.label) for point in points]
    return Chart(
        [*diagonals, *intervals, *_arrows(points), *marks],
        "kd [1/s]",
        "ka [1/(M s)]",
        width=_WIDTH,
        height=_HEIGHT,
        legend_width=_LEGEND_WIDTH,
        log_x=True,
        log_y=True,
        x_range=x_range,
        y_range=y_range,
        annotations=annotations,
    )


def _place(constant: Parameter) -> float:
    """Return a constant's value, or its bound if its interval has an open end."""
    low, high = constant.interval
    if low and high:
        return constant.value
    return low or high or constant.value


def _places(points: Sequence[Rates]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([_place(point.kd) for point in points]), np.array([_place(point.ka) for point in points])


def _range(constants: Sequence[Parameter]) -> tuple[float, float]:
    decades = []
    for constant in constants:
        centre = math.log10(_place(constant))
        decades += [centre - _MARGIN_DECADES, centre + _MARGIN_DECADES]
        for end in filter(None, constant.interval):
            decades.append(min(max(math.log10(end), centre - _INTERVAL_DECADES), centre + _INTERVAL_DECADES))
    middle = (min(decades) + max(decades)) / 2
    half_span = max(max(decades) - min(decades), _MIN_DECADES) / 2
    return 10 ** (middle - half_span), 10 ** (middle + half_span)


def _diagonals(x_range: tuple[float, float], y_range: tuple[float, float]) -> tuple[list[Line], list[Annotation]]:
    """Return a line for each power of ten of KD that crosses the map, and its value at its upper end."""
    exponents = range(
        math.ceil(math.log10(x_range[0] / y_range[1])), math.floor(math.log10(x_range[1] / y_range[0])) + 1
    )
    # They reach past the range, to cross its padding too.
    overshoot = (x_range[1] / x_range[0]) ** 0.05
    kd = np.geomspace(x_range[0] / overshoot, x_range[1] * overshoot, _DIAGONAL_POINTS)
    lines = []
    annotations = []
    for exponent in exponents[:: math.ceil(len(exponents) / _MAX_DIAGONALS)]:
        affinity = 10.0**exponent
        lines.append(Line(kd, kd / affinity, _DIAGONAL_COLOUR, 0.8, "equal KD", dashes=(4, 4)))
        last_kd = min(x_range[1], y_range[1] * affinity)
        text = molar(affinity * _MOLAR).replace("uM", "µM")
        annotations.append(Annotation(last_kd, last_kd / affinity, text, _DIAGONAL_TEXT_COLOUR))
    return lines, annotations


def _intervals(
    points: Sequence[Rates], colour: str, x_range: tuple[float, float], y_range: tuple[float, float]
) -> Line:
    """Return a bar for each closed interval, all as one line that is broken between them."""
    x: list[float] = []
    y: list[float] = []
    for point in points:
        if all(point.kd.interval):
            x += [*np.clip(np.array(point.kd.interval), *x_range), np.nan]
            y += [_place(point.ka), _place(point.ka), np.nan]
        if all(point.ka.interval):
            x += [_place(point.kd), _place(point.kd), np.nan]
            y += [*np.clip(np.array(point.ka.interval), *y_range), np.nan]
    return Line(np.array(x), np.array(y), colour, 1.0)


def _arrows(points: Sequence[Rates]) -> list[Line]:
    """Return an arrow toward each open end of an interval, and if there are any, their entry in the legend."""
    upward_arrow = _RIGHT_ARROW[:, ::-1] * [1, -1]  # a mark's y runs down the page
    lines = []
    for point in points:
        for constant, rising_arrow in ((point.kd, _RIGHT_ARROW), (point.ka, upward_arrow)):
            low, high = constant.interval
            if not (low and high):
                outline = rising_arrow if low else -rising_arrow
                lines.append(Line(*_places([point]), _ARROW_COLOUR, 1.0, mark=Mark(tuple(map(tuple, outline)))))
    if lines:
        lines.append(Line(np.empty(0), np.empty(0), _ARROW_COLOUR, 1.0, "only a bound", mark=_SHORT_ARROW))
    return lines
