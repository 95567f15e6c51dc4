"""Reads the worksheets of a workbook, with each cell in its true row and column."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ....model.errors import InputError, SolveError, needing, suggest
from ..source import MAX_BYTES

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

#: The first bytes of a workbook: a zip's, for xlsx, xlsb and ods, or those of the older xls.
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: A workbook's XML takes about so many times the room of the same table as text. Empirical.
_XML_OVERHEAD = 4
#: What a workbook may unpack to.
_MAX_UNPACKED_BYTES = _XML_OVERHEAD * MAX_BYTES
# A worksheet within an xlsx file: "xl/worksheets/sheet1.xml".
_WORKSHEET_PART = re.compile(r"xl/worksheets/[^/]+\.xml")
# There, the value of a failed formula: "<v>#DIV/0!". #N/A is a gap, as a blank is.
_ERROR_VALUE = re.compile(rb"v>\s*#(?!N/A)")

#: The text of each failed formula, by row and then by column, both from 0.
type FormulaErrors = dict[int, dict[int, str]]


@dataclass(frozen=True)
class Worksheet:
    """A worksheet as calamine read it, and the failed formulas, which calamine gives as blanks."""

    cells: "CalamineSheet"
    errors: FormulaErrors

    def rows(self) -> Iterator[list[object]]:
        """Yield each row's values, with the errors and the leading empty columns that calamine drops put back."""
        assert self.cells.end is not None, "only an empty worksheet has no last cell"
        width = self.cells.end[1] + 1
        for index, values in enumerate(self.cells.iter_rows()):
            row: list[object] = [""] * (width - len(values))
            row += values
            if errors := self.errors.get(index):
                row = [errors.get(column, "") if cell == "" else cell for column, cell in enumerate(row)]
            yield row


def read_worksheets(raw: bytes, path: Path, wanted: str | None) -> dict[str, Worksheet]:
    """Return the worksheets in a workbook's bytes that are not empty, by name: all, or just the `wanted` one.

    `path` names the file in messages. Raises InputError if it is damaged or too large, or lacks that worksheet.
    """
    with needing("python-calamine"):
        from python_calamine import CalamineWorkbook
    try:
        has_errors = _inspect_archive(raw, path)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names
        if wanted is not None and wanted not in names:
            raise InputError(f"{path}: has no worksheet '{wanted}'; {suggest(wanted, names)}")
        sheets = {name: book.get_sheet_by_name(name) for name in ([wanted] if wanted else names)}
        return {
            name: Worksheet(sheet, _formula_errors(raw, name) if has_errors else {})
            for name, sheet in sheets.items()
            if sheet.height
        }
    except (InputError, SolveError, ImportError):
        raise
    except Exception as error:  # the libraries have many types for a damaged file
        raise InputError(f"{path}: is no readable workbook ({error}). Save it again as xlsx or CSV.") from None


def size_as_text(raw: bytes) -> int:
    """Return how many bytes a file counts for against the limits: its own, or more for a workbook that is packed."""
    if not raw.startswith(WORKBOOK_SIGNATURES):
        return len(raw)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return max(len(raw), sum(member.file_size for member in archive.infolist()) // _XML_OVERHEAD)
    except Exception:  # it is an xls file, or has damage that its reader will report
        return len(raw)


def _inspect_archive(raw: bytes, path: Path) -> bool:
    """Refuse a workbook that unpacks to too much, and return whether any of its cells may hold a failed formula."""
    stream = io.BytesIO(raw)
    if not zipfile.is_zipfile(stream):
        return False
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to over the size limit of {_MAX_UNPACKED_BYTES / 1e6:g} MB. Split it.")
        parts = [name for name in archive.namelist() if _WORKSHEET_PART.fullmatch(name)]
        return any(_ERROR_VALUE.search(archive.read(name)) for name in parts)


def _formula_errors(raw: bytes, sheet_name: str) -> FormulaErrors:
    """Find failed formulas with openpyxl, which tells them from blanks, but is too slow to read every workbook."""
    with needing("openpyxl"):
        from openpyxl import load_workbook
    errors: FormulaErrors = {}
    with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        sheet = book[sheet_name]
        sheet.reset_dimensions()  # some programs state them wrongly
        for row in sheet.iter_rows():
            for cell in row:
                if cell.data_type == "e":
                    errors.setdefault(cell.row - 1, {})[cell.column - 1] = cell.value
    return errors
