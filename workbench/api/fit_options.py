"""The options of a fit, in the forms that users give them, laid over the case's [fit] table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...formats.cases.read_fit import OFFSETS, as_window
from ...formats.data.tables.curves import naming
from ...formats.units import to_si
from ...model.case import Case
from ...model.errors import InputError, suggest

#: Text with a unit, such as "2 s", or a number in SI.
type Quantity = str | float


def as_si(quantity: Quantity, unit: str, option: str) -> float:
    with naming(option):
        return to_si(quantity, unit) if isinstance(quantity, str) else float(quantity)


def as_names(given: Sequence[str]) -> tuple[str, ...]:
    """One name may stand alone, and "none" for no name."""
    return tuple(name for name in dict.fromkeys([given] if isinstance(given, str) else given) if name != "none")


def with_fit_options(
    case: Case,
    *,
    offsets: Sequence[str] | None = None,
    mask: Quantity | None = None,
    reference: str | None = None,
    blank: str | None = None,
    window: Sequence[Quantity] | None = None,
    local: Sequence[str] | None = None,
    **switches: bool | None,
) -> Case:
    """None keeps what the case says."""
    if not isinstance(case, Case):
        raise InputError("The first argument must be a Case. Make one from a file with load_case.")
    changes: dict[str, Any] = {name: bool(value) for name, value in switches.items() if value is not None}
    if offsets is not None:
        for name in as_names(offsets):
            if name not in OFFSETS:
                raise InputError(f"There is no offset '{name}'; {suggest(name, (*OFFSETS, 'none'))}")
        changes["offsets"] = tuple(name for name in OFFSETS if name in as_names(offsets))
    if mask is not None:
        changes["mask"] = as_si(mask, "s", "--mask")
        if not changes["mask"] >= 0:
            raise InputError("--mask must not be negative.")
    for key, text in (("reference", reference), ("blank", blank)):
        if text is not None:
            changes[key] = None if text.strip().lower() in ("", "none") else text
    if window is not None:
        with naming("--window"):
            changes["window"] = as_window([_seconds(end) for end in window]) if len(window) else None
    if local is not None:
        changes["local"] = as_names(local)
    return replace(case, fit=replace(case.fit, **changes))


def _seconds(end: Quantity) -> float:
    """Times in data are in s unless they say otherwise, so here too."""
    try:
        return float(end)
    except ValueError:
        return to_si(end, "s")
