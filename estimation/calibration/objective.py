"""Runs at known concentrations, and their residuals as a function of a case's parameters."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from ...model.case import Case, Film, Readout
from ...model.errors import InputError, SolveError
from ...model.network import ANALYTE
from ...model.parameters import check_parameter, on_sensor, parameter_value, surface_name, with_parameters
from ...model.readout import SignalUnit
from ...model.response import Curve
from ...model.solver import SolverFactory
from ..data.observations import in_window, masking_note, stacked, with_unknown_offset
from ..data.run import Run, in_sequence, surfaces
from ..statistics.misfit import Fitted
from .run_residuals import Member, Scale, Surface, shortest_step, with_own_values

#: A combination of parameters whose e-fold change moves the signal by less than this share of its range is lost
#: in the solver's own error, however clean the data.
UNSEEN = 1e-4
# Long, noisy curves are fitted as means of a few neighbours, which loses nothing that a smooth model could show.
_ENOUGH, _LONGEST_STRIDE, _QUIET = 400, 8, 1e-3


def representatives(runs: Sequence[Run], count: int, samples: int = 200) -> list[Run]:
    """Up to `count` thinned standards, spread over the concentrations: enough to find the right valley."""
    if any(run.origin is not None or run.concentration is None for run in runs):
        return [run.thinned(samples) for run in runs]
    distinct = {own.concentration: own for own in runs if own.concentration}
    levels = sorted(distinct, reverse=True)
    chosen = np.unique(np.linspace(0, len(levels) - 1, count).round().astype(int))
    return [distinct[levels[k]].thinned(samples) for k in chosen]


def stride_for(case: Case, runs: Sequence[Run]) -> int:
    """Quiet curves are not averaged, since the model of their slow noise would then have no white part to go by."""
    curves = [curve.values[in_window(case, curve.times)] for run in runs for curve in run.curves]
    if (length := np.median([len(own) for own in curves])) < 2 * _ENOUGH:
        return 1
    curves = [own for own in curves if len(own) > 1]
    noise, swing = np.median([np.median(np.abs(np.diff(own))) for own in curves]), max(map(np.ptp, curves)) or 1.0
    return int(np.clip(min(length // _ENOUGH, (noise / swing / _QUIET) ** 2), 1, _LONGEST_STRIDE))


def _rate_constants(case: Case) -> list[str]:
    """Those that are at work on some sensor."""
    network = case.network
    pairs = product(network.constants, range(case.sensor_count))
    names = dict.fromkeys(on_sensor(k, name) if name in network.sensors.get(k, ()) else name for name, k in pairs)
    return [name for name in names if parameter_value(case, name)]


class Standards:
    """Parameters are given as logarithms of their ratios to the case's values.

    Residuals are in units of `scale`, the range of the data. Both have each curve's free offsets fitted out, and the
    residuals also its local parameters.
    """

    def __init__(
        self, case: Case, runs: Sequence[Run], unit: SignalUnit, make_solver: SolverFactory, stride: int = 1
    ) -> None:
        self.unit, self._make_solver, self.notes = unit, make_solver, list[str]()
        if all(run.concentration == 0 for run in runs):
            raise InputError("Every standard is a blank. Give at least one concentration above zero.")
        self._case = with_unknown_offset(replace(case, uncertainty=None), self.unit)
        self.names = self._choose_parameters(unknown=runs[0].concentration is None)
        self._case = replace(self._case, fit=replace(self._case.fit, parameters=self._listed(case)))
        self._variables, self._surfaces = Scale(self._case, self.names), surfaces(case, runs)
        self._enlist(runs, stride)
        self.notes += masking_note(case, sum(own.data.masked for own in self.members))
        self.size = sum(len(own.data.values) for own in self.members)
        self.offset_count = sum(own.data.offset_count + len(own.logs) for own in self.members)
        self.scale = max(float(np.ptp(own.data.without_offsets(own.data.values))) for own in self.members)
        if self.scale <= 1e-13 * max(np.abs(own.data.values).max() for own in self.members):
            raise InputError("The standards are flat lines, from which nothing can be calibrated.")
        if self.unit.gain_and_offset(self._case)[0] is None:
            self._case = with_parameters(self._case, {"gain": self._best_gain(self._case)})
            self._variables = Scale(self._case, self.names)
            if self.local:
                self._enlist(runs, stride)
        empty = [name for name in self.local if name != "delay" and not parameter_value(self._case, name)]
        pairs = zip(self.names, np.abs(self._variables.start) + self._variables.delays, strict=True)
        if zero := [name for name, value in pairs if not value] + empty:
            raise InputError(f"{case.source}: {', '.join(zero)} is zero, and fits go by ratios. Give a rough value.")

    def _enlist(self, runs: Sequence[Run], stride: int) -> None:
        self.members = [Member(self._case, run, self.unit, stride) for run in runs]
        self.adapt(np.zeros(len(self.names)))

    def _listed(self, given: Case) -> tuple[str, ...]:
        """What the calibrated case names as its parameters."""
        return (*self.names, *(name for name in given.fit.parameters if name in self.local))

    @property
    def local(self) -> tuple[str, ...]:
        return self._case.fit.local

    @property
    def moving(self) -> np.ndarray:
        """A shared gain follows the other parameters by itself, unless curves have parameters of their own."""
        return (np.array(self.names) != "gain") | bool(self.local)

    @property
    def sizes(self) -> np.ndarray:
        return self._variables.sizes

    def _choose_parameters(self, unknown: bool) -> tuple[str, ...]:
        case = self._case
        names = list(dict.fromkeys(case.fit.parameters))
        for name in (*names[unknown:], *self.local):
            check_parameter(case, name, name in self.local)
        if self.local and case.fit.carry_over:
            raise InputError("With --carry-over all runs are on one surface, so none has its own values. Drop --local.")
        if set(names) <= {"delay", "rise_time"} and not unknown:
            default = _rate_constants(case) + ["transport_coefficient"] * isinstance(case.transport, Film)
            self.notes.append(f"No parameters were chosen, so these are fitted: {', '.join(default)}.")
            names = default + names
        fitted = [*names, *self.local]
        if "transport_coefficient" in fitted:
            self.notes.append("The flow is unknown, so one transport coefficient is fitted in its place.")
        if "gain" in fitted and self.unit.implied_gain(case) is not None:
            raise InputError(
                f"A signal in {self.unit.name} has no gain to fit. Fit the density of binding sites instead."
            )
        if "rise_time" in fitted and not parameter_value(case, "rise_time"):
            case = with_parameters(case, {"rise_time": 0.03 * shortest_step(case)})
        if self.unit.gain_and_offset(case)[0] is None:
            case, note = replace(case, readout=Readout(self.unit.name)), f"The case gives no gain for {self.unit.name}"
            if any(case.network.densities.get(name) for name in self.local):
                self.notes.append(f"{note}, so it is held at a first guess, and each curve's density follows it.")
            else:
                self.notes.append(
                    f"{note}, so it is fitted{', with a baseline for each curve' * (not case.fit.align)}."
                )
                names += ["gain"] * ("gain" not in names)
        self._case = with_own_values(case, self.local)
        if not (shared := tuple(name for name in names if name not in self.local)):
            raise InputError("Every fitted parameter is local. Add one that the curves share to --fit.")
        return shared

    def _best_gain(self, case: Case) -> float:
        """In the unit of the case's own gain."""
        size, offset = self.unit.gain_and_offset(with_parameters(case, {"gain": 1.0}))
        shapes = np.concatenate([own.without_offsets(case, own.density(case)) for own in self.members])
        values = np.concatenate([own.without_offsets(case, own.data.values - offset) for own in self.members])
        return float(shapes @ values / (shapes @ shapes or 1.0) / (size or 1.0))

    def refit_gain(self, logs: np.ndarray) -> np.ndarray:
        """Count the gain from its best value at `logs`, whatever its sign. Returns `logs` in those terms."""
        if self.moving.all():
            return logs
        self._variables.start[~self.moving] = self._best_gain(self.case_at(logs))
        return np.where(self.moving, logs, 0.0)

    def natural(self) -> np.ndarray:
        """Values that owe nothing to the case's: the data's range for capacities, and their duration for rates."""
        case, values = self._case, self._variables.values(np.zeros(len(self.names)))
        gain, sites = self.unit.gain_and_offset(case)[0], float(case.network.initial.max())
        if gain and "gain" not in values and not case.resting_signal and not case.network.rate:
            values |= {name: self.scale / abs(gain) for name in values if surface_name(name) in case.network.species}
            sites = float(with_parameters(case, values).network.initial.max())
        level = np.exp(np.mean([np.log(level) for own in self.members if (level := own.run.case(case).concentration)]))
        # A solute that only arises on sensors comes from the analyte.
        sizes = {solute.name: solute.inlet.concentration or level for solute in case.solutes} | {ANALYTE: level}
        rate = 3 / max(own.data.times[-1] for own in self.members)
        reactants = {name: used for reaction in case.network.reactions for name, used, _ in reaction.directions}
        for name in values:
            if sites and (used := reactants.get(surface_name(name))):
                values[name] = rate * sites / float(np.prod([sizes.get(own, sites) for own in used]))
        delays, start = self._variables.delays, self._variables.start
        return np.log(np.divide(list(values.values()), start, out=np.ones(len(start)), where=~delays))

    def case_at(self, logs: np.ndarray) -> Case:
        return with_parameters(self._case, self._variables.values(logs))

    def adapt(self, logs: np.ndarray) -> None:
        """Choose each run's discretisation for these parameters."""
        case = self.case_at(logs)
        for indices in self._surfaces:
            members = [self.members[k] for k in indices]
            surface = Surface([(own.run, own.data) for own in members], members[0].own(case), self._make_solver)
            for place, own in enumerate(members):
                own.attach(surface, place)

    def residuals_of(self, case: Case, settle: bool = False) -> np.ndarray:
        """Unless they are to `settle`, local parameters follow to first order from where they last did."""
        for own in self.members if settle else ():
            own.settle(case, 1e-2 * UNSEEN * self.scale)
        return np.concatenate([own.residuals(case) for own in self.members]) / self.scale

    def residuals(self, logs: np.ndarray, best_gain: bool = False, settle: bool = True) -> np.ndarray:
        """Huge where the model cannot go, so that a search turns back. `best_gain` overrules a fitted gain."""
        case = self.case_at(logs)
        try:
            if best_gain and not self.moving.all():
                case = with_parameters(case, {"gain": self._best_gain(case)})
            return self.residuals_of(case, settle)
        except (SolveError, InputError):
            return np.full(self.size, 1e3)

    def signal(self, case: Case) -> np.ndarray:
        """The model's departure from rest, in units of `scale`."""
        pairs = [(own, own.own(case)) for own in self.members]
        gains = [self.unit.gain_and_offset(case)[0] or 0.0 for _, case in pairs]
        parts = [gain * (own.density(c) - own.data.resting(c)) for gain, (own, c) in zip(gains, pairs, strict=True)]
        return np.concatenate(parts) / self.scale

    def left_over(self, case: Case) -> np.ndarray:
        """What it would add to `signal`, if each run started from the surface that the last one left."""
        runs, parts = in_sequence([own.run for own in self.members]), [np.empty(0)] * len(self.members)
        gain = (self.unit.gain_and_offset(case)[0] or 0.0) / self.scale
        for indices in surfaces(case, runs):
            surface = Surface([(runs[k], self.members[k].data) for k in indices], case, self._make_solver)
            for k, density in zip(indices, surface.densities(case), strict=True):
                parts[k] = gain * (density - self.members[k].density(case))
        return np.concatenate(parts)

    def fitted(self, logs: np.ndarray, slopes: np.ndarray) -> Fitted:
        """In units of `scale`."""
        case, runs = self.case_at(logs), [own.data for own in self.members]
        residuals = self.residuals_of(case, settle=True)
        ends = np.cumsum([0, *(len(curve.times) for curve in self.measured())]).tolist()
        return Fitted(
            times=np.concatenate([data.sample_times for data in runs]),
            rows=[slice(*pair) for pair in pairwise(ends)],
            signal=self.signal(case),
            residuals=residuals,
            slopes=slopes,
            own=stacked([own.own_columns() for own in self.members]),
            offsets=lambda names: stacked([data.shapes(names) for data in runs]),
            misalignment=stacked([data.misalignment for data in runs]),
        )

    def measured(self) -> tuple[Curve, ...]:
        return tuple(curve for own in self.members for curve in own.data.curves(own.data.values))

    def every_sample(self, case: Case) -> list[tuple[Curve, Curve, np.ndarray]]:
        """With no means taken: each measured curve, its fit, and the model's part of that."""
        whole = [Member(case, own.run, self.unit, 1) for own in self.members]
        found: list[tuple[Curve, Curve, np.ndarray]] = []
        for indices in self._surfaces:
            own_case = self.members[indices[0]].own(case)
            surface = Surface([(whole[k].run, whole[k].data) for k in indices], own_case, self._make_solver)
            for place, k in enumerate(indices):
                whole[k].attach(surface, place)
        for member, own in zip(self.members, whole, strict=True):
            own_case, data = member.own(case), own.data
            (gain, offset), density = self.unit.gain_and_offset(own_case), own.density(own_case)
            left = own.without_offsets(own_case, data.values - offset - (gain or 0.0) * density)
            signal = (gain or 0.0) * (density - data.resting(own_case))
            found += zip(
                data.curves(data.values),
                data.curves(data.values - left),
                (signal[t.rows] for t in data.traces),
                strict=True,
            )
        return found
