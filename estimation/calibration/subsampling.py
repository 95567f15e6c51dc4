"""Making a fit cheaper by choosing a few of the runs, or by averaging neighbouring samples."""

from collections.abc import Sequence

import numpy as np

from ...model.case import Case
from ..data.observations import in_window
from ..data.run import Run

# Averaging leaves a curve at least this many points, each a mean of at most so many samples. Both trade speed against
# the detail that a fit can see.
_FEWEST_POINTS = 400
_LONGEST_STRIDE = 8
# Averaging stops where it would bring the noise under this share of the signal's range. Empirical.
_QUIET_NOISE = 1e-3


def representative_runs(runs: Sequence[Run], count: int, samples: int = 200) -> list[Run]:
    """Return up to `count` runs, spread over the concentrations and thinned to about `samples` points a curve.

    They are enough to find the right minimum. If runs follow each other on one surface, or a concentration is unknown,
    none can be spared, and all are returned thinned.
    """
    if any(run.origin is not None or run.concentration is None for run in runs):
        return [run.thinned(samples) for run in runs]
    by_concentration = {run.concentration: run for run in runs if run.concentration}
    concentrations = sorted(by_concentration, reverse=True)
    chosen = np.unique(np.linspace(0, len(concentrations) - 1, count).round().astype(int))
    return [by_concentration[concentrations[k]].thinned(samples) for k in chosen]


def averaging_stride(case: Case, runs: Sequence[Run]) -> int:
    """Return how many neighbouring samples to average into each fitted point; 1 means no averaging.

    Long, noisy curves lose nothing by it that a smooth model could show. Quiet curves are not averaged, since the
    model of their slow noise would then have no white part to go by.
    """
    readings = [curve.values[in_window(case, curve.times)] for run in runs for curve in run.curves]
    typical_length = np.median([len(values) for values in readings])
    if typical_length < 2 * _FEWEST_POINTS:
        return 1
    readings = [values for values in readings if len(values) > 1]
    noise = np.median([np.median(np.abs(np.diff(values))) for values in readings])
    signal_range = max(map(np.ptp, readings)) or 1.0
    # A mean of n samples has 1 / sqrt(n) of their noise.
    stride_until_quiet = (noise / signal_range / _QUIET_NOISE) ** 2
    return int(np.clip(min(typical_length // _FEWEST_POINTS, stride_until_quiet), 1, _LONGEST_STRIDE))
