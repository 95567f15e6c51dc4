"""Charts' axes, read back from the SVG as a person would read them; and the same charts as PNG files."""

import re
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from PIL import Image

from flowsense.workbench.plots.chart_files import charts_figure, save_charts
from flowsense.workbench.plots.charts.chart import Chart, Line
from flowsense.workbench.plots.charts.layout import lined_up
from flowsense.workbench.plots.charts.svg import svg

pytestmark = pytest.mark.filterwarnings("error")

NAN, INF, LARGEST = np.nan, np.inf, np.finfo(float).max


def chart_of(x, y, **options):
    return Chart([Line(np.array(x, float), np.array(y, float), "red", dots=True)], "x", "y", **options)


class Text(NamedTuple):
    text: str
    upright: bool
    left: float
    right: float
    top: float
    bottom: float


def measure(element):
    """A text's box in DejaVu Sans, which is the widest font that a browser is likely to choose."""
    size = float(element.get("font-size", 11.5))
    font = FontProperties(family="DejaVu Sans", weight="bold" if element.get("font-weight") else "normal", size=size)
    length = text_to_path.get_text_width_height_descent(element.text, font, ismath=False)[0]
    start = float(element.get("x")) - length * {None: 0, "middle": 0.5, "end": 1}[element.get("text-anchor")]
    above, below = float(element.get("y")) - 0.76 * size, float(element.get("y")) + 0.15 * size
    if element.get("transform"):
        return Text(element.text, True, above, below, -start - length, -start)
    return Text(element.text, False, start, start + length, above, below)


class Drawing:
    """What a chart's SVG shows, in pixels. A tick is its place, and the value that its label reads as."""

    def __init__(self, chart):
        root = ElementTree.fromstring(svg(chart))
        grid, frame, *self.lines = (
            np.array(re.findall(r"(-?\d+) (-?\d+)", path.get("d")), float).reshape(-1, 2) / 10
            for path in root.iter("path")
        )
        (self.left, self.top), _, (self.right, self.bottom) = frame
        elements = list(root.iter("text"))
        self.texts = [measure(element) for element in elements]
        numbers = [element for element in elements if re.fullmatch(r"[-+.e\d]+", element.text)]
        x_labels = [element.text for element in numbers if element.get("text-anchor") == "middle"]
        y_labels = [element.text for element in numbers if element.get("text-anchor") == "end"]
        (y_name,) = (text.text for text in self.texts if text.upright)
        factor = Fraction(y_name.partition(" × ")[2] or 1)
        segments = grid.reshape(-1, 2, 2)
        x_places = [start[0] for start, end in segments if start[0] == end[0]]
        y_places = [start[1] for start, end in segments if start[1] == end[1]]
        self.x_ticks = [(place, Fraction(label)) for place, label in zip(x_places, x_labels, strict=True)]
        self.y_ticks = [(place, Fraction(label) * factor) for place, label in zip(y_places, y_labels, strict=True)]


def logarithm(value):
    return Fraction((Decimal(value.numerator) / value.denominator).log10())


def check_axis(ticks, points, ends, log=False):
    assert len(ticks) >= 2
    assert all(ends[0] - 0.5 <= place <= ends[1] + 0.5 for place, _ in [*ticks, *points])
    assert all(lower < higher for (_, lower), (_, higher) in pairwise(ticks))
    scale = logarithm if log else Fraction
    (first_place, first), (last_place, last) = ticks[0], ticks[-1]
    for place, value in [*ticks, *points]:
        share = float((scale(value) - scale(first)) / (scale(last) - scale(first)))
        # Grid lines are rounded to whole pixels.
        slack = 0.6 + 0.5 * (abs(share) + abs(1 - share))
        assert place == pytest.approx(first_place + share * (last_place - first_place), abs=slack)


def check_texts(texts, width, height):
    for k, text in enumerate(texts):
        assert text.left >= -0.5 and text.right <= width + 0.5 and text.top >= -0.5 and text.bottom <= height + 0.5, (
            text
        )
        for earlier in texts[:k]:
            beside = text.left >= earlier.right or earlier.left >= text.right
            assert beside or text.top >= earlier.bottom or earlier.top >= text.bottom, (text, earlier)


def check_svg(chart):
    drawing = Drawing(chart)
    x_points, y_points = [], []
    for line, places in zip(chart.lines, drawing.lines, strict=False):
        drawable = np.isfinite(line.x) & np.isfinite(line.y) & ((line.x > 0) | (not chart.log_x))
        x_points += zip(places[:, 0], map(Fraction, line.x[drawable]), strict=True)
        y_points += zip(places[:, 1], map(Fraction, line.y[drawable]), strict=True)
    check_axis(drawing.x_ticks, x_points, (drawing.left, drawing.right), chart.log_x)
    check_axis(drawing.y_ticks, y_points, (drawing.top, drawing.bottom))
    check_texts(drawing.texts, chart.width, chart.height)
    return drawing


def test_a_log_axis_within_one_decade_has_ticks():
    drawing = check_svg(chart_of([1.5, 9], [0, 1], log_x=True))
    assert [value for _, value in drawing.x_ticks] == [2, 3, 4, 5, 6, 7, 8, 9]


def test_a_narrow_range_far_from_zero_has_distinct_labels():
    drawing = check_svg(chart_of([35000, 35000.05], [35000, 35000.05]))
    assert [text.text for text in drawing.texts].count("35000.02") == 2


@pytest.mark.parametrize("log_x", [False, True])
def test_a_chart_of_nan_has_empty_axes(log_x):
    assert not check_svg(chart_of([NAN, NAN], [NAN, NAN], log_x=log_x)).lines[0].size


def test_ordinary_axes_have_round_ticks():
    drawing = check_svg(chart_of([0.5, 2000], [0, 3e-9], log_x=True))
    assert [value for _, value in drawing.x_ticks] == [1, 10, 100, 1000]
    assert [value * 10**9 for _, value in drawing.y_ticks] == [0, 0.5, 1, 1.5, 2, 2.5, 3]


AWKWARD = {
    "no lines": Chart([], "x", "y"),
    "no points": chart_of([], []),
    "NaN": chart_of([NAN], [NAN], log_x=True),
    "infinities": chart_of([-INF, 1, INF], [INF, 1, -INF]),
    "zeros": chart_of([0, 0], [0, 0]),
    "within a decade": chart_of([1.5, 9], [35000, 35000.05], log_x=True),
    "nothing positive": chart_of([-1, 0], [1, 2], log_x=True),
    "all floats": chart_of([-LARGEST, LARGEST], [-LARGEST, LARGEST]),
    "all positive floats": chart_of([5e-324, LARGEST], [5e-324, 1e-323], log_x=True),
    "longest labels": chart_of(*[[-1.234567891e-300, -1.234567893e-300]] * 2, width=340, height=225),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_charts_as_svg(name):
    check_svg(AWKWARD[name])


def random_values(rng, count):
    centre = rng.choice([-1, 1, 1]) * 10 ** rng.uniform(*rng.choice([(-3, 6), (-15, 15), (-320, 306)]))
    match rng.integers(5):
        case 0:
            values = np.full(count, centre)
        case 1:
            values = centre * (1 + 10 ** rng.uniform(-17, 0) * rng.random(count))
        case 2:
            values = centre * rng.uniform(-1, 1, count)
        case 3:
            values = centre * 10 ** rng.uniform(0, 2 * rng.random(), count)
        case _:
            values = centre * 10 ** -rng.uniform(0, 10 ** rng.uniform(0, 2.5), count)
    spoilt = rng.random(count) < rng.choice([0, 0, 0.3])
    return np.where(spoilt, rng.choice([NAN, INF, -INF, 0], count), values)


def random_chart(seed):
    rng = np.random.default_rng(seed)
    # The sizes of a report's charts, and of a plate's panels.
    width, height, legend_width = rng.choice([(620, 310, 150), (620, 140, 150), (340, 225, 0), (430, 220, 150)])
    count = rng.integers(1, 8)
    x, y = random_values(rng, count), random_values(rng, count)
    return chart_of(
        x, y, width=int(width), height=int(height), legend_width=int(legend_width), log_x=rng.random() < 0.4
    )


@pytest.mark.parametrize("first_seed", range(0, 400, 100))
def test_any_range_gets_ticks_that_read_back_and_fit(first_seed):
    for seed in range(first_seed, first_seed + 100):
        check_svg(random_chart(seed))


def test_stacked_charts_share_a_left_margin_that_fits_the_longest_labels():
    upper, lower = map(check_svg, lined_up([chart_of([0, 1], [35000, 35000.05]), chart_of([0, 1], [-1, 1])]))
    assert upper.x_ticks == lower.x_ticks and upper.left > Drawing(chart_of([0, 1], [-1, 1])).left


def crowded_chart():
    lines = [Line(np.arange(2.0), k * np.arange(2.0), "red", label=f"{'WIDE name ' * k}{k}") for k in range(12)]
    remarks = [f"KD {'9' * 5 * k} nM" for k in range(7)]
    return Chart(lines, "time " * 40, "signal " * 40, "A Title\n" * 40, remarks, height=310, legend_width=150)


def test_long_texts_and_a_full_legend_stay_on_the_chart():
    check_svg(crowded_chart())


def check_png(chart):
    figure = charts_figure([[chart]])
    FigureCanvasAgg(figure).draw()
    texts = figure.texts
    # The SVG's ticks are read back above, and the PNG has the same.
    assert [text.get_text() for text in texts] == [text.text for text in Drawing(chart).texts]
    boxes = [Text(text.get_text(), False, *text.get_window_extent().get_points().T.ravel()) for text in texts]
    check_texts(boxes, *figure.bbox.size)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_charts_as_png(name):
    check_png(AWKWARD[name])


def test_random_and_crowded_charts_as_png():
    check_png(crowded_chart())
    for seed in range(25):
        check_png(random_chart(seed))


def test_a_png_has_its_points_where_the_svg_has():
    chart = chart_of([0, 3, 10], [5, -1, 2])
    canvas = FigureCanvasAgg(charts_figure([[chart]]))
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    border = 5
    zoom = pixels.shape[1] / (chart.width + 2 * border)
    for x, y in zoom * (Drawing(chart).lines[0] + border):
        assert pixels[int(y), int(x)].tolist() == [255, 0, 0, 255]


def test_users_text_is_drawn_as_typed_whatever_the_hosts_settings():
    name = r"_$\bad{$ 抗体"
    line = Line(np.arange(2.0), np.arange(2.0), "red", label=name)
    rows = [[Chart([line], name, name, name, [name, "\x1b[2J"], legend_width=200)]]
    assert [text.get_text() for text in charts_figure(rows).texts].count(r"_$\bad{$ □□") == 5
    save_charts(rows, Path("plain.png"), name)
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight", "figure.autolayout": True}):
        settings = matplotlib.rcParams.copy()
        save_charts(rows, Path("hosted.png"), name)
        assert dict.__eq__(matplotlib.rcParams, settings)
    assert sorted(path.name for path in Path().iterdir()) == ["hosted.png", "plain.png"]
    with Image.open("plain.png") as plain, Image.open("hosted.png") as hosted:
        assert np.array_equal(plain, hosted)
