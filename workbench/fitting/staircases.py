"""Standards from the plateaus of treated runs, such as a staircase of additions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.calibration.result import Calibration
from ...estimation.data.run import Run
from ...estimation.standard_curves.curve import fit_curve
from ...estimation.standard_curves.findings import fits_well, misfit_share
from ...estimation.standard_curves.limits import curve_limits
from ...estimation.standard_curves.plateaus import STAIRCASE_STEPS, Plateau, Steps, read_steps
from ...formats.data.sample_sheet import quoted_list
from ...model.case import Case
from ...model.errors import InputError
from ...model.quantities import molar, molar_unit
from ...model.response import Curve
from ...model.solver import Progress
from ...model.standards import Standards
from ..preprocessing.preparation import Prepared
from .standard_curves import CurveChoice, fit_standards

# With KD over this many times the highest step, the response bends by under 5%, and KD rests on little else.
_BEYOND_REACH = 20.0
# A line is worth pointing to if it misses the plateaus by less than this share of their range.
_NEARLY_STRAIGHT = 0.02


class RunPlateaus(NamedTuple):
    """The points that some runs give, as the standards of a line, and the stretches that they were read from."""

    standards: Standards
    plateaus: tuple[Curve, ...]
    notes: list[str]
    warnings: list[str]


def steps_of(run: Run, case: Case) -> Steps:
    """Return the plateaus of a run's one curve. Raises InputError if it has several, or no step with data."""
    if len(run.curves) > 1:
        raise InputError(
            f"A standard curve is that of one sensor, and '{run.name}' has {len(run.curves)}. Choose one with --curves."
        )
    steps = read_steps(run.curves[0], run.applied_to(case))
    if not steps.plateaus:
        raise InputError(f"'{run.name}' has no data at the end of any step. Check the case's inlet, and any --window.")
    return steps


def unsettled_warning(steps: str) -> str:
    """Return the warning for steps, given in words, whose signal had not come to rest."""
    return (
        f"The signal had not settled by the end of {steps}. Such a reading depends on the time, so give each step "
        "longer, or give standards and unknowns the same."
    )


def read_plateaus(runs: Sequence[Run], case: Case, unit: str) -> RunPlateaus:
    """Return a point for each step of the runs, and one blank for the rest before them if they have one."""
    all_steps = [steps_of(run, case) for run in runs]
    rests = [steps.rest for steps in all_steps if steps.rest]
    has_rest = len(rests) == len(runs)
    common_rest = float(np.mean([rest.response for rest in rests])) if has_rest else 0.0

    concentrations, responses = ([0.0], [common_rest]) if has_rest else ([], [])
    count = len(concentrations) + sum(len(steps.plateaus) for steps in all_steps)
    drift_errors = []
    for steps in all_steps:
        shift = common_rest - steps.rest.response if has_rest and steps.rest else 0.0
        if steps.drift is not None:
            errors = np.zeros(count)
            first = len(responses)
            errors[first : first + len(steps.plateaus)] = [plateau.drift_error for plateau in steps.plateaus]
            drift_errors.append(tuple(errors.tolist()))
        concentrations += [plateau.concentration for plateau in steps.plateaus]
        responses += [plateau.response + shift for plateau in steps.plateaus]
    standards = Standards("linear", True, unit, tuple(concentrations), tuple(responses), tuple(drift_errors))

    plateaus = [plateau for steps in all_steps for plateau in steps.plateaus]
    notes = [_reading_note(plateaus, has_rest)]
    if has_rest and len(runs) > 1:
        notes.append("Moved each curve so that all rest at their mean level before the first step.")
    drifts = [f"{60 * steps.drift:.2g}" for steps in all_steps if steps.drift is not None]
    if drifts:
        notes.append(
            f"Removed the drift that shows within the steps, {', '.join(drifts)} {unit} a minute. The intervals hold "
            "its uncertainty."
        )
    if missed := [concentration for steps in all_steps for concentration in steps.missed]:
        notes.append(f"Left out the steps at {_listed(missed)}, which have no data at their end.")

    warnings = []
    if unsettled := [plateau.concentration for plateau in plateaus if not plateau.settled]:
        warnings.append(unsettled_warning(f"{len(unsettled)} of the {len(plateaus)} steps, at {_listed(unsettled)}"))
    without_drift = [run.name for run, steps in zip(runs, all_steps, strict=True) if steps.drift is None]
    if without_drift and "drift" in case.fit.offsets:
        warnings.append(f"The steps of {quoted_list(without_drift)} have too few samples for --offsets drift.")
    if case.fit.align and any(len(steps.plateaus) > 1 for steps in all_steps):
        warnings.append("Aligning removes the jump at each step, and with it any quick response. Pass --no-align.")
    stretches = tuple(plateau.samples for plateau in (*(rests if has_rest else ()), *plateaus))
    return RunPlateaus(standards, stretches, notes, warnings)


def _reading_note(plateaus: Sequence[Plateau], has_rest: bool) -> str:
    sample_count = round(float(np.median([len(plateau.samples.times) for plateau in plateaus])))
    blank = ", and a blank from the rest before them" if has_rest else ""
    return (
        f"Took one reading from the end of each of {len(plateaus)} steps{blank}. A reading is the mean of about "
        f"{sample_count} samples, and the limits are those of such a mean."
    )


def _listed(concentrations: Sequence[float]) -> str:
    return ", ".join(molar(concentration) for concentration in sorted(set(concentrations)))


def fit_plateaus(
    prepared: Prepared, runs: list[Run], _progress: Progress | None, *, choice: CurveChoice, level: float
) -> Calibration:
    """Fit a standard curve to the plateaus of one sample's runs."""
    found = read_plateaus(runs, prepared.case, prepared.unit.name)
    notes = found.notes
    if choice.baseline is None:
        # A curve's zero is wherever the instrument happened to be.
        choice = choice._replace(baseline=True)
        notes.append("Fitted a baseline, as for any curves. With --offsets none the curve goes through zero.")
    calibration = fit_standards(prepared.case, found.standards, choice, level, notes)
    return replace(
        calibration.with_earlier_warnings(found.warnings),
        raw=tuple(run.curves[0] for run in runs),
        left_out=prepared.left_out_of(runs),
        plateaus=found.plateaus,
    )


def with_line_if_unsaturated(calibration: Calibration, runs: Sequence[Run], case: Case) -> Calibration:
    """Return a kinetic fit with the sensitivity and the limits of a line, if that is all that its staircases show.

    That is so if KD has no upper bound or lies far beyond the highest step, and a line fits the plateaus. Any other fit
    is returned as it is.
    """
    reach = _BEYOND_REACH * max(run.concentration or 0.0 for run in runs)
    affinities = [constant for name, constant in calibration.derived.items() if name.startswith("KD")]
    shows_affinity = any(affinity.interval[1] and affinity.value < reach for affinity in affinities)
    if not affinities or case.fit.align or shows_affinity:
        return calibration
    if any(np.count_nonzero(run.applied_to(case).inlet.fractions) < STAIRCASE_STEPS for run in runs):
        return calibration
    try:
        line = fit_curve(read_plateaus(runs, case, calibration.unit).standards)
    except InputError:  # these runs make no standard curve
        return calibration
    limits = curve_limits(line)
    if not limits.detection or not (misfit_share(line) < _NEARLY_STRAIGHT or fits_well(line)):
        return calibration
    size, molarity = molar_unit(line.equation.span[1])
    warning = (
        "The response is in proportion to the concentration, so these steps do not show KD. A line through their "
        f"plateaus has a sensitivity of {limits.sensitivity * size:.3g} {calibration.unit}/{molarity} and a detection "
        f"limit of {molar(limits.detection, 2)}. Pass --standard-curve linear to calibrate by that line."
    )
    return replace(
        calibration.with_warning(warning, quality="fail"),
        sensitivity=limits.sensitivity,
        detection_limit=limits.detection,
        quantitation_limit=limits.quantitation,
    )
