"""When a run's injections start and stop, as a function of the few times that an operator chose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

#: Injections last one contact time, or each its own, or each until the next starts, as the steps of a staircase do.
Contacts = Literal["equal", "free", "stairs"]


@dataclass(frozen=True, eq=False)
class Schedule:
    """A run's injections.

    Attributes:
        settings: The times that fix all switches, in s: the first start; the period, or else each later start; and the
            contact time, or else each injection's.
        layout: The matrix that turns those into each injection's start and stop in turn, as [switch, setting].
        is_open: Whether the last injection goes on to the end of the data. It then has no row for its stop.
        held: For each setting, whether a fit must leave it as it is.
        levels: The injections' concentrations, as shares of the highest.
        fits_levels: Whether those are unknown, so that `levels` is only where a fit starts or ended.
        is_in_gaps: Whether each switch is held in a gap of the data.
    """

    settings: np.ndarray
    layout: np.ndarray
    is_open: bool
    held: np.ndarray
    levels: np.ndarray
    fits_levels: bool = False
    is_in_gaps: bool = False

    @classmethod
    def through(
        cls, switches: Sequence[float] | np.ndarray, periodic: bool = False, contacts: Contacts = "free"
    ) -> "Schedule":
        """Return the schedule of this kind that is nearest to the switches, with all injections at one level.

        `switches` are each injection's start and stop in turn, in s. If their number is odd, the last goes on.
        With `periodic`, the starts are evenly spaced. `contacts` says how the injections' lengths are tied.
        """
        count = (len(switches) + 1) // 2
        is_open = len(switches) % 2 == 1
        starts = np.column_stack((np.ones(count), np.arange(count))) if periodic and count > 1 else np.eye(count)
        durations = np.ones((count, 1)) if contacts == "equal" else np.eye(count)
        layout = np.zeros((2 * count, starts.shape[1] + durations.shape[1]))
        layout[0::2, : starts.shape[1]] = starts
        layout[1::2] = np.hstack((starts, durations))
        if contacts == "stairs":
            layout[1:-1:2] = layout[2::2]
        layout = layout[: len(switches)]
        # Drop the settings that no switch depends on.
        layout = layout[:, layout.any(axis=0)]
        settings = np.linalg.lstsq(layout, np.asarray(switches, float))[0]
        return cls(settings, layout, is_open, np.zeros(len(settings), bool), np.ones(count))

    @property
    def count(self) -> int:
        """The number of injections."""
        return len(self.levels)

    @property
    def switches(self) -> np.ndarray:
        """Each injection's start and stop in turn, in s."""
        return self.switches_for(self.settings)

    @property
    def spans(self) -> list[tuple[float, float | None]]:
        """Each injection's start and stop, in s. The stop is None if it goes on."""
        # Adding zero turns -0.0 into 0.0.
        times = [round(float(time), 6) + 0.0 for time in self.switches]
        return list(zip(times[0::2], [*times[1::2], None], strict=False))

    @property
    def is_staircase(self) -> bool:
        """Whether each injection lasts until the next starts."""
        return self.count > 1 and np.array_equal(self.layout[1], self.layout[2])

    @property
    def unknown_count(self) -> int:
        """The number of times and levels that a fit varies."""
        return int((~self.held).sum()) + (self.count - 1 if self.fits_levels else 0)

    def switches_for(self, settings: np.ndarray) -> np.ndarray:
        """Return the switches for other settings, along the last axis. One that would pass the next stops at it."""
        return np.minimum.accumulate((settings @ self.layout.T)[..., ::-1], axis=-1)[..., ::-1]

    def contact_time(self, end: float) -> float:
        """Return the median length of an injection in s, if the data stop at `end`."""
        times = np.append(self.switches, end)
        return float(np.median(times[1::2] - times[:-1:2]))

    def at_levels(self, levels: Sequence[float] | np.ndarray, fitted: bool = False) -> "Schedule":
        """Return the schedule with its injections in the ratios of `levels`, which may be `fitted` from there."""
        return replace(self, levels=np.asarray(levels, float) / max(levels), fits_levels=fitted)

    def holding(self, index: int | slice = slice(None), value: float | None = None) -> "Schedule":
        """Return the schedule with one setting held, or by default all. It is first moved to any `value`."""
        settings, held = self.settings.copy(), self.held.copy()
        held[index] = True
        if value is not None:
            settings[index] = value
        return replace(self, settings=settings, held=held)
