"""Talking to people. Results go to standard output, all else to standard error, and only rank 0 speaks."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from ..model.display import printable
from .ranks import is_root

#: Shows the progress of a job or of a stage within it, given its name and the share that is done.
type _ProgressDisplay = Callable[[str, float], None]

# In a log, progress gets a line at most this often, in s.
_LOG_INTERVAL = 10
# A table that goes to a file or a pipe may be this many characters wide before its cells wrap.
_PIPED_TABLE_WIDTH = 200
# rich leaves this many characters between two columns.
_COLUMN_GAP = 3

_told_lines: set[str] = set()
# The displays of the open `progress` blocks. The innermost also shows the stages that solvers log, such as the build
# of a model that the job needs.
_displays: list[_ProgressDisplay] = []


def show(text: object) -> None:
    """Print a result on standard output."""
    if is_root():
        print(printable(text))


def streams_are_merged() -> bool:
    """Return whether standard output and standard error go to one place, as in a terminal."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        # A host program has put streams of its own in their place.
        return False


def tell(text: object, kind: str = "") -> None:
    """Print a message on standard error, unless it was printed before. A `kind`, such as "warning", goes before it."""
    line = printable(f"{kind}: {text}" if kind else text)
    if is_root() and line not in _told_lines:
        _told_lines.add(line)
        print(line, file=sys.stderr)


class ConsoleHandler(logging.Handler):
    """A logging handler that passes on to the user what the solvers log."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print the record's message, or if it carries a `share`, show that as the progress of a stage."""
        share = getattr(record, "share", None)
        if share is None:
            tell(record.getMessage())
        elif _displays:
            _displays[-1](record.getMessage(), share)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], may_split: bool = False) -> None:
    """Print a table on standard output. No cell is read as markup.

    If it `may_split`, a terminal that is too narrow for it gets several tables, so that no number breaks in two.
    """
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table

    if not is_root():
        return
    is_terminal = sys.stdout.isatty()
    console = Console(markup=False, emoji=False, highlight=False, width=None if is_terminal else _PIPED_TABLE_WIDTH)
    headings, *lines = ([printable(cell) for cell in row] for row in (header, *rows))
    widths = [max(map(cell_len, column)) for column in zip(headings, *lines, strict=True)]
    parts = _columns_that_fit(widths, console.width) if may_split and is_terminal else [list(range(len(header)))]
    for columns in parts:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column in columns:
            table.add_column(headings[column], overflow="fold")
        for line in lines:
            table.add_row(*(line[column] for column in columns))
        if columns is not parts[0]:
            console.print()
        console.print(table)


def _columns_that_fit(widths: Sequence[int], room: int) -> list[list[int]]:
    """Divide the indices of columns into tables within `room`. Each has the first column, and at least one more."""
    parts = [[0]]
    for column in range(1, len(widths)):
        needed = sum(widths[other] + _COLUMN_GAP for other in parts[-1]) + widths[column]
        if needed > room and len(parts[-1]) > 1:
            parts.append([0])
        parts[-1].append(column)
    return parts


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Show a job's progress, and yield the function to call with the share that is done.

    A terminal gets a bar, and a log gets a line now and then.
    """
    open_display = _progress_bars if sys.stderr.isatty() and is_root() else _progress_lines
    with open_display(title) as display:
        _displays.append(display)
        try:
            yield partial(display, title)
        finally:
            _displays.pop()


@contextmanager
def _progress_bars(title: str) -> Iterator[_ProgressDisplay]:
    """Yield a display with a bar for the job, and one for each of its stages until that is done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        tasks = {title: bars.add_task(title, total=None)}

        def display(name: str, share: float) -> None:
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=None)
            bars.update(tasks[name], total=1.0, completed=share, visible=share < 1 or name == title)

        yield display


@contextmanager
def _progress_lines(title: str) -> Iterator[_ProgressDisplay]:
    """Yield a display that prints a line for the job or a stage now and then, and when it is done."""
    last_printed = {title: time.monotonic()}

    def display(name: str, share: float) -> None:
        now = time.monotonic()
        if now - last_printed.setdefault(name, now) > _LOG_INTERVAL or share >= 1:
            last_printed[name] = now
            tell(f"{name}: {share:.0%}")

    yield display
