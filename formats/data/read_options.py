"""The options that settle what a data file leaves open.

The docstring of `ReadOptions` is also the commands' help for these flags.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a data file, where the file does not say.

    Parameters
    ----------
    time_column
        The name, or the number from 1, of the column of times.
    time_unit
        The unit of times whose header states none. The default is s.
    time_zero
        When the injection starts, on the file's clock, such as "60 s" or 14:05:30.
    signal_unit
        The unit of signals whose header states none, such as RU, nA or ratio. The default is the case's.
    curves
        Use only these curves: each a number from 1, or a part of a name.
    sensors
        The sensor, counted from 1, of each curve that is used.
    decimal
        The decimal mark.
    encoding
        The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.
    sheet
        The worksheet of a workbook.
    """

    time_column: str | None = None
    time_unit: str | None = None
    time_zero: str | None = None
    signal_unit: str | None = None
    curves: tuple[str, ...] = ()
    sensors: tuple[int, ...] = ()
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
