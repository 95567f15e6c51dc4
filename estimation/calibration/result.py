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
    """The parameters that fit one sample's standards best, with their uncertainty and the fit's quality.

    Attributes:
        case: The case with the fitted values and their covariance, ready for `estimate`.
        parameters: The fitted parameters that all curves share, by name and in SI.
        undetermined: The names of those whose interval has an open end.
        correlation: The correlation matrix of their logarithms, in the order of `parameters`.
        rms_residual: The root mean square of the residuals, in `unit`.
        unit: The unit of the data.
        level: The confidence level of all intervals, such as 0.95.
        warnings: Reasons not to trust the result, each with advice.
        notes: What was assumed or left out.
        measured: The curves that were fitted, after their treatment.
        fitted: The fit to each of those, with its offsets.
        name: The sample's name, if it has one.
        derived: KD, the half-life and Rmax, wherever the fit bears on them.
        local: The values that each curve has to itself, by parameter and then by curve.
        chi_square: The residuals' variance, in `unit` squared.
        reduced_chi_square: That variance over the noise's, if the noise is known.
        steady_state: The isotherm through the responses at the end of each injection, if there is one.
        concentrations: The concentration of each of the `measured` curves, in mol/m^3.
        binds: False if the fitted signal is lost in the noise.
        raw: The curves as they were read.
        results: This one sample, so that a script can treat it as it does a `Plate`.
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
    """The calibrations of several samples that were measured together.

    Attributes:
        results: A calibration for each sample. One that could not be fitted has a warning, and no parameters.
        warnings: Reasons not to trust the results that concern all samples.
        notes: What was assumed or left out for all samples.
    """

    results: tuple[Calibration, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        return as_text(self)

    def __getattr__(self, name: str) -> NoReturn:
        """Tell a script that expected one sample where to find what it asked for."""
        hint = ""
        if name in Calibration.__annotations__:
            hint = ": the data hold several samples, and each of .results has its own"
        raise AttributeError(f"A plate has no '{name}'{hint}.")
