"""Splits the runs of a plate into samples, each of which is then fitted by itself."""

import re
from collections.abc import Sequence
from dataclasses import replace
from math import isclose
from typing import NamedTuple

from ...estimation.data.run import Run
from ...formats.data.tables.headings import concentrations_in, without_concentration
from ...formats.units import to_si
from ...model.errors import InputError
from ...model.quantities import CONCENTRATION

# Where or when a run was measured: "B7", "well A12", "Cycle: 5", "inj_3".
_WELL_OR_CYCLE = re.compile(r"(?<![^\W_])((well )?[A-P]\d\d?|(cycle|run|inj(ection)?)[ :=_]*\d+)(?![^\W_])", re.I)
#: A concentration in a sample's name is the run's if they agree to this share. Empirical: it lets rounding pass.
_NAME_TOLERANCE = 0.02

type RunsBySample = dict[str, list[Run]]


class Split(NamedTuple):
    """The runs to fit together, by the name of their sample, and notes that tell the user how they were split."""

    samples: RunsBySample
    notes: list[str]


def split_by_sample(runs: Sequence[Run], split: bool | None) -> Split:
    """Split runs into samples if `split` is True, or keep them together if it is False.

    If it is None, they are split where the data plainly hold several samples. Runs that stay together stand under
    the name of their sample, or under "" if they have several.
    """
    runs, notes = _without_partial_replicates(runs)
    sample_names = [replicate_name(run) for run in runs]
    if not split:
        groups = _grouped(runs, sample_names)
    elif any(sample_names):
        names = [name or without_concentration(run.name) for name, run in zip(sample_names, runs, strict=True)]
        groups = _grouped(runs, names)
    else:
        groups = _grouped_by_run_name(runs)

    if split is None:
        series = [] if any(sample_names) else named_series(runs)
        if series:
            notes.append(f"Fitted all runs together, though their names show {len(series)} series (see --split).")
        split = _are_plainly_several_samples(runs, groups)

    if len(groups) < 2 or not split:
        if len(groups) > 1:
            notes.append(f"Fitted all runs together, though they name {len(groups)} samples (see --split).")
        common_name = next(iter(groups)) if len(groups) == 1 else ""
        return Split({common_name: list(runs)}, notes)
    if stray_blanks := len(runs) - sum(map(len, groups.values())):
        notes.append(f"Left out {stray_blanks} blanks that belong to no sample (see --blank).")
    notes.append(f"Fitted each of {len(groups)} samples by itself (see --no-split).")
    return Split({name or "unnamed": group for name, group in groups.items()}, notes)


def stated_sample(run: Run) -> str:
    """Return the name of a run's sample: the sample sheet's, or else "sample - ligand" as its file states, or ""."""
    stated = run.curves[0].stated
    name = stated.sample or ""
    # People often type the concentration into a sample's name.
    if _names_run_concentration(name, run):
        name = without_concentration(name)
    return run.sample or " - ".join(filter(None, (name, stated.ligand)))


def replicate_name(run: Run) -> str:
    """Return the name of a run's sample, followed by its replicate if a sample sheet gives one."""
    sample = stated_sample(run)
    if run.replicate is None:
        return sample
    # The label becomes one word, by which `without_replicate` can find it again.
    return f"{sample} replicate {'_'.join(run.replicate.split())}".strip()


def named_series(runs: Sequence[Run]) -> list[str]:
    """Return the samples that the runs' names show, if there are several and each has a concentration series."""
    groups = _grouped_by_run_name(runs)
    return list(groups) if len(groups) > 1 and _are_all_series(groups) else []


def _without_partial_replicates(runs: Sequence[Run]) -> tuple[list[Run], list[str]]:
    """Return the runs without the replicates of any sample that repeats single injections of a series, and notes.

    One injection is no experiment of its own, so it is fitted with the series that it repeats.
    """
    pooled = set()
    for sample, group in _grouped(runs, [stated_sample(run) for run in runs]).items():
        replicates = _grouped(group, [replicate_name(run) for run in group])
        if len(replicates) > 1 and _is_series(group) and not _are_all_series(replicates):
            pooled.add(sample)
    notes = [
        f"Fitted the replicates of {sample or 'the sample'} together, since not each is a series of concentrations."
        for sample in sorted(pooled)
    ]
    return [replace(run, replicate=None) if stated_sample(run) in pooled else run for run in runs], notes


def _are_plainly_several_samples(runs: Sequence[Run], groups: RunsBySample) -> bool:
    """Return whether the groups are a screen of tips at one concentration, or have several ligands or series.

    The standards of one series often have a name each, so names alone are no sign of several samples.
    """
    statements = [run.curves[0].stated for group in groups.values() for run in group]
    is_screen = len(_nonzero_concentrations(runs)) == 1 and all(stated.tip for stated in statements)
    ligands = {stated.ligand for stated in statements}
    # A heading that lists the levels of a single cycle makes a series too.
    series = [
        group
        for group in groups.values()
        if _is_series(group) or any(len(run.curves[0].stated.levels) > 1 for run in group)
    ]
    return is_screen or len(ligands) > 1 or len(series) > 1


def _names_run_concentration(name: str, run: Run) -> bool:
    """Return whether the last concentration in a name is the analyte's, and not that of an additive."""
    stated = run.curves[0].stated.concentration
    try:
        texts = concentrations_in(name)
        if not texts:
            return False
        named = to_si(texts[-1], CONCENTRATION, 1.0)
        if "/" in texts[-1]:  # by mass, which cannot be compared with the run's molar concentration
            return stated is None or isclose(named, to_si(stated, CONCENTRATION, 1.0), rel_tol=_NAME_TOLERANCE)
    except InputError:
        return False
    return run.concentration is not None and isclose(named, run.concentration, rel_tol=_NAME_TOLERANCE)


def _grouped(runs: Sequence[Run], names: Sequence[str]) -> RunsBySample:
    """Group the runs by these names, one for each run. A group of nothing but blanks is no sample, and is dropped."""
    groups: RunsBySample = {}
    for run, name in zip(runs, names, strict=True):
        groups.setdefault(name, []).append(run)
    return {name: group for name, group in groups.items() if _nonzero_concentrations(group)}


def _grouped_by_run_name(runs: Sequence[Run]) -> RunsBySample:
    """Group runs by their names without the concentration.

    The well or cycle is dropped from the names too, if only that makes every group a concentration series.
    """
    names = [without_concentration(run.name) for run in runs]
    groups = _grouped(runs, names)
    if _are_all_series(groups):
        return groups
    short_names = [" ".join(_WELL_OR_CYCLE.sub(" ", name).split()).strip("_-,; ") for name in names]
    wider_groups = _grouped(runs, short_names)
    return wider_groups if _are_all_series(wider_groups) else groups


def _nonzero_concentrations(runs: Sequence[Run]) -> set[float | None]:
    """Return the runs' concentrations other than zero. An unknown one counts, as None."""
    return {run.concentration for run in runs} - {0}


def _is_series(runs: Sequence[Run]) -> bool:
    """Return whether runs cover several concentrations, between them or within a single cycle."""
    return len(_nonzero_concentrations(runs)) > 1 or any(len(run.curves[0].stated.injections) > 1 for run in runs)


def _are_all_series(groups: RunsBySample) -> bool:
    return all(_is_series(group) for group in groups.values())
