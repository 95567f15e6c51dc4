"""Self-contained HTML pages, made of sections and rendered by the templates in workbench/templates.

All text is escaped, and all images are embedded. Jinja and matplotlib load only when a page needs them.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...formats.files import write_text
from ...formats.version import VERSION
from ..plots.charts.chart import Chart
from ..plots.charts.svg import svg

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Rows:
    """A table: the names of its columns, and its rows of cells."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Section:
    """A part of a page. Whatever is empty is left out.

    Attributes:
        title: Its heading.
        text: A paragraph.
        figure: A matplotlib figure, which is embedded as a PNG image.
        table: A table.
        charts: Columns of charts, side by side. Those in one column stand one above the other.
        items: A numbered list.
        warnings: Warnings, which are highlighted and come first.
        code: Text to show as it is, such as a command.
        folded: A table of each curve's values, which opens on a click.
    """

    title: str
    text: str = ""
    figure: "Figure | None" = None
    table: Rows | None = None
    charts: Sequence[Sequence[Chart]] = ()
    items: Sequence[str] = ()
    warnings: Sequence[str] = ()
    code: str = ""
    folded: Rows | None = None


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    """Write a whole page: its title, the highlighted paragraph `lead`, and then the sections."""
    page = _environment().get_template("report.html").render(title=title, lead=lead, sections=sections, version=VERSION)
    write_text(path, page)


def html_fragment(sections: Sequence[Section]) -> str:
    """Return the sections as HTML without a page around them, for a notebook, whose styles then apply."""
    return _environment().get_template("sections.html").render(sections=sections)


def cell_text(value: object) -> str:
    """Return a table's cell as text: a float to four digits, and None as nothing."""
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader("flowsense.workbench"), autoescape=True, trim_blocks=True)
    environment.filters |= {"cell": cell_text, "svg": svg, "base64": _base64_png}
    return environment


def _base64_png(figure: "Figure") -> str:
    from ..plots.style import png_bytes

    return base64.b64encode(png_bytes(figure)).decode()
