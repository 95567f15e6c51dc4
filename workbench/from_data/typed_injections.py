"""The times of `--injections`: reading them, and writing them as advice."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...estimation.protocol.schedule import Schedule
from ...formats.data.tables.curves import prefixing_errors
from ...model.errors import InputError
from ..api.fit_options import Quantity, as_seconds

_EXAMPLE = "as in --injections 0 60 120 180"


def read_injections(injections: Sequence[Quantity]) -> Schedule | None:
    """Return the schedule with these starts and stops, or None if there are none. Bad times raise InputError."""
    if isinstance(injections, str | int | float):
        raise InputError(f"--injections takes a list with a start and an end for each injection, {_EXAMPLE}.")
    # Python may give each injection as a pair.
    given = [time for entry in injections for time in np.array(entry, object, ndmin=1)]
    with prefixing_errors("--injections"):
        times = [as_seconds(time) for time in given]
    if not times:
        return None
    if len(times) % 2:
        raise InputError(f"--injections has {len(times)} time(s), but takes a start and an end for each, {_EXAMPLE}.")
    if not np.isfinite(times).all():
        raise InputError(f"--injections takes finite times, {_EXAMPLE}.")
    for k, (earlier, later) in enumerate(pairwise(times)):
        number = k // 2 + 1
        if k % 2 == 0 and later <= earlier:
            raise InputError(f"--injections: number {number} starts at {earlier:g} s, so cannot end at {later:g} s.")
        if later < earlier:
            raise InputError(
                f"--injections: number {number + 1} starts at {later:g} s, before number {number} ends at "
                f"{earlier:g} s. Give each start and its end in order, {_EXAMPLE}."
            )
    return Schedule.through(times).holding()


def as_flag(schedule: Schedule, end: float) -> str:
    """Return the flag that gives a schedule, for data that stop at `end` in s."""
    times = [time for start, stop in schedule.spans for time in (start, end if stop is None else stop)]
    return " ".join(["--injections", *(f"{time:g}" for time in times)])
