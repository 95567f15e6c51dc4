"""What a calibration finds, for one sample or for a plate of them."""

from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from ...model.case import Case
from ...model.display import Shown, as_text
from ...model.response import Curve
from .constants import Parameter
from .steady_state import SteadyState


@dataclass(frozen=True, eq=False)
class Calibration(Shown):
    """`case` holds the fitted values and their covariance. `rms_residual` is in `unit`, that of the data.

    `correlation` is between the parameters' logarithms, in the order of `parameters`. `undetermined` names
    those whose interval has an open end. `derived` holds KD, the half-life and Rmax, and `local` each curve's own
    values, by parameter and curve. `chi_square` is the residuals' variance in `unit` squared, and
    `reduced_chi_square` that over the noise's. `concentrations` are those of the `measured` curves, in mol/m^3.
    `binds` is False if the fitted signal is lost in the noise. `results` holds this one sample, as a plate's
    holds several.
    """

    case: Case = field(repr=False)
    parameters: dict[str, Parameter]
    undetermined: tuple[str, ...]
    correlation: np.ndarray
    rms_residual: float
    unit: str
    level: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    measured: tuple[Curve, ...] = field(repr=False)
    fitted: tuple[Curve, ...] = field(repr=False)
    name: str = ""
    derived: dict[str, Parameter] = field(default_factory=dict)
    local: dict[str, dict[str, Parameter]] = field(default_factory=dict)
    chi_square: float | None = None
    reduced_chi_square: float | None = None
    steady_state: SteadyState | None = None
    concentrations: tuple[float, ...] = ()
    binds: bool = True
    raw: tuple[Curve, ...] = field(default=(), repr=False)
    results: tuple["Calibration", ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return as_text(self)


@dataclass(frozen=True, eq=False)
class Plate(Shown):
    """A calibration for each of several samples. One that could not be fitted has a warning, and no parameters."""

    results: tuple[Calibration, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return as_text(self)

    def __getattr__(self, name: str) -> NoReturn:
        hint = ": the data hold several samples, and each of .results has its own" * (
            name in Calibration.__annotations__
        )
        raise AttributeError(f"A plate has no '{name}'{hint}.")
