"""Warns of the options that were given, but that a kind of fit has no use for."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

#: The options that say how to treat curves over time, and that a table therefore has no use for.
CURVE_TREATMENTS = ("offsets", "mask", "reference", "blank", "window", "align", "cut", "solvent")


def unused_options_warnings(
    function: Callable[..., Any], arguments: Mapping[str, Any], used: Collection[str], what: str
) -> list[str]:
    """Return a warning that names the flag of each option that was given and is not `used`, or else no warning.

    `arguments` are those of a call of `function`, whose optional ones are looked at. So an option that is added to it
    is warned of until it is used. `what` says what is fitted, as in "a table of readings".
    """
    flags = []
    for name, parameter in inspect.signature(function).parameters.items():
        is_option = parameter.default is not parameter.empty and name != "progress" and not name.startswith("_")
        if is_option and name not in used and _asks_for_something(arguments[name], parameter.default):
            flags.append(f"--{name.replace('_', '-')}")
    return no_effect_warnings(flags, what)


def unused_offsets_warnings(offsets: Collection[str], used: Collection[str], what: str) -> list[str]:
    """Return a warning that names those of the `offsets` that are not `used`, or else no warning."""
    return no_effect_warnings([f"--offsets {name}" for name in offsets if name not in used], what)


def no_effect_warnings(flags: list[str], what: str) -> list[str]:
    """Return a warning that these flags have no effect on `what` is fitted, unless there are none."""
    if not flags:
        return []
    verb, pronoun = ("has", "it") if len(flags) == 1 else ("have", "them")
    return [f"{', '.join(flags)} {verb} no effect on {what}. Leave {pronoun} out."]


def _asks_for_something(value: Any, default: Any) -> bool:
    """Return whether a value is neither the default, nor one that switches its option off."""
    if value is None or value is False or value is default:
        return False
    if isinstance(value, str):
        return value not in (default, "none")
    if isinstance(value, Collection):
        return any(not isinstance(entry, str) or entry != "none" for entry in value)
    return bool(value != default)
