"""Any delimited text or workbook with a column of times."""

from ....model.response import Data
from ..read_options import ReadOptions
from ..source import Source
from ..tables.curves import read_sheets
from ..tables.sheets import open_sheets


def owns(source: Source) -> bool:
    return True


def read(source: Source, options: ReadOptions) -> Data:
    return read_sheets(source.name, open_sheets(source, options.sheet), options)
