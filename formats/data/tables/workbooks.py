"""The worksheets of a workbook, with each cell in its own row and column."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....model.errors import InputError, SolveError, needing, suggest
from ..source import MAX_BYTES

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# In an xlsx file, the value of a failed formula. #N/A is a gap, as a blank is.
_ERROR_VALUE = re.compile(rb"v>\s*#(?!N/A)")

#: By row and then by column, both from 0.
type Errors = dict[int, dict[int, str]]


@dataclass(frozen=True)
class Worksheet:
    cells: Any  # calamine's, which has no leading empty columns, and blanks in place of errors
    errors: Errors

    def rows(self) -> Iterator[list[Any]]:
        width = self.cells.end[1] + 1
        for number, own in enumerate(self.cells.iter_rows()):
            row = [""] * (width - len(own)) + own
            if errors := self.errors.get(number):
                row = [errors.get(column, "") if cell == "" else cell for column, cell in enumerate(row)]
            yield row


def worksheets(raw: bytes, path: Path, wanted: str | None) -> dict[str, Worksheet]:
    """Those that are not empty, by name."""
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
            name: Worksheet(sheet, _errors(raw, name) if has_errors else {})
            for name, sheet in sheets.items()
            if sheet.height
        }
    except (InputError, SolveError, ImportError):
        raise
    except Exception as error:  # the libraries have many types for a damaged file
        raise InputError(f"{path}: is no readable workbook ({error}). Save it again as xlsx or CSV.") from None


def _inspect_archive(raw: bytes, path: Path) -> bool:
    """Refuse one that unpacks to too much. True if a cell may hold an error."""
    if not zipfile.is_zipfile(stream := io.BytesIO(raw)):
        return False
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
            raise InputError(f"{path}: unpacks to over the size limit of {4 * MAX_BYTES / 1e6:g} MB. Split it.")
        parts = (name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name))
        return any(_ERROR_VALUE.search(archive.read(name)) for name in parts)


def _errors(raw: bytes, name: str) -> Errors:
    """openpyxl tells an error from a blank, but is too slow to read every workbook."""
    with needing("openpyxl"):
        from openpyxl import load_workbook
    errors: Errors = {}
    with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        sheet = book[name]
        sheet.reset_dimensions()  # some programs state them wrongly
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "e"):
            errors.setdefault(cell.row - 1, {})[cell.column - 1] = cell.value
    return errors
