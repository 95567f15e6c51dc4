"""Finding the injections in curves whose file states no steps.

The mean curve is cut into stretches that each follow one exponential. Where two meet with a jump or a kink, the inlet
has switched. An injection that is alike on all curves, or that strips the surface, is a loading or a regeneration.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from ...model.response import Curve
from .switch_times import Moment, locate, pooled

_BINS, _RATES, _MOST_CURVES, _TIMED_BY = 300, 40, 64, 3


@dataclass(frozen=True)
class Pulse:
    start: float
    stop: float | None = None
    #: The last time before some other step, such as a regeneration, spoils its dissociation.
    until: float | None = None
    jump: float = 0.0  # at its stop, as a share of the signal's range


@dataclass(frozen=True)
class _Stretch:
    """level + size * shape(t - start), where the shape starts with slope 1 and levels off at `rate`."""

    start: float
    stop: float
    level: float
    size: float
    rate: float

    def __call__(self, times: np.ndarray | float) -> np.ndarray:
        return self.level + self.size * _shape(np.asarray(times) - self.start, self.rate)


def _shape(ages: np.ndarray, rates: np.ndarray | float) -> np.ndarray:
    return -np.expm1(np.minimum(-rates * ages, 3.0)) / rates


def mean_curve(curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray]:
    curves = sorted(curves, key=lambda own: -np.ptp(own.values))[:_MOST_CURVES]
    first, last = np.median([own.times[0] for own in curves]), min(own.times[-1] for own in curves)
    times = np.unique(max(curves, key=lambda own: len(own.times)).times)
    times = times[(times >= first - 1) & (times <= last)]
    return times, np.mean([np.interp(times, own.times, own.values) for own in curves], axis=0)


def direction(values: np.ndarray, rises: bool) -> float:
    """The sign of the first large departure. A signal that mostly `rises` need only do so a little before it falls."""
    few = max(1, len(values) // 50)
    # A quick curve with no baseline is well on its way within those few.
    moving = len(values) > 1 and abs(np.median(values[few : 2 * few]) - np.median(values[:few])) > 0.1 * np.ptp(values)
    departure = values - np.median(values[: 1 if moving else few])
    first = int(np.argmax(np.abs(departure) > 0.25 * np.abs(departure).max()))
    noise = float(np.median(np.abs(np.diff(values)))) if len(values) > 1 else 0.0
    risen = np.percentile(departure[: first + 1], 90) > max(5 * noise, 0.01 * np.abs(departure).max())
    return 1.0 if rises and risen else float(np.sign(departure[first])) or 1.0


def find_pulses(curves: Sequence[Curve], sign: float, loaded: bool = False) -> list[Pulse]:
    """Those of the sample, up to any regeneration. `sign` is that of the signal's change on binding.

    Only a run that may start with its sensors being `loaded` has its first pulses doubted.
    """
    times, values = mean_curve(curves)
    if len(times) < 8 or not np.ptp(values):
        return []
    raw = sign * values
    values = ndimage.median_filter(raw, 5, mode="nearest") if len(times) > 2 * _BINS else raw
    cut = _plunge(times, values)
    stretches, least = _stretches(times[:cut], values[:cut])
    pulses = _of_the_sample(_pulses(stretches, times[:cut], least), curves, times[:cut], values[:cut], loaded)
    if pulses and cut < len(times) and not pulses[-1].until:
        pulses[-1] = replace(pulses[-1], until=float(times[cut - 1]))
    strongest = sorted(curves, key=lambda own: -np.ptp(np.interp(times[:cut], own.times, own.values)))[:_TIMED_BY]
    each = sign * np.array([np.interp(times, own.times, own.values) for own in strongest])
    return _timed(pulses, times, each - each[:, :1]) if pulses else []


def _plunge(times: np.ndarray, values: np.ndarray) -> int:
    """How many samples come before the signal falls far under its baseline, which would dwarf all else."""
    risen = values - np.median(values[: max(1, len(values) // 100)])
    highest, noise = np.maximum.accumulate(risen), np.median(np.abs(np.diff(values)))
    deep = (risen < -0.3 * highest) & (highest > 10 * noise) & (highest > 0.3 * np.percentile(risen, 90))
    if not deep[8:].any():
        return len(times)
    cut = first = 8 + int(deep[8:].argmax())
    while (
        cut > 8
        and times[first] - times[cut - 1] < 0.03 * np.ptp(times)
        and risen[cut - 2] - risen[cut - 1] > 0.03 * highest[cut]
    ):
        cut -= 1
    # A slow drift may end up there too.
    return cut if risen[max(cut - 1 - len(times) // 50, 0)] - risen[first] > 0.15 * highest[first] else len(times)


def _stretches(times: np.ndarray, values: np.ndarray) -> tuple[list[_Stretch], float]:
    """The best partition by dynamic programming, and the least change that counts."""
    starts = np.unique(np.arange(_BINS) * len(times) // _BINS)
    t, y = (np.add.reduceat(own, starts) / np.diff(starts, append=len(times)) for own in (times, values))
    count, swing = len(t), float(np.subtract(*np.percentile(y, [90, 10]))) or float(np.ptp(y))
    # In a coarse table most differences are the signal's own, so take the smaller ones.
    noise = float(np.percentile(np.abs(np.diff(y, 4)), 30)) / 3.2
    rates = np.geomspace(0.02 / np.ptp(t), 1.5 / np.median(np.diff(t)), _RATES)[:, None]
    penalty = 8 * np.log(count) * noise**2 + count / 10 * (0.002 * swing) ** 2
    best = np.append(0.0, np.full(count, np.inf))
    fits = np.zeros((count + 1, 4))
    for i in range(count - 1):
        shapes, own, n = _shape(t[i:] - t[i], rates), y[i:] - y[i], np.arange(1, count - i + 1)
        mean_shape, mean = shapes.cumsum(axis=1) / n, own.cumsum() / n
        cross = (shapes * own).cumsum(axis=1) - n * mean_shape * mean
        sizes = cross / ((shapes**2).cumsum(axis=1) - n * mean_shape**2 + 1e-300)
        squares = (own**2).cumsum() - n * mean**2 - sizes * cross
        # Two samples say nothing of a rate.
        k = np.where(n > 2, squares.argmin(axis=0), 0)
        total = best[i] + penalty + squares[k, n - 1]
        (ends,) = np.nonzero((total < best[i + 1 :]) & (n > 1))
        size = sizes[k[ends], ends]
        best[i + 1 + ends] = total[ends]
        levels = y[i] + mean[ends] - size * mean_shape[k[ends], ends]
        fits[i + 1 + ends] = np.column_stack((np.full(len(ends), i), levels, size, rates[k[ends], 0]))
    found, end = [], count
    while end:
        first, level, size, rate = fits[end]
        # Among many bins, two or three only straddle a switch.
        found += [_Stretch(t[int(first)], t[end - 1], level, size, rate)] * bool(end - first > 3 or count < 100)
        end = int(first)
    return found[::-1], max(0.01 * swing, 5 * noise)


def _pulses(stretches: list[_Stretch], times: np.ndarray, least: float) -> list[Pulse]:
    if not stretches:
        return []
    first, span, level = stretches[0], float(np.ptp(times)), 0.0
    soon = max(0.015 * span, float(np.median(np.diff(times))))
    pulses: list[Pulse] = []
    plateau: float | None = None  # where an injection stopped rising, which is its end unless it later falls
    if times[0] > -0.02 * span and first(first.stop) - first(first.start) > 3 * least:
        # A baseline that drifts is followed by a much steeper rise.
        steeper = len(stretches) > 1 and _slope(stretches[1], stretches[1].start) > 5 * _slope(first, first.start)
        pulses, level = [] if steeper else [Pulse(max(float(times[0]), 0.0))], float(first.level)
    for before, after in pairwise(stretches):
        time = (before.stop + after.start) / 2
        jump = float(after(time) - before(time))
        last, here = pulses[-1] if pulses else None, float(before(before.stop))
        change, bend = float(after(after.stop)) - here, _bend(before, after)
        old, new = _slope(before, before.stop), _slope(after, after.start)
        starts = change > 2 * least and bend > least and (jump > 2 * least or new > 2 * old)
        if last and last.stop is None:
            if time - last.start < 0.02 * span:
                continue
            if change < -least and bend < -least / 2:
                pulses[-1], plateau = replace(last, stop=time), None
            elif bend < -least and new < 0.3 * old:
                plateau = plateau or time
            elif starts and change > 3 * least and before.stop - last.start > 0.04 * span:
                # Either the next injection of a titration, or one after a wash that took nothing off.
                pulses, plateau, level = [*pulses[:-1], replace(last, stop=plateau or time), Pulse(time)], None, here
        elif starts:
            pulses, level = [*pulses, Pulse(time)], here
        elif last and last.stop and last.until is None and time - last.stop > 2 * soon:
            sudden = float(after(moment := min(time + soon, max(after.stop, time))) - before(moment))
            if sudden < -max(3 * least, 0.15 * abs(here - level)):
                pulses[-1] = replace(last, until=float(before.stop))
    if plateau:
        pulses[-1] = replace(pulses[-1], stop=plateau)
    return pulses


def _slope(stretch: _Stretch, time: float) -> float:
    return float(stretch.size * np.exp(-stretch.rate * (time - stretch.start)))


def _bend(before: _Stretch, after: _Stretch) -> float:
    """How far the later stretch ends up from where the earlier one was heading."""
    time = after.start + min(after.stop - after.start, max(before.stop - before.start, (after.stop - after.start) / 3))
    return float(after(time) - before(time))


def _of_the_sample(
    pulses: list[Pulse], curves: Sequence[Curve], times: np.ndarray, values: np.ndarray, loaded: bool
) -> list[Pulse]:
    def heights(pulse: Pulse) -> np.ndarray:
        stop = pulse.stop or times[-1]
        ends = [pulse.start - 0.03 * (stop - pulse.start), stop - 0.05 * (stop - pulse.start)]
        return np.array([np.diff(np.interp(ends, own.times, own.values))[0] for own in curves])

    # How much curves differ in a pulse, as a share of its height. Loading makes one surface of all but a reference.
    spreads = [
        float(np.subtract(*np.percentile(own, [75, 25])) / (np.abs(own).max() or 1.0)) for own in map(heights, pulses)
    ]
    alike = [len(curves) > 2 and own < min(0.1, 0.5 * max(spreads)) and max(spreads) > 0.1 for own in spreads]
    kept: list[Pulse] = []
    for pulse, same in zip(pulses, alike, strict=True):
        if kept and kept[-1].until:
            break
        stop = pulse.stop or times[-1]
        first, before, after = np.interp(
            [kept[0].start if kept else 0, pulse.start - 0.02 * np.ptp(times), stop + 0.02 * np.ptp(times)],
            times,
            values,
        )
        strips = (
            pulse.stop is not None
            and before > first
            and after - first < 0.5 * (before - first)
            and before - first > 0.05 * np.ptp(values[times < pulse.start])
        )
        # A regeneration's own jump towers over the signal, whereas injections that saturate are merely alike.
        if kept and (strips or (same and heights(pulse).mean() > 2 * np.abs(heights(kept[-1])).max())):
            kept[-1] = replace(kept[-1], until=pulse.start - 0.01 * float(np.ptp(times)))
        elif kept or not (same and loaded):
            kept.append(pulse)
    return kept


def _timed(pulses: list[Pulse], times: np.ndarray, values: np.ndarray) -> list[Pulse]:
    """With each switch placed by the samples around it. Instruments repeat round times, so take such if they fit."""
    end = pulses[-1].until or float(times[-1])
    rough = [own for pulse in pulses for own in (pulse.start, pulse.stop) if own is not None]
    edges, gap = np.unique([times[0], *rough, end]), max(float(np.median(np.diff(times))), float(np.ptp(times)) / _BINS)
    found = {own: locate(times, values, own, edges, gap) for own in rough}
    starts, stops = [found[own.start] for own in pulses], [found[own.stop] for own in pulses if own.stop is not None]
    # A wash that took nothing off leaves no trace, so such a pulse seems to last until the next.
    lengths = [stop.less(start) for start, stop in zip(starts, stops, strict=False) if stop not in starts]
    lengths = lengths if len(lengths) > 1 else [stop.less(start) for start, stop in zip(starts, stops, strict=False)]
    slack = 0.004 * (lengths[0].best if lengths else end)
    # A file with times before zero has put its zero at the injection, unless the data clearly say otherwise.
    zeroed = starts[0].low < (8 if times[0] < 0 else 2) * slack and starts[0].high > -12 * slack
    first = 0.0 if zeroed else starts[0].rounded(slack)
    periods = [later.less(earlier) for earlier, later in pairwise(starts)]
    if periods and (period := pooled(periods, slack)) and (length := pooled(lengths, 2.5 * slack)):
        first = first if zeroed else Moment.mean([own.less(k * period) for k, own in enumerate(starts)]).rounded(slack)
        while _shows_a_pulse(times, values[0], first - period, min(length, period), period):
            first, pulses = first - period, [Pulse(first - period, first), *pulses]
        spans = [(first + k * period, first + k * period + min(length, period)) for k in range(len(pulses))]
    else:
        begun = [first, *(own.rounded(slack) for own in starts[1:])]
        ended = [start + stop.less(start).rounded(2.5 * slack) for start, stop in zip(begun, stops, strict=False)]
        spans = list(zip(begun, map(min, [*ended, np.inf], [*begun[1:], np.inf]), strict=False))
    jumps, swing = (
        [0.0] * (len(pulses) - len(starts)) + [own.jump for own in stops] + [0.0],
        float(np.ptp(values[0, times <= end])),
    )
    return [
        replace(pulse, start=round(start, 3), stop=pulse.stop and round(stop, 3), jump=-jump / swing)
        for pulse, (start, stop), jump in zip(pulses, spans, jumps, strict=False)
    ]


def _shows_a_pulse(times: np.ndarray, values: np.ndarray, start: float, length: float, period: float) -> bool:
    """A single cycle's first injections can be too weak to stand out, but not where the others say that they are."""
    rows = (times >= start - (period - length)) & (times <= start + period)
    if start < max(times[0], 0.0) - 0.02 * length or rows.sum() < 20:
        return False
    t = times[rows] - start
    basis = np.column_stack((np.clip(t, 0, length) / length, np.ones(len(t)), t / period))
    weights, squares = np.linalg.lstsq(basis, values[rows])[:2]
    spread = np.sqrt(squares.sum() / len(t) * np.linalg.pinv(basis.T @ basis)[0, 0])
    return bool(weights[0] > max(5 * spread, 0.002 * np.ptp(values)))
