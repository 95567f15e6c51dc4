"""The standard curve of each sample, from tables of concentration against response or from curves' plateaus."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import isclose
from typing import NamedTuple

from ...estimation.calibration.result import Calibration, Plate
from ...estimation.standard_curves.calibration import calibrate_standards, needs_baseline
from ...estimation.standard_curves.result import StandardCalibration
from ...formats.data.sample_sheet import as_concentration, quoted_list
from ...formats.data.signal_units import resolve_unit
from ...formats.units import conversion_factor, is_unit_of, split_quantity
from ...model.case import Case
from ...model.errors import InputError
from ...model.quantities import CONCENTRATION, molar
from ...model.readout import SignalUnit
from ...model.response import Data
from ...model.solver import Progress
from ...model.standards import ISOTHERM, Standards
from ..preprocessing.concentrations import UNKNOWN_MASS, UNKNOWN_MASS_WARNING
from ..preprocessing.pairing import named_by
from .plate import SampleFit, fit_samples

# A concentration after --exclude names a standard if they agree to this share, which lets its rounding pass.
_SAME_CONCENTRATION = 0.005


class CurveChoice(NamedTuple):
    """What the user asks of a standard curve. Each is None if they did not say."""

    curve: str | None
    baseline: bool | None


class _Point(NamedTuple):
    """A row of a table: its sample, its concentration in mol/m^3, and its response in `unit`."""

    sample: str
    concentration: float
    response: float
    unit: str

    @property
    def name(self) -> str:
        return f"{self.sample} {molar(self.concentration)}"


def fit_standards(
    case: Case, standards: Standards, choice: CurveChoice, level: float, notes: Sequence[str] = ()
) -> StandardCalibration:
    """Fit the chosen curve to the points of `standards`, with these `notes` before its own.

    A named curve gets a baseline wherever it needs one, unless the user said otherwise.
    """
    curve = choice.curve or ISOTHERM
    standards = replace(standards, curve=curve, baseline=bool(choice.baseline))
    notes = list(notes)
    if choice.curve and choice.baseline is None:
        if reason := needs_baseline(standards):
            standards = replace(standards, baseline=True)
            notes.append(f"Fitted a baseline, since {reason}. With --offsets none the curve goes through zero.")
        else:
            notes.append("The curve goes through zero. With --offsets baseline it gets a baseline.")
    unit: SignalUnit | None
    try:
        unit = resolve_unit(case, standards.unit)
    except InputError as error:
        if standards.is_plain_isotherm:
            raise InputError(f"{case.source}: {error}. With --standard-curve any unit will do.") from None
        # A standard curve holds in any unit, even one that the case's signal cannot have.
        unit = None
    calibration = calibrate_standards(case, standards, unit, level)
    return replace(calibration, notes=(*notes, *calibration.notes))


def calibrate_tables(
    case: Case,
    data: Data,
    choice: CurveChoice,
    *,
    exclude: Sequence[str],
    split: bool | None,
    level: float,
    warnings: Sequence[str],
    progress: Progress | None,
) -> Calibration | Plate:
    """Fit a standard curve to each of the data's tables, or with `split` False one to them all.

    `exclude` has concentrations or names of samples to leave out. `warnings` concern all the tables.
    """
    notes = list(data.notes)
    warnings = list(warnings)
    points = _points(case, data)
    if case.molar_mass and any(_is_by_mass(text) for table in data.titrations for text in table.concentrations):
        # A molar mass in kg/mol is one in kDa, and a picomole in a litre of 1 kDa weighs 0.001 ng/mL.
        notes.append(
            f"The standards are by mass, and the results are molar. They rest on the case's molar mass of "
            f"{case.molar_mass:g} kDa, at which 1 pM is {case.molar_mass / 1000:g} ng/mL."
        )
        if case.molar_mass == UNKNOWN_MASS:
            warnings.append(UNKNOWN_MASS_WARNING)
    if any(table.unit is None for table in data.titrations):
        notes.append(f"The responses state no unit, so they are taken to be in the case's {case.readout.unit}.")
    excluded: set[int] = set()
    for text in exclude:
        indices = _named_points(points, text, case.molar_mass)
        notes.append(f"Left out {quoted_list([points[index].name for index in indices])}, as --exclude asks.")
        excluded.update(indices)

    by_sample: dict[str, list[_Point]] = {}
    for index, point in enumerate(points):
        if index not in excluded:
            by_sample.setdefault(point.sample, []).append(point)
    if not by_sample:
        raise InputError(f"{data.source}: no standard is left to fit. Check its rows, and any --exclude.")
    # Names such as "Std 1" and "Std 2" each have one concentration, and so tell standards apart and not curves.
    has_series = any(len({point.concentration for point in group}) > 1 for group in by_sample.values())
    if len(by_sample) > 1 and (split is False or (split is None and not has_series)):
        notes.append(f"Fitted {quoted_list(list(by_sample))} together, as replicates of one curve.")
        by_sample = {"": [point for group in by_sample.values() for point in group]}
    fits: dict[str, SampleFit] = {
        sample: partial(_fit_points, case, group, choice, level) for sample, group in by_sample.items()
    }
    return fit_samples(case, fits, notes, warnings, progress)


def _points(case: Case, data: Data) -> list[_Point]:
    """Return the rows of all the tables. Tables of one name, from several files, are told apart as replicates."""
    names = [table.name for table in data.titrations]
    points = []
    for index, table in enumerate(data.titrations):
        sample = table.name
        if names.count(sample) > 1:
            sample += f" replicate {names[: index + 1].count(sample)}"
        for text, response in zip(table.concentrations, table.values, strict=True):
            concentration = as_concentration(text, case.molar_mass, data.source)
            points.append(_Point(sample, concentration, float(response), table.unit or case.readout.unit))
    return points


def _is_by_mass(concentration: str) -> bool:
    try:
        unit = split_quantity(concentration, "nM")[1]
    except InputError:  # a bare zero
        return False
    return not is_unit_of(unit, CONCENTRATION)


def _named_points(points: Sequence[_Point], text: str, molar_mass: float | None) -> list[int]:
    """Return the indices of the points at the concentration that `text` is, or else of those with it in their name."""
    try:
        wanted = as_concentration(text, molar_mass, "--exclude")
    except InputError:
        indices = []
    else:
        indices = [
            k for k, point in enumerate(points) if isclose(point.concentration, wanted, rel_tol=_SAME_CONCENTRATION)
        ]
    return indices or named_by([point.name for point in points], text, "--exclude")


def _fit_points(
    case: Case, points: Sequence[_Point], choice: CurveChoice, level: float, _progress: Progress | None
) -> Calibration:
    unit = points[0].unit
    concentrations = tuple(point.concentration for point in points)
    responses = tuple(point.response * signal_factor(point.unit, unit, case, point.sample) for point in points)
    return fit_standards(case, Standards(ISOTHERM, False, unit, concentrations, responses), choice, level)


def signal_factor(unit: str, target: str, case: Case, name: str) -> float:
    """Return how many of the standards' unit `target` make one `unit`, or raise an InputError that gives the `name`."""
    if unit == target:
        return 1.0
    if is_unit_of(unit, target, case.molar_mass):
        return conversion_factor(unit, target, case.molar_mass) or 1.0
    # A molar mass turns only a mass into an amount, so the way back is its inverse.
    if is_unit_of(target, unit, case.molar_mass):
        return 1 / (conversion_factor(target, unit, case.molar_mass) or 1.0)
    raise InputError(
        f"'{name}' is in {unit}, which does not convert to the standards' {target}. Check that both are from one "
        "instrument, and the units in their headers."
    )
