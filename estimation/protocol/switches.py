"""Finding the injections in curves whose file states no steps.

The mean curve is cut into segments that each follow one exponential. Where two meet with a jump or a kink, the inlet
has switched. An injection that is alike on all curves, or that strips the surface, is a loading or a regeneration.

Every threshold in these rules is empirical. They were set on simulated runs, with the seeds under 1000 of
benchmarks/studies/switches.py, which measures them on others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from ...model.response import Curve
from .segments import BIN_COUNT, Segment, find_segments
from .switch_times import TimeEstimate, common_duration, locate_switch

# The mean curve is of at most this many of the strongest curves, and switches are timed by the strongest few.
_MOST_AVERAGED_CURVES = 64
_TIMING_CURVES = 3
# No run of fewer samples shows an injection.
_FEWEST_SAMPLES = 8
# A median over this many samples takes spikes out of a long curve.
_SPIKE_FILTER = 5

# These are shares of the run's length.
_SHORTEST_PULSE = 0.02
_SHORTEST_STAIR = 0.04  # an injection that the next one follows with no wash
_SUDDEN_TIME = 0.015  # a fall within this is a regeneration, and no dissociation
_LONGEST_PLUNGE = 0.03
# A wash is spoilt where it suddenly loses this share of what its injection gained.
_SUDDEN_LOSS = 0.15
# A plunge ends under the baseline by this share of the highest signal so far.
_PLUNGE_DEPTH = 0.3
# An injection has reached its plateau where its slope drops to this share.
_PLATEAU_SLOPE = 0.3
# A pulse is alike on all curves if their heights spread by under this share of the largest.
_ALIKE_SPREAD = 0.1
# A start may be moved to a round time by this share of the contact time, and a stop by so many times as much.
_ROUNDING_SLACK = 0.004
_STOP_SLACK_FACTOR = 2.5


@dataclass(frozen=True)
class Pulse:
    """One injection, from `start` to `stop` in s. `stop` is None if it lasts to the end of the data.

    `usable_until` is the last time before some other step, such as a regeneration, spoils its dissociation. `jump` is
    the signal's drop at the stop, as a share of its range.
    """

    start: float
    stop: float | None = None
    usable_until: float | None = None
    jump: float = 0.0


def mean_curve(curves: Sequence[Curve]) -> tuple[np.ndarray, np.ndarray]:
    """Return times in s that the strongest curves have in common, and their mean value at each."""
    curves = sorted(curves, key=lambda curve: -np.ptp(curve.values))[:_MOST_AVERAGED_CURVES]
    first = np.median([curve.times[0] for curve in curves])
    last = min(curve.times[-1] for curve in curves)
    times = np.unique(max(curves, key=lambda curve: len(curve.times)).times)
    times = times[(times >= first - 1) & (times <= last)]
    return times, np.mean([np.interp(times, curve.times, curve.values) for curve in curves], axis=0)


def binding_sign(values: np.ndarray, usually_rises: bool) -> float:
    """Return 1 if binding raises a curve's values and -1 if it lowers them, by their first large departure.

    With `usually_rises`, even a small rise before a large fall gives 1.
    """
    opening = max(1, len(values) // 50)
    baseline = np.median(values[:opening])
    # A quick curve with no baseline is well on its way within those opening samples.
    if len(values) > 1 and abs(np.median(values[opening : 2 * opening]) - baseline) > 0.1 * np.ptp(values):
        baseline = values[0]
    departure = values - baseline
    largest = np.abs(departure).max()
    first_large = int(np.argmax(np.abs(departure) > 0.25 * largest))
    noise = float(np.median(np.abs(np.diff(values)))) if len(values) > 1 else 0.0
    rose_first = np.percentile(departure[: first_large + 1], 90) > max(5 * noise, 0.01 * largest)
    if usually_rises and rose_first:
        return 1.0
    return float(np.sign(departure[first_large])) or 1.0


def find_pulses(curves: Sequence[Curve], sign: float, may_be_loaded: bool = False) -> list[Pulse]:
    """Return the sample's injections that the curves show, in order and up to any regeneration.

    `sign` is that of the signal's change on binding. First pulses are taken for the loading of the sensors only if the
    run `may_be_loaded`.
    """
    times, values = mean_curve(curves)
    if len(times) < _FEWEST_SAMPLES or not np.ptp(values):
        return []
    values = sign * values
    if len(times) > 2 * BIN_COUNT:
        values = ndimage.median_filter(values, _SPIKE_FILTER, mode="nearest")
    usable_count = _samples_before_plunge(times, values)
    usable_times, usable_values = times[:usable_count], values[:usable_count]

    segments, least_change = find_segments(usable_times, usable_values)
    pulses = _rough_pulses(segments, usable_times, least_change)
    pulses = _without_loading_and_regeneration(pulses, curves, usable_times, usable_values, may_be_loaded)
    if not pulses:
        return []
    if usable_count < len(times) and not pulses[-1].usable_until:
        pulses[-1] = replace(pulses[-1], usable_until=float(usable_times[-1]))

    by_strength = sorted(curves, key=lambda curve: -np.ptp(np.interp(usable_times, curve.times, curve.values)))
    strongest = sign * np.array([np.interp(times, curve.times, curve.values) for curve in by_strength[:_TIMING_CURVES]])
    return _with_exact_times(pulses, times, strongest - strongest[:, :1])


def _samples_before_plunge(times: np.ndarray, values: np.ndarray) -> int:
    """Return how many samples come before the signal falls far under its baseline, which would dwarf all else."""
    response = values - np.median(values[: max(1, len(values) // 100)])
    highest_yet = np.maximum.accumulate(response)
    noise = np.median(np.abs(np.diff(values)))
    has_risen = (highest_yet > 10 * noise) & (highest_yet > 0.3 * np.percentile(response, 90))
    is_deep = (has_risen & (response < -_PLUNGE_DEPTH * highest_yet))[_FEWEST_SAMPLES:]
    if not is_deep.any():
        return len(times)
    first_deep = _FEWEST_SAMPLES + int(is_deep.argmax())

    # Go back to where the steep fall began.
    count = first_deep
    while (
        count > _FEWEST_SAMPLES
        and times[first_deep] - times[count - 1] < _LONGEST_PLUNGE * np.ptp(times)
        and response[count - 2] - response[count - 1] > 0.03 * highest_yet[count]
    ):
        count -= 1
    # A slow drift may end up there too.
    shortly_before = max(count - 1 - len(times) // 50, 0)
    is_sudden = response[shortly_before] - response[first_deep] > _SUDDEN_LOSS * highest_yet[first_deep]
    return count if is_sudden else len(times)


def _rough_pulses(segments: list[Segment], times: np.ndarray, least_change: float) -> list[Pulse]:
    """Read pulses off the joints between segments. A change of the values under `least_change` does not count."""
    if not segments:
        return []
    run_length = float(np.ptp(times))
    sudden_time = max(_SUDDEN_TIME * run_length, float(np.median(np.diff(times))))
    pulses: list[Pulse] = []
    start_level = 0.0  # the signal where the latest pulse started
    plateau: float | None = None  # where an injection stopped rising, which is its end unless it later falls
    if times[0] > -_SHORTEST_PULSE * run_length and _opens_with_injection(segments, least_change):
        pulses.append(Pulse(max(float(times[0]), 0.0)))
        start_level = float(segments[0].level)

    for before, after in pairwise(segments):
        time = (before.stop + after.start) / 2
        level = float(before.value_at(before.stop))
        jump = float(after.value_at(time) - before.value_at(time))
        change = float(after.value_at(after.stop)) - level
        bend = _bend(before, after)
        old_slope = before.slope_at(before.stop)
        new_slope = after.slope_at(after.start)
        is_sharp = jump > 2 * least_change or new_slope > 2 * old_slope
        turns_up = change > 2 * least_change and bend > least_change and is_sharp

        # During an injection, a joint may end it. After one, a joint may start the next, or spoil the wash.
        latest = pulses[-1] if pulses else None
        if latest and latest.stop is None:
            if time - latest.start < _SHORTEST_PULSE * run_length:
                continue
            if change < -least_change and bend < -least_change / 2:
                pulses[-1] = replace(latest, stop=time)
                plateau = None
            elif bend < -least_change and new_slope < _PLATEAU_SLOPE * old_slope:
                plateau = plateau or time
            elif turns_up and change > 3 * least_change and before.stop - latest.start > _SHORTEST_STAIR * run_length:
                # Either the next injection of a titration, or one after a wash that took nothing off.
                pulses[-1] = replace(latest, stop=plateau or time)
                pulses.append(Pulse(time))
                plateau = None
                start_level = level
        elif turns_up:
            pulses.append(Pulse(time))
            start_level = level
        elif latest and latest.stop and latest.usable_until is None and time - latest.stop > 2 * sudden_time:
            soon_after = min(time + sudden_time, max(after.stop, time))
            sudden_change = float(after.value_at(soon_after) - before.value_at(soon_after))
            if sudden_change < -max(3 * least_change, _SUDDEN_LOSS * abs(level - start_level)):
                pulses[-1] = replace(latest, usable_until=float(before.stop))
    if plateau:
        pulses[-1] = replace(pulses[-1], stop=plateau)
    return pulses


def _opens_with_injection(segments: list[Segment], least_change: float) -> bool:
    """Return whether the first segment rises, and is no drifting baseline: a much steeper rise would follow that."""
    first = segments[0]
    if not first.value_at(first.stop) - first.value_at(first.start) > 3 * least_change:
        return False
    return not (len(segments) > 1 and segments[1].slope > 5 * first.slope)


def _bend(before: Segment, after: Segment) -> float:
    """Return how far the later segment ends up from where the earlier one was heading."""
    after_length = after.stop - after.start
    time = after.start + min(after_length, max(before.stop - before.start, after_length / 3))
    return float(after.value_at(time) - before.value_at(time))


def _without_loading_and_regeneration(
    pulses: list[Pulse], curves: Sequence[Curve], times: np.ndarray, values: np.ndarray, may_be_loaded: bool
) -> list[Pulse]:
    """Drop the pulses of a loading, and all from the first regeneration on. `values` are the mean curve's."""
    pulse_heights = [_heights(pulse, curves, times[-1]) for pulse in pulses]
    # How much curves differ in a pulse, as a share of its height. Loading is alike on all sensors but a reference,
    # which the quartiles leave out.
    spreads = [
        float(np.subtract(*np.percentile(heights, [75, 25])) / (np.abs(heights).max() or 1.0))
        for heights in pulse_heights
    ]
    widest = max(spreads, default=0.0)
    curves_differ = len(curves) > 2 and widest > _ALIKE_SPREAD

    kept: list[Pulse] = []
    for pulse, heights, spread in zip(pulses, pulse_heights, spreads, strict=True):
        is_alike = curves_differ and spread < min(_ALIKE_SPREAD, 0.5 * widest)
        if not kept:
            if not (is_alike and may_be_loaded):
                kept.append(pulse)
            continue
        if kept[-1].usable_until:
            break
        # A regeneration's own jump towers over the signal, whereas injections that saturate are merely alike.
        towers = is_alike and heights.mean() > 2 * np.abs(_heights(kept[-1], curves, times[-1])).max()
        if towers or _strips_surface(pulse, kept[0].start, times, values):
            kept[-1] = replace(kept[-1], usable_until=pulse.start - 0.01 * float(np.ptp(times)))
        else:
            kept.append(pulse)
    return kept


def _heights(pulse: Pulse, curves: Sequence[Curve], end: float) -> np.ndarray:
    """Return each curve's change from just before a pulse to just before its stop, or the data's `end`."""
    stop = pulse.stop or end
    ends = [pulse.start - 0.03 * (stop - pulse.start), stop - 0.05 * (stop - pulse.start)]
    return np.array([np.diff(np.interp(ends, curve.times, curve.values))[0] for curve in curves])


def _strips_surface(pulse: Pulse, first_start: float, times: np.ndarray, values: np.ndarray) -> bool:
    """Return whether a pulse takes off over half of what has bound since `first_start`, if that was much at all."""
    if pulse.stop is None:
        return False
    margin = _SHORTEST_PULSE * np.ptp(times)
    stop = pulse.stop or times[-1]
    empty, before, after = np.interp([first_start, pulse.start - margin, stop + margin], times, values)
    bound = before - empty
    return bool(bound > 0 and after - empty < 0.5 * bound and bound > 0.05 * np.ptp(values[times < pulse.start]))


def _with_exact_times(pulses: list[Pulse], times: np.ndarray, values: np.ndarray) -> list[Pulse]:
    """Place each switch by the samples around it, in `values` as [curve, time], with the strongest curve first.

    Instruments use round times and equal cycles, so those are preferred wherever they fit. A regular series is also
    extended backward, by pulses that were too weak to be found alone.
    """
    end = pulses[-1].usable_until or float(times[-1])
    rough_times = [time for pulse in pulses for time in (pulse.start, pulse.stop) if time is not None]
    edges = np.unique([times[0], *rough_times, end])
    resolution = max(float(np.median(np.diff(times))), float(np.ptp(times)) / BIN_COUNT)
    located = {time: locate_switch(times, values, time, edges, resolution) for time in rough_times}
    starts = [located[pulse.start] for pulse in pulses]
    stops = [located[pulse.stop] for pulse in pulses if pulse.stop is not None]
    jumps = [stop.jump for stop in stops] + [0.0] * (len(starts) - len(stops))

    contact_times = _contact_times(starts, stops)
    slack = _ROUNDING_SLACK * (contact_times[0].best if contact_times else end)
    # A file with times before zero has put its zero at the injection, unless the data clearly say otherwise.
    latest_zero = (8 if times[0] < 0 else 2) * slack
    starts_at_zero = starts[0].low < latest_zero and starts[0].high > -12 * slack

    periods = [later.minus(earlier) for earlier, later in pairwise(starts)]
    period = common_duration(periods, slack) if periods else None
    contact_time = common_duration(contact_times, _STOP_SLACK_FACTOR * slack) if period else None
    if period and contact_time:
        contact_time = min(contact_time, period)
        first = 0.0
        if not starts_at_zero:
            first = TimeEstimate.mean([start.minus(k * period) for k, start in enumerate(starts)]).rounded(slack)
        while _shows_weak_pulse(times, values[0], first - period, contact_time, period):
            # Its stop only marks that it has one. The times come from `spans`.
            pulses = [Pulse(first - period, first), *pulses]
            jumps = [0.0, *jumps]
            first -= period
        spans = [(first + k * period, first + k * period + contact_time) for k in range(len(pulses))]
    else:
        spans = _irregular_spans(starts, stops, starts_at_zero, slack)

    signal_range = float(np.ptp(values[0, times <= end]))
    return [
        replace(
            pulse, start=round(start, 3), stop=round(stop, 3) if pulse.stop else pulse.stop, jump=-jump / signal_range
        )
        for pulse, (start, stop), jump in zip(pulses, spans, jumps, strict=True)
    ]


def _contact_times(starts: list[TimeEstimate], stops: list[TimeEstimate]) -> list[TimeEstimate]:
    """Return the lengths of the pulses whose wash shows, if there are several, or else of all that stop.

    A wash that took nothing off leaves no trace, so such a pulse seems to last until the next.
    """
    stopped = list(zip(starts, stops, strict=False))
    washed = [(start, stop) for start, stop in stopped if stop not in starts]
    return [stop.minus(start) for start, stop in (washed if len(washed) > 1 else stopped)]


def _irregular_spans(
    starts: list[TimeEstimate], stops: list[TimeEstimate], starts_at_zero: bool, slack: float
) -> list[tuple[float, float]]:
    """Round each pulse's start and length by themselves. No pulse outlasts the start of the next."""
    round_starts = [start.rounded(slack) for start in starts]
    if starts_at_zero:
        round_starts[0] = 0.0
    spans = []
    for k, (start, next_start) in enumerate(pairwise([*round_starts, np.inf])):
        stop = start + stops[k].minus(start).rounded(_STOP_SLACK_FACTOR * slack) if k < len(stops) else np.inf
        spans.append((start, min(stop, next_start)))
    return spans


def _shows_weak_pulse(times: np.ndarray, values: np.ndarray, start: float, contact_time: float, period: float) -> bool:
    """Return whether a ramp from `start` stands five standard errors above a drifting baseline.

    A single cycle's first injections can be too weak to find alone, but the later ones tell just where to look.
    """
    rows = (times >= start - (period - contact_time)) & (times <= start + period)
    if start < max(times[0], 0.0) - 0.02 * contact_time or rows.sum() < 20:
        return False
    ages = times[rows] - start
    basis = np.column_stack((np.clip(ages, 0, contact_time) / contact_time, np.ones(len(ages)), ages / period))
    coefficients, squares = np.linalg.lstsq(basis, values[rows])[:2]
    standard_error = np.sqrt(squares.sum() / len(ages) * np.linalg.pinv(basis.T @ basis)[0, 0])
    return bool(coefficients[0] > max(5 * standard_error, 0.002 * np.ptp(values)))
