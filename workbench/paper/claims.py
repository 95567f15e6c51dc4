"""The paper's claims, each beside what we find."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...estimation.design.paper import RisingRange
from ...fem.options import FemOptions
from ...model.case import Case
from ..reporting.pages import Rows
from ..solvers.fem_access import needing_fem

# By chance alone, Kolmogorov's distance of n draws stays under this over sqrt(n) 99 times in 100.
_KOLMOGOROV_99 = 1.63
# The further distance from a normal distribution that a finite count of samples may leave.
_FINITE_SAMPLE_ALLOWANCE = 0.01


class Run(NamedTuple):
    """The conditions of one of the paper's simulations: a concentration in mol/m^3, and a flow rate in µL/min."""

    concentration: float
    flow_rate: int


class ModelError(NamedTuple):
    """How the paper's compartment model differs from the PDE in one run."""

    #: The paper's normalized error, of shape (times, sensors).
    normalized: np.ndarray
    #: How far the signal moves, as a share of its first value.
    signal_change: float


class EstimateErrors(NamedTuple):
    """The errors of the concentration that three sensors give."""

    #: The relative error in each Monte Carlo replicate.
    simulated: np.ndarray
    #: Their standard deviation by the analytic formula.
    analytic_std: float


def claims_table(
    case: Case, model_errors: dict[Run, ModelError], rising: RisingRange, estimate_errors: dict[int, EstimateErrors]
) -> Rows:
    """Return a row for each claim: the quantity, the paper's value, ours, and a verdict.

    `estimate_errors` has an entry for each count of samples, in rising order.
    """
    low, high = rising.bounds or (None, None)
    rows = [
        _value_row("alpha", 0.8173, rising.alpha),
        _value_row("N*", 4, rising.n_star(case.concentration)),
        ["[A^m, A^n] in mol/m^3", "only plotted", f"{low or 0:.3g} to {high or np.inf:.3g}", ""],
        _error_bound_row(model_errors, Run(1e-8, 10), sensor_count=4, limit_percent=8),
        _error_bound_row(model_errors, Run(1e-11, 10), sensor_count=4, limit_percent=0.015),
        _error_bound_row(model_errors, Run(1e-11, 100), sensor_count=2, limit_percent=9),
        _error_bound_row(model_errors, Run(1e-8, 100), sensor_count=4, limit_percent=None),
        _positivity_row(case),
        _normality_row(estimate_errors),
        *_five_percent_rows(estimate_errors[300].simulated),
    ]
    return Rows(["quantity", "paper", "ours", "verdict"], rows)


def _verdict(agrees: bool) -> str:
    return "agrees" if agrees else "differs"


def _value_row(name: str, published: float, ours: float | None) -> list[str]:
    """Compare a number with the paper's, which gives four decimals."""
    agrees = ours is not None and round(ours, 4) == published
    return [name, f"{published:g}", f"{ours or 0:.5g}", _verdict(agrees)]


def _error_bound_row(
    model_errors: dict[Run, ModelError], run: Run, sensor_count: int, limit_percent: float | None
) -> list[str]:
    """Compare the first sensors' worst errors with the paper's bound, if it gives one for this run."""
    normalized, signal_change = model_errors[run]
    worst_percent = 100 * normalized.max(axis=0)[:sensor_count]
    quantity = f"error at {run.concentration:g} mol/m^3 and {run.flow_rate} uL/min, sensors 1 to {sensor_count}"
    ours = ", ".join(f"{percent:.2g}%" for percent in worst_percent)
    if limit_percent is None:
        return [quantity, "not given", ours, ""]
    if 100 * signal_change < limit_percent:
        # Even a model whose signal never moved would meet such a bound.
        verdict = f"empty: the signal moves by only {100 * signal_change:.2g}%"
    else:
        verdict = _verdict(worst_percent.max() < limit_percent)
    return [quantity, f"under {limit_percent:g}%", ours, verdict]


def _positivity_row(case: Case) -> list[str]:
    """Check that no concentration is negative.

    The paper proves this through a monotone discretisation, which our positive scheme also is.
    """
    with needing_fem():
        from ...fem.solver import FemSolver
        from ...fem.stepping.time_loop import ROUND_OFF
    lowest = FemSolver(case, 1e-2, FemOptions(scheme="positive")).solve(case).info["min_concentration"]
    quantity = "lowest concentration, over the inlet's, by the positive scheme"
    # Adding zero turns -0.0 into 0.0.
    return [quantity, "never negative", f"{lowest + 0.0:.2g}", _verdict(lowest >= -ROUND_OFF)]


def _normality_row(estimate_errors: dict[int, EstimateErrors]) -> list[str]:
    """Check that the errors tend to a normal distribution with the analytic deviation, by Kolmogorov's distance."""
    distances = []
    for errors, analytic_std in estimate_errors.values():
        replicates = len(errors)
        gaps = special.ndtr(np.sort(errors) / analytic_std) - np.arange(replicates) / replicates
        distances.append(max(gaps.max(), 1 / replicates - gaps.min()))
    sample_counts = ", ".join(map(str, estimate_errors))
    quantity = f"distance from a normal distribution, three sensors, {sample_counts} samples"
    agrees = distances[-1] < _KOLMOGOROV_99 / np.sqrt(replicates) + _FINITE_SAMPLE_ALLOWANCE
    return [quantity, "tends to 0", ", ".join(f"{distance:.3f}" for distance in distances), _verdict(agrees)]


def _five_percent_rows(errors: np.ndarray) -> list[list[str]]:
    """Check the paper's "under 5% error" in two senses.

    The claim cites the paper's table of deviations, but does not say that it means them.
    """
    measures = {"relative std": errors.std(ddof=1), "mean absolute error": np.abs(errors).mean()}
    return [
        [f"{name} with three sensors, 300 samples", "under 5%", f"{100 * error:.2g}%", _verdict(error < 0.05)]
        for name, error in measures.items()
    ]
