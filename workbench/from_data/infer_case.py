"""A one-to-one case written from measured runs: their protocol, units, starting values and fit options."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...estimation.data.run import Run
from ...formats.data.read_data import read_all
from ...formats.data.sample_sheet import quoted_list
from ...formats.data.tables.headings import sensor_in
from ...formats.units import is_unit_of
from ...model.case import Case
from ...model.errors import InputError, warn
from ...model.protocol import Inlet
from ...model.quantities import FLUX, RATIO
from ...model.response import Curve, Data
from ..api.fit_options import Quantity
from ..preprocessing.concentrations import UNKNOWN_MASS, UNKNOWN_MASS_WARNING
from ..preprocessing.corrections import Corrections, Cut, as_corrections
from ..preprocessing.preparation import Prepared, prepare_runs
from ..preprocessing.stated import is_stated_by_mass
from .draft import Draft, FitEntry
from .fit_table import choose_fit_options, choose_reference
from .injections import set_injections
from .starting_values import set_constants, telling_runs
from .typed_injections import read_injections

# A table of steady states has no times, so its case gets this round length, in s.
_STEADY_STATE_RUN_LENGTH = 300.0


def case_from_data(
    data: Any,
    *,
    concentrations: Sequence[Quantity] = (),
    samples: str | os.PathLike[str] | None = None,
    injections: Sequence[Quantity] = (),
    exclude: Sequence[str] = (),
    cut: Sequence[Cut] = (),
) -> Case:
    """Return the one-to-one case that `init --from` writes for measured runs.

    Its constants are only starting points for `calibrate`. Each guess that should be checked gives a
    `FlowsenseWarning`.

    Args:
        data: What `calibrate` takes: files, folders, archives or arrays, or a list of such.
        concentrations: Each run's concentration, or each injection's in a single cycle, if the data do not say. Each
            is text with a unit, such as "2 nM", or a number in mol/m^3.
        samples: The path of a sample sheet.
        injections: When each injection starts and ends, in turn. Each is a number in s, or text with a unit. By
            default they are found in the data.
        exclude: Leave out the curves with any of these texts in their names.
        cut: Stretches to leave out, each as a text in the curves' names, a first time and a last one.

    Returns:
        A case with the runs' injections and unit, rough constants, and fit options that suit the instrument.

    Raises:
        InputError: If the data cannot be read, show no injection, or are a ratio, a rate or from a row of sensors.
    """
    measurements = read_all(data if isinstance(data, list) else [data])
    sheet = None if samples is None else Path(samples)
    draft = draft_case(measurements, concentrations, sheet, injections, as_corrections(exclude, cut))
    for warning in draft.warnings:
        warn(warning)
    return draft.case


def draft_case(
    data: Data,
    concentrations: Sequence[Quantity] = (),
    samples: Path | None = None,
    injections: Sequence[Quantity] = (),
    corrections: Corrections | None = None,
) -> Draft:
    """Return the draft of a case for data that have been read, with its notes and warnings. See `case_from_data`."""
    typed = read_injections(injections)
    draft = _empty_draft(data, concentrations)
    if not data.curves:
        if typed or (corrections and corrections != Corrections()):
            raise InputError(
                f"{data.source}: is a table of steady states, with no curves for --injections, --exclude or --cut."
            )
        draft.end = _STEADY_STATE_RUN_LENGTH
        draft.capacity = max(float(np.abs(table.values).max(initial=0.0)) for table in data.titrations) or 1.0
        draft.notes += data.notes
        return draft

    choose_reference(draft, [curve for curve in data.curves if not curve.stated.excluded] or data.curves)
    prepare = partial(_prepare, draft, data, corrections)
    # Concentrations are the runs' if there is one for each. Otherwise they are the injections' of a single cycle.
    of_runs: Sequence[Quantity] = ()
    of_injections = concentrations
    if concentrations and len(concentrations) in _run_counts(prepare((), None)):
        of_runs, of_injections = concentrations, ()
    runs = _treated_runs(draft, partial(prepare, of_runs, samples))

    if highest := max(run.concentration or 0.0 for run in runs):
        draft.inlet = Inlet(highest)
    draft.measured = telling_runs(runs)
    schedule = set_injections(draft, runs, typed, of_injections)
    choose_fit_options(draft, runs, set_constants(draft, schedule))

    unknown = [run.name for run in runs if run.concentration is None]
    is_known_single_cycle = bool(of_injections) and len(runs) == 1
    if unknown and not is_known_single_cycle:
        draft.warnings.append(
            f"The data state no concentration for {quoted_list(unknown)}. Give calibrate --concentrations or --samples."
        )
    choices = "; ".join(f"{key} = {json.dumps(entry.value)}" for key, entry in draft.fit.items())
    draft.notes.append(f"Chose to fit: {choices}.")
    return draft


def _empty_draft(data: Data, concentrations: Sequence[Quantity]) -> Draft:
    """Return a draft with only the signal's unit and the molar mass set. Refuse data that no such case describes."""
    if not data.curves and not data.titrations:
        raise InputError(
            f"{data.source}: has samples and their responses, but no concentrations or times. Write the case from the "
            "standards, and give this table to estimate."
        )
    units = [curve.unit for curve in data.curves] + [table.unit for table in data.titrations]
    unit = next((unit for unit in units if unit), "RU")
    if unit == RATIO or is_unit_of(unit, FLUX, 1.0) or any(map(_is_named_only_by_sensor, data.curves)):
        raise InputError(
            f"{data.source}: is a ratio, a rate, or from a row of sensors, and such a case cannot be told from its "
            "data. Start from a template, as with 'flowsense init ics'."
        )
    draft = Draft(unit, is_tip=unit == "nm")
    texts = [*map(str, concentrations), *(text for table in data.titrations for text in table.concentrations)]
    curves_are_by_mass = any(is_stated_by_mass(Run(curve.name, (curve,))) for curve in data.curves)
    if curves_are_by_mass or any("g/" in text.lower() for text in texts):
        draft.molar_mass = UNKNOWN_MASS
    return draft


def _is_named_only_by_sensor(curve: Curve) -> bool:
    """Return whether a curve's whole name is that of a sensor after the first, which shows a row of sensors."""
    sensor, rest_of_name = sensor_in(curve.name)
    return bool(sensor) and not rest_of_name


def _prepare(
    draft: Draft, data: Data, corrections: Corrections | None, concentrations: Sequence[Quantity], samples: Path | None
) -> Prepared:
    """Prepare the runs under the draft's case as it now stands, and so with any reference or blank chosen so far."""
    return prepare_runs(draft.case, data, ("reference",), concentrations, samples, corrections=corrections)


def _run_counts(prepared: Prepared) -> tuple[int, int]:
    """Return the number of runs without those that are excluded, and with them."""
    return len(prepared.runs), len({run.name for run in (*prepared.runs, *prepared.left_out.excluded)})


def _treated_runs(draft: Draft, prepare: Callable[[], Prepared]) -> list[Run]:
    """Return the runs less their references and blanks, and record in the draft what was done."""
    prepared = prepare()
    if any(run.concentration == 0 for run in prepared.runs) and any(run.concentration for run in prepared.runs):
        draft.fit["blank"] = FitEntry("0 nM", "runs of buffer are subtracted")
        prepared = prepare()
    # The draft's inlet and end are still placeholders, so what is said of them does not count.
    draft.notes += [note for note in prepared.notes if not note.startswith("Took the inlet's")]
    draft.warnings += [warning for warning in prepared.warnings if not warning.startswith("The data run to")]
    if draft.molar_mass == UNKNOWN_MASS:
        draft.warnings.append(UNKNOWN_MASS_WARNING)
    return prepared.runs
