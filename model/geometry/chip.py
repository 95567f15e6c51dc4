"""A chamber that is no plain 2-D rectangle: its plan or its mesh, and the liquid in it. All is in SI.

Points of a plan are (along, across). In a straight duct, the inlet's centre is the origin.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .mesh import SENSORS, Mesh

type Point = tuple[float, float]
type Edge = tuple[Point, Point]

_ROUND = 256


@dataclass(frozen=True)
class Liquid:
    """By default water at 25 C."""

    viscosity: float = 8.9e-4
    density: float = 997.05


@dataclass(frozen=True)
class Shape:
    """A polygon by its corners, or a circle by its one point and its `diameter`."""

    points: tuple[Point, ...]
    diameter: float = 0.0

    def ring(self) -> np.ndarray:
        """The corners. A circle gets so many that it is off by under 1e-4 of its radius."""
        if not self.diameter:
            return np.array(self.points)
        angles = np.arange(_ROUND) * 2 * np.pi / _ROUND
        return self.points[0] + self.diameter / 2 * np.column_stack((np.cos(angles), np.sin(angles)))


def box(along: Point, across: Point) -> Shape:
    (a, b), (c, d) = along, across
    return Shape(((a, c), (b, c), (b, d), (a, d)))


@dataclass(frozen=True)
class Spot:
    """A sensor. Only what of it the liquid wets counts."""

    shape: Shape
    wall: str = "floor"


@dataclass(frozen=True)
class Layout:
    """A plan, extruded to the chamber's height. The spots of `stripes` stand for spans from wall to wall.

    A `duct` is the case's rectangle, with no outline of its own.
    """

    outline: tuple[Point, ...]
    inlet: Edge
    outlet: Edge
    pillars: tuple[Shape, ...]
    spots: tuple[Spot, ...]
    duct: bool = False
    stripes: bool = False

    @property
    def is_straight(self) -> bool:
        return self.duct and not self.pillars


@dataclass(frozen=True)
class OwnMesh:
    """The user's mesh, in m. Its file's digest stands for it in comparisons."""

    path: str = field(compare=False)
    unit: str
    digest: str
    mesh: Mesh = field(compare=False, repr=False)


@dataclass(frozen=True)
class Chip:
    """`areas` are the sensors' wetted ones, and `sizes` their widths: four times the area over the perimeter.

    `inlet_area` turns a mean velocity into a flow rate.
    """

    form: Layout | OwnMesh
    areas: tuple[float, ...] = field(compare=False)
    sizes: tuple[float, ...] = field(compare=False)
    inlet_area: float = field(compare=False)

    @property
    def dimensions(self) -> int:
        return 3 if isinstance(self.form, Layout) else self.form.mesh.dimensions

    @cached_property
    def centres(self) -> np.ndarray:
        """[sensor, coordinate]: in the plan, or in the mesh."""
        if isinstance(form := self.form, Layout):
            return np.array([spot.shape.ring().mean(axis=0) for spot in form.spots])
        middles = form.mesh.points[form.mesh.facets].mean(axis=1)
        return np.array([middles[form.mesh.tags == SENSORS + k + 1].mean(axis=0) for k in range(len(self.areas))])
