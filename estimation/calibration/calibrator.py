"""Fitting a case's parameters to standards: runs at known concentrations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model.case import Case, Uncertainty
from ...model.errors import InputError
from ...model.parameters import is_delay, parameter_unit, parameter_value, with_parameters
from ...model.quantities import molar
from ...model.readout import SignalUnit
from ...model.response import Curve
from ...model.solver import Progress, SolverFactory
from ..data.run import Run
from ..statistics.confidence import check_level
from ..statistics.misfit import Fitted, diagnose
from .alternatives import trials
from .constants import Parameter, bindings, lab_constants, local_capacities
from .covariance import WIDEST, Covariance
from .multistart import Descent, descend, search, search_again
from .objective import Standards, representatives, stride_for
from .result import Calibration
from .run_residuals import shortest_step
from .steady_state import from_injections

# A parameter that data may well bound on this side alone, and why.
_ONE_SIDED = {
    "transport_coefficient": (0, "Transport limits binding so little that these data bound {} only from below."),
    "diffusivity": (0, "Transport limits binding so little that these data bound {} only from below."),
    "rise_time": (1, "The sample arrives so sharply that these data bound {} only from above."),
}
#: The span of usual rates of association, in m^3/(mol s). Diffusion sets the upper end.
_SLOWEST, _FASTEST = 0.03, 1e7
_UNEQUAL = (
    "check each standard's concentration. If the runs had surfaces of their own, pass --local B; "
    "if they are of different samples, --split or a sample sheet"
)


def calibrate_case(
    case: Case,
    runs: Sequence[Run],
    unit: SignalUnit,
    make_solver: SolverFactory,
    *,
    starts: int = 4,
    seed: int = 0,
    level: float = 0.95,
    progress: Progress | None = None,
) -> Calibration:
    """Least squares in the logarithms of `case.fit.parameters`, from the case's values and from others nearby."""
    check_level(level)
    if not 1 <= starts <= 1000 or seed < 0:
        raise InputError("Use 1 to 1000 starts, and a seed that is not negative.")
    stride = stride_for(case, runs)
    problem = Standards(case, runs, unit, make_solver, stride)
    names, notes = problem.names, problem.notes
    if _freedom(problem) < 1:
        raise InputError(f"{problem.size} samples are too few for {len(names)} parameters and the offsets.")

    few = representatives(runs, max(3, len(names) - 1))
    rough = Standards(case, few, unit, make_solver)
    found = search(rough, starts, seed, progress)
    if _doubtful(rough, found, case):
        found = search_again(rough, found, seed)
    if _jumps_with_delay(case):
        problem, found = _with_jumps_moved(case, problem, found, runs, make_solver, stride)
    problem.adapt(found.logs)
    start, products = found.logs, lab_constants(problem.case_at(found.logs), names, unit.name, _per_gain(problem))
    for _ in range(3):
        found = descend(problem, start, found.centre, 1e-7)
        best = problem.refit_gain(found.logs)
        covariance = Covariance(problem, best, _freedom(problem), case.uncertainty)
        reaches = covariance.reaches(level, [own.powers for own in products.values()])
        if reaches.better is None:
            break
        start, found = reaches.better, replace(found, centre=reaches.better)

    matrix, fitted = covariance.matrix, problem.case_at(best)
    problem.residuals(best)
    folds = reaches.folds
    folds[(folds.min(axis=1) > WIDEST) & np.isfinite(folds).all(axis=1)] = np.inf
    parameters = {name: _parameter(fitted, name, folds[k], problem.sizes[k]) for k, name in enumerate(names)}
    derived = {
        name: Parameter.from_folds(own.value(fitted), own.unit, reach)
        for (name, own), reach in zip(products.items(), folds[len(names) :], strict=True)
    }
    undetermined = tuple(name for name, own in parameters.items() if None in own.interval)

    fit, unequal = covariance.fit, _UNEQUAL if runs[0].concentration is not None else "pass --local B"
    warnings, said = diagnose(fitted, fit, covariance.noise, unequal, trials=trials(problem, fitted, fit))
    problem.residuals(best)
    if covariance.held:
        said.append(f"The earlier calibration's uncertainty of {', '.join(covariance.held)} is carried on.")
    if found.exhausted:
        warnings.append("The fit was still improving when it reached its limit. Calibrate again from the new case.")
    if _gain_changed_sign(case, fitted):
        warnings.append("The fitted gain has the opposite sign to the case's. Check the data's sign, and the signal.")
    binds = _stands_out(fit, covariance)
    if binds:
        _judge_identifiability(parameters, undetermined, warnings, said)
        warnings += _unlikely_rates(fitted, parameters, runs)
    else:
        warnings.insert(
            0, "These curves show no binding, so the parameters are not identifiable and their values mean nothing."
        )

    curves, local = problem.every_sample(fitted), _local_values(problem, covariance, fitted, level)
    local |= local_capacities(fitted, local, unit)
    cases = [own.run.case(own.own(fitted)) for own in problem.members for _ in own.run.curves]
    left = np.concatenate([data.values - own.values for data, own, _ in curves])
    variance = float(left @ left) / (len(left) - len(names) - problem.offset_count)
    noise = _point_noise(runs, curves, covariance.noise.white * problem.scale**2 if stride == 1 else None)
    clean = [replace(data, values=data.values - fit.values + signal) for data, fit, signal in curves]
    spreads = np.sqrt(np.diag(matrix))[: len(names)]
    uncertainty = Uncertainty((*names, *covariance.held), tuple(map(tuple, matrix.tolist())))
    return Calibration(
        case=replace(_with_typical_values(problem, fitted), uncertainty=uncertainty),
        parameters=parameters,
        undetermined=undetermined,
        correlation=matrix[: len(names), : len(names)] / np.outer(spreads, spreads),
        rms_residual=float(np.sqrt(np.mean(left**2))),
        unit=unit.name,
        level=level,
        warnings=tuple(warnings),
        notes=(*notes, *said),
        measured=tuple(data for data, _, _ in curves),
        fitted=tuple(fit for _, fit, _ in curves),
        derived=derived,
        local=local,
        chi_square=variance,
        reduced_chi_square=variance / noise if noise else None,
        steady_state=from_injections(list(zip(cases, clean, strict=True)), level) if binds else None,
        binds=binds,
        concentrations=tuple(own.concentration for own in cases),
    )


def _stands_out(fit: Fitted, covariance: Covariance) -> bool:
    """Whether the fitted signal is clear of the noise, or else at least of what the fit leaves."""
    size = float(fit.signal @ fit.signal)
    return size > min(25 * covariance.noise.variance(fit.signal), float(fit.residuals @ fit.residuals))


def _freedom(problem: Standards) -> int:
    return problem.size - len(problem.names) - problem.offset_count


def _per_gain(problem: Standards) -> float | None:
    case = problem.case_at(np.zeros(len(problem.names)))
    return problem.unit.gain_and_offset(case if case.readout.gain is None else with_parameters(case, {"gain": 1.0}))[0]


def _parameter(case: Case, name: str, folds: np.ndarray, size: float) -> Parameter:
    value, unit = float(parameter_value(case, name)), parameter_unit(case, name)
    return (
        Parameter.from_widths(value, unit, folds * size)
        if is_delay(case, name)
        else Parameter.from_folds(value, unit, folds)
    )


def _judge_identifiability(
    parameters: dict[str, Parameter], undetermined: tuple[str, ...], warnings: list[str], notes: list[str]
) -> None:
    usual = [name for name in undetermined if name in _ONE_SIDED and parameters[name].interval[_ONE_SIDED[name][0]]]
    if len(usual) == len(undetermined):
        notes += [_ONE_SIDED[name][1].format(name) for name in usual]
    else:
        warnings.append(
            f"These parameters are not identifiable from these data: {', '.join(undetermined)}. Their values are "
            "one choice among many. Hold some fixed, or add standards at other concentrations."
        )


def _unlikely_rates(case: Case, parameters: dict[str, Parameter], runs: Sequence[Run]) -> list[str]:
    """A fit follows concentrations that are wrong by any common factor, and only its ka can show that."""
    found, top = [], max(run.concentration or 0.0 for run in runs)
    for name in {own.forward for own in bindings(case).values()} & parameters.keys() if top else ():
        low, high = parameters[name].interval
        if (slow := (high or np.inf) < _SLOWEST) or (low or 0.0) > _FASTEST:
            found.append(
                f"At {1e3 * parameters[name].value:.3g} 1/(M*s), {name} is {'slower' if slow else 'faster'} than any "
                f"usual binding. Check the standards' concentrations and their unit: the highest is {molar(top)}."
            )
    return sorted(found)


def _local_values(
    problem: Standards, covariance: Covariance, case: Case, level: float
) -> dict[str, dict[str, Parameter]]:
    """By parameter and curve. The signal is nearly proportional to most, so their intervals are even."""
    if not problem.local:
        return {}
    halves, found = iter(covariance.local_reaches(level)), {name: dict[str, Parameter]() for name in problem.local}
    for member in problem.members:
        own, values = member.own(case), {}
        for name, size, half in zip(member.scale.names, member.scale.sizes, halves, strict=False):
            value = parameter_value(own, name)
            widths = np.full(2, half * (size if is_delay(case, name) else abs(value)))
            values[name] = Parameter.from_widths(
                value, parameter_unit(case, name), widths + (np.inf if half >= 1 else 0.0)
            )
        for name, names in member.local.items():
            if member.run.concentration != 0:
                found[name] |= {curve.name: values[key] for curve, key in zip(member.run.curves, names, strict=True)}
    return found


def _with_typical_values(problem: Standards, case: Case) -> Case:
    """The median of each local parameter, as a start for later fits."""
    values: dict[str, list[float]] = {}
    for member in problem.members:
        for name, value in member.scale.values(member.logs).items() if member.run.concentration != 0 else ():
            values.setdefault(name, []).append(value)
    return with_parameters(case, {name: float(np.median(own)) for name, own in values.items()})


def _point_noise(runs: Sequence[Run], curves: Sequence[tuple[Curve, Curve, object]], white: float | None) -> float:
    """The noise's variance: about a line through each baseline, or else between neighbouring residuals."""
    variances = []
    for curve in (curve for run in runs for curve in run.curves):
        (rows,) = np.nonzero(curve.times < 0)
        # The last samples may already feel the injection, and a long baseline may bend.
        rows = rows[: len(rows) * 19 // 20][-200:]
        if len(rows) >= 20 and np.ptp(times := curve.times[rows] - curve.times[rows].mean()):
            left = curve.values[rows] - curve.values[rows].mean()
            variances.append((left @ left - (left @ times) ** 2 / (times @ times)) / (len(rows) - 2))
    if variances:
        return float(np.mean(variances))
    return white or float(
        np.mean(np.concatenate([np.diff(data.values - fit.values) for data, fit, _ in curves]) ** 2) / 2
    )


def _jumps_with_delay(case: Case) -> bool:
    sharp = case.fit.mask or "steps" in case.fit.offsets or "bulk" in case.fit.offsets
    return bool(sharp) and "delay" in case.fit.parameters and is_delay(case, "delay") and "delay" not in case.fit.local


def _with_jumps_moved(
    case: Case, problem: Standards, found: Descent, runs: Sequence[Run], make_solver: SolverFactory, stride: int
) -> tuple[Standards, Descent]:
    """Masks and sharp offsets move with the delay, but have no slope by which a descent could follow. So scan it."""
    few, origin = representatives(runs, 3, 2000), np.zeros(len(problem.names))
    width, unit = 0.15 * shortest_step(case), problem.unit
    for _ in range(5):
        fitted = problem.case_at(problem.refit_gain(found.logs))

        def squares(delay: float, fitted: Case = fitted) -> float:
            try:
                trial = Standards(with_parameters(fitted, {"delay": delay}), few, unit, make_solver)
            except InputError:
                return np.inf
            return float(np.mean(trial.residuals(origin, best_gain=True) ** 2))

        delay = min(fitted.fit.delay + width * np.array([0, *np.linspace(-1, 1, 12)]), key=squares)
        problem = Standards(with_parameters(fitted, {"delay": float(delay)}), runs, problem.unit, make_solver, stride)
        found, width = descend(problem, origin, origin, 1e-5), width / 3
    return problem, found


def _gain_changed_sign(before: Case, after: Case) -> bool:
    return before.readout.unit == after.readout.unit and (before.readout.gain or 0.0) * (after.readout.gain or 0.0) < 0


def _doubtful(problem: Standards, found: Descent, case: Case) -> bool:
    """Whether a fit ended at a bound, at a gain that no instrument would have, or far from the data."""
    logs = problem.refit_gain(found.logs)
    fitted = problem.case_at(logs)
    if found.at_bound.any() or _gain_changed_sign(case, fitted):
        return True
    if "gain" in problem.names:
        # A huge gain on a surface that hardly fills can mimic a curve, and so can a negative one on a mirrored start.
        gain = problem.unit.gain_and_offset(fitted)[0] or 0.0
        full = fitted.network.initial.max() / (case.end if case.network.rate else 1.0)
        if gain * (case.readout.gain or 1.0) < 0 or abs(gain) * full > 1e3 * problem.scale:
            return True
    residuals = problem.residuals(logs)
    # Differences between neighbours see the noise, but not a smooth misfit.
    return bool(np.mean(residuals**2) > 0.02**2 + 0.75 * np.mean(np.diff(residuals) ** 2))
