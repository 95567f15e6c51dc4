"""A concentration with no standards: the kinetics are fitted too, and transport alone sets the scale.

Without a limit by transport, the curves depend on the concentration only through its product with the rate constant of
binding, so the two cannot be told apart. But binding that is fast enough to wait for transport goes at a rate that the
chamber, the flow and the diffusivity fix, and runs at two flow rates show how far it waits.

All runs of a sample are fitted together by nonlinear least squares, as in a calibration with the concentration as one
more parameter. Its interval is then widened for the solver's error, which matters more the less transport shows, and
for the capacity that the surface may have lost between the runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case, Film, Uncertainty
from ...model.errors import InputError
from ...model.network import ANALYTE
from ...model.parameters import TIMING, parameter_value, surface_name, with_parameters
from ...model.readout import SignalUnit
from ...model.response import Curve
from ...model.solver import SolverFactory
from ...numerics.forecast.forecast import film_coefficients, forecast
from ..calibration.calibrator import calibrate_case, find_best_fit
from ..calibration.constants import Parameter, lab_constants
from ..calibration.result import Calibration
from ..data.run import Run
from ..statistics.confidence import squared_quantile
from .capacity_loss import CAPACITY_DEVIATION, Capacities, fit_capacities
from .joint_fit import as_solution
from .result import Estimate, Solution

# The thresholds below are empirical.

# An interval whose ends are further apart than this factor measures nothing.
_WIDEST_MEASURED = 3.0
# Past this factor, the data cannot be told from those with no limit by transport, so there is no upper end.
_WIDEST_BOUNDED = 30
# The share of the tolerance by which a solver's steps may bend a curve.
_BENDING_SHARE = 0.02
# A solver's error in ln(concentration) is capped at the first value. From the second on, a tighter one is advised.
_LARGEST_SOLVER_ERROR = 10.0
_NOTABLE_SOLVER_ERROR = 0.3
# Flow rates that are closer than this factor tell no more than one.
_DISTINCT_FLOW_RATIO = 1.5
# A loss of capacity past this share is over twice the standard deviation that is allowed for between two runs.
_LARGEST_USUAL_LOSS = 0.15
# For the starting values, each curve is averaged in this many blocks, so that noise does not pass for a steep slope.
_START_BLOCKS = 30
# The starting concentration in mol/m^3, where neither the curves nor the case give one.
_FALLBACK_CONCENTRATION = 1e-6


def transport_name(case: Case) -> str:
    """Return the name of the parameter that sets the analyte's transport in this case."""
    return "transport_coefficient" if isinstance(case.transport, Film) else "diffusivity"


def with_transport_error(case: Case, share: float) -> Case:
    """Give the analyte's diffusivity, or its transport coefficient, the relative standard deviation `share`.

    This error is independent of the others in the case's uncertainty, and replaces any that the parameter had there.
    Raises an InputError unless it is from 0 to under 1.
    """
    if not 0 <= share < 1:
        raise InputError(f"--diffusivity-error is a share from 0 to under 1, such as 0.05, and not {share:g}.")
    transport = transport_name(case)
    uncertainty = case.uncertainty or Uncertainty((), ())
    count = len(uncertainty.parameters)
    kept = [k for k, name in enumerate(uncertainty.parameters) if name != transport]
    covariance = np.reshape(uncertainty.log_covariance, (count, count))[np.ix_(kept, kept)]
    covariance = np.pad(covariance, (0, 1))
    covariance[-1, -1] = share**2
    names = (*(uncertainty.parameters[k] for k in kept), transport)
    return replace(case, uncertainty=Uncertainty(names, tuple(map(tuple, covariance.tolist()))))


@dataclass(frozen=True)
class CalibrationFreeEstimator:
    """Estimates the concentration of one sample at a time, with kinetic parameters fitted too.

    Attributes:
        case: The experiment, whose transport and gain must be known.
        unit: The data's unit.
        make_solver: Makes the model's solver for a case.
        free: The names of the parameters that are fitted along with the concentration.
        tolerance: The relative tolerance of `make_solver`.
        level: The confidence level of intervals.
    """

    case: Case
    unit: SignalUnit
    make_solver: SolverFactory
    free: tuple[str, ...]
    tolerance: float
    level: float

    def __call__(self, name: str, runs: Sequence[Run]) -> Estimate:
        """Estimate a sample's concentration from its runs, and give the result this `name`.

        If the runs state concentrations that differ, those say how each was diluted, and the estimate is that of the
        strongest. Raises an InputError if the gain is unknown, if all runs are blanks, or if only some state theirs.
        """
        if self.unit.gain_and_offset(self.case)[0] is None:
            raise InputError(
                f"{self.case.source}: --free needs to know how much is bound, and the case has no gain for "
                f"{self.unit.name}. Give signal.gain, or for RU analyte.molar_mass."
            )
        # The concentration comes first, and so is row 0 of the fit's covariance.
        case = replace(self.case, fit=replace(self.case.fit, parameters=(ANALYTE, *self.free)))
        runs, notes = _as_dilutions(case, runs)
        fit, capacities = self._fit(case, runs)

        if fit.binds:
            # The concentration's own interval is judged below, in place of the calibration's warning on all parameters.
            warnings = [warning for warning in fit.warnings if "not identifiable" not in warning]
            solver_error = self._solver_error(fit)
            solution = as_solution(_with_capacity_error(fit, capacities), solver_error)
            low, high = solution.interval
            if low and high and high < _WIDEST_MEASURED * low:
                slowing = _slowing_by_transport(fit.case, runs)
                notes.append(f"At the slowest flow, transport takes {slowing:.0%} off the first rate of binding.")
                notes.append(self._transport_error_note(fit))
            else:
                bounded_above = low and high and high < _WIDEST_BOUNDED * low
                solution = Solution(None, None, (low, high if bounded_above else None))
                warnings.insert(0, _too_little_transport_warning(solver_error))
            if capacities.loss > _LARGEST_USUAL_LOSS:
                warnings.append(_large_loss_warning(capacities.loss))
            elif capacities.loss:
                notes.append(_loss_note(capacities.loss))
        else:
            warnings = list(fit.warnings)
            solver_error = 0.0
            solution = Solution(None, None, (None, None))

        flow_rates = _flow_rates(case, runs)
        if max(flow_rates) <= _DISTINCT_FLOW_RATIO * min(flow_rates):
            warnings.append(
                "All runs are at about one flow rate, so the concentration rests on the curves' shape, and is wrong if "
                "the chemistry is. Add a run at another rate, with a sample sheet that has the column flow rate."
            )
        notes += [note for note in fit.notes if not note.startswith("The earlier calibration")]
        noise = float(np.sqrt(fit.chi_square or 0.0))
        return Estimate(
            name=name,
            status="measured" if solution.concentration else "undetermined",
            concentration=solution.concentration,
            standard_error=solution.standard_error,
            interval=solution.interval,
            level=self.level,
            noise=(noise,) * len(fit.measured),
            unit=self.unit.name,
            warnings=tuple(warnings),
            notes=tuple(notes),
            measured=fit.measured,
            fitted=fit.fitted,
            solutions=(solution,),
            parameters=_other_parameters(fit, solver_error, capacities),
        )

    def _fit(self, case: Case, runs: Sequence[Run]) -> tuple[Calibration, Capacities]:
        """Return the fit with each run held at its best capacity, and those capacities."""
        start = self._starting_case(case, runs)
        at_one_capacity = find_best_fit(start, runs, self.unit, self.make_solver)
        capacities = fit_capacities(at_one_capacity, _BENDING_SHARE * self.tolerance, self.level)
        best = with_parameters(start, capacities.values)
        fit = calibrate_case(best, capacities.runs, self.unit, self.make_solver, starts=1, level=self.level)
        return fit, capacities

    def _starting_case(self, case: Case, runs: Sequence[Run]) -> Case:
        """Return the case with starting values that suit the curves, since its own may be decades off.

        The start is a surface on which transport halves the first rate of binding, and which the curves half fill.
        """
        gain = abs(self.unit.gain_and_offset(case)[0] or 1.0)
        concentration = 0.0
        largest_bound = 0.0
        for run in runs:
            run_case = run.applied_to(case)
            for curve in run.curves:
                steepest_slope, height = _slope_and_height(curve)
                flux = steepest_slope / gain
                coefficient = _transport_coefficients(run_case)[curve.sensor or 0]
                # If transport halves the rate, the flux is coefficient * concentration / 2.
                concentration = max(concentration, 2 * flux / coefficient / max(run_case.inlet.fractions))
                largest_bound = max(largest_bound, height / gain)

        network = case.network
        if network.rate or case.resting_signals.any() or not concentration:
            # The signal is then no measure of the bound analyte, or shows none.
            return case if case.concentration else case.with_concentration(_FALLBACK_CONCENTRATION)
        sites = [name for name in self.free if surface_name(name) in network.densities and parameter_value(case, name)]
        case = with_parameters(case, {ANALYTE: concentration, **dict.fromkeys(sites, 2 * largest_bound)})

        # Scale the free constants of binding, so that the surface captures as fast as transport delivers.
        binding_constants = {
            constant
            for reaction in network.reactions
            for constant, reactants, _ in reaction.directions
            if ANALYTE in reactants
        }
        capture_velocity = forecast(case, case.end).capture_velocity[0]
        factor = 1.0
        if capture_velocity:
            factor = float(_transport_coefficients(runs[0].applied_to(case)).max() / capture_velocity)
        scaled = [name for name in self.free if surface_name(name) in binding_constants]
        return with_parameters(case, {name: factor * parameter_value(case, name) for name in scaled})

    def _solver_error(self, fit: Calibration) -> float:
        """Return twice the standard deviation that the solver adds to ln(concentration).

        Beside its tolerance, a slight bend of the curves counts for more, the less the concentration changes them.
        """
        assert fit.case.uncertainty
        sample_count = sum(len(curve.times) for curve in fit.measured)
        signal_range = max(float(np.ptp(curve.values)) for curve in fit.fitted)
        variance_from_noise = fit.case.uncertainty.log_covariance[0][0] - self._error_from_transport(fit) ** 2
        relative_noise = max(fit.rms_residual / signal_range, 1e-8)
        # This is the rms change of the curves, over their range, for an e-fold of concentration with the rest refitted.
        sensitivity = relative_noise / np.sqrt(max(variance_from_noise, 1e-30) * sample_count)
        bending_error = min(2 * _BENDING_SHARE * self.tolerance / sensitivity, _LARGEST_SOLVER_ERROR)
        return float(np.hypot(self.tolerance, bending_error))

    def _error_from_transport(self, fit: Calibration) -> float:
        """Return the standard deviation of ln(concentration) that the transport's own uncertainty brings."""
        assert fit.case.uncertainty
        names = fit.case.uncertainty.parameters
        covariance = fit.case.uncertainty.log_covariance
        transport = transport_name(self.case)
        if transport not in names or transport in self.free:
            return 0.0
        k = names.index(transport)
        return abs(covariance[0][k]) / np.sqrt(covariance[k][k] or 1.0)

    def _transport_error_note(self, fit: Calibration) -> str:
        name = transport_name(self.case).replace("_", " ")
        if error := self._error_from_transport(fit):
            return f"The {name}'s uncertainty adds {error:.1%} to the standard error."
        # In a chamber, the flux goes with the diffusivity to the power 2/3.
        effect = "1%" if isinstance(self.case.transport, Film) else "about 0.7%"
        return (
            f"The {name} is taken as exact. Each 1% in it is {effect} in the concentration (see --diffusivity-error)."
        )


def _too_little_transport_warning(solver_error: float) -> str:
    warning = (
        "Binding is too little limited by transport to tell the concentration without standards. "
        "Check the runs' flow rates. Or use a denser surface, or rates that are slower and further apart."
    )
    if solver_error > _NOTABLE_SOLVER_ERROR:
        warning += " A tighter --tolerance would narrow the interval too."
    return warning


def _loss_note(loss: float) -> str:
    return (
        f"The interval allows each run's capacity to be off by about {CAPACITY_DEVIATION:.0%}, as after a "
        f"regeneration. As fitted, they differ by {loss:.1%}. A drift or a wrong dilution can pass for that too."
    )


def _large_loss_warning(loss: float) -> str:
    return (
        f"The runs' capacities seem to differ by {loss:.0%}, which is more than the interval allows for. Check their "
        "flow rates and dilutions, and try --offsets drift. If the surface did change so much, pass --local B."
    )


def _slope_and_height(curve: Curve) -> tuple[float, float]:
    """Return a smoothed curve's steepest slope, in its unit per second, and its range."""
    block_count = min(len(curve.times), _START_BLOCKS)
    times = [block.mean() for block in np.array_split(curve.times, block_count)]
    values = [block.mean() for block in np.array_split(curve.values, block_count)]
    slopes = np.abs(np.diff(values)) / np.maximum(np.diff(times), 1e-12)
    return np.max(slopes, initial=0.0), float(np.ptp(values))


def _with_capacity_error(fit: Calibration, capacities: Capacities) -> Calibration:
    """Return the fit with the concentration's interval widened for the uncertainty of the runs' capacities.

    The share that transport takes goes with 1 / concentration, so the errors add on that scale. An interval whose upper
    end opens then still has its lower one.
    """
    analyte = fit.parameters[ANALYTE]
    added = np.sqrt(squared_quantile(fit.level, None)) * capacities.added_deviation({ANALYTE: 1})
    low, high = analyte.interval
    if low:
        low = analyte.value / (1 + float(np.hypot(analyte.value / low - 1, added)))
        if capacities.lower_end is not None:
            low = min(low, capacities.lower_end) or None
    # The share by which 1 / concentration falls at the upper end. From 1 on, that end is open.
    fall = float(np.hypot(1 - analyte.value / high, added)) if high else 1.0
    interval = (low, analyte.value / (1 - fall) if fall < 1 else None)
    return replace(fit, parameters=fit.parameters | {ANALYTE: replace(analyte, interval=interval)})


def _other_parameters(fit: Calibration, solver_error: float, capacities: Capacities) -> dict[str, Parameter]:
    """Return the fitted and derived parameters other than the concentration.

    Each follows the concentration by its regression slope, and so takes its part of the solver's error in that.
    Each is widened for the uncertainty of the runs' capacities too.
    """
    assert fit.case.uncertainty
    names = fit.case.uncertainty.parameters
    covariances = np.array(fit.case.uncertainty.log_covariance[0])
    slopes = dict(zip(names, covariances / (covariances[0] or 1.0), strict=True))
    powers = {name: {name: 1} for name in names}
    for name, product in lab_constants(fit.case, names, fit.unit, 1.0).items():
        powers[name] = product.powers
        slopes[name] = sum(power * slopes.get(factor, 0.0) for factor, power in product.powers.items())

    quantile = np.sqrt(squared_quantile(fit.level, None))
    parameters = {}
    for name, parameter in (fit.parameters | fit.derived).items():
        if name in TIMING:
            parameters[name] = parameter
        elif name != ANALYTE:
            from_solver = solver_error / 2 * slopes.get(name, 0.0)
            from_capacities = capacities.added_deviation(powers.get(name, {}))
            parameters[name] = parameter.widened(quantile * np.hypot(from_solver, from_capacities))
    return parameters


def _flow_rates(case: Case, runs: Sequence[Run]) -> list[float]:
    """Return every flow rate in the runs, in m^3/s. One that is unknown counts as 0."""
    if isinstance(case.transport, Film):
        return [run.flow_rate or case.fit.flow_rate or 0.0 for run in runs]
    return [rate for run in runs for rate in run.applied_to(case).channel.flow_rates]


def _transport_coefficients(case: Case) -> np.ndarray:
    """Return the analyte's transport coefficient at each sensor, in m/s."""
    if isinstance(case.transport, Film):
        return np.array([case.transport.coefficient])
    return film_coefficients(case.channel)


def _slowing_by_transport(case: Case, runs: Sequence[Run]) -> float:
    """Return roughly the share that transport takes off the first rate of binding, where it is slowest.

    That is Da / (1 + Da), with Da the Damkohler number.
    """
    capture_velocity = forecast(case, case.end).capture_velocity[0]
    slowest_transport = min(_transport_coefficients(run.applied_to(case)).min() for run in runs)
    return float(capture_velocity / (capture_velocity + slowest_transport))


def _as_dilutions(case: Case, runs: Sequence[Run]) -> tuple[list[Run], list[str]]:
    """Return the runs with no concentrations, but with each inlet at its share of the strongest; and notes on that.

    Blanks are left out.
    """
    sample_runs = [run for run in runs if run.concentration != 0]
    stated = {run.concentration for run in sample_runs}
    if not stated:
        raise InputError("Every run is stated to be a blank, so there is no concentration to estimate.")
    if None in stated and len(stated) > 1:
        raise InputError(
            "Some runs of one sample state a concentration, and some none. With --free, stated ones say how each run "
            "was diluted: give all or none in a sample sheet."
        )
    strongest = max(concentration or 0.0 for concentration in stated)
    diluted_runs = []
    for run in sample_runs:
        share = run.concentration / strongest if run.concentration else 1.0
        inlet = run.inlet or case.inlet
        fractions = tuple(share * fraction for fraction in inlet.fractions)
        inlet = replace(inlet, fractions=fractions, initial=share * inlet.initial)
        diluted_runs.append(replace(run, concentration=None, inlet=inlet))

    notes = []
    if len(stated) > 1:
        notes.append("Took the stated concentrations for dilutions. The estimate is that of the strongest run.")
    return diluted_runs, notes
