"""Fits and their residuals, as files."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import batched
from pathlib import Path

from ...estimation.calibration.result import Calibration
from ...estimation.concentration.result import Estimate
from ...model.case import Case
from ..reporting.fit_charts import calibration_charts, estimate_charts
from .protocols import stacked
from .raster import save_charts

#: A plate's figure shows this many samples. Its report shows all.
MOST_SAMPLES = 12


def draw_estimates(found: Sequence[Estimate], case: Case, path: Path) -> None:
    save_charts(stacked(estimate_charts(found), case, known=False), path)


def draw_calibration(results: Sequence[Calibration], path: Path) -> None:
    if len(results) == 1:
        case = results[0].case if results[0].measured else None
        save_charts(stacked(calibration_charts(results[0]), case, known=False), path)
        return
    charts = []
    for own in [own for own in results if own.parameters][:MOST_SAMPLES]:
        chart = calibration_charts(own)[0]
        lines, xlabel = [replace(line, label="") for line in chart.lines], chart.xlabel or "time [s]"
        charts.append(replace(chart, lines=lines, xlabel=xlabel, title=chart.title[:40], width=430, height=220))
    more = f"The first {len(charts)} of {len(results)} samples. " * (len(charts) < len(results))
    caption = f"{more}Fits in black, over data from blue to red as the concentration rises."
    save_charts(list(batched(charts, 2 if len(charts) < 5 else 3)), path, caption)
