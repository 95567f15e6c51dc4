"""The curves of one injection as one vector of samples, lined up against a model's response.

Each curve may have free offsets: a baseline, a drift, a bulk jump that follows the inlet, or a step at each switch.
These enter the model linearly, so no fit searches for them. They are projected out of the data and the model alike.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.protocol import ROUNDING
from ...model.readout import SignalUnit, on_one_gain
from ...model.response import Curve
from ...model.solver import with_first_reading
from .processing import misalignment

# A column with less than this share of its norm left is rounding error: the others already span it.
_DEPENDENT_SHARE = 1e-10
# The least mask where the signal is a rate, in s. It drops only a sample that falls on a switch.
_RATE_MASK = 1e-9


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve's name, its rows among the samples, and an orthonormal basis of its free offsets as [row, offset]."""

    name: str
    rows: slice
    offsets: np.ndarray


class Observations:
    """All samples of a run in one vector, without those outside the case's window or in its mask around switches.

    Every curve must have its sensor, and all must be in one unit. With a `stride` over 1, data and model alike are
    means over bins of up to that many neighbours, and each bin counts as one sample. Raises an InputError if a curve
    has no usable sample after the injection starts.

    Attributes:
        unit: The name of the data's unit.
        values: The measured values, as [sample].
        sample_times: Their times in s, as [sample].
        sensors: Their sensors' indices, as [sample].
        times: The distinct times at which to solve the model, in order, with the case's delay taken off.
        traces: Each curve's place among the samples.
        masked: The number of readings in the window that the mask removed.
        offset_count: The number of free offsets on all curves together.
    """

    def __init__(self, case: Case, curves: Sequence[Curve], stride: int = 1) -> None:
        self._case = case
        self._stride = stride
        self._times_as_read = [curve.times for curve in curves]
        self.unit = curves[0].unit or case.readout.unit
        self.masked_count = sum(
            int((in_window(case, curve.times) & ~usable(case, curve.times)).sum()) for curve in curves
        )
        curves = [_usable_part(case, curve) for curve in curves]

        self._unbinned_times = np.concatenate([curve.times for curve in curves])
        self._bin_starts, bin_counts = _bins([len(curve.times) for curve in curves], stride)
        self._bin_sizes = np.diff(self._bin_starts, append=len(self._unbinned_times))
        self.sample_times = self._bin_means(self._unbinned_times)
        self.values = self._bin_means(np.concatenate([curve.values for curve in curves]))
        self.sensors = np.array([curve.sensor for curve in curves]).repeat(bin_counts)

        model_times = self._model_times()
        self.times, time_indices = np.unique(model_times - case.fit.delay, return_inverse=True)
        # Where each sample lies in a response of shape [time, sensor], once that is flattened.
        self._response_indices = time_indices.reshape(model_times.shape) * case.sensor_count + self.sensors

        edges = pairwise(np.cumsum([0, *bin_counts]).tolist())
        self.traces = [
            Trace(curve.name, slice(start, stop), np.empty(0))
            for curve, (start, stop) in zip(curves, edges, strict=True)
        ]
        self._set_offsets(case)
        self._last_retimed = self

    def _bin_means(self, readings: np.ndarray) -> np.ndarray:
        """Average over each bin, along the first axis."""
        if self._stride == 1:
            return readings
        return (np.add.reduceat(readings, self._bin_starts).T / self._bin_sizes).T

    def _model_times(self) -> np.ndarray:
        """Return the times at which the model is read: [sample], or for bins [2, sample]."""
        if self._stride == 1:
            return self._unbinned_times
        # Two times with the mean and the spread of a bin's give the model's mean over it, to third order.
        deviations = self._unbinned_times - self.sample_times.repeat(self._bin_sizes)
        spread = np.sqrt(self._bin_means(deviations**2))
        return np.array([self.sample_times - spread, self.sample_times + spread])

    def _set_offsets(self, case: Case) -> None:
        shapes = self.offset_shapes(case.fit.offsets, case)
        self.traces = [replace(trace, offsets=orthonormal(shapes[trace.rows])) for trace in self.traces]
        self.offset_count = sum(trace.offsets.shape[1] for trace in self.traces)
        self._offset_timing = case.fit.delay, case.rise_time

    @property
    def misalignment(self) -> np.ndarray:
        """The independent errors that aligning leaves on each curve, as [sample, error].

        They are in standard deviations of a sample's noise. There are no columns unless the case aligns its curves.
        """
        if not self._case.fit.align:
            return np.zeros((len(self.values), 0))
        switches = self._case.switches + self._case.fit.delay
        by_curve = [
            misalignment(times, switches, self.sample_times[trace.rows])
            for times, trace in zip(self._times_as_read, self.traces, strict=True)
        ]
        # Aligning used single readings, which are noisier than the means over bins.
        return np.sqrt(self._stride) * stacked(by_curve)

    def offset_shapes(self, names: Sequence[str], case: Case | None = None) -> np.ndarray:
        """Return the columns of the named kinds of offset, as [sample, column]. A `case` gives them its timing."""
        return self._bin_means(offset_shapes(case or self._case, names, self._unbinned_times, self._case.fit.delay))

    def retimed(self, case: Case, as_run: Callable[[Case], Case]) -> "Observations":
        """Return these observations with a bulk offset that follows the delay and the rise time of another case.

        `as_run` gives that case this run's inlet. A sharp jump stays where it is, since it has no slope for a fit to
        follow. The last result is kept, because a fit asks for the same timing many times.
        """
        if not (case.rise_time and "bulk" in case.fit.offsets):
            return self
        if self._last_retimed._offset_timing != (case.fit.delay, case.rise_time):
            self._last_retimed = copy.copy(self)
            self._last_retimed._set_offsets(as_run(case))
        return self._last_retimed

    def extra_delay(self, case: Case) -> float:
        """Return how much later the sample arrives in another case, in s. That case is solved at `times` less this."""
        return case.fit.delay - self._case.fit.delay

    @property
    def layout(self) -> bytes:
        """A key that is equal for runs that sample the same sensors at the same times."""
        return self.times.tobytes() + self._response_indices.tobytes()

    @property
    def offset_columns(self) -> np.ndarray:
        """The bases of the curves' free offsets, one under the other, as [sample, offset]."""
        return stacked([trace.offsets for trace in self.traces])

    def pick(self, case: Case, values: np.ndarray) -> np.ndarray:
        """Turn the case's response at `times`, given as [time, sensor], into one value for each sample."""
        picked = on_one_gain(case, self.unit, values).ravel()[self._response_indices]
        return picked if picked.ndim == 1 else (picked[0] + picked[1]) / 2

    def resting(self, case: Case) -> np.ndarray:
        """Return the model's value for each sample if the surface stayed at rest, before any gain or offset."""
        return on_one_gain(case, self.unit, case.resting_signals)[self.sensors]

    def without_offsets(self, vector: np.ndarray) -> np.ndarray:
        """Return what is left of a vector over the samples, once each curve's free offsets are fitted to it."""
        remainder = vector.copy()
        if self.offset_count:
            for trace in self.traces:
                remainder[trace.rows] -= np.dot(trace.offsets, np.dot(remainder[trace.rows], trace.offsets))
        return remainder

    def curves(self, vector: np.ndarray) -> tuple[Curve, ...]:
        """Split a vector over the samples into curves, with the names, times and unit of the measured ones."""
        return tuple(
            Curve(trace.name, self.sample_times[trace.rows], vector[trace.rows], self.unit) for trace in self.traces
        )

    def case_until_last_sample(self, case: Case) -> Case:
        """Return the case, set to run for as long as the data go on."""
        return run_until(case, self.times)


def _usable_part(case: Case, curve: Curve) -> Curve:
    keep = usable(case, curve.times)
    if not (curve.times[keep] > case.fit.delay).any():
        raise InputError(
            f"The curve '{curve.name}' has no sample after the injection starts at 0 s, outside the mask and "
            "inside the window. Check --time-zero, --time-unit, --window and the case's fit.mask."
        )
    return replace(curve, times=curve.times[keep], values=curve.values[keep])


def _bins(curve_lengths: Sequence[int], stride: int) -> tuple[np.ndarray, list[int]]:
    """Cut curves that lie end to end into nearly equal bins of up to `stride` readings.

    Returns the first reading of each bin, and the number of bins on each curve.
    """
    starts = []
    counts = []
    first = 0
    for length in curve_lengths:
        count = math.ceil(length / stride)
        starts.append(first + np.arange(count) * length // count)
        counts.append(count)
        first += length
    return np.concatenate(starts), counts


def run_until(case: Case, times: np.ndarray) -> Case:
    """Return the case, set to be read at the sorted `times` and to end at the last of them."""
    end = float(times[-1])
    return with_first_reading(replace(case, end=end, interval=end / 100), times)


def stacked(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Stack matrices one under the other, padding the narrower ones with columns of zeros."""
    row_count = sum(len(block) for block in blocks)
    column_count = max(block.shape[1] for block in blocks)
    matrix = np.zeros((row_count, column_count))
    row = 0
    for block in blocks:
        matrix[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return matrix


def offset_shapes(case: Case, names: Sequence[str], times: np.ndarray, sharp_delay: float | None = None) -> np.ndarray:
    """Return the shapes of the named kinds of offset at measured `times`, as [time, column].

    "baseline", "drift" and "bulk" have one column each, and "steps" has one for each switch. Jumps lag their
    switches by the case's delay. If `sharp_delay` is given, those with no rise time lag by that instead.
    """
    delayed_times = times - case.fit.delay
    sharp_times = delayed_times if sharp_delay is None else times - sharp_delay
    columns: list[np.ndarray] = []
    for name in names:
        if name == "steps":
            columns += [np.where(sharp_times >= switch * (1 - ROUNDING), 1.0, 0.0) for switch in case.switches]
        elif name == "bulk":
            columns.append(case.inlet.fraction_at(delayed_times if case.rise_time else sharp_times, case.rise_time))
        elif name == "drift":
            columns.append(times / (np.abs(times).max() or 1.0))
        else:
            columns.append(np.ones(len(times)))
    return np.array(columns).reshape(len(columns), len(times)).T


def orthonormal(shapes: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span those of `offset_shapes`. A column that depends on earlier ones is dropped.

    Gram and Schmidt's method keeps each column's sign and order, so the bases of several curves can be stacked.
    """
    basis = np.zeros((len(shapes), 0))
    for shape in shapes.T:
        remainder = shape
        # The second pass removes what rounding left in the first.
        for _ in range(2):
            remainder = remainder - basis @ (remainder @ basis)
        norm = np.linalg.norm(remainder)
        if norm > _DEPENDENT_SHARE * np.linalg.norm(shape):
            basis = np.column_stack((basis, remainder / norm))
    return basis


def offset_basis(case: Case, times: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the case's free offsets on one curve, as [time, offset]."""
    names = case.fit.offsets if len(times) else ()
    return orthonormal(offset_shapes(case, names, times))


def with_unknown_offset(case: Case, unit: SignalUnit) -> Case:
    """Return the case with a free baseline, if it gives no gain for data in this unit.

    An instrument with no known gain has no known zero either. No baseline is needed, though, if the curves are aligned
    and the model rests at zero, since aligning puts the data's rest at zero too.
    """
    gain, _ = unit.gain_and_offset(case)
    zeroed_by_aligning = case.fit.align and not case.resting_signals.any()
    if gain is not None or "baseline" in case.fit.offsets or zeroed_by_aligning:
        return case
    return replace(case, fit=replace(case.fit, offsets=("baseline", *case.fit.offsets)))


def masking_note(case: Case, masked: int) -> list[str]:
    """Return a note that tells the user how many samples were `masked_count`, or an empty list if none were."""
    if not masked:
        return []
    where = f"within {case.fit.mask:g} s of a switch" if case.fit.mask else "at a switch, where a rate can jump"
    return [f"Masked {masked:,} samples {where}."]


def in_window(case: Case, times: np.ndarray) -> np.ndarray:
    """Mark the measured times that lie inside the case's window. With no window, all do."""
    first, last = case.fit.window or (-np.inf, np.inf)
    return (times >= first) & (times <= last * (1 + ROUNDING))


def usable(case: Case, times: np.ndarray) -> np.ndarray:
    """Mark the measured times that lie inside the case's window, and outside its mask around each switch."""
    switches = case.switches + case.fit.delay
    # A rate can jump at a switch, and a sample taken just then may be from either side.
    mask = max(case.fit.mask, _RATE_MASK if case.network.rate else 0.0)
    # Equal counts of switches up to each end of the mask mean that none lies within it.
    no_switch_near = np.searchsorted(switches, times + mask) <= np.searchsorted(switches, times - mask, side="right")
    return no_switch_near & in_window(case, times)
