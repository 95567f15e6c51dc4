"""The [fit] table of a case file."""

from dataclasses import fields

from ...model.case import FitOptions
from ...model.errors import InputError
from ..units import to_si
from .document import Table

#: The nuisance terms that a fit may add to each curve.
OFFSETS = ("baseline", "bulk", "drift", "steps")


def read_fit(fit: Table, known: list[str] | None) -> FitOptions:
    """Read the [fit] table. `known` names the case's parameters, or is None if they could not be read."""
    fit.allow(field.name for field in fields(FitOptions))

    def switch(key: str) -> bool:
        return bool(fit.optional(key, bool, "true"))

    def text(key: str, example: str) -> str | None:
        return fit.optional(key, str, example) or None

    def seconds(key: str) -> float | None:
        return fit.attempt(key, lambda: to_si(fit.entries[key], "s")) if key in fit else None

    ends = fit.optional("window", list, '["0 s", "400 s"]')
    return FitOptions(
        parameters=fit.names("parameters", known),
        offsets=fit.names("offsets", OFFSETS),
        mask=fit.optional_quantity("mask", "s", zero=True) or 0.0,
        reference=text("reference", '"Fc=1"'),
        blank=text("blank", '"0 nM"'),
        window=None if ends is None else fit.attempt("window", lambda: as_window([to_si(end, "s") for end in ends])),
        local=fit.names("local", known),
        carry_over=switch("carry_over"),
        align=switch("align"),
        split=switch("split"),
        delay=seconds("delay") or 0.0,
        flow_rate=fit.optional_quantity("flow_rate", "m^3/s"),
    )


def as_window(ends: list[float]) -> tuple[float, float]:
    """Return two times in s as a fit's window, or raise InputError if they make none."""
    if len(ends) != 2 or not -1e30 < ends[0] < ends[1] < 1e30 or ends[1] <= 0:
        raise InputError('needs a start and a later end that is after time 0, such as "0 s" and "400 s"')
    return ends[0], ends[1]
