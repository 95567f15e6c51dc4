"""The curves that a user chose among those that were read. Only these are judged."""

from collections.abc import Sequence
from dataclasses import replace

from ...model.errors import InputError
from ...model.response import Curve, Data
from .read_options import ReadOptions
from .tables.curves import SetAside


def without_asides(curves: Sequence[Curve]) -> list[Curve]:
    return [curve for curve in curves if not isinstance(curve, SetAside)]


def choose(parts: Sequence[Data], options: ReadOptions) -> list[Data]:
    """A name need be found in only one of the parts."""
    wanted = [str(own) for own in options.curves]
    matches = [
        {text: _matching([c.name for c in data.curves or data.titrations], text) for text in wanted} for data in parts
    ]
    for text in wanted:
        if not any(own[text] for own in matches):
            names = [curve.name for data in parts for curve in data.curves or data.titrations]
            listing = "; ".join(f"{k} '{name}'" for k, name in enumerate(names[:30], 1))
            raise InputError(f"{parts[0].source}: --curves '{text}' matches none of: {listing}.")
    chosen = [list(dict.fromkeys(k for own in found.values() for k in own)) if wanted else None for found in matches]
    return [_chosen(data, own, options) for data, own in zip(parts, chosen, strict=True)]


def _matching(names: list[str], text: str) -> list[int]:
    if text.isdecimal():
        return [k for k in range(len(names)) if k + 1 == int(text)]
    matches = [k for k, name in enumerate(names) if text.lower() in name.lower()]
    return [k for k in matches if names[k].lower() == text.lower()] or matches


def _chosen(data: Data, chosen: list[int] | None, options: ReadOptions) -> Data:
    curves, notes = list(data.curves), list(data.notes)
    if chosen is not None:
        notes.append(f"Used {len(chosen)} of the {len(curves or data.titrations)} curves, as --curves asks.")
        if not curves:
            return replace(data, notes=tuple(notes), titrations=tuple(data.titrations[k] for k in chosen))
        curves = [curves[k] for k in chosen]
    for curve in curves:
        if isinstance(curve, SetAside) and curve.fault:
            raise InputError(curve.reason)
        if isinstance(curve, SetAside) and chosen is None:
            notes.append(f"Left out '{curve.name}', which {curve.reason} (see --curves).")
    if chosen is None and curves and not (curves := without_asides(curves)):
        raise InputError(f"{data.source}: has no signal, but only times and temperatures. Check --time-column.")
    if options.sensors and curves:
        if len(options.sensors) != len(curves):
            raise InputError(f"{data.source}: --sensors gives {len(options.sensors)} numbers for {len(curves)} curves.")
        curves = [replace(curve, sensor=number - 1) for curve, number in zip(curves, options.sensors, strict=True)]
    plain = (Curve(c.name, c.times, c.values, c.unit, c.sensor, c.stated, c.file) for c in curves)
    return replace(data, curves=tuple(plain), notes=tuple(notes))
