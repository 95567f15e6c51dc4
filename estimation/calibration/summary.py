"""Turning a finished fit into a `Calibration`: its values and intervals, the fit's quality, and warnings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.case import Case, Uncertainty
from ...model.parameters import is_delay, parameter_unit, parameter_value, with_parameters
from ...model.quantities import molar
from ..statistics.misfit import diagnose_misfit, misfit_share
from .alternatives import alternative_signals
from .constants import Parameter, Product, binding_reactions, local_capacities
from .covariance import WIDEST_IDENTIFIABLE, Covariance
from .objective import CurveFit, Objective
from .result import Calibration
from .steady_state import SteadyState, isotherm_from_injections


class _OneSidedBound(NamedTuple):
    """Which end of an interval good data may well close alone, 0 for the lower, and the note that says why."""

    closed_end: int
    note: str


_NO_TRANSPORT_LIMIT = _OneSidedBound(0, "Transport limits binding so little that these data bound {} only from below.")
_ONE_SIDED_BOUNDS = {
    "transport_coefficient": _NO_TRANSPORT_LIMIT,
    "diffusivity": _NO_TRANSPORT_LIMIT,
    "rise_time": _OneSidedBound(1, "The sample arrives so sharply that these data bound {} only from above."),
}
# The span of usual rates of association, in m^3/(mol s): 30 to 1e10 /(M s). Diffusion sets the upper end.
_SLOWEST_KA = 0.03
_FASTEST_KA = 1e7
_UNEQUAL_STANDARDS_ADVICE = (
    "check each standard's concentration. If the runs had surfaces of their own, pass --local B; "
    "if they are of different samples, --split or a sample sheet"
)
# A fitted signal counts as binding once it stands this many standard deviations above the noise.
_BINDING_DEVIATIONS = 5
# A baseline gives the noise if it has enough samples. Only its last ones count, since a long baseline may bend.
_FEWEST_BASELINE_SAMPLES = 20
_MOST_BASELINE_SAMPLES = 200


def summarise(
    given: Case,
    covariance: Covariance,
    half_widths: np.ndarray,
    products: dict[str, Product],
    level: float,
    notes: Sequence[str],
    exhausted: bool,
) -> Calibration:
    """Return the calibration at the point about which `covariance` was taken.

    `given` is the case that the fit started from. `half_widths` come from `covariance.intervals` at the confidence
    `level`, for the parameters and then the `products`. `notes` go before those that arise here, and `exhausted` says
    that the last descent stopped at its limit.
    """
    objective = covariance.objective
    names = objective.names
    fitted = objective.case_at(covariance.logs)
    parameters, derived = _with_intervals(objective, fitted, half_widths, products)
    binds = _shows_binding(covariance)
    warnings, fit_notes = _judge(given, fitted, covariance, parameters, binds, exhausted)

    local = _local_values(covariance, fitted, level)
    local |= local_capacities(fitted, local, objective.unit)
    curves = objective.curve_fits(fitted)
    curve_cases = _curve_cases(objective, fitted)
    residuals = np.concatenate([curve.measured.values - curve.fitted.values for curve in curves])
    variance = float(residuals @ residuals) / (len(residuals) - len(names) - objective.nuisance_count)
    noise_variance = _noise_variance(covariance, curves)

    matrix = covariance.matrix
    deviations = np.sqrt(np.diag(matrix))[: len(names)]
    uncertainty = Uncertainty((*names, *covariance.held), tuple(map(tuple, matrix.tolist())))
    calibration = Calibration(
        case=replace(_with_median_local_values(objective, fitted), uncertainty=uncertainty),
        parameters=parameters,
        undetermined=_undetermined(parameters),
        correlation=matrix[: len(names), : len(names)] / np.outer(deviations, deviations),
        rms_residual=float(np.sqrt(np.mean(residuals**2))),
        unit=objective.unit.name,
        level=level,
        warnings=(),
        notes=(*notes, *fit_notes),
        measured=tuple(curve.measured for curve in curves),
        fitted=tuple(curve.fitted for curve in curves),
        derived=derived,
        local=local,
        chi_square=variance,
        reduced_chi_square=variance / noise_variance if noise_variance else None,
        steady_state=_steady_state(curve_cases, curves, level) if binds else None,
        binds=binds,
        concentrations=tuple(case.concentration for case in curve_cases),
        quality="pass",
        misfit=misfit_share(covariance.fit, covariance.noise),
    )
    return calibration.with_earlier_warnings(warnings)


def gain_changed_sign(before: Case, after: Case) -> bool:
    """Return whether two cases state gains in the same unit, but of opposite signs."""
    return before.readout.unit == after.readout.unit and (before.readout.gain or 0.0) * (after.readout.gain or 0.0) < 0


def _with_intervals(
    objective: Objective, fitted: Case, half_widths: np.ndarray, products: dict[str, Product]
) -> tuple[dict[str, Parameter], dict[str, Parameter]]:
    """Return the shared parameters, and the constants derived from them. An interval too wide to tell much is open."""
    too_wide = (half_widths.min(axis=1) > WIDEST_IDENTIFIABLE) & np.isfinite(half_widths).all(axis=1)
    half_widths = np.where(too_wide[:, None], np.inf, half_widths)
    parameters = {}
    for k, name in enumerate(objective.names):
        value = float(parameter_value(fitted, name))
        unit = parameter_unit(fitted, name)
        if is_delay(fitted, name):
            parameters[name] = Parameter.from_widths(value, unit, half_widths[k] * objective.variables.delay_unit)
        else:
            parameters[name] = Parameter.from_folds(value, unit, half_widths[k])
    derived = {
        name: Parameter.from_folds(product.value(fitted), product.unit, folds)
        for (name, product), folds in zip(products.items(), half_widths[len(parameters) :], strict=True)
    }
    return parameters, derived


def _undetermined(parameters: dict[str, Parameter]) -> tuple[str, ...]:
    return tuple(name for name, parameter in parameters.items() if None in parameter.interval)


def _shows_binding(covariance: Covariance) -> bool:
    """Return whether the fitted signal stands clear of the noise, or is at least larger than the residuals."""
    fit = covariance.fit
    squares_clear_of_noise = _BINDING_DEVIATIONS**2 * covariance.noise.variance(fit.signal)
    return float(fit.signal @ fit.signal) > min(squares_clear_of_noise, float(fit.residuals @ fit.residuals))


def _judge(
    given: Case, fitted: Case, covariance: Covariance, parameters: dict[str, Parameter], binds: bool, exhausted: bool
) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes that a fit calls for."""
    objective, fit = covariance.objective, covariance.fit
    concentrations = [run.run.concentration for run in objective.runs]
    unequal_advice = "pass --local B" if concentrations[0] is None else _UNEQUAL_STANDARDS_ADVICE
    alternatives = alternative_signals(objective, fitted, fit)
    warnings, notes = diagnose_misfit(fitted, fit, covariance.noise, unequal_advice, trials=alternatives)
    if covariance.held:
        notes.append(f"The earlier calibration's uncertainty of {', '.join(covariance.held)} is carried on.")
    if exhausted:
        warnings.append("The fit was still improving when it reached its limit. Calibrate again from the new case.")
    if gain_changed_sign(given, fitted):
        warnings.append("The fitted gain has the opposite sign to the case's. Check the data's sign, and the signal.")
    if not binds:
        no_binding = (
            "These curves show no binding, so the parameters are not identifiable and their values mean nothing."
        )
        return [no_binding, *warnings], notes

    undetermined = _undetermined(parameters)
    if all(_is_one_sided_as_usual(name, parameters[name]) for name in undetermined):
        notes += [_ONE_SIDED_BOUNDS[name].note.format(name) for name in undetermined]
    else:
        warnings.append(
            f"These parameters are not identifiable from these data: {', '.join(undetermined)}. Their values are "
            "one choice among many. Hold some fixed, or add standards at other concentrations."
        )
    highest = max(concentration or 0.0 for concentration in concentrations)
    if highest:
        warnings += _unusual_rate_warnings(fitted, parameters, highest)
    return warnings, notes


def _is_one_sided_as_usual(name: str, parameter: Parameter) -> bool:
    """Return whether this is a parameter that good data often bound on one side only, and that side is closed."""
    return name in _ONE_SIDED_BOUNDS and bool(parameter.interval[_ONE_SIDED_BOUNDS[name].closed_end])


def _unusual_rate_warnings(case: Case, parameters: dict[str, Parameter], highest_concentration: float) -> list[str]:
    """Warn of each ka that no usual binding has.

    A fit follows concentrations that are wrong by any common factor, and only its ka can show that.
    """
    warnings = []
    for name in {reaction.forward for reaction in binding_reactions(case).values()} & parameters.keys():
        low, high = parameters[name].interval
        too_slow = (high or np.inf) < _SLOWEST_KA
        too_fast = (low or 0.0) > _FASTEST_KA
        if too_slow or too_fast:
            warnings.append(
                f"At {1e3 * parameters[name].value:.3g} 1/(M*s), {name} is {'slower' if too_slow else 'faster'} than "
                "any usual binding. Check the standards' concentrations and their unit: the highest is "
                f"{molar(highest_concentration)}."
            )
    return sorted(warnings)


def _local_values(covariance: Covariance, fitted: Case, level: float) -> dict[str, dict[str, Parameter]]:
    """Return the local values by parameter and curve, without those of blanks.

    The signal is nearly proportional to most of them, so their intervals are symmetric in the value itself.
    """
    objective = covariance.objective
    if not objective.local_names:
        return {}
    half_widths = iter(covariance.local_half_widths(level))
    by_name: dict[str, dict[str, Parameter]] = {name: {} for name in objective.local_names}
    for run, local_case in zip(objective.runs, objective.local_cases(fitted), strict=True):
        variables = run.local.variables
        parameters = {}
        for name in variables.names:
            value = parameter_value(local_case, name)
            half_width = next(half_widths)
            scale = variables.delay_unit if is_delay(fitted, name) else abs(value)
            # A symmetric interval that reaches zero says nothing, so it is left open.
            width = np.inf if half_width >= 1 else half_width * scale
            parameters[name] = Parameter.from_widths(value, parameter_unit(fitted, name), np.full(2, width))
        if run.run.concentration == 0:
            continue
        for local_name, names in run.local.by_curve.items():
            for curve, name in zip(run.run.curves, names, strict=True):
                by_name[local_name][curve.name] = parameters[name]
    return by_name


def _with_median_local_values(objective: Objective, case: Case) -> Case:
    """Return the case with each local parameter at its median over the runs but blanks, as a start for later fits."""
    values: dict[str, list[float]] = {}
    for run, local_fit in zip(objective.runs, objective.local_fits, strict=True):
        if run.run.concentration != 0:
            for name, value in run.local.variables.values(local_fit.logs).items():
                values.setdefault(name, []).append(value)
    return with_parameters(case, {name: float(np.median(run_values)) for name, run_values in values.items()})


def _curve_cases(objective: Objective, fitted: Case) -> list[Case]:
    """Return the case that describes each curve, with its run's protocol and local values."""
    cases = []
    for run, local_case in zip(objective.runs, objective.local_cases(fitted), strict=True):
        cases += [run.run.applied_to(local_case)] * len(run.run.curves)
    return cases


def _steady_state(cases: Sequence[Case], curves: Sequence[CurveFit], level: float) -> SteadyState | None:
    """Fit the isotherm to the measured curves, less their fitted offsets."""
    without_offsets = [
        replace(measured, values=measured.values - fitted.values + signal) for measured, fitted, signal in curves
    ]
    return isotherm_from_injections(list(zip(cases, without_offsets, strict=True)), level)


def _noise_variance(covariance: Covariance, curves: Sequence[CurveFit]) -> float:
    """Return the variance of one sample's noise, in the data's unit squared.

    It comes from the baselines if there are any. Otherwise it is the white part of the fit's noise, or, where samples
    were averaged for the fit, it comes from the differences between neighbouring residuals.
    """
    objective = covariance.objective
    baseline_variances = []
    for run in objective.runs:
        for curve in run.run.curves:
            variance = _baseline_variance(curve.times, curve.values)
            if variance is not None:
                baseline_variances.append(variance)
    if baseline_variances:
        return float(np.mean(baseline_variances))
    white_variance = covariance.noise.white_variance * objective.signal_range**2
    if objective.stride == 1 and white_variance:
        return white_variance
    differences = np.concatenate([np.diff(curve.measured.values - curve.fitted.values) for curve in curves])
    return float(np.mean(differences**2) / 2)


def _baseline_variance(times: np.ndarray, values: np.ndarray) -> float | None:
    """Return the variance about a straight line through the samples before time 0, or None if they are too few."""
    (rows,) = np.nonzero(times < 0)
    # The last twentieth may already feel the injection.
    rows = rows[: len(rows) * 19 // 20][-_MOST_BASELINE_SAMPLES:]
    if len(rows) < _FEWEST_BASELINE_SAMPLES:
        return None
    times = times[rows] - times[rows].mean()
    if not np.ptp(times):
        return None
    values = values[rows] - values[rows].mean()
    return float((values @ values - (values @ times) ** 2 / (times @ times)) / (len(rows) - 2))
