"""The stretches of a run that may be no part of its binding: a loading before it, and a regeneration after it.

Like all proposals, they stand only if the fit bears them out. All constants are empirical.
"""

from collections.abc import Sequence

import numpy as np

from .corners import Corner
from .sensorgrams import Sensorgrams

# Curves' changes are alike if their interquartile range is under this share of the largest change. The quartiles
# leave out a reference sensor.
_ALIKE_SPREAD = 0.1
# A change is clear at this share of the signal before it, if that is also so many times the noise.
_CLEAR_SHARE = 0.15
_CLEAR_NOISES = 5.0
# The level at which a run ends is read from so many bins.
_END_BINS = 5
# A sudden change takes no more than this share of the run.
_SUDDEN_SHARE = 0.015


def loading_end(data: Sensorgrams, corners: Sequence[Corner]) -> float | None:
    """Return a time in s after a rise that is alike on all curves, and before they part. None if there is no such."""
    changes = data.values - data.values[:, :1]
    for corner in corners:
        before, after = np.searchsorted(data.times, [corner.before.stop, corner.after.stop])
        loads = changes[:, before]
        rises = changes[:, after] - loads
        largest_later = np.abs(changes[:, before:] - loads[:, None]).max()
        is_loaded = abs(np.median(loads)) > max(_CLEAR_SHARE * largest_later, _CLEAR_NOISES * data.noise)
        is_clear = np.abs(rises).max() > max(_CLEAR_SHARE * largest_later, _CLEAR_NOISES * data.noise)
        if is_loaded and is_clear and _are_alike(loads) and not _are_alike(rises):
            return (corner.before.start + corner.before.stop) / 2
    return None


def regeneration_starts(data: Sensorgrams, corners: Sequence[Corner]) -> list[float]:
    """Return the last times in s before each sudden change in a wash that no injection of the sample would give.

    Such a change takes the signal under the dissociation that was going on, or is alike on curves that differ.
    """
    starts = []
    changes = data.values - data.values[:, :1]
    mean_change = changes.mean(axis=0)
    for number, corner in enumerate(corners):
        last = int(np.searchsorted(data.times, corner.before.stop))
        peak = int(np.abs(mean_change[: last + 1]).argmax())
        sign = np.sign(mean_change[peak])
        clear = max(_CLEAR_SHARE * abs(mean_change[peak]), _CLEAR_NOISES * data.noise)
        soon = min(np.searchsorted(data.times, corner.after.start + _SUDDEN_SHARE * data.duration), len(data.times) - 1)
        jumps = changes[:, soon] - changes[:, last]
        is_in_wash = peak < last and any(sign * earlier.bend < 0 for earlier in corners[:number])
        if not is_in_wash or np.median(np.abs(jumps)) < clear:
            continue
        shortfall = sign * (corner.before.value_at(data.times[soon:]) - data.values.mean(axis=0)[soon:])
        falls_under_dissociation = max(shortfall[0], np.median(shortfall[-_END_BINS:])) > clear
        if falls_under_dissociation or (_are_alike(jumps) and not _are_alike(changes[:, peak])):
            starts.append(float(data.times[max(last - 1, 0)]))
    return starts


def _are_alike(values: np.ndarray) -> bool:
    return bool(np.subtract(*np.percentile(values, [75, 25])) < _ALIKE_SPREAD * np.abs(values).max())
