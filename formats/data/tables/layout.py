"""Gives each column of a table its role: time, signal, label, or none."""

import re
from dataclasses import dataclass

from ....model.errors import InputError
from ..source import NoCurvesError
from .cells import is_missing, starts_like_a_number
from .fields import is_choice
from .header import Header
from .headings import Heading, names_concentrations, signal_unit
from .sheets import Row, cell_at

# The patterns below are matched to a heading's name in lower case.
# In long form, these columns say which curve a row belongs to: "sensor", "sample_id", "conc.".
_LABEL = re.compile(
    r"(sensor|channel|curve|series|trace|variable|run|sample|cycle|injection|replicate|name|id|units?"
    r"|((analyte|sample)[ _])?conc(entration)?\.?)"
    r"([ _]?(id|name|no\.?|number))?"
)
# A column with no name, or one that only counts or dates the rows: "index", "no.", pandas' "unnamed: 0".
_COUNTER = re.compile(r"|index|idx|row|no\.?|nr\.?|point|unnamed: ?\d+|date")
# A column that another program's fit made: "10 nm fitted", "residuals".
_FITTED = re.compile(r"(?<![a-z])(fit|fitted|residuals?)(?![a-z])")

#: The roles of columns that are left out with a note, in the words of that note.
_NOTED_ROLES = ("unnamed or counting", "fitted", "text")
#: How many columns of each such role the note names.
_MAX_NAMED_COLUMNS = 3


@dataclass(frozen=True)
class Layout:
    """What each column of a table is for. Columns count from 0.

    Attributes:
        headings: One for each column.
        header_line: The header's last line. The data lie below it.
        time_column_of: The time column of each signal column.
        label_columns: In long form, the columns that say which curve a row belongs to.
        notes: What has been assumed or left out so far. The later steps of reading add to it.
        rows_above: The titles and metadata above the header.
    """

    headings: list[Heading]
    header_line: int
    time_column_of: dict[int, int]
    label_columns: list[int]
    notes: list[str]
    rows_above: list[Row]

    @property
    def signal_columns(self) -> list[int]:
        """The columns that hold signals, from left to right."""
        return list(self.time_column_of)

    @property
    def time_columns(self) -> list[int]:
        """The time columns that some signal uses, from left to right."""
        return sorted(set(self.time_column_of.values()))


def assign_roles(header: Header) -> Layout:
    """Return the layout that a header and its first rows show.

    Raises NoCurvesError if no column is a signal, and InputError if a signal's time column is not clear.
    """
    columns_by_role: dict[str, list[int]] = {}
    for column in range(len(header.headings)):
        columns_by_role.setdefault(_role(header, column), []).append(column)
    label_columns = columns_by_role.get("label", [])
    signal_columns = columns_by_role.get("signal", [])
    if not signal_columns and label_columns:  # as in "time, sample"
        signal_columns.append(label_columns.pop())
    if not signal_columns:
        raise NoCurvesError(f"line {header.line}: the header names no measured signal. Export the raw curves too.")

    notes = []
    if header.rows_above:
        notes.append(f"Left out {len(header.rows_above)} title or metadata rows above the header.")
    for role in _NOTED_ROLES:
        if role in columns_by_role:
            notes.append(_left_out_note(header, role, columns_by_role[role]))
    time_column_of = {column: _time_column(header, column) for column in signal_columns}
    return Layout(header.headings, header.line, time_column_of, label_columns, notes, header.rows_above)


def _left_out_note(header: Header, role: str, columns: list[int]) -> str:
    examples = ", ".join(f"{column + 1} '{header.headings[column].name}'" for column in columns[:_MAX_NAMED_COLUMNS])
    if len(columns) > _MAX_NAMED_COLUMNS:
        examples += " and so on"
    return f"Left out {len(columns)} {role} columns: {examples}."


def _role(header: Header, column: int) -> str:
    """Return "time", "label", "signal", "empty", or one of `_NOTED_ROLES`."""
    heading = header.headings[column]
    name = heading.name.lower()
    if heading.is_time:
        return "time"
    if _FITTED.search(name):
        return "fitted"
    is_label = _LABEL.fullmatch(name) or is_choice(heading) or names_concentrations(heading)
    if len(header.time_columns) == 1 and is_label and not _has_signal_unit(heading):
        return "label"
    cells = [cell_at(row.cells, column) for row in header.first_rows]
    filled = [cell for cell in cells if not is_missing(cell)]
    if _COUNTER.fullmatch(name) and not heading.unit:
        return "unnamed or counting" if filled else "empty"
    if filled and not any(map(starts_like_a_number, filled)):
        return "text"
    return "signal"


def _has_signal_unit(heading: Heading) -> bool:
    """A column "sample [RU]" is a signal, whereas "concentration [nM]" is a label."""
    return bool(heading.unit and signal_unit(heading.unit))


def _time_column(header: Header, signal_column: int) -> int:
    """Return a signal's time column: the only one, or that of the same name or number, or the nearest to its left."""
    time_columns = header.time_columns
    if len(time_columns) == 1:
        return time_columns[0]
    name = header.headings[signal_column].name
    same_name = [column for column in time_columns if header.headings[column].name == name]
    if len(same_name) == 1:
        return same_name[0]
    # X1 ... Xn may all stand before Y1 ... Yn.
    number = name[1:]
    same_number = [column for column in time_columns if header.headings[column].name.lower() == f"x{number}"]
    if number.isdigit() and len(same_number) == 1:
        return same_number[0]
    to_the_left = [column for column in time_columns if column < signal_column]
    # Of two time columns side by side, either could be meant.
    if not to_the_left or to_the_left[-1] - 1 in time_columns:
        raise InputError(
            f"line {header.line}: it is not clear which time column goes with '{name}'. Choose one with --time-column."
        )
    return to_the_left[-1]
