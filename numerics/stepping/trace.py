"""A run's signals at every moment, and how far two runs are apart."""

from dataclasses import dataclass

import numpy as np

from ...model.response import swings
from .bdf import MAX_ORDER

TERMS = MAX_ORDER + 1
# Sums over different meshes differ by this share of a signal that does not move at all.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Trace:
    """The polynomial of each step. The first step has no length, and holds the signals at rest."""

    ends: np.ndarray  # [step]: in s
    lengths: np.ndarray  # [step]
    differences: np.ndarray  # [step, row of the BDF history, sensor]: zero past the step's order
    since: float = 0.0  # from when it is judged

    def at(self, times: np.ndarray) -> np.ndarray:
        """The signals as [time, sensor], up to the run's end."""
        step = np.minimum(np.searchsorted(self.ends, times), len(self.ends) - 1)
        lengths = self.lengths[step]
        offset = np.divide(times - self.ends[step], lengths, np.zeros(len(step)), where=lengths > 0)[:, None]
        values = self.differences[step, -1]
        for row in range(TERMS - 1, 0, -1):
            values = self.differences[step, row - 1] + values * ((offset + row - 1) / row)
        return values

    def moments(self) -> np.ndarray:
        """The middle and the end of each step. Steps crowd wherever a signal is fast, so these miss no rise."""
        times = np.concatenate((self.ends - self.lengths / 2, self.ends))
        return times[times >= self.since]


def gap(judged: Trace, other: Trace, outputs: np.ndarray) -> np.ndarray:
    """For each sensor, the largest difference over the whole run, as a share of its swing.

    The `outputs` times may show less of the swing than the run has, so they are also judged by themselves.
    """
    times = np.concatenate((outputs, judged.moments()))
    values = judged.at(times)
    apart = np.maximum(np.abs(values - other.at(times)) - _ROUNDING * np.abs(values), 0.0)
    shown = slice(len(outputs))
    return np.maximum(apart.max(axis=0) / swings(values), apart[shown].max(axis=0) / swings(values[shown]))
