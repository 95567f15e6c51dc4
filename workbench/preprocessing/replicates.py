"""The treatment that gives runs the replicates and dilutions of a sample sheet."""

from collections.abc import Sequence
from dataclasses import replace

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import SampleSheet, quoted_list
from ...model.case import Case
from .treatment import Treated


def set_replicates(runs: Sequence[Run], case: Case, sheet: SampleSheet | None, are_standards: bool) -> Treated:
    """Give each run the replicate and the dilution that the sheet states.

    A dilution gets a warning if it is a standard's, or is under 1.
    """
    if sheet is None:
        return Treated(runs)
    labelled = [
        replace(run, replicate=entry.replicate, dilution=entry.dilution or 1.0) if entry else run
        for run, entry in zip(runs, sheet.entries, strict=True)
    ]
    diluted = [run.name for run in labelled if run.dilution != 1]
    if not diluted:
        return Treated(labelled)
    if are_standards:
        warning = (
            f"The sheet's dilutions of {quoted_list(diluted)} have no effect on standards. Check that each "
            "concentration is that which was injected."
        )
        return Treated(labelled, warnings=[warning])
    warnings = []
    if concentrated := [run.name for run in labelled if run.dilution < 1]:
        warnings.append(
            f"The dilutions of {quoted_list(concentrated)} are under 1, which stands for a sample that was "
            "concentrated. For one that was diluted ten times, give 10, not 0.1."
        )
    return Treated(labelled, ["Multiplied each estimate by its dilution, as the sheet gives it."], warnings)
