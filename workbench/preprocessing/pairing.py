"""Decides which curves are references or blanks, and which of those goes with each of the other curves."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ...estimation.data.processing import resting_level
from ...formats.data.sample_sheet import quoted_list
from ...formats.data.tables.cells import comparable
from ...formats.data.tables.headings import concentrations_in, parse_heading
from ...model.errors import InputError
from ...model.response import Curve

# A concentration's unit, in lower case: "nm", "ug/ml".
_UNIT = r"(?:[fpnuμm]?m|[nuμm]?g/[mu]?l)\b"
# One part of a name that is in lower case.
_TOKEN = re.compile(
    rf"\d[\d.]*(?:e[-+]?\d+)? ?{_UNIT}"  # a concentration: "2.5 nm"
    rf"|[^\W\d_]+(?:[:=#] ?| )?\d+(?:-\d+)?(?![\d.]| ?{_UNIT})"  # a word with its number: "fc=2-1", "cycle: 5"
    r"|[^\W\d_]+"  # a word
    r"|\d[\d.]*"  # a number
)
# What may stand between a word and its number, as in "Cycle: 5" and "Fc=1".
_SEPARATOR = re.compile("[ :=#]")
# A run of digits: the "12" of "A12".
_DIGITS = re.compile(r"\d+")
# "Ref" or "reference", but not in "ref subtracted" or "reference-corrected".
_REFERENCE_WORD = re.compile(r"(?<![a-z])(reference|ref)(?![a-z])(?![ .-]*(sub|corr))", re.I)
# The first flow cell, which is commonly the reference: "Fc=1", "Channel 1", but not "Fc=2-1" or "Fc=12".
_FIRST_CELL = re.compile(r"(?<![a-z0-9-])(?:fc|flow ?cell|ch|channel|cell|spot)[ :=]*1(?![a-z0-9-])", re.I)

#: A curve's strength is this percentile of its distance from rest, so that spikes do not count.
_STRENGTH_PERCENTILE = 80
#: Curves that are called references look like a reference cell if they are under this share of the others' strength.
#: For the first flow cell the name says less, and the share is lower. Both are empirical.
_NAMED_REFERENCE_SHARE = 0.7
_FIRST_CELL_SHARE = 0.5


def matching(names: Sequence[str], text: str) -> list[int]:
    """Return the indices of the names that have `text` in them, in any letter case.

    The text counts as whole words if any name has it so. Otherwise it counts anywhere but inside a number: "0 nM" is
    not in "10 nM".
    """
    escaped = re.escape(" ".join(text.split()))
    as_whole_words = rf"(?<![^\W_])(?<!\d[.,-]){escaped}(?![^\W_]|[.,-]\d)"  # "Fc=2" in "Fc=2 x", not in "Fc=2-1"
    outside_numbers = rf"(?<![\d.]){escaped}(?!(?<=\d)[.-]?\d)"  # "ref" in "Reference"
    for pattern in (as_whole_words, outside_numbers):
        indices = [index for index, name in enumerate(names) if re.search(pattern, name, re.I)]
        if indices:
            return indices
    return []


def named_by(names: Sequence[str], text: str, flag: str) -> list[int]:
    """Return the indices of the names that a user's text picks: those that it is the whole of, or else as `matching`.

    A micro sign may be typed as u, and a heading's unit may follow the name. If none is picked, the InputError names
    the `flag`, such as "--exclude", and lists the names.
    """
    spellings = [_plain_spelling(name) for name in names]
    for wanted in (text, parse_heading(text).name):
        spelling = _plain_spelling(wanted)
        if not spelling:
            continue
        indices = (
            [index for index, name in enumerate(names) if name == wanted]
            or [index for index, name in enumerate(spellings) if name == spelling]
            or matching(spellings, spelling)
        )
        if indices:
            return indices
    raise InputError(f"{flag} '{text}' is in none of the names: {quoted_list(list(dict.fromkeys(names)))}.")


def _plain_spelling(text: str) -> str:
    return " ".join(comparable(text).replace("μ", "u").split())


def reference_for(curve: Curve, references: list[Curve], positions: dict[Curve, int]) -> Curve:
    """Return the reference that goes with a curve: that of its cycle, concentration and file, with the closest name.

    `positions` gives the position of every curve in the data, and a tie goes to the nearest. Raises InputError if it is
    not clear which reference is meant.
    """
    if len(references) == 1:
        return references[0]
    candidates = _narrowed(curve, references, _cycle, _concentration_label, _file)
    candidates = _most_alike(curve, candidates, _tokens)
    candidates = _most_alike(curve, candidates, _numbers)

    concentration = _concentration_label(curve)
    if concentration is None:
        is_unclear = len(candidates) > 1
    else:
        best = candidates[0]
        shares_cycle = len(candidates) == 1 and _cycle(curve) is not None and _cycle(best) == _cycle(curve)
        is_unclear = _concentration_label(best) not in (concentration, None) and not shares_cycle
    if is_unclear:
        names = [reference.name for reference in references]
        raise InputError(
            f"It is not clear which reference goes with '{curve.name}', among {quoted_list(names)}. "
            "Give partners the same concentration or number in their names, or choose with --curves."
        )
    return min(candidates, key=lambda reference: (abs(positions[reference] - positions[curve]), positions[reference]))


def blanks_for(curve: Curve, blanks: list[Curve]) -> list[Curve]:
    """Return the blanks to average for a curve: those of its cycle, sample, ligand and file, with the closest names."""
    candidates = _narrowed(curve, blanks, _cycle, _sample, _ligand, _file)
    return _most_alike(curve, candidates, _tokens)


def likely_reference(curves: Sequence[Curve]) -> str | None:
    """Return the text to give --reference, if some curves are named like a reference cell and have weak signals."""
    curves = [curve for curve in curves if not curve.stated.reference]
    strengths = {curve: _strength(curve) for curve in curves}
    reference_words = {curve: match[1] for curve in curves if (match := _REFERENCE_WORD.search(curve.name))}
    unnamed = [curve for curve in curves if curve not in reference_words]
    if reference_words and unnamed:
        strongest_named = max(strengths[curve] for curve in reference_words)
        strongest_unnamed = max(strengths[curve] for curve in unnamed)
        # A reference standard binds, and is no reference cell.
        if strongest_named < _NAMED_REFERENCE_SHARE * strongest_unnamed:
            return next(iter(reference_words.values()))
        return None

    all_names = " ".join(curve.name for curve in curves)
    for cell_name in dict.fromkeys(_FIRST_CELL.findall(all_names)):
        if _is_reference_cell(cell_name, curves, strengths):
            return cell_name
    return None


def _is_reference_cell(cell_name: str, curves: Sequence[Curve], strengths: dict[Curve, float]) -> bool:
    """Return whether every curve outside a cell, such as "Fc=1", has a much weaker partner of like name in it."""
    in_cell = [curves[index] for index in matching([curve.name for curve in curves], cell_name)]
    outside = [curve for curve in curves if curve not in in_cell]
    by_rest_of_name = {_tokens(curve.name) - _tokens(cell_name): curve for curve in in_cell}
    pairs = [
        (reference, curve)
        for curve in outside
        for rest_of_name, reference in by_rest_of_name.items()
        if rest_of_name <= _tokens(curve.name)
    ]
    if not outside or len(pairs) != len(outside):
        return False
    # A single "channel 1" or "spot 1" is too little to go by, unlike a single flow cell.
    if len(in_cell) <= 1 and not cell_name.lower().startswith("f"):
        return False
    reference_strength = sum(strengths[reference] for reference, _ in pairs)
    return reference_strength < _FIRST_CELL_SHARE * sum(strengths[curve] for _, curve in pairs)


def _strength(curve: Curve) -> float:
    return float(np.percentile(np.abs(curve.values - resting_level(curve)), _STRENGTH_PERCENTILE))


def _narrowed(curve: Curve, candidates: list[Curve], *traits: Callable[[Curve], object]) -> list[Curve]:
    """Keep the candidates that share each trait with the curve, in turn. A trait that none shares is passed over."""
    for trait in traits:
        if len(candidates) <= 1:
            break
        wanted = trait(curve)
        if wanted is not None:
            candidates = [candidate for candidate in candidates if trait(candidate) == wanted] or candidates
    return candidates


def _cycle(curve: Curve) -> int | None:
    return curve.stated.cycle


def _sample(curve: Curve) -> str | None:
    return curve.stated.sample


def _ligand(curve: Curve) -> str | None:
    return curve.stated.ligand


def _file(curve: Curve) -> str:
    return curve.file


def _concentration_label(curve: Curve) -> str | None:
    """Return a curve's concentration in one spelling, such as "2.5 nm". It tells curves apart with no molar mass."""
    try:
        texts = [curve.stated.concentration] if curve.stated.concentration else concentrations_in(curve.name)
        if not texts:
            return None
        words = texts[-1].split()
        return f"{float(words[0]):g} {words[-1].lower()}"
    except (InputError, ValueError):
        return None


def _most_alike(curve: Curve, candidates: list[Curve], parts_of: Callable[[str], frozenset[str]]) -> list[Curve]:
    """Keep the candidates whose names share the most parts with the curve's."""
    parts = parts_of(curve.name)
    shared_counts = [len(parts & parts_of(candidate.name)) for candidate in candidates]
    most = max(shared_counts)
    return [candidate for candidate, count in zip(candidates, shared_counts, strict=True) if count == most]


@lru_cache(maxsize=4096)  # every curve of a plate is compared with every reference
def _tokens(name: str) -> frozenset[str]:
    """Return the parts of a name: "Cycle: 5 mAb 2 nM" has "cycle5", "mab" and "2nm"."""
    return frozenset(_SEPARATOR.sub("", token) for token in _TOKEN.findall(name.lower().replace("_", " ")))


def _numbers(name: str) -> frozenset[str]:
    return frozenset(_DIGITS.findall(name))
