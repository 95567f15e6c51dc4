"""The sum of squares as a function of ln(concentration), with gains and offsets fitted out."""

import numpy as np

from ..data.observations import Observations
from ..statistics.misfit import Fitted
from .response_table import Table


class Profile:
    """`gain` and `offset` take a density to the data's unit. A gain of None is fitted, for each curve."""

    def __init__(
        self, data: Observations, table: Table, resting: np.ndarray, gain: float | None, offset: float
    ) -> None:
        self.data, self.table, self._gain, self._resting = data, table, gain, resting
        self._offset = offset
        self._measured = data.without_offsets(data.values - offset - (gain or 0.0) * resting)
        self.weights = np.ones(len(data.values))

    @property
    def unknowns(self) -> int:
        return 1 + self.data.offset_count + (len(self.data.traces) if self._gain is None else 0)

    def _shape(self, departure: np.ndarray) -> np.ndarray:
        return self.data.without_offsets(departure + (self._resting if self._gain is None else 0.0))

    def _along(self, vector: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """For each sample, the multiple of `shape` that best matches `vector` on its curve."""
        factors = np.empty_like(vector)
        for trace in self.data.traces:
            own = shape[trace.rows]
            factors[trace.rows] = vector[trace.rows] @ own / (own @ own or 1.0)
        return factors

    def _gains(self, shape: np.ndarray) -> np.ndarray | float:
        return self._gain or self._along(self._measured, shape)

    def residuals(self, x: float) -> np.ndarray:
        shape = self._shape(self.table(x)[0])
        return self._measured - shape * self._gains(shape)

    def scaled(self, x: float, change: np.ndarray) -> np.ndarray:
        """A change of density at x, as a weighted signal."""
        return self.weights * (self._gain or self._gains(self._shape(self.table(x)[0]))) * change

    def effect(self, x: float, change: np.ndarray) -> np.ndarray:
        """What a small change of density at x does to the weighted fit, once gains and offsets have followed."""
        change = self.data.without_offsets(change)
        if self._gain is None:
            shape = self._shape(self.table(x)[0])
            change -= self._along(change, shape) * shape
        return self.scaled(x, change)

    def __call__(self, x: float) -> float:
        weighted = self.weights * self.residuals(x)
        return float(weighted @ weighted)

    def with_free_gains(self) -> float:
        """About the least sum of squares, were each curve's gain fitted."""
        free = Profile(self.data, self.table, self._resting, None, self._offset)
        free.weights = self.weights
        return min(map(free, self.table.grid(8)))

    def fitted(self, x: float) -> Fitted:
        """The weighted fit at x."""
        data, (departure, slope) = self.data, self.table(x)
        own = data.offset_columns
        if self._gain is None:
            own = np.column_stack((own, (shape := self._shape(departure)) / (np.abs(shape).max() or 1.0)))
        rows, slopes = [trace.rows for trace in data.traces], self.effect(x, slope)[:, None]
        signal, residuals = self.scaled(x, departure), self.weights * self.residuals(x)
        return Fitted(data.sample_times, rows, signal, residuals, slopes, own, data.shapes, data.misalignment)
