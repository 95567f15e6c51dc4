"""A plot as plain data. `scene` lays it out, `svg` draws it for pages, and `raster` for files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....model.quantities import DENSITY, FLUX

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_DISTINCT = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
# From blue to red, all light enough for a black fit to show on them.
_RAMP = np.array(
    [(90, 80, 200), (40, 140, 225), (20, 175, 160), (120, 190, 60), (235, 175, 30), (240, 110, 40), (215, 45, 70)]
)
#: A legend with more entries than this would hide the plot.
MOST_LABELS = 12
#: The height of a legend's entry.
ROW = 15


@dataclass(frozen=True, eq=False)
class Line:
    """A NaN breaks it. With `dots` it is only its points."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    width: float = 1.2
    label: str = ""
    dots: bool = False
    #: The lengths that are drawn and left out, in turn.
    dashes: tuple[float, ...] = ()

    @property
    def thickness(self) -> float:
        return self.width * (3 if self.dots else 1)

    def through(self, x: np.ndarray, y: np.ndarray) -> "Line":
        return replace(self, x=x, y=y)


@dataclass(frozen=True, eq=False)
class Chart:
    """`remarks` stand under the legend. Sizes are in pixels."""

    lines: Sequence[Line]
    xlabel: str
    ylabel: str
    title: str = ""
    remarks: Sequence[str] = ()
    width: int = 620
    height: int = 300
    log_x: bool = False
    #: Room at the right for a legend, so that stacked charts line up.
    margin: int = 0
    #: The range of x, if it is not that of the lines.
    span: tuple[float, float] | None = None

    @property
    def legend(self) -> list[Line]:
        named = list({line.label: line for line in self.lines if line.label}.values())
        return named if len(named) <= MOST_LABELS else []


def ramp(count: int) -> list[str]:
    """For things that have an order."""
    places = np.linspace(0, len(_RAMP) - 1, count) if count > 1 else np.ones(count)
    channels = np.array([np.interp(places, np.arange(len(_RAMP)), own) for own in _RAMP.T]).round().astype(int)
    return ["#{:02x}{:02x}{:02x}".format(*own) for own in channels.T]


def colours(count: int) -> list[str]:
    return list(_DISTINCT[:count]) if count <= len(_DISTINCT) else ramp(count)


def lab_unit(largest: float, unit: str) -> tuple[float, str]:
    """The size and the name of the unit in which a lab would give such a signal."""
    if unit not in (DENSITY, FLUX):
        return 1.0, unit.replace("^2", "²")
    prefixes = ((1e-3, "m"), (1e-6, "µ"), (1e-9, "n"), (1e-12, "p"), (1e-15, "f"), (1e-18, "a"))
    size, prefix = next((own for own in prefixes if largest >= own[0]), prefixes[-1])
    return size, prefix + ("mol/m²" if unit == DENSITY else "mol/(m² s)")
