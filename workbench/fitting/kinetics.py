"""The kinetic fit of one sample's runs."""

from dataclasses import replace

from ...estimation.calibration.result import Calibration
from ...estimation.data.run import Run
from ...model.case import Case
from ...model.errors import recording_warnings
from ...model.quantities import molar
from ...model.solver import Progress, SolverFactory
from ..preprocessing.flow_rates import choose_coefficient_rate
from ..preprocessing.preparation import Prepared
from ..preprocessing.samples import named_series
from .chemistry import SampleFitter
from .preset_cases import checked_chemistry

# A note lists the concentrations of at most this many standards.
_MOST_LISTED = 24


def fit_kinetics(
    prepared: Prepared,
    make_solver: SolverFactory,
    runs: list[Run],
    progress: Progress | None,
    *,
    chemistry: str | None,
    starts: int,
    seed: int,
    level: float,
    split: bool | None,
) -> Calibration:
    """Calibrate one sample's runs, and add the solvers' warnings, a list of the standards, and the raw curves.

    `chemistry` is a preset to fit in place of the case's reactions, or "auto" to choose one.
    """
    rated = choose_coefficient_rate(runs, prepared.case)
    case = rated.case or prepared.case
    fitter = SampleFitter(runs, prepared.unit, make_solver, starts, seed, level, progress)
    with recording_warnings(repeat=True) as warnings:
        if chemistry is None:
            calibration = fitter.as_written(case)
        else:
            calibration = fitter.with_preset(case, checked_chemistry(chemistry))
    if calibration.warnings and split is None:
        series = named_series(runs)
        if series:
            warnings.insert(
                0, f"These runs' names show {len(series)} series. If those are different samples, pass --split."
            )
    standards = ", ".join(_standard_text(run, case) for run in runs[:_MOST_LISTED])
    if len(runs) > _MOST_LISTED:
        standards += ", ..."
    # Runs may share a raw curve, such as their reference.
    raw_by_name = {curve.name: curve for run in runs for curve in prepared.raw_curves[run.name]}
    return replace(
        calibration.with_earlier_warnings(warnings),
        notes=(*rated.notes, f"Standards: {standards}.", *calibration.notes),
        raw=tuple(raw_by_name.values()),
        left_out=prepared.left_out_of(runs),
    )


def _standard_text(run: Run, case: Case) -> str:
    """Return a run's concentration, or the span of those of a single cycle."""
    highest = run.concentration or 0.0
    levels = [highest * fraction for fraction in (run.inlet or case.inlet).fractions if fraction]
    if len(set(levels)) < 2:
        return molar(highest)
    return f"{molar(min(levels))} to {molar(max(levels))} in {len(levels)} injections"
