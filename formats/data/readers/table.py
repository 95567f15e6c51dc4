"""Reads any delimited text or workbook that has a column of times."""

from ....model.response import Data
from ..read_options import ReadOptions
from ..source import Source
from ..tables.curves import read_sheets
from ..tables.sheets import open_sheets


def recognises(source: Source) -> bool:
    """Return True, since this reader takes every file that no other does."""
    return True


def read(source: Source, options: ReadOptions) -> Data:
    """Return a curve for each signal column, or in long form for each combination of labels."""
    return read_sheets(source.name, open_sheets(source, options.sheet), options)
