"""Self-contained HTML reports."""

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
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figure: "Figure | None" = None
    table: Rows | None = None
    charts: Sequence[Sequence[Chart]] = ()  # columns, each of charts one above the other
    items: Sequence[str] = ()
    warnings: Sequence[str] = ()
    code: str = ""
    folded: Rows | None = None  # a table that opens on a click


def cell_text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader("flowsense.workbench"), autoescape=True, trim_blocks=True)
    environment.filters |= {"cell": cell_text, "svg": svg, "base64": _base64}
    return environment


def _base64(figure: "Figure") -> str:
    from ..plots.style import png_bytes

    return base64.b64encode(png_bytes(figure)).decode()


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    page = _environment().get_template("report.html").render(title=title, lead=lead, sections=sections, version=VERSION)
    write_text(path, page)


def fragment(sections: Sequence[Section]) -> str:
    """For a notebook, whose own styles then apply."""
    return _environment().get_template("sections.html").render(sections=sections)
