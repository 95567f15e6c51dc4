"""The public `calibrate`: from data and options in the forms that users have them, to a calibration for each sample."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...estimation.calibration.result import Calibration, Plate
from ...estimation.data.run import Run
from ...estimation.statistics.confidence import check_level
from ...formats.data.read_data import read_all
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case, Readout
from ...model.errors import InputError, suggest
from ...model.parameters import TIMING
from ...model.response import Data
from ...model.solver import Progress
from ...model.standards import STANDARD_CURVES
from ...model.tolerance import UNSTATED, tolerance_for
from ..fitting.kinetics import fit_kinetics
from ..fitting.plate import SampleFit, fit_samples
from ..fitting.staircases import fit_plateaus, with_line_if_unsaturated
from ..fitting.standard_curves import CurveChoice, calibrate_tables
from ..preprocessing.corrections import Cut, as_corrections
from ..preprocessing.flow_rates import require_coefficient_rate
from ..preprocessing.preparation import Prepared, prepare_runs
from ..preprocessing.samples import split_by_sample
from ..reporting import notebook  # noqa: F401 (importing it lets results display in a notebook)
from ..solvers.registry import solver_factory
from .fit_options import Quantity, as_names, requested_subtractions, with_fit_options
from .unused_options import CURVE_TREATMENTS, unused_offsets_warnings, unused_options_warnings

#: The gain of a dipped sensor, in nm for 1 mol/m^2. A tip shows only its capacity in nm, so any round value serves.
TIP_GAIN = 5e7
# The options that bear on a standard curve from a table, and on one from curves.
_TABLE_OPTIONS = ("standard_curve", "offsets", "split", "exclude", "level")
_PLATEAU_OPTIONS = (*_TABLE_OPTIONS, *CURVE_TREATMENTS, "concentrations", "samples")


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
    exclude: Sequence[str] = (),
    cut: Sequence[Cut] = (),
    solvent: str | os.PathLike[str] | None = None,
    chemistry: str | None = None,
    standard_curve: str | None = None,
    starts: int = 4,
    seed: int = 0,
    level: float = 0.95,
    tolerance: float | None = UNSTATED,
    progress: Progress | None = None,
    surrogate: str | os.PathLike[str] | None = None,
) -> Calibration | Plate:
    """Fit a case's parameters to standards, which are runs at known concentrations.

    The options from `offsets` to `split` replace those of the case's [fit] table, and None keeps the case's. A
    quantity is text with a unit, such as "2 nM", or a number in SI.

    Args:
        case: The experiment, with rough values of the parameters to start from.
        data: What `estimate` takes, or a list of such. Tables of concentration against response get a steady-state fit.
        model: "projected", "compartments" or "fem".
        fit: The parameters to fit, by default the case's: rate constants, species (for their initial density),
            "diffusivity", "transport_coefficient", "gain", "delay" or "rise_time". The last two, named alone, add to
            the case's. "sensor_2.ka" is a sensor's own value, and "I.diffusivity" that of another solute or a mobile
            species.
        concentrations: Each run's concentration, in order. By default they come from `samples` or from the data.
        samples: The path of a sample sheet.
        offsets: What to fit for each curve, among "baseline", "bulk", "drift" and "steps".
        mask: Samples this close in time to a switch of the inlet are left out.
        reference: Curves with this text in their names are subtracted from their partners.
        blank: The run that this text names is subtracted from the others. "0 nM" takes every run at zero.
        window: The first and the last time to fit.
        local: The parameters that get a value for each curve.
        carry_over: Whether each run starts from the surface that the last one left.
        align: Whether each curve is set to rest before its injection, and has its jumps at later switches removed.
        split: Whether each sample is fitted by itself. By default the sheet and the files decide.
        exclude: Curves with any of these texts in their names are left out.
        cut: Stretches to leave out, each as a text in the curves' names, its first time and its last.
        solvent: The path of a table of solvent standards, by which referenced curves are corrected.
        chemistry: A preset to fit in place of the case's reactions, or "auto" to fit them all and choose.
        standard_curve: "linear", "hyperbola" or "hill", to fit to a table or to the plateaus of curves' steps. It gets
            a baseline if it needs one, unless `offsets` is "none". An option that it has no use for gets a warning.
        starts: How many starting points to try, from 1 to 1000.
        seed: The seed from which those are drawn.
        level: The confidence level of the intervals.
        tolerance: The solver's error, as a share of the signal's range. The default depends on the case.
        progress: A function that is told what share of the work is done.
        surrogate: The path of a stored model that `reduce` wrote.

    Returns:
        A `Calibration` for one sample, or a `Plate` for several. Either way, its `results` hold a calibration for each
        sample. On a plate, a sample that cannot be fitted gets a warning, and does not stop the others.

    Raises:
        InputError: If the data or an option cannot be read, or allow no sample to be fitted.
        SolveError: If the model cannot be solved, and no sample was fitted.
    """
    # The arguments as they were passed, for the warnings of unused options. So this must stay the first statement.
    arguments = dict(locals())
    check_level(level)
    _check_standard_curve(standard_curve, chemistry)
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
        case = _with_fitted_parameters(case, as_names(fit))
    sources = data if isinstance(data, list) else [data]
    measurements = read_all(sources) if sources else None
    if not measurements or _mixes_kinds(measurements):
        raise InputError("Give either curves of standards, or tables of concentration against response.")
    # Whatever is calibrated now replaces a standard curve that the case had.
    case = replace(case, standards=None)
    corrections = as_corrections(exclude, cut, solvent)
    given_offsets = case.fit.offsets if offsets is not None else ()
    choice = CurveChoice(standard_curve, _wants_baseline(case, offsets_are_given=offsets is not None))
    if measurements.titrations:
        what = "a table of concentration against response"
        warnings = unused_options_warnings(calibrate, arguments, _TABLE_OPTIONS, what)
        warnings += unused_offsets_warnings(given_offsets, ["baseline"], what)
        return calibrate_tables(
            case,
            measurements,
            choice,
            exclude=corrections.exclude,
            split=split,
            level=level,
            warnings=warnings,
            progress=progress,
        )

    sheet = None if samples is None else Path(samples)
    case = _with_tip_gain(case, measurements)
    subtractions = requested_subtractions(reference, blank)
    prepared = prepare_runs(
        case, measurements, subtractions, concentrations, sheet, are_standards=True, corrections=corrections
    )
    # If neither the call, the case nor a sheet decides, `split` stays None and the data do.
    if split is None and (prepared.case.fit.split or prepared.sheet_names_samples):
        split = True
    if standard_curve:
        warnings = unused_options_warnings(calibrate, arguments, _PLATEAU_OPTIONS, "a standard curve")
        warnings += unused_offsets_warnings(given_offsets, ["baseline", "drift"], "a standard curve")
        prepared = replace(prepared, warnings=(*warnings, *prepared.warnings))
        return _fit_each_sample(prepared, split, partial(fit_plateaus, prepared, choice=choice, level=level), progress)

    prepared = prepared.then(require_coefficient_rate, are_standards=True)
    flow_rates = (run.flow_rate for run in prepared.runs)
    make_solver = solver_factory(model, tolerance_for(case, tolerance), None, surrogate, flow_rates)

    def fit_runs(runs: list[Run], report: Progress | None) -> Calibration:
        calibration = fit_kinetics(
            prepared, make_solver, runs, report, chemistry=chemistry, starts=starts, seed=seed, level=level, split=split
        )
        return with_line_if_unsaturated(calibration, runs, prepared.case)

    return _fit_each_sample(prepared, split, fit_runs, progress)


def _fit_each_sample(
    prepared: Prepared,
    split: bool | None,
    fit_runs: Callable[[list[Run], Progress | None], Calibration],
    progress: Progress | None,
) -> Calibration | Plate:
    """Split the runs into samples, and fit each with `fit_runs`."""
    runs_by_sample, split_notes = split_by_sample(prepared.runs, split)
    fits: dict[str, SampleFit] = {name: partial(fit_runs, runs) for name, runs in runs_by_sample.items()}
    return fit_samples(prepared.case, fits, [*prepared.notes, *split_notes], list(prepared.warnings), progress)


def _mixes_kinds(data: Data) -> bool:
    """Return whether the data have more than one of curves, tables of standards and tables of readings."""
    return sum(map(bool, (data.curves, data.titrations, data.readings))) > 1


def _check_standard_curve(name: str | None, chemistry: str | None) -> None:
    if name is not None and name not in STANDARD_CURVES:
        raise InputError(f"There is no standard curve '{name}'; {suggest(name, STANDARD_CURVES)}")
    if name and chemistry:
        raise InputError("--standard-curve fits steady responses, and --chemistry fits kinetics. Drop one of the two.")


def _wants_baseline(case: Case, offsets_are_given: bool) -> bool | None:
    """Return True if the offsets name a baseline, False if the call gives them as "none", and otherwise None."""
    if "baseline" in case.fit.offsets:
        return True
    return False if offsets_are_given and not case.fit.offsets else None


def _with_fitted_parameters(case: Case, names: tuple[str, ...]) -> Case:
    """Return the case with these as its fitted parameters. Names of the timing alone add to those that it has."""
    if names and set(names) <= set(TIMING):
        names = as_names((*case.fit.parameters, *names))
    return replace(case, fit=replace(case.fit, parameters=names))


def _with_tip_gain(case: Case, data: Data) -> Case:
    """Return the case with a fixed gain, if it lacks one and a density is fitted to dipped sensors.

    A fit of both the gain and the density of sites would find only their product.
    """
    fitted = {*case.fit.parameters, *case.fit.local}
    from_tips = all(curve.stated.tip and curve.unit == "nm" for curve in data.curves)
    fits_density = bool(fitted & set(case.network.species))
    if not from_tips or not fits_density or "gain" in fitted or case.network.rate:
        return case
    if resolve_unit(case, "nm").gain_and_offset(case)[0] is not None:
        return case
    offsets = case.fit.offsets if case.fit.align else as_names(("baseline", *case.fit.offsets))
    return replace(case, readout=Readout("nm", TIP_GAIN), fit=replace(case.fit, offsets=offsets))
