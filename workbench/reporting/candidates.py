"""The chemistries that were compared, side by side."""

from collections.abc import Sequence
from typing import Any

from ...estimation.calibration.result import Calibration, Candidate
from ...model.quantities import DENSITY, rounded
from .plate_tables import shown_names
from .summaries import Table, kd_first, lab_scale, value_or_bound, why_no_constants

SCORES_CAPTION = "The chemistries that were compared. A lower score is better."
CANDIDATES_CAPTION = f"{SCORES_CAPTION} The data may not determine the constants of those not chosen."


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
    # The one binding of a one-to-one model shares its rows with the first of a larger model. A name may have several
    # units, as ka2 has for a second site and for a second step.
    names_by_row: dict[tuple[str, str], dict[str, str]] = {}
    for candidate in candidates:
        for name in _compared_names(candidate):
            row = (name.removesuffix("1"), candidate.units[name])
            names_by_row.setdefault(row, {})[candidate.name] = name
    for shown_name in kd_first(dict.fromkeys(name for name, _ in names_by_row)):
        rows += [_row(calibration, names, unit) for (name, unit), names in names_by_row.items() if name == shown_name]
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


def _compared_names(candidate: Candidate) -> list[str]:
    """Return the names of a candidate's constants, less transport and those that only repeat others."""
    names = shown_names(candidate.constants, narrow=True)
    if any(name.startswith("Rmax") for name in names):
        return [name for name in names if candidate.units[name] != DENSITY or name.startswith("Rmax")]
    return names


def _row(calibration: Calibration, names: dict[str, str], si_unit: str) -> list[str]:
    """Return the row of one constant. `names` has its name in each chemistry that has it."""
    candidates = calibration.candidates
    values = [each.constants[names[each.name]] for each in candidates if each.name in names]
    factor, unit = lab_scale(values, si_unit, calibration.case)
    cells = [_cell(calibration, each, names[each.name], factor) if each.name in names else "" for each in candidates]
    return [f"{' or '.join(sorted(set(names.values())))} [{unit}]", *cells]


def _cell(calibration: Calibration, candidate: Candidate, name: str, factor: float) -> str:
    """Return a candidate's constant. Only the chosen one has intervals, which tell if it is no more than a bound."""
    chosen = calibration.parameters | calibration.derived
    if candidate.name == calibration.chemistry and name in chosen:
        return value_or_bound(chosen[name].scaled(factor, ""))
    return rounded(factor * candidate.constants[name], None)
