"""Turning a finished fit into a `Calibration`: its values and intervals, and the size of its residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model.case import Case, Uncertainty
from ...model.parameters import is_delay, parameter_unit, parameter_value
from ..statistics.misfit import misfit_share
from .constants import Parameter, Product, local_capacities
from .covariance import WIDEST_IDENTIFIABLE, Covariance
from .objective import CurveFit, Objective
from .result import Calibration
from .steady_state import SteadyState, isotherm_from_injections

# A fitted signal counts as binding once it stands this many standard deviations above the noise.
_BINDING_DEVIATIONS = 5
# A baseline gives the noise if it has enough samples. Only its last ones count, since a long baseline may bend.
_FEWEST_BASELINE_SAMPLES = 20
_MOST_BASELINE_SAMPLES = 200


def summarise(
    covariance: Covariance,
    half_widths: np.ndarray,
    products: dict[str, Product],
    level: float,
    notes: Sequence[str],
) -> Calibration:
    """Return the calibration at the point about which `covariance` was taken.

    `half_widths` come from `covariance.intervals` at the confidence `level`, for the parameters and then the
    `products`. The result has the `notes`, and has yet to be judged.
    """
    objective = covariance.objective
    names = objective.names
    fitted = objective.case_at(covariance.logs)
    parameters, derived = _with_intervals(objective, fitted, half_widths, products)
    binds = shows_binding(covariance)
    if covariance.held:
        notes = [*notes, f"The earlier calibration's uncertainty of {', '.join(covariance.held)} is carried on."]

    local = _local_values(covariance, fitted, level)
    local |= local_capacities(fitted, local, objective.unit)
    curves = objective.curve_fits(fitted)
    curve_cases = objective.curve_cases(fitted)
    residuals = np.concatenate([curve.measured.values - curve.fitted.values for curve in curves])
    variance = float(residuals @ residuals) / (len(residuals) - len(names) - objective.nuisance_count)
    noise_variance = _noise_variance(covariance, curves)

    matrix = covariance.matrix
    deviations = np.sqrt(np.diag(matrix))[: len(names)]
    uncertainty = Uncertainty((*names, *covariance.held), tuple(map(tuple, matrix.tolist())))
    return Calibration(
        case=replace(objective.typical_case(covariance.logs), uncertainty=uncertainty),
        parameters=parameters,
        undetermined=_undetermined(parameters),
        correlation=matrix[: len(names), : len(names)] / np.outer(deviations, deviations),
        rms_residual=float(np.sqrt(np.mean(residuals**2))),
        unit=objective.unit.name,
        level=level,
        warnings=(),
        notes=tuple(notes),
        measured=tuple(curve.measured for curve in curves),
        fitted=tuple(curve.fitted for curve in curves),
        derived=derived,
        local=local,
        chi_square=variance,
        reduced_chi_square=variance / noise_variance if noise_variance else None,
        steady_state=_steady_state(curve_cases, curves, level) if binds else None,
        binds=binds,
        concentrations=tuple(case.concentration for case in curve_cases),
        misfit=misfit_share(covariance.fit, covariance.noise),
    )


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


def shows_binding(covariance: Covariance) -> bool:
    """Return whether the fitted signal stands clear of the noise, or is at least larger than the residuals."""
    fit = covariance.fit
    squares_clear_of_noise = _BINDING_DEVIATIONS**2 * covariance.noise.variance(fit.signal)
    return float(fit.signal @ fit.signal) > min(squares_clear_of_noise, float(fit.residuals @ fit.residuals))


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
