"""Verdicts in words, for one sample and for a plate."""

from collections.abc import Sequence
from typing import NamedTuple

from ...estimation.calibration.result import Calibration, Quality

# These tell verdicts apart without colour, and match the marks on a plate's map. The worst comes first.
_SYMBOLS: dict[Quality, str] = {"fail": "✕", "check": "◇", "pass": "●"}
# What one sample does, and what several do.
_VERBS: dict[Quality, tuple[str, str]] = {
    "pass": ("passes", "pass"),
    "check": ("needs a check", "need a check"),
    "fail": ("fails", "fail"),
}


class VerdictGroup(NamedTuple):
    """The samples that have one verdict for the same reasons. `samples` has their names by their numbers, from 1."""

    quality: Quality
    reasons: tuple[str, ...]
    samples: dict[int, str]


def marked(quality: Quality) -> str:
    """Return a verdict after its symbol."""
    return f"{_SYMBOLS[quality]} {quality}"


def numbered(number: int, name: str, max_length: int | None = None) -> str:
    """Return a sample's name after its number on the plate, by which the map and the small fits know it.

    A name over `max_length` loses its middle, since names differ at either end.
    """
    if max_length and len(name) > max_length:
        half = (max_length - 1) // 2
        name = f"{name[:half]}…{name[-half:]}"
    return f"{number}. {name}"


def counts_text(calibrations: Sequence[Calibration]) -> str:
    """Return a sentence such as "Of 6 samples, 4 pass, 1 needs a check and 1 fails."."""
    parts = []
    for quality, (singular, plural) in _VERBS.items():
        count = sum(calibration.quality == quality for calibration in calibrations)
        if count == len(calibrations):
            return f"Both samples {plural}." if count == 2 else f"All {count} samples {plural}."
        if count:
            parts.append(f"{count} {singular if count == 1 else plural}")
    return f"Of {len(calibrations)} samples, {', '.join(parts[:-1])} and {parts[-1]}."


def grouped_by_verdict(calibrations: Sequence[Calibration], with_advice: bool = False) -> list[VerdictGroup]:
    """Return a plate's samples in groups, those that failed first. `with_advice`, they have their `full_reasons`."""
    samples: dict[tuple[Quality, tuple[str, ...]], dict[int, str]] = {}
    for number, calibration in enumerate(calibrations, 1):
        reasons = full_reasons(calibration) if with_advice else calibration.reasons
        samples.setdefault((calibration.quality, reasons), {})[number] = calibration.name
    groups = [VerdictGroup(quality, reasons, names) for (quality, reasons), names in samples.items()]
    return sorted(groups, key=lambda group: list(_SYMBOLS).index(group.quality))


def full_reasons(calibration: Calibration) -> tuple[str, ...]:
    """Return a sample's reasons, each replaced by the warning that says the same with its advice, if one does."""
    reasons = (
        next((warning for warning in calibration.warnings if _repeats(warning, reason)), reason)
        for reason in calibration.reasons
    )
    return tuple(dict.fromkeys(reasons))


def other_warnings(calibration: Calibration) -> list[str]:
    """Return the warnings that are not among a sample's `full_reasons`."""
    reasons = full_reasons(calibration)
    return [warning for warning in calibration.warnings if warning not in reasons]


def _repeats(warning: str, reason: str) -> bool:
    return reason.rstrip(".").casefold() in warning.casefold()
