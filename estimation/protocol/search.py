"""Finding a run's protocol: its injections, and the stretch of time that belongs to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.run import Run
from .contest import Choice, choose_schedule
from .corners import Corner, find_corners
from .schedule import Schedule
from .scoring import Scorer
from .sensorgrams import Sensorgrams, bin_runs
from .timing import refine_times
from .windows import loading_end, regeneration_starts

# No run of fewer samples shows an injection.
_FEWEST_SAMPLES = 8
# These are empirical. A regeneration is left out only if the misfit of the whole run is over this share of the signal
# before the regeneration, and that of the shortened run is under it.
_GROSS_MISFIT = 0.04
# The shortened run's misfit must also be so many times smaller than the whole run's.
_WINDOW_GAIN = 3.0
# So many possible regenerations are tried.
_MOST_WINDOWS = 2
# What is left of the run must hold a wash of this share of the contact time.
_SHORTEST_WASH = 0.25
# So many curves are also fitted alone. One has a stop of its own if that makes its loss so many times smaller.
_COMPARED_CURVES = 3
_CLEAR_GAIN = 10.0
# Such a stop lies at least this share of the contact time from the common one.
_OTHER_STOP = 0.1


@dataclass(frozen=True, eq=False)
class Protocol:
    """What the curves show of how a run went.

    Attributes:
        schedule: The injections.
        window: The first and the last time that belong to them, in s. An end is infinite if nothing is left out there.
        rival: Other injections that fit nearly as well, if there are such.
        stops_by_curve: When a single injection seems to stop in each of the strongest curves, in s.
    """

    schedule: Schedule
    window: tuple[float, float] = (-np.inf, np.inf)
    rival: Schedule | None = None
    stops_by_curve: tuple[float, ...] = ()


def find_protocol(runs: Sequence[Run], levels: Sequence[float] = (), may_be_loaded: bool = False) -> Protocol | None:
    """Return the protocol under which one-to-one binding fits these runs best, or None if they show no injection.

    Args:
        runs: Runs that share their protocol. The time that this takes grows with their number, so pass a few dozen.
        levels: The concentrations of the injections within a run, in any one unit, if they are known. The result has
            another number of injections only if that fits far better.
        may_be_loaded: Whether the curves may begin with the loading of their sensors.
    """
    if max(len(run.curves[0].times) for run in runs) < _FEWEST_SAMPLES:
        return None
    data = bin_runs(runs)
    if not data.signal_ranges.any():
        return None
    corners = find_corners(data)
    choice = choose_schedule(data, corners, levels)
    window = (-np.inf, np.inf)

    # Try the run without a loading at its start, and then without a regeneration at its end.
    first = loading_end(data, corners) if may_be_loaded and len(runs) > 2 else None
    if first is not None:
        loaded = bin_runs(runs, (first, np.inf))
        loaded_corners = find_corners(loaded)
        within = choose_schedule(loaded, loaded_corners, levels)
        if within and (choice is None or _misfit(within) < _misfit(choice)):
            choice, window, data, corners = within, (first, np.inf), loaded, loaded_corners

    for end in reversed(regeneration_starts(data, corners)[:_MOST_WINDOWS]):
        if choice and choice.best.schedule.is_in_gaps and end < choice.best.schedule.switches[-1]:
            continue
        shorter = bin_runs(runs, (window[0], end))
        gross = _GROSS_MISFIT * shorter.signal_ranges.max()
        # A second site can mimic the stripping of the first, so it is no part of this test.
        if len(shorter.times) < _FEWEST_SAMPLES or (choice and _misfit(choice, has_second_site=False) < gross):
            continue
        within = choose_schedule(shorter, find_corners(shorter), levels)
        allowed = min(_misfit(choice) / _WINDOW_GAIN, gross) if choice else gross
        if within and _ends_in_wash(within) and _misfit(within) < allowed:
            choice, window = within, (window[0], end)
    if choice is None:
        return None
    schedule = refine_times(choice.scorer.data, choice.best)
    rival = refine_times(choice.scorer.data, choice.rival) if choice.rival else None
    return Protocol(schedule, window, rival, _stops_by_curve(choice.scorer.data, schedule, corners))


def _misfit(choice: Choice, has_second_site: bool = True) -> float:
    """Return the root mean square of the best fit's residuals, outliers included."""
    plain = Scorer(choice.scorer.data, has_second_site=has_second_site)
    residuals = plain.fit(choice.best.schedule.holding(), choice.best, rounds=1).residuals
    return float(np.sqrt((plain.weights * residuals**2).sum()))


def _ends_in_wash(choice: Choice) -> bool:
    """Return whether the curves in a window go on past time 0, and well into the wash after their last injection."""
    schedule, end = choice.best.schedule, choice.scorer.data.times[-1]
    wash = end - schedule.switches[-1]
    return bool(end > 0 and not schedule.is_open and wash > _SHORTEST_WASH * schedule.contact_time(end))


def _stops_by_curve(data: Sensorgrams, schedule: Schedule, corners: Sequence[Corner]) -> tuple[float, ...]:
    """Return when a single injection stops in each of the strongest curves, taken alone."""
    if len(schedule.switches) != 2 or schedule.is_in_gaps or len(data.values) < 2:
        return ()
    start, stop = schedule.switches
    later = [corner for corner in corners if start < corner.time < data.times[-1]]
    sharpest = sorted(later, key=lambda corner: -abs(corner.bend))[: 2 * _COMPARED_CURVES]
    times = [stop, *(corner.time for corner in sharpest if abs(corner.time - stop) > _OTHER_STOP * (stop - start))]
    stops = []
    for index in np.argsort(-data.signal_ranges)[:_COMPARED_CURVES]:
        scorer = Scorer(data.only([index]), has_second_site=False)
        screened = [scorer.screen(Schedule.through([start, time]).holding()) for time in times]
        other = min(screened, key=lambda fit: fit.loss).schedule
        is_clear = other.switches[1] != stop and _CLEAR_GAIN * scorer.fit(other).loss < scorer.fit(schedule).loss
        stops.append(float(other.switches[1] if is_clear else stop))
    return tuple(stops)
