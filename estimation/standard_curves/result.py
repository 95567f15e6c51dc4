"""The results of standard curves, which add a few fields to those of kinetic fits."""

from dataclasses import dataclass, field

from ...model.response import Curve
from ..calibration.result import Calibration
from ..concentration.result import Estimate
from .curve import FittedCurve


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardCalibration(Calibration):
    """A calibration by a standard curve. It has points in place of `measured` and `fitted` curves.

    Attributes:
        standard_curve: "linear", "hyperbola" or "hill".
        working_range: The lowest and highest concentration that one reading measures well, in mol/m^3, if any.
        blank_noise: The standard deviation of a reading of a blank, in `unit`, on which the limits rest.
        weighted: Whether the fit has weights, for noise that grows with the signal.
        curve: The fit itself.
        plateaus: The stretches of the `raw` curves from which the points were read, if they came from curves.
    """

    standard_curve: str
    working_range: tuple[float, float] | None
    blank_noise: float
    weighted: bool
    curve: FittedCurve = field(repr=False)
    plateaus: tuple[Curve, ...] = field(default=(), repr=False)

    @property
    def point_count(self) -> int:
        """How many standards were fitted."""
        return len(self.curve.standards.responses)


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveEstimate(Estimate):
    """An estimate that was read off a standard curve. It has a `response` in place of `measured` curves.

    Attributes:
        response: What was read off the curve, in `unit`.
        outside: "below" or "above" if the concentration, as it was measured, lies outside the standards.
        curve: The standard curve, unless the case kept only its constants.
    """

    response: float
    outside: str | None
    curve: FittedCurve | None = field(repr=False)

    @property
    def statement(self) -> str:
        """The result as one line of text, which says if it lies outside the standards."""
        remarks = {"below": "; below the lowest standard", "above": "; above the highest standard"}
        return super().statement + remarks.get(self.outside or "", "")
