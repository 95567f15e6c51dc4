"""Meshes as users would make them with Gmsh, for the studies and the tests."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import gmsh
import numpy as np

import flowsense as fs
from benchmarks.problems.chip_cases import Document, chip, mm, outlined
from flowsense.meshes.exchange import write_mesh
from flowsense.meshes.rectangle.lattice import lattice
from flowsense.meshes.rectangle.sizing import Grid
from flowsense.model.geometry.channel import Channel
from flowsense.model.geometry.chip import UserMesh
from flowsense.model.geometry.mesh import SENSORS, boundary_tags
from flowsense.numerics.grading import graded_nodes


@contextmanager
def _meshing(path: Path, dimensions: int, **options: float) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.addPhysicalGroup(dimensions, [tag for _, tag in gmsh.model.getEntities(dimensions)], name="fluid")
        gmsh.model.mesh.generate(dimensions)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def _name(dimension: int, **boxes: tuple[float, ...]) -> None:
    """Make a physical group, of each name, of what lies within its box."""
    margin = 5e-5
    for name, box in boxes.items():
        low = [coordinate - margin for coordinate in box[:3]]
        high = [coordinate + margin for coordinate in box[3:]]
        entities = gmsh.model.getEntitiesInBoundingBox(*low, *high, dimension)
        gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in entities], name=name)


def cylinder(path: Path, size: float = 0.04) -> Path:
    """Mesh Schafer and Turek's channel, in m, with the cylinder as its sensor. Return the path."""
    with _meshing(path, 2, ElementOrder=2, MeshSizeMax=size, MeshSizeFromCurvature=2.5 / size):
        occ = gmsh.model.occ
        occ.cut([(2, occ.addRectangle(0, 0, 0, 2.2, 0.41))], [(2, occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))])
        occ.synchronize()
        _name(1, inlet=(0, 0, 0, 0, 1, 0), outlet=(2.2, 0, 0, 2.2, 1, 0), sensor=(0.1, 0.1, 0, 0.3, 0.3, 0))
    return path


def pipe(path: Path, size: float = 0.6) -> Path:
    """Mesh a pipe of radius 1 and length 4 along z, with a ring from 1 to 3 as its sensor. Return the path."""
    with _meshing(path, 3, ElementOrder=2, MeshSizeMax=size):
        occ = gmsh.model.occ
        occ.fragment([(3, occ.addCylinder(0, 0, z, 0, 0, length, 1)) for z, length in ((0, 1), (1, 2), (3, 1))], [])
        occ.synchronize()
        _name(2, inlet=(-2, -2, 0, 2, 2, 0), outlet=(-2, -2, 4, 2, 2, 4))
        ring = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(-2, -2, 0.9, 2, 2, 3.1, 2)]
        gmsh.model.addPhysicalGroup(2, [tag for tag in ring if gmsh.model.getType(2, tag) != "Plane"], name="sensor_1")
    return path


#: The kinds of cell of `random_user_mesh`, which its seeds take in turn.
KINDS = ("triangle", "quadrilateral", "tetrahedron")


@dataclass(frozen=True)
class Duct:
    """A straight duct with sensors on its floor, in um. In 3-D each is a disc, and its span is its diameter."""

    height: float
    width: float
    length: float
    spans: tuple[tuple[float, float], ...]
    across: float = 0.0  # where the discs' centres are, from the centre line

    def tables(self, dimensions: int) -> Document:
        """Return the [chamber] and [sensors] tables from which flowsense meshes the same shape by itself."""
        chamber = {"height": f"{self.height} um", "width": f"{self.width} um", "length": f"{self.length} um"}
        if dimensions == 2:
            return {"chamber": chamber, "sensors": {"spans": [[f"{a} um", f"{b} um"] for a, b in self.spans]}}
        spots = [
            {"centre": [f"{(start + end) / 2} um", f"{self.across} um"], "diameter": f"{end - start} um"}
            for start, end in self.spans
        ]
        return {"chamber": chamber, "sensors": {"spots": spots}}


def mesh_duct(
    path: Path,
    duct: Duct,
    kind: str,
    order: int = 1,
    size: float | None = None,
    grading: float = 1.0,
    name_walls: bool = False,
) -> Document:
    """Mesh a duct with unstructured cells, and return the [chamber] table that names the file.

    `size` is that of the cells in um, or None for Gmsh's default. At the sensors they are `grading` times smaller.
    Quadrilaterals and hexahedra are made by Gmsh's subdivision, which leaves no other cells. `name_walls` adds
    the groups that `--mesh` needs in 2-D.
    """
    dimensions = 3 if kind.endswith("hedron") else 2
    subdivision = {"quadrilateral": 1, "hexahedron": 2}.get(kind, 0)
    if size and subdivision:
        size *= 2  # since subdivision halves each edge
    options = {"RecombineAll": kind == "quadrilateral", "RecombinationAlgorithm": 0, "MeshSizeMax": size or 1e22}
    if order == 2 and dimensions == 3:
        options["HighOrderOptimize"] = 1  # or curving the discs' rims turns some cells inside out
    with _meshing(path, dimensions, ElementOrder=order, SubdivisionAlgorithm=subdivision, **options):
        sensors = _draw_duct(duct, dimensions)
        for number, sensor in enumerate(sensors, 1):
            gmsh.model.addPhysicalGroup(dimensions - 1, [sensor[1]], name=f"sensor_{number}")
        far = duct.length + duct.width + duct.height
        ends = {"inlet": 0, "outlet": duct.length}
        _name(dimensions - 1, **{name: (x, -far, -far, x, far, far) for name, x in ends.items()})
        if name_walls:
            _name(1, ceiling=(0, duct.height, 0, far, far, 0))
            floor = set(gmsh.model.getEntitiesInBoundingBox(-1, -1, -1, far, 1, 1, 1)) - set(sensors)
            gmsh.model.addPhysicalGroup(1, sorted(tag for _, tag in floor), name="floor")
        if size and grading != 1:
            gmsh.model.mesh.setSize(gmsh.model.getBoundary(sensors, combined=False, recursive=True), size / grading)
    chamber = {"mesh": str(path), "mesh_unit": "um"}
    return chamber | {"width": f"{duct.width} um"} if dimensions == 2 else chamber


def _draw_duct(duct: Duct, dimensions: int) -> list[tuple[int, int]]:
    """Draw a duct in Gmsh's model, and return its sensors' entities."""
    occ = gmsh.model.occ
    if dimensions == 2:
        liquid = occ.addRectangle(0, 0, 0, duct.length, duct.height)
        sensors = [occ.addLine(occ.addPoint(start, 0, 0), occ.addPoint(end, 0, 0)) for start, end in duct.spans]
    else:
        liquid = occ.addBox(0, -duct.width / 2, 0, duct.length, duct.width, duct.height)
        sensors = [occ.addDisk((a + b) / 2, duct.across, 0, (b - a) / 2, (b - a) / 2) for a, b in duct.spans]
    _, (_, *fragments) = occ.fragment([(dimensions, liquid)], [(dimensions - 1, sensor) for sensor in sensors])
    occ.synchronize()
    return [entity for (entity,) in fragments]


def _meshed_discs(case: fs.Case) -> list[Document]:
    """Return as spots the polygons that straight cells have made of a case's discs. They are up to 13% smaller."""
    assert case.chip and isinstance(case.chip.form, UserMesh)
    mesh = case.chip.form.mesh
    spots = []
    for sensor in range(case.sensor_count):
        is_on = mesh.tags == SENSORS + sensor + 1
        rim = mesh.points[np.intersect1d(mesh.facets[is_on], mesh.facets[~is_on]), :2]
        along, across = (rim - rim.mean(axis=0)).T
        spots.append({"corners": [[f"{x} m", f"{y} m"] for x, y in rim[np.argsort(np.arctan2(across, along))]]})
    return spots


@dataclass(frozen=True)
class UserMeshProblem:
    """One case on a user's mesh, and the same case on a shape that flowsense meshes by itself."""

    on_mesh: fs.Case
    generated: fs.Case
    description: str


def random_user_mesh(seed: int, folder: Path) -> UserMeshProblem:
    """Return a duct with one or two sensors, meshed evenly or with mild grading, at a Peclet number from 1 to 1e5.

    Seeds take the `KINDS` in turn, and each of those takes first and second order in turn.
    """
    rng = np.random.default_rng(seed)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kind, order = KINDS[seed % 3], 1 + seed // 3 % 2
    dimensions = 3 if kind == "tetrahedron" else 2
    height = round(between(30, 150))
    width = round(height * rng.uniform(2.5, 4))
    sensor = round(width * rng.uniform(0.3, 0.6) if dimensions == 3 else height * between(0.5, 10))
    starts = round(height * rng.uniform(1, 3)) + round(sensor * rng.uniform(1.3, 2)) * np.arange(rng.integers(1, 3))
    spans = tuple((int(start), int(start) + sensor) for start in starts)
    duct = Duct(height, width, spans[-1][1] + 2 * height, spans, round(rng.uniform(-0.1, 0.1) * width))

    size = None if rng.random() < 0.3 else height * (between(0.6, 1.2) if dimensions == 3 else between(0.15, 1))
    grading = rng.choice([1, 2, 3]) if size else 1
    chamber = mesh_duct(folder / f"mesh_{seed}.msh", duct, kind, order, size, grading)

    peclet, diffusivity = between(1, 1e5), between(2e-11, 2e-10)
    velocity = peclet * diffusivity / (height * 1e-6)
    # The Damkohler number is the rate of capture over that of transport through Leveque's layer.
    damkohler, receptors = between(0.1, 10), 2e-8
    ka = damkohler * 0.8 * np.cbrt(6 * velocity / (height * 1e-6) * diffusivity**2 / (sensor * 1e-6)) / receptors
    level = between(0.1, 10)  # over KD
    injection = max(120, 5 * round(duct.length * 1e-6 / velocity))
    kd = between(1, 5) / injection * (1 + damkohler) / (1 + level)
    inlet = [
        {"from": "0 s", "concentration": f"{level * kd / ka:.4g} mol/m^3"},
        {"from": f"{injection} s", "concentration": "0 nM"},
    ]
    common = {
        "format": 1,
        # A viscous liquid keeps the fastest of these flows laminar. A duct's profile does not depend on that.
        "flow": {"mean_velocity": f"{velocity:.4g} m/s", "viscosity": "10 mPa*s"},
        "analyte": {"diffusivity": f"{diffusivity:.4g} m^2/s", "inlet": inlet},
        "surface": {
            "preset": "langmuir",
            "ka": f"{ka:.4g} m^3/(mol*s)",
            "kd": f"{kd:.4g} 1/s",
            "initial": {"B": f"{receptors} mol/m^2"},
        },
        "time": {"end": f"{2 * injection} s", "interval": f"{injection / 50} s"},
    }
    sizes = f"size {size / height:.2f}, grading {grading}" if size else "default size"
    on_mesh = fs.load_case(common | {"chamber": chamber})
    tables = duct.tables(dimensions)
    if dimensions == 3 and order == 1:
        tables["sensors"] = {"spots": _meshed_discs(on_mesh)}
    return UserMeshProblem(
        on_mesh,
        fs.load_case(common | tables),
        f"{kind} of order {order}, {sizes}, Pe {peclet:.0f}, Da {damkohler:.2g}",
    )


#: Plans in mm. Each has its outline, the corner at which its outlet starts, and the corners of its sensors.
PLANS = {
    # The neck is a sixth as wide as the chamber, and the sensor lies in it.
    "constriction": (
        [
            *[(0, -0.3), (0.3, -0.3), (0.5, -0.05), (0.8, -0.05), (1.0, -0.3), (1.3, -0.3)],
            *[(1.3, 0.3), (1.0, 0.3), (0.8, 0.05), (0.5, 0.05), (0.3, 0.3), (0, 0.3)],
        ],
        5,
        [[(0.58, -0.03), (0.72, -0.03), (0.72, 0.03), (0.58, 0.03)]],
    ),
    # One sensor is in the turn, and the other in its wake.
    "bend": (
        [(0, 0), (0.7, 0), (0.7, 0.9), (0.4, 0.9), (0.4, 0.3), (0, 0.3)],
        2,
        [[(0.42, 0.1), (0.58, 0.1), (0.58, 0.24), (0.42, 0.24)], [(0.47, 0.45), (0.6, 0.45), (0.6, 0.6), (0.47, 0.6)]],
    ),
}
_PLAN_HEIGHT = 0.08


def _binding(chamber: Document, sensors: Document, flow: Document, ka: float) -> fs.Case:
    """Return a case with a slow analyte, whose depleted layers are thin."""
    document = chip(chamber, sensors, flow, ka)
    document["analyte"]["diffusivity"] = "2e-11 m^2/s"
    return fs.load_case(document)


def planned_user_mesh(folder: Path, name: str, kind: str, rate: float, ka: float) -> UserMeshProblem:
    """Return one of the `PLANS` in tetrahedra, or in two extruded layers of hexahedra, of Gmsh's default size.

    The flow `rate` is in uL/min, and `ka` in 1/(M s).
    """
    outline, outlet, spots = PLANS[name]
    path = folder / f"{name}_{kind}.msh"
    # Gmsh pairs all triangles into quadrilaterals only if each line has at least two edges.
    options = {"RecombinationAlgorithm": 3, "MinimumLineNodes": 3} if kind == "hexahedron" else {}
    with _meshing(path, 3, **options):
        occ = gmsh.model.occ
        plan, (_, *fragments) = occ.fragment([(2, _polygon(outline))], [(2, _polygon(spot)) for spot in spots])
        layers = {"numElements": [2], "recombine": True} if kind == "hexahedron" else {}
        occ.extrude(plan, 0, 0, _PLAN_HEIGHT, **layers)
        occ.synchronize()
        for _, surface in plan if layers else []:
            gmsh.model.mesh.setRecombine(2, surface)
        for number, ((_, sensor),) in enumerate(fragments, 1):
            gmsh.model.addPhysicalGroup(2, [sensor], name=f"sensor_{number}")
        for opening, ends in {"inlet": [outline[-1], outline[0]], "outlet": outline[outlet : outlet + 2]}.items():
            _name(2, **{opening: (*np.min(ends, axis=0), 0, *np.max(ends, axis=0), _PLAN_HEIGHT)})
    flow = {"rate": f"{rate} uL/min"}
    sensors = {"spots": [{"corners": mm(*spot)} for spot in spots]}
    return UserMeshProblem(
        _binding({"mesh": str(path), "mesh_unit": "mm"}, {}, flow, ka),
        _binding(outlined(_PLAN_HEIGHT, outline, outlet), sensors, flow, ka),
        f"{name} in {kind}, {rate} uL/min",
    )


def throat(folder: Path, gap: float, rate: float, ka: float, size: float | None = None) -> UserMeshProblem:
    """Return a side view in triangles, whose ceiling comes down from 200 um to a `gap` in um over the sensor.

    flowsense cannot mesh that shape, so a fine graded grid, which is never cut, stands for the generated mesh. The flow
    `rate` is in uL/min, `ka` in 1/(M s), and `size` is as for `mesh_duct`.
    """
    floor = [(0, 0), (600, 0), (700, 0), (1300, 0)]
    ceiling = [(0, 200), (300, 200), (500, gap), (800, gap), (1000, 200), (1300, 200)]
    with _meshing(folder / "throat.msh", 2, MeshSizeMax=size or 1e22):
        _polygon(floor + ceiling[::-1])
        gmsh.model.occ.synchronize()
        _name(1, inlet=(0, 0, 0, 0, 200, 0), outlet=(1300, 0, 0, 1300, 200, 0), sensor=(600, 0, 0, 700, 0, 0))

    # Cells start at 1 nm at the sensor's edges, at 1 um at each other corner, and at 1e-4 of the gap on the floor.
    gradings = {x: (1.0, 0.5) for x, _ in ceiling} | {600: (1e-3, 0.5), 700: (1e-3, 0.5)}
    stretches = [
        graded_nodes(a, b, gradings[a], gradings[b], 3 if a == 600 else 15) for a, b in pairwise(sorted(gradings))
    ]
    grid = Grid(np.unique(np.concatenate(stretches).round(9)), graded_nodes(0, 1, (1e-4, 0.4), None, 0.15))
    cells = lattice(Channel(1, 1, 1300, ((600, 700),), mean_velocity=0, diffusivity=0), grid)
    along, above = cells.points.T
    points = np.column_stack((along, above * np.interp(along, *np.transpose(ceiling))))
    write_mesh(replace(cells, points=points), folder / "grid.msh", boundary_tags(1))

    def case(name: str, keep: bool) -> fs.Case:
        chamber = {"mesh": str(folder / name), "mesh_unit": "um", "width": "1 mm", "keep_mesh": keep}
        return _binding(chamber, {}, {"rate": f"{rate} uL/min"}, ka)

    return UserMeshProblem(case("throat.msh", False), case("grid.msh", True), f"throat of {gap} um, {rate} uL/min")


def well(folder: Path, depth: float, rate: float, size: float) -> UserMeshProblem:
    """Return a side view in even triangles, with the sensor on the floor of a well. Lengths are in um.

    Cells that Gmsh grades toward the well's corners stand for the generated mesh. The flow `rate` is in uL/min.
    """
    corners = [(300, 0), (300, -depth), (500, -depth), (500, 0)]

    def case(name: str, size_at: Callable[[float, float], float]) -> fs.Case:
        with _meshing(folder / name, 2, MeshSizeExtendFromBoundary=0):
            _polygon([(0, 0), *corners, (1000, 0), (1000, 100), (0, 100)])
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.setSizeCallback(lambda _dimension, _tag, x, y, _z, _size: size_at(x, y))
            sensor = (300, -depth, 0, 500, -depth, 0)
            _name(1, inlet=(0, 0, 0, 0, 100, 0), outlet=(1000, 0, 0, 1000, 100, 0), sensor=sensor)
        chamber = {"mesh": str(folder / name), "mesh_unit": "um", "width": "0.4 mm", "keep_mesh": name == "graded.msh"}
        return fs.load_case(
            {
                "format": 1,
                "chamber": chamber,
                "flow": {"rate": f"{rate} uL/min"},
                "analyte": {"diffusivity": "1e-10 m^2/s", "concentration": "10 nM"},
                "surface": {"preset": "langmuir", "kd": "0.001 1/s", "initial": {"B": "2e-8 mol/m^2"}},
                "time": {"end": "300 s", "interval": "5 s"},
            }
        )

    def graded(x: float, y: float) -> float:
        return min(8.0, 0.02 + 0.25 * min(np.hypot(x - a, y - b) for a, b in corners))

    return UserMeshProblem(case("even.msh", lambda *_: size), case("graded.msh", graded), f"well {depth} um deep")


def _polygon(corners: list[tuple[float, float]]) -> int:
    """Draw a polygon in the plane z = 0 of Gmsh's model, and return its surface."""
    occ = gmsh.model.occ
    points = [occ.addPoint(x, y, 0) for x, y in corners]
    return occ.addPlaneSurface([occ.addCurveLoop([occ.addLine(*ends) for ends in pairwise([*points, points[0]])])])
