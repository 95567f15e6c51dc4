"""A chart as inline SVG. A plate's report has hundreds, at a few milliseconds each."""

from markupsafe import Markup, escape

from .chart import Chart, Line
from .scene import FONT_SIZE, INK, Label, lay_out, pieces


def _text(label: Label) -> str:
    x, y = (-label.y, label.x) if label.upright else (label.x, label.y)
    more = f' text-anchor="{label.anchor}"' * (label.anchor != "start")
    more += ' transform="rotate(-90)"' * label.upright + ' font-weight="600"' * label.bold
    return f'<text x="{x:.0f}" y="{y:.0f}"{more}>{escape(label.text)}</text>'


def _path(line: Line) -> str:
    """In tenths of a pixel, to keep the page small."""
    forms = (("M%d %dh0" * len(own) if line.dots else "M" + "%d %d " * len(own), own) for own in pieces(line))
    steps = "".join(form % tuple((10 * own).round().ravel().tolist()) for form, own in forms)
    dashes = f' stroke-dasharray="{" ".join(str(10 * own) for own in line.dashes)}"' * bool(line.dashes)
    return f'<path d="{steps}" stroke="{line.colour}" stroke-width="{10 * line.thickness:g}"{dashes}/>'


def svg(chart: Chart) -> Markup:
    lines, labels = lay_out(chart)
    return Markup(
        f'<svg viewBox="0 0 {chart.width} {chart.height}" role="img" '
        f'aria-label="{escape(chart.title or chart.ylabel)}" font-size="{FONT_SIZE}" '
        f'font-family="system-ui, sans-serif" fill="{INK}" style="display: block; background: #fff">'
        '<g transform="scale(.1)" fill="none" stroke-linejoin="round" stroke-linecap="round">'
        f"{''.join(map(_path, lines))}</g>{''.join(map(_text, labels))}</svg>"
    )
