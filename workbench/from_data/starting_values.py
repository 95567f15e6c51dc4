"""Rough rate constants and a capacity for a drafted case, read off the strongest curve."""

import numpy as np

from ...estimation.data.processing import resting_level
from ...estimation.data.run import Run
from .draft import Draft

# All of these are empirical. The values that they give need only be near enough for a fit to start from.
# The share of the signal that is left after the wash is believed only between these limits.
_LEAST_RETAINED = 0.02
_MOST_RETAINED = 0.98
# ka C is taken for at least this share of the observed rate. If there is no wash, kd is taken for this share of it.
_RATE_SHARE = 0.3
# The capacity, as a multiple of the strongest curve's height.
_CAPACITY_MARGIN = 1.3
# An injection counts as followed by a wash if the run ends at this multiple of its stop, or later.
_SHORTEST_WASH = 1.02


def guess_constants(draft: Draft, runs: list[Run]) -> None:
    """Set the draft's ka, kd and capacity. Its inlet and end must be set already.

    They come from the last injection of the strongest run: its height, how soon it is half way there, and how much of
    it washes off. For one-to-one binding, the observed rate of the rise is ka C + kd.
    """
    inlet = draft.inlet
    injections = [k for k, fraction in enumerate(inlet.fractions) if fraction]
    start = inlet.starts[injections[-1]]
    stop = (*inlet.starts, draft.end)[injections[-1] + 1]
    # The height is read just before the stop, to be clear of any jump there.
    peak_time = 0.03 * start + 0.97 * stop

    def response_of(run: Run) -> np.ndarray:
        return run.curves[0].values - resting_level(run.curves[0], inlet.starts[injections[0]])

    strongest = max(runs, key=lambda run: abs(np.interp(peak_time, run.curves[0].times, response_of(run))))
    times = strongest.curves[0].times
    response = response_of(strongest)
    at_start, height, at_end = np.interp([start, peak_time, draft.end], times, response)
    height = height or 1.0

    is_past_half = (response - (at_start + height) / 2) * np.sign(height) >= 0
    times_past_half = times[(times > start) & (times <= stop) & is_past_half]
    half_time = times_past_half[0] - start if times_past_half.size else stop - start
    observed_rate = np.log(2) / max(half_time, 1e-3 * (stop - start))

    retained = float(np.clip(at_end / height, _LEAST_RETAINED, _MOST_RETAINED))
    if draft.end > _SHORTEST_WASH * stop:
        draft.kd = float(-np.log(retained) / (draft.end - stop))
    else:
        draft.kd = _RATE_SHARE * observed_rate
    if retained <= _LEAST_RETAINED:
        # All has washed off by the end, so the time until half had gone says more.
        times_half_gone = times[(times > stop) & (response / height < 0.5)]
        if times_half_gone.size:
            draft.kd = max(draft.kd, float(np.log(2) / (times_half_gone[0] - stop)))

    association_rate = max(observed_rate - draft.kd, _RATE_SHARE * observed_rate)
    draft.ka = float(association_rate / (strongest.concentration or inlet.concentration))
    draft.capacity = _CAPACITY_MARGIN * abs(float(height))
