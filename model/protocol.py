"""What changes during a run: the inlet's levels and the flow, each in steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

#: Times that differ by this share are one time, as "8.3 min" and "498 s" are.
ROUNDING = 1e-12
#: In s. The absolute margin that goes with `ROUNDING`, since a relative one is zero at time 0.
_INSTANT = 1e-20


def _lasting(starts: Sequence[float], end: float) -> np.ndarray:
    """Return which steps last for longer than rounding, if each stops where the next starts."""
    return np.array([*starts[1:], end]) > np.array(starts) * (1 + ROUNDING) + _INSTANT


def _from_zero(starts: list[float], levels: list[float]) -> tuple[tuple[float, ...], list[float]]:
    """Return the steps' starts and levels, beginning at time 0.

    The level is zero until the first step that is given. Steps that last no longer than rounding are dropped.
    """
    if starts[0] > 0:
        starts, levels = [0.0, *starts], [0.0, *levels]
    lasting = _lasting(starts, np.inf)
    _, *later_starts = compress(starts, lasting)
    return (0.0, *later_starts), list(compress(levels, lasting))


def _step_at(starts: Sequence[float], times: np.ndarray) -> np.ndarray:
    """Return the index of the step under way at each time, or -1 before the first."""
    return np.searchsorted(np.array(starts) * (1 - ROUNDING), times, side="right") - 1


@dataclass(frozen=True)
class Inlet:
    """A solute's supply: from `starts[k]` on, `fractions[k]` of `concentration` (the paper's A*) at the inlet.

    The chamber starts at the fraction `initial`.
    """

    concentration: float
    starts: tuple[float, ...] = (0.0,)
    fractions: tuple[float, ...] = (1.0,)
    initial: float = 0.0

    @classmethod
    def from_levels(cls, starts: list[float], levels: list[float], initial: float = 0.0) -> "Inlet":
        """Make an inlet from each step's start in s and level in mol/m^3, and the chamber's `initial` level.

        Its concentration is the highest level that flows in, or the initial one if nothing does.
        """
        times, levels = _from_zero(starts, levels)
        highest = max(levels) or initial
        if not highest:
            # With no level to scale by, every fraction is 1, so a concentration that is set later flows throughout.
            return cls(0.0, times, (1.0,) * len(levels))
        return cls(highest, times, tuple(level / highest for level in levels), initial / highest)

    @property
    def switches(self) -> np.ndarray:
        """The times at which the level changes, in s."""
        return np.array(self.starts)[np.diff(self.fractions, prepend=self.initial) != 0]

    def fraction_at(self, times: np.ndarray, rise_time: float = 0.0) -> np.ndarray:
        """Return the inlet's level at these times, as a fraction of its concentration.

        With a `rise_time`, the level approaches each new value exponentially, at first from the initial one.
        """
        step = _step_at(self.starts, times)
        # Before the first step, the index -1 picks the entry that is appended, here and for `excess`.
        fractions = np.array([*self.fractions, self.initial])[step]
        if not rise_time:
            return fractions
        # How far the level is above its target as each step starts.
        excess = [self.initial - self.fractions[0]]
        for wait, jump in zip(np.diff(self.starts), np.diff(self.fractions), strict=True):
            excess.append(excess[-1] * np.exp(-wait / rise_time) - jump)
        age = np.maximum(times - np.array(self.starts)[step], 0.0)
        return fractions + np.array([*excess, 0.0])[step] * np.exp(-age / rise_time)


@dataclass(frozen=True)
class Program:
    """A flow in steps: from `starts[k]` on, it is `fractions[k]` of its fastest."""

    starts: tuple[float, ...] = (0.0,)
    fractions: tuple[float, ...] = (1.0,)

    @classmethod
    def from_rates(cls, starts: list[float], rates: list[float]) -> "Program":
        """Make a program from each step's start in s, and its flow in any one unit."""
        times, rates = _from_zero(starts, rates)
        if min(rates) == max(rates):
            return cls()
        return cls(times, tuple(rate / max(rates) for rate in rates))

    @property
    def distinct(self) -> tuple[float, ...]:
        """The distinct fractions, fastest first."""
        return tuple(sorted(set(self.fractions), reverse=True))

    @property
    def switches(self) -> np.ndarray:
        """The times at which the flow changes, in s."""
        return np.array(self.starts[1:])[np.diff(self.fractions) != 0]

    def fraction_at(self, times: np.ndarray) -> np.ndarray:
        """Return the flow at these times, as a fraction of its fastest."""
        return np.array(self.fractions)[np.maximum(_step_at(self.starts, times), 0)]


class Timeline(NamedTuple):
    """A run, cut into segments wherever an inlet or the flow switches.

    Within a segment, a solute's level is target + excess * exp(-fade * (time - start)).
    """

    starts: np.ndarray  # [segment]
    stops: np.ndarray  # [segment]
    flows: np.ndarray  # [segment]: the place of its flow in `Program.distinct`
    targets: np.ndarray  # [segment, solute]: as fractions of each solute's concentration
    excess: np.ndarray  # [segment, solute]: the level less its target, at the segment's start
    fade: float  # in 1/s: one over the rise time, or 0 for sharp steps


@lru_cache(maxsize=64)
def timeline(inlets: tuple[Inlet, ...], program: Program, rise_time: float, end: float) -> Timeline:
    """Return the timeline of a run up to `end`. It is cached, so callers must not change its arrays."""
    switches = np.unique(np.concatenate([program.starts, *(inlet.starts for inlet in inlets)]))
    starts = switches[switches < end]
    if len(starts):
        # Switches that differ only by rounding would make a segment too short for any solver to step across.
        lasting = _lasting(starts.tolist(), end)
        if not lasting.any():
            lasting[0] = True
        starts = starts[lasting]
    flows = np.array([program.distinct.index(fraction) for fraction in program.fraction_at(starts)], np.int64)
    targets = np.column_stack([inlet.fraction_at(starts) for inlet in inlets])
    levels = np.column_stack([inlet.fraction_at(starts, rise_time) for inlet in inlets])
    stops = np.append(starts, end)[1:]
    return Timeline(starts, stops, flows, targets, levels - targets, 1 / rise_time if rise_time else 0.0)
