"""The [fit] table of a drafted case: what to subtract, what to fit, and what to leave out.

docs/runs.md lists these rules under "A case from the data".
"""

from collections.abc import Sequence

import numpy as np

from ...estimation.data.processing import resting_level
from ...estimation.data.run import Run
from ...estimation.protocol.switches import Pulse
from ...model.errors import InputError
from ...model.response import Curve
from ..preprocessing.pairing import likely_reference, reference_for
from ..preprocessing.samples import named_series, stated_sample
from .draft import Draft, FitEntry

# All of these are empirical.
# Data count as dense up to this spacing in s, which is 1 Hz with room for rounding.
_DENSE_SPACING = 1.001
# With a kd over this, in 1/s, binding itself looks like a jump, so a bulk offset or a long mask would hide it.
_FAST_KD = 0.1
# Aligning draws straight lines beside each switch, so it needs a kd under this, in 1/s.
_FASTEST_ALIGNED_KD = 0.02
# A level counts as clearly different at this share of the capacity.
_CLEAR_LEVEL = 0.03
# Runs follow on one surface if each starts where the last ended, to within this share of the last one's change.
_CARRY_OVER_GAP = 0.2
# A jump of this share of the signal's range, at an injection's stop, calls for a bulk offset.
_CLEAR_JUMP = 0.04


def choose_reference(draft: Draft, curves: Sequence[Curve]) -> None:
    """Set the draft's reference, if some curves look like a reference cell or the files mark a sensor for each well."""
    text = likely_reference(curves)
    if text:
        draft.fit["reference"] = FitEntry(text, "these look like a reference cell")
        draft.warnings.append(
            f"Took the curves with '{text}' in their names for a reference cell, by their names and weak signals. "
            "If they are a sample, remove fit.reference from the case."
        )
    elif _each_has_marked_reference(curves):
        draft.fit["reference"] = FitEntry("reference", "the sensors that the files mark so")


def _each_has_marked_reference(curves: Sequence[Curve]) -> bool:
    """Return whether each sample's curve has a partner that is marked as a reference, at the same concentration.

    One sensor with no ligand, in one of the wells, is a control and no reference.
    """
    references = [curve for curve in curves if curve.stated.reference]
    samples = [curve for curve in curves if not curve.stated.reference]
    if not (references and samples):
        return False
    positions = {curve: k for k, curve in enumerate(curves)}
    try:
        pairs = [(curve, reference_for(curve, references, positions)) for curve in samples]
    except InputError:
        return False
    return all(curve.stated.concentration == reference.stated.concentration for curve, reference in pairs)


def choose_fit_options(draft: Draft, runs: list[Run], pulses: list[Pulse]) -> None:
    """Fill in the rest of the draft's [fit] table. Its inlet and constants must be set already.

    `pulses` are those that were found in the curves, or none if the files state their steps.
    """
    curves = [run.curves[0] for run in runs]
    start = float(draft.inlet.switches[0])
    spacing = float(np.median(np.diff(curves[0].times))) if len(curves[0].times) > 1 else draft.end
    is_dense = spacing <= _DENSE_SPACING
    is_fast = draft.kd > _FAST_KD
    resting_levels = np.array([resting_level(curve, start) for curve in curves])
    clear_level = _CLEAR_LEVEL * draft.capacity
    carries_over = not draft.is_tip and _carries_over(curves, resting_levels, draft.end, clear_level)

    # These entries stand before any reference and blank.
    leading = {"parameters": FitEntry(_fitted_parameters(draft))}
    offsets = []
    if draft.is_tip and len(runs) > 1:
        leading["local"] = FitEntry(["B"], "each tip has its own capacity")
    if draft.is_tip and is_dense and draft.kd < _FASTEST_ALIGNED_KD:
        leading["align"] = FitEntry(True, "zero before the injection, and no jump when the tip changes wells")
    elif draft.is_tip or carries_over or np.abs(resting_levels).max() > clear_level / 3:
        offsets.append("baseline")
    draft.fit = leading | draft.fit

    # A sample's refractive index gives a jump, which a very fast binding would be taken for.
    may_jump = (is_dense and draft.unit == "RU") or any(abs(pulse.jump) > _CLEAR_JUMP for pulse in pulses)
    if may_jump and not draft.is_tip and not is_fast:
        offsets.append("bulk")
    if offsets:
        draft.fit["offsets"] = FitEntry(offsets, "fitted for each curve")
    if is_dense:
        mask = 2 * spacing if is_fast else min(1.0, 10 * spacing)
        draft.fit["mask"] = FitEntry(f"{mask:.2g} s", "on each side of a switch")
    if pulses:
        _choose_window(draft, curves, start, pulses)
    if carries_over:
        draft.fit["carry_over"] = FitEntry(True, "each run starts where the last one ended")
    if not any(map(stated_sample, runs)):
        series = named_series(runs)
        if series:
            draft.fit["split"] = FitEntry(True, f"the names show {len(series)} samples")


def _fitted_parameters(draft: Draft) -> list[str]:
    parameters = ["ka", "kd"]
    # An unknown gain is fitted in place of the density, since only their product shows.
    if draft.signal_per_density:
        parameters.append("B")
    if not draft.is_tip:
        parameters.append("transport_coefficient")
    return parameters


def _carries_over(curves: Sequence[Curve], resting_levels: np.ndarray, end: float, clear_level: float) -> bool:
    """Return whether the curves start from clearly different levels, and each about where the one before it ended."""
    if len(curves) < 2 or not np.abs(resting_levels[1:] - resting_levels[0]).max() > 2 * clear_level:
        return False
    final_levels = np.array([np.interp(end, curve.times, curve.values) for curve in curves])
    gaps = np.abs(resting_levels[1:] - final_levels[:-1])
    changes = np.abs(final_levels - resting_levels)[:-1]
    return bool(np.median(gaps / (changes + 1e-300)) < _CARRY_OVER_GAP)


def _choose_window(draft: Draft, curves: Sequence[Curve], start: float, pulses: list[Pulse]) -> None:
    """Leave out a tip's loading before the first injection at `start`, and a regeneration after the last."""
    if draft.is_tip and start > 0:
        first = start
    elif pulses[-1].usable_until:
        first = float(np.floor(min(curve.times[0] for curve in curves)))
    else:
        return
    draft.fit["window"] = FitEntry([f"{first:g} s", f"{draft.end:g} s"])
