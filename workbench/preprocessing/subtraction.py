"""The treatments that subtract references and blanks. `pairing.py` decides which of them goes with which curve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.data.processing import disagreement, subtracted
from ...estimation.data.run import Run
from ...formats.data.sample_sheet import quoted_list
from ...formats.data.selection import with_exclusion
from ...model.case import Case
from ...model.errors import InputError
from ...model.response import Curve
from .pairing import blanks_for, likely_reference, matching, reference_for
from .stated import is_zero
from .treatment import Treated

#: Blanks that are averaged get a warning if they differ by more than this share of the largest signal. Empirical.
_BLANK_TOLERANCE = 0.1
#: A curve's signal range is taken between these percentiles, so that spikes do not count.
_RANGE_PERCENTILES = (2, 98)


def subtract_references(runs: Sequence[Run], case: Case, required: bool = False) -> Treated:
    """Subtract a reference from each curve, and leave out the references and the sensors that have no ligand.

    Each run must hold a single curve. The references are those whose names have the text `case.fit.reference`. If
    none has, that is an InputError when they are `required`, and otherwise a warning. A curve whose reference is marked
    as excluded gets that mark too.
    """
    text = case.fit.reference
    names = [run.name for run in runs]
    reference_indices = matching(names, text) if text else []
    warnings = []
    if text and not reference_indices:
        warnings.append(_report_no_match("reference", text, names, required))

    reference_runs = {runs[index].curves[0]: runs[index] for index in reference_indices}
    active = _leave_out_bare_sensors([run for run in runs if run.curves[0] not in reference_runs])
    notes = list(active.notes)
    if not active.runs:
        raise InputError(f"--reference '{text}' is in every curve's name, so none is left to fit.")
    if not reference_runs:
        if case.sensor_count == 1 and not required:
            warnings += _unmarked_reference_warnings(active.runs)
        return Treated(active.runs, notes, warnings)

    positions = {run.curves[0]: position for position, run in enumerate(runs)}
    references = list(reference_runs)
    corrected_runs = []
    used: dict[str, list[Run]] = {}
    coverage_notes = []
    orphans = []
    for run in active.runs:
        curve = run.curves[0]
        try:
            reference = reference_for(curve, references, positions)
            corrected, lost_notes = _subtract(curve, [reference], case)
        except InputError:
            if not curve.stated.excluded:
                raise
            corrected_runs.append(run)  # it is only drawn, and so can do without a reference
            continue
        if reference.stated.excluded and not curve.stated.excluded:
            corrected = with_exclusion(corrected, True)
            orphans.append(run.name)
        corrected_runs.append(replace(run, curves=(corrected,)))
        used[run.name] = [reference_runs[reference]]
        coverage_notes += lost_notes
    if fitted := [run.name for run in corrected_runs if not run.curves[0].stated.excluded]:
        example = f"'{used[fitted[0]][0].name}' from '{fitted[0]}'"
        notes.append(f"Subtracted a reference from each of {len(fitted)} curves, as {example}.")
    if orphans:
        notes.append(f"Left out the curves whose references are excluded: {quoted_list(orphans)}.")
    return Treated(corrected_runs, [*notes, *coverage_notes], warnings, subtracted=used)


def _leave_out_bare_sensors(runs: Sequence[Run]) -> Treated:
    """Leave out the curves that their file marks as references or as having no ligand, unless all are such.

    One that saw only buffer stays, since it can serve as a blank.
    """
    bare = [
        run.name for run in runs if run.curves[0].stated.reference and not is_zero(run.curves[0].stated.concentration)
    ]
    if not 0 < len(bare) < len(runs):
        return Treated(runs)
    note = f"Left out the sensors with no ligand, or references: {quoted_list(bare)} (see --reference)."
    return Treated([run for run in runs if run.name not in bare], [note])


def _unmarked_reference_warnings(runs: Sequence[Run]) -> list[str]:
    """Return a warning if some curves look like a reference cell, though none was named."""
    text = likely_reference([run.curves[0] for run in runs])
    if not text:
        return []
    return [
        f"The curves with '{text}' in their names look like a reference cell, and are fitted as samples. "
        f'To subtract them, pass --reference "{text}"; to be rid of this warning, --reference none.'
    ]


def named_blanks(runs: Sequence[Run], case: Case) -> set[str]:
    """Return the names of the runs that have the text `case.fit.blank` in their names."""
    if not case.fit.blank:
        return set()
    names = [run.name for run in runs]
    return {names[index] for index in matching(names, case.fit.blank)}


def subtract_blanks(runs: Sequence[Run], case: Case, required: bool = False) -> Treated:
    """Subtract from each curve the mean of the blanks that go with it, and leave out the blanks.

    The blanks are the runs whose names have the text `case.fit.blank`. A text such as "0 nM" also takes every run at
    zero concentration. If there is no blank, that is an InputError when one is `required`, and otherwise a warning.
    """
    text = case.fit.blank
    if not text:
        return Treated(runs)
    blank_names = named_blanks(runs, case)
    if is_zero(text):
        blank_names |= {run.name for run in runs if run.concentration == 0}
    blanks = [run for run in runs if run.name in blank_names]
    samples = [run for run in runs if run.name not in blank_names]
    if not blanks:
        return Treated(runs, warnings=[_report_no_match("blank", text, [run.name for run in runs], required)])
    if not samples:
        raise InputError(f"Every run is a blank by '{text}'. To fit them, pass --blank none.")

    warnings = []
    if with_analyte := [run.name for run in blanks if run.concentration]:
        warnings.append(f"These runs are subtracted as blanks, but have a concentration: {quoted_list(with_analyte)}.")
    treated = _subtract_paired_blanks(samples, blanks, case)
    return replace(treated, warnings=[*warnings, *treated.warnings])


def _subtract_paired_blanks(samples: Sequence[Run], blanks: Sequence[Run], case: Case) -> Treated:
    """Pair each curve of the samples with its blanks and subtract them. Warn of averaged blanks that disagree."""
    run_of_blank = {_with_run_sample(curve, run): run for run in blanks for curve in run.curves}
    corrected_runs: list[Run] = []
    notes: list[str] = []
    used: dict[str, list[Run]] = {}
    disagreements: dict[tuple[str, ...], float] = {}
    for run in samples:
        corrected_curves = []
        for curve in run.curves:
            same_sensor = [blank for blank in run_of_blank if blank.sensor == curve.sensor]
            if not same_sensor:
                raise InputError(f"No blank has the sensor of '{curve.name}'. Leave it out with --curves.")
            chosen = blanks_for(_with_run_sample(curve, run), same_sensor)
            corrected, coverage_notes = _subtract(curve, chosen, case)
            corrected_curves.append(corrected)
            notes += coverage_notes
            used.setdefault(run.name, []).extend(run_of_blank[blank] for blank in chosen)
            chosen_names = tuple(blank.name for blank in chosen)
            if len(chosen) > 1 and chosen_names not in disagreements:
                disagreements[chosen_names] = disagreement(chosen)
        if not corrected_runs:
            # The first run's last curve serves as the example.
            example = quoted_list(chosen_names) if len(chosen) == 1 else f"the mean of {quoted_list(chosen_names)}"
            notes.append(f"Subtracted a blank from each of {len(samples)} runs, as {example} from '{curve.name}'.")
        corrected_runs.append(replace(run, curves=tuple(corrected_curves)))
    return Treated(corrected_runs, notes, _disagreement_warnings(disagreements, corrected_runs), subtracted=used)


def _with_run_sample(curve: Curve, run: Run) -> Curve:
    """Return the curve with the sample that a sheet gives its run, so that this too pairs it with a blank."""
    return replace(curve, stated=replace(curve.stated, sample=run.sample or curve.stated.sample))


def _disagreement_warnings(disagreements: dict[tuple[str, ...], float], runs: Sequence[Run]) -> list[str]:
    """Return a warning for each group of averaged blanks that lie far apart, beside the runs' largest signal."""
    curves = [curve for run in runs for curve in run.curves]
    largest_range = max(float(np.ptp(np.percentile(curve.values, _RANGE_PERCENTILES))) for curve in curves)
    return [
        f"The blanks {quoted_list(names)} differ by {difference / (largest_range or np.inf):.0%} of the "
        "largest signal, and their mean is subtracted. If one is spoilt, leave it out with --exclude."
        for names, difference in disagreements.items()
        if difference > _BLANK_TOLERANCE * largest_range
    ]


def _subtract(curve: Curve, backgrounds: Sequence[Curve], case: Case) -> tuple[Curve, list[str]]:
    """Return the curve less the mean of the backgrounds, and a note if they do not cover all its times."""
    # A signal that rests off zero must keep its level.
    keep_level = bool(case.resting_signals.any() or case.readout.offset)
    corrected = subtracted(curve, backgrounds, keep_level)
    notes = []
    if lost := len(curve.times) - len(corrected.times):
        notes.append(f"Left out {lost:,} samples of '{curve.name}' that '{backgrounds[0].name}' does not cover.")
    return corrected, notes


def _report_no_match(option: str, text: str, names: Sequence[str], required: bool) -> str:
    """Return the warning that an option's text is in none of the names, or raise InputError if it is `required`."""
    if required:
        raise InputError(f"--{option} '{text}' is in none of the names: {quoted_list(names)}.")
    return f"The case's fit.{option} is '{text}', but these data have none to subtract."
