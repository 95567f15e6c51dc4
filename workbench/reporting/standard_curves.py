"""A standard curve as a lab reads it: its constants and limits in the lab's units, and its charts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.calibration.constants import Parameter
from ...estimation.calibration.result import Calibration
from ...estimation.standard_curves.curve import FittedCurve
from ...estimation.standard_curves.result import CurveEstimate, StandardCalibration
from ...formats.cases.write_case import familiar_unit
from ...formats.units import conversion_factor
from ...model.quantities import CONCENTRATION, molar, molar_unit
from ..plots.charts.chart import Chart, Line, lab_unit
from ..plots.charts.layout import lined_up

_STANDARD_COLOUR, _UNKNOWN_COLOUR, _TRACE_COLOUR, _LIMIT_COLOUR = "#0072B2", "#D55E00", "#a8adb5", "#777777"
# The sizes of a report's charts, in pixels.
_MAIN_WIDTH, _MAIN_HEIGHT, _RESIDUAL_HEIGHT, _LEGEND_WIDTH = 620, 310, 140, 170
_SIDE_WIDTH, _SIDE_HEIGHT = 340, 225
# Standards that span more than this factor get a logarithmic axis.
_LOGARITHMIC_SPAN = 30
# A curve is drawn through so many points, and a measured trace through at most so many.
_CURVE_POINTS, _TRACE_POINTS = 200, 1000
_EQUATIONS = {
    "linear": "the line sensitivity × C",
    "hyperbola": "the hyperbola Rmax C / (KD + C)",
    "hill": "a Hill curve, which is halfway to its top at the midpoint",
}


def standard_curve_constants(calibration: StandardCalibration) -> dict[str, Parameter]:
    """Return the curve's constants by name, in a lab's units.

    A gain or a density that they set is among them. Of Rmax and a density that only repeats it, the plain isotherm
    gives the density, as a kinetic fit does, and any other curve gives Rmax.
    """
    case = calibration.case
    size, sensitivity_unit = _sensitivity_unit(calibration)
    is_plain = calibration.curve.standards.is_plain_isotherm
    constants = {}
    fitted, derived = calibration.parameters, calibration.derived
    for name, parameter in (fitted | derived if is_plain else derived | fitted).items():
        if name == "sensitivity":
            parameter = parameter.scaled(size, sensitivity_unit)
        elif parameter.unit == CONCENTRATION:
            molarity_size, molarity = molar_unit(parameter.value)
            parameter = parameter.scaled(1 / molarity_size, molarity)
        elif name == "gain" or name in case.network.species:
            unit = familiar_unit(case, name)
            parameter = parameter.scaled(1 / (conversion_factor(unit, parameter.unit, case.molar_mass) or 1.0), unit)
        constants[name] = parameter
    for name in constants.keys() & set(case.network.species):
        if constants[name].unit == calibration.unit:
            del constants["Rmax" if is_plain else name]
    return constants


def _sensitivity_unit(calibration: Calibration) -> tuple[float, str]:
    """Return the size in mol/m^3 of the molar unit that suits the standards, and the signal's unit over it."""
    standards = calibration.case.standards
    concentrations = standards.concentrations if standards else calibration.concentrations
    size, molarity = molar_unit(float(np.median([level for level in concentrations if level])))
    signal = f"({calibration.unit})" if "/" in calibration.unit else calibration.unit
    return size, f"{signal}/{molarity}"


def standard_curve_text(calibration: Calibration) -> str:
    """Return one line with the sensitivity, the limits and the working range, or "" if the calibration has none."""
    if calibration.sensitivity is None or not calibration.binds:
        return ""
    size, sensitivity_unit = _sensitivity_unit(calibration)
    parts = [f"sensitivity {calibration.sensitivity * size:.3g} {sensitivity_unit}"]
    if isinstance(calibration, StandardCalibration):
        parts[0] += {"hyperbola": " at low concentrations", "hill": " at the midpoint"}.get(
            calibration.standard_curve, ""
        )
    for name, limit in (("detection", calibration.detection_limit), ("quantitation", calibration.quantitation_limit)):
        parts.append(f"{name} limit {molar(limit, 3) if limit else 'not reached'}")
    if isinstance(calibration, StandardCalibration):
        ends = [molar(end, 3) for end in calibration.working_range or ()]
        parts.append(f"working range {' to '.join(ends) or 'none'}")
    return "; ".join(parts)


def standard_curve_sentence(calibration: StandardCalibration) -> str:
    """Return the sentence of a report that says what was fitted."""
    start = "on a baseline" if calibration.curve.equation.baseline else "through zero"
    curve = _EQUATIONS[calibration.standard_curve]
    return f"The standard curve is {curve}, {start}, and intervals are at {calibration.level * 100:g}%."


class _Axes:
    """The units and the kind of axis on which a standard curve is drawn."""

    def __init__(self, concentrations: Sequence[float], responses: Sequence[float], unit: str) -> None:
        dosed = [concentration for concentration in concentrations if concentration > 0] or [1.0]
        self.lowest, self.highest = min(dosed), max(dosed)
        self.logarithmic = self.highest > _LOGARITHMIC_SPAN * self.lowest
        self.molarity_size, molarity = molar_unit(float(np.median(dosed)))
        self.signal_size, self.signal = lab_unit(float(np.abs(responses).max()), unit)
        self.xlabel = f"concentration [{molarity.replace('u', 'µ')}]"
        # A logarithmic axis has no zero, so blanks stand at its left end.
        self.zero = self.lowest / 3 if self.logarithmic else 0.0

    def line(self, x: np.ndarray, y: np.ndarray, colour: str, width: float, label: str = "") -> Line:
        return Line(np.maximum(x, self.zero) / self.molarity_size, y / self.signal_size, colour, width, label)

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str, label: str = "") -> Line:
        x = np.maximum(x, self.zero) / self.molarity_size
        return Line(x, y / self.signal_size, colour, 1.8, label, dots=True)

    def points(self, concentrations: np.ndarray, values: np.ndarray, labelled: bool) -> list[Line]:
        """Return the standards as dots, with the blanks apart if they are not drawn at zero."""
        apart = (concentrations == 0) & self.logarithmic
        lines = [self.dots(concentrations[~apart], values[~apart], _STANDARD_COLOUR, "standards" if labelled else "")]
        if apart.any():
            lines.append(self.dots(concentrations[apart], values[apart], _LIMIT_COLOUR, "blanks" if labelled else ""))
        return lines

    def curve(self, curve: FittedCurve) -> Line:
        if self.logarithmic:
            smooth = np.geomspace(self.lowest / 2, self.highest * 1.5, _CURVE_POINTS)
        else:
            smooth = np.linspace(0.0, self.highest * 1.03, _CURVE_POINTS)
        return self.line(smooth, curve.response(smooth), "black", 0.9)

    def chart(self, lines: Sequence[Line], quantity: str, height: int, title: str = "") -> Chart:
        ylabel = f"{quantity} [{self.signal}]"
        return Chart(
            lines, self.xlabel, ylabel, title, (), _MAIN_WIDTH, height, self.logarithmic, legend_width=_LEGEND_WIDTH
        )


def standard_curve_charts(
    calibration: StandardCalibration, remarks: Sequence[str] = (), title: str = ""
) -> list[Chart]:
    """Return a chart of the standards and their curve, with the `remarks` beside it, and one of the residuals."""
    curve = calibration.curve
    concentrations, responses, *_ = curve.points
    axes = _Axes(curve.standards.concentrations, curve.standards.responses, calibration.unit)
    fit = axes.curve(curve)
    lines = [fit, *axes.points(concentrations, responses, labelled=True)]
    limit = calibration.detection_limit
    if limit and axes.zero < limit < axes.highest and axes.logarithmic:
        ends = np.array([responses.min(), responses.max()])
        lines.append(replace(axes.line(np.full(2, limit), ends, _LIMIT_COLOUR, 0.9, "detection limit"), dashes=(4, 3)))
    x_range = (axes.zero / axes.molarity_size / 1.3, float(fit.x[-1]))
    zero = Line(np.array(x_range), np.zeros(2), "black", 0.7)
    upper = axes.chart(lines, "response", _MAIN_HEIGHT, title or "Standard curve")
    lower = axes.chart(
        [zero, *axes.points(concentrations, curve.residuals, labelled=False)], "residual", _RESIDUAL_HEIGHT
    )
    return lined_up([replace(upper, xlabel="", remarks=remarks, x_range=x_range), replace(lower, x_range=x_range)])


def standard_curve_side_charts(calibration: StandardCalibration) -> list[Chart]:
    """Return a small chart of the curves from which the points were read, if there are any."""
    if not calibration.plateaus:
        return []
    size, unit = lab_unit(max(float(np.abs(curve.values).max()) for curve in calibration.raw), calibration.unit)
    lines = []
    for curves, colour, width in ((calibration.raw, _TRACE_COLOUR, 1.0), (calibration.plateaus, _STANDARD_COLOUR, 2.0)):
        for curve in curves:
            stride = len(curve.times) * len(curves) // _TRACE_POINTS + 1
            lines.append(Line(curve.times[::stride], curve.values[::stride] / size, colour, width))
    title = "The plateaus that were read, in blue"
    return [Chart(lines, "time [s]", f"response [{unit}]", title, width=_SIDE_WIDTH, height=_SIDE_HEIGHT)]


def reading_charts(estimates: Sequence[CurveEstimate]) -> list[Chart]:
    """Return a chart of the measured unknowns with their intervals, on the standard curve if the case kept it.

    They stand at the concentration at which they were measured, and so without their dilution.
    """
    curve = estimates[0].curve
    measured = [estimate for estimate in estimates if estimate.concentration]
    # Each row is a concentration and then the three points of its bar: the ends of its interval, and a gap to the next.
    levels = np.array([[found.concentration, *found.interval, np.nan] for found in measured], float).reshape(-1, 4)
    levels /= np.array([found.dilution for found in measured])[:, None]
    responses = np.array([found.response for found in measured])
    standards = curve.standards.concentrations if curve else ()
    axes = _Axes([*standards, *levels[:, 0]], [estimate.response for estimate in estimates], estimates[0].unit)
    lines = []
    if curve:
        lines += [axes.curve(curve), *axes.points(curve.points.concentrations, curve.points.responses, labelled=True)]
    if measured:
        lines.append(axes.line(levels[:, 1:].ravel(), np.repeat(responses, 3), _UNKNOWN_COLOUR, 1.2))
        lines.append(axes.dots(levels[:, 0], responses, _UNKNOWN_COLOUR, "unknowns"))
    title = f"{len(measured)} of {len(estimates)} readings were measured"
    if any(estimate.dilution != 1 for estimate in measured):
        title += ", shown as diluted"
    return [axes.chart(lines, "response", _MAIN_HEIGHT, title)]
