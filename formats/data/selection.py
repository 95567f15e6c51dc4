"""Keeps the curves that a user chose among those that were read. Only a fault in one of those is an error."""

from collections.abc import Sequence
from dataclasses import replace

from ...model.errors import InputError
from ...model.response import Curve, Data
from .read_options import ReadOptions
from .sample_sheet import quoted_list
from .tables.cells import comparable
from .tables.curves import SetAside, without_set_aside

#: How many curves a message offers to choose from.
_MAX_OFFERED = 30


def choose_curves(parts: Sequence[Data], options: ReadOptions) -> list[Data]:
    """Return each part with only the curves that `options.curves` asks for, numbered as `options.sensors` says.

    If none are asked for, all are kept but those that the reader set aside. A name need be found in only one of the
    parts. Raises InputError if it is in none, or if a curve that is kept has a fault.
    """
    wanted = [str(name_or_number) for name_or_number in options.curves]
    for text in wanted:
        if not any(_matching(_names(part), text) for part in parts):
            names = [name for part in parts for name in _names(part)]
            offered = "; ".join(f"{number} '{name}'" for number, name in enumerate(names[:_MAX_OFFERED], 1))
            raise InputError(f"{parts[0].source}: --curves '{text}' matches none of: {offered}.")
    chosen_parts = []
    for part in parts:
        chosen = _keep_wanted(part, wanted) if wanted else _keep_usable(part)
        chosen_parts.append(_with_sensors(chosen, options.sensors))
    return chosen_parts


def _names(data: Data) -> list[str]:
    return [series.name for series in data.curves or data.titrations] or [reading.sample for reading in data.readings]


def _matching(names: list[str], text: str) -> list[int]:
    """Return the indices that a text picks: by a number from 1, or by a whole name, or else by a part of a name."""
    if text.isdecimal():
        return [int(text) - 1] if 1 <= int(text) <= len(names) else []
    wanted = comparable(text)
    containing = [index for index, name in enumerate(names) if wanted in comparable(name)]
    exact = [index for index in containing if comparable(names[index]) == wanted]
    return exact or containing


def _keep_wanted(data: Data, wanted: list[str]) -> Data:
    """Keep the curves, titrations or readings that the texts pick, in the order of the texts.

    A text that picks only curves which the file marks as excluded asks for those, and so lifts their marks.
    """
    names = _names(data)
    indices = list(dict.fromkeys(index for text in wanted for index in _matching(names, text)))
    notes = (*data.notes, f"Used {len(indices)} of the {len(names)} curves, as --curves asks.")
    if not data.curves and data.titrations:
        return replace(data, notes=notes, titrations=tuple(data.titrations[index] for index in indices))
    if not data.curves:
        return replace(data, notes=notes, readings=tuple(data.readings[index] for index in indices))
    curves = [data.curves[index] for index in indices]
    _refuse_faulty(curves)
    picks = [[data.curves[index] for index in _matching(names, text)] for text in wanted]
    restored = [curve for pick in picks if all(curve.stated.excluded for curve in pick) for curve in pick]
    if restored:
        listed = quoted_list([curve.name for curve in restored])
        notes = (*notes, f"Kept {listed}, which the file marks as excluded, as --curves asks.")
        curves = [with_exclusion(curve, False) if curve in restored else curve for curve in curves]
    return replace(data, curves=_as_plain_curves(curves), notes=notes)


def with_exclusion(curve: Curve, excluded: bool) -> Curve:
    """Return the curve with its mark of exclusion set or lifted."""
    return replace(curve, stated=replace(curve.stated, excluded=excluded))


def _keep_usable(data: Data) -> Data:
    """Leave out the curves that the reader set aside, with a note on each."""
    _refuse_faulty(data.curves)
    usable = without_set_aside(data.curves)
    if data.curves and not usable:
        raise InputError(f"{data.source}: has no signal, but only times and temperatures. Check --time-column.")
    notes = [
        f"Left out '{curve.name}', which {curve.reason} (see --curves)."
        for curve in data.curves
        if isinstance(curve, SetAside)
    ]
    return replace(data, curves=_as_plain_curves(usable), notes=(*data.notes, *notes))


def _refuse_faulty(curves: Sequence[Curve]) -> None:
    for curve in curves:
        if isinstance(curve, SetAside) and curve.is_faulty:
            raise InputError(curve.reason)


def _as_plain_curves(curves: Sequence[Curve]) -> tuple[Curve, ...]:
    """Return copies of the class `Curve` itself, so that one which was asked for is no longer `SetAside`."""
    return tuple(
        Curve(curve.name, curve.times, curve.values, curve.unit, curve.sensor, curve.stated, curve.file)
        for curve in curves
    )


def _with_sensors(data: Data, sensor_numbers: Sequence[int]) -> Data:
    """Give each curve its sensor, if the user numbered them. These numbers count from 1."""
    if not sensor_numbers or not data.curves:
        return data
    if len(sensor_numbers) != len(data.curves):
        raise InputError(f"{data.source}: --sensors gives {len(sensor_numbers)} numbers for {len(data.curves)} curves.")
    curves = (replace(curve, sensor=number - 1) for curve, number in zip(data.curves, sensor_numbers, strict=True))
    return replace(data, curves=tuple(curves))
