"""Reads unknowns off a case's standard curve: from a table of readings, or from the plateaus of treated runs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...estimation.calibration.result import first_sentence
from ...estimation.concentration.result import Estimate, Estimates
from ...estimation.data.run import Run
from ...estimation.standard_curves.calibration import NO_RESPONSE
from ...estimation.standard_curves.curve import fit_curve
from ...estimation.standard_curves.findings import misfit_finding, shows_response
from ...estimation.standard_curves.one_to_one import holds_isotherm, read_off_isotherm, stored_isotherm
from ...estimation.standard_curves.plateaus import jump_at_rest
from ...estimation.standard_curves.result import CurveEstimate
from ...estimation.standard_curves.unknowns import Unknown, read_off
from ...formats.data.sample_sheet import SheetEntry, as_concentration, quoted_list, read_sample_sheet
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case
from ...model.errors import InputError
from ...model.quantities import molar
from ...model.response import Data, Reading
from ..preprocessing.concentrations import UNKNOWN_MASS
from ..preprocessing.pairing import named_by
from ..preprocessing.preparation import Prepared
from ..preprocessing.samples import stated_sample
from .staircases import steps_of, unsettled_warning
from .standard_curves import signal_factor

# A step's response is plainly under another's if it is so by this many deviations of a reading.
_FALL_DEVIATIONS = 10.0


class CurveReader(NamedTuple):
    """A case's standard curve: what reads an unknown in `unit` off it, and what all its estimates must say."""

    read: Callable[[Unknown], CurveEstimate]
    unit: str
    notes: list[str]
    warnings: list[str]


def curve_reader(case: Case, level: float, noise_is_known: bool) -> CurveReader:
    """Return the standard curve of a case, or raise InputError if no steady-state calibration wrote it."""
    notes = []
    warnings = []
    if case.molar_mass == UNKNOWN_MASS:
        notes.append(
            "The case's molar mass is the stand-in of 1000 kDa, so if the standards were by mass, read nM as ug/mL "
            "and pM as ng/mL."
        )
    if case.standards:
        curve = fit_curve(case.standards)
        lowest, highest = curve.equation.span
        notes.append(
            f"Used the standard curve of {len(case.standards.responses)} standards, from {molar(lowest)} to "
            f"{molar(highest)}. Each interval holds the uncertainty of that curve and of the reading."
        )
        finding = misfit_finding(curve) if shows_response(curve) else NO_RESPONSE
        if finding:
            warnings.append(f"The standard curve is in doubt. {first_sentence(finding.warning)} See its calibration.")
        return CurveReader(partial(read_off, curve, level=level), case.standards.unit, notes, warnings)

    if not holds_isotherm(case):
        raise InputError(
            f"{case.source}: has no standard curve to read responses off. Run calibrate on a table of concentration "
            "against response, or on curves with --standard-curve, and use the case that it writes."
        )
    isotherm = stored_isotherm(case, resolve_unit(case))
    notes.append(
        "The case keeps its isotherm but not the standards, so nothing tells whether a sample is outside them."
    )
    if not noise_is_known:
        warnings.append(
            f"The case does not keep the standards' scatter, so a reading's noise is guessed from the isotherm's "
            f"uncertainty, at {isotherm.likely_noise:.2g} {isotherm.unit}. Pass --noise, or run calibrate again."
        )
    return CurveReader(partial(read_off_isotherm, isotherm, level=level), isotherm.unit, notes, warnings)


def estimate_readings(
    case: Case,
    data: Data,
    *,
    noise: float | None,
    samples: Path | None,
    exclude: Sequence[str],
    level: float,
    warnings: Sequence[str],
) -> Estimates:
    """Return an estimate for each of the data's readings, with these `warnings` among its own.

    `noise` is a reading's standard deviation in the data's unit, if it is known. A sheet of `samples` has a row for
    each sample, which holds for all its readings.
    """
    reader = curve_reader(case, level, noise is not None)
    notes = [*data.notes, *reader.notes]
    warnings = [*warnings, *reader.warnings]
    readings = dict(zip(_reading_names(data.readings), data.readings, strict=True))
    entries: dict[str, SheetEntry | None] = {}
    if samples:
        entries = _sheet_entries(samples, data.readings, notes, warnings)
    names = list(readings)
    for text in exclude:
        named = [names[index] for index in named_by(names, text, "--exclude")]
        notes.append(f"Left out {quoted_list(named)}, as --exclude asks.")
        readings = {name: reading for name, reading in readings.items() if name not in named}
    readings = {name: reading for name, reading in readings.items() if not samples or entries[reading.sample]}
    if not readings:
        raise InputError(f"{data.source}: no reading is left to estimate. Name fewer after --exclude.")
    if any(reading.unit is None for reading in readings.values()):
        notes.append(f"The table states no unit, so its responses are taken to be in {reader.unit}, as the standards.")

    estimates = []
    for name, reading in readings.items():
        entry = entries.get(reading.sample) or SheetEntry("")
        if entry.dilution and reading.dilution not in (1, entry.dilution):
            raise InputError(
                f"{entry.place}: gives a dilution of {entry.dilution:g} for '{name}', and {data.source} gives "
                f"{reading.dilution:g}. Keep just one."
            )
        factor = signal_factor(reading.unit or reader.unit, reader.unit, case, name)
        estimate = reader.read(Unknown(name, factor * reading.value, noise and factor * noise))
        estimates.append(
            replace(
                estimate.before_dilution(entry.dilution or reading.dilution),
                sample=entry.sample or reading.sample,
                replicate=reading.replicate or entry.replicate,
                stated=as_concentration(entry.concentration, case.molar_mass, entry.place)
                if entry.concentration
                else None,
            )
        )
    if any(estimate.dilution != 1 for estimate in estimates):
        notes.append("Multiplied each estimate by its dilution.")
    return Estimates(
        replace(estimate, notes=tuple(notes), warnings=(*estimate.warnings, *warnings)) for estimate in estimates
    )


def _reading_names(readings: Sequence[Reading]) -> list[str]:
    """Return a distinct name for each reading: its sample's, and for repeats their label or their number."""
    counts = Counter(reading.sample for reading in readings)
    labels = Counter((reading.sample, reading.replicate) for reading in readings)
    unlabelled = {sample for (sample, label), count in labels.items() if label is None or count > 1}
    numbers: Counter[str] = Counter()
    names: list[str] = []
    for reading in readings:
        numbers[reading.sample] += 1
        label = numbers[reading.sample] if reading.sample in unlabelled else reading.replicate
        name = f"{reading.sample} replicate {label}" if counts[reading.sample] > 1 else reading.sample
        while name in names:  # a sample may be named like another's replicate
            name += " again"
        names.append(name)
    return names


def _sheet_entries(
    path: Path, readings: Sequence[Reading], notes: list[str], warnings: list[str]
) -> dict[str, SheetEntry | None]:
    """Return each sample's row in a sample sheet, or None if it has none, and add to the notes and the warnings."""
    samples = list(dict.fromkeys(reading.sample for reading in readings))
    sheet = read_sample_sheet(path, samples)
    warnings += sheet.warnings
    entries = dict(zip(samples, sheet.entries, strict=True))
    if unlisted := [sample for sample, entry in entries.items() if entry is None]:
        notes.append(f"Left out the samples that the sample sheet does not list: {quoted_list(unlisted)}.")
    if any(entry and (entry.contact_time or entry.flow_rate) for entry in sheet.entries):
        warnings.append(f"{path}: contact times and flow rates have no effect on a table of readings.")
    return entries


def estimate_plateaus(prepared: Prepared, *, noise: float | None, level: float, warnings: Sequence[str]) -> Estimates:
    """Return an estimate for each run from the plateau of its highest step, with these `warnings` among its own.

    `noise` is the standard deviation of a plateau's mean in the data's unit, if it is known.
    """
    reader = curve_reader(prepared.case, level, noise is not None)
    reader = reader._replace(
        notes=[*dict.fromkeys(prepared.notes), *reader.notes],
        warnings=[*warnings, *prepared.warnings, *reader.warnings],
    )
    return Estimates(_estimate_run(run, prepared, reader, noise) for run in prepared.runs)


def _estimate_run(run: Run, prepared: Prepared, reader: CurveReader, noise: float | None) -> Estimate:
    # Any concentration above zero serves to rank the steps.
    steps = steps_of(replace(run, concentration=1.0), prepared.case)
    # Of several equally high steps, the last is taken.
    plateau = max(reversed(steps.plateaus), key=lambda plateau: plateau.concentration)
    factor = signal_factor(prepared.unit.name, reader.unit, prepared.case, run.name)
    rest = factor * steps.rest.response if steps.rest else None
    unknown = Unknown(run.name, factor * plateau.response, noise and factor * noise, rest, factor * plateau.drift_error)
    estimate = reader.read(unknown).before_dilution(run.dilution)

    times = plateau.samples.times
    note = f"Read the plateau from {times[0]:g} to {times[-1]:g} s"
    if steps.rest:
        note += ", as a change from the level before the first step"
    if steps.drift is not None:
        note += ", less the drift that shows within the steps"
    warnings = [] if plateau.settled else [unsettled_warning("its step")]
    if steps.rest:
        jump_time = jump_at_rest(run.curves[0], steps.rest, prepared.case, estimate.noise[0] / factor)
        if jump_time is not None:
            warnings.append(
                f"The signal jumps near {jump_time:.0f} s, before the case's first step. If the sample came then, this "
                "estimate is wrong: move the run with --time-zero. If not, start --window after the jump."
            )
        largest = max(abs(other.response - steps.rest.response) for other in steps.plateaus)
        if factor * (largest - abs(plateau.response - steps.rest.response)) > _FALL_DEVIATIONS * estimate.noise[0]:
            warnings.append(
                "The response is larger at a step that the case has as lower, so this run may not follow the case's "
                "inlet. Edit that to match, or end --window with the sample."
            )
    if steps.drift is None and "drift" in prepared.case.fit.offsets:
        warnings.append("Its steps have too few samples for --offsets drift.")
    return replace(
        estimate,
        notes=(*reader.notes, f"{note}."),
        warnings=(*warnings, *estimate.warnings, *reader.warnings),
        sample=stated_sample(run) or None,
        replicate=run.replicate,
        stated=run.concentration,
        raw=tuple(prepared.raw_curves[run.name]),
        left_out=prepared.left_out_of([run]),
    )
