"""The charts that show a whole plate at a glance: the map of its rate constants, and a small fit for each sample."""

from collections.abc import Sequence
from dataclasses import replace

from ...estimation.calibration.constants import binding_reactions
from ...estimation.calibration.result import Calibration
from ..plots.charts.chart import Chart
from ..plots.charts.thinning import thinned
from ..plots.rate_map import Rates, rate_map
from .fit_charts import calibration_charts
from .summaries import headline, lab_scale, why_no_constants
from .verdicts import marked, numbered

#: The width of a row of small fits, in pixels.
GRID_WIDTH = 1080
# Up to this many samples, the map has room for their names, and their fits are larger.
_FEW_SAMPLES = 12
# A small fit's width and height in pixels, among few samples and among many, and the least margin for its ticks.
_LARGE_SIZE, _SMALL_SIZE, _LEFT_MARGIN = (270, 210), (180, 165), 42
# A small fit keeps a point for about this many pixels of its width.
_PIXELS_PER_POINT = 4
# The most characters of a name on the map, and the pixels for each in a small fit's title.
_MAP_NAME_LENGTH, _PIXELS_PER_CHARACTER = 22, 8
_ALERT_COLOURS = {"check": "#a04000", "fail": "#c0111a"}


def plate_map(calibrations: Sequence[Calibration]) -> tuple[Chart | None, str]:
    """Return the map of ka against kd, and a caption that says which samples are not on it.

    If no sample is, there is no map, and the caption is empty.
    """
    points = []
    missing: dict[str, list[str]] = {}
    has_numbered_bindings = False
    for number, calibration in enumerate(calibrations, 1):
        label = str(number)
        if len(calibrations) <= _FEW_SAMPLES:
            label = numbered(number, calibration.name, _MAP_NAME_LENGTH)
        rates = [] if why_no_constants(calibration) else _rates(calibration, label)
        if not rates:
            missing.setdefault(why_no_constants(calibration) or "no rates", []).append(str(number))
        has_numbered_bindings |= any(point.label != label for point in rates)
        points += rates
    if not points:
        return None, ""
    level = next(calibration.level for calibration in calibrations if calibration.parameters)
    caption = f"On the map, tighter binding lies up and to the left, and bars are {level * 100:g}% intervals."
    if len(calibrations) > _FEW_SAMPLES:
        caption += " Marks have their samples' numbers where there is room."
    if has_numbered_bindings:
        caption += " In a model of several reactions, each binding of the analyte has its number in brackets."
    if missing:
        absent = "; ".join(f"no. {', '.join(numbers)} ({why})" for why, numbers in missing.items())
        caption += f" Not on the map: {absent}."
    return rate_map(points), caption


def small_fits(calibrations: Sequence[Calibration]) -> list[Chart]:
    """Return a small chart for each sample, under its number, name, verdict and first constant."""
    width, height = _LARGE_SIZE if len(calibrations) <= _FEW_SAMPLES else _SMALL_SIZE
    charts = []
    for number, calibration in enumerate(calibrations, 1):
        stacked = calibration_charts(calibration) if calibration.parameters else [Chart([], "", "")]
        small = replace(
            stacked[0],
            xlabel=stacked[-1].xlabel,
            title=numbered(number, calibration.name, width // _PIXELS_PER_CHARACTER),
            subtitle=", ".join((marked(calibration.quality), *headline(calibration)[:1])),
            alert_colour=_ALERT_COLOURS.get(calibration.quality),
            width=width,
            height=height,
            legend_width=0,
            left_margin=_LEFT_MARGIN,
        )
        charts.append(thinned(small, width // _PIXELS_PER_POINT))
    return charts


def grid_caption(calibrations: Sequence[Calibration]) -> str:
    """Return the text that says what the lines of the small fits are."""
    if not any(calibration.measured for calibration in calibrations):
        return "Each standard curve is black, its standards are dots, and any dashed line is its detection limit."
    caption = "Fits are black, over data from blue to red as the concentration rises."
    if any(calibration.left_out for calibration in calibrations):
        caption += " What was left out is grey."
    return caption


def _rates(calibration: Calibration, label: str) -> list[Rates]:
    """Return the bindings whose two rate constants were both fitted, and have at least a bound."""
    rates = []
    for suffix, reaction in binding_reactions(calibration.case).items():
        ka = calibration.parameters.get(reaction.forward)
        kd = calibration.parameters.get(str(reaction.reverse))
        if ka and kd and any(ka.interval) and any(kd.interval):
            name = f"{label} ({suffix})" if suffix else label
            rates.append(Rates(name, ka.scaled(*lab_scale([], ka.unit)), kd, calibration.quality == "pass"))
    return rates
