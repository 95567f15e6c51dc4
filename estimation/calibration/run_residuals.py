"""One run's part in a calibration: its residuals, and the parameters that it has to itself."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...model.case import Case, Film, Readout
from ...model.network import ANALYTE
from ...model.parameters import is_chemical, is_delay, on_sensor, parameter_value, surface_name, with_parameters
from ...model.readout import SignalUnit
from ...model.solver import Solver, SolverFactory
from ..data.observations import Observations
from ..data.run import Run, chained

#: A fit stays within this many e-folds of its centre.
REACH = float(np.log(1e6))
_STEP, _SETTLED = 2e-3, 1e-3
_NO_READOUT = Readout()


class Scale:
    """Takes a fit's variables to parameters: e-folds from their starting values, and for a delay steps of `tick`."""

    def __init__(self, case: Case, names: Sequence[str]) -> None:
        self.names, self.start = tuple(names), np.array([parameter_value(case, name) for name in names], float)
        self.tick = 0.08 * shortest_step(case)
        self.delays = np.array([is_delay(case, name) for name in names], bool)

    def values(self, logs: np.ndarray) -> dict[str, float]:
        values = np.where(self.delays, self.start + self.tick * logs, self.start * np.exp(logs))
        return dict(zip(self.names, values.tolist(), strict=True))

    @property
    def sizes(self) -> np.ndarray:
        """Of each variable, in the steps of `moved`."""
        return np.where(self.delays, self.tick, 1.0)


def shortest_step(case: Case) -> float:
    switches = case.switches[case.switches < case.end]
    return float(np.diff([*switches, case.end]).min()) if switches.size else case.end


def own_names(case: Case, name: str, sensors: Sequence[int]) -> list[str]:
    """The parameter that a local `name` stands for on each of these sensors."""
    apart = is_chemical(case, name) and "." not in name and (case.sensor_count > 1 or case.network.sensors)
    return [on_sensor(sensor, name) if apart else name for sensor in sensors]


def with_own_values(case: Case, names: Sequence[str]) -> Case:
    """With an entry on each sensor for these constants and densities."""
    if not (case.sensor_count > 1 or case.network.sensors):
        return case
    network, names = case.network, [name for name in names if is_chemical(case, name) and "." not in name]
    sensors = {
        k: network.sensors.get(k, {}) | {name: parameter_value(case, on_sensor(k, name)) for name in names}
        for k in range(case.sensor_count)
    }
    return replace(case, network=replace(network, sensors=sensors)) if names else case


def is_proportional(case: Case, name: str) -> bool:
    """Whether the signal is, to 1e-4: to the gain, or to the only density if all is first order and unstarved."""
    network = case.network
    if name == "gain" or not isinstance(case.transport, Film) or case.solutes or network.sensors:
        return name == "gain"
    if [own for own, density in network.densities.items() if density != 0] != [name] or network.resting_signal:
        return False
    # The run's own density may be well over the shared one.
    slowest = 1e-4 * case.transport.coefficient / (5 * network.density(name))
    return all(
        len(used) - used.count(ANALYTE) == 1
        and (ANALYTE not in used or (len(used) == 2 and network.constants[constant] < slowest))
        for reaction in network.reactions
        for constant, used, _ in reaction.directions
    )


class Surface:
    """Solves runs that follow each other, or one alone. The last solve is kept, so a change of gain costs none."""

    def __init__(self, runs: Sequence[tuple[Run, Observations]], case: Case, make_solver: SolverFactory) -> None:
        self._runs = runs
        self._last: tuple[Case, list[np.ndarray]] | None = None
        self._origins = np.array([run.origin or 0.0 for run, _ in runs])
        self._solver: Solver = make_solver(self._joined(case, spanned=True))
        if len(runs) > 1:
            times = [data.times + own for (_, data), own in zip(runs, self._origins - self._origins[0], strict=True)]
            self._times, where = np.unique(np.concatenate(times), return_inverse=True)
            self._rows = np.split(where, np.cumsum([len(own) for own in times])[:-1])

    def _joined(self, case: Case, spanned: bool = False) -> Case:
        cases = [data.span(run.case(case)) if spanned else run.case(case) for run, data in self._runs]
        return chained(cases, self._origins.tolist()) if len(cases) > 1 else cases[0]

    def densities(self, case: Case) -> list[np.ndarray]:
        case = case if case.readout == _NO_READOUT else replace(case, readout=_NO_READOUT)
        if not self._last or self._last[0] != case:
            first = self._runs[0][1]
            times = first.times if len(self._runs) == 1 else self._times
            values = self._solver.solve(self._joined(case), times - first.lag(case)).values
            parts = [values] if len(self._runs) == 1 else [values[rows] for rows in self._rows]
            self._last = case, [data.pick(case, own) for (_, data), own in zip(self._runs, parts, strict=True)]
        return self._last[1]


class Member:
    """Its own parameters follow the shared ones: `settle` fits them, and `residuals` then allows for them to move."""

    def __init__(self, case: Case, run: Run, unit: SignalUnit, stride: int) -> None:
        self.run, self._unit, self.data = run, unit, Observations(run.case(case), run.curves, stride)
        sensors = [curve.sensor or 0 for curve in run.curves]
        #: For each local name, the parameter on each curve.
        self.local = {name: own_names(case, name, sensors) for name in case.fit.local}
        names = list(dict.fromkeys(own for names in self.local.values() for own in names))
        self.scale, self.logs = Scale(case, names), np.zeros(len(names))
        self._linear = np.array(
            [name == "gain" or surface_name(name) in case.network.densities for name in names], bool
        )
        self.slopes = np.zeros((len(self.data.values), len(names)))
        self._inverse, self.shift = self.slopes.T, np.zeros(len(names))
        self._settled: tuple[Case, np.ndarray] | None = None

    def attach(self, surface: Surface, place: int) -> None:
        self._surface, self._place, self._settled = surface, place, None

    def own(self, case: Case, logs: np.ndarray | None = None) -> Case:
        return with_parameters(case, self.scale.values(self.logs if logs is None else logs)) if self.local else case

    def density(self, case: Case) -> np.ndarray:
        return self._surface.densities(case)[self._place]

    def without_offsets(self, case: Case, vector: np.ndarray) -> np.ndarray:
        return self.data.retimed(case, self.run.case).without_offsets(vector)

    def _left(self, case: Case) -> np.ndarray:
        gain, offset = self._unit.gain_and_offset(case)
        return self.without_offsets(case, self.data.values - offset - (gain or 0.0) * self.density(case))

    def residuals(self, case: Case) -> np.ndarray:
        if self._settled and self._settled[0] == case:
            return self._settled[1]
        if self._is_proportional(case):
            return self._rescaled(case)[0]
        return self._followed(self._left(self.own(case)))

    def _is_proportional(self, case: Case) -> bool:
        return len(self.logs) == 1 and is_proportional(case, self.scale.names[0])

    def _rescaled(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and the signal at the best size, which takes one solve at the shared value."""
        gain, offset = self._unit.gain_and_offset(case)
        signal = self.without_offsets(case, (gain or 0.0) * self.density(case))
        measured = self.without_offsets(case, self.data.values - offset)
        size = min(max(float(signal @ measured) / (float(signal @ signal) or 1.0), 1e-6), 1e6)
        self.shift = np.log(size * parameter_value(case, self.scale.names[0]) / self.scale.start) - self.logs
        return measured - size * signal, size * signal

    def _followed(self, left: np.ndarray) -> np.ndarray:
        """`shift` is how far its own parameters would move, to first order."""
        if not self.local:
            return left
        self.shift = self._inverse @ left
        return left - self.slopes @ self.shift

    def settle(self, case: Case, unseen: float) -> None:
        """Gauss and Newton's descent in its own parameters. One whose effect is under `unseen` goes no lower."""
        if not self.local or (self._settled and self._settled[0] == case):
            return
        if self._is_proportional(case):
            left, signal = self._rescaled(case)
            self.logs, self.slopes = self.logs + self.shift, signal[:, None]
            self._inverse, self._settled = self.slopes.T / (signal @ signal or 1.0), (case, left)
            return
        left, known = self._left(self.own(case)), False
        for _ in range(25):
            if not known:
                self._measure_slopes(case, left, unseen)
            followed, shift = self._followed(left), self.shift
            if np.abs(shift).max() < _SETTLED:
                break
            # A signal is nearly proportional to a density, so that takes a step in itself, and not in its logarithm.
            step = np.where(self._linear, np.log(np.clip(1 + shift, 0.03, 1e3)), np.clip(shift, -1, 1))
            for _ in range(6):
                trial = np.clip(self.logs + step, -REACH, REACH)
                if (there := self._left(self.own(case, trial))) @ there <= left @ left:
                    break
                step /= 3
            else:
                followed = left
                break
            expected = self.slopes @ shift
            linear = np.linalg.norm(left - there - expected) < 1e-3 * np.linalg.norm(expected)
            known = bool(self._linear.all() and linear)
            if known:
                growth = np.exp(trial - self.logs)
                self.slopes, self._inverse = self.slopes * growth, self._inverse / growth[:, None]
            self.logs, left, followed = trial, there, there
        self._settled = case, followed

    def _measure_slopes(self, case: Case, left: np.ndarray, unseen: float) -> None:
        steps = np.where(self._linear, np.expm1(_STEP), _STEP)
        moves = self.logs + _STEP * np.eye(len(steps))
        slopes = np.column_stack([left - self._left(self.own(case, own)) for own in moves]) / steps
        pull, faint = left @ slopes, np.abs(slopes).max(axis=0) <= unseen
        pinned = (faint & ((pull <= 0) | ~self._linear)) | (self.logs * np.sign(pull) > 0.999 * REACH)
        self.slopes = slopes * ~pinned
        gram = self.slopes.T @ self.slopes
        self._inverse = self.slopes.T / (gram.item() or 1.0) if len(gram) == 1 else np.linalg.pinv(self.slopes, 1e-7)

    def own_columns(self) -> np.ndarray:
        """On each curve, its free offsets and the slopes of its own parameters."""
        columns = np.zeros((len(self.data.values), len(self.local)))
        for column, names in zip(columns.T, self.local.values(), strict=True):
            for trace, name in zip(self.data.traces, names, strict=True):
                own = self.slopes[trace.rows, self.scale.names.index(name)]
                column[trace.rows] = own / (np.linalg.norm(own) or 1.0)
        return np.column_stack((self.data.offset_columns, columns))
