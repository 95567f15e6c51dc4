"""A calibration as lines and tables, the verdicts first, for a terminal and for `str`."""

from collections.abc import Sequence

from ...estimation.calibration.result import Calibration, Plate
from . import summaries
from .candidates import CANDIDATES_CAPTION, SCORES_CAPTION, candidates_table, scores_table
from .plate_tables import plate_tables
from .replicates import constants_tables
from .summaries import Table
from .verdicts import (
    ALL_FITTED,
    counts_text,
    grouped_by_verdict,
    other_plate_warnings,
    other_warnings,
    shared_reasons,
    with_advice,
)


def text_blocks(result: Calibration | Plate) -> list[str | Table]:
    """Return the lines and the tables to print, in order."""
    return _plate_blocks(result) if isinstance(result, Plate) else _sample_blocks(result)


def all_warnings(result: Calibration | Plate) -> list[str]:
    """Return a result's warnings, and for a plate those of each sample after its name."""
    warnings = list(result.warnings)
    if isinstance(result, Plate):
        warnings += [f"{sample.name}: {warning}" for sample in result.results for warning in sample.warnings]
    return warnings


def warnings_beside_verdicts(result: Calibration | Plate) -> list[str]:
    """Return `all_warnings`, less those that `text_blocks` gives as reasons."""
    if isinstance(result, Calibration):
        return other_warnings(result.reasons, result.warnings)
    warnings = other_plate_warnings(result)
    for sample in result.results:
        warnings += [f"{sample.name}: {warning}" for warning in other_warnings(sample.reasons, sample.warnings)]
    return warnings


def _sample_blocks(calibration: Calibration) -> list[str | Table]:
    reasons = with_advice(calibration.reasons, calibration.warnings)
    blocks: list[str | Table] = [f"Verdict: {calibration.quality}", *_reason_lines(reasons)]
    if not calibration.parameters:
        return blocks
    if calibration.candidates:
        blocks += ["", CANDIDATES_CAPTION, candidates_table(calibration)]
    elif calibration.chemistry:
        blocks.append(f"Chemistry: {calibration.chemistry}")
    if calibration.binds:
        blocks.append("")
        if summaries.why_no_constants(calibration):
            blocks.append(f"{summaries.FAILED_CAPTION}:")
        blocks.append(summaries.constants_table(calibration))
        if calibration.local:
            blocks += ["", summaries.local_table(calibration)]
    return [*blocks, *summaries.figures_of_merit(calibration)]


def _plate_blocks(plate: Plate) -> list[str | Table]:
    blocks: list[str | Table] = [counts_text(plate.results)]
    for group in grouped_by_verdict(plate, advice=True):
        if group.quality != "pass":
            names = ", ".join(group.samples.values())
            blocks += [f"{group.quality.capitalize()}: {names}", *_reason_lines(group.reasons)]
    if shared := shared_reasons(plate, advice=True):
        blocks += [f"{ALL_FITTED}:", *_reason_lines(shared)]
    if any(sample.candidates for sample in plate.results):
        blocks += ["", SCORES_CAPTION, scores_table(plate.results, [sample.name for sample in plate.results])]
    for chemistry, table in plate_tables(plate.results, [sample.name for sample in plate.results], narrow=True):
        blocks += ["", f"Chemistry: {chemistry}", table] if chemistry else ["", table]
    for table in constants_tables(plate, narrow=True):
        blocks += ["", table]
    return blocks


def _reason_lines(reasons: Sequence[str]) -> list[str]:
    return [f"  - {reason}" for reason in reasons]
