"""Parses a column's heading or a curve's name for its unit, its role, and any concentration or sensor that it gives."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ....model.errors import InputError
from ....model.quantities import CONCENTRATION, DENSITY, FLUX, RATIO
from ...units import is_unit_of, to_si
from .cells import clean

#: The seconds in each unit of time, by its name in lower case. For a clock, they are those in its first field.
TIME_UNITS = {
    **dict.fromkeys(("us", "μs"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "mm:ss", "m:ss", "min:s", "min:sec"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hh:mm", "h:mm", "hh:mm:ss", "h:mm:ss"), 3600.0),
}
_RATIO_SPELLINGS = ("ratio", "relative", "normalized", "normalised", "i/i0", "i/i_0", "1")
_COUNT_SPELLINGS = ("a.u.", "a.u", "au", "arb", "arb. units", "count", "counts")
#: The units of plate readers, by their spellings in lower case.
_END_POINT_UNITS = {
    **dict.fromkeys(("od", "o.d.", "abs", "absorbance"), "OD"),
    **dict.fromkeys(("mod", "mau"), "mOD"),
    **{unit.lower(): unit for unit in ("RFU", "RLU", "MFI", "cps")},
}
# Those of them that at the end of a name may be short for antibodies, or for modified.
_ALSO_WORDS = ("abs", "mod")
# The wavelength after such a unit: "OD450", "OD 450 nm".
_WAVELENGTH = re.compile(r"[ _]?\d{3}( ?nm)?$")
# A resistance, with its prefix: "kΩ", "MOhm".
_RESISTANCE = re.compile(r"([mkM]?)(?:Ω|[Oo]hm)")

# Any stretch of spaces, tabs or line ends.
_WHITESPACE = re.compile(r"\s+")
# The name of a time column, in lower case: "t", "x1", "elapsed time", "zeit".
_TIME_NAME = re.compile(
    r"(t|x|x values|(elapsed|rel(ative)?\.?|run|date)?[ _]?time|times|time[ _]?stamp|elapsed|zeit|temps|tiempo)"
    r"[ _.]?\d*"
)
# The end of a name such as "assay time", but not of "contact time".
_ENDS_IN_TIME = re.compile(r"(?<!contact)[ _]time$", re.I)
# Biacore and others end the two headings of a curve in their axis: "10 nM_X", "10 nM_Y".
_NAME_AND_AXIS = re.compile(r"(?P<name>.*)_(?P<axis>[xy])", re.I)
# A name, and what is in square or round brackets after it: "time [s]", "flux (mol/(m^2 s))".
_NAME_AND_BRACKETS = re.compile(r"(.*?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))", re.DOTALL)
# The start of a quantity, as in "10 nM" or ".5 nM".
_QUANTITY_START = re.compile(r"[\d.]")
# A well or a repeat, which people also put in square brackets: "A1", "rep 2".
_WELL_OR_REPEAT = re.compile(r"(well )?[A-P]\d\d?|(?i:rep(licate)?|run|cycle|no\.?|#) ?\d+")
# Any other label, such as that of a variant or a lot: "wt", "K12A", "old lot".
_LABEL = re.compile(r"[A-Za-z][\w +.-]*", re.ASCII)
# Instruments' units that flowsense does not know. They look like labels, but must not be taken for the case's unit.
_FOREIGN_UNIT = re.compile(
    r"(m|u|milli)?(deg(rees?)?|rad|riu|od|au|abs|ru|rfu|rlu)|arcsec|px|pix(els?)?|adu|db|ppm|(arb\w*\W*)?units?",
    re.I,
)
# A unit's name in any letter case, with any prefix, as a word of a text: "Volts DC", "nAmp", "Response Units".
_UNIT_IN_WORDS = re.compile(
    r"\b(?:(?i:(femto|pico|nano|micro|milli|kilo|mega|[fpnumk])?"
    r"((volt|amp|ampere|ohm|mho|watt|farad|coulomb|newton|pascal|kelvin|gram|meter|metre|degree|radian|count)s?"
    r"|siemens|hertz|hz|celsius|percent|units|absorbance|v(dc|ac|pp|rms)))|[pnum][WFCN])\b"
)
# The name of a run with no analyte: "blank", "Buffer 2".
_BLANK = re.compile(r"(?<![a-z])(blank|buffer)(?![a-z])", re.I)
# A heading that ends in one letter or digit in brackets, before any axis: "10 nM (1)", "10 nM [B]_Y".
_NAME_AND_MARK = re.compile(r"(?P<name>.*)[\[(](?P<mark>[A-Za-z\d])[\])](?:_[xyXY])?")
# A name and its last word, which may be a unit: "time in s", "time/s", "current_nA".
_NAME_AND_LAST_WORD = re.compile(r"(.+?)(?:\s+in\s+|\s*[_/,]\s*|\s+)(\S+)")
# A current, a voltage or a conductance, in lower case: "na", "mv", "us". An "s" or "ms" is left to be a time.
_ELECTRICAL_UNIT = re.compile(r"([fpnuμm]?)(a|v)|([pnuμ])(s)")
# A molar unit: "M", "nM".
_MOLAR_UNIT = re.compile(r"[fpnuμm]?M")
# One with a prefix, in any letter case: "nM", "NM", "um".
_PREFIXED_MOLAR = re.compile(r"[fpnuμ]m", re.I)
# The word for a concentration in a heading: "Conc.", "concentrations".
_CONCENTRATION_WORD = re.compile(r"conc(entrations?|n?\.?)", re.I)
# A heading with that word, which cannot be a curve's name: "analyte conc".
_PLAIN_CONCENTRATION = re.compile(rf"((analyte|sample|molar) )?{_CONCENTRATION_WORD.pattern}", re.I)
# What parts the words of a heading such as "Analyte_concentration (nanomolar)" or "conc./nM", but not "ug/mL".
_BETWEEN_WORDS = re.compile(r"[\s_,()\[\]]+|(?<![gl])/|(?<=[a-z])(?=Conc)")
#: The prefixes of units, as they are spelt out.
_PREFIXES = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m"}
# A molar unit or one by mass, once its prefixes are short: "umolar", "uM", "ng per ml", "ugrams per mliter".
_SPELT_MOLAR = re.compile(r"(?<!\S)(?P<prefix>[fpnuμm])(?:m|molar)(?!\S)", re.I)
_SPELT_PER_VOLUME = re.compile(
    r"(?<!\S)(?P<prefix>[fpnuμm]?)(?P<amount>g|mol)(?:rams?|es?)?"
    r"(?: per | |/)(?P<volume>[um]?l)(?:iter|itre)?(?!\S)",
    re.I,
)
# The unit with no prefix. It is not the first word of "molar concentration", nor the end of "u M".
_PLAIN_MOLAR = re.compile(r"(?<= )(?<!(?<!\S)\S )(?:M|(?i:molar))(?!\S)")
# A concentration within a name: "2 nM", "0,5_uM", "1e-3 mg/mL".
_CONCENTRATION = re.compile(
    r"(?<![\w.,])(?P<number>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[ _]?"
    r"(?P<unit>[fpnuμm]?m|[fpnuμm]?(?:mol|g)/(?:[mu]?l|m\^?3))(?![a-z0-9])",
    re.I,
)
# What is left of a µ that was decoded wrongly or replaced: "┬╡", "Âμ", "?", "__", "%C2%B5", "#U00b5". `clean` has
# turned the ¼ of "Î¼" into three characters. Dashes, quotes and the Greek letters in proteins' names are meant as such.
_SPOILT_SIGN = r"(?:1\u20444|[^\x00-\x7f\u2010-\u2015\u2018\u2019αβγ]|\?|%[\dA-F]{2}|#U[\da-f]{4})"
# A run of such signs, perhaps with a stray letter on either side, or else the underscores that replaced them.
_SPOILT_MICRO = rf"(?:[a-z]?{_SPOILT_SIGN}{{1,8}}[a-z]?|_{{1,3}})"
# A unit of concentration with such a prefix, and not with a sound one: "?M", "┬╡g/mL", or one in Cyrillic.
_SPOILT_UNIT = re.compile(rf"(?![μ\u039c](?:[Mm]|g/)){_SPOILT_MICRO}(?:[Mm\u041c]|(?:mol|g)/\S?[lL])(?![A-Za-z0-9])")
# A number with such a unit: "0.4 ?M".
_SPOILT_CONCENTRATION = re.compile(rf"(?<![^\W_])\d+(?:[.,]\d+)?[ _]?+{_SPOILT_UNIT.pattern}")
# A concentration in a spelling that is not read: "4 microM", "4 nanomolar", "4 NM", and a file name's "4 ug_ml".
_MISSPELT_CONCENTRATION = re.compile(
    r"(?<![^\W_])\d+(?:[.,]\d+)?[ _]?"
    r"(?:[NU]M|(?i:(?:milli|micro|nano|pico)m(?:olar)?|[pnuμm]?molar|[pnuμm]g[ _-]?(?:per[ _-]?)?ml))(?![A-Za-z0-9])"
)
# An underscore that stands for a space before a number, as in "mAb_10nM".
_UNDERSCORE_BEFORE_DIGIT = re.compile(r"_(?=\d)")
#: A number whose comma may be a decimal mark or a thousands separator: "1,250".
AMBIGUOUS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}\b")
# The two halves of a number with a space between its thousands: "1 " and "000".
_BEFORE_THOUSANDS_SPACE = re.compile(r"\d $")
_AFTER_THOUSANDS_SPACE = re.compile(r"0\d\d")
# What stands before the thousands in "1'000", and before the exponent in "10^3" and "4x10^-7".
_BEFORE_THOUSANDS_APOSTROPHE = re.compile(r"\d['\u2019]$")
_BEFORE_EXPONENT = re.compile(r"\d(\^|\*\*)[-+]?$")
# What stands before the denominator of "½", which `clean` spells with a fraction slash.
_BEFORE_DENOMINATOR = re.compile(r"\d[\u2044\u2215]$")
# The same where the exponent is not raised, as in "10-7 M". It counts only with M, since "10-7 nM" may be well 10.
_BEFORE_FLAT_EXPONENT = re.compile(r"(?<!\d)10[-\u2013]$")
# The text before a concentration, if it ends in another number: "Ag_" and "12_" in "Ag_12_5nM".
_JOINED_NUMBER = re.compile(r"(?P<before>|.*[\s_(\[=-])(?P<number>\d{1,3}[-_/])")
# A well or a count, in which the names of one series may differ: "B1", "07".
_WELL_OR_COUNT = re.compile(r"[A-P]?\d+")
#: The steps of a dilution are whole factors to within this share. Two digits, as in 1.6 for 1.5625, are off by 2.4%.
_DILUTION_TOLERANCE = 0.03
# Brackets with nothing in them: "()", "[ ]".
_EMPTY_BRACKETS = re.compile(r"\(\s*\)|\[\s*\]")
# A sensor's number within a name: "sensor_2", "Ch 3", but not the concentration in "channel 10 nM".
_SENSOR = re.compile(r"(?<![a-z])(?:sensor|channel|ch)[ _#-]?(\d+)(?![\d.,]|\s*[fpnuμ]m)", re.I)
# A short form that counts only as a whole name: "S2".
_SHORT_SENSOR = re.compile(r"s[ _]?(\d+)", re.I)


@dataclass(frozen=True)
class Heading:
    """A column's name, its unit as written or None, and whether the column holds times."""

    name: str
    unit: str | None
    is_time: bool


def parse_headings(cells: Sequence[str]) -> list[Heading]:
    """Parse a header's cells, each as `parse_heading` does unless its neighbours show that it marks a repeat.

    Alone, "10 nM (1)" is a ratio and "10 nM (A)" a current. Beside "10 nM (2)" or "10 nM (B)" they are names.
    """
    matches = [_NAME_AND_MARK.fullmatch(clean(cell)) for cell in cells]
    # The letter after a time is always its unit.
    matches = [None if match and _TIME_NAME.fullmatch(match["name"].strip().lower()) else match for match in matches]
    marks_by_name: dict[str, set[str]] = defaultdict(set)
    for match in filter(None, matches):
        marks_by_name[match["name"]].add(match["mark"])
    repeats = [marks for marks in marks_by_name.values() if len(marks) > 1 and not all(map(is_unit, marks))]
    repeat_marks = set().union(*repeats)
    return [
        parse_heading(cell, has_no_unit=bool(match and match["mark"] in repeat_marks))
        for cell, match in zip(cells, matches, strict=True)
    ]


def parse_heading(cell: str, has_no_unit: bool = False) -> Heading:
    """Split a header's cell, such as "Time (min)" or "10 nM_Y", into a name and a unit, and see if it is a time.

    If it is known that the cell `has_no_unit`, any brackets stay in the name.
    """
    text = _WHITESPACE.sub(" ", clean(cell).lstrip("#").strip())
    with_axis = _NAME_AND_AXIS.fullmatch(text)
    if with_axis:
        text = with_axis["name"].strip()
    name, unit = (text, None) if has_no_unit else _split_unit(text)
    # The axis may also stand before the unit, as in "10 nM_Y [RU]".
    if unit and (axis_before_unit := _NAME_AND_AXIS.fullmatch(name)):
        with_axis = axis_before_unit
        name = axis_before_unit["name"]
    if with_axis:
        return Heading(name, unit, is_time=with_axis["axis"].lower() == "x")
    if unit is None and len(name) > 1 and name.lower() in TIME_UNITS:  # a heading such as "seconds"
        return Heading("time", name, is_time=True)
    has_time_unit = unit is not None and unit.lower() in TIME_UNITS
    if unit and not has_time_unit and signal_unit(unit):
        return Heading(name, unit, is_time=False)
    is_time = bool(_TIME_NAME.fullmatch(name.lower()) or (has_time_unit and _ENDS_IN_TIME.search(name)))
    return Heading(name, unit, is_time)


def _split_unit(text: str) -> tuple[str, str | None]:
    """Return a heading's name and its unit, or the whole text and None."""
    if of_concentrations := _split_concentration_unit(text):
        return of_concentrations
    if match := _NAME_AND_BRACKETS.fullmatch(text):
        name, in_square, in_round = match.groups()
        inside = (in_round if in_square is None else in_square).strip()
        # Brackets can hold a remark, a well or a concentration, which belongs to the name.
        is_remark = _QUANTITY_START.match(inside) or _WELL_OR_REPEAT.fullmatch(inside) or _CONCENTRATION.search(inside)
        is_square_unit = bool(in_square) and not is_remark and not _labels_a_run(inside, name)
        if _TIME_NAME.fullmatch(name.lower()) or is_unit(inside) or is_square_unit or _is_spoilt_unit(inside):
            return name, inside or None
    elif match := _NAME_AND_LAST_WORD.fullmatch(text):
        name, last_word = match.groups()
        if _TIME_NAME.fullmatch(name.lower()):
            ends_in_unit = last_word.lower() in TIME_UNITS
        else:
            # One letter is part of a name, as in "sensor A".
            ends_in_unit = len(last_word) > 1 and last_word.lower() not in _ALSO_WORDS and bool(signal_unit(last_word))
        if ends_in_unit:
            return name, last_word
    return text, None


def _split_concentration_unit(text: str) -> tuple[str, str] | None:
    """Return the name and the unit of a heading of concentrations, wherever that unit stands and however it is spelt.

    "Analyte_concentration_micromolar" gives "Analyte concentration" and "uM". Any other heading gives None, as does a
    curve's name such as "Conc 5 nM".
    """
    words = [word for word in _BETWEEN_WORDS.split(text) if word and word.lower() != "in"]
    if not any(map(_CONCENTRATION_WORD.fullmatch, words)) or any(word[0].isdigit() for word in words):
        return None
    spaced = " ".join(words)
    for prefix, symbol in _PREFIXES.items():
        spaced = re.sub(f"{prefix} ?(?=m|gram|lit)", symbol, spaced, flags=re.I)
    if match := _SPELT_PER_VOLUME.search(spaced):
        unit = f"{match['prefix']}{match['amount']}/{match['volume']}".lower()
    elif match := _SPELT_MOLAR.search(spaced):
        unit = f"{match['prefix'].lower()}M"
    elif match := _PLAIN_MOLAR.search(spaced):
        unit = "M"
    else:
        return None
    name = " ".join((spaced[: match.start()] + spaced[match.end() :]).split())
    is_length = match[0] == "nm" and not _PLAIN_CONCENTRATION.fullmatch(name)  # as in "low conc (nm)"
    return None if is_length else (name, unit)


def names_concentrations(heading: Heading) -> bool:
    """Return whether a heading is that of a column of concentrations, of the analyte or of anything else."""
    words = heading.name.replace("_", " ").split()
    has_word = any(_CONCENTRATION_WORD.fullmatch(word) or word.lower() in ("analyte", "dose") for word in words)
    return has_word and bool(heading.unit and concentration_unit(heading.unit))


def _labels_a_run(text: str, name: str) -> bool:
    """Return whether the `text` in brackets is a label and no unit, as the "wt" of "10 nM [wt]" is.

    It can be only after a `name` that is a run's, with a concentration or a word for a blank.
    """
    names_a_run = any(_find_concentrations(name)) or _BLANK.search(name)
    is_word = _LABEL.fullmatch(text) and not _FOREIGN_UNIT.fullmatch(text) and not _UNIT_IN_WORDS.search(text)
    return bool(names_a_run and is_word and not is_unit_of(text, text))


def _is_spoilt_unit(text: str) -> bool:
    """Return whether a text is a unit of concentration whose µ was garbled. One that ends in m is a length."""
    return not text.endswith("m") and bool(_SPOILT_UNIT.fullmatch(text))


def is_unit(text: str) -> bool:
    """Return whether a text is a unit of time, of a signal or of concentration."""
    return text.lower() in TIME_UNITS or signal_unit(text) is not None or concentration_unit(text) is not None


def signal_unit(text: str) -> str | None:
    """Return the proper spelling of a signal's unit, whatever its letter case, or None if it is no such unit."""
    lower = clean(text).lower()
    if lower in _RATIO_SPELLINGS:
        return RATIO
    if lower in _COUNT_SPELLINGS:
        return "count"
    if end_point_unit := _END_POINT_UNITS.get(_WAVELENGTH.sub("", lower)):
        return end_point_unit
    if resistance := _RESISTANCE.fullmatch(clean(text)):
        return f"{resistance[1]}ohm"
    if lower in ("ru", "ru/s"):
        return lower.replace("ru", "RU")
    if _ELECTRICAL_UNIT.fullmatch(lower):
        prefix = lower[:-1].replace("μ", "u")
        return prefix + lower[-1].upper()
    if "m" in lower and any(is_unit_of(lower, target, molar_mass=1.0) for target in (DENSITY, FLUX)):
        return lower
    return None


def unit_as_name(name: str) -> str | None:
    """Return the plate reader's unit with which a column's name starts, as "OD450" and "RFU 2" do, or None."""
    first_word = re.split(r"[\s\d_(]", name.lower(), maxsplit=1)[0]
    return _END_POINT_UNITS.get(first_word)


def concentration_unit(text: str) -> str | None:
    """Return a unit of concentration, such as "nM" or "ug/ml", in a spelling that parses, or None if it is none."""
    if _MOLAR_UNIT.fullmatch(text):
        return text
    if "/" in text and is_unit_of(text.lower(), CONCENTRATION, molar_mass=1.0):
        return text.lower()
    return None


def spelt_concentration_unit(text: str) -> str | None:
    """As `concentration_unit`, for a text that can only be a concentration's unit. There, NM and nm are nanomolar."""
    return text[0].lower() + "M" if _PREFIXED_MOLAR.fullmatch(text) else concentration_unit(text)


def _find_concentrations(name: str) -> Iterator[tuple[re.Match[str], str]]:
    """Yield each concentration in a name, and its unit properly spelt. A match's `string` is the name, tidied."""
    for match in _CONCENTRATION.finditer(_UNDERSCORE_BEFORE_DIGIT.sub(" ", clean(name))):
        unit = match["unit"]
        # A name all in one letter case may write nM as nm or NM. In a name of mixed case, nm is a wavelength.
        if "/" not in unit and (name.islower() or name.isupper()):
            unit = unit[:-1].lower() + "M"
        if spelling := concentration_unit(unit):
            yield match, spelling


def concentrations_in(name: str) -> list[str]:
    """Return the concentrations that a name states, as text: "Cycle 5 cd16 2 nM" gives ["2 nM"].

    Raises InputError if a number could be read in two ways, as "1,250" and "1 000" can, or if a unit is illegible.
    """
    concentrations = []
    for match, unit in _find_concentrations(name):
        number = match["number"]
        if AMBIGUOUS_COMMA.fullmatch(number):
            raise InputError(f"'{number}' in '{name}' could be a decimal or thousands. Pass --concentrations.")
        before = match.string[: match.start()]
        # The ¼ of a garbled µ is no fraction.
        if _BEFORE_DENOMINATOR.search(before) and not _spoilt_concentration(name):
            raise InputError(f"'{name}' seems to have a fraction. Write it like 0.5 uM, or pass --concentrations.")
        if _BEFORE_EXPONENT.search(before) or (unit == "M" and _BEFORE_FLAT_EXPONENT.search(before)):
            raise InputError(f"'{name}' seems to have a power of ten. Write it like 4e-7 M, or pass --concentrations.")
        if _BEFORE_THOUSANDS_APOSTROPHE.search(before):
            raise InputError(f"'{name}' seems to have an apostrophe between thousands. Pass --concentrations.")
        if _AFTER_THOUSANDS_SPACE.fullmatch(number) and _BEFORE_THOUSANDS_SPACE.search(before):
            raise InputError(f"'{name}' seems to have a space between thousands. Pass --concentrations.")
        concentrations.append(f"{number.replace(',', '.')} {unit}")
    illegible = _spoilt_concentration(name)
    if not illegible and not concentrations:
        illegible = _MISSPELT_CONCENTRATION.search(clean(name))
    if illegible:
        raise InputError(
            f"The unit of '{illegible[0]}' in '{name}' cannot be read. Write it as uM or nM, or pass --concentrations."
        )
    return concentrations


def _spoilt_concentration(name: str) -> re.Match[str] | None:
    """Return the first concentration in a name whose µ has been turned into something else, or None."""
    # In a name with capitals, a small m is a metre.
    has_capitals = any(letter.isascii() and letter.isupper() for letter in name)
    matches = _SPOILT_CONCENTRATION.finditer(clean(name))
    return next((match for match in matches if not (has_capitals and match[0].endswith("m"))), None)


def concentration_in(name: str, molar_mass: float | None) -> float | None:
    """Return the one concentration that a name states, in mol/m^3, or None if it states none or several.

    `molar_mass`, in kg/mol, converts a concentration by mass.
    """
    concentrations = {to_si(text, CONCENTRATION, molar_mass) for text in concentrations_in(name)}
    return concentrations.pop() if len(concentrations) == 1 else None


def possible_fractions(names: Sequence[str]) -> list[str]:
    """Return the names whose concentration may be only the end of a number, as the 5 nM of "Ag_12_5nM" may.

    A number just before the concentration mostly counts runs or wells. It may be part of the concentration in "0_4 uM"
    and "1/2 uM", or if another name has its concentration in that number's place, as "Ag_25nM" does. It may also
    be if the names make more sense together as decimals, as "Ag_12_5nM" and "Ag_6_25nM" do.
    """
    # A match's own string has spaces for underscores, so the text is cut from the name, where positions are the same.
    found = [
        (name, clean(name)[: match.start()], match["number"])
        for name in names
        for match, _ in _find_concentrations(name)
    ]
    all_starts = {start for _, start, _ in found}
    in_doubt = set()
    halves_by_series: dict[str, dict[str, tuple[str, str]]] = defaultdict(dict)
    for name, start, number in found:
        joined = _JOINED_NUMBER.fullmatch(start)
        if not joined:
            continue
        if joined["number"] in ("0_", "0-") or start.endswith("/") or joined["before"] in all_starts:
            in_doubt.add(name)
        if number.isdigit():
            halves_by_series[_WELL_OR_COUNT.sub("", joined["before"])][name] = (joined["number"][:-1], number)
    for halves in halves_by_series.values():
        if _seem_to_be_decimals(set(halves.values())):
            in_doubt.update(halves)
    return [name for name in names if name in in_doubt]


def _seem_to_be_decimals(halves: set[tuple[str, str]]) -> bool:
    """Return whether pairs such as ("12", "5") and ("6", "25") are likelier decimals than counts and concentrations.

    They are if they make a dilution series as decimals, or if the first numbers do not count up and the second ones
    vary as decimal places do.
    """
    if any(whole != str(int(whole)) for whole, _ in halves):  # "01" is a count
        return False
    places = {digits for _, digits in halves}
    padded = {digits for digits in places if len(digits) > 1 and digits.endswith("0")}
    # Decimals end in a zero only to be as long as the others.
    if padded and (padded == places or len(set(map(len, places))) > 1):
        return False
    values = sorted({float(f"{whole}.{digits}") for whole, digits in halves} - {0.0})
    steps = [high / low for low, high in pairwise(values)]
    if steps and all(round(step) > 1 and abs(step / round(step) - 1) < _DILUTION_TOLERANCE for step in steps):
        return True
    counts = {int(whole) for whole, _ in halves}
    has_gaps = max(counts) - min(counts) >= len(counts)
    return has_gaps and len(places) > 1 and not padded


def without_concentration(name: str) -> str:
    """Return a name without its last concentration, and without the brackets or punctuation that leaves behind."""
    if matches := [match for match, _ in _find_concentrations(name)]:
        last = matches[-1]
        name = last.string[: last.start()] + last.string[last.end() :]
    words = _EMPTY_BRACKETS.sub("", name).split()
    return " ".join(words).rstrip(" _-:,;/=@").lstrip(" _-:,;/")


def sensor_in(name: str) -> tuple[int | None, str]:
    """Return the sensor that a name gives, from 0, and the rest of the name.

    "10 nM sensor_2" gives (1, "10 nM"). A name with no sensor gives None and itself.
    """
    match = _SENSOR.search(name) or _SHORT_SENSOR.fullmatch(name)
    if not match:
        return None, name
    rest = name[: match.start()] + name[match.end() :]
    return int(match[1]) - 1, rest.strip(" _-:,/")
