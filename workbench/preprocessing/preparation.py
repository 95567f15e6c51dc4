"""Applies the treatments of measured curves in order, and keeps what they return."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Concatenate

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import SampleSheet, read_sample_sheet
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case
from ...model.errors import InputError
from ...model.readout import SignalUnit
from ...model.response import Curve, Data
from .alignment import align, free_zeroed_baselines
from .concentrations import require_concentrations, set_concentrations
from .corrections import Corrections
from .cuts import cut_pieces, cut_stretches, find_stretches, spread_stretches
from .exclusions import LeftOut, Part, carry_excluded, is_excluded, mark_exclusions, part_excluded
from .flow_rates import report_flow_rates
from .grouping import convert_to_one_unit, group_runs, single_curve_runs
from .protocols import chain_runs, set_stated_inlets, share_inlet
from .replicates import set_replicates
from .solvent import correct_solvent
from .subtraction import subtract_blanks, subtract_references
from .treatment import Treated
from .window import check_time_unit, check_window


@dataclass(frozen=True)
class Prepared:
    """Runs with some or all of the treatments applied, and what those had to tell the user.

    Attributes:
        case: The case, whose `fit` says how curves are treated. It gains the protocol that all runs share.
        source: The name of the data, for messages.
        runs: The treated runs.
        notes: What the readers and the treatments did, in order.
        warnings: What may be wrong, in order.
        subtracted: By a run's name, the runs that the last treatment subtracted from it.
        raw_curves: By a run's name, its curves as they were read, and then all curves that were subtracted from them.
        sheet_names_samples: Whether a sample sheet names the samples.
        left_out: The excluded curves and the cut stretches, treated like the rest.
    """

    case: Case
    source: str
    runs: list[Run]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    subtracted: Mapping[str, Sequence[Run]] = field(default_factory=dict)
    raw_curves: Mapping[str, list[Curve]] = field(default_factory=dict)
    sheet_names_samples: bool = False
    left_out: LeftOut = field(default_factory=LeftOut)

    @property
    def unit(self) -> SignalUnit:
        """The unit that all the runs' signals are in."""
        return resolve_unit(self.case, self.runs[0].curves[0].unit)

    def left_out_of(self, runs: Sequence[Run]) -> tuple[Curve, ...]:
        """Return the stretches that were cut from one sample's runs, and its curves that were excluded."""
        return self.left_out.of_sample(runs)

    def then[**P](
        self, treatment: Callable[Concatenate[Sequence[Run], Case, P], Treated], /, *args: P.args, **kwargs: P.kwargs
    ) -> "Prepared":
        """Return a copy with one more treatment applied. Further arguments go to the treatment."""
        treated = treatment(self.runs, self.case, *args, **kwargs)
        return replace(
            self,
            case=treated.case or self.case,
            runs=list(treated.runs),
            notes=(*self.notes, *treated.notes),
            warnings=(*self.warnings, *treated.warnings),
            subtracted=treated.subtracted,
        )


def prepare_runs(
    case: Case,
    data: Data,
    required_options: Sequence[str] = (),
    concentrations: Sequence[str | float] = (),
    samples: Path | None = None,
    are_standards: bool = False,
    corrections: Corrections | None = None,
) -> Prepared:
    """Apply every treatment to measured data, and return the runs that are ready to be fitted.

    Args:
        case: The case, whose `fit` says how curves are treated.
        data: The curves as they were read.
        required_options: Which of "reference" and "blank" were given for this call. Those must find their curves,
            whereas one that is only stored in the case gets a warning if it finds none.
        concentrations: The runs' concentrations, as text with a unit or in mol/m^3.
        samples: The path of a sample sheet.
        are_standards: Whether every run must have a concentration, as in a calibration.
        corrections: What to leave out of these data, or correct in them.
    """
    corrections = corrections or Corrections()
    start = Prepared(case, data.source, single_curve_runs(data), tuple(data.notes))
    as_read = start.then(convert_to_one_unit, data.source).then(mark_exclusions, corrections.exclude)
    referenced = as_read.then(subtract_references, required="reference" in required_options)
    grouped = referenced.then(correct_solvent, corrections.solvent, referenced.subtracted).then(group_runs, data.source)
    timed = grouped.then(set_stated_inlets).then(chain_runs)
    sheet = _read_sheet(samples, as_read, referenced, grouped) if samples else None
    kept, excluded = part_excluded(timed.runs, timed.case, concentrations, sheet)
    labelled = _labelled(timed, kept, are_standards)
    blanked = labelled.then(subtract_blanks, required="blank" in required_options)
    raw_curves = _raw_curves(as_read, referenced, grouped, blanked)
    stretches = find_stretches(corrections.cuts, [run.name for run in as_read.runs])
    stretches = spread_stretches(stretches, blanked.runs, referenced.subtracted, blanked.subtracted)
    prepared = (
        blanked.then(cut_stretches, stretches)
        .then(share_inlet)
        .then(report_flow_rates)
        .then(align)
        .then(free_zeroed_baselines)
        .then(check_time_unit, data.notes)
        .then(check_window)
    )
    if are_standards:
        prepared = prepared.then(require_concentrations, data.source)
    excluded_runs = _treated_for_display(replace(timed, case=prepared.case), excluded, labelled, blanked)
    prepared = prepared.then(carry_excluded, excluded_runs, are_standards)
    return replace(
        prepared,
        raw_curves=raw_curves,
        sheet_names_samples=sheet is not None and sheet.names_samples,
        left_out=LeftOut(prepared.runs, excluded_runs, cut_pieces(blanked.runs, prepared.runs, stretches)),
    )


def _labelled(timed: Prepared, part: Part, are_standards: bool) -> Prepared:
    """Return a part of the runs, with what the list of concentrations, the sheet and the data say of each."""
    replicated = replace(timed, runs=part.runs).then(set_replicates, part.sheet, are_standards)
    return replicated.then(
        set_concentrations, timed.source, part.concentrations, part.sheet, are_standards=are_standards
    )


def _treated_for_display(timed: Prepared, excluded: Part, labelled: Prepared, blanked: Prepared) -> list[Run]:
    """Return the excluded runs, treated as far as they can be, so that they can be drawn beside the fitted ones."""
    if not excluded.runs:
        return []
    runs = excluded.runs
    blank_names = {run.name for run in labelled.runs} - {run.name for run in blanked.runs}
    blanks = [run for run in labelled.runs if run.name in blank_names]
    # What is wrong with a run may be the reason why it was excluded, and must not stop the fit of the others.
    with suppress(InputError):
        listed = {run.name: run for run in _labelled(timed, excluded, are_standards=False).runs}
        runs = [listed.get(run.name, run) for run in runs]
    corrected: list[Run] = []
    for run in runs:
        try:
            corrected += subtract_blanks([run, *blanks], timed.case).runs
        except InputError:  # as when it is a blank itself
            corrected.append(run)
    return list(align(corrected, timed.case).runs)


def _read_sheet(path: Path, as_read: Prepared, referenced: Prepared, grouped: Prepared) -> SampleSheet:
    """Read the sample sheet for the grouped runs. It may also list the references, which are no longer runs."""
    references = {run.name for run in as_read.runs} - {run.name for run in referenced.runs}
    names = [run.name for run in grouped.runs]
    excluded = {run.name for run in grouped.runs if is_excluded(run)}
    try:
        return read_sample_sheet(path, names, references)
    except InputError:
        if not excluded:
            raise
    # A row's words need only tell its run from the others that are fitted.
    sheet = read_sample_sheet(path, [name for name in names if name not in excluded], references | excluded)
    entries = iter(sheet.entries)
    return replace(sheet, entries=[None if name in excluded else next(entries) for name in names])


def _raw_curves(
    as_read: Prepared, referenced: Prepared, grouped: Prepared, blanked: Prepared
) -> dict[str, list[Curve]]:
    """Return, by each run's name, its curves as read, then their references, then the same for its blanks."""
    curve_named = {run.name: run.curves[0] for run in as_read.runs}
    raw = {}
    for run in grouped.runs:
        raw[run.name] = [curve_named[curve.name] for curve in run.curves]
        for curve in run.curves:
            raw[run.name] += [reference.curves[0] for reference in referenced.subtracted.get(curve.name, ())]
    for name, blanks in blanked.subtracted.items():
        for blank in blanks:
            raw[name] += raw[blank.name]
    return raw
