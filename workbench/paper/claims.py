"""The paper's claims, each beside what we find."""

import numpy as np
from scipy import special

from ...estimation.design.paper import RisingRange
from ...fem.options import FemOptions
from ...model.case import Case
from ..reporting.pages import Rows
from ..solvers.fem_access import needing_fem

#: The paper's normalized error, as [time, sensor]; and how far the signal moves, as a share of its first value.
type Errors = tuple[np.ndarray, float]


def claims(
    case: Case,
    errors: dict[tuple[float, int], Errors],
    rising: RisingRange,
    three_sensors: dict[int, tuple[np.ndarray, float]],
) -> Rows:
    """`three_sensors` holds, for each count of samples, simulated relative errors and their analytic deviation."""

    def bound(level: float, rate: int, sensors: int, limit: float | None) -> list[str]:
        differences, movement = errors[level, rate]
        worst = 100 * differences.max(axis=0)[:sensors]
        verdict = "" if limit is None else "agrees" if worst.max() < limit else "differs"
        if limit and 100 * movement < limit:
            verdict = f"empty: the signal moves by only {100 * movement:.2g}%"
        claim = f"error at {level:g} mol/m^3 and {rate} uL/min, sensors 1 to {sensors}"
        return [claim, f"under {limit:g}%" if limit else "not given", ", ".join(f"{e:.2g}%" for e in worst), verdict]

    def value(name: str, paper: float, ours: float | None) -> list[str]:
        return [name, f"{paper:g}", f"{ours or 0:.5g}", _verdict(bool(ours and round(ours, 4) == paper))]

    low, high = rising.bounds or (None, None)
    rows = [
        value("alpha", 0.8173, rising.alpha),
        value("N*", 4, rising.n_star(case.concentration)),
        ["[A^m, A^n] in mol/m^3", "only plotted", f"{low or 0:.3g} to {high or np.inf:.3g}", ""],
        bound(1e-8, 10, 4, 8),
        bound(1e-11, 10, 4, 0.015),
        bound(1e-11, 100, 2, 9),
        bound(1e-8, 100, 4, None),
        _positivity(case),
        _normality(three_sensors),
        *_three_sensors(three_sensors[300][0]),
    ]
    return Rows(["quantity", "paper", "ours", "verdict"], rows)


def _verdict(agrees: bool) -> str:
    return "agrees" if agrees else "differs"


def _positivity(case: Case) -> list[str]:
    """The paper proves it through a monotone discretisation, as our positive scheme is."""
    with needing_fem():
        from ...fem.solver import FemSolver
        from ...fem.stepping.time_loop import ROUND_OFF
    lowest = FemSolver(case, 1e-2, FemOptions(scheme="positive")).solve(case).info["min_concentration"]
    claim = "lowest concentration, over the inlet's, by the positive scheme"
    return [claim, "never negative", f"{lowest + 0.0:.2g}", _verdict(lowest >= -ROUND_OFF)]


def _normality(three_sensors: dict[int, tuple[np.ndarray, float]]) -> list[str]:
    """Kolmogorov's distance from the normal distribution with the analytic deviation."""
    distances = []
    for errors, deviation in three_sensors.values():
        count = len(errors)
        gaps = special.ndtr(np.sort(errors) / deviation) - np.arange(count) / count
        distances.append(max(gaps.max(), 1 / count - gaps.min()))
    samples = ", ".join(map(str, three_sensors))
    claim = f"distance from a normal distribution, three sensors, {samples} samples"
    # Chance alone stays under the first term 99 times in 100. The second is what a finite sample may leave.
    agrees = distances[-1] < 1.63 / np.sqrt(count) + 0.01
    return [claim, "tends to 0", ", ".join(f"{own:.3f}" for own in distances), _verdict(agrees)]


def _three_sensors(errors: np.ndarray) -> list[list[str]]:
    """The paper's "under 5% error" cites its table of deviations, but does not say that it means them."""
    measures = {"relative std": errors.std(ddof=1), "mean absolute error": np.abs(errors).mean()}
    return [
        [f"{name} with three sensors, 300 samples", "under 5%", f"{100 * own:.2g}%", _verdict(own < 0.05)]
        for name, own in measures.items()
    ]
