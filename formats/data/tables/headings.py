"""What a column's heading says: its role, its name, its unit, and perhaps a concentration."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ....model.errors import InputError
from ....model.quantities import CONCENTRATION, DENSITY, FLUX, RATIO
from ...units import is_unit_of, to_si
from .cells import clean

#: Seconds in each unit. For a clock, in its first field.
TIME_UNITS = {
    **dict.fromkeys(("us", "μs"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "mm:ss", "m:ss", "min:s", "min:sec"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hh:mm", "h:mm", "hh:mm:ss", "h:mm:ss"), 3600.0),
}
_TIME = re.compile(
    r"(t|x|(elapsed|rel(ative)?\.?|run|date)?[ _]?time|times|time[ _]?stamp|elapsed|zeit|temps|tiempo)[ _.]?\d*"
)
_BRACKETS = re.compile(r"(.*?)\s*(?:\[(.*)\]|\(((?:[^()]|\([^()]*\))*)\))", re.DOTALL)
_SUFFIX = re.compile(r"(.+?)(?:\s+in\s+|\s*[_/,]\s*|\s+)(\S+)")
_MOLAR = re.compile(
    r"(?<![\w.,])(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[ _]?([fpnuμm]?m|[fpnuμm]?(?:mol|g)/(?:[mu]?l|m\^?3))(?![a-z0-9])",
    re.I,
)


@dataclass(frozen=True)
class Heading:
    name: str
    unit: str | None  # as written
    time: bool


def parse_heading(cell: str) -> Heading:
    text = re.sub(r"\s+", " ", clean(cell).lstrip("#").strip())
    # Biacore and others end the two headings of a curve in _X and _Y.
    axis = re.fullmatch(r"(.*)_([xy])", text, re.I)
    name, unit = _split_unit(axis[1].strip() if axis else text)
    if unit and (inner := re.fullmatch(r"(.*)_([xy])", name, re.I)):
        axis, name = inner, inner[1]
    if axis:
        return Heading(name, unit, axis[2].lower() == "x")
    if unit is None and len(name) > 1 and name.lower() in TIME_UNITS:
        return Heading("time", name, True)
    if unit and unit.lower() not in TIME_UNITS and signal_unit(unit):
        return Heading(name, unit, False)
    named = re.search(r"(?<!contact)[ _]time$", name, re.I)
    return Heading(name, unit, bool(_TIME.fullmatch(name.lower()) or (named and unit and unit.lower() in TIME_UNITS)))


def _split_unit(text: str) -> tuple[str, str | None]:
    if match := _BRACKETS.fullmatch(text):
        name, square, round_ = match.groups()
        inside = (round_ if square is None else square).strip()
        # Brackets can hold a remark, a well or a concentration, which belongs to the name.
        if _TIME.fullmatch(name.lower()) or is_unit(inside) or (square and not re.match(r"[\d.]", inside)):
            return name, inside or None
    elif match := _SUFFIX.fullmatch(text):
        name, last = match.groups()
        if last.lower() in TIME_UNITS if _TIME.fullmatch(name.lower()) else len(last) > 1 and signal_unit(last):
            return name, last
    return text, None


def is_unit(text: str) -> bool:
    return text.lower() in TIME_UNITS or signal_unit(text) is not None or concentration_unit(text) is not None


def signal_unit(text: str) -> str | None:
    """The proper spelling of a signal's unit, whatever its letter case. None if it is no such unit."""
    low = clean(text).lower()
    if low in ("ratio", "relative", "normalized", "normalised", "i/i0", "i/i_0", "1"):
        return RATIO
    if low in ("a.u.", "a.u", "au", "arb", "arb. units", "count", "counts"):
        return "count"
    if low in ("ru", "ru/s"):
        return "RU" + low[2:]
    if match := re.fullmatch(r"([fpnuμm]?)(a|v)|([pnuμ])(s)", low):
        return (match[1] or match[3] or "").replace("μ", "u") + low[-1].upper()
    return low if "m" in low and any(is_unit_of(low, own, molar_mass=1.0) for own in (DENSITY, FLUX)) else None


def concentration_unit(text: str) -> str | None:
    if re.fullmatch(r"[fpnuμm]?M", text):
        return text
    return text.lower() if "/" in text and is_unit_of(text.lower(), CONCENTRATION, molar_mass=1.0) else None


def _concentrations(name: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each that a name states, with its unit properly spelt. A match's `string` is the name, tidied."""
    for match in _MOLAR.finditer(re.sub(r"_(?=\d)", " ", clean(name))):
        unit = match[2]
        # In a name of mixed case, nm is a wavelength.
        if "/" not in unit and (name.islower() or name.isupper()):
            unit = unit[:-1].lower() + "M"
        if known := concentration_unit(unit):
            yield match, known


def concentrations_in(name: str) -> list[str]:
    """Those that a name such as "Cycle 5 cd16 2 nM" states, as text."""
    found = []
    for match, unit in _concentrations(name):
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            raise InputError(f"'{match[1]}' in '{name}' could be a decimal or thousands. Pass --concentrations.")
        if re.fullmatch(r"0\d\d", match[1]) and re.search(r"\d $", match.string[: match.start()]):
            raise InputError(f"'{name}' seems to have a space between thousands. Pass --concentrations.")
        found.append(f"{match[1].replace(',', '.')} {unit}")
    return found


def concentration_in(name: str, molar_mass: float | None) -> float | None:
    """The one concentration that a name states, in mol/m^3."""
    found = {to_si(text, CONCENTRATION, molar_mass) for text in concentrations_in(name)}
    return found.pop() if len(found) == 1 else None


def without_concentration(name: str) -> str:
    """What is left of a name without its last concentration."""
    for match, _ in reversed(list(_concentrations(name))):
        name = match.string[: match.start()] + match.string[match.end() :]
        break
    return " ".join(re.sub(r"\(\s*\)|\[\s*\]", "", name).split()).rstrip(" _-:,;/=@").lstrip(" _-:,;/")


def sensor_in(name: str) -> tuple[int | None, str]:
    """The sensor, from 0, that a name such as "10 nM sensor_2" gives, and the rest of the name."""
    match = re.search(r"(?<![a-z])(?:sensor|channel|ch)[ _#-]?(\d+)(?![\d.,]|\s*[fpnuμ]m)", name, re.I)
    match = match or re.fullmatch(r"s[ _]?(\d+)", name, re.I)
    if not match:
        return None, name
    return int(match[1]) - 1, (name[: match.start()] + name[match.end() :]).strip(" _-:,/")
