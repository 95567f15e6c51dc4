"""What a run's file and name state about its concentration and injections, and the inlets that describe those."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import as_concentration
from ...formats.data.tables.headings import concentration_in, concentrations_in
from ...model.errors import InputError
from ...model.protocol import Inlet

#: A pause between injections of up to this many seconds is taken to come from the instrument's clock. Empirical.
_CLOCK_JITTER = 0.05
# Zero, in any unit or none: "0", "0 nM", "0,00 ug/mL", "0e+00M".
_ZERO = re.compile(r"0([.,]0*)?(e[-+]?0+)? ?[a-zμµ/]*", re.I)


def is_zero(concentration: str | None) -> bool:
    """Return whether a text, such as "0 nM", is a concentration of zero."""
    return bool(_ZERO.fullmatch((concentration or "").strip()))


def stated_concentration(run: Run, sole_file: str, molar_mass: float | None) -> float | None:
    """Return the concentration that the data state for a run, in mol/m^3, or None if they state none.

    It comes from what the file says of the run, or else from the run's name, or else from the name of `sole_file`.
    That is the path of a file which holds only this run, or else empty. `molar_mass`, in kg/mol, converts a
    concentration by mass. Raises InputError if one is stated but cannot be read.
    """
    if text := run.curves[0].stated.concentration:
        try:
            return as_concentration(text, molar_mass, f"The concentration of '{run.name}'")
        except InputError as error:
            raise InputError(f"{error}. Or pass --concentrations, or a sheet with --samples.") from None
    concentration = concentration_in(run.name, molar_mass)
    if concentration is None and sole_file:
        return concentration_in(Path(sole_file).stem, molar_mass)
    return concentration


def stated_levels(run: Run, molar_mass: float | None) -> list[float]:
    """Return the concentrations that a single cycle's heading lists, in mol/m^3 and in order, or else none."""
    texts = run.curves[0].stated.levels
    return [as_concentration(text, molar_mass, f"The concentrations of '{run.name}'") for text in texts]


def states_zero(run: Run) -> bool:
    """Return whether the data state that a run has no analyte."""
    try:
        return stated_concentration(run, "", molar_mass=1.0) == 0
    except InputError:
        return False


def is_stated_by_mass(run: Run) -> bool:
    """Return whether the data state a run's concentration by mass, as in ug/mL.

    A name that also has a molar concentration does not count, since its mass is most likely an additive's.
    """
    stated = run.curves[0].stated.concentration
    try:
        texts = [stated] if stated else concentrations_in(run.name)
    except InputError:
        return False
    return bool(texts) and all("g/" in text.lower() for text in texts)


def stated_inlet(run: Run) -> Inlet | None:
    """Return the injections that a run's file states, as an inlet of concentration 1, or None if it states none."""
    injections = run.curves[0].stated.injections
    if not injections:
        return None
    if injections[0].start < 0:
        raise InputError(f"'{run.name}': --time-zero is after the start that its file states. Drop the flag.")
    levels = [1.0]
    if len(injections) > 1:
        if not all(injection.concentration for injection in injections):
            raise InputError(f"'{run.name}' has several injections, and its file lacks a concentration for some.")
        # Only the ratios matter, so any molar mass serves.
        levels = [as_concentration(str(injection.concentration), 1.0, f"'{run.name}'") for injection in injections]
    if not any(levels):
        levels = [1.0] * len(levels)
    return inlet_from_pulses([(injection.start, injection.stop) for injection in injections], levels)


def inlet_from_pulses(spans: Sequence[tuple[float, float | None]], levels: Sequence[float]) -> Inlet:
    """Return an inlet of concentration 1 with an injection over each span, and buffer between them.

    A span is a start and a stop in s, and one whose stop is None goes on. `levels` gives the injections'
    concentrations, of which only the ratios matter.
    """
    level_from: dict[float, float] = {}
    for (start, stop), level in zip(spans, levels, strict=True):
        # An injection overrides any switch from just before its start on, such as the last one's stop.
        level_from = {time: earlier for time, earlier in level_from.items() if time < start - _CLOCK_JITTER}
        level_from[start] = level
        if stop is not None:
            level_from[stop] = 0.0
    return replace(Inlet.from_levels(list(level_from), list(level_from.values())), concentration=1.0)


def with_contact_time(inlet: Inlet, contact_time: float, place: str) -> Inlet:
    """Return an inlet whose injections keep their starts, and each last `contact_time` seconds.

    `place` says where that time was given, for the InputError that is raised if the injections would overlap.
    """
    starts = [start for start, fraction in zip(inlet.starts, inlet.fractions, strict=True) if fraction]
    levels = [fraction for fraction in inlet.fractions if fraction]
    if not starts or (np.diff(starts) < contact_time).any():
        raise InputError(f"{place}: a contact time of {contact_time:g} s does not fit between the case's injections.")
    retimed = inlet_from_pulses([(start, start + contact_time) for start in starts], levels)
    return replace(retimed, initial=inlet.initial)


def with_levels(inlet: Inlet, levels: Sequence[float]) -> Inlet:
    """Return the inlet with its injections, in order, at the ratios of `levels`."""
    fractions = (level / max(levels) for level in levels)
    return replace(inlet, fractions=tuple(next(fractions) if fraction else 0.0 for fraction in inlet.fractions))
