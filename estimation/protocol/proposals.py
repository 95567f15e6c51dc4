"""The schedules that are worth a fit, as the gaps in the curves and their corners suggest them.

Nothing is decided here, so a wrong proposal costs only time. All constants are empirical.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, islice, pairwise, product

import numpy as np

from .corners import Corner
from .schedule import Contacts, Schedule
from .sensorgrams import Sensorgrams

#: A switch that is placed by a gap may move by this share of its length, to a regular or a round time.
GAP_SLACK = 0.25
# Single injections run between so many of the sharpest corners, and cycles are laid through so many.
_SINGLE_CORNERS = 6
_CYCLE_CORNERS = 10
# So many of the cycles that meet the most corners are proposed, each of up to so many injections.
_CYCLE_COUNT = 6
_MOST_INJECTIONS = 40
# A switch meets a corner within this share of the period, or within so many bins.
_MEETING_SHARE = 0.05
_MEETING_BINS = 1.5
# A corner votes for a cycle with the square root of its bend. It is faint under this share of the largest vote.
_FAINT_VOTE = 0.35
# A first start within this share of the contact time of 0 is proposed at 0.
_NEAR_ZERO = 0.25
# Each step of a staircase has at least this multiple of the last one's level, and this share of the usual length.
_LEAST_STEP = 1.02
_SHORTEST_STEP = 0.4
# The longest injection holds at least so many bins.
_FEWEST_BINS = 3
# Uneven schedules are tried with up to so many different numbers of injections.
_UNEVEN_COUNTS = 4
# Where only the number of injections and their end show, each is tried as these shares of the period.
_DUTIES = (0.25, 0.5, 0.67, 0.85)


def propose(data: Sensorgrams, corners: Sequence[Corner], count: int | None) -> list[Schedule]:
    """Return schedules with all injections at one level. `count` is their number, if the data state it."""
    sharpest = sorted(corners, key=lambda corner: -abs(corner.bend))
    opening = data.opening
    schedules = [*_from_gaps(data), *_singles(opening, sharpest), *_cycles(data, opening, sharpest, count)]
    for sign in (1, -1):
        schedules += _uneven(data, opening, sharpest, sign, count)
    if count and count > 1:
        schedules += _counted_cycles(opening, sharpest, count)
    from_zeros = [from_zero(schedule) for schedule in schedules if is_near_zero(schedule, data)]
    # A free start within a bin of 0 is left to its twin that is held there.
    others = [schedule for schedule in schedules if schedule.is_in_gaps or abs(schedule.switches[0]) > data.widths[0]]
    return [schedule for schedule in from_zeros + others if is_possible(schedule, data)]


def is_near_zero(schedule: Schedule, data: Sensorgrams) -> bool:
    """Return whether a schedule's first start is free, and near time 0, where most files put it."""
    is_near = abs(schedule.switches[0]) < _NEAR_ZERO * schedule.contact_time(data.times[-1])
    return bool(is_near and not schedule.held[0] and data.opening == 0)


def from_zero(schedule: Schedule) -> Schedule:
    """Return the nearest schedule whose first start is held at 0. The late switches, which show best, move least."""
    weights = np.arange(1.0, len(schedule.layout) + 1) ** 2
    rest = np.linalg.lstsq(weights[:, None] * schedule.layout[:, 1:], weights * schedule.switches)[0]
    return replace(schedule, settings=np.append(0.0, rest)).holding(0)


def is_possible(schedule: Schedule, data: Sensorgrams) -> bool:
    """Return whether a schedule lies within the data, and has no step that could only mimic a curve's shape."""
    switches = schedule.switches
    lengths = np.diff(switches)
    if schedule.is_staircase:
        climbs = not schedule.fits_levels or (schedule.levels[1:] > _LEAST_STEP * schedule.levels[:-1]).all()
        is_plausible = climbs and lengths[0::2].min() > _SHORTEST_STEP * np.median(lengths[0::2])
    else:
        washes_show = lengths[1::2] > np.interp(switches[1:-1:2], data.times, data.widths)
        is_plausible = (lengths[0::2] > 0).all() and washes_show.all()
    bins_before = np.searchsorted(data.times, np.append(switches, np.inf))
    bin_counts = np.diff(bins_before)[0::2]
    lies_within = bins_before[1] > 0 and switches[-1] < data.times[-1]
    return bool(is_plausible and lies_within and bin_counts.max() >= _FEWEST_BINS)


def layouts(switches: Sequence[float] | np.ndarray) -> Iterator[Schedule]:
    """Yield the schedule of each kind that is nearest to these switches, with the simplest first."""
    if len(switches) <= 2:
        yield Schedule.through(switches)
        return
    kinds: tuple[Contacts, ...] = ("equal", "stairs", "free")
    for periodic, contacts in product((True, False), kinds):
        yield Schedule.through(switches, periodic, contacts)


def _from_gaps(data: Sensorgrams) -> Iterator[Schedule]:
    """Yield schedules that are held to switch in each gap, or in all but one, which may have been a bubble."""
    if not 2 <= len(data.gaps) <= 2 * _MOST_INJECTIONS:
        return
    choices = [data.gaps]
    if len(data.gaps) % 2:
        choices += [np.delete(data.gaps, k, axis=0) for k in range(len(data.gaps))]
    for gaps in choices:
        # An export cuts alike around each switch, so a gap around time 0 shows where in its gap a switch lies.
        first, last = gaps[0]
        share = -first / (last - first) if first < 0 < last else 0.5
        times = gaps @ [1 - share, share]
        for schedule in layouts(times):
            if (np.abs(schedule.switches - times) < GAP_SLACK * (gaps[:, 1] - gaps[:, 0])).all():
                yield replace(schedule.holding(), is_in_gaps=True)
                break


def _singles(opening: float, sharpest: Sequence[Corner]) -> Iterator[Schedule]:
    """Yield single injections from the opening or a sharp corner, to a later corner or with no stop."""
    times = sorted({opening, *(corner.time for corner in sharpest[:_SINGLE_CORNERS])})
    for span in (*combinations(times, 1), *combinations(times, 2)):
        yield Schedule.through(span)


def _cycles(data: Sensorgrams, opening: float, sharpest: Sequence[Corner], count: int | None) -> list[Schedule]:
    """Return the periodic schedules whose switches meet the most corners, and miss the fewest."""
    if len(sharpest) < 2:
        return []
    times = np.array([opening, *(corner.time for corner in sharpest)])
    # The opening has no bend, and votes as the faintest corner does.
    votes = np.sqrt(np.abs([sharpest[-1].bend, *(corner.bend for corner in sharpest)]))
    reach = _MEETING_BINS * np.interp(times, data.times, data.widths)
    anchors = np.unique(times[: _CYCLE_CORNERS + 1])
    # A start, its stop and the next start. In a staircase the last two are one.
    patterns = [*combinations(anchors, 3), *((start, stop, stop) for start, stop in combinations(anchors, 2))]

    candidates: dict[bytes, tuple[float, np.ndarray, Contacts]] = {}
    for start, stop, next_start in patterns:
        period = next_start - start
        phases = np.array([start] if stop == next_start else [start, stop])
        # As [time, phase]: the number of the nearest cycle, and the distance from that cycle's start or stop.
        cycles = np.round((times[:, None] - phases) / period)
        misses = np.abs(times[:, None] - phases - cycles * period)
        nearest = np.arange(len(times)), misses.argmin(axis=1)
        meets = misses[nearest] < np.maximum(reach, _MEETING_SHARE * period)
        met_cycles, is_stop = cycles[nearest][meets], nearest[1][meets]
        # Late injections are seldom the weak ones, so a faint corner does not prolong a cycle.
        first, last = met_cycles.min(), met_cycles[votes[meets] >= _FAINT_VOTE * votes[meets].max()].max()
        if not 1 <= last - first < _MOST_INJECTIONS:
            continue
        # The votes count only by the share of the switches that meet a corner.
        switch_count = len(phases) * (last - first + 1)
        met_count = len(set(zip(met_cycles, is_stop, strict=True)))
        vote = votes[meets].sum() * met_count / switch_count
        # Patterns that pair the same corners with the same switches are one proposal.
        key = np.array([*meets, *(met_cycles - first), *is_stop]).tobytes()
        if key in candidates:
            continue
        columns = np.column_stack((np.ones(len(is_stop)), met_cycles, is_stop))
        start, period, contact_time = np.linalg.lstsq(columns, times[meets])[0]
        if count and count > 1:
            # Weak injections at the start may show no corner.
            earliest = np.ceil((min(opening, data.times[0]) - start) / period - 2 * _MEETING_SHARE)
            first = max(last + 1 - count, earliest)
            last = first + count - 1
        starts = start + period * np.arange(first, last + 1)
        if len(phases) == 1:
            candidates[key] = vote, starts.repeat(2)[1:], "stairs"
        else:
            candidates[key] = vote, np.add.outer(starts, [0, contact_time]).ravel(), "equal"
    by_vote = sorted(candidates.values(), key=lambda entry: -entry[0])
    schedules = (Schedule.through(switches, True, contacts) for _, switches, contacts in by_vote)
    return list(islice((schedule for schedule in schedules if is_possible(schedule, data)), _CYCLE_COUNT))


def _counted_cycles(opening: float, sharpest: Sequence[Corner], count: int) -> Iterator[Schedule]:
    """Yield cycles of `count` injections from the opening to one of the two sharpest corners, in case few show."""
    for corner, duty in product(sharpest[:2], _DUTIES):
        period = (corner.time - opening) / (count - 1 + duty)
        switches = opening + period * np.add.outer(np.arange(count), [0, duty]).ravel()
        yield Schedule.through(switches, True, "equal")


def _uneven(
    data: Sensorgrams, opening: float, sharpest: Sequence[Corner], sign: int, count: int | None
) -> Iterator[Schedule]:
    """Yield schedules that start at the sharpest corners in the direction of `sign`, and stop at the other ones."""
    rises = [corner for corner in sharpest if sign * corner.bend > 0][:_MOST_INJECTIONS]
    falls = [corner for corner in sharpest if sign * corner.bend < 0]
    # The likeliest numbers of injections are those after which the corners are much weaker.
    bends = np.abs([corner.bend for corner in rises])
    numbers = [len(rises), *(1 + np.argsort(bends[1:] / bends[:-1]))][:_UNEVEN_COUNTS]
    # One rise fewer than the stated count is tried too, since the opening may be the first start.
    choices = [sorted(corner.time for corner in rises[:number]) for number in {*numbers, count or 0, (count or 1) - 1}]
    for starts in choices:
        if starts and any(opening < corner.time < starts[0] for corner in falls):
            yield from _with_stops(data, [opening, *starts], falls)
        if len(starts) > 1:
            yield from _with_stops(data, starts, falls)


def _with_stops(data: Sensorgrams, starts: list[float], falls: Sequence[Corner]) -> Iterator[Schedule]:
    """Yield schedules that stop at the sharpest of the `falls` after each start.

    An injection with none may be a step of a staircase, or too short to show its length.
    """
    spans = list(pairwise([*starts, np.inf]))
    stops = np.array([next((fall.time for fall in falls if start < fall.time < end), np.nan) for start, end in spans])
    is_missing = np.isnan(stops)
    if is_missing[:-1].any():
        stairs = np.append(np.repeat(starts, 2)[1:], stops[-1])
        yield Schedule.through(stairs[~np.isnan(stairs)], contacts="stairs")
    if not is_missing.all():
        stops = np.where(is_missing, starts + np.interp(starts, data.times, data.widths), stops)
        yield Schedule.through(np.column_stack((starts, stops)).ravel())
