"""What a calibration finds, for one sample or for a plate of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NoReturn, Self

import numpy as np

from ...model.case import Case
from ...model.display import Shown, as_text
from ...model.response import Curve
from ..statistics.replicates import Replicates
from .constants import Parameter
from .steady_state import SteadyState

#: The verdict on a sample: its constants can be used, they need a look first, or they should not be used.
type Quality = Literal["pass", "check", "fail"]

# A sentence ends at a full stop that a capital follows.
_SENTENCE_BREAK = re.compile(r"(?<=\.) (?=[A-Z])")


def first_sentence(text: str) -> str:
    """Return the first sentence of a warning, which says what is wrong. The rest is advice."""
    return _SENTENCE_BREAK.split(text, maxsplit=1)[0]


@dataclass(frozen=True)
class Candidate:
    """One of the chemistries that were compared. A lower `score` is better, and it is None if the fit failed.

    `constants` are its fitted and derived values, by name and in SI, and `units` are theirs. `rms_residual` is in the
    data's unit.
    """

    name: str
    score: float | None
    constants: dict[str, float]
    units: dict[str, str]
    rms_residual: float | None


@dataclass(frozen=True)
class Finding:
    """Bad data in a calibration: a bubble in a curve, or a whole curve that disagrees with the rest.

    Attributes:
        kind: "bubble" or "curve".
        curve: The curve's name.
        times: A bubble's first and last time in s, as `cut` takes them.
        flag: The option that leaves it out, quoted for a shell.
        without: The fitted and derived values, by name and in SI, with all of the calibration's findings left out.
    """

    kind: Literal["bubble", "curve"]
    curve: str
    times: tuple[float, float] | None
    flag: str
    without: dict[str, float] = field(default_factory=dict)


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
        left_out: The stretches that were cut from them, and the sample's curves that were excluded.
        quality: The verdict: "pass", "check" or "fail".
        reasons: A short sentence for each thing that kept it from passing, the worst first.
        chemistry: The preset that was asked for or chosen, if any.
        candidates: The presets that were compared, the best first, if the choice was left to the fit.
        sensitivity: A standard curve's slope at low concentrations, in `unit` for each mol/m^3.
        detection_limit: The least concentration that a standard curve tells from a blank, in mol/m^3.
        quantitation_limit: The least that it can measure, in mol/m^3.
        misfit: The residuals' root mean square beyond the white noise, as a share of the signal's range.
        has_misfit: Whether that is too much to trust the constants, and bad data do not account for it.
        findings: The bubbles, and the curves that disagree with the rest. They are still part of the fit.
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
    left_out: tuple[Curve, ...] = field(default=(), repr=False)
    quality: Quality = "check"
    reasons: tuple[str, ...] = ()
    chemistry: str | None = None
    candidates: tuple[Candidate, ...] = ()
    sensitivity: float | None = None
    detection_limit: float | None = None
    quantitation_limit: float | None = None
    misfit: float = 0.0
    has_misfit: bool = False
    findings: tuple[Finding, ...] = ()

    def __str__(self) -> str:
        return as_text(self)

    def with_reason(self, reason: str, quality: Literal["check", "fail"] = "check") -> Self:
        """Return the calibration with one more reason not to pass, and a verdict no better than `quality`."""
        others = tuple(other for other in self.reasons if other != reason)
        if quality == "fail":
            return replace(self, quality="fail", reasons=(reason, *others))
        if reason in self.reasons:
            return self
        return replace(self, quality="fail" if self.quality == "fail" else "check", reasons=(*others, reason))

    def with_warning(
        self, warning: str, reason: str | None = None, quality: Literal["check", "fail"] = "check"
    ) -> Self:
        """Return the calibration with one more warning, after its others, and a verdict no better than `quality`.

        `reason` is the warning in short, by default its first sentence.
        """
        warned = replace(self, warnings=(*self.warnings, warning))
        return warned.with_reason(reason or first_sentence(warning), quality)

    def with_earlier_warnings(self, warnings: Sequence[str]) -> Self:
        """Return the calibration with warnings that arose before the fit ahead of its others, and a reason for each."""
        calibration = replace(self, warnings=(*warnings, *self.warnings))
        for warning in warnings:
            calibration = calibration.with_reason(first_sentence(warning))
        return calibration


@dataclass(frozen=True, eq=False)
class Plate(Shown):
    """The calibrations of several samples that were measured together.

    Attributes:
        results: A calibration for each sample. One that could not be fitted has a warning, and no parameters.
        warnings: Reasons not to trust the results that concern all samples.
        notes: What was assumed or left out for all samples.
        replicates: The means and CVs of the constants of each sample that was fitted more than once.
    """

    results: tuple[Calibration, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    replicates: tuple[Replicates, ...] = ()

    def __str__(self) -> str:
        return as_text(self)

    def __getattr__(self, name: str) -> NoReturn:
        """Tell a script that expected one sample where to find what it asked for."""
        hint = ""
        if name in Calibration.__annotations__:
            hint = ": the data hold several samples, and each of .results has its own"
        raise AttributeError(f"A plate has no '{name}'{hint}.")
