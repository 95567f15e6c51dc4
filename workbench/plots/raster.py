"""Charts as a PNG file. Pillow draws one in less time than matplotlib takes to load."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ...formats.files import atomic
from .charts.chart import Chart, Line
from .charts.scene import INK, Label, lay_out, pieces

# Pillow's lines have hard edges, so they are drawn larger and then shrunk.
_ZOOM, _OVERSIZE, _BORDER = 1.25, 3, 6
# DejaVu is wide, and at this size takes the room that the layout leaves.
_FONT_SIZE = 10.8
_ANCHORS = {"start": "ls", "middle": "ms", "end": "rs"}


def _font(name: str) -> ImageFont.FreeTypeFont:
    """matplotlib's own, which has Greek letters and powers."""
    home = find_spec("matplotlib")
    path = Path((home and home.origin) or "").parent / "mpl-data" / "fonts" / "ttf" / name
    # Some distributions move it among the system's fonts, where Pillow finds it by name.
    return ImageFont.truetype(path if path.exists() else name, _ZOOM * _FONT_SIZE)


def _dashed(points: np.ndarray, dashes: Sequence[float]) -> Iterator[np.ndarray]:
    along = np.append(0.0, np.hypot(*np.diff(points, axis=0).T).cumsum())
    edges = np.append(0.0, np.tile(dashes, int(along[-1] // sum(dashes)) + 1).cumsum())
    for start, end in edges[:-1].reshape(-1, 2):
        places = np.linspace(start, end, 4)
        yield np.column_stack([np.interp(places, along, own) for own in points.T])


def _stroke(pen: ImageDraw.ImageDraw, line: Line) -> None:
    scale = _ZOOM * _OVERSIZE
    width = max(1, round(scale * line.thickness))
    for piece in pieces(line):
        for points in _dashed(piece, line.dashes) if line.dashes else [piece]:
            if not line.dots:
                pen.line((scale * points).ravel().tolist(), line.colour, width)
            # Discs at the points close the gaps between a wide line's segments.
            for x, y in (scale * points).tolist() if line.dots or line.width > 1.2 else ():
                pen.ellipse((x - width / 2 + 1, y - width / 2 + 1, x + width / 2 - 1, y + width / 2 - 1), line.colour)


def _write(image: Image.Image, label: Label, font: ImageFont.FreeTypeFont) -> None:
    x, y, text = round(_ZOOM * label.x), round(_ZOOM * label.y), " ".join(label.text.split())
    if not label.upright:
        ImageDraw.Draw(image).text((x, y), text, INK, font, _ANCHORS[label.anchor])
        return
    mask = Image.new("L", (image.height, 2 * x))
    ImageDraw.Draw(mask).text((image.height - y, x), text, 255, font, _ANCHORS[label.anchor])
    image.paste(INK, (0, 0), mask.transpose(Image.Transpose.ROTATE_90))


def _drawn(chart: Chart, fonts: Sequence[ImageFont.FreeTypeFont]) -> Image.Image:
    lines, labels = lay_out(chart)
    large = Image.new("RGB", (_OVERSIZE * round(_ZOOM * chart.width), _OVERSIZE * round(_ZOOM * chart.height)), "white")
    pen = ImageDraw.Draw(large)
    for line in lines:
        _stroke(pen, line)
    image = large.reduce(_OVERSIZE)
    for label in labels:
        _write(image, label, fonts[label.bold])
    return image


def save_charts(rows: Sequence[Sequence[Chart]], path: Path, caption: str = "") -> None:
    fonts = _font("DejaVuSans.ttf"), _font("DejaVuSans-Bold.ttf")
    images = [[_drawn(chart, fonts) for chart in row] for row in rows]
    tops = np.cumsum([_BORDER + 26 * bool(caption), *(max(own.height for own in row) for row in images)])
    width = max(sum(own.width for own in row) for row in images)
    page = Image.new("RGB", (width + 2 * _BORDER, int(tops[-1]) + _BORDER), "white")
    _write(page, Label(_BORDER, 16, caption), fonts[0])
    for row, top in zip(images, tops, strict=False):
        for own, left in zip(row, np.cumsum([_BORDER, *(own.width for own in row)]), strict=False):
            page.paste(own, (int(left), int(top)))
    with atomic(path) as scratch:
        page.save(scratch, "png", compress_level=3)
