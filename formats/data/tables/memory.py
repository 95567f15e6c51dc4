"""Data frames, dicts of columns and arrays, as the table that a file would hold."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ....model.errors import InputError
from .headings import parse_heading
from .sheets import Sheet, text_rows


def as_sheet(source: Any) -> Sheet:
    if hasattr(source, "itertuples"):
        if not any(parse_heading(str(name)).time for name in source.columns) and source.index.name:
            source = source.reset_index()
        return Sheet("a data frame", lambda: text_rows(chain([source.columns], source.itertuples(index=False))))
    try:
        if isinstance(source, Mapping):
            names, rows = list(source), list(zip(*source.values(), strict=True))
        else:
            table = np.column_stack(source) if isinstance(source, tuple) else np.asarray(source)
            names, rows = (
                ["time [s]", *(f"curve {k}" for k in range(1, table.shape[1]))],
                table.astype(float).tolist(),
            )
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "Data must be a path, a data frame, a dict of columns, or (times, values) of equal length."
        ) from None
    return Sheet("arrays", lambda: text_rows(chain([names], rows)))
