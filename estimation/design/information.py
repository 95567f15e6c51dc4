"""What a sampling plan tells of the concentration, once the estimate has fitted all else that it must."""

from collections.abc import Sequence

import numpy as np

from ...model.case import Case
from ...model.readout import levelled
from ...model.solver import Solver
from ..data.observations import offset_basis, offset_shapes, usable
from ..statistics.gram import eliminate
from ..statistics.propagation import calibration_effects
from .sampling import Schedule


def injection_time(case: Case, times: np.ndarray) -> np.ndarray:
    """The sample used by each time, over the fastest flow rate. Buffer uses none, and a diluted step its share."""
    line = case.timeline(max(times.max(), 1e-9))
    shares = line.targets[:, 0] * np.array(case.program.distinct)[line.flows]
    return np.interp(times, [0.0, *line.stops], np.cumsum([0.0, *(line.stops - line.starts) * shares]))


class Readings:
    """A schedule under the case's mask and free offsets. Readings stop once a sample of `volume` is spent.

    Arrays are [sensor, sample], as the schedule picks them.
    """

    def __init__(self, schedule: Schedule, volume: float | None = None) -> None:
        self.schedule, case, times = schedule, schedule.case, schedule.sample_times
        self.kept = usable(case, times)
        if volume:
            self.kept &= injection_time(case, times) * case.channel.flow_rate <= volume * (1 + 1e-9)
        self._offsets = np.zeros((offset_shapes(case, case.fit.offsets, times[0]).shape[1], *times.shape))
        self._unknowns = np.full(len(times), int(schedule.sampling.free_gain))
        for sensor, kept in enumerate(self.kept):
            basis = offset_basis(case, times[sensor, kept]).T
            self._offsets[: len(basis), sensor, kept] = basis
            self._unknowns[sensor] += len(basis)

    @property
    def freedoms(self) -> np.ndarray:
        """Of the residuals of the first 1, 2, ... sensors."""
        return np.cumsum(self.kept.sum(axis=1) - self._unknowns) - 1

    def without_offsets(self, values: np.ndarray, sensor: int) -> np.ndarray:
        """One sensor's readings along the last axis, with the masked ones at zero."""
        values, basis = values * self.kept[sensor], self._offsets[:, sensor]
        return values - values @ basis.T @ basis

    def shape(self, departure: np.ndarray) -> np.ndarray:
        """What a free gain multiplies. A free baseline takes the resting signal, which would only cost digits."""
        case = self.schedule.case
        resting = levelled(case, self.schedule.sampling.unit, case.resting_signals)
        return departure + (0.0 if "baseline" in case.fit.offsets else resting[:, None])

    def products(self, departure: np.ndarray, changes: Sequence[np.ndarray], running: bool = False) -> np.ndarray:
        """The first change's products with them all, once offsets and gains have followed, as [change, sensor].

        `running` adds a last axis, for the first 1, 2, ... samples.
        """
        gains = [self.shape(departure)] * self.schedule.sampling.free_gain
        columns = np.array([*changes, *gains, *self._offsets]) * self.kept
        found = []
        for own in columns.transpose(1, 0, 2):
            gram = np.cumsum(own[:, None] * own, axis=2) if running else own @ own.T
            left = eliminate(gram, len(own) - len(changes))[0][0]
            # What the others take but for rounding is no information.
            found.append(left * (left[0] > 1e-12 * gram[0, 0]))
        return np.stack(found, axis=1)

    def calibration(self, solver: Solver, case: Case) -> list[np.ndarray]:
        schedule = self.schedule
        return calibration_effects(
            case, schedule.sampling.unit, lambda own: schedule.pick(own, solver.solve(own, schedule.times).values)
        )

    def solved(self, solver: Solver, running: bool = False) -> np.ndarray:
        """`products` of A* dg/dA* and the calibration's effects, at the case's own concentration."""
        schedule, case = self.schedule, self.schedule.case
        response = solver.solve(case, schedule.times, sensitivity=True)
        assert response.sensitivity is not None
        changes = [schedule.pick(case, response.sensitivity), *self.calibration(solver, case)]
        return self.products(schedule.pick(case, response.values - case.resting_signals), changes, running)


def relative_std(products: np.ndarray, noise: float) -> np.ndarray:
    """Of the estimate, from `products` that are summed over the sensors used. Infinite where nothing is learnt."""
    information = np.where(products[0] > 0, products[0], np.nan)
    variance = noise**2 / information + ((products[1:] / information) ** 2).sum(axis=0)
    return np.sqrt(np.where(np.isnan(variance), np.inf, variance))
