"""The paper's sampling plan."""

from dataclasses import dataclass, replace

import numpy as np

from ...model.case import Case, Uncertainty
from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...model.parameters import parameter_names
from ...model.quantities import DENSITY
from ...model.readout import levelled
from ...model.response import noise_level
from ...model.solver import Solver
from ..concentration.response_table import Table
from ..data.observations import until

MAX_SAMPLES = 100_000


@dataclass(frozen=True)
class Sampling:
    """Sensor i is read `samples` times, every `interval` seconds from the paper's t_i on.

    That is time 0 unless a steady flow brings the sample into an empty chamber. The readings are in `unit`.
    With a `free_gain`, the estimate will fit each sensor's gain.
    """

    samples: int
    interval: float = 1.0
    unit: str = DENSITY
    free_gain: bool = False

    def __post_init__(self) -> None:
        if not 2 <= self.samples <= MAX_SAMPLES or not 0 < self.interval < np.inf:
            raise InputError(f"Use 2 to {MAX_SAMPLES:,} samples, at an interval above zero.")


class Schedule:
    """A sampling plan laid on a case, which it runs for just that long."""

    def __init__(self, case: Case, sampling: Sampling) -> None:
        self.sampling = sampling
        channel, onsets = case.transport, np.zeros(case.sensor_count)
        if isinstance(channel, Channel) and channel.is_steady and not case.starts_full:
            onsets = channel.arrivals
        self.sample_times = onsets[:, None] + sampling.interval * np.arange(1, sampling.samples + 1)
        if self.sample_times.size * len(onsets) > 50_000_000:
            raise InputError("This many samples on this many sensors are past the limit. Use fewer samples.")
        self.times, where = np.unique(self.sample_times, return_inverse=True)
        self._picks = where.reshape(self.sample_times.shape), np.arange(len(onsets))[:, None]
        self.case = until(case, self.times)

    def pick(self, case: Case, values: np.ndarray) -> np.ndarray:
        """From the case's response at `times` to samples as [sensor, sample]."""
        return levelled(case, self.sampling.unit, values)[self._picks]

    def slopes(self, solver: Solver) -> np.ndarray:
        """A* dg/dA* for each sample. A sensor's sum of their squares is the paper's d_i times A*^2."""
        sensitivity = solver.solve(self.case, self.times, sensitivity=True).sensitivity
        assert sensitivity is not None
        return self.pick(self.case, sensitivity)

    def noise(self, solver: Solver, snr_db: float) -> float:
        if self.case.concentration == 0:
            raise InputError(f"{self.case.source}: precision is relative to the concentration. Give one above zero.")
        if not (values := solver.solve(self.case, self.times).values).any():
            raise InputError(
                f"{self.case.source}: the signal stays at zero until the last reading, at {self.times[-1]:.4g} s. "
                "Raise --samples or --interval, or check the case's chemistry."
            )
        return noise_level(self.case.resting_signal, values, snr_db)

    def table(self, solver: Solver) -> Table:
        return Table(solver, self.case, self.times, self.pick).scan()


def with_flow_rate(case: Case, flow_rate: float) -> Case:
    """A program is scaled as a whole, so that this is its fastest rate."""
    channel = case.channel
    return replace(case, transport=replace(channel, mean_velocity=flow_rate / (channel.width * channel.height)))


def with_sensors(case: Case, count: int, spacing: float | None = None) -> Case:
    """The case's row cut short, or carried on with copies of its last sensor. `spacing` resets every gap."""
    if (channel := case.channel).chip:
        raise InputError(
            f"{case.source}: a chip's sensors stand where the case puts them. Drop --sensors and --spacing-bounds."
        )
    lengths = channel.sensor_lengths
    gaps = np.ravel(channel.spans)[2::2] - np.ravel(channel.spans)[1:-1:2]
    if not len(gaps):
        gaps = lengths / 2  # the paper's proportion, for want of another
    spans, start = [], channel.spans[0][0]
    for k in range(count):
        spans.append((start, start + float(lengths[min(k, len(lengths) - 1)])))
        start = spans[-1][1] + (float(gaps[min(k, len(gaps) - 1)]) if spacing is None else spacing)
    length = spans[-1][1] + (channel.length - channel.spans[-1][1])
    known = case.network.sensors
    sensors = {k: known[like] for k in range(count) if (like := min(k, len(lengths) - 1)) in known}
    channel = replace(channel, spans=tuple(spans), length=length)
    return _certain_of_the_absent(replace(case, transport=channel, network=replace(case.network, sensors=sensors)))


def _certain_of_the_absent(case: Case) -> Case:
    """A calibration may have fitted the own values of a sensor that is no longer there."""
    if not case.uncertainty:
        return case
    names, covariance = np.array(case.uncertainty.parameters), np.array(case.uncertainty.log_covariance)
    kept = np.isin(names, parameter_names(case.network, case.transport))
    left = Uncertainty(tuple(names[kept].tolist()), tuple(map(tuple, covariance[np.ix_(kept, kept)].tolist())))
    return replace(case, uncertainty=left if kept.any() else None)
