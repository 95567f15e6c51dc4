"""The parts of a page on a calibration: one sample in detail, and a plate at a glance."""

from collections.abc import Sequence
from dataclasses import replace

from ...estimation.calibration.result import Calibration, Plate
from ..plots.charts.chart import Chart
from ..plots.charts.thinning import thinned
from . import summaries
from .candidates import CANDIDATES_CAPTION, SCORES_CAPTION, candidates_table, scores_table
from .fit_charts import calibration_charts, calibration_side_charts
from .pages import Link, Rows, Section, Verdict
from .plate_charts import grid_caption, plate_map, small_fits
from .plate_tables import plate_tables
from .replicates import constants_tables
from .verdicts import (
    ALL_FITTED,
    grouped_by_verdict,
    marked,
    numbered,
    other_plate_warnings,
    other_warnings,
    shared_reasons,
    with_advice,
)

# A plate's curves share this many points, each drawn in four lines of about 9 bytes a point. That makes 2 MB.
_PLATE_POINTS = 50_000
# Fewer points than this would show as corners in a line.
_MIN_POINTS = 80
# A link has at most this much of a name, whose whole stands over the sample's section.
_MAX_LINK_LENGTH = 48


def sample_section(calibration: Calibration, title: str) -> Section:
    """Return the section on one sample: its verdict and warnings, and then any charts and constants.

    The constants of a fit that failed are folded away.
    """
    reasons = with_advice(calibration.reasons, calibration.warnings)
    verdict = Verdict(calibration.quality, marked(calibration.quality), reasons)
    section = Section(title, verdicts=[verdict], warnings=other_warnings(calibration.reasons, calibration.warnings))
    if not calibration.parameters:
        return section
    text = " ".join(f"{line[0].upper()}{line[1:]}." for line in summaries.figures_of_merit(calibration))
    columns = (calibration_charts(calibration), calibration_side_charts(calibration))
    constants = Rows(*summaries.constants_table(calibration))
    if summaries.why_no_constants(calibration):
        section = replace(section, folded={summaries.FAILED_CAPTION: constants})
    else:
        section = replace(section, table=constants)
    if calibration.local:
        local = Rows(*summaries.local_table(calibration))
        section = replace(section, folded={**section.folded, "Each curve's own values": local})
    if calibration.candidates:
        section = replace(section, more_tables=[(CANDIDATES_CAPTION, Rows(*candidates_table(calibration)))])
    return replace(section, text=text, charts=[column for column in columns if column])


def plate_overview(plate: Plate, with_links: bool = True) -> list[Section]:
    """Return a plate's verdicts, its map, its small fits, and the tables of its replicates and constants.

    `with_links`, each sample leads to its section among the `plate_details`.
    """
    links = [
        Link(numbered(number, calibration.name, _MAX_LINK_LENGTH), _anchor(number) if with_links else "")
        for number, calibration in enumerate(plate.results, 1)
    ]
    verdicts = [
        Verdict(group.quality, marked(group.quality), group.reasons, [links[number - 1] for number in group.samples])
        for group in grouped_by_verdict(plate)
    ]
    if shared := shared_reasons(plate):
        verdicts.append(Verdict("check", "", shared, [Link(ALL_FITTED, "")]))
    sections = [Section("", verdicts=verdicts, warnings=other_plate_warnings(plate))]
    rate_map, map_caption = plate_map(plate.results)
    if rate_map:
        sections.append(Section("Rate constants", map_caption, charts=[[rate_map]]))
    grid = [(link.anchor, chart) for link, chart in zip(links, small_fits(plate.results), strict=True)]
    sections.append(Section("Fits", grid_caption(plate.results), grid=grid))
    if replicates := constants_tables(plate, narrow=False):
        sections.append(Section("Replicates", more_tables=[("", _on_two_lines(table)) for table in replicates]))
    tables = [
        (chemistry, _on_two_lines(table)) for chemistry, table in plate_tables(plate.results, links, narrow=False)
    ]
    if any(calibration.candidates for calibration in plate.results):
        tables.append((SCORES_CAPTION, Rows(*scores_table(plate.results, links))))
    if tables:
        sections.append(Section("Constants", more_tables=tables))
    return sections


def plate_details(plate: Plate, shared_notes: Sequence[str]) -> list[Section]:
    """Return a section for each sample, with its notes but for the shared ones. A large plate's curves are thinned."""
    curve_count = sum(len(calibration.measured) for calibration in plate.results)
    max_points = max(_MIN_POINTS, _PLATE_POINTS // max(1, curve_count))
    sections = []
    for number, calibration in enumerate(plate.results, 1):
        section = sample_section(calibration, numbered(number, calibration.name))
        charts: list[list[Chart]] = [[thinned(chart, max_points) for chart in column] for column in section.charts]
        notes = [note for note in calibration.notes if note not in shared_notes]
        sections.append(replace(section, charts=charts, items=notes, anchor=_anchor(number)))
    return sections


def _anchor(number: int) -> str:
    return f"sample-{number}"


def _on_two_lines(table: summaries.Table) -> Rows:
    """Return a table with each interval or CV under its value, so that it fits the page."""
    header, rows = table
    has_numbers = ["[" in name for name in header]  # their headings have a unit in brackets
    two_line_rows = [
        [cell.replace(" (", "\n(") if is_number else cell for cell, is_number in zip(row, has_numbers, strict=True)]
        for row in rows
    ]
    return Rows(header, two_line_rows)
