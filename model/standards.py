"""The standards of a standard curve, which a calibrated case keeps so that unknowns can be read off them."""

from dataclasses import dataclass

#: The curves that a user can name.
STANDARD_CURVES = ("linear", "hyperbola", "hill")
#: What a table gets if no curve is named: an unweighted hyperbola, which stands for one-to-one binding.
ISOTHERM = "isotherm"


@dataclass(frozen=True)
class Standards:
    """Steady responses at known concentrations, and the curve that is fitted to them. It is a case's [standards] table.

    Attributes:
        curve: One of `STANDARD_CURVES`, or `ISOTHERM`.
        baseline: Whether the response at zero concentration is fitted. Otherwise it is zero.
        unit: The unit of the responses.
        concentrations: Each standard's concentration, in mol/m^3. A blank has 0, and replicates repeat theirs.
        responses: Each standard's response.
        drift_errors: For each drift that was removed, what an error of one standard deviation in it adds to each
            response.
    """

    curve: str
    baseline: bool
    unit: str
    concentrations: tuple[float, ...]
    responses: tuple[float, ...]
    drift_errors: tuple[tuple[float, ...], ...] = ()

    @property
    def is_plain_isotherm(self) -> bool:
        """Whether the curve is no more than the equilibrium of the case's own binding, with no baseline."""
        return self.curve == ISOTHERM and not self.baseline

    @property
    def constant_count(self) -> int:
        """How many constants the curve has."""
        return {"linear": 1, "hill": 3}.get(self.curve, 2) + self.baseline

    @property
    def shortage(self) -> str | None:
        """What these standards lack for a fit with a scatter left over, or None if they suffice."""
        dosed = {concentration for concentration in self.concentrations if concentration > 0}
        if len(dosed) < (2 if self.curve == "linear" else 3):
            return f"responses at {'two' if self.curve == 'linear' else 'three'} or more concentrations above zero"
        if len(dosed) + (self.baseline and 0 in self.concentrations) < self.constant_count:
            return f"responses at {self.constant_count} or more concentrations, of which one may be a blank"
        if len(self.concentrations) <= self.constant_count:
            return f"{self.constant_count + 1} or more standards, one more than the curve has constants"
        return None
