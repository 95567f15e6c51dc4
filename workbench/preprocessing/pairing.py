"""Which curves are references or blanks, and which of those goes with each of the others."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ...estimation.data.processing import resting_level
from ...formats.data.sample_sheet import listed
from ...formats.data.tables.headings import concentrations_in
from ...model.errors import InputError
from ...model.response import Curve

# A concentration, a word with its number ("Fc=2-1", "Cycle: 5"), or else a word or a number.
_TOKEN = re.compile(
    r"\d[\d.]*(?:e[-+]?\d+)? ?(?:[fpnuμm]?m|[nuμm]?g/[mu]?l)\b"
    r"|[^\W\d_]+(?:[:=#] ?| )?\d+(?:-\d+)?(?![\d.]| ?(?:[fpnuμm]?m|[nuμm]?g/[mu]?l)\b)|[^\W\d_]+|\d[\d.]*"
)
_CALLED_SO = re.compile(r"(?<![a-z])(reference|ref)(?![a-z])(?![ .-]*(sub|corr))", re.I)


@lru_cache(maxsize=4096)
def tokens(name: str) -> frozenset[str]:
    return frozenset(re.sub("[ :=#]", "", own) for own in _TOKEN.findall(name.lower().replace("_", " ")))


def matching(names: Sequence[str], text: str) -> list[int]:
    """As whole words if any name has it so, or else anywhere but inside a number: 0 nM is not in 10 nM."""
    text = re.escape(" ".join(text.split()))
    for pattern in (rf"(?<![^\W_])(?<!\d[.,-]){text}(?![^\W_]|[.,-]\d)", rf"(?<![\d.]){text}(?!(?<=\d)[.-]?\d)"):
        if found := [k for k, name in enumerate(names) if re.search(pattern, name, re.I)]:
            return found
    return []


def _level(curve: Curve) -> str | None:
    """Good for telling curves apart, and needs no molar mass."""
    try:
        stated = curve.stated.concentration or next(iter(concentrations_in(curve.name)[-1:]), None)
        return stated and f"{float(stated.split()[0]):g} {stated.split()[-1].lower()}"
    except (InputError, ValueError):
        return None


def _narrowed(curve: Curve, candidates: list[Curve], *keys: Callable[[Curve], object]) -> list[Curve]:
    """To those that agree with the curve in each key, as far as any does."""
    for key in keys:
        if len(candidates) > 1 and (own := key(curve)) is not None:
            candidates = [other for other in candidates if key(other) == own] or candidates
    return candidates


def _most_alike(curve: Curve, candidates: list[Curve], parts: Callable[[str], frozenset[str]] = tokens) -> list[Curve]:
    own = parts(curve.name)
    shared = [len(own & parts(other.name)) for other in candidates]
    most = max(shared)
    return [other for other, count in zip(candidates, shared, strict=True) if count == most]


def reference_for(curve: Curve, references: list[Curve], place: dict[Curve, int]) -> Curve:
    """The one of the same cycle and concentration, and with the likest name. `place` numbers all curves."""
    if len(references) == 1:
        return references[0]
    found = _narrowed(curve, references, lambda own: own.stated.cycle, _level, lambda own: own.file)
    found = _most_alike(curve, _most_alike(curve, found), lambda name: frozenset(re.findall(r"\d+", name)))
    level = _level(curve)
    shared = len(found) == 1 and curve.stated.cycle is not None and found[0].stated.cycle == curve.stated.cycle
    if (len(found) > 1 and level is None) or (level and _level(found[0]) not in (level, None) and not shared):
        raise InputError(
            f"It is not clear which reference goes with '{curve.name}', among {listed([c.name for c in references])}. "
            "Give partners the same concentration or number in their names, or choose with --curves."
        )
    return min(found, key=lambda own: (abs(place[own] - place[curve]), place[own]))


def blanks_for(curve: Curve, blanks: list[Curve]) -> list[Curve]:
    """Those of the same cycle, sample and file, and with the likest name. Several are averaged."""
    keys = (
        lambda own: own.stated.cycle,
        lambda own: own.stated.sample,
        lambda own: own.stated.ligand,
        lambda own: own.file,
    )
    return _most_alike(curve, _narrowed(curve, blanks, *keys))


def likely_reference(curves: Sequence[Curve]) -> str | None:
    """What to give --reference, if some curves look like reference cells: by their names, or by their weak signals."""
    curves = [curve for curve in curves if not curve.stated.reference]
    called = [match[1] for curve in curves if (match := _CALLED_SO.search(curve.name))]
    sizes = {curve: float(np.percentile(np.abs(curve.values - resting_level(curve)), 80)) for curve in curves}
    if 0 < len(called) < len(curves):
        weak = [sizes[curve] for curve in curves if _CALLED_SO.search(curve.name)]
        others = [sizes[curve] for curve in curves if not _CALLED_SO.search(curve.name)]
        # A reference standard is no reference cell.
        return called[0] if max(weak) < 0.7 * max(others) else None
    # Names that differ in one numbered word, such as Fc=1 and Fc=2, for every curve.
    for word in dict.fromkeys(
        re.findall(
            r"(?i)(?<![a-z0-9-])(?:fc|flow ?cell|ch|channel|cell|spot)[ :=]*1(?![a-z0-9-])",
            " ".join(c.name for c in curves),
        )
    ):
        marked = [curves[k] for k in matching([curve.name for curve in curves], word)]
        rests = {tokens(curve.name) - tokens(word): curve for curve in marked}
        pairs = [(own, c) for c in curves if c not in marked for rest, own in rests.items() if rest <= tokens(c.name)]
        paired = len(pairs) == len(curves) - len(marked) > 0 and (len(marked) > 1 or word.lower().startswith("f"))
        if paired and sum(sizes[own] for own, _ in pairs) < 0.5 * sum(sizes[other] for _, other in pairs):
            return word
    return None
