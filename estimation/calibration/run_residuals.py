"""One run's part in a calibration: its model, its residuals, and the fit of its local parameters.

A local parameter has a value for each curve, such as each tip's density of sites. Local parameters are fitted anew at
each trial of the shared ones, run by run, so their cost grows only with the number of curves. Nothing here keeps state:
a `LocalFit` goes in as the start, and a new one comes out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model.case import Case, Film, Readout
from ...model.network import ANALYTE
from ...model.parameters import is_chemical, on_sensor, parameter_value, surface_name, with_parameters
from ...model.readout import SignalUnit
from ...model.solver import Solver, SolverFactory
from ..data.observations import Observations
from ..data.run import Run, chain_cases, group_by_surface
from .variables import BOUND, Variables

#: Gives the model's signal before any gain, as a surface density or its rate, at each of a run's fitted points.
type RunModel = Callable[[Case], np.ndarray]

_NO_READOUT = Readout()

# A signal counts as proportional to a density if transport slows binding by less than this share, even at so many
# times the shared density: a run's local value may be well over that.
_NEGLIGIBLE_DEPLETION = 1e-4
_DENSITY_MARGIN = 5

# The Gauss-Newton descent in local parameters. All of these are empirical, and trade solves against accuracy.
_DIFFERENCE_STEP = 2e-3  # in e-folds
_CONVERGED_STEP = 1e-3  # in e-folds; what remains is allowed for to first order
_MOST_ITERATIONS = 25
_MOST_BACKTRACKS = 6  # each cuts the step to a third
_GROWTH_LIMITS = (0.03, 1e3)  # the factors by which one step may change a density or a gain
_LINEARITY_TOLERANCE = 1e-3  # slopes that predicted a step to this share are kept for the next
_SINGULAR_CUTOFF = 1e-7  # relative to the slopes' largest singular value


def local_parameter_names(case: Case, name: str, sensors: Sequence[int]) -> list[str]:
    """Return the parameter that the local parameter `name` stands for on each of the `sensors`.

    In a row of sensors, "B" stands for "sensor_1.B" and so on. Otherwise it stands for itself.
    """
    if _has_sensor_values(case) and _can_differ_by_sensor(case, name):
        return [on_sensor(sensor, name) for sensor in sensors]
    return [name] * len(sensors)


def with_sensor_values(case: Case, names: Sequence[str]) -> Case:
    """Return the case with an entry on each sensor for the rate constants and densities among `names`."""
    per_sensor = [name for name in names if _can_differ_by_sensor(case, name)]
    if not (per_sensor and _has_sensor_values(case)):
        return case
    sensors = {}
    for sensor in range(case.sensor_count):
        values = {name: parameter_value(case, on_sensor(sensor, name)) for name in per_sensor}
        sensors[sensor] = case.network.sensors.get(sensor, {}) | values
    return replace(case, network=replace(case.network, sensors=sensors))


def _has_sensor_values(case: Case) -> bool:
    return case.sensor_count > 1 or bool(case.network.sensors)


def _can_differ_by_sensor(case: Case, name: str) -> bool:
    return is_chemical(case, name) and "." not in name


def is_proportional(case: Case, name: str) -> bool:
    """Return whether the signal is proportional to a parameter, to about 1e-4.

    It is to the gain. It is also to the only density, if every reaction is first order in surface species and
    transport does not limit binding.
    """
    if name == "gain":
        return True
    network = case.network
    if not isinstance(case.transport, Film) or case.solutes or network.sensors:
        return False
    present_species = [species for species, density in network.densities.items() if density != 0]
    if present_species != [name] or network.resting_signal:
        return False
    # The largest rate constant of binding whose Damkohler number, ka * density / coefficient, is still negligible.
    fastest_binding = _NEGLIGIBLE_DEPLETION * case.transport.coefficient / (_DENSITY_MARGIN * network.density(name))
    for reaction in network.reactions:
        for constant, reactants, _ in reaction.directions:
            if len(reactants) - reactants.count(ANALYTE) != 1:
                return False
            if ANALYTE in reactants and not (len(reactants) == 2 and network.constants[constant] < fastest_binding):
                return False
    return True


def make_run_models(
    runs: Sequence[Run], observations: Sequence[Observations], cases: Sequence[Case], make_solver: SolverFactory
) -> list[RunModel]:
    """Return a model for each run, with a solver whose discretisation suits that run's entry in `cases`.

    Runs that follow each other on one surface share one solver, which is chosen for the first of them.
    """
    models: dict[int, RunModel] = {}
    for indices in group_by_surface(cases[0], runs):
        surface = _SurfaceModel(
            [runs[k] for k in indices], [observations[k] for k in indices], cases[indices[0]], make_solver
        )
        for position, k in enumerate(indices):
            models[k] = partial(surface.density, position)
    return [models[k] for k in range(len(runs))]


class _SurfaceModel:
    """Solves the runs that follow each other on one surface, or one run alone.

    The last solve is memoised, so that its runs share it and a change of gain costs none.
    """

    def __init__(
        self, runs: Sequence[Run], observations: Sequence[Observations], case: Case, make_solver: SolverFactory
    ) -> None:
        self._runs: list[Run] = []
        self._observations = observations
        self._memo: tuple[Case, list[np.ndarray]] | None = None
        spanned = []
        for run, observed in zip(runs, observations, strict=True):
            self._runs += [*run.preceded_by, run]
            spanned += [earlier.applied_to(case) for earlier in run.preceded_by]
            spanned.append(observed.case_until_last_sample(run.applied_to(case)))
        self._origins = np.array([run.origin or 0.0 for run in self._runs])
        self._solver: Solver = make_solver(self._joined(spanned))
        self._times = observations[0].times
        self._rows: Sequence[np.ndarray | slice] = [slice(None)]
        if len(self._runs) > 1:
            starts = np.array([run.origin or 0.0 for run in runs]) - self._origins[0]
            run_times = [observed.times + start for observed, start in zip(observations, starts, strict=True)]
            self._times, rows = np.unique(np.concatenate(run_times), return_inverse=True)
            self._rows = np.split(rows, np.cumsum([len(times) for times in run_times])[:-1])

    def _joined(self, cases: Sequence[Case]) -> Case:
        return chain_cases(cases, self._origins.tolist()) if len(cases) > 1 else cases[0]

    def density(self, position: int, case: Case) -> np.ndarray:
        """Return the signal before any gain at the fitted points of the run at `position` in the sequence."""
        if case.readout != _NO_READOUT:
            case = replace(case, readout=_NO_READOUT)
        memo = self._memo
        if memo is None or memo[0] != case:
            memo = self._memo = case, self._solve(case)
        return memo[1][position]

    def _solve(self, case: Case) -> list[np.ndarray]:
        sequence = self._joined([run.applied_to(case) for run in self._runs])
        values = self._solver.solve(sequence, self._times - self._observations[0].extra_delay(case)).values
        return [
            observed.pick(case, values[rows]) for observed, rows in zip(self._observations, self._rows, strict=True)
        ]


class LocalParameters:
    """The parameters that one run has to itself.

    `by_curve` gives, for each name in `case.fit.local`, the parameter that it stands for on each of the run's curves.
    `variables` holds each of those once. `is_amplitude` marks gains and densities, to which a signal is nearly
    proportional.
    """

    def __init__(self, case: Case, run: Run) -> None:
        sensors = [curve.sensor or 0 for curve in run.curves]
        self.by_curve = {name: local_parameter_names(case, name, sensors) for name in case.fit.local}
        names = list(dict.fromkeys(name for curve_names in self.by_curve.values() for name in curve_names))
        self.variables = Variables.from_case(case, names)
        self.is_amplitude = np.array(
            [name == "gain" or surface_name(name) in case.network.densities for name in names], bool
        )

    def __len__(self) -> int:
        return len(self.variables.names)

    def applied_to(self, case: Case, logs: np.ndarray) -> Case:
        """Return the case with these parameters at the variables `logs`."""
        return with_parameters(case, self.variables.values(logs)) if len(self) else case


class LocalFit(NamedTuple):
    """A run's local parameters as fitted under one set of shared parameters, and the linear model about them.

    `logs` has the local variables. `slopes` is the signal's derivative by them, as [point, variable], and
    `pseudo_inverse` takes residuals to a change of `logs`. `residuals` are in the data's unit, and hold for the shared
    parameters of `case`. If `case` is None, this is only a place to start from.
    """

    logs: np.ndarray
    slopes: np.ndarray
    pseudo_inverse: np.ndarray
    residuals: np.ndarray
    case: Case | None


class Linearized(NamedTuple):
    """Residuals once the local parameters have followed the shared ones to first order, and their variables' change."""

    residuals: np.ndarray
    local_shift: np.ndarray


@dataclass(frozen=True, eq=False)
class RunResiduals:
    """A run's data less its model, in the data's `unit`, with each curve's free offsets fitted out."""

    run: Run
    unit: SignalUnit
    observations: Observations
    local: LocalParameters
    model: RunModel

    def initial_fit(self) -> LocalFit:
        """Return the start that has the local parameters at the case's values."""
        slopes = np.zeros((len(self.observations.values), len(self.local)))
        return LocalFit(np.zeros(len(self.local)), slopes, slopes.T, np.empty(0), None)

    def without_offsets(self, case: Case, vector: np.ndarray) -> np.ndarray:
        """Return what is left of a value for each point, once each curve's free offsets are fitted to it."""
        return self.observations.retimed(case, self.run.applied_to).without_offsets(vector)

    def residuals(self, case: Case) -> np.ndarray:
        """Return the residuals with every parameter, local ones too, held as the case has it."""
        gain, offset = self.unit.gain_and_offset(case)
        return self.without_offsets(case, self.observations.values - offset - (gain or 0.0) * self.model(case))

    def fit_local(self, case: Case, start: LocalFit, faintest_slope: float) -> LocalFit:
        """Fit the local parameters from `start`, with the shared ones held as the case has them.

        A parameter whose e-fold change moves no point by more than `faintest_slope`, in the data's unit, goes no lower.
        """
        if not len(self.local):
            return LocalFit(start.logs, start.slopes, start.pseudo_inverse, self.residuals(case), None)
        if start.case == case:
            return start
        if self._only_scales_signal(case):
            residuals, signal, logs = self._best_amplitude(case)
            slopes = signal[:, None]
            return LocalFit(logs, slopes, slopes.T / (signal @ signal or 1.0), residuals, case)
        return self._gauss_newton(case, start.logs, faintest_slope)

    def linearized(self, case: Case, about: LocalFit) -> Linearized:
        """Return the residuals with the local parameters following to first order from a fit nearby, in one solve."""
        if not len(self.local):
            return Linearized(self.residuals(case), np.zeros(0))
        if about.case == case:
            return Linearized(about.residuals, np.zeros(len(self.local)))
        if self._only_scales_signal(case):
            residuals, _, logs = self._best_amplitude(case)
            return Linearized(residuals, logs - about.logs)
        residuals = self._residuals_at(case, about.logs)
        shift = about.pseudo_inverse @ residuals
        return Linearized(residuals - about.slopes @ shift, shift)

    def per_curve_columns(self, fit: LocalFit) -> np.ndarray:
        """Return the shapes that each curve fits by itself, as [point, shape]: its offsets, then its local slopes."""
        columns = np.zeros((len(self.observations.values), len(self.local.by_curve)))
        for column, names in zip(columns.T, self.local.by_curve.values(), strict=True):
            for trace, name in zip(self.observations.traces, names, strict=True):
                slope = fit.slopes[trace.rows, self.local.variables.names.index(name)]
                column[trace.rows] = slope / (np.linalg.norm(slope) or 1.0)
        return np.column_stack((self.observations.offset_columns, columns))

    def _residuals_at(self, case: Case, logs: np.ndarray) -> np.ndarray:
        return self.residuals(self.local.applied_to(case, logs))

    def _only_scales_signal(self, case: Case) -> bool:
        return len(self.local) == 1 and is_proportional(case, self.local.variables.names[0])

    def _best_amplitude(self, case: Case) -> "_Amplitude":
        """Fit a lone parameter that scales the signal. That is linear, so it takes one solve at the shared value."""
        gain, offset = self.unit.gain_and_offset(case)
        signal = self.without_offsets(case, (gain or 0.0) * self.model(case))
        measured = self.without_offsets(case, self.observations.values - offset)
        factor = float(signal @ measured) / (float(signal @ signal) or 1.0)
        factor = min(max(factor, 1e-6), 1e6)  # the same bounds as `BOUND` sets
        variables = self.local.variables
        logs = np.log(factor * parameter_value(case, variables.names[0]) / variables.start)
        return _Amplitude(measured - factor * signal, factor * signal, logs)

    def _gauss_newton(self, case: Case, logs: np.ndarray, faintest_slope: float) -> LocalFit:
        is_amplitude = self.local.is_amplitude
        residuals = self._residuals_at(case, logs)
        slopes_are_current = False
        for _ in range(_MOST_ITERATIONS):
            if not slopes_are_current:
                slopes, pseudo_inverse = self._local_slopes(case, logs, residuals, faintest_slope)
            shift = pseudo_inverse @ residuals
            predicted_change = slopes @ shift
            if np.abs(shift).max() < _CONVERGED_STEP:
                return LocalFit(logs, slopes, pseudo_inverse, residuals - predicted_change, case)

            # A signal is nearly proportional to an amplitude, so there `shift` is a relative change, not a logarithm's.
            step = np.where(is_amplitude, np.log(np.clip(1 + shift, *_GROWTH_LIMITS)), np.clip(shift, -1, 1))
            improved = self._backtrack(case, logs, step, residuals)
            if improved is None:
                break
            new_logs, new_residuals = improved

            prediction_error = np.linalg.norm(residuals - new_residuals - predicted_change)
            was_linear = prediction_error < _LINEARITY_TOLERANCE * np.linalg.norm(predicted_change)
            slopes_are_current = bool(is_amplitude.all() and was_linear)
            if slopes_are_current:
                growth = np.exp(new_logs - logs)
                slopes = slopes * growth
                pseudo_inverse = pseudo_inverse / growth[:, None]
            logs, residuals = new_logs, new_residuals
        return LocalFit(logs, slopes, pseudo_inverse, residuals, case)

    def _backtrack(
        self, case: Case, logs: np.ndarray, step: np.ndarray, residuals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Shorten a step until the fit is no worse. Return the new variables and residuals, or None if it stays so."""
        for _ in range(_MOST_BACKTRACKS):
            trial_logs = np.clip(logs + step, -BOUND, BOUND)
            trial_residuals = self._residuals_at(case, trial_logs)
            if trial_residuals @ trial_residuals <= residuals @ residuals:
                return trial_logs, trial_residuals
            step = step / 3
        return None

    def _local_slopes(
        self, case: Case, logs: np.ndarray, residuals: np.ndarray, faintest_slope: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the signal's slopes by forward differences, and their pseudo-inverse.

        A variable that has no effect, or that pushes on its bound, gets zeros and so stays where it is.
        """
        is_amplitude = self.local.is_amplitude
        # An amplitude's slope is by its relative change, to match the steps of `_gauss_newton`.
        steps = np.where(is_amplitude, np.expm1(_DIFFERENCE_STEP), _DIFFERENCE_STEP)
        neighbours = logs + _DIFFERENCE_STEP * np.eye(len(steps))
        slopes = np.column_stack([residuals - self._residuals_at(case, point) for point in neighbours]) / steps

        downhill = residuals @ slopes
        is_faint = np.abs(slopes).max(axis=0) <= faintest_slope
        # A faint amplitude may still grow, since its effect grows with it.
        has_no_effect = is_faint & ((downhill <= 0) | ~is_amplitude)
        pushes_on_bound = logs * np.sign(downhill) > 0.999 * BOUND
        slopes = np.where(has_no_effect | pushes_on_bound, 0.0, slopes)

        if len(logs) == 1:
            return slopes, slopes.T / ((slopes.T @ slopes).item() or 1.0)
        return slopes, np.linalg.pinv(slopes, _SINGULAR_CUTOFF)


class _Amplitude(NamedTuple):
    """The residuals and the signal at the best value of a parameter that scales the signal, and its variable."""

    residuals: np.ndarray
    signal: np.ndarray
    logs: np.ndarray
