"""The treatments that give runs their concentrations, and whatever else a sample sheet says of them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import SampleSheet, SheetEntry, as_concentration, quoted_list
from ...formats.data.tables.headings import concentrations_in, possible_fractions
from ...model.case import Case
from ...model.errors import InputError
from ...model.quantities import molar
from .stated import (
    is_stated_by_mass,
    is_zero,
    stated_concentration,
    stated_levels,
    states_zero,
    with_contact_time,
    with_levels,
)
from .subtraction import named_blanks
from .treatment import Treated

#: The molar mass, in kg/mol, that `init --from` writes when it knows none. At it, 1 ug/mL is 1 nM.
UNKNOWN_MASS = 1000.0
UNKNOWN_MASS_WARNING = (
    "The data give concentrations by mass, and the case's molar mass is the stand-in of 1000 kDa, at which 1 ug/mL is "
    "1 nM. So read nM as ug/mL in the results, or set analyte.molar_mass. If the numbers were meant as nM, they hold."
)
#: A given concentration gets a warning if it differs from the one that the data state by more than this share.
#: Empirical: it lets rounding pass.
_MISMATCH_TOLERANCE = 0.03
# A concentration that is only numbered, or has no unit: "Conc 3", "conc=10".
_BARE_CONCENTRATION = re.compile(r"conc\W*\d", re.I)
# A number with what may be a unit of amount, in any letter case: "0.4 um", "0p4uM", "5 ng", "20 IU", "1%".
_LIKE_AN_AMOUNT = re.compile(
    r"\d[ _-]?(?:[fpnuµμm]?(?:m|mol|g)|m?i?u|units|pp[mb]|cfu|pfu|copies|cells|%)(?![a-z])", re.I
)


class _ListedConcentrations(NamedTuple):
    """What a list of concentrations means: the runs, perhaps with a new inlet, and each one's value by its name."""

    runs: Sequence[Run]
    by_name: dict[str, float]
    notes: list[str]


def set_concentrations(
    runs: Sequence[Run],
    case: Case,
    source: str,
    concentrations: Sequence[str | float] = (),
    sheet: SampleSheet | None = None,
    are_standards: bool = False,
) -> Treated:
    """Give each run its concentration in mol/m^3: from a list, or else from a sample sheet, or else from the data.

    `concentrations` are text with a unit, or numbers in mol/m^3. A `sheet` also gives samples, contact times and flow
    rates, and the runs that it does not list are left out, except for blanks. `source` is the path of the data, whose
    name may state a concentration. A run for which none is found keeps None. If the runs `are_standards`, a stated
    concentration that is needed and cannot be read is an InputError.
    """
    blank_names = named_blanks(runs, case)
    runs, listed_by_name, notes = _match_list(runs, case, concentrations, blank_names)
    entries = sheet.entries if sheet else [None] * len(runs)
    if listed_by_name and any(entry and entry.concentration for entry in entries):
        raise InputError("Give concentrations with --concentrations or in the sheet of --samples, not both.")

    runs_in_file = Counter(run.curves[0].file for run in runs)
    kept = []
    unlisted = []
    overruled = []
    stating_names = []  # the names of runs or files from which a concentration was read
    converted_from_mass = False
    for run, entry in zip(runs, entries, strict=True):
        given = listed_by_name.get(run.name)
        if entry and entry.concentration:
            given = as_concentration(entry.concentration, case.molar_mass, entry.place)
        is_blank = run.name in blank_names
        is_unlisted = sheet is not None and entry is None
        file = run.curves[0].file
        # A file's name speaks for a run only if the file holds no other.
        sole_file = (file or source) if runs_in_file[file] == 1 else ""
        try:
            stated = stated_concentration(run, sole_file, case.molar_mass)
        except InputError:
            if are_standards and given is None and not is_blank and not is_unlisted:
                raise
            stated = None

        # With a blank such as "0 nM", every run at zero is subtracted, whatever its name.
        is_zero_blank = stated == 0 and is_zero(case.fit.blank)
        if is_unlisted and not is_blank and not is_zero_blank:
            unlisted.append(run.name)
            continue
        if given is not None and stated and abs(given / stated - 1) > _MISMATCH_TOLERANCE:
            overruled.append(run.name)
        if given is None and stated and not run.curves[0].stated.concentration:
            stating_names.append(run.name if concentrations_in(run.name) else Path(sole_file).stem)
        if given is None and stated and is_stated_by_mass(run):
            converted_from_mass = True
        if stated and run.inlet is None and run.curves[0].stated.levels:
            run = _with_stated_levels(run, case, are_standards and not is_blank)
        run = replace(run, concentration=stated if given is None else given)
        kept.append(_with_sheet_entry(run, entry, case) if entry else run)

    warnings = list(sheet.warnings) if sheet else []
    if unlisted:
        if case.fit.carry_over:
            raise InputError(
                f"With --carry-over every run counts, but the sheet does not list {quoted_list(unlisted)}."
            )
        notes.append(f"Left out the runs that the sample sheet does not list: {quoted_list(unlisted)}.")
    if overruled:
        warnings.append(f"The concentrations given differ from those that the data state for {quoted_list(overruled)}.")
    if are_standards and (fractions := possible_fractions(stating_names)):
        warnings.append(
            f"Took only the last number in {quoted_list(fractions)} for the concentration. If that is part of a "
            "fraction, as in 12_5 nM for 12.5 nM, write it with a point, or pass --concentrations."
        )
    if converted_from_mass and are_standards and case.molar_mass:
        notes.append(f"Converted concentrations by mass at {case.molar_mass:g} kDa.")
        if np.isclose(case.molar_mass, UNKNOWN_MASS):
            warnings.append(UNKNOWN_MASS_WARNING)
    return Treated(kept, notes, warnings)


def _match_list(
    runs: Sequence[Run], case: Case, concentrations: Sequence[str | float], blank_names: set[str]
) -> _ListedConcentrations:
    """Match a list of concentrations to the runs.

    The list may leave out the blanks that are subtracted. Or it may give the injections of a single cycle, which
    every run then follows.
    """
    names = [run.name for run in runs]
    if len(concentrations) != len(names):
        names = [name for name in names if name not in blank_names]
    levels = [as_concentration(text, case.molar_mass, "--concentrations") for text in concentrations]

    injection_count = np.count_nonzero(case.inlet.fractions)
    fits_the_injections = injection_count > 1 and len(levels) == injection_count and any(levels)
    if len(levels) != len(names) and fits_the_injections:
        inlet = with_levels(case.inlet, levels)
        return _ListedConcentrations(
            [replace(run, inlet=inlet) for run in runs],
            {run.name: max(levels) for run in runs if run.name in names and not states_zero(run)},
            ["Took --concentrations for the injections within each run."],
        )
    if len(levels) not in (0, len(names)):
        raise InputError(f"--concentrations gives {len(levels)} values for {len(names)} runs: {quoted_list(names)}.")
    return _ListedConcentrations(runs, dict(zip(names, levels, strict=False)), [])


def _with_stated_levels(run: Run, case: Case, is_standard: bool) -> Run:
    """Return a single cycle's run with the case's injections, at the levels that its heading lists.

    If their numbers differ it stays as it is, unless it `is_standard`, which raises InputError.
    """
    # A case has no step for an injection of buffer.
    levels = [level for level in stated_levels(run, case.molar_mass) if level]
    injection_count = np.count_nonzero(case.inlet.fractions)
    if len(levels) == injection_count:
        return replace(run, inlet=replace(with_levels(case.inlet, levels), concentration=1.0))
    if is_standard:
        raise InputError(
            f"'{run.name}' lists {len(levels)} concentrations, but the case's inlet has {injection_count} "
            "injection(s). Write a case for this run with 'flowsense init --from'."
        )
    return run


def _with_sheet_entry(run: Run, entry: SheetEntry, case: Case) -> Run:
    """Return the run with the sample, the contact time and the flow rate of its row in a sample sheet."""
    inlet = run.inlet
    if entry.contact_time:
        inlet = with_contact_time(inlet or case.inlet, entry.contact_time, entry.place)
    return replace(run, sample=entry.sample, inlet=inlet, flow_rate=entry.flow_rate)


def require_concentrations(runs: Sequence[Run], case: Case, source: str = "") -> Treated:
    """Raise InputError if a run has no concentration, except that a lone run which states none takes the case's.

    That gets a warning if the run's name, or that of its file or else of the data's `source`, seems to state one.
    """
    unknown = [run.name for run in runs if run.concentration is None]
    if not unknown:
        return Treated(runs)
    if len(runs) == 1 and not _BARE_CONCENTRATION.search(unknown[0]):
        run = replace(runs[0], concentration=case.concentration)
        for name in (run.name, Path(run.curves[0].file or source).stem):
            if _LIKE_AN_AMOUNT.search(name):
                warning = (
                    f"No single concentration can be read from '{name}', so the case's {molar(case.concentration)} "
                    "is used. Write one like 0.4 uM in the name, or pass --concentrations."
                )
                return Treated([run], warnings=[warning])
        message = (
            f"The data state no concentration, so the case's own {molar(case.concentration)} is used "
            "(see --concentrations)."
        )
        # A simulated response is at the case's level, and needs only a note. A dipped sensor's curve was measured.
        if run.curves[0].stated.tip:
            return Treated([run], warnings=[message])
        return Treated([run], notes=[message])
    ambiguous = [name for name in unknown if concentrations_in(name)]
    fault = "several concentrations each" if ambiguous else "no concentration with a unit"
    raise InputError(
        f"These runs' names give {fault}: {quoted_list(ambiguous or unknown)}. "
        'Pass --concentrations "2 nM" "4 nM" ..., or a sample sheet with --samples.'
    )
