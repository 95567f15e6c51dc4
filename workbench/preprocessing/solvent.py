"""The treatment that corrects referenced curves for the solvent that the ligand displaces.

A loaded cell holds less liquid near its surface than the reference cell does, so it sees less of a sample's bulk
jump, and subtracting the reference takes off too much. Solvent standards measure that error as a function of the
reference's response (Frostell-Karlsson and others, J. Med. Chem. 43, 1986, 2000).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from ...estimation.data.processing import resting_level
from ...estimation.data.run import Run
from ...formats.data.sample_sheet import quoted_list
from ...formats.data.solvent_standards import SolventStandards, read_solvent_standards
from ...formats.units import conversion_factor
from ...model.case import Case
from ...model.errors import InputError
from ...model.response import Curve
from .treatment import Treated

#: A parabola is fitted to standards at this many levels or more, which leaves one to test it by.
_LEVELS_OF_A_PARABOLA = 4
#: Readings closer than this share of the standards' span count as one level. A sample may lie as far outside the span.
_LEVEL_SHARE = 0.03
#: A ligand displaces a few percent of the liquid. A steeper correction than this shows that columns were mistaken.
_STEEPEST_SLOPE = 0.5
#: The standards' scatter about the fit gets a warning over this share of the corrected signal's range. Empirical.
_SCATTER_SHARE = 0.1
#: A curve's extremes are taken at these percentiles, so that spikes do not count.
_EXTREME_PERCENTILES = (2, 98)


def correct_solvent(
    runs: Sequence[Run], case: Case, path: Path | None, references: Mapping[str, Sequence[Run]]
) -> Treated:
    """Subtract from each curve the error that the solvent standards give for its reference's response at each time.

    Each run must hold a single curve, from which `references` says what was subtracted, by the run's name. `path` is
    the table of standards, or None for no correction. Raises InputError if no reference was subtracted, or if the
    standards give no correction.
    """
    if path is None:
        return Treated(runs)
    if not references:
        raise InputError(
            "--solvent needs the reference cell's curves, and none was subtracted. Export them beside the loaded "
            'cell\'s, with no subtraction, and name them with --reference, as in --reference "Fc=1".'
        )
    unit = runs[0].curves[0].unit or case.readout.unit
    standards = _in_unit(read_solvent_standards(path), unit)
    correction = _fit_correction(standards)

    corrected_runs = []
    jumps = {}
    for run in runs:
        curve = run.curves[0]
        if run.name in references:
            bulk = _bulk_response(references[run.name][0].curves[0], curve.times)
            # With no jump there is nothing to correct, so a curve keeps its baseline.
            curve = replace(curve, values=curve.values - (correction(bulk) - correction(0.0)))
            if not curve.stated.excluded:
                jumps[run.name] = float(max(np.percentile(bulk, _EXTREME_PERCENTILES), key=abs))
        corrected_runs.append(replace(run, curves=(curve,)))

    scatter = _scatter(standards, correction)
    largest = max((abs(correction(jump) - correction(0.0)) for jump in jumps.values()), default=0.0)
    shape = "a parabola" if correction.degree() > 1 else "a line"
    quality = "which cannot test it" if scatter is None else f"which scatter about it by {scatter:.2g} {unit}"
    note = (
        f"Corrected {len(jumps)} curves for solvent, by up to {largest:.3g} {unit}, with {shape} through "
        f"{len(standards.references)} standards, {quality}."
    )
    warnings = [
        *_range_warnings(standards, jumps, unit),
        *_scatter_warnings(standards, scatter, [run.curves[0] for run in corrected_runs if run.name in jumps], unit),
        *_baseline_warnings([references[name][0].curves[0] for name in jumps], case),
    ]
    return Treated(corrected_runs, [*standards.notes, note], warnings)


def _in_unit(standards: SolventStandards, unit: str) -> SolventStandards:
    if standards.unit in (None, unit):
        return standards
    scale = conversion_factor(standards.unit or unit, unit)
    if scale is None:
        raise InputError(f"{standards.source}: is in {standards.unit}, and the curves in {unit}. Give it in {unit}.")
    return replace(standards, references=scale * standards.references, differences=scale * standards.differences)


def _fit_correction(standards: SolventStandards) -> Polynomial:
    """Return the difference as a line in the reference's response, or as a parabola if the levels are enough."""
    span = np.ptp(standards.references) if standards.references.size else 0.0
    if not span:
        raise InputError(f"{standards.source}: needs solvent standards at two levels or more. Add the others.")
    slope = np.polyfit(standards.references, standards.differences, 1)[0]
    if abs(slope) > _STEEPEST_SLOPE:
        raise InputError(
            f"{standards.source}: the difference changes by {abs(slope):.0%} of the reference, where a few percent is "
            "usual. Head the columns 'reference' and 'difference', or 'active' for the loaded cell's own readings."
        )
    levels = [standards.references.min()]
    for reading in np.sort(standards.references):
        if reading - levels[-1] > _LEVEL_SHARE * span:
            levels.append(reading)
    degree = 2 if len(levels) >= _LEVELS_OF_A_PARABOLA else 1
    return Polynomial.fit(standards.references, standards.differences, degree)


def _bulk_response(reference: Curve, times: np.ndarray) -> np.ndarray:
    """Return a reference cell's response above its baseline, at these times."""
    return np.interp(times, reference.times, reference.values) - resting_level(reference)


def _scatter(standards: SolventStandards, correction: Polynomial) -> float | None:
    """Return the standards' standard deviation about the correction, or None if it must pass through all."""
    freedom = len(standards.references) - correction.degree() - 1
    residuals = standards.differences - correction(standards.references)
    return float(np.sqrt(residuals @ residuals / freedom)) if freedom else None


def _range_warnings(standards: SolventStandards, jumps: Mapping[str, float], unit: str) -> list[str]:
    """Return a warning if any reference's jump, given by its curve's name, lies outside the standards' range."""
    low, high = standards.references.min(), standards.references.max()
    margin = _LEVEL_SHARE * (high - low)
    # A jump of about zero needs no correction, wherever the standards lie.
    jumps = {name: jump for name, jump in jumps.items() if abs(jump) > margin}
    outside = {name: jump for name, jump in jumps.items() if not low - margin <= jump <= high + margin}
    if not outside:
        return []
    farthest = max(outside.values(), key=lambda jump: max(low - jump, jump - high))
    return [
        f"The solvent standards span {low:.4g} to {high:.4g} {unit} in the reference cell, but that of "
        f"{quoted_list(list(outside))} lies outside, as far as {farthest:.4g} {unit}. There the correction is "
        "extrapolated. Widen the standards, or leave those curves out with --exclude."
    ]


def _scatter_warnings(
    standards: SolventStandards, scatter: float | None, curves: Sequence[Curve], unit: str
) -> list[str]:
    signal = max((np.ptp(np.percentile(curve.values, _EXTREME_PERCENTILES)) for curve in curves), default=np.inf)
    if scatter is None or scatter <= _SCATTER_SHARE * signal:
        return []
    return [
        f"The solvent standards scatter by {scatter:.2g} {unit} about their fit, beside a largest signal of "
        f"{signal:.3g} {unit}. Look in {standards.source} for a spoilt one, or for those of another flow cell."
    ]


def _baseline_warnings(references: Sequence[Curve], case: Case) -> list[str]:
    start = case.switches[0] if case.switches.size else 0.0
    late = list(dict.fromkeys(reference.name for reference in references if reference.times[0] >= start))
    if not late:
        return []
    return [
        f"The references {quoted_list(late)} have no sample before the injection, so the solvent correction counts "
        "from their first. Export the baseline too."
    ]
