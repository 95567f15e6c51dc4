"""Self-contained HTML pages, made of sections and rendered by the templates in workbench/templates.

All text is escaped, and all images are embedded. Jinja and matplotlib load only when a page needs them.
"""

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from markupsafe import Markup, escape

from ...formats.files import write_text
from ...formats.version import VERSION
from ...model.display import printable
from ..plots.charts.chart import Chart
from ..plots.charts.svg import svg

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Link:
    """A text that leads to the section of the same page that has this `anchor`, unless that is empty."""

    text: str
    anchor: str


@dataclass(frozen=True)
class Verdict:
    """A `quality`, as a `text` that shows it without colour too, with its `reasons`, and on a plate its `samples`."""

    quality: str
    text: str
    reasons: Sequence[str]
    samples: Sequence[Link] = ()


@dataclass(frozen=True)
class Rows:
    """A table: the names of its columns, and its rows of cells. A cell may be a `Link`."""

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
        warnings: Warnings, which are highlighted.
        code: Text to show as it is, such as a command.
        folded: Tables that open on a click, by what their buttons say.
        more_tables: Further tables, each after its caption.
        verdicts: Verdicts, which come before all else.
        grid: Small charts in rows, each after the anchor of the section that it leads to, if any.
        anchor: The name by which links lead here.
    """

    title: str
    text: str = ""
    figure: "Figure | None" = None
    table: Rows | None = None
    charts: Sequence[Sequence[Chart]] = ()
    items: Sequence[str] = ()
    warnings: Sequence[str] = ()
    code: str = ""
    folded: Mapping[str, Rows] = field(default_factory=dict)
    more_tables: Sequence[tuple[str, Rows]] = ()
    verdicts: Sequence[Verdict] = ()
    grid: Sequence[tuple[str, Chart]] = ()
    anchor: str = ""


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    """Write a whole page: its title, the highlighted paragraph `lead`, if there is one, and then the sections."""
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
    environment.filters |= {
        "cell": cell_text,
        "svg": svg,
        "base64": _base64_png,
        "printable": printable,
        "unbroken": _unbroken,
    }
    environment.tests["link"] = lambda cell: isinstance(cell, Link)
    return environment


def _unbroken(text: str) -> Markup:
    """Return a text escaped, and marked so that no line breaks at the minus sign of an exponent."""
    return Markup(re.sub(r"[\d.]+e-\d+", r'<span class="number">\g<0></span>', str(escape(text))))


def _base64_png(figure: "Figure") -> str:
    from ..plots.style import png_bytes

    return base64.b64encode(png_bytes(figure)).decode()
