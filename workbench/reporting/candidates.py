"""The chemistries that were compared, side by side."""

from collections.abc import Sequence
from typing import Any

from ...estimation.calibration.result import Calibration, Candidate
from ...model.quantities import rounded
from .summaries import Table, kd_first, lab_scale, value_or_bound, why_no_constants

CANDIDATES_CAPTION = "The chemistries that were compared. A lower score is better."


def candidates_table(calibration: Calibration) -> Table:
    """Return a column for each candidate, with its score, its residuals' size and its constants.

    If even the chosen fit failed, none gets its constants.
    """
    candidates = calibration.candidates
    header = ["chemistry"]
    header += [f"{each.name} (chosen)" if each.name == calibration.chemistry else each.name for each in candidates]
    scores = [_score_text(each) for each in candidates]
    residuals = ["" if each.rms_residual is None else f"{each.rms_residual:.3g}" for each in candidates]
    rows = [["score", *scores], [f"rms residual [{calibration.unit}]", *residuals]]
    if why_no_constants(calibration):
        return header, rows
    # A name may have two units, as ka2 has for a second site and for a second step.
    constants = dict.fromkeys((name, each.units[name]) for each in candidates for name in each.constants)
    for name in kd_first(dict.fromkeys(name for name, _ in constants)):
        rows += [_row(calibration, name, unit) for other, unit in constants if other == name]
    return header, rows


def scores_table(calibrations: Sequence[Calibration], names: Sequence[Any]) -> Table:
    """Return a row for each sample that has candidates, with their scores. `names` has each sample's first cell."""
    chemistries = list(dict.fromkeys(each.name for calibration in calibrations for each in calibration.candidates))
    rows = []
    for name, calibration in zip(names, calibrations, strict=True):
        if calibration.candidates:
            scores = {each.name: _score_text(each) for each in calibration.candidates}
            rows.append([name, calibration.chemistry, *(scores.get(chemistry, "") for chemistry in chemistries)])
    return ["sample", "chosen", *chemistries], rows


def _score_text(candidate: Candidate) -> str:
    return "not fitted" if candidate.score is None else f"{candidate.score:.1f}"


def _row(calibration: Calibration, name: str, si_unit: str) -> list[str]:
    having = [each for each in calibration.candidates if name in each.constants and each.units[name] == si_unit]
    factor, unit = lab_scale([each.constants[name] for each in having], si_unit, calibration.case)
    cells = [_cell(calibration, each, name, factor) if each in having else "" for each in calibration.candidates]
    return [f"{name} [{unit}]", *cells]


def _cell(calibration: Calibration, candidate: Candidate, name: str, factor: float) -> str:
    """Return a candidate's constant. Only the chosen one has intervals, which tell if it is no more than a bound."""
    chosen = calibration.parameters | calibration.derived
    if candidate.name == calibration.chemistry and name in chosen:
        return value_or_bound(chosen[name].scaled(factor, ""))
    return rounded(factor * candidate.constants[name], None)
