"""The charts of a calibration and of estimates, with their constants on them."""

from collections.abc import Sequence

from ...estimation.calibration.result import Calibration
from ...estimation.calibration.steady_state import AT_EQUILIBRIUM
from ...estimation.concentration.result import Estimate
from ..plots.charts.chart import Chart
from ..plots.curves import fit_charts, palette, raw_chart, steady_chart
from .summaries import headline, steady_headline


def _looks(found: Calibration) -> list[tuple[int, str, str]]:
    return palette(found.measured, found.concentrations, named=found.case.sensor_count > 1)


def calibration_charts(found: Calibration) -> list[Chart]:
    if not found.measured and found.steady_state:
        return [steady_chart(found.steady_state, found.name or "Steady state", headline(found))]
    return fit_charts(found.measured, found.fitted, _looks(found), found.name or "Data and fit", headline(found))


def calibration_side_charts(found: Calibration) -> list[Chart]:
    charts = [raw_chart(found.raw, found.measured, _looks(found))] if found.raw else []
    if found.measured and (steady := found.steady_state):
        reached = (steady.reached or 0.0) >= AT_EQUILIBRIUM
        charts.append(
            steady_chart(
                steady,
                f"Steady state: {steady_headline(steady)}" if reached else "Ends of injections: not at equilibrium",
            )
        )
    return charts


def _flat(found: Sequence[Estimate]) -> tuple[list, list[tuple[int, str, str]]]:
    measured = [curve for own in found for curve in own.measured]
    levels = [own.concentration or own.interval[0] for own in found for _ in own.measured]
    return measured, palette(measured, levels, named=True)


def estimate_charts(found: Sequence[Estimate]) -> list[Chart]:
    (measured, looks), fitted = _flat(found), [curve for own in found for curve in own.fitted]
    title = found[0].statement.partition(". ")[0] if len(found) == 1 else f"{len(found)} samples"
    return fit_charts(measured, fitted, looks, title, ())


def estimate_side_charts(found: Sequence[Estimate]) -> list[Chart]:
    raw = list({curve.name: curve for own in found for curve in own.raw}.values())
    return [raw_chart(raw, *_flat(found))] if raw else []
