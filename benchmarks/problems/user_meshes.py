"""Meshes as users would make them with Gmsh, for the studies and the tests."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gmsh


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
