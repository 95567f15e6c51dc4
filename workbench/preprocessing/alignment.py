"""The treatments that concern the level at which curves rest."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.data.processing import ALIGNMENT_SPAN, aligned, resting_level
from ...estimation.data.run import Run
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case
from ...model.quantities import RATIO
from .treatment import Treated

#: Curves are taken to have been set to zero if all rest under this share of the highest level that a run leaves to
#: the next. Empirical.
_ZEROED_SHARE = 0.2


def align(runs: Sequence[Run], case: Case) -> Treated:
    """If `case.fit.align` is set, shift each curve to the case's resting signal, and remove its jumps at switches."""
    if not case.fit.align:
        return Treated(runs)
    unit = resolve_unit(case, runs[0].curves[0].unit)
    gain, offset = unit.gain_and_offset(case)
    aligned_runs = []
    jumps_left = 0
    for run in runs:
        run_case = run.applied_to(case)
        curves = []
        for curve in run.curves:
            zeroed, unmeasured_jumps = aligned(curve, run_case.switches + run_case.fit.delay)
            # As ratios, all sensors rest at one level.
            resting = run_case.resting_signal if unit.name == RATIO else run_case.resting_signals[curve.sensor or 0]
            curves.append(replace(zeroed, values=zeroed.values + (gain or 0.0) * resting + offset))
            jumps_left += unmeasured_jumps
        aligned_runs.append(replace(run, curves=tuple(curves)))

    exception = f", but for {jumps_left} with too few samples beside them" if jumps_left else ""
    note = (
        f"Aligned each curve: to rest over the last {ALIGNMENT_SPAN:g} s before its injection, and with no jump at "
        f"later switches{exception}."
    )
    return Treated(aligned_runs, [note])


def free_zeroed_baselines(runs: Sequence[Run], case: Case) -> Treated:
    """Return a case that fits a baseline for each curve, if runs carry over and yet each starts at zero.

    A surface that was left part full does not rest at zero, unless its curve was set there. The runs stay as they are.
    """
    fit = case.fit
    if not fit.carry_over or len(runs) <= 1 or "baseline" in fit.offsets:
        return Treated(runs)
    curves = [curve for run in runs for curve in run.curves]
    resting_levels = np.abs([resting_level(curve) for curve in curves])
    final_levels = np.abs([curve.values[-1] for curve in curves])
    were_zeroed = fit.align or resting_levels.max() < _ZEROED_SHARE * final_levels[:-1].max()
    if not were_zeroed:
        return Treated(runs)
    with_baselines = replace(case, fit=replace(fit, offsets=("baseline", *fit.offsets)))
    return Treated(runs, ["The curves each start at zero, so a baseline is fitted for each."], case=with_baselines)
