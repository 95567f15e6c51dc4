"""A chamber that is no plain 2-D rectangle: its plan or its mesh, and the liquid in it. All is in SI.

Points of a plan are (along, across). In a straight duct, the inlet's centre is the origin.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .mesh import SENSORS, Mesh

type Point = tuple[float, float]
type Edge = tuple[Point, Point]

#: A polygon of so many corners is off its circle by under 1e-4 of the radius.
_CIRCLE_CORNERS = 256


@dataclass(frozen=True)
class Liquid:
    """The liquid's viscosity in Pa s and density in kg/m^3. The defaults are those of water at 25 C."""

    viscosity: float = 8.9e-4
    density: float = 997.05


@dataclass(frozen=True)
class Shape:
    """A polygon by its corners, or a circle by its one point and its `diameter`."""

    points: tuple[Point, ...]
    diameter: float = 0.0

    def ring(self) -> np.ndarray:
        """Return the corners as [corner, coordinate]. A circle becomes a fine polygon."""
        if not self.diameter:
            return np.array(self.points)
        angles = np.arange(_CIRCLE_CORNERS) * 2 * np.pi / _CIRCLE_CORNERS
        return self.points[0] + self.diameter / 2 * np.column_stack((np.cos(angles), np.sin(angles)))


def box(along: Point, across: Point) -> Shape:
    """Return the rectangle between two positions along the flow and two across it."""
    (start, end), (right, left) = along, across
    return Shape(((start, right), (end, right), (end, left), (start, left)))


@dataclass(frozen=True)
class Spot:
    """A sensor of a layout, on the floor or the ceiling. Only the part that the liquid wets counts."""

    shape: Shape
    wall: str = "floor"


@dataclass(frozen=True)
class Layout:
    """A chip as a plan, which is extruded to the chamber's height.

    `duct` says that the outline is the rectangle of the case's width and length. `stripes` says that the case gave its
    sensors as spans, so that each spot runs from wall to wall.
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
        """Whether it is a duct with no pillars, whose flow is known in closed form."""
        return self.duct and not self.pillars


@dataclass(frozen=True)
class UserMesh:
    """A chip as a mesh that the user made, with its points in m.

    `unit` is the length unit of the file at `path`. The file's `digest` stands for the mesh in comparisons. With
    `keep`, solvers may not refine its cells.
    """

    path: str = field(compare=False)
    unit: str
    digest: str
    mesh: Mesh = field(compare=False, repr=False)
    keep: bool = False


@dataclass(frozen=True)
class Chip:
    """A chamber that is given by a layout or by the user's mesh, with the measures of its sensors.

    `areas` are the sensors' wetted areas. `sizes` are their widths, which for a layout is four times the area over the
    perimeter. `inlet_area` turns a mean velocity into a flow rate.
    """

    form: Layout | UserMesh
    areas: tuple[float, ...] = field(compare=False)
    sizes: tuple[float, ...] = field(compare=False)
    inlet_area: float = field(compare=False)

    @property
    def dimensions(self) -> int:
        """In how many dimensions it is solved. Only a user's mesh can have two."""
        return 3 if isinstance(self.form, Layout) else self.form.mesh.dimensions

    @cached_property
    def centres(self) -> np.ndarray:
        """The sensors' centres as [sensor, coordinate], in the plan or in the mesh."""
        form = self.form
        if isinstance(form, Layout):
            return np.array([spot.shape.ring().mean(axis=0) for spot in form.spots])
        middles = form.mesh.points[form.mesh.facets].mean(axis=1)
        return np.array([middles[form.mesh.tags == SENSORS + k + 1].mean(axis=0) for k in range(len(self.areas))])
