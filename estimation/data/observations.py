"""The curves of one injection, lined up against a model's response."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.protocol import ROUNDING
from ...model.readout import SignalUnit, levelled
from ...model.response import Curve
from ...model.solver import read_at
from .processing import misalignment


@dataclass(frozen=True, eq=False)
class Trace:
    """One curve's place in the flat data, and an orthonormal basis of its free offsets."""

    name: str
    rows: slice
    offsets: np.ndarray


class Observations:
    """All samples of a run in one vector, without those outside the case's window or in its mask around switches.

    Every curve must have its sensor, and all must be in one unit. With a `stride`, data and model alike are means
    over that many neighbours. `times` are those at which to solve, and so are less the case's delay.
    """

    def __init__(self, case: Case, curves: Sequence[Curve], stride: int = 1) -> None:
        self.unit, self._case, self.masked = curves[0].unit or case.readout.unit, case, 0
        kept = []
        for curve in curves:
            keep = usable(case, curve.times)
            self.masked += int((in_window(case, curve.times) & ~keep).sum())
            if not (curve.times[keep] > case.fit.delay).any():
                raise InputError(
                    f"The curve '{curve.name}' has no sample after the injection starts at 0 s, outside the mask and "
                    "inside the window. Check --time-zero, --time-unit, --window and the case's fit.mask."
                )
            kept.append(replace(curve, times=curve.times[keep], values=curve.values[keep]))
        lengths = [len(curve.times) for curve in kept]
        firsts, counts = np.cumsum([0, *lengths]), [-(-length // stride) for length in lengths]
        starts = [
            first + np.arange(count) * n // count for first, count, n in zip(firsts, counts, lengths, strict=False)
        ]
        self._starts = np.concatenate(starts) if stride > 1 else None
        self._sizes = np.diff(np.concatenate([*starts, firsts[-1:]]))
        self._every_time = np.concatenate([curve.times for curve in kept])
        self.sample_times = self._means(self._every_time)
        self.values = self._means(np.concatenate([curve.values for curve in kept]))
        nodes, sensors = self._every_time, np.array([curve.sensor for curve in kept])
        self.sensors = sensors.repeat(counts)
        if stride > 1:
            # Two times with the mean and the spread of a group's give the model's mean over it, to third order.
            spread = np.sqrt(self._means((nodes - self.sample_times.repeat(self._sizes)) ** 2))
            nodes = np.array([self.sample_times - spread, self.sample_times + spread])
        self.times, where = np.unique(nodes - case.fit.delay, return_inverse=True)
        self._picks = where.reshape(nodes.shape) * case.sensor_count + self.sensors
        edges = pairwise(np.cumsum([0, *counts]).tolist())
        self.traces = [Trace(c.name, slice(*own), np.empty(0)) for c, own in zip(kept, edges, strict=True)]
        self._find_offsets(case)
        self._retimed, self._as_read = self, [curve.times for curve in curves]
        self._stride = stride

    @property
    def misalignment(self) -> np.ndarray:
        """On each curve, columns of the errors that aligning it leaves, where these samples have a noise of 1."""
        if not self._case.fit.align:
            return np.zeros((len(self.values), 0))
        switches, pairs = self._case.switches + self._case.fit.delay, zip(self._as_read, self.traces, strict=True)
        return np.sqrt(self._stride) * stacked(
            [misalignment(t, switches, self.sample_times[own.rows]) for t, own in pairs]
        )

    def _means(self, samples: np.ndarray) -> np.ndarray:
        return samples if self._starts is None else (np.add.reduceat(samples, self._starts).T / self._sizes).T

    def shapes(self, names: Sequence[str], case: Case | None = None) -> np.ndarray:
        """The columns of these kinds of offset."""
        return self._means(offset_shapes(case or self._case, names, self._every_time, self._case.fit.delay))

    def _find_offsets(self, case: Case) -> None:
        shapes = self.shapes(case.fit.offsets, case)
        self.traces = [replace(trace, offsets=orthonormal(shapes[trace.rows])) for trace in self.traces]
        self.offset_count = sum(trace.offsets.shape[1] for trace in self.traces)
        self._timing = case.fit.delay, case.rise_time

    def retimed(self, case: Case, as_run: Callable[[Case], Case]) -> "Observations":
        """With a bulk offset that follows another delay and rise time. A sharp jump stays, since it has no slope."""
        if not (case.rise_time and "bulk" in case.fit.offsets):
            return self
        if self._retimed._timing != (case.fit.delay, case.rise_time):
            self._retimed = copy.copy(self)
            self._retimed._find_offsets(as_run(case))
        return self._retimed

    def lag(self, case: Case) -> float:
        """How much later than `times` allows the sample arrives in another case."""
        return case.fit.delay - self._case.fit.delay

    @property
    def layout(self) -> bytes:
        """Equal for runs that sample the same sensors at the same times."""
        return self.times.tobytes() + self._picks.tobytes()

    @property
    def offset_columns(self) -> np.ndarray:
        """Each curve's free offsets, one under the other."""
        return stacked([trace.offsets for trace in self.traces])

    def pick(self, case: Case, values: np.ndarray) -> np.ndarray:
        """From the case's response at `times` to one value for each sample."""
        picked = levelled(case, self.unit, values).ravel()[self._picks]
        return picked if picked.ndim == 1 else (picked[0] + picked[1]) / 2

    def resting(self, case: Case) -> np.ndarray:
        """What each sample would be, had nothing moved."""
        return levelled(case, self.unit, case.resting_signals)[self.sensors]

    def without_offsets(self, vector: np.ndarray) -> np.ndarray:
        """What is left of a vector once each curve's free offsets are fitted to it."""
        left = vector.copy()
        if self.offset_count:
            for trace in self.traces:
                left[trace.rows] -= np.dot(trace.offsets, np.dot(left[trace.rows], trace.offsets))
        return left

    def curves(self, vector: np.ndarray) -> tuple[Curve, ...]:
        return tuple(Curve(t.name, self.sample_times[t.rows], vector[t.rows], self.unit) for t in self.traces)

    def span(self, case: Case) -> Case:
        """The case, run for as long as the data go on."""
        return until(case, self.times)


def until(case: Case, times: np.ndarray) -> Case:
    end = float(times[-1])
    return read_at(replace(case, end=end, interval=end / 100), times)


def stacked(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """One under the other, with zeros where a block has fewer columns."""
    whole, row = np.zeros((sum(map(len, blocks)), max(own.shape[1] for own in blocks))), 0
    for own in blocks:
        whole[row : (row := row + len(own)), : own.shape[1]] = own
    return whole


def offset_shapes(case: Case, names: Sequence[str], times: np.ndarray, sharp_delay: float | None = None) -> np.ndarray:
    """One column for each kind of offset, and for "steps" one for each switch. Sharp jumps may keep another delay."""
    sharp = times - (case.fit.delay if sharp_delay is None else sharp_delay)
    columns: list[np.ndarray] = []
    for name in names:
        if name == "steps":
            columns += [1.0 * (sharp >= switch * (1 - ROUNDING)) for switch in case.switches]
        elif name == "bulk":
            columns.append(case.inlet.fraction_at(times - case.fit.delay if case.rise_time else sharp, case.rise_time))
        else:
            columns.append(times / (np.abs(times).max() or 1.0) if name == "drift" else np.ones(len(times)))
    return np.array(columns).reshape(len(columns), len(times)).T


def orthonormal(shapes: np.ndarray) -> np.ndarray:
    """Columns that span the same. Gram and Schmidt keep each one's sign and place, so curves can lie side by side."""
    basis = np.zeros((len(shapes), 0))
    for shape in shapes.T:
        left = shape
        for _ in range(2):
            left = left - basis @ (left @ basis)
        if (size := np.linalg.norm(left)) > 1e-10 * np.linalg.norm(shape):
            basis = np.column_stack((basis, left / size))
    return basis


def offset_basis(case: Case, times: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the case's free offsets."""
    return orthonormal(offset_shapes(case, case.fit.offsets if len(times) else (), times))


def with_unknown_offset(case: Case, unit: SignalUnit) -> Case:
    """An instrument whose gain the case does not give has no known zero either, unless curves are aligned."""
    aligned = case.fit.align and not case.resting_signals.any()
    if unit.gain_and_offset(case)[0] is not None or "baseline" in case.fit.offsets or aligned:
        return case
    return replace(case, fit=replace(case.fit, offsets=("baseline", *case.fit.offsets)))


def masking_note(case: Case, masked: int) -> list[str]:
    where = f"within {case.fit.mask:g} s of a switch" if case.fit.mask else "at a switch, where a rate can jump"
    return [f"Masked {masked:,} samples {where}."] if masked else []


def in_window(case: Case, times: np.ndarray) -> np.ndarray:
    first, last = case.fit.window or (-np.inf, np.inf)
    return (times >= first) & (times <= last * (1 + ROUNDING))


def usable(case: Case, times: np.ndarray) -> np.ndarray:
    """Which samples are inside the window, and away from the switches."""
    # A rate can jump at a switch, and a sample taken just then may be from either side.
    switches, mask = case.switches + case.fit.delay, max(case.fit.mask, 1e-9 * case.network.rate)
    away = np.searchsorted(switches, times + mask) <= np.searchsorted(switches, times - mask, side="right")
    return away & in_window(case, times)
