"""The charts of a calibration and of estimates, with their constants on them.

A report shows the main charts large, and the side charts small beside them. A PNG file holds only the main ones.
"""

from collections.abc import Sequence

from ...estimation.calibration.result import Calibration
from ...estimation.calibration.steady_state import EQUILIBRIUM_FRACTION
from ...estimation.concentration.result import Estimate
from ...estimation.standard_curves.result import CurveEstimate, StandardCalibration
from ...model.response import Curve
from ..plots.charts.chart import Chart
from ..plots.curves import CurveStyle, curve_styles, fit_charts, raw_chart, steady_state_chart
from .standard_curves import reading_charts, standard_curve_charts, standard_curve_side_charts
from .summaries import headline, steady_headline, why_no_constants
from .verdicts import marked


def calibration_charts(calibration: Calibration) -> list[Chart]:
    """Return the charts of the fit and its residuals, which for a standard curve are against the concentration."""
    remarks = headline(calibration)
    title = ": ".join(filter(None, (marked(calibration.quality), calibration.name)))
    if isinstance(calibration, StandardCalibration):
        return standard_curve_charts(calibration, remarks, title)
    styles = _calibration_styles(calibration)
    return fit_charts(calibration.measured, calibration.fitted, styles, title, remarks, calibration.left_out)


def calibration_side_charts(calibration: Calibration) -> list[Chart]:
    """Return the charts of the curves as they were read, and of the injections' ends, where there are any."""
    if isinstance(calibration, StandardCalibration):
        return standard_curve_side_charts(calibration)
    charts = []
    if calibration.raw:
        charts.append(raw_chart(calibration.raw, calibration.measured, _calibration_styles(calibration)))
    steady_state = calibration.steady_state
    if calibration.measured and steady_state:
        if why_no_constants(calibration):
            title = "Ends of injections"
        elif (steady_state.reached or 0.0) >= EQUILIBRIUM_FRACTION:
            title = f"Steady state: {steady_headline(steady_state)}"
        else:
            title = "Ends of injections: not at equilibrium"
        charts.append(steady_state_chart(steady_state, title))
    return charts


def estimate_charts(estimates: Sequence[Estimate]) -> list[Chart]:
    """Return the charts of all the estimates' fits together, and of their residuals."""
    if readings := [estimate for estimate in estimates if isinstance(estimate, CurveEstimate)]:
        return reading_charts(readings)
    measured, styles = _styled_curves(estimates)
    fitted = [curve for estimate in estimates for curve in estimate.fitted]
    title = estimates[0].statement.partition(". ")[0] if len(estimates) == 1 else f"{len(estimates)} samples"
    # Runs may share what was left out, which is drawn once.
    left_out = {id(curve): curve for estimate in estimates for curve in estimate.left_out}
    return fit_charts(measured, fitted, styles, title, (), list(left_out.values()))


def estimate_side_charts(estimates: Sequence[Estimate]) -> list[Chart]:
    """Return the chart of the curves as they were read, if the estimates kept them."""
    # Runs may share a reference or a blank, which is drawn once.
    raw_by_name = {curve.name: curve for estimate in estimates for curve in estimate.raw}
    if not raw_by_name or not any(estimate.measured for estimate in estimates):
        return []
    measured, styles = _styled_curves(estimates)
    return [raw_chart(list(raw_by_name.values()), measured, styles)]


def _calibration_styles(calibration: Calibration) -> list[CurveStyle]:
    return curve_styles(calibration.measured, calibration.concentrations, by_name=calibration.case.sensor_count > 1)


def _styled_curves(estimates: Sequence[Estimate]) -> tuple[list[Curve], list[CurveStyle]]:
    """Return all the measured curves, and styles that rank them by their estimate, or else by its lower bound."""
    measured = [curve for estimate in estimates for curve in estimate.measured]
    concentrations = [
        estimate.concentration or estimate.interval[0] for estimate in estimates for _ in estimate.measured
    ]
    return measured, curve_styles(measured, concentrations, by_name=True)
