"""The inlet of a drafted case: when its injections start and stop, and their concentrations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.data.run import Run
from ...estimation.protocol.offsets import likeliest_levels
from ...estimation.protocol.schedule import Schedule
from ...estimation.protocol.search import find_protocol
from ...estimation.protocol.sensorgrams import bin_runs
from ...formats.data.sample_sheet import as_concentration
from ...formats.data.tables.headings import concentrations_in
from ...model.errors import InputError
from ...model.protocol import Inlet
from ...model.quantities import molar
from ..api.fit_options import Quantity
from ..preprocessing.stated import inlet_from_pulses, stated_levels
from .draft import Draft
from .typed_injections import as_flag

# The usual ratios between the concentrations of a dilution series.
_DILUTIONS = (1.5, 2, 2.5, 3, 10**0.5, 4, 5, 10)
# They are told apart on so many curves.
_DILUTION_CURVES = 3
# The strongest few curves get a warning if their contact times differ by this share. Empirical.
_UNEQUAL_CONTACT = 0.15


def set_injections(draft: Draft, runs: list[Run], typed: Schedule | None, given: Sequence[Quantity]) -> Schedule:
    """Set the draft's inlet, end and window, and return the schedule of its `measured` runs.

    The times are those that were `typed`, or else those that the files state, or else those that fit best. `given`
    are the concentrations of the injections, if any. Raises InputError if no injection shows, or if their number is
    not that of the concentrations.
    """
    draft.end = _to_four_digits(max(curve.times[-1] for run in runs for curve in run.curves))
    first_run = draft.measured[0]
    if all(run.curves[0].stated.injections for run in runs):
        if typed:
            raise InputError("These files state their steps, and every fit takes those. Drop --injections.")
        strongest_run = max(runs, key=lambda run: run.concentration or 0.0)
        draft.inlet = replace(strongest_run.inlet or draft.inlet, concentration=draft.inlet.concentration)
        draft.notes.append(f"Took the injection from the files' steps: {_describe(draft)}.")
        return _schedule_of(first_run.inlet or draft.inlet)

    levels = [as_concentration(quantity, draft.molar_mass, "--concentrations") for quantity in given]
    levels = levels or stated_levels(first_run, draft.molar_mass)
    schedule = _checked_against_data(typed, draft) if typed else _found_schedule(draft, levels if any(levels) else [])
    draft.delay = min(schedule.spans[0][0], 0.0)
    # The messages need the inlet's times. It is set again below, once the levels are known.
    draft.inlet = _inlet(schedule, draft)
    if typed:
        draft.notes.append(f"Took the sample to flow {_describe(draft)}, as --injections says.")
    else:
        draft.notes.append(
            f"The data state no steps. Found the sample flowing {_describe(draft)}; check that in the case."
        )
    if draft.delay:
        draft.notes.append(
            f"An inlet starts at 0 s, so the case counts its steps from {draft.delay:g} s, its fit.delay."
        )

    if levels and len(levels) != schedule.count:
        source = "--concentrations gives" if given else f"'{first_run.name}' lists"
        raise InputError(
            f"{source} {len(levels)} values, but there are {len(runs)} runs, with {schedule.count} injection(s) each: "
            f"{_describe(draft)}. Give a start and an end for each concentration after --injections."
        )
    if not levels and schedule.count > 1:
        levels = _levels_in_name(first_run, schedule.count, draft.molar_mass)
    if any(levels):
        schedule = schedule.at_levels(levels)
        if given or not first_run.concentration:
            draft.inlet = Inlet(max(levels))
    elif schedule.count > 1:
        schedule = _with_likeliest_levels(draft, schedule)
    draft.inlet = _inlet(schedule, draft)
    return schedule


def _checked_against_data(typed: Schedule, draft: Draft) -> Schedule:
    """Return a typed schedule, whose last injection goes on if it lasts to the end of the data.

    Raises InputError if that injection lies outside the data.
    """
    times = np.concatenate([run.curves[0].times for run in draft.measured])
    switches = typed.switches
    if switches[-2] >= times.max() or switches[-1] <= times.min():
        raise InputError(
            f"--injections has one from {switches[-2]:g} to {switches[-1]:g} s, but the data run from "
            f"{times.min():g} to {times.max():g} s. Count its times as the data do; bare numbers are seconds."
        )
    return Schedule.through(switches[:-1]).holding() if switches[-1] >= min(draft.end, times.max()) else typed


def _found_schedule(draft: Draft, levels: Sequence[float]) -> Schedule:
    """Return the schedule that fits the draft's measured runs best, and record its window and any doubts."""
    if draft.end <= 0:
        raise InputError("The data end before time 0. Check --time-zero.")
    protocol = find_protocol(draft.measured, levels, may_be_loaded=draft.is_tip)
    if protocol is None:
        raise InputError(
            "No injection shows in these curves. Give its times with --injections, or write the case from a "
            "template: 'flowsense init langmuir'."
        )
    schedule = protocol.schedule
    start = schedule.spans[0][0]
    first, last = protocol.window
    # A tip comes from another well, so whatever it shows before its sample is no baseline.
    draft.window = (start if draft.is_tip and start > 0 else first, last)
    if np.isfinite(first):
        draft.notes.append(f"Took the rise before {first:.4g} s for a loading, and left it outside the window.")
    if np.isfinite(last):
        draft.end = _to_four_digits(last)
        draft.notes.append(f"Took what follows {draft.end:g} s for a regeneration, and left it outside the window.")
    if protocol.rival:
        draft.warnings.append(
            f"Other injections fit nearly as well. If those are right, pass {as_flag(protocol.rival, draft.end)}"
        )
    stops = protocol.stops_by_curve
    if stops and np.ptp(stops) > _UNEQUAL_CONTACT * (max(stops) - start):
        draft.warnings.append(
            f"The injections seem to end at different times, from {min(stops):.3g} to {max(stops):.3g} s. If so, give "
            "calibrate a sample sheet with a column 'contact time [s]'."
        )
    return schedule


def _levels_in_name(run: Run, count: int, molar_mass: float) -> list[float]:
    """Return the concentrations in a run's name in mol/m^3, if it has one for each of `count` injections."""
    texts = concentrations_in(run.name)
    return [as_concentration(text, molar_mass, f"'{run.name}'") for text in texts] if len(texts) == count else []


def _with_likeliest_levels(draft: Draft, schedule: Schedule) -> Schedule:
    """Return the schedule at the usual series of levels that fits best, and tell the user of that guess."""
    steps = np.arange(1.0, schedule.count + 1)
    series = {f"each have {ratio:.3g} times the concentration of the last": ratio**steps for ratio in _DILUTIONS}
    if schedule.count > 2:
        series["rise in equal steps"] = steps
    has_washes = (np.diff(schedule.switches)[1::2] > 0).all()
    if has_washes:
        series["are all at one concentration"] = np.ones(schedule.count)
    data = bin_runs(draft.measured, draft.window).strongest(_DILUTION_CURVES)
    guess, levels = list(series.items())[likeliest_levels(data, schedule, list(series.values()))]
    if not np.ptp(levels) and draft.measured[0].concentration:
        draft.notes.append(f"The {schedule.count} injections fit best if all are at the run's concentration.")
    else:
        draft.warnings.append(
            f"The data do not state the concentrations of the {schedule.count} injections. They fit best if they "
            f"{guess}, and the case says so, up to {molar(draft.inlet.concentration)}. Check them, or pass "
            "--concentrations to init."
        )
    return schedule.at_levels(levels)


def _inlet(schedule: Schedule, draft: Draft) -> Inlet:
    """Return a schedule as an inlet, with the draft's highest concentration and less its delay."""
    spans = [(start - draft.delay, None if stop is None else stop - draft.delay) for start, stop in schedule.spans]
    return replace(inlet_from_pulses(spans, schedule.levels.tolist()), concentration=draft.inlet.concentration)


def _schedule_of(inlet: Inlet) -> Schedule:
    steps = np.flatnonzero(inlet.fractions)
    switches = [time for step in steps for time in inlet.starts[step : step + 2]]
    return Schedule.through(switches).holding().at_levels(np.array(inlet.fractions)[steps])


def _describe(draft: Draft) -> str:
    """Return when the sample flows, as in "from 0 to 120 s, from 300 s on"."""
    return ", ".join(
        f"from {start:g} s on" if stop is None else f"from {start:g} to {stop:g} s"
        for start, stop, _ in draft.injections
    )


def _to_four_digits(time: float) -> float:
    return float(f"{time:.4g}")
