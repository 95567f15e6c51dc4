"""The PNG files of `calibrate` and `estimate`: fits and their residuals."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import batched
from pathlib import Path

from ...estimation.calibration.result import Calibration, Plate
from ...estimation.concentration.result import Estimate
from ...model.case import Case
from ..reporting.fit_charts import calibration_charts, estimate_charts
from ..reporting.plate_charts import GRID_WIDTH, grid_caption, plate_map, small_fits
from ..reporting.verdicts import ALL_FITTED, counts_text, grouped_by_verdict, marked, shared_reasons
from .chart_files import save_charts
from .protocols import stack_over_protocol

# A plate's picture has a panel for at most this many samples, which is the most wells that a common plate has.
_MAX_PANELS = 384
# With more samples than this it is twice as wide, and so has the twelve columns of a plate of 96 wells.
_WIDE_FROM = 48
# Its caption gives the reasons of at most this many groups of samples.
_MAX_REASON_LINES = 8


def draw_estimates(estimates: Sequence[Estimate], case: Case, path: Path) -> None:
    """Write a PNG file of all the estimates' curves and fits, over their residuals and the protocol."""
    # Readings off a standard curve have no times, and so no protocol.
    timed_case = case if any(estimate.measured for estimate in estimates) else None
    save_charts(stack_over_protocol(estimate_charts(estimates), timed_case, analyte_known=False), path)


def draw_calibration(result: Calibration | Plate, path: Path) -> None:
    """Write a PNG file of the verdicts, over one sample's fit, residuals and protocol, or a plate's map and fits."""
    if isinstance(result, Plate):
        _draw_plate(result, path)
    else:
        _draw_sample(result, path)


def _draw_sample(calibration: Calibration, path: Path) -> None:
    # A table of steady states has no curves, and so no protocol.
    case = calibration.case if calibration.measured else None
    caption = " ".join((f"{marked(calibration.quality)}:", *calibration.reasons)) if calibration.reasons else ""
    save_charts(stack_over_protocol(calibration_charts(calibration), case, analyte_known=False), path, caption)


def _draw_plate(plate: Plate, path: Path) -> None:
    calibrations = plate.results
    caption_lines = _verdict_lines(plate)
    rate_map, map_caption = plate_map(calibrations)
    panels = small_fits(calibrations[:_MAX_PANELS])
    if len(panels) < len(calibrations):
        caption_lines.append(f"Only the first {len(panels)} fits are drawn here. The report has them all.")
    caption_lines += ["", f"{map_caption} {grid_caption(calibrations)}"]
    scale = 2 if len(panels) > _WIDE_FROM else 1
    rows = []
    if rate_map:
        rows.append([replace(rate_map, width=scale * GRID_WIDTH, height=scale * rate_map.height)])
    rows += [list(row) for row in batched(panels, scale * GRID_WIDTH // panels[0].width)]
    save_charts(rows, path, "\n".join(caption_lines))


def _verdict_lines(plate: Plate) -> list[str]:
    """Return the counts of the verdicts, and the reasons of the samples that did not pass, by their numbers."""
    groups = [group for group in grouped_by_verdict(plate) if group.reasons]
    lines = [counts_text(plate.results)]
    if shared := shared_reasons(plate):
        lines.append(f"{ALL_FITTED}: {' '.join(shared)}")
    for group in groups[:_MAX_REASON_LINES]:
        numbers = ", ".join(map(str, group.samples))
        lines.append(f"{marked(group.quality)}, no. {numbers}: {' '.join(group.reasons)}")
    if len(groups) > _MAX_REASON_LINES:
        lines.append("The report gives the reasons of the others.")
    return lines
