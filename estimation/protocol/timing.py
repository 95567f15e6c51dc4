"""Refining a schedule's times, and rounding them where the fit stays as good."""

import numpy as np

from .proposals import GAP_SLACK
from .schedule import Schedule
from .scoring import UNKNOWN_COST, Fit, Scorer
from .sensorgrams import Sensorgrams
from .whitening import scorer_for_timing

# An operator's times are multiples of these, in s. The roundest is tried first.
_ROUND_STEPS = (60, 30, 10, 5, 1, 0.5, 0.1, 0.05, 0.025, 0.01, 0.001)
# All of these are empirical.
# Samples within this share of the contact time of a switch have no say in its rounding.
_MASKED_SHARE = 0.01
# Rounding may move a switch by the first share of the contact time, or by the second of a bin, whichever is more.
# The second is over a half, since a jump between two samples is first placed midway.
_LARGEST_MOVE = 0.04
_BIN_MOVE = 0.6


def refine_times(data: Sensorgrams, fit: Fit) -> Schedule:
    """Return a fit's schedule with its times refined and rounded, and all held."""
    schedule = fit.schedule
    if schedule.is_in_gaps:
        return _rounded_within_gaps(schedule, data.gaps)
    residuals = Scorer(data).fit(schedule, fit, rounds=0).residuals
    fit = scorer_for_timing(data, residuals, np.zeros(len(data.times), bool)).fit(schedule, fit, rounds=1)
    # The samples at a switch may belong to either side of it, and often spike, so they have no say in the rounding.
    contact_time = fit.schedule.contact_time(data.times[-1])
    spacings = data.widths / np.maximum(data.counts.max(axis=0), 1.0)
    distances = np.abs(data.times - fit.schedule.switches[:, None]).min(axis=0)
    is_masked = distances < data.widths / 2 + np.maximum(spacings / 2, _MASKED_SHARE * contact_time)
    masked_scorer = scorer_for_timing(data, residuals, is_masked)
    fit = masked_scorer.fit(fit.schedule, fit, rounds=0)
    # A round time saves an unknown, so the loss may grow by the ratio that an unknown costs in a score.
    allowed_ratio = np.exp(UNKNOWN_COST / masked_scorer.independent_count(fit))
    for index in np.flatnonzero(~schedule.held).tolist():
        value = fit.schedule.settings[index]
        # How far each switch moves for each second that this setting does.
        moved = fit.schedule.layout[:, index]
        width = float(np.interp(fit.schedule.switches[moved > 0], data.times, data.widths).max())
        reach = max(_LARGEST_MOVE * contact_time, _BIN_MOVE * width) / moved.max()
        candidates = _round_times(value, reach)
        # Before the first sample, an earlier start only looks like another baseline.
        if index == 0 and data.start >= 0 and value < data.start + reach:
            candidates = [data.opening, *candidates]
        for time in candidates:
            held = fit.schedule.holding(index, time)
            rounded = masked_scorer.fit(held, fit, rounds=0)
            if rounded.loss > allowed_ratio * fit.loss:
                rounded = masked_scorer.fit(held, fit, rounds=1)
            if rounded.loss <= allowed_ratio * fit.loss:
                fit = rounded
                break
    return fit.schedule.holding()


def _round_times(value: float, reach: float) -> list[float]:
    """Return the nearest multiple of each round step that is within `reach` of a value, with the roundest first."""
    times = [round(round(value / step) * step, 6) for step in _ROUND_STEPS]
    return list(dict.fromkeys(time for time in times if abs(time - value) <= reach))


def _rounded_within_gaps(schedule: Schedule, gaps: np.ndarray) -> Schedule:
    """Return the schedule at the roundest times that move no switch far within its gap, where no sample can object."""
    switches = schedule.switches
    slack = GAP_SLACK * np.median(gaps[:, 1] - gaps[:, 0])
    for index, value in enumerate(schedule.settings):
        for time in _round_times(value, slack):
            rounded = schedule.holding(index, time)
            if np.abs(rounded.switches - switches).max() <= slack:
                schedule = rounded
                break
    return schedule
