"""One sample's calibration under a preset, the choice among presets, and the advice to try one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...estimation.calibration.calibrator import calibrate_case
from ...estimation.calibration.constants import binding_reactions, binding_site, binding_weight, lab_constants
from ...estimation.calibration.multistart import descend
from ...estimation.calibration.objective import make_objective
from ...estimation.calibration.result import Calibration, Candidate
from ...estimation.calibration.subsampling import representative_runs
from ...estimation.chemistry.comparison import Trial, compare
from ...estimation.chemistry.starts import LARGER_PRESETS, ONE_TO_ONE
from ...estimation.data.run import Run
from ...model.case import Case
from ...model.errors import InputError, SolveError, recording_warnings
from ...model.parameters import parameter_unit, parameter_value, with_parameters
from ...model.readout import SignalUnit
from ...model.solver import Progress, Solver, SolverFactory
from ...reduced.lumped.langmuir import is_one_to_one
from ...reduced.lumped.two_steps import TwoSteps, has_two_steps
from .chemistry_texts import with_chemistry_advised, with_choice_explained, with_note, with_preset_explained
from .preset_cases import (
    AUTO,
    as_larger_preset,
    as_one_to_one,
    check_swap,
    preset_network,
    why_not_swappable,
    with_tighter_site_first,
)

# A comparison uses at most this many runs, spread over the concentrations, and about so many readings of each curve.
_COMPARED_RUNS = 7
_COMPARED_READINGS = 5000
# The comparison behind a piece of advice has to be quicker, so it uses fewer runs, and one start for each preset.
_ADVICE_RUNS = 4
# A rough least-squares fit uses about this many readings of each curve, and stops at this relative fall in its squares.
_ROUGH_READINGS = 100
_ROUGH_TOLERANCE = 3e-2
# A preset is advised only if it leaves at most this share of the one-to-one fit's rms residual.
_HELPFUL_SHARE = 0.85


@dataclass(frozen=True, eq=False)
class SampleFitter:
    """Fits one sample's `runs`, which are in `unit`. The other fields are arguments of `calibrate_case`."""

    runs: Sequence[Run]
    unit: SignalUnit
    make_solver: SolverFactory
    starts: int
    seed: int
    level: float
    progress: Progress | None

    def as_written(self, case: Case) -> Calibration:
        """Calibrate the case's own chemistry. If that is one-to-one and misfits, advise a preset that would help.

        The presets are tried only where that costs little, which is behind a film.
        """
        calibration = self._calibrate(case, self.starts, self.progress)
        if not calibration.has_misfit or not _can_advise(calibration.case):
            return calibration
        # Advice is a courtesy, so a trial that cannot be made must not cost the user this calibration.
        with suppress(InputError, SolveError), recording_warnings(repeat=False):
            ranked = self._compare(calibration, LARGER_PRESETS, _ADVICE_RUNS, most_starts=1)
            if ranked[0].name != ONE_TO_ONE:
                rms_residual = self._rough_candidate(calibration, ranked[0]).rms_residual
                if rms_residual is not None and rms_residual < _HELPFUL_SHARE * calibration.rms_residual:
                    return with_chemistry_advised(calibration, ranked, rms_residual)
        return calibration

    def with_preset(self, case: Case, chemistry: str) -> Calibration:
        """Calibrate a preset in place of the case's reactions, or for `AUTO` the one that scores best."""
        warnings = check_swap(case, chemistry)
        one_to_one = self._calibrate(as_one_to_one(case), self.starts, self.progress)
        if chemistry == ONE_TO_ONE:
            calibration = replace(one_to_one, chemistry=ONE_TO_ONE)
        elif chemistry == AUTO:
            calibration = self._best_preset(one_to_one)
        else:
            trials = {trial.name: trial for trial in self._compare(one_to_one, [chemistry])}
            if chemistry not in trials:
                raise SolveError(f"{chemistry} cannot be solved near the one-to-one fit. Check that fit first.")
            calibration = self._calibrate_trial(one_to_one, trials[chemistry])
        return calibration.with_earlier_warnings(warnings)

    def _best_preset(self, one_to_one: Calibration) -> Calibration:
        if not one_to_one.binds:
            calibration = with_note(one_to_one, "With no binding to explain, no larger chemistry was tried.")
            return replace(calibration, chemistry=ONE_TO_ONE, candidates=(_candidate(ONE_TO_ONE, 0.0, one_to_one),))
        ranked = self._compare(one_to_one, LARGER_PRESETS)
        calibration = one_to_one if ranked[0].name == ONE_TO_ONE else self._calibrate_trial(one_to_one, ranked[0])
        in_full = {ONE_TO_ONE: one_to_one, ranked[0].name: calibration}
        with recording_warnings(repeat=False):
            candidates = [
                _candidate(trial.name, trial.score, in_full[trial.name])
                if trial.name in in_full
                else self._losing_candidate(one_to_one, trial)
                for trial in ranked
            ]
        solved = {trial.name for trial in ranked}
        candidates += [Candidate(name, None, {}, {}, None) for name in LARGER_PRESETS if name not in solved]
        calibration = replace(calibration, chemistry=ranked[0].name, candidates=tuple(candidates))
        return with_choice_explained(calibration, ranked)

    def _compare(
        self,
        one_to_one: Calibration,
        names: Sequence[str],
        most_runs: int = _COMPARED_RUNS,
        most_starts: int | None = None,
    ) -> list[Trial]:
        """Return the trials of one-to-one binding and of the named presets, the best first."""
        case = _one_to_one_case(one_to_one)
        capacities = _local_capacities(one_to_one)
        runs = representative_runs(self.runs, most_runs, _COMPARED_READINGS)
        # The comparison fits one density of sites, so each run keeps its own as a fixed multiple of that.
        for k, run in enumerate(runs):
            if found := [capacities[curve.name] for curve in run.curves if curve.name in capacities]:
                runs[k] = replace(run, capacity=run.capacity * float(np.mean(found)) / case.network.density("B"))
        networks = {name: preset_network(name, case) for name in names}
        # What a solver says of a chemistry that loses is of no use, and the winner's own fit will say it again.
        with recording_warnings(repeat=False):
            return compare(case, networks, runs, self.unit, self._solver_for, most_starts)

    def _calibrate_trial(self, one_to_one: Calibration, trial: Trial) -> Calibration:
        """Calibrate a larger preset in full. Its trial has tried several starts, and leaves one descent to do."""
        calibration = self._calibrate(_start_of(one_to_one, trial), starts=1)
        if trial.name == "two_site":
            ordered = with_tighter_site_first(calibration.case)
            if ordered is not calibration.case:
                calibration = self._calibrate(ordered, starts=1)
            calibration = _with_local_capacities(calibration, self.unit)
        return with_preset_explained(replace(calibration, chemistry=trial.name), trial)

    def _losing_candidate(self, one_to_one: Calibration, trial: Trial) -> Candidate:
        """Return a losing preset's rough constants, or only its score if they cannot be fitted."""
        try:
            return self._rough_candidate(one_to_one, trial)
        except SolveError:
            return Candidate(trial.name, trial.score, {}, {}, None)

    def _rough_candidate(self, one_to_one: Calibration, trial: Trial) -> Candidate:
        """Return a preset's constants from a short least-squares descent on thinned runs, with no intervals."""
        start = _start_of(one_to_one, trial)
        runs = [run.thinned(_ROUGH_READINGS) for run in self.runs]
        objective = make_objective(start, runs, self.unit, self._solver_for)
        origin = np.zeros(len(objective.names))
        descent = descend(objective, origin, origin, _ROUGH_TOLERANCE)
        objective, logs = objective.with_best_gain(descent.logs)
        case = objective.case_at(logs)
        if trial.name == "two_site":
            case = with_tighter_site_first(case)
        at_unit_gain = case if case.readout.gain is None else with_parameters(case, {"gain": 1.0})
        derived = lab_constants(case, objective.names, self.unit.name, self.unit.gain_and_offset(at_unit_gain)[0])
        constants = {name: parameter_value(case, name) for name in objective.names}
        constants |= {name: product.value(case) for name, product in derived.items()}
        units = {name: derived[name].unit if name in derived else parameter_unit(case, name) for name in constants}
        rms_residual = objective.signal_range * float(np.sqrt(descent.squares / objective.size))
        return Candidate(trial.name, trial.score, constants, units, rms_residual)

    def _calibrate(self, case: Case, starts: int, progress: Progress | None = None) -> Calibration:
        return calibrate_case(
            case,
            self.runs,
            self.unit,
            self._solver_for,
            starts=starts,
            seed=self.seed,
            level=self.level,
            progress=progress,
        )

    def _solver_for(self, case: Case) -> Solver:
        """Return the fast solver of two reactions behind a film where it serves, and otherwise the user's."""
        # The user's is always made, since that is what refuses a model which cannot take the case.
        solver = self.make_solver(case)
        return TwoSteps() if has_two_steps(case) else solver


def _can_advise(case: Case) -> bool:
    """Return whether a case is one-to-one, and --chemistry would take it and solve it quickly."""
    if not is_one_to_one(replace(case, rise_time=0.0)) or why_not_swappable(case):
        return False
    larger = replace(case, network=preset_network(LARGER_PRESETS[0], case))
    shares_rates = not set(case.fit.local) & set(case.network.constants)
    return has_two_steps(larger) and shares_rates and not check_swap(case, AUTO)


def _local_capacities(one_to_one: Calibration) -> dict[str, float]:
    """Return the density of sites by curve, if each has its own."""
    for name, by_curve in one_to_one.local.items():
        if name in one_to_one.case.network.densities:
            return {curve: density.value for curve, density in by_curve.items()}
    return {}


def _one_to_one_case(one_to_one: Calibration) -> Case:
    """Return a calibrated one-to-one case under the preset's names, with one capacity for all sensors."""
    case = one_to_one.case
    case = as_one_to_one(replace(case, network=replace(case.network, sensors={})))
    capacities = _local_capacities(one_to_one)
    return with_parameters(case, {"B": float(np.median([*capacities.values()]))}) if capacities else case


def _with_local_capacities(calibration: Calibration, unit: SignalUnit) -> Calibration:
    """Return a two-site calibration with each curve's Rmax1 and Rmax2, where its own gain stands for those."""
    case, gains = calibration.case, calibration.local.get("gain")
    if not gains:
        return calibration
    per_gain = unit.gain_and_offset(with_parameters(case, {"gain": 1.0}))[0] or 0.0
    capacities = {}
    for suffix, reaction in binding_reactions(case).items():
        factor = per_gain * binding_weight(case, reaction) * case.network.density(binding_site(reaction))
        capacities[f"Rmax{suffix}"] = {curve: gain.scaled(factor, unit.name) for curve, gain in gains.items()}
    return replace(calibration, local=calibration.local | capacities)


def _start_of(one_to_one: Calibration, trial: Trial) -> Case:
    """Return the case from which a least-squares fit of a trial's preset starts."""
    fitted = with_tighter_site_first(trial.case) if trial.name == "two_site" else trial.case
    return as_larger_preset(_one_to_one_case(one_to_one), fitted)


def _candidate(name: str, score: float, calibration: Calibration) -> Candidate:
    constants = calibration.parameters | calibration.derived
    values = {key: constant.value for key, constant in constants.items()}
    units = {key: constant.unit for key, constant in constants.items()}
    return Candidate(name, score, values, units, calibration.rms_residual)
