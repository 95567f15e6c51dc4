"""An estimate of the concentration, and how it is put in words."""

from dataclasses import dataclass, field

from ...model.display import Shown
from ...model.quantities import molar_unit, molar_within, rounded
from ...model.response import Curve
from ..calibration.constants import Interval, Parameter


def _ends(interval: Interval, doubt: float | None) -> list[str | None]:
    return [molar_within(end, doubt, side) if end else None for end, side in zip(interval, (-1, 1), strict=True)]


@dataclass(frozen=True)
class Solution:
    """One range of concentrations that fits, in mol/m^3. With an open end, it has no value."""

    concentration: float | None
    standard_error: float | None
    interval: Interval

    def __str__(self) -> str:
        low, high = _ends(self.interval, self.standard_error)
        if self.concentration:
            return f"{molar_within(self.concentration, self.standard_error)} ({low} to {high})"
        return f"over {low}" if low else f"under {high}"


@dataclass(frozen=True, eq=False)
class Estimate(Shown):
    """A concentration in mol/m^3.

    `status` is "measured", "blank", "saturated", "undetermined" or "ambiguous". Unless it is "measured",
    `concentration` and `standard_error` are None, as is each open end of `interval`. `solutions` lists each
    range that fits, weakest first, and `interval` spans them. If there are several, `advice` says what would tell
    them apart. `noise` is the standard deviation for each curve, in `unit`. `notes` say what was read and assumed.
    `measured` and `fitted` hold the curves that the fit used and made, and `raw` those that were read. `parameters`
    holds what was fitted along with the concentration, and `stated` the concentration that the data gave, if any.
    """

    name: str
    status: str
    concentration: float | None
    standard_error: float | None
    interval: Interval
    level: float
    noise: tuple[float, ...]
    unit: str
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    measured: tuple[Curve, ...] = field(repr=False)
    fitted: tuple[Curve, ...] = field(repr=False)
    solutions: tuple[Solution, ...] = ()
    advice: str = ""
    parameters: dict[str, Parameter] = field(default_factory=dict)
    sample: str | None = None
    stated: float | None = None
    raw: tuple[Curve, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        widened = (note for note in self.notes if note.startswith("The residuals are correlated"))
        return "\n".join([self.statement, *widened, *(f"Warning: {warning}" for warning in self.warnings)])

    @property
    def statement(self) -> str:
        low, high = _ends(self.interval, self.standard_error)
        sure = f"{self.level * 100:g}%"
        if self.concentration is not None:
            (size, unit), doubt = molar_unit(self.concentration), self.standard_error or 0.0
            value, error = molar_within(self.concentration, doubt), f"{rounded(doubt / size, doubt / size)} {unit}"
            return f"{value}, standard error {error}, {sure} interval {low} to {high}"
        if self.status == "ambiguous":
            return f"Ambiguous: {' or '.join(map(str, self.solutions))}, at {sure}. {self.advice}"
        if self.status == "blank":
            return f"Not distinguishable from a blank: under {high} (upper end of a {sure} interval)"
        if self.status == "saturated":
            return f"The sensors are saturated: over {low} (lower end of a {sure} interval). Dilute the sample"
        if low or high:
            ends = f"{low} to {high}" if low and high else f"over {low}" if low else f"under {high}"
            return f"These data do not fix the concentration: {ends}, at {sure}"
        return "These data do not bound the concentration on either side"


class Estimates(list[Estimate], Shown):
    """One for each injection."""
