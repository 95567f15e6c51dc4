"""Runs the fit of each sample, and gathers the results."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...estimation.calibration.result import Calibration, Plate, first_sentence
from ...model.case import Case
from ...model.errors import InputError, SolveError
from ...model.solver import Progress
from .replicates import replicated_calibrations

#: Calibrates one sample, and reports its progress if it is given somewhere to.
type SampleFit = Callable[[Progress | None], Calibration]


def fit_samples(
    case: Case, fits: dict[str, SampleFit], notes: list[str], warnings: list[str], progress: Progress | None
) -> Calibration | Plate:
    """Run each sample's fit, and gather the results with the `notes` and `warnings` that concern them all."""
    notes = list(dict.fromkeys(notes))
    if len(fits) == 1:
        ((name, fit),) = fits.items()
        calibration = fit(progress).with_earlier_warnings(warnings)
        calibration = replace(calibration, name=name, notes=(*notes, *calibration.notes))
        return replace(calibration, results=(calibration,))

    results = []
    errors = []
    for name, fit in fits.items():
        try:
            calibration = replace(fit(None), name=name)
        except (InputError, SolveError) as error:
            errors.append(error)
            calibration = _not_fitted(case, name, error)
        # The plate gives these warnings once, but they bear on each sample's verdict.
        for warning in warnings:
            calibration = calibration.with_reason(first_sentence(warning))
        results.append(calibration)
        if progress:
            progress(len(results) / len(fits))
    if len(errors) == len(fits):
        raise errors[0]
    return Plate(tuple(results), tuple(warnings), tuple(notes), replicated_calibrations(results))


def _not_fitted(case: Case, name: str, error: Exception) -> Calibration:
    """Return the empty entry of a plate for a sample whose fit failed."""
    return Calibration(
        case=case,
        parameters={},
        undetermined=(),
        correlation=np.empty((0, 0)),
        rms_residual=np.nan,
        unit="",
        level=0.0,
        warnings=(f"Not fitted: {error}",),
        notes=(),
        measured=(),
        fitted=(),
        name=name,
        quality="fail",
        reasons=(f"Not fitted: {error}",),
    )
