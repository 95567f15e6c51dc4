"""Choosing among the proposed schedules by their fits.

All proposals are screened on a grid of rates, and the best few are fitted. Variants of the winner then enter in the
same way, until none beats it. The lowest score wins.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .corners import Corner
from .proposals import from_zero, is_near_zero, is_possible, layouts, propose
from .schedule import Schedule
from .scoring import UNKNOWN_COST, Fit, Scorer
from .sensorgrams import Sensorgrams
from .whitening import scorer_for_choosing

# All of these are empirical.
# Proposals are screened on so many curves, and the best few are fitted to so many.
_SCREENED_CURVES = 3
_FITTED_CURVES = 6
_FITTED_PROPOSALS = 4
# For each proposal that will be fitted, so many are first screened on finer grids.
_SHARPENED_PER_FIT = 5
# The winner's variants are tried up to so many times over, and so many of them are fitted each time.
_VARIATION_ROUNDS = 4
_FITTED_VARIANTS = 2
# Screening counts the residuals as so many readings. That is many, since a fit will improve a complex schedule most.
_SCREENING_COUNT = 100.0
# A proposal that screens so many times worse than the best is not fitted.
_HOPELESS_RATIO = 12.0
# Unknown levels are screened as series of these dilutions.
_TYPICAL_DILUTIONS = (2.0, 3.5)
# A schedule with another number of injections than the data state must fit so many times better.
_MISCOUNT_RATIO = 10.0
# Several injections in each curve of a concentration series must fit so many times better than one.
_SERIES_RATIO = 2.0
# Binding that fits so many times better than a drifting baseline is there, however many unknowns it takes.
_PLAIN_BINDING_RATIO = 3.0
# What few runs have, such as a last injection that never stops, costs as much as so many unknowns.
_UNUSUAL_UNKNOWNS = 1.5
# A baseline that shows no corner is tried as this share of the contact time.
_BASELINE_SHARE = 0.1
# A gap that holds no switch costs as much as so many unknowns.
_GAP_UNKNOWNS = 2.0
# No more than so many such gaps are counted, since a logger may leave gaps of its own.
_MOST_COUNTED_GAPS = 3
# Two schedules are one protocol if their switches agree to this share of the contact time.
_SAME_SWITCH = 0.15


@dataclass(frozen=True, eq=False)
class Choice:
    """The best fit, the scorer that made it, and a fit of another protocol that is nearly as good, if there is one."""

    scorer: Scorer
    best: Fit
    rival: Fit | None = None


@dataclass(frozen=True, eq=False)
class _Contest:
    """The fits that compete for one set of curves, whose injections may have stated `levels`."""

    scorer: Scorer
    levels: Sequence[float]
    fits: list[Fit]

    def score(self, fit: Fit, independent_count: float) -> float:
        """Return a fit's score on the scale of chi-square: its misfit, and a cost for each thing that it assumes."""
        schedule = fit.schedule
        gaps = self.scorer.data.gaps
        has_switch = ((schedule.switches >= gaps[:, :1]) & (schedule.switches <= gaps[:, 1:])).any(axis=1)
        gap_unknowns = _GAP_UNKNOWNS * min(int((~has_switch).sum()), _MOST_COUNTED_GAPS)
        loss = fit.loss
        if self.levels and schedule.count != len(self.levels):
            loss *= _MISCOUNT_RATIO
        elif not self.levels and schedule.count > 1 and self.is_series:
            loss *= _SERIES_RATIO
        return independent_count * float(np.log(loss)) + UNKNOWN_COST * (self.unknowns(schedule) + gap_unknowns)

    @cached_property
    def is_series(self) -> bool:
        """Whether the curves state several concentrations, and so are likely to have one injection each."""
        concentrations = self.scorer.data.concentrations
        return len(set(concentrations[~np.isnan(concentrations)])) > 1

    def unknowns(self, schedule: Schedule) -> float:
        """Return how many times and levels a schedule has to assume."""
        count = float((~schedule.held).sum())
        # Most runs end with a wash, so leaving out the last stop saves nothing.
        if schedule.is_open:
            count += _UNUSUAL_UNKNOWNS
        # A file with times before zero has mostly put its zero at the first injection.
        if self.scorer.data.start < 0 and not schedule.held[0]:
            count += _UNUSUAL_UNKNOWNS
        if schedule.fits_levels:
            # Levels are mostly a dilution series, which has one unknown however long it is.
            count += np.sqrt(schedule.count - 1)
        return count

    @property
    def independent_count(self) -> float:
        """The number of independent readings, as the closest fit leaves them."""
        return self.scorer.independent_count(min(self.fits, key=lambda fit: fit.loss))

    def ranked(self) -> list[Fit]:
        """Return the fits from the best to the worst."""
        count = self.independent_count
        return sorted(self.fits, key=lambda fit: self.score(fit, count))

    def enter(self, schedules: Sequence[Schedule], most: int) -> None:
        """Screen the schedules, and fit up to `most` of the best."""
        plain = Scorer(self.scorer.data)
        screener = Scorer(self.scorer.data.strongest(_SCREENED_CURVES))
        screened = [screener.screen(variant) for schedule in schedules for variant in self._with_levels(schedule)]
        screened.sort(key=lambda fit: (not fit.schedule.is_in_gaps, fit.loss))
        promising = _SHARPENED_PER_FIT * most
        screened[:promising] = map(screener.sharpen, screened[:promising])
        screened.sort(key=lambda fit: self.score(fit, _SCREENING_COUNT))
        chosen: list[Schedule] = []
        for fit in screened:
            schedule = fit.schedule
            is_new = not any(self._is_repeat(schedule, other) for other in chosen)
            is_hopeful = fit.loss < _HOPELESS_RATIO * screened[0].loss
            if is_new and is_hopeful and len(chosen) < most:
                chosen.append(schedule)
        if chosen and chosen[0].is_in_gaps:
            # With nothing left to fit it already leads, and the gaps are no accident.
            chosen = chosen[:1]
        elif not self.fits and all(schedule.count > 1 for schedule in chosen):
            # One injection is the plainest explanation, so it always gets a hearing.
            chosen += [fit.schedule for fit in screened if fit.schedule.count == 1][:1]
        for schedule in chosen:
            fit = self.scorer.fit(schedule, plain.sharpen(plain.screen(schedule)))
            if is_possible(fit.schedule, self.scorer.data):
                self.fits.append(fit)

    def _with_levels(self, schedule: Schedule) -> Iterator[Schedule]:
        """Yield the schedule at the stated levels, or else with equal ones and with unknown ones."""
        if schedule.count == len(self.levels):
            yield schedule.at_levels(self.levels)
            return
        if not schedule.is_staircase:
            yield schedule
        if schedule.count > 1:
            steps = np.arange(1.0, schedule.count + 1)
            for dilution in _TYPICAL_DILUTIONS:
                yield schedule.at_levels(dilution**steps, fitted=True)
            if schedule.is_staircase:
                yield schedule.at_levels(steps, fitted=True)

    def _is_repeat(self, schedule: Schedule, other: Schedule) -> bool:
        """Return whether two schedules are one protocol, with as many unknowns."""
        is_same_kind = schedule.unknown_count == other.unknown_count
        return is_same_kind and is_same_protocol(schedule, other, self.scorer.data)


def choose_schedule(data: Sensorgrams, corners: Sequence[Corner], levels: Sequence[float]) -> Choice | None:
    """Return the schedule that explains the curves best, or None if none does better than a drifting baseline.

    `levels` are the injections' concentrations in any one unit, if they are stated.
    """
    contest = _Contest(scorer_for_choosing(data.strongest(_FITTED_CURVES)), levels, [])
    contest.enter(propose(data, corners, len(levels) or None), _FITTED_PROPOSALS)
    if not contest.fits:
        return None
    best = contest.ranked()[0]
    for _ in range(_VARIATION_ROUNDS):
        variants = list(_variants(best.schedule, data))
        variants += [from_zero(schedule) for schedule in (*variants, best.schedule) if is_near_zero(schedule, data)]
        contest.enter([schedule for schedule in variants if is_possible(schedule, data)], _FITTED_VARIANTS)
        if contest.ranked()[0] is best:
            break
        best = contest.ranked()[0]

    count = contest.independent_count
    # Binding has two rates and a size, beside its times.
    cost = min(UNKNOWN_COST * (best.schedule.unknown_count + 3), count * np.log(_PLAIN_BINDING_RATIO))
    plain = Scorer(contest.scorer.data)
    gain = count * np.log(plain.loss_without_binding() / plain.fit(best.schedule, best, rounds=0).loss)
    if gain < cost and not best.schedule.is_in_gaps:
        return None
    rivals = [
        fit
        for fit in contest.ranked()
        if contest.score(fit, count) < contest.score(best, count) + UNKNOWN_COST
        and not is_same_protocol(fit.schedule, best.schedule, data)
    ]
    return Choice(contest.scorer, best, rivals[0] if rivals else None)


def is_same_protocol(schedule: Schedule, other: Schedule, data: Sensorgrams) -> bool:
    """Return whether two schedules have the same switches, but for small shifts."""
    if len(schedule.switches) != len(other.switches):
        return False
    shifts = np.abs(np.maximum(schedule.switches, data.times[0]) - np.maximum(other.switches, data.times[0]))
    return bool(shifts.max() < max(_SAME_SWITCH * schedule.contact_time(data.times[-1]), np.median(data.widths)))


def _variants(schedule: Schedule, data: Sensorgrams) -> Iterator[Schedule]:
    """Yield the schedule in each other layout, and with one injection more or less at either end, or at both."""
    switches = schedule.switches
    if schedule.is_in_gaps:
        return
    for variant in layouts(switches):
        if schedule.held.any() or not np.array_equal(variant.layout, schedule.layout):
            yield variant
    if switches[0] <= data.times[0]:
        # A short baseline may show no corner, and a fit cannot move a start that no sample precedes.
        starts = [switches[0] + _BASELINE_SHARE * schedule.contact_time(data.times[-1])]
        if len(switches) > 3:
            # The first injection may last as long as the second.
            starts.append(switches[1] - (switches[3] - switches[2]))
        for start in starts:
            yield next(layouts([start, *switches[1:]]))
    if schedule.count == 1:
        return
    period = switches[2] - switches[0]
    changed = [
        switches[2:],  # without the first injection
        np.append(switches[:2] - period, switches),  # with one before it
        switches[: 2 * schedule.count - 2],  # without the last
        switches - period,
        switches + period,
        np.append(switches, switches[-2:] + period),  # with one after the last
    ]
    for times in changed:
        # Only the simplest layout that has these switches.
        yield from [variant for variant in layouts(times) if np.allclose(variant.switches, times)][:1]
