"""Estimating, from data and options in the forms that users have them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...estimation.concentration.calibration_free import CalibrationFree, with_transport_error
from ...estimation.concentration.carry_over import estimate_in_sequence
from ...estimation.concentration.estimator import Estimator
from ...estimation.concentration.joint_fit import estimate_jointly
from ...estimation.concentration.result import Estimate, Estimates
from ...estimation.data.run import Run, surfaces
from ...formats.data.read_data import read_all
from ...model.case import Case
from ...model.errors import InputError, recording_warnings
from ...model.parameters import TIMING, check_parameter, is_chemical
from ...model.solver import Progress, SolverFactory
from ...model.tolerance import DEFAULT_IN_3D, UNSTATED, tolerance_for
from ..preprocessing.preparation import UNKNOWN_MASS, Preparation
from ..preprocessing.samples import stated_sample
from ..reporting import notebook  # noqa: F401 (results show themselves by it)
from ..solvers.registry import ROUGH_TOLERANCE, solver_factory
from .fit_options import Quantity, as_names, with_fit_options


def make_estimator(case: Case, model: str | SolverFactory, tolerance: float, **options: Any) -> Estimator:
    make = solver_factory(model, tolerance) if isinstance(model, str) else model
    return Estimator(case, make, solver_factory("compartments", ROUGH_TOLERANCE), tolerance=tolerance, **options)


def estimate_each(
    case: Case,
    data: Any,
    model: str = "projected",
    *,
    noise: float | None = None,
    noise_per_sensor: bool = False,
    fit_gain: bool = False,
    fit: Sequence[str] | None = None,
    samples: str | os.PathLike[str] | None = None,
    offsets: Sequence[str] | None = None,
    mask: Quantity | None = None,
    reference: str | None = None,
    blank: str | None = None,
    window: Sequence[Quantity] | None = None,
    local: Sequence[str] | None = None,
    carry_over: bool | None = None,
    align: bool | None = None,
    level: float = 0.95,
    tolerance: float | None = UNSTATED,
    progress: Progress | None = None,
    surrogate: str | os.PathLike[str] | None = None,
    free: Sequence[str] = (),
    diffusivity_error: float | None = None,
    _single: bool = False,
) -> list[Estimate]:
    """One estimate for each injection in `data`: a Response, anything that `read_data` takes or returns, or paths.

    `noise` is a known standard deviation in the data's unit; by default the residuals give it. `fit_gain` frees each
    curve's gain, and `fit` each run's "delay" or "rise_time". `samples` is a sample sheet. The options from `offsets`
    to `align` replace those of the case's [fit] table. A `surrogate` is a file that `reduce` wrote.

    `free` names constants and densities to fit along with the concentration, which then needs no standards, and there
    is one estimate for each sample. `diffusivity_error` is the diffusivity's relative standard deviation.
    """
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
    )
    extra, free = _fitted_too(case, fit), _freed(case, free)
    if diffusivity_error is not None:
        case = with_transport_error(case, diffusivity_error)
    several = isinstance(data, list) and data and all(isinstance(own, str | os.PathLike) for own in data)
    asked = [name for name, text in (("reference", reference), ("blank", blank)) if text is not None]
    prepared = Preparation(case, read_all(data if several else [data]), asked)
    prepared.run(samples=None if samples is None else Path(samples))
    case, runs, unit = prepared.case, prepared.runs, prepared.unit
    # The concentration then inherits the transport's error, about threefold. A stored model is as fine as it is.
    tolerance = tolerance_for(case, tolerance, in_3d=3e-3 if free and surrogate is None else DEFAULT_IN_3D)
    make = solver_factory(model, tolerance, None, surrogate, (run.flow_rate for run in runs))
    if free:
        if fit_gain or noise or noise_per_sensor:
            raise InputError(
                "With --free the gain must be known, and the noise is learnt. Drop --fit-gain and --noise."
            )
        timing = [name for name in extra if name not in case.fit.local]
        fitter = CalibrationFree(case, unit, make, (*free, *timing), tolerance, level)
        return _each_sample(prepared, fitter, _single, progress)
    if _single and len(runs) > 1:
        raise InputError(
            f"{prepared.data.source} holds {len(runs)} injections. Use estimate_each, or choose among its curves."
        )
    if case.uncertainty and unit.gain_and_offset(case)[0] is None:
        prepared.warnings.append(
            f"The data are in {unit.name}, and the case was calibrated in {case.readout.unit}. So each curve's gain is "
            "fitted, and only its shape tells the concentration. Check that both are from one instrument."
        )
    if extra and (noise or noise_per_sensor):
        prepared.notes.append(f"With {', '.join(extra)} fitted too, the noise is learnt from all the residuals.")
    if case.molar_mass == UNKNOWN_MASS and case.uncertainty:
        prepared.notes.append(
            "The case's molar mass is the stand-in of 1000 kDa, so if the standards were by mass, read nM as ug/mL."
        )
    options = {"noise": noise, "noise_per_sensor": noise_per_sensor, "fit_gain": fit_gain, "level": level}
    estimator, done = make_estimator(case, make, tolerance, **options), set[str]()

    def one(estimator: Estimator, run: Run) -> Estimate:
        unknown = replace(run, concentration=None)
        with recording_warnings(repeat=True) as doubts:
            if extra:
                found = estimate_jointly(estimator, case, unknown, unit, extra)
            else:
                found = estimator(run.curves, unit, run.name, unknown.case(case))
        done.add(run.name)
        if progress:
            progress(len(done) / len(runs))
        return replace(
            found,
            notes=(*dict.fromkeys(prepared.notes), *found.notes),
            warnings=(*doubts, *found.warnings, *prepared.warnings),
            sample=stated_sample(run) or None,
            stated=run.concentration,
            raw=tuple(prepared.raw[run.name]),
        )

    found: dict[int, Estimate] = {}
    for indices in surfaces(case, runs):
        found |= zip(indices, estimate_in_sequence(estimator, [runs[k] for k in indices], one), strict=True)
    return Estimates(found[k] for k in range(len(runs)))


def _freed(case: Case, free: Sequence[str]) -> tuple[str, ...]:
    for name in (names := as_names(free or ())):
        check_parameter(case, name)
        if not is_chemical(case, name):
            raise InputError(
                f"--free takes rate constants and densities, not '{name}'. The transport and the gain set the scale, "
                "so they must be known; for the timing, use --fit."
            )
    return names


def _each_sample(prepared: Preparation, fitter: CalibrationFree, single: bool, progress: Progress | None) -> Estimates:
    """Runs are of one sample unless the data or the sheet name several."""
    groups: dict[str, list[Run]] = {}
    for run in (run for run in prepared.runs if run.concentration != 0):
        groups.setdefault(stated_sample(run), []).append(run)
    if single and len(groups) > 1:
        raise InputError(f"{prepared.data.source} holds {len(groups)} samples. Use estimate_each, or choose curves.")
    found = Estimates()
    for sample, runs in (groups or {"": prepared.runs}).items():
        with recording_warnings(repeat=True) as doubts:
            own = fitter(sample or ", ".join(run.name for run in runs), runs)
        found.append(
            replace(
                own,
                notes=(*dict.fromkeys(prepared.notes), *own.notes),
                warnings=(*doubts, *own.warnings, *prepared.warnings),
                sample=sample or None,
                stated=max(run.concentration or 0.0 for run in runs) or None,
                raw=tuple(curve for run in runs for curve in prepared.raw[run.name]),
            )
        )
        if progress:
            progress(len(found) / len(groups))
    return found


def _fitted_too(case: Case, fit: Sequence[str] | None) -> tuple[str, ...]:
    timing = [name for name in case.fit.parameters if name in TIMING and not is_chemical(case, name)]
    for name in as_names(fit or ()):
        if name not in TIMING:
            raise InputError(
                f"estimate --fit takes delay and rise_time, not '{name}'. For a curve's own value, use --local."
            )
    for name in case.fit.local:
        check_parameter(case, name, local=True)
    if case.fit.local and case.fit.carry_over:
        raise InputError(
            "With --carry-over all runs are on one surface, so none has its own values. Pass --local none."
        )
    return as_names((*(timing if fit is None else as_names(fit)), *case.fit.local))


def estimate(case: Case, data: Any, model: str = "projected", **options: Any) -> Estimate:
    """The inlet concentration of a single injection. It takes the options of `estimate_each`."""
    return estimate_each(case, data, model, _single=True, **options)[0]
