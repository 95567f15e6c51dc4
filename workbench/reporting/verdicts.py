"""Verdicts in words, for one sample and for a plate."""

from collections.abc import Sequence
from typing import NamedTuple

from ...estimation.calibration.result import Calibration, Plate, Quality
from .summaries import shared_messages

#: What stands in place of the samples' names, before their `shared_reasons`.
ALL_FITTED = "All that were fitted"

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


def shared_reasons(plate: Plate, advice: bool = False) -> list[str]:
    """Return the reasons that all of several fitted samples have, and which a plate therefore gives once.

    A reason is replaced by any warning of the plate that contains it, and which goes on to say what to do. With
    `advice`, the samples' own warnings serve for that too.
    """
    fitted = [_reasons(plate, calibration, advice) for calibration in plate.results if calibration.parameters]
    return shared_messages(fitted) if len(fitted) > 1 else []


def grouped_by_verdict(plate: Plate, advice: bool = False) -> list[VerdictGroup]:
    """Return a plate's samples in groups, those that failed first, with their reasons but for the `shared_reasons`."""
    shared = shared_reasons(plate, advice)
    samples: dict[tuple[Quality, tuple[str, ...]], dict[int, str]] = {}
    for number, calibration in enumerate(plate.results, 1):
        reasons = tuple(reason for reason in _reasons(plate, calibration, advice) if reason not in shared)
        samples.setdefault((calibration.quality, reasons), {})[number] = calibration.name
    groups = [VerdictGroup(quality, reasons, names) for (quality, reasons), names in samples.items()]
    return sorted(groups, key=lambda group: list(_SYMBOLS).index(group.quality))


def with_advice(reasons: Sequence[str], warnings: Sequence[str]) -> list[str]:
    """Return the reasons, each replaced by the warning that says the same at more length, if one does."""
    return list(dict.fromkeys(_warning_with(reason, warnings) or reason for reason in reasons))


def other_warnings(reasons: Sequence[str], warnings: Sequence[str]) -> list[str]:
    """Return the warnings that are not among the reasons `with_advice`."""
    given = with_advice(reasons, warnings)
    return [warning for warning in warnings if warning not in given]


def other_plate_warnings(plate: Plate) -> list[str]:
    """Return the warnings of a plate as a whole that are no sample's reasons."""
    return other_warnings([reason for calibration in plate.results for reason in calibration.reasons], plate.warnings)


def _reasons(plate: Plate, calibration: Calibration, advice: bool) -> list[str]:
    return with_advice(calibration.reasons, [*plate.warnings, *(calibration.warnings if advice else ())])


def _warning_with(reason: str, warnings: Sequence[str]) -> str | None:
    return next((warning for warning in warnings if reason.rstrip(".").casefold() in warning.casefold()), None)
