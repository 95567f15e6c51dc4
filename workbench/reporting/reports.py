"""The pages of a calibration and of estimates."""

import os
from collections.abc import Sequence
from pathlib import Path

from ...estimation.calibration.result import Calibration, Plate
from ...estimation.concentration.result import Estimate
from ...model.errors import InputError
from . import summaries
from .fit_charts import calibration_charts, calibration_side_charts, estimate_charts, estimate_side_charts
from .pages import Rows, Section, write_page


def sample_section(found: Calibration, title: str, warnings: Sequence[str], notes: Sequence[str] = ()) -> Section:
    if not found.parameters:
        return Section(title, warnings=warnings)
    return Section(
        title,
        summaries.quality(found).capitalize()[0] + summaries.quality(found)[1:] + ".",
        table=Rows(*summaries.constants_table(found)),
        charts=[own for own in (calibration_charts(found), calibration_side_charts(found)) if own],
        warnings=warnings,
        folded=Rows(*summaries.local_table(found)) if found.local else None,
        items=notes,
    )


def estimates_sections(found: Sequence[Estimate]) -> list[Section]:
    """The numbers come first, since many runs can have many warnings."""
    shared = summaries.common([own.warnings for own in found])
    warnings = [*shared, *(f"{own.name}: {text}" for own in found for text in own.warnings if text not in shared)]
    charts = [own for own in (estimate_charts(found), estimate_side_charts(found)) if own]
    return [Section("", table=Rows(*summaries.estimates_table(found))), Section("", charts=charts, warnings=warnings)]


def save_report(
    result: Calibration | Plate | Estimate | Sequence[Estimate], path: str | os.PathLike[str], command: str = ""
) -> None:
    """Write one self-contained page for what `calibrate`, `estimate` or `estimate_each` returned.

    `command` is shown as the way to repeat it.
    """
    if isinstance(result, Calibration | Plate):
        title, lead, sections = _calibration(result)
    elif (found := [result] if isinstance(result, Estimate) else result) and isinstance(found, Sequence):
        title, lead, sections = _estimates(found)
    else:
        raise InputError("A report is of what calibrate, estimate or estimate_each returned.")
    repeat = [Section("To repeat it", "From the same folder:", code=command)] * bool(command)
    write_page(Path(path), title, lead, [*sections, *repeat])


def _calibration(found: Calibration | Plate) -> tuple[str, str, list[Section]]:
    fitted = [own for own in found.results or [found] if isinstance(own, Calibration) and own.parameters]
    model = "; ".join(own.equation for own in fitted[0].case.network.reactions[:7])
    sure = f"The model is {model}, and intervals are at {fitted[0].level * 100:g}%."
    if isinstance(found, Calibration):
        sections = [sample_section(found, "Fit", found.warnings), Section("Steps", items=found.notes)]
        return (
            f"Calibration{f' of {found.name}' * bool(found.name)}",
            f"{', '.join(summaries.headline(found)[:4])}. {sure}",
            sections,
        )
    shared, (header, rows) = summaries.common([own.notes for own in fitted]), summaries.plate_table(found.results)
    # Each interval goes under its value, so that the table fits the page.
    stacked = [[name, *(str(cell).replace(" (", "\n(") for cell in cells)] for name, *cells in rows]
    sections = [
        Section("Constants", table=Rows(header, stacked), warnings=found.warnings),
        Section("Steps", items=[*found.notes, *shared]),
        *(
            sample_section(own, own.name, own.warnings, [n for n in own.notes if n not in shared])
            for own in found.results
        ),
    ]
    return f"Calibration of {len(found.results)} samples", sure, sections


def _estimates(found: Sequence[Estimate]) -> tuple[str, str, list[Section]]:
    shared = summaries.common([own.notes for own in found])
    steps = [*shared, *(f"{own.name}: {note}" for own in found for note in own.notes if note not in shared)]
    measured = sum(own.status == "measured" for own in found)
    lead = found[0].statement if len(found) == 1 else f"{measured} of {len(found)} runs were measured"
    return "Concentrations", f"{lead}.", [*estimates_sections(found), Section("Steps", items=steps)]
