"""Which runs of a plate belong to one sample."""

import re
from collections.abc import Sequence
from contextlib import suppress
from math import isclose

from ...estimation.data.run import Run
from ...formats.data.tables.headings import concentrations_in, without_concentration
from ...formats.units import to_si
from ...model.errors import InputError
from ...model.quantities import CONCENTRATION

_PLACE = re.compile(r"(?<![^\W_])((well )?[A-P]\d\d?|(cycle|run|inj(ection)?)[ :=_]*\d+)(?![^\W_])", re.I)


def _names_its_level(name: str, run: Run) -> bool:
    """Whether the last concentration in a name is the analyte's, and not that of an additive."""
    stated = run.curves[0].stated.concentration
    with suppress(InputError):
        for text in concentrations_in(name)[-1:]:
            named = to_si(text, CONCENTRATION, 1.0)
            if "/" in text:  # by mass, which the run's molar level cannot be set against
                return stated is None or isclose(named, to_si(stated, CONCENTRATION, 1.0), rel_tol=0.02)
            return run.concentration is not None and isclose(named, run.concentration, rel_tol=0.02)
    return False


def stated_sample(run: Run) -> str:
    """People often type the concentration into a sample's name."""
    stated = run.curves[0].stated
    name = stated.sample or ""
    name = without_concentration(name) if _names_its_level(name, run) else name
    return run.sample or " - ".join(filter(None, (name, stated.ligand)))


def _grouped(runs: Sequence[Run], names: Sequence[str]) -> dict[str, list[Run]]:
    """A group of nothing but blanks is no sample."""
    groups: dict[str, list[Run]] = {}
    for run, name in zip(runs, names, strict=True):
        groups.setdefault(name, []).append(run)
    return {name: own for name, own in groups.items() if any(run.concentration != 0 for run in own)}


def _is_series(runs: Sequence[Run]) -> bool:
    levels = {run.concentration for run in runs} - {0}
    return len(levels) > 1 or any(len(run.curves[0].stated.injections) > 1 for run in runs)


def _named(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """By names less their concentrations; and less their wells and cycles, if only that makes series of them."""
    names = [without_concentration(run.name) for run in runs]
    groups, shorter = (
        _grouped(runs, own)
        for own in (names, [" ".join(_PLACE.sub(" ", name).split()).strip("_-,; ") for name in names])
    )
    return shorter if not all(map(_is_series, groups.values())) and all(map(_is_series, shorter.values())) else groups


def named_series(runs: Sequence[Run]) -> list[str]:
    """The samples, if the names show several that each have a series."""
    groups = _named(runs)
    return list(groups) if len(groups) > 1 and all(map(_is_series, groups.values())) else []


def by_sample(runs: Sequence[Run], split: bool | None, notes: list[str]) -> dict[str, list[Run]]:
    """Unless `split` says, runs are split where the data plainly hold several samples.

    The standards of one series often have a name each, so names alone are no sign of that.
    """
    names = [stated_sample(run) for run in runs]
    if split and not any(names):
        groups = _named(runs)
    else:
        groups = _grouped(
            runs, [name or without_concentration(run.name) * bool(split) for name, run in zip(names, runs, strict=True)]
        )
    if split is None and not any(names) and (series := named_series(runs)):
        notes.append(f"Fitted all runs together, though their names show {len(series)} series (see --split).")
    if split is None:
        stated = [run.curves[0].stated for own in groups.values() for run in own]
        screen = len({run.concentration for run in runs} - {0}) == 1 and all(own.tip for own in stated)
        split = screen or len({own.ligand for own in stated}) > 1 or sum(map(_is_series, groups.values())) > 1
    if len(groups) < 2 or not split:
        if len(groups) > 1:
            notes.append(f"Fitted all runs together, though they name {len(groups)} samples (see --split).")
        return {next(iter(groups)) if len(groups) == 1 else "": list(runs)}
    if idle := len(runs) - sum(map(len, groups.values())):
        notes.append(f"Left out {idle} blanks that belong to no sample (see --blank).")
    notes.append(f"Fitted each of {len(groups)} samples by itself (see --no-split).")
    return {name or "unnamed": own for name, own in groups.items()}
