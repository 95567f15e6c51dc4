"""Presents data frames, dicts of columns and arrays as the table that a file would hold."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ....model.errors import InputError
from .headings import parse_heading
from .sheets import Sheet, text_rows

#: A cell counts for this many bytes against the limits, as a number in double precision takes.
_BYTES_PER_CELL = 8


def size_in_bytes(source: Any) -> int:
    """Return the size of what `as_sheet` takes, without copying any array. It is 0 for what is no table."""
    if isinstance(source, Mapping):
        parts = list(source.values())
    else:
        parts = list(source) if isinstance(source, tuple) else [source]
    try:
        return _BYTES_PER_CELL * sum(int(np.size(part)) for part in parts)
    except (TypeError, ValueError):
        return 0


def as_sheet(source: Any) -> Sheet:
    """Return data that are in memory as a sheet of text, so that they are read just as a file is.

    `source` is a data frame, a dict of columns, a pair (times, values[time, sensor]), or one array whose first column
    is time. Arrays' times are in s. Raises InputError for anything else.
    """
    # A data frame is known by its methods, so that pandas need not be installed.
    if hasattr(source, "itertuples"):
        return _data_frame_sheet(source)
    try:
        if isinstance(source, Mapping):
            names = list(source)
            rows = list(zip(*source.values(), strict=True))
        else:
            table = np.column_stack(source) if isinstance(source, tuple) else np.asarray(source)
            names = ["time [s]", *(f"curve {number}" for number in range(1, table.shape[1]))]
            rows = table.astype(float).tolist()
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "Data must be a path, a data frame, a dict of columns, or (times, values) of equal length."
        ) from None
    return Sheet("arrays", lambda: text_rows(chain([names], rows)))


def _data_frame_sheet(frame: Any) -> Sheet:
    """Return a data frame as a sheet. If no column holds times, a named index may, and so becomes a column."""
    has_time_column = any(parse_heading(str(name)).is_time for name in frame.columns)
    if not has_time_column and frame.index.name:
        frame = frame.reset_index()
    return Sheet("a data frame", lambda: text_rows(chain([frame.columns], frame.itertuples(index=False))))
