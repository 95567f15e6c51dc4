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


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table on standard output. No cell is read as markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in header:
        table.add_column(printable(name), overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    if is_root():
        width = None if sys.stdout.isatty() else _PIPED_TABLE_WIDTH
        Console(markup=False, emoji=False, highlight=False, width=width).print(table)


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
