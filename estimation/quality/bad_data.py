"""Naming a calibration's bad data: what they are, what the constants would be without them, and the flag for that.

Nothing is left out of the fit that is reported.
"""

import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.errors import InputError, SolveError
from ...model.response import Curve
from ..calibration.constants import Product
from ..calibration.covariance import Covariance
from ..calibration.result import Calibration, Finding
from ..statistics.misfit import TOLERATED_MISFIT, misfit_share
from .bubbles import Bubble, find_bubbles
from .odd_curves import find_odd_curve
from .refit import NEGLIGIBLE_SHIFT, RUINOUS_SHIFT, Minimum, affinities, change_text, largest_shift, values_in
from .uncertainty import TOLERATED_ERROR, half_width, linear_half_width

# Each odd curve costs a refit. If more than this disagree, the fault is not theirs.
_MOST_ODD_CURVES = 3
# A curve is blamed only if the others fix each KD to within this many e-folds, a factor of 3.
_WIDEST_INTERVAL_OF_OTHERS = float(np.log(3))
# Bad data account for a misfit, or for a wide interval, if it falls to this share without them.
_ACCOUNTED_FOR = 0.7


class BadData(NamedTuple):
    """The `findings` of a calibration, a sentence for each, and the fit of the `rest` of its data."""

    findings: list[Finding]
    sentences: list[str]
    rest: Covariance


def find_bad_data(calibration: Calibration, covariance: Covariance, products: Mapping[str, Product]) -> BadData:
    """Find the bubbles in a fit, and then the curves that disagree once those are cut."""
    objective = covariance.objective
    findings = []
    sentences = []
    rest = covariance
    # If the rest allows no fit, there is nothing to set the suspects against.
    with suppress(InputError, SolveError):
        cases = objective.curve_cases(objective.case_at(covariance.logs))
        signal_range = covariance.fit.signal_range * objective.signal_range
        bubbles = find_bubbles(calibration.measured, calibration.fitted, cases, signal_range)
        if bubbles:
            rest = _without_bubbles(Minimum(objective, covariance.logs), bubbles)
        for name, start, stop in bubbles:
            flag = f"--cut {shlex.quote(name)} {start:.10g} {stop:.10g}"
            findings.append(Finding("bubble", name, (start, stop), flag))
            sentences.append(f"'{name}' has a bubble or a spike from {start:.10g} to {stop:.10g} s.")

        for _ in range(_MOST_ODD_CURVES):
            odd = find_odd_curve(rest, objective.case)
            if odd is None:
                break
            others = Covariance(odd.others.objective, odd.others.logs, None)
            if any(
                linear_half_width(others, products[name]) > _WIDEST_INTERVAL_OF_OTHERS
                for name in affinities(calibration)
            ):
                break
            rest = others
            # A name that starts with a hyphen would be taken for a flag.
            separator = "=" if odd.curve.startswith("-") else " "
            findings.append(Finding("curve", odd.curve, None, f"--exclude{separator}{shlex.quote(odd.curve)}"))
            sentences.append(f"'{odd.curve}' disagrees with the other curves, by {100 * odd.miss:.2g}% of the signal.")

    # A bubble in a curve that goes altogether needs no flag.
    odd_names = {finding.curve for finding in findings if finding.kind == "curve"}
    kept = [k for k, finding in enumerate(findings) if finding.kind == "curve" or finding.curve not in odd_names]
    return BadData([findings[k] for k in kept], [sentences[k] for k in kept], rest)


def report_bad_data(calibration: Calibration, bad: BadData, products: Mapping[str, Product]) -> Calibration:
    """Return the calibration with its findings. They get a warning if they matter, and otherwise a note."""
    if not bad.findings:
        return calibration
    values = values_in(bad.rest.objective.case_at(bad.rest.logs), calibration, products)
    calibration = replace(calibration, findings=tuple(replace(finding, without=values) for finding in bad.findings))
    pronoun = "it" if len(bad.findings) == 1 else "them"
    # The flags end the text, with no full stop, so that they can be copied.
    text = (
        f"{' '.join(bad.sentences)} Without {pronoun}, {change_text(calibration, values)}. "
        f"To leave {pronoun} out, pass {' '.join(finding.flag for finding in bad.findings)}"
    )
    misfit_left = misfit_share(bad.rest.fit, bad.rest.noise)
    spoils_fit = calibration.misfit > TOLERATED_MISFIT and misfit_left < _ACCOUNTED_FOR * calibration.misfit
    # The noise model takes a bubble for correlated noise, so a bubble can widen an interval and hardly move KD.
    widens = any(
        half_width(calibration.derived[name], calibration.level)
        > max(TOLERATED_ERROR, linear_half_width(bad.rest, products[name]) / _ACCOUNTED_FOR)
        for name in affinities(calibration)
    )
    if not spoils_fit and not widens and largest_shift(calibration, values) < NEGLIGIBLE_SHIFT:
        return replace(calibration, notes=(*calibration.notes, text))

    is_ruinous = largest_shift(calibration, values, affinities(calibration)) > RUINOUS_SHIFT
    calibration = calibration.with_warning(text, bad.sentences[0], "fail" if is_ruinous else "check")
    for sentence in bad.sentences[1:]:
        calibration = calibration.with_reason(sentence)
    return calibration


def _without_bubbles(minimum: Minimum, bubbles: Sequence[Bubble]) -> Covariance:
    def cut(curve: Curve) -> Curve:
        kept = np.ones(len(curve.times), bool)
        for name, start, stop in bubbles:
            if name == curve.name:
                kept &= (curve.times < start) | (curve.times > stop)
        return replace(curve, times=curve.times[kept], values=curve.values[kept])

    runs = [replace(run, curves=tuple(map(cut, run.curves))) for run in minimum.runs]
    refitted = minimum.refit_on(runs, minimum.objective.case)
    return Covariance(refitted.objective, refitted.logs, None)
