"""The HTML reports of a calibration and of estimates."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...estimation.calibration.result import Calibration, Plate
from ...estimation.concentration.result import Estimate
from ...model.errors import InputError
from . import summaries
from .fit_charts import calibration_charts, calibration_side_charts, estimate_charts, estimate_side_charts
from .pages import Rows, Section, write_page

# A page's first paragraph names at most this many constants and reactions.
_MAX_LEAD_CONSTANTS, _MAX_LEAD_REACTIONS = 4, 7


class _Page(NamedTuple):
    title: str
    lead: str
    sections: list[Section]


def save_report(
    result: Calibration | Plate | Estimate | Sequence[Estimate], path: str | os.PathLike[str], command: str = ""
) -> None:
    """Write one self-contained HTML page with a result's numbers, charts, warnings and steps.

    Args:
        result: What `calibrate`, `estimate` or `estimate_each` returned.
        path: The file to write. It is replaced if it exists, and its folder is made if need be.
        command: A command line, which the page shows as the way to repeat the result.

    Raises:
        InputError: If `result` is empty or not such a result, or if the file cannot be written.
    """
    if isinstance(result, Calibration):
        page = _sample_page(result)
    elif isinstance(result, Plate):
        page = _plate_page(result)
    elif isinstance(result, Estimate):
        page = _estimates_page([result])
    elif result and isinstance(result, Sequence):
        page = _estimates_page(result)
    else:
        raise InputError("A report is of what calibrate, estimate or estimate_each returned.")
    if command:
        page.sections.append(Section("To repeat it", "From the same folder:", code=command))
    write_page(Path(path), page.title, page.lead, page.sections)


def sample_section(calibration: Calibration, title: str, warnings: Sequence[str], notes: Sequence[str] = ()) -> Section:
    """Return the section on one sample: its fit's quality, charts and constants, with these warnings and notes.

    A sample that could not be fitted gets only its warnings.
    """
    if not calibration.parameters:
        return Section(title, warnings=warnings)
    quality = summaries.fit_quality_text(calibration)
    columns = (calibration_charts(calibration), calibration_side_charts(calibration))
    return Section(
        title,
        f"{quality[0].upper()}{quality[1:]}.",
        table=Rows(*summaries.constants_table(calibration)),
        charts=[column for column in columns if column],
        warnings=warnings,
        folded=Rows(*summaries.local_table(calibration)) if calibration.local else None,
        items=notes,
    )


def estimates_sections(estimates: Sequence[Estimate]) -> list[Section]:
    """Return the estimates' table, and then their warnings and charts.

    The numbers come first, since many runs can have many warnings.
    """
    warnings = _merged_messages(estimates, [estimate.warnings for estimate in estimates])
    columns = (estimate_charts(estimates), estimate_side_charts(estimates))
    return [
        Section("", table=Rows(*summaries.estimates_table(estimates))),
        Section("", charts=[column for column in columns if column], warnings=warnings),
    ]


def _sample_page(calibration: Calibration) -> _Page:
    title = f"Calibration of {calibration.name}" if calibration.name else "Calibration"
    constants = ", ".join(summaries.headline(calibration)[:_MAX_LEAD_CONSTANTS])
    sections = [sample_section(calibration, "Fit", calibration.warnings), Section("Steps", items=calibration.notes)]
    return _Page(title, f"{constants}. {_model_sentence(calibration)}", sections)


def _plate_page(plate: Plate) -> _Page:
    fitted = [calibration for calibration in plate.results if calibration.parameters]
    shared_notes = summaries.shared_messages([calibration.notes for calibration in fitted])
    header, rows = summaries.plate_table(plate.results)
    # Each interval goes under its value, so that the table fits the page.
    two_line_rows = [[name, *(str(cell).replace(" (", "\n(") for cell in cells)] for name, *cells in rows]
    sections = [
        Section("Constants", table=Rows(header, two_line_rows), warnings=plate.warnings),
        Section("Steps", items=[*plate.notes, *shared_notes]),
    ]
    for calibration in plate.results:
        notes = [note for note in calibration.notes if note not in shared_notes]
        sections.append(sample_section(calibration, calibration.name, calibration.warnings, notes))
    return _Page(f"Calibration of {len(plate.results)} samples", _model_sentence(fitted[0]), sections)


def _model_sentence(calibration: Calibration) -> str:
    reactions = "; ".join(reaction.equation for reaction in calibration.case.network.reactions[:_MAX_LEAD_REACTIONS])
    return f"The model is {reactions}, and intervals are at {calibration.level * 100:g}%."


def _estimates_page(estimates: Sequence[Estimate]) -> _Page:
    steps = _merged_messages(estimates, [estimate.notes for estimate in estimates])
    measured_count = sum(estimate.status == "measured" for estimate in estimates)
    lead = estimates[0].statement if len(estimates) == 1 else f"{measured_count} of {len(estimates)} runs were measured"
    return _Page("Concentrations", f"{lead}.", [*estimates_sections(estimates), Section("Steps", items=steps)])


def _merged_messages(estimates: Sequence[Estimate], message_lists: Sequence[Sequence[str]]) -> list[str]:
    """Return once each message that all runs have, and then the others, each after the name of its run."""
    shared = summaries.shared_messages(message_lists)
    merged = list(shared)
    for estimate, messages in zip(estimates, message_lists, strict=True):
        merged += [f"{estimate.name}: {message}" for message in messages if message not in shared]
    return merged
