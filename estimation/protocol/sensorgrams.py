"""Measured curves, averaged into the few bins on which protocols are scored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.run import Run

# All of these are empirical.
# Curves are averaged into at most so many bins. Finding corners takes a time that grows as their square.
_BIN_COUNT = 300
# This share of the bins goes where the signal changes, so that a long wash does not starve a short injection.
_FOCUSED_SHARE = 0.5
# A residual starts to count as an outlier at this share of the signal's range, or at so many times the noise.
_OUTLIER_SHARE = 0.1
_OUTLIER_NOISES = 3.0
# Data that begin within this share of their length after time 0 may have missed the start of their injection.
_LATE_SHARE = 0.04
# A gap is so many times as long as the spacing of the samples on either side of it.
_GAP_SPACINGS = 2.5
# For white noise, the 30th percentile of the fourth differences' sizes is this many standard deviations.
_FOURTH_DIFFERENCE = 3.2


@dataclass(frozen=True, eq=False)
class Sensorgrams:
    """Curves that follow one protocol, on shared bins.

    Attributes:
        start: The time of the first sample, in s.
        times: Each bin's mean time in s, as [bin].
        widths: The time that each bin covers in s, as [bin].
        values: The mean signals, as [curve, bin]. Where a curve has no sample, they are interpolated.
        counts: The number of samples in each mean, as [curve, bin].
        concentrations: Each curve's highest concentration in mol/m^3, or NaN if it is unknown.
        samples: For each curve, the index of the sample (the analyte) that was injected. Curves of one sample share
            their rate constants.
        noise: The standard deviation of one reading.
        gaps: The first and last time of each stretch that was cut out of most curves, as [gap, 2].
    """

    start: float
    times: np.ndarray
    widths: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    concentrations: np.ndarray
    samples: np.ndarray
    noise: float
    gaps: np.ndarray

    @property
    def duration(self) -> float:
        """The time that the bins cover, in s."""
        return float(np.ptp(self.times) + self.widths[0])

    @property
    def opening(self) -> float:
        """When an injection starts that no baseline precedes, in s.

        Most files put their zero at the first injection, and some begin only a little after it.
        """
        return 0.0 if self.start < _LATE_SHARE * self.duration and self.times[-1] > 0 else self.start

    @cached_property
    def signal_ranges(self) -> np.ndarray:
        """Each curve's range, less its few most extreme bins."""
        return np.subtract(*np.percentile(self.values, [97, 3], axis=1))

    @property
    def outlier_size(self) -> float:
        """The size from which a residual counts for less than its square."""
        return max(_OUTLIER_SHARE * float(self.signal_ranges.max()), _OUTLIER_NOISES * self.noise, 1e-300)

    def only(self, curves: Sequence[int] | np.ndarray) -> "Sensorgrams":
        """Return the curves with these indices."""
        return replace(
            self,
            values=self.values[curves],
            counts=self.counts[curves],
            concentrations=self.concentrations[curves],
            samples=np.unique(self.samples[curves], return_inverse=True)[1],
        )

    def strongest(self, count: int) -> "Sensorgrams":
        """Return up to so many curves, spread over the stronger ones, with the strongest first."""
        order = np.argsort(-self.signal_ranges, kind="stable")[: 2 * count]
        return self.only(order[np.unique(np.linspace(0, len(order) - 1, count).round().astype(int))])


def bin_runs(runs: Sequence[Run], window: tuple[float, float] = (-np.inf, np.inf)) -> Sensorgrams:
    """Average the first curve of each run into shared bins, over the times in the `window`, in s.

    A curve with no time in the window is taken whole.
    """
    traces = []
    for run in runs:
        curve = run.curves[0]
        inside = (curve.times >= window[0]) & (curve.times <= window[1])
        if not inside.any():
            inside = np.ones(len(curve.times), bool)
        traces.append((curve.times[inside], curve.values[inside]))
    clock = _shared_clock([times for times, _ in traces])
    noise = float(np.median([noise_of(values) for _, values in traces]))
    gaps = _shared_gaps([times for times, _ in traces])

    mean_curve = np.mean([np.interp(clock, times, values) for times, values in traces], axis=0)
    # The index of each bin's first sample. A new bin starts after each gap, so that none spans one.
    firsts = np.union1d(_bin_starts(mean_curve), np.searchsorted(clock, gaps.mean(axis=1)))
    firsts = firsts[firsts < len(clock)]
    sizes = np.diff(firsts, append=len(clock))
    bin_times = np.add.reduceat(clock, firsts) / sizes
    spacings = np.diff(clock, prepend=-np.inf, append=np.inf)
    # A sample covers the shorter of its two spacings, so that a gap adds to no bin's width.
    widths = np.add.reduceat(np.minimum(spacings[:-1], spacings[1:]), firsts) if len(clock) > 1 else np.ones(1)

    edges = (clock[firsts[1:] - 1] + clock[firsts[1:]]) / 2
    counts = np.array([np.bincount(np.searchsorted(edges, times), minlength=len(firsts)) for times, _ in traces])
    means = np.array([np.add.reduceat(np.interp(clock, times, values), firsts) / sizes for times, values in traces])
    return Sensorgrams(
        start=float(clock[0]),
        times=bin_times,
        widths=widths,
        values=means,
        counts=counts.astype(float),
        concentrations=np.array([run.concentration or np.nan for run in runs]),
        samples=np.unique([run.sample or "" for run in runs], return_inverse=True)[1],
        noise=noise,
        gaps=gaps,
    )


def noise_of(values: np.ndarray) -> float:
    """Return the standard deviation of a curve's white noise, or 0 if it has too few samples to tell."""
    differences = np.abs(np.diff(values, 4))
    # In a coarse table most differences are the signal's, so the smaller ones are taken.
    return float(np.percentile(differences, 30)) / _FOURTH_DIFFERENCE if differences.size else 0.0


def _shared_clock(clocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return the times of the curve with the most samples, continued by those of any that start sooner or end later."""
    clock = max(clocks, key=len)
    earliest = min(clocks, key=lambda times: times[0])
    latest = max(clocks, key=lambda times: times[-1])
    margin = float(np.median(np.diff(clock))) / 2 if len(clock) > 1 else 0.0
    return np.unique(
        np.concatenate((earliest[earliest < clock[0] - margin], clock, latest[latest > clock[-1] + margin]))
    )


def _bin_starts(values: np.ndarray) -> np.ndarray:
    """Return the index of each bin's first sample. Bins are narrower where the values change."""
    if len(values) <= _BIN_COUNT:
        return np.arange(len(values))
    even = np.arange(_BIN_COUNT) * len(values) // _BIN_COUNT
    sizes = np.diff(even, append=len(values))
    means = np.add.reduceat(values, even) / sizes
    steps = np.maximum(np.abs(np.diff(means)) - 3 * noise_of(means), 0.0)
    # The root keeps one large jump from taking all the bins.
    changes = np.sqrt(np.append(steps, 0.0) + np.append(0.0, steps))
    density = (1 - _FOCUSED_SHARE) / _BIN_COUNT + _FOCUSED_SHARE * changes / (changes.sum() or 1.0)
    progress = np.cumsum(np.repeat(density / sizes, sizes))
    return np.unique(np.searchsorted(progress, progress[-1] * np.arange(_BIN_COUNT) / _BIN_COUNT))


def _shared_gaps(clocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return the gaps that most curves have, as [gap, 2]. An export may leave out the samples around each switch."""
    gaps_by_curve = [_gaps(times) for times in clocks]
    shared = []
    # The candidates are those of the curve with the median number of gaps.
    for gap in sorted(gaps_by_curve, key=len)[len(clocks) // 2]:
        overlaps = [((others[:, 0] < gap[1]) & (others[:, 1] > gap[0])).any() for others in gaps_by_curve]
        if 2 * sum(overlaps) > len(clocks):
            shared.append(gap)
    return np.array(shared).reshape(-1, 2)


def _gaps(times: np.ndarray) -> np.ndarray:
    spacings = np.diff(times)
    before = 1 + np.flatnonzero(spacings[1:-1] > _GAP_SPACINGS * np.maximum(spacings[:-2], spacings[2:]))
    return np.column_stack((times[before], times[before + 1]))
