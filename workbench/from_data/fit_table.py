"""The [fit] table of a drafted case: what to subtract, what to fit, and what to leave out.

docs/protocols.md lists these choices.
"""

from collections.abc import Sequence

import numpy as np

from ...estimation.data.run import Run
from ...estimation.protocol.offsets import Needs
from ...model.errors import InputError
from ...model.response import Curve
from ..preprocessing.pairing import likely_reference, reference_for
from ..preprocessing.samples import named_series, stated_sample
from .draft import Draft, FitEntry

# All of these are empirical.
# Data count as dense up to this spacing in s, which is 1 Hz with room for rounding.
_DENSE_SPACING = 1.001
# With a kd over this, in 1/s, a long mask would hide the kinetics.
_FAST_KD = 0.1
# Aligning draws straight lines beside each switch, so it needs a kd under this, in 1/s.
_FASTEST_ALIGNED_KD = 0.02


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


def choose_fit_options(draft: Draft, runs: list[Run], needs: Needs) -> None:
    """Fill in the rest of the draft's [fit] table. Its inlet, window and constants must be set already."""
    curves = [run.curves[0] for run in runs]
    spacing = float(np.median(np.diff(curves[0].times))) if len(curves[0].times) > 1 else draft.end
    is_dense = spacing <= _DENSE_SPACING

    # These entries stand before any reference and blank.
    leading = {"parameters": FitEntry(_fitted_parameters(draft))}
    offsets = list(needs.offsets)
    if draft.is_tip and len(runs) > 1:
        leading["local"] = FitEntry(["B"], "each tip has its own capacity")
    if draft.is_tip and is_dense and draft.kd < _FASTEST_ALIGNED_KD:
        leading["align"] = FitEntry(True, "zero before the injection, and no jump when the tip changes wells")
        # Aligning sets the zero, in place of the baseline that `set_constants` requires of every tip.
        offsets.remove("baseline")
    draft.fit = leading | draft.fit

    if offsets:
        draft.fit["offsets"] = FitEntry(offsets, "fitted for each curve")
    if is_dense:
        mask = 2 * spacing if draft.kd > _FAST_KD else min(1.0, 10 * spacing)
        draft.fit["mask"] = FitEntry(f"{mask:.2g} s", "on each side of a switch")
    if draft.delay:
        draft.fit["delay"] = FitEntry(f"{draft.delay:.8g} s", "the data's time at the inlet's time 0")
    if np.isfinite(draft.window).any():
        first = max(draft.window[0], float(np.floor(min(curve.times[0] for curve in curves))))
        draft.fit["window"] = FitEntry([f"{first:g} s", f"{draft.end:g} s"])
    if needs.carries_over:
        draft.fit["carry_over"] = FitEntry(True, "each run starts where the last one ended")
    if not any(map(stated_sample, runs)):
        series = named_series(runs)
        if series:
            draft.fit["split"] = FitEntry(True, f"the names show {len(series)} samples")


def _fitted_parameters(draft: Draft) -> list[str]:
    parameters = ["ka", "kd"]
    # An unknown gain is fitted in place of the density, since only their product shows.
    if draft.signal_per_density:
        parameters.append("B")  # the density of the sites
    if not draft.is_tip:
        parameters.append("transport_coefficient")
    return parameters
