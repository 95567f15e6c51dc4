"""What a calibration must allow for beside one-to-one binding, once the injections are known.

An allowance is one of the `OFFSETS`, or the carry-over of bound analyte from one run to the next. Each is tried in the
model that the calibration will fit. One that only takes up a part of a smooth misfit would bias the constants, so it
must take away most of the misfit, or else stand out from noise that is nearly white. "At rest" is before any injection.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .schedule import Schedule
from .scoring import UNKNOWN_COST, Fit, Scorer
from .sensorgrams import Sensorgrams

#: The offsets that a case can fit and that are tried here, in the order in which a case lists them.
OFFSETS = ("baseline", "drift", "bulk")
_CARRY_OVER = "carry over"
# These are empirical. However smooth the residuals are, they count as so many independent readings.
_FEWEST_INDEPENDENT = 8.0
# Most samples give a small bulk jump. It needs less proof if the fit then comes within this share of the signal, and so
# has no large misfit for the jump to take up, and if KD moves by under so many e-folds.
_CLOSE_FIT = 0.015
_SMALL_SHIFT = 0.15
# The residuals then count as at least so many independent readings.
_INDEPENDENT_IF_CLOSE = 40.0
# A bulk jump must leave this share of the binding's square to be fitted. It leaves none of a square wave.
_LEAST_BINDING = 0.06
# The level and the slope at rest are read from at least so many bins, and explained if only this share is left.
_FEWEST_RESTING_BINS = 3
_UNEXPLAINED_SHARE = 0.5
# An allowance is not tried if it would come to less than this share of the signal.
_LEAST_OFFSET = 0.005


@dataclass(frozen=True, eq=False)
class Needs:
    """The offsets to fit for each curve, whether each run starts from the last one's surface, and their fit."""

    offsets: tuple[str, ...]
    carries_over: bool
    fit: Fit


def choose_needs(
    data: Sensorgrams,
    schedule: Schedule,
    required: Sequence[str] = (),
    optional: Sequence[str] = OFFSETS,
    shares_capacity: bool = True,
    waits: np.ndarray | None = None,
) -> Needs:
    """Add allowances to the fit one by one, for as long as the best of them is clearly needed.

    Args:
        data: One sample's curves.
        schedule: Their injections, with all times held.
        required: The offsets that are fitted in any case.
        optional: Those that are tried.
        shares_capacity: Whether all curves are from one surface.
        waits: The times between the starts of the runs in s, if they may have followed each other on that surface.
    """

    def scorer_with(names: set[str]) -> Scorer:
        offsets = tuple(name for name in OFFSETS if name in names)
        used_waits = waits if _CARRY_OVER in names else None
        return Scorer(data, offsets, has_second_site=False, shares_capacity=shares_capacity, waits=used_waits)

    chosen = set(required)
    fit = scorer_with(chosen).fit(schedule)
    optional = [name for name in optional if _could_matter(name, data, schedule)]
    additions = [{name} for name in optional]
    # Neither of a pair may show its worth while the other is missing.
    additions += [set(pair) for pair in combinations(optional, 2)]
    if waits is not None and _could_matter(_CARRY_OVER, data, schedule):
        additions += [{_CARRY_OVER}, *({_CARRY_OVER, name} for name in optional)]

    while True:
        gains = []
        for names in {frozenset(chosen | addition) for addition in additions} - {frozenset(chosen)}:
            trial_scorer = scorer_with(set(names))
            trial = trial_scorer.fit(schedule, fit, rounds=1, weights=trial_scorer.robust_weights(fit))
            if not all(_is_borne_out(name, trial, fit, data) for name in names - chosen):
                continue
            count = trial_scorer.independent_count(trial, _FEWEST_INDEPENDENT)
            if names - chosen == {"bulk"} and _is_small_correction(trial, fit, data):
                count = max(count, _INDEPENDENT_IF_CLOSE)
            gain = count * np.log(fit.loss / trial.loss) - UNKNOWN_COST * len(names - chosen)
            gains.append((gain, sorted(names), trial))
        gain, best_names, best = max(gains, key=lambda entry: entry[:2], default=(0.0, [], fit))
        if gain <= 0:
            return Needs(scorer_with(chosen).offsets, _CARRY_OVER in chosen, fit)
        chosen, fit = set(best_names), best


def _could_matter(name: str, data: Sensorgrams, schedule: Schedule) -> bool:
    """Return whether the curves at rest, or for a carry-over their ends, are far enough from zero for a trial."""
    times, values = data.times, data.values
    at_rest = times < schedule.switches[0]
    if name == _CARRY_OVER:
        sizes = values[:-1, -_FEWEST_RESTING_BINS:].mean(axis=1) - values[:-1, :_FEWEST_RESTING_BINS].mean(axis=1)
    elif name == "bulk":
        return True
    elif at_rest.sum() < _FEWEST_RESTING_BINS:
        # With too little rest to judge by, a baseline is tried and a drift is not.
        return name != "drift"
    elif name == "baseline":
        sizes = values[:, at_rest].mean(axis=1)
    else:
        sizes = data.duration * np.polyfit(times[at_rest], values[:, at_rest].T, 1)[0]
    return bool(np.sqrt(np.mean(sizes**2)) > _LEAST_OFFSET * data.signal_ranges.max())


def _is_small_correction(trial: Fit, plainer: Fit, data: Sensorgrams) -> bool:
    """Return whether a trial fits closely, with nearly the affinity of a plainer fit."""
    shift = np.log(trial.on_rates / trial.off_rates * plainer.off_rates / plainer.on_rates)
    return bool(np.sqrt(trial.loss) < _CLOSE_FIT * data.signal_ranges.max() and np.abs(shift).max() < _SMALL_SHIFT)


def _is_borne_out(name: str, trial: Fit, plainer: Fit, data: Sensorgrams) -> bool:
    """Return whether an allowance that a trial adds to a plainer fit is more than a stand-in for binding.

    A bulk jump must leave enough of the binding to fix its constants. A baseline and a drift must explain the level and
    the slope that the curves have before any injection, or else they would take up a slow wash.
    """
    if name == "bulk":
        return bool((data.counts * trial.binding**2).sum() > _LEAST_BINDING * (data.counts * plainer.binding**2).sum())
    at_rest = data.times < trial.schedule.switches[0]
    if name == _CARRY_OVER or at_rest.sum() < _FEWEST_RESTING_BINS:
        return True
    times = data.times[at_rest]
    shape = np.ones(len(times)) if name == "baseline" else times - times.mean()
    shown, left = (np.linalg.norm(values[:, at_rest] @ shape) for values in (data.values, trial.residuals))
    return bool(left < _UNEXPLAINED_SHARE * shown)


def likeliest_levels(data: Sensorgrams, schedule: Schedule, choices: Sequence[np.ndarray]) -> int:
    """Return the index of those among the `choices` of levels under which a schedule fits best."""
    scorer = Scorer(data, OFFSETS, has_second_site=False)
    return int(np.argmin([scorer.fit(schedule.at_levels(levels), rounds=1).loss for levels in choices]))
