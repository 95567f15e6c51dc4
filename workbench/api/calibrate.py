"""Calibrating, from data and options in the forms that users have them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...estimation.calibration.calibrator import calibrate_case
from ...estimation.calibration.result import Calibration, Plate
from ...estimation.calibration.titration import calibrate_titration
from ...estimation.data.run import Run
from ...estimation.statistics.confidence import check_level
from ...formats.data.read_data import read_all
from ...formats.data.sample_sheet import as_concentration
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case, Readout
from ...model.errors import InputError, SolveError, recording_warnings
from ...model.parameters import TIMING
from ...model.quantities import molar
from ...model.response import Data, Titration
from ...model.solver import Progress
from ...model.tolerance import UNSTATED, tolerance_for
from ..preprocessing.preparation import Preparation
from ..preprocessing.samples import by_sample, named_series
from ..reporting import notebook  # noqa: F401 (results show themselves by it)
from ..solvers.registry import solver_factory
from .fit_options import Quantity, as_names, with_fit_options

#: In nm for 1 mol/m^2. A tip shows only its capacity in nm, so any round value serves.
TIP_GAIN = 5e7


def calibrate(
    case: Case,
    data: Any,
    model: str = "projected",
    *,
    fit: Sequence[str] | None = None,
    concentrations: Sequence[Quantity] = (),
    samples: str | os.PathLike[str] | None = None,
    offsets: Sequence[str] | None = None,
    mask: Quantity | None = None,
    reference: str | None = None,
    blank: str | None = None,
    window: Sequence[Quantity] | None = None,
    local: Sequence[str] | None = None,
    carry_over: bool | None = None,
    align: bool | None = None,
    split: bool | None = None,
    starts: int = 4,
    seed: int = 0,
    level: float = 0.95,
    tolerance: float | None = UNSTATED,
    progress: Progress | None = None,
    surrogate: str | os.PathLike[str] | None = None,
) -> Calibration | Plate:
    """Fit parameters to standards. `data` is what `estimate` takes, or a list of such.

    `fit` names rate constants, species (for their initial density), "diffusivity", "transport_coefficient", "gain",
    "delay" or "rise_time"; "sensor_2.ka" is a sensor's own value, and "I.diffusivity" that of another solute or a
    mobile species. Each run's concentration comes from `concentrations`, the sheet `samples`, or the data. The options
    from `offsets` to `split` replace those of the case's [fit] table. A `surrogate` is a file that `reduce` wrote.

    The result's `results` hold a calibration for each sample. With one sample, it is such a calibration itself.
    """
    check_level(level)
    case = with_fit_options(
        case,
        offsets=offsets,
        mask=mask,
        reference=reference,
        blank=blank,
        window=window,
        local=local,
        carry_over=carry_over,
        align=align,
        split=split,
    )
    if fit is not None:
        names = as_names(fit)
        kept = case.fit.parameters if names and set(names) <= set(TIMING) else ()
        case = replace(case, fit=replace(case.fit, parameters=as_names((*kept, *names))))
    read = read_all(data if isinstance(data, list) else [data]) if not _is_empty(data) else None
    if not read or (read.curves and read.titrations):
        raise InputError("Give either curves of standards, or tables of concentration against response.")
    if read.titrations:
        jobs = {own.name: partial(_steady, case, read, own, level) for own in read.titrations}
        return _gathered(case, jobs, list(read.notes), [], progress)

    asked = [name for name, text in (("reference", reference), ("blank", blank)) if text is not None]
    sheet = None if samples is None else Path(samples)
    prepared = (
        Preparation(_with_a_tips_gain(case, read), read, asked).run(concentrations, sheet, True).with_every_level()
    )
    rates = (run.flow_rate for run in prepared.runs)
    make, case = solver_factory(model, tolerance_for(case, tolerance), None, surrogate, rates), prepared.case

    def job(runs: list[Run], progress: Progress | None) -> Calibration:
        with recording_warnings(repeat=True) as doubts:
            found = calibrate_case(
                case, runs, prepared.unit, make, starts=starts, seed=seed, level=level, progress=progress
            )
        if found.warnings and apart is None and (series := named_series(runs)):
            doubts.insert(
                0, f"These runs' names show {len(series)} series. If those are different samples, pass --split."
            )
        found = replace(found, warnings=(*doubts, *found.warnings))
        levels = ", ".join(molar(run.concentration or 0.0) for run in runs[:24]) + ", ..." * (len(runs) > 24)
        raw = {own.name: own for run in runs for own in prepared.raw[run.name]}
        return replace(found, notes=(f"Standards: {levels}.", *found.notes), raw=tuple(raw.values()))

    apart = split if split is not None else case.fit.split or prepared.sheeted or None
    jobs = {name: partial(job, runs) for name, runs in by_sample(prepared.runs, apart, prepared.notes).items()}
    return _gathered(case, jobs, prepared.notes, prepared.warnings, progress)


def _is_empty(data: Any) -> bool:
    return isinstance(data, list) and not data


def _with_a_tips_gain(case: Case, data: Data) -> Case:
    """A fit of both the gain and the density of sites would find only their product."""
    fitted = {*case.fit.parameters, *case.fit.local}
    tips = all(curve.stated.tip and curve.unit == "nm" for curve in data.curves)
    if not tips or "gain" in fitted or not fitted & set(case.network.species) or case.network.rate:
        return case
    if resolve_unit(case, "nm").gain_and_offset(case)[0] is not None:
        return case
    offsets = case.fit.offsets if case.fit.align else as_names(("baseline", *case.fit.offsets))
    return replace(case, readout=Readout("nm", TIP_GAIN), fit=replace(case.fit, offsets=offsets))


def _steady(case: Case, data: Data, titration: Titration, level: float, _: Progress | None) -> Calibration:
    levels = [as_concentration(own, case.molar_mass, data.source) for own in titration.concentrations]
    return calibrate_titration(case, np.array(levels), titration.values, resolve_unit(case, titration.unit), level)


def _gathered(
    case: Case, jobs: dict[str, Any], notes: list[str], warnings: list[str], progress: Progress | None
) -> Calibration | Plate:
    """On a plate, a sample that cannot be fitted does not stop the others."""
    notes = list(dict.fromkeys(notes))
    if len(jobs) == 1:
        ((name, job),) = jobs.items()
        own = job(progress)
        own = replace(own, name=name, notes=(*notes, *own.notes), warnings=(*warnings, *own.warnings))
        return replace(own, results=(own,))
    results, errors = [], []
    for name, job in jobs.items():
        try:
            results.append(replace(job(None), name=name))
        except (InputError, SolveError) as error:
            errors.append(error)
            results.append(
                Calibration(
                    case, {}, (), np.empty((0, 0)), np.nan, "", 0.0, (f"Not fitted: {error}",), (), (), (), name
                )
            )
        if progress:
            progress(len(results) / len(jobs))
    if len(errors) == len(jobs):
        raise errors[0]
    return Plate(tuple(results), tuple(warnings), tuple(notes))
