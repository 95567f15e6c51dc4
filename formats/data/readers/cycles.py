"""Cuts the steps that a dipped sensor went through into one curve for each sample that it saw.

The readers of Octet and Gator files share this. Both instruments do biolayer interferometry (BLI).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Injection, Stated
from ..tables.headings import concentrations_in, without_concentration

type StepKind = Literal["baseline", "loading", "association", "dissociation", "other"]
#: BLI reports the shift of an interference pattern, in this unit.
BLI_UNIT = "nm"
#: Injections' times in s are rounded to so many decimals, since the instrument keeps its clock in single precision.
_CLOCK_DECIMALS = 2


@dataclass(frozen=True, eq=False)
class Step:
    """A sensor's stay in one well, with the signal that was recorded meanwhile.

    Times are in s on the instrument's clock, and values in nm. `well_name` is what the operator called the well's
    content, and `concentration` is text with its unit, or None if the file gives none.
    """

    kind: StepKind
    start: float
    stop: float
    times: np.ndarray
    values: np.ndarray
    well_name: str = ""
    concentration: str | None = None

    @property
    def concentration_number(self) -> float | None:
        """The concentration without its unit."""
        return None if self.concentration is None else float(self.concentration.split()[0])

    @property
    def substance(self) -> str:
        """The well's name without its concentration, which operators often type into it too."""
        try:
            typed = concentrations_in(self.well_name)
        except InputError:
            return self.well_name
        if typed and self.concentration_number in (None, float(typed[-1].split()[0])):
            return without_concentration(self.well_name)
        return self.well_name


def cycle_curves(
    probe: str, steps: Sequence[Step], time_zero: float | None, is_reference: bool = False, first_cycle: int = 1
) -> list[Curve]:
    """Return a curve for each cycle of a sensor, from the baseline before its injection to the end of its dissociation.

    `probe` names the sensor, and `is_reference` says that the file marks it as one. A curve's time 0 is the start of
    its first injection, or else `time_zero`, in s on the instrument's clock. Cycles count from `first_cycle`.
    """
    cycles = list(_find_cycles(steps))
    names_show_cycle = len(cycles) > 1 or first_cycle > 1
    curves = []
    for number, (start, stop) in enumerate(cycles, first_cycle):
        has_baseline = start > 0 and steps[start - 1].kind == "baseline"
        cycle_steps = steps[start - 1 : stop] if has_baseline else steps[start:stop]
        associations = [step for step in cycle_steps if step.kind == "association"]
        loading = next((step for step in reversed(steps[:start]) if step.kind == "loading"), None)
        origin = associations[0].start if time_zero is None else time_zero
        stated = _stated(probe, number, associations, loading, origin, is_reference)

        times = np.concatenate([step.times for step in cycle_steps]) - origin
        values = np.concatenate([step.values for step in cycle_steps])
        if not (np.isfinite(times).all() and np.isfinite(values).all()) or (np.diff(times) < 0).any():
            raise InputError(f"cycle {number} has samples that are out of order, or no numbers. Export the run again.")
        curves.append(Curve(_curve_name(stated, names_show_cycle), times, values, BLI_UNIT, stated=stated))
    return curves


def _stated(
    probe: str, cycle: int, associations: list[Step], loading: Step | None, origin: float, is_reference: bool
) -> Stated:
    """Return what a cycle's steps state. Its sample and concentration are those of its strongest injection."""
    strongest = max(associations, key=lambda step: step.concentration_number or 0.0)
    ligand = loading.substance if loading else ""
    loaded_nothing = loading is not None and loading.concentration_number == 0
    injections = tuple(
        Injection(
            round(step.start - origin, _CLOCK_DECIMALS), round(step.stop - origin, _CLOCK_DECIMALS), step.concentration
        )
        for step in associations
    )
    return Stated(
        cycle=cycle,
        sample=strongest.substance or None,
        concentration=strongest.concentration or _only_concentration_in(strongest.well_name),
        ligand=ligand or None,
        probe=probe,
        reference=is_reference or loaded_nothing,
        injections=injections,
        origin=origin,
        tip=True,
    )


def _curve_name(stated: Stated, show_cycle: bool) -> str:
    """Return a name such as "A1 cycle 2 Ag - mAb 100 nM"."""
    words = [stated.probe]
    if show_cycle:
        words.append(f"cycle {stated.cycle}")
    if stated.reference:
        words.append("reference")
    words.append(" - ".join(filter(None, (stated.sample, stated.ligand))))
    words.append(stated.concentration)
    return " ".join(filter(None, words))


def _only_concentration_in(well_name: str) -> str | None:
    try:
        concentrations = concentrations_in(well_name)
    except InputError:  # the curve's name has it too, and is refused if its concentration is needed
        return None
    return concentrations[0] if len(concentrations) == 1 else None


def _find_cycles(steps: Sequence[Step]) -> Iterator[tuple[int, int]]:
    """Yield, for each cycle, the index of its first association and the index after its last step.

    Injections of one sample with only buffer between them are one cycle, as in single-cycle kinetics.
    """
    start = None
    stop = 0
    for index, step in enumerate(steps):
        if step.kind == "dissociation" and start is not None and index == stop:
            stop = index + 1
        elif step.kind == "association" and len(step.times):
            only_buffer_since = all(between.kind in ("baseline", "dissociation") for between in steps[stop:index])
            if start is None:
                start = index
            elif not (only_buffer_since and step.substance == steps[start].substance):
                yield start, stop
                start = index
            stop = index + 1
    if start is not None:
        yield start, stop
