"""Reading a TOML document key by key, so that all of its faults are reported at once."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ...model.errors import InputError, suggest
from ..files import decode, read_bytes
from ..units import MASS_KEY, to_si

#: A stored case must open again. It spells out each corner of a chip in under 100 bytes, and so the most that a chip
#: may have in 20 MB. The rest is room for each sensor's constants.
MAX_BYTES = 50_000_000


def read_toml(path: Path) -> dict[str, Any]:
    """Return a TOML file's content. A syntax error becomes an InputError that quotes the line, with advice."""
    text, _ = decode(read_bytes(path, MAX_BYTES), path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line_number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(line_number[1]) - 1] if line_number else ""
        advice = _syntax_advice(line, str(error))
        raise InputError(f"{path}: is not valid TOML: {error}: {line.strip()[:80]!r}. {advice}") from None


def _syntax_advice(line: str, complaint: str) -> str:
    if re.search("[“”‘’„]", line):
        return "Replace the curly quotes with straight ones."
    if invisible := re.search(r"[\u00a0\u2000-\u200b\u202f\u3000\ufeff]", line):
        return f"Delete the invisible character U+{ord(invisible[0]):04X}, or type a plain space."
    if re.search("overwrite|twice", complaint):
        return "Give each key and table once."
    return 'A quantity goes in quotes, as in height = "0.1 mm".'


class Table:
    """One table of a document, with its dotted `name` there.

    A getter that meets a fault records it and returns None, so that reading can go on. All tables of a document share
    one list of `faults`, which `raise_faults` reports at the end.
    """

    def __init__(self, entries: Mapping[str, Any], name: str = "", faults: list[str] | None = None) -> None:
        self.entries = entries
        self.name = name
        self.faults = [] if faults is None else faults

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def place(self, key: str) -> str:
        """Return a key's dotted name in the document."""
        return ".".join(part for part in (self.name, key) if part)

    def fault(self, key: str, message: str) -> None:
        """Record a fault at a key. With an empty key, it is the table's as a whole."""
        self.faults.append(f"{self.place(key) or 'top level'}: {message}")

    def allow(self, keys: Iterable[str]) -> "Table":
        """Record a fault for each entry that is not among these keys. Return the table, for chained calls."""
        keys = list(keys)
        for key in self.entries:
            if key not in keys:
                self.fault(key, f"unknown key; {suggest(key, keys)}")
        return self

    def attempt[T](self, key: str, read: Callable[[], T]) -> T | None:
        """Return what `read` gives. If it raises InputError, record that as a fault at the key."""
        try:
            return read()
        except InputError as error:
            self.fault(key, str(error))
            return None

    def get(self, key: str, kind: type, example: str) -> Any:
        """Return a value that must be present, and of this type. Faults show the `example`, which is TOML."""
        value = self.entries.get(key)
        if key not in self:
            self.fault(key, f"is missing; add {key} = {example}")
        elif not isinstance(value, kind) or (isinstance(value, bool) and kind is int):
            self.fault(key, f"{value!r} is of the wrong kind; write it like {key} = {example}")
        else:
            return value
        return None

    def optional(self, key: str, kind: type, example: str) -> Any:
        """Return a value as `get` does, or None with no fault if the key is absent."""
        return self.get(key, kind, example) if key in self else None

    def table(self, key: str) -> "Table":
        """Return a table within this one. An absent one is empty, so each key that it needs is reported."""
        entries = self.optional(key, dict, "{ ... }")
        return Table(entries or {}, self.place(key), self.faults)

    def tables(self, key: str, example: str, most: int) -> list["Table"]:
        """Return a list of one to `most` tables, which messages number from 1."""
        rows = self.get(key, list, f"[{example}]")
        if rows is None:
            return []
        if not 0 < len(rows) <= most or not all(isinstance(row, dict) for row in rows):
            self.fault(key, f"needs 1 to {most} entries like {example}")
            return []
        return [Table(row, f"{self.place(key)}[{k}]", self.faults) for k, row in enumerate(rows, 1)]

    def names(self, key: str, known: Iterable[str] | None = None) -> tuple[str, ...]:
        """Return an optional list of distinct names. If `known` is given, they must be among those."""
        names = self.optional(key, list, '["name"]') or []
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            self.fault(key, "needs distinct names in quotes")
            return ()
        if known is not None:
            known = list(known)
            for name in names:
                if name not in known:
                    self.fault(key, f"'{name}' is unknown; {suggest(name, known)}")
        return tuple(names)

    def count(self, key: str, least: int, most: int) -> int | None:
        """Return a whole number from `least` to `most`."""
        value = self.get(key, int, str(least))
        if value is not None and not least <= value <= most:
            self.fault(key, f"{value} is outside the limits; use {least} to {most}")
            return None
        return value

    def quantity(
        self, key: str, unit: str, zero: bool = False, molar_mass: float | None = None, mass_key: str = MASS_KEY
    ) -> float | None:
        """Return a positive quantity, converted to `unit`. `zero` admits 0 too.

        A `molar_mass` lets a mass stand for an amount. `mass_key` is the key that a fault names when one is needed.
        """
        if key not in self:
            self.fault(key, f'is missing; add {key} = "... {unit}"')
            return None
        value = self.attempt(key, lambda: to_si(self.entries[key], unit, molar_mass, mass_key))
        if value is not None and (value < 0 or (value == 0 and not zero)):
            allowed = "zero or more" if zero else "more than zero"
            self.fault(key, f"'{self.entries[key]}' is {'negative' if value else 'zero'}; it must be {allowed}")
            return None
        return value

    def optional_quantity(self, key: str, unit: str, zero: bool = False) -> float | None:
        """Return a `quantity`, or None with no fault if the key is absent."""
        return self.quantity(key, unit, zero) if key in self else None

    def one_of(self, *keys: str) -> str | None:
        """Return which of these keys is given. Exactly one must be."""
        given = [key for key in keys if key in self]
        if len(given) != 1:
            self.fault("", f"give exactly one of {', '.join(keys)}; found {' and '.join(given) or 'none'}")
            return None
        return given[0]

    def check_format(self, newest: int) -> None:
        """Record a fault unless the `format` key is a version from 1 to `newest`."""
        version = self.get("format", int, str(newest))
        if version is not None and not 1 <= version <= newest:
            self.fault("format", f"this flowsense reads format {newest}, not {version}; upgrade flowsense")

    def raise_faults(self, source: str) -> None:
        """Raise one InputError that lists the faults of the document called `source`, if it has any."""
        if self.faults:
            count = f"{len(self.faults)} faults" if len(self.faults) > 1 else "1 fault"
            raise InputError("\n  ".join([f"{source} has {count}:", *self.faults]))
