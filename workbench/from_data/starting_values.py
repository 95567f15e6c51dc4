"""The runs that a drafted case is worked out from, and the constants that their one-to-one fit gives it."""

from dataclasses import replace

import numpy as np

from ...estimation.data.run import Run, with_origins
from ...estimation.protocol.offsets import OFFSETS, Needs, choose_needs
from ...estimation.protocol.schedule import Schedule
from ...estimation.protocol.sensorgrams import bin_runs
from ..preprocessing.samples import named_series, split_by_sample
from .draft import Draft

# All of these are empirical.
# Samples are taken, the strongest first, until they have so many runs between them.
_FEWEST_RUNS = 4
# Of those runs, no more than so many are kept.
_MOST_RUNS = 32
# A calibration starts with a Damkohler number in this range, where the transport coefficient has a slope to follow.
_DAMKOHLER_RANGE = (0.03, 10.0)
# It starts with a capacity of at most so many times the largest signal.
_LARGEST_CAPACITY = 100.0
# It starts with a kd of at most so many times the rate of sampling, beyond which only KD shows.
_FASTEST_KD = 2.0
# Runs have the same steps if their times and levels agree to this share.
_SAME_STEPS = 0.01
# The density of sites, in mol/m^2, where the signal's unit does not tell it.
_UNKNOWN_DENSITY = 1e-9


def telling_runs(runs: list[Run]) -> list[Run]:
    """Return the runs of the strongest sample in their order, and after them those of others if it has few.

    Each has its sample's name, and all have the strongest run's injections.
    """
    strengths = {run.name: float(np.subtract(*np.percentile(run.curves[0].values, [95, 5]))) for run in runs}
    samples = split_by_sample(runs, True if named_series(runs) else None).samples
    chosen: list[Run] = []
    for name, sample in sorted(samples.items(), key=lambda item: -max(strengths[run.name] for run in item[1])):
        if len(chosen) < _FEWEST_RUNS:
            chosen += [replace(run, sample=name) for run in sample]
    by_strength = sorted(chosen, key=lambda run: -strengths[run.name])
    strongest = by_strength[0]
    alike = [
        run.name
        for run in by_strength
        if _has_same_steps(run, strongest) and run.curves[0].stated.levels == strongest.curves[0].stated.levels
    ]
    return [run for run in chosen if run.name in alike[:_MOST_RUNS]]


def _has_same_steps(run: Run, other: Run) -> bool:
    if run.inlet is None or other.inlet is None:
        return run.inlet is other.inlet
    # An instrument's clock may differ a little between runs.
    steps, other_steps = ((*inlet.starts, *inlet.fractions) for inlet in (run.inlet, other.inlet))
    return len(steps) == len(other_steps) and np.allclose(steps, other_steps, rtol=_SAME_STEPS)


def set_constants(draft: Draft, schedule: Schedule) -> Needs:
    """Fit the draft's measured runs under a schedule, set its constants, and return what else the fit needed.

    Only the runs of the first sample stay in the draft, with their fits.
    """
    runs = [run for run in draft.measured if run.sample == draft.measured[0].sample]
    waits = None
    if len(runs) > 1 and not draft.is_tip:
        placed = sorted(with_origins(runs), key=lambda run: run.origin or 0.0)
        if len({run.surface for run in placed}) == 1:
            runs, waits = placed, np.diff([run.origin or 0.0 for run in placed])
    data = bin_runs(runs, draft.window)
    # A tip has no zero of its own, and nor has an instrument whose gain is unknown.
    required = ["baseline"] if draft.is_tip or not draft.signal_per_density else []
    optional = () if draft.is_tip else OFFSETS
    needs = choose_needs(data, schedule, required, optional, shares_capacity=not draft.is_tip, waits=waits)

    fit = needs.fit
    strongest = int(data.signal_ranges.argmax())
    spacing = float((data.widths / np.maximum(data.counts[strongest], 1.0)).min())
    draft.kd = min(float(fit.off_rates[strongest]), _FASTEST_KD / spacing)
    # If kd was capped, the on rate falls with it, so that KD stays.
    on_rate = float(fit.on_rates[strongest] * draft.kd / fit.off_rates[strongest])
    draft.ka = on_rate / (runs[strongest].concentration or draft.inlet.concentration)
    capacity = float(fit.capacities[strongest])
    draft.signal_falls = capacity < 0
    draft.capacity = min(abs(capacity), _LARGEST_CAPACITY * float(np.ptp(data.values[strongest]))) or 1.0
    if capacity:
        # If the capacity was capped, ka makes up for it: far from saturation, only their product shows.
        draft.ka *= abs(capacity) / draft.capacity
    density = draft.capacity / draft.signal_per_density if draft.signal_per_density else _UNKNOWN_DENSITY
    draft.transport = draft.ka * density / float(np.clip(fit.damkohler, *_DAMKOHLER_RANGE))

    draft.measured = runs
    draft.fitted = [
        replace(run.curves[0], times=data.times[counts > 0], values=values[counts > 0])
        for run, values, counts in zip(runs, data.values - fit.residuals, data.counts, strict=True)
    ]
    return needs
