"""What residuals say about the noise and the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, stats

#: Residuals under this share of the signal's range are the solvers' own error.
NUMERICAL = 1e-3


@dataclass(frozen=True)
class Diagnosis:
    inflation: float  # by which correlation multiplies variances
    warnings: list[str]


def threshold(level: float, freedom: int | None) -> float:
    """The rise of the sum of squares, in variances, that ends an interval. `freedom` is None for known noise."""
    tail = (1 + level) / 2
    return float(stats.norm.ppf(tail) if freedom is None else stats.t.ppf(tail, freedom)) ** 2


def diagnose(curves: Sequence[np.ndarray], signal_range: float, noise: float | None, freedom: int) -> Diagnosis:
    """Judge each curve's residuals, in time order. `noise` is their standard deviation, if the user gave it."""
    count, squares = sum(map(len, curves)), sum(float(curve @ curve) for curve in curves)
    if squares == 0:
        return Diagnosis(1.0, [])
    longest = max(map(len, curves))
    size = fft.next_fast_len(2 * longest)
    power = sum(np.abs(fft.rfft(curve, size)) ** 2 for curve in curves)
    correlation = fft.irfft(power, size)[:longest] / squares
    neighbour = float(correlation[1]) if longest > 1 else 0.0

    inflation, warnings = 1.0, []
    visible = np.sqrt(squares / count) > NUMERICAL * signal_range
    if neighbour > 3.5 / np.sqrt(count):
        # The integrated correlation time, summed until the correlation first dies out.
        ended = int(np.argmax(np.append(correlation, 0.0) <= 0))
        inflation = 2 * float(correlation[:ended].sum()) - 1
        if visible:
            warnings.append(
                f"The residuals are correlated ({neighbour:.2f} between neighbours), "
                f"so intervals are widened {np.sqrt(inflation):.2g} times."
            )
    if noise is not None:
        excess, against = np.sqrt(squares / freedom) / noise, "the stated noise"
        misfit = stats.chi2.sf(squares / noise**2, freedom) < 1e-4
    else:
        # Differences between neighbours see the noise, but not a smooth misfit.
        jitter = sum(float(np.diff(curve) @ np.diff(curve)) for curve in curves) / 2
        excess, against = np.sqrt(squares / (jitter or squares)), "the point-to-point noise"
        misfit = inflation > 1 and excess > 1.5
    if misfit and visible:
        warnings.append(
            f"The model does not fit within the noise: the residuals are {excess:.2g} times {against}. "
            "Look at the residuals, and check the case, the units and the time of injection."
        )
    return Diagnosis(inflation, warnings)
