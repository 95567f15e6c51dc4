"""How results show themselves, in a notebook and in print. Importing this registers them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...estimation.calibration.result import Calibration, Plate
from ...estimation.concentration.result import Estimate, Estimates
from ...estimation.design.performance import Design
from ...model.display import as_html, as_text
from ...model.quantities import molar
from ...model.response import Response
from ..plots.charts.chart import Chart, Line, colours, lab_unit
from . import summaries

# More samples than this show only in a plate's table.
_MOST_SHOWN = 6


@as_html.register(Calibration)
@as_html.register(Plate)
def _calibration(found: Calibration | Plate) -> str:
    from .pages import Rows, Section, fragment
    from .reports import sample_section

    if isinstance(found, Calibration):
        return fragment([sample_section(found, "", found.warnings)])
    table = Section("", table=Rows(*summaries.plate_table(found.results)), warnings=found.warnings)
    return fragment([table, *(sample_section(own, own.name, own.warnings) for own in found.results[:_MOST_SHOWN])])


@as_html.register(Estimate)
@as_html.register(Estimates)
def _estimates(found: Estimate | Estimates) -> str | None:
    from .pages import fragment
    from .reports import estimates_sections

    return fragment(estimates_sections([found] if isinstance(found, Estimate) else found)) if found else None


@as_html.register
def _response(response: Response) -> str:
    from .pages import Section, fragment

    (size, unit), stride = (
        lab_unit(float(np.abs(response.values).max()), response.unit),
        len(response.times) // 2000 + 1,
    )
    pairs = zip(response.curves(), colours(response.values.shape[1]), strict=True)
    lines = [Line(own.times[::stride], own.values[::stride] / size, colour, 1.5, own.name) for own, colour in pairs]
    chart = Chart(lines, "time [s]", f"signal [{unit}]", legend_width=110)
    return fragment([Section("", charts=[[chart]], warnings=response.info.get("warnings", ()))])


@as_html.register
def _design(found: Design) -> str:
    from .pages import Rows, Section, fragment

    rows = [(k, f"{100 * own:.3g}%" if own < np.inf else "none") for k, own in enumerate(found.relative_std, 1)]
    limit = molar(found.detection_limit, 3) if found.detection_limit else "none, at this noise"
    return fragment([Section("", f"Limit of detection: {limit}", table=Rows(["sensors", "relative std"], rows))])


def _aligned(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join(f"{cell!s:{width}}" for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]


@as_text.register(Calibration)
@as_text.register(Plate)
def _text(found: Calibration | Plate) -> str:
    if isinstance(found, Plate):
        lines = _aligned(*summaries.plate_table(found.results, narrow=True))
    else:
        lines = [*_aligned(*summaries.constants_table(found)), summaries.quality(found)]
    return "\n".join([*lines, *(f"Warning: {own}" for own in found.warnings)])
