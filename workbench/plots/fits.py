"""The PNG files of `calibrate` and `estimate`: fits and their residuals."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import batched
from pathlib import Path

from ...estimation.calibration.result import Calibration
from ...estimation.concentration.result import Estimate
from ...model.case import Case
from ..reporting.fit_charts import calibration_charts, estimate_charts
from .chart_files import save_charts
from .charts.chart import Chart
from .protocols import stack_over_protocol

#: A plate's figure shows this many samples. Its report shows all.
MAX_PANELS = 12
# The size of a sample's panel in pixels, and the length of title that it has room for.
_PANEL_WIDTH, _PANEL_HEIGHT, _MAX_TITLE_LENGTH = 430, 220, 40


def draw_estimates(estimates: Sequence[Estimate], case: Case, path: Path) -> None:
    """Write a PNG file of all the estimates' curves and fits, over their residuals and the protocol."""
    save_charts(stack_over_protocol(estimate_charts(estimates), case, analyte_known=False), path)


def draw_calibration(calibrations: Sequence[Calibration], path: Path) -> None:
    """Write a PNG file of one sample's fit, residuals and protocol, or of a small panel for each sample of a plate."""
    if len(calibrations) == 1:
        (calibration,) = calibrations
        # A table of steady states has no curves, and so no protocol.
        case = calibration.case if calibration.measured else None
        save_charts(stack_over_protocol(calibration_charts(calibration), case, analyte_known=False), path)
        return
    fitted = [calibration for calibration in calibrations if calibration.parameters]
    charts = [_panel(calibration) for calibration in fitted[:MAX_PANELS]]
    caption = "Fits in black, over data from blue to red as the concentration rises."
    if len(charts) < len(calibrations):
        caption = f"{len(charts)} of the {len(calibrations)} samples. {caption}"
    columns = 2 if len(charts) < 5 else 3
    save_charts(list(batched(charts, columns)), path, caption)


def _panel(calibration: Calibration) -> Chart:
    """Return a sample's main chart at a small size, with its constants but no legend."""
    chart = calibration_charts(calibration)[0]
    return replace(
        chart,
        lines=[replace(line, label="") for line in chart.lines],
        xlabel=chart.xlabel or "time [s]",
        title=chart.title[:_MAX_TITLE_LENGTH],
        width=_PANEL_WIDTH,
        height=_PANEL_HEIGHT,
    )
