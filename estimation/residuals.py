"""What residuals say about the noise and the fit."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, special

#: Residuals under this share of the signal's range are the solvers' own error.
NUMERICAL = 1e-3


def threshold(level: float, freedom: int | None) -> float:
    """The rise of the sum of squares, in variances, that ends an interval. `freedom` is None for known noise."""
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if freedom is None else special.stdtrit(freedom, tail)) ** 2


class Diagnosis:
    """Judges each curve's residuals, in time order. `noise` is their standard deviation, if the user gave it."""

    def __init__(self, curves: Sequence[np.ndarray], signal_range: float, noise: float | None, freedom: int) -> None:
        self.warnings: list[str] = []
        self._lengths, self._spectrum = [len(curve) for curve in curves], None
        count, squares = sum(self._lengths), sum(float(curve @ curve) for curve in curves)
        if squares == 0:
            return
        self._size = 2 * fft.next_fast_len(max(self._lengths))
        power = sum(np.abs(fft.rfft(curve, self._size)) ** 2 for curve in curves)
        correlation = fft.irfft(power, self._size) / squares
        correlated = correlation[1] > 3.5 / np.sqrt(count)
        if correlated:
            # Past the lag at which it first dies out, the measured correlation is mostly chance.
            ended = int(np.argmax(correlation <= 1e-12))
            correlation[ended : self._size - ended + 1] = 0.0
            self._spectrum = np.maximum(fft.rfft(correlation).real, 0.0)
        if np.sqrt(squares / count) <= NUMERICAL * signal_range:
            return

        if correlated:
            self.warnings.append(
                f"The residuals are correlated ({correlation[1]:.2f} between neighbours), so intervals are widened."
            )
        if noise is not None:
            excess, against = np.sqrt(squares / freedom) / noise, "the stated noise"
            misfit = special.chdtrc(freedom, squares / noise**2) < 1e-4
        else:
            # Differences between neighbours see the noise, but not a smooth misfit.
            jitter = sum(float(np.diff(curve) @ np.diff(curve)) for curve in curves) / 2
            excess, against = np.sqrt(squares / (jitter or squares)), "the point-to-point noise"
            misfit = correlated and excess > 1.5
        if misfit:
            self.warnings.append(
                f"The model does not fit within the noise: the residuals are {excess:.2g} times {against}. "
                "Look at the residuals, and check the case, the units and the time of injection."
            )

    def inflation(self, directions: np.ndarray) -> np.ndarray:
        """The covariance of the noise along orthonormal columns, over that of white noise. It never narrows."""
        if self._spectrum is None:
            return np.eye(directions.shape[1])
        matrix = np.zeros((directions.shape[1],) * 2)
        for own in np.split(directions, np.cumsum(self._lengths)[:-1]):
            coloured = fft.irfft(fft.rfft(own, self._size, axis=0) * self._spectrum[:, None], self._size, axis=0)
            matrix += own.T @ coloured[: len(own)]
        factors, axes = np.linalg.eigh(matrix)
        return axes * np.maximum(factors, 1.0) @ axes.T
