"""Leaves out the curves that a file marks as excluded, or that `--exclude` names.

They are marked first, and parted from the rest only once runs have their references, their sensors and their places
in time. So none of the other curves is paired, numbered or timed differently for it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import SampleSheet, as_concentration, quoted_list
from ...formats.data.selection import with_exclusion
from ...model.case import Case
from ...model.errors import InputError
from ...model.response import Curve
from .pairing import named_by
from .samples import split_by_sample
from .subtraction import named_blanks
from .treatment import Treated


class Part(NamedTuple):
    """Some of the runs, with their share of the list of concentrations and of the sample sheet."""

    runs: list[Run]
    concentrations: Sequence[str | float]
    sheet: SampleSheet | None


@dataclass(frozen=True)
class LeftOut:
    """What was left out of a set of data, for reports to draw.

    Attributes:
        fitted: The runs that were kept.
        excluded: The excluded runs. One that lost only some of its sensors is here with those, under the same name.
        pieces: By a run's name, the stretches that were cut from it, each under its curve's name.
    """

    fitted: Sequence[Run] = ()
    excluded: Sequence[Run] = ()
    pieces: Mapping[str, Sequence[Curve]] = field(default_factory=dict)

    def of_sample(self, runs: Sequence[Run]) -> tuple[Curve, ...]:
        """Return the stretches that were cut from these runs, and the excluded curves that go with them."""
        names = {run.name for run in runs}
        curves = [piece for run in runs for piece in self.pieces.get(run.name, ())]
        for run in self.excluded:
            if self._companions[run.name] <= names:
                curves += run.curves
        return tuple(curves)

    @cached_property
    def _companions(self) -> dict[str, set[str]]:
        """By an excluded run's name, the fitted runs that it goes with: the rest of itself, or its sample's, or all."""
        fitted_names = {run.name for run in self.fitted}
        companions = {run.name: fitted_names for run in self.excluded}
        for group in split_by_sample([*self.fitted, *self.excluded], split=True).samples.values():
            names = {run.name for run in group}
            if names & fitted_names:
                companions |= dict.fromkeys(names - fitted_names, names & fitted_names)
        return companions | {name: {name} for name in fitted_names}


def is_excluded(run: Run) -> bool:
    """Return whether all of a run's curves are marked as excluded."""
    return all(curve.stated.excluded for curve in run.curves)


def mark_exclusions(runs: Sequence[Run], case: Case, texts: Sequence[str]) -> Treated:
    """Mark the curves that the `texts` name as excluded, and note those and the ones that their file marks.

    Each run must hold a single curve. If the file marks all, its marks are lifted, with a warning. Raises InputError if
    a text names no curve.
    """
    names = [run.name for run in runs]
    excluded = {index for index, run in enumerate(runs) if is_excluded(run)}
    notes = []
    warnings = []
    if len(excluded) == len(runs):
        excluded = set()
        warnings.append("The data mark every curve as excluded. All are used, since nothing else is left to fit.")
    elif excluded:
        notes.append(
            f"Left out {len(excluded)} curve(s) that the file marks as excluded: "
            f"{quoted_list([names[index] for index in sorted(excluded)])}. To fit one, name it in --curves too."
        )
    for text in texts:
        indices = named_by(names, text, "--exclude")
        notes.append(f"Left out {quoted_list([names[index] for index in indices])}, as --exclude asks.")
        excluded.update(indices)
    marked = [replace(run, curves=(with_exclusion(run.curves[0], k in excluded),)) for k, run in enumerate(runs)]
    return Treated(marked, notes, warnings)


def part_excluded(
    runs: Sequence[Run], case: Case, concentrations: Sequence[str | float], sheet: SampleSheet | None
) -> tuple[Part, Part]:
    """Return the runs with only their curves that are kept, and the runs with only those that are excluded.

    The `concentrations` may count the excluded runs or not. Raises InputError if no curve is kept.
    """
    if all(map(is_excluded, runs)):
        raise InputError("Every curve is excluded, or has an excluded reference. Name fewer after --exclude.")
    listed = _listed_with_excluded(runs, case, concentrations)
    kept = _part(runs, listed, sheet, excluded=False)
    if not listed:
        # The list does not count the excluded runs, so all of it is for those that are kept.
        kept = kept._replace(concentrations=concentrations)
    return kept, _part(runs, listed, sheet, excluded=True)


def carry_excluded(runs: Sequence[Run], case: Case, excluded: Sequence[Run], are_standards: bool) -> Treated:
    """Give each run the `excluded` runs that put analyte on its surface just before it, if runs carry over.

    Raises InputError if such a run's load is unknown: the runs are not standards, or it has no concentration.
    """
    by_name = {run.name: run for run in runs}
    notes = []
    for lost in sorted(excluded, key=lambda run: run.origin or 0.0):
        if lost.origin is None or lost.concentration == 0 or lost.name in by_name:
            continue
        later = [run for run in by_name.values() if run.surface == lost.surface and (run.origin or 0.0) > lost.origin]
        if not later:
            continue
        if not are_standards or lost.concentration is None:
            raise InputError(
                f"'{lost.name}' is excluded, but with --carry-over it loaded the surface for the runs after it, by an "
                "amount that is unknown. For a standard, give its concentration. Otherwise keep it, by naming it in "
                "--curves if its file marks it, and leave out its faulty stretch with --cut."
            )
        following = min(later, key=lambda run: run.origin or 0.0)
        by_name[following.name] = replace(following, preceded_by=(*following.preceded_by, lost))
        notes.append(f"The injection of '{lost.name}' still loads the surface for the runs after it.")
    return Treated(list(by_name.values()), notes)


def _part(runs: Sequence[Run], listed: Mapping[str, str | float], sheet: SampleSheet | None, excluded: bool) -> Part:
    """Return the runs with only their excluded curves, or only their kept ones. A run with none such is dropped."""
    curves = [tuple(curve for curve in run.curves if curve.stated.excluded == excluded) for run in runs]
    indices = [index for index in range(len(runs)) if curves[index]]
    return Part(
        [replace(runs[index], curves=curves[index]) for index in indices],
        [listed[runs[index].name] for index in indices if runs[index].name in listed],
        replace(sheet, entries=[sheet.entries[index] for index in indices]) if sheet else None,
    )


def _listed_with_excluded(
    runs: Sequence[Run], case: Case, concentrations: Sequence[str | float]
) -> dict[str, str | float]:
    """Return each run's entry in a list of concentrations that counts the excluded runs too, or else nothing.

    As any such list, it may leave out the blanks.
    """
    kept = [run.name for run in runs if not is_excluded(run)]
    if len(kept) == len(runs):
        return {}
    blanks = named_blanks(runs, case)
    # With as many blanks as excluded runs the count does not tell, but a list that has the blanks has zeros for them.
    if len(concentrations) == len(kept):
        of_blanks = [given for name, given in zip(kept, concentrations, strict=True) if name in blanks]
        if not any(as_concentration(given, case.molar_mass, "--concentrations") for given in of_blanks):
            return {}
    names = [run.name for run in runs]
    if len(concentrations) != len(names):
        names = [name for name in names if name not in blanks]
    return dict(zip(names, concentrations, strict=True)) if len(names) == len(concentrations) else {}
