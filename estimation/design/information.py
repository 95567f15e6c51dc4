"""The Fisher information that a sampling plan gives on the concentration, and the precision that follows from it.

Let s be the readings' derivative by ln(concentration), less what the free offsets and gains can take of it. Under
white noise of standard deviation sigma, the estimate of ln(concentration) has the variance

    sigma^2 / (s.s) + sum over k of ((s.e_k) / (s.s))^2

where e_k are the effects of a calibration's independent errors. Its root is the estimate's relative standard
deviation. The products s.s and s.e_k add up over sensors, so they are kept for each.
"""

from collections.abc import Sequence

import numpy as np

from ...model.case import Case
from ...model.readout import on_one_gain
from ...model.solver import Solver
from ..data.observations import offset_basis, offset_shapes, usable
from ..statistics.gram import eliminate
from ..statistics.propagation import calibration_effects
from .sampling import Schedule

#: A sample lasts for this multiple of its volume, so that rounding does not drop a reading at its very end.
VOLUME_SLACK = 1 + 1e-9
# If offsets and gains leave less than this share of a squared slope, the rest is rounding and no information.
_ROUNDING_SHARE = 1e-12


def injection_time(case: Case, times: np.ndarray) -> np.ndarray:
    """Return the volume of sample that is used by each of the `times`, over the fastest flow rate, in s.

    Buffer uses none, and a diluted step uses its share.
    """
    timeline = case.timeline(max(times.max(), 1e-9))
    sample_flows = timeline.targets[:, 0] * np.array(case.program.distinct)[timeline.flows]
    used_by_segment = (timeline.stops - timeline.starts) * sample_flows
    return np.interp(times, [0.0, *timeline.stops], np.cumsum([0.0, *used_by_segment]))


class Readings:
    """A schedule's readings as an estimate would use them, under the case's window, mask and free offsets.

    With a `volume` of sample, in m^3, readings stop once that is spent. Arrays of readings are [sensor, sample].

    Attributes:
        schedule: When each sensor is read.
        kept: Which readings are used.
    """

    def __init__(self, schedule: Schedule, volume: float | None = None) -> None:
        self.schedule = schedule
        case, times = schedule.case, schedule.sample_times
        self.kept = usable(case, times)
        if volume:
            self.kept &= injection_time(case, times) * case.channel.flow_rate <= volume * VOLUME_SLACK

        # Each sensor has an orthonormal basis of its offsets, padded with zeros to [offset, sensor, sample].
        most_offsets = offset_shapes(case, case.fit.offsets, times[0]).shape[1]
        self._offsets = np.zeros((most_offsets, *times.shape))
        self._nuisance_counts = np.full(len(times), 1 if schedule.sampling.free_gain else 0)
        for sensor, kept in enumerate(self.kept):
            basis = offset_basis(case, times[sensor, kept]).T
            self._offsets[: len(basis), sensor, kept] = basis
            self._nuisance_counts[sensor] += len(basis)

    @property
    def freedoms(self) -> np.ndarray:
        """The residuals' degrees of freedom in a fit to the first 1, 2, ... sensors."""
        return np.cumsum(self.kept.sum(axis=1) - self._nuisance_counts) - 1

    def without_offsets(self, values: np.ndarray, sensor: int) -> np.ndarray:
        """Fit the free offsets out of one sensor's readings, given as [..., sample]. Unused readings become zero."""
        values = values * self.kept[sensor]
        basis = self._offsets[:, sensor]
        return values - values @ basis.T @ basis

    def gain_column(self, departure: np.ndarray) -> np.ndarray:
        """Return what a free gain multiplies, from the readings' departure from rest."""
        case = self.schedule.case
        if "baseline" in case.fit.offsets:
            # The baseline takes the resting signal, which would only cost digits here.
            return departure
        return departure + on_one_gain(case, self.schedule.sampling.unit, case.resting_signals)[:, None]

    def products(self, departure: np.ndarray, changes: Sequence[np.ndarray], running: bool = False) -> np.ndarray:
        """Return the inner products of the first of the `changes` with them all, as [change, sensor].

        Offsets and gains are fitted out first, about the response `departure`. `running` adds a last axis, for the
        first 1, 2, ... samples.
        """
        gains = [self.gain_column(departure)] if self.schedule.sampling.free_gain else []
        columns = np.array([*changes, *gains, *self._offsets]) * self.kept
        nuisance_count = len(columns) - len(changes)
        by_sensor = []
        for sensor_columns in columns.transpose(1, 0, 2):
            if running:
                gram = np.cumsum(sensor_columns[:, None] * sensor_columns, axis=2)
            else:
                gram = sensor_columns @ sensor_columns.T
            reduced_gram, _ = eliminate(gram, nuisance_count)
            informative = reduced_gram[0, 0] > _ROUNDING_SHARE * gram[0, 0]
            by_sensor.append(np.where(informative, reduced_gram[0], 0.0))
        return np.stack(by_sensor, axis=1)

    def calibration_effects(self, solver: Solver, case: Case) -> list[np.ndarray]:
        """Return what each independent error of the case's calibration does to the readings."""
        schedule = self.schedule

        def solve(changed: Case) -> np.ndarray:
            return schedule.pick(changed, solver.solve(changed, schedule.times).values)

        return calibration_effects(case, schedule.sampling.unit, solve)

    def solve_products(self, solver: Solver, running: bool = False) -> np.ndarray:
        """Solve at the case's own concentration, and return the `products` of the slope and the calibration's effects.

        Row 0 is then each sensor's s.s, which is the paper's d_i times A*^2, and the other rows are its s.e_k.
        """
        schedule = self.schedule
        case = schedule.case
        response = solver.solve(case, schedule.times, sensitivity=True)
        assert response.sensitivity is not None
        changes = [schedule.pick(case, response.sensitivity), *self.calibration_effects(solver, case)]
        return self.products(schedule.pick(case, response.values - case.resting_signals), changes, running)


def relative_std(products: np.ndarray, noise: float) -> np.ndarray:
    """Return the estimate's relative standard deviation, by the formula above. It is infinite where nothing is learnt.

    `products` is [change, ...], already summed over the sensors that are used, and `noise` is sigma.
    """
    information = np.where(products[0] > 0, products[0], np.nan)
    calibration_variance = ((products[1:] / information) ** 2).sum(axis=0)
    variance = noise**2 / information + calibration_variance
    return np.sqrt(np.where(np.isnan(variance), np.inf, variance))
