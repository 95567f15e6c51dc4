"""Reading mesh files through meshio, with the physical groups of their boundaries.

Gmsh itself is not used to read: it runs a file that is no mesh as a script, shell commands included.
"""

import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from ...model.errors import InputError

MAX_BYTES = 500_000_000
#: meshio's name for the cell data that holds the physical groups.
TAGS = "gmsh:physical"
#: Advice for messages: with that option, Gmsh's older format loses the groups.
SAVE_ALL = "without 'Save all elements' (Mesh.SaveAll = 0)"
#: meshio's types: the kind of cell, and which of dolfinx's nodes stands at each of meshio's places.
CELLS = {
    "triangle": ("triangle", [0, 1, 2]),
    "triangle6": ("triangle", [0, 1, 2, 5, 3, 4]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "quad9": ("quadrilateral", [0, 1, 3, 2, 4, 6, 7, 5, 8]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "tetra10": ("tetrahedron", [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "hexahedron27": (
        "hexahedron",
        [0, 1, 3, 2, 4, 5, 7, 6, 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 15, 14, 22, 23, 21, 24, 20, 25, 26],
    ),
}
_READERS = {".msh": meshio.gmsh.read, ".vtu": meshio.vtu.read}


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh file as meshio read it.

    `entities` gives the physical groups of each Gmsh entity, by its dimension and number. It is None for a file that
    tags each element instead. `group_names` gives each physical group's name, by its dimension and number.
    """

    content: meshio.Mesh
    entities: dict[tuple[int, int], list[int]] | None
    group_names: dict[tuple[int, int], str]

    def names(self, dimension: int) -> dict[int, str]:
        """Return the names of the physical groups of one dimension, by their numbers."""
        return {
            number: name for (group_dimension, number), name in self.group_names.items() if group_dimension == dimension
        }

    def groups(self, dimension: int) -> Iterator[tuple[int, str, np.ndarray]]:
        """Yield the physical groups of one dimension, as their number, meshio's cell type, and [element, node].

        A group comes once for each block or entity that it has elements in.
        """
        source = self.content
        for k, block in enumerate(source.cells):
            if block.dim != dimension or TAGS not in source.cell_data:
                continue
            if self.entities is None:
                numbers = np.abs(source.cell_data[TAGS][k])
                for number in np.unique(numbers[numbers != 0]):
                    yield int(number), block.type, block.data[numbers == number].astype(np.int64)
            else:
                entities = source.cell_data["gmsh:geometrical"][k]
                for entity in np.unique(entities):
                    for group in self.entities.get((dimension, entity), []):
                        yield group, block.type, block.data[entities == entity].astype(np.int64)


def check_suffix(path: Path) -> str:
    """Return a mesh file's suffix in lower case, or raise InputError if it is of no format that we read."""
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: a mesh file must end in .msh (Gmsh) or .vtu (VTK).")
    return path.suffix.lower()


def read_mesh_file(path: Path) -> MeshFile:
    """Read a .msh or .vtu file. Raise InputError if it is missing, too large or damaged."""
    reader = _READERS[check_suffix(path)]
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is over the size limit of {MAX_BYTES / 1e6:g} MB. Use a coarser mesh.")
        return MeshFile(reader(str(path)), _entities(path), _group_names(path))
    except (InputError, ImportError):
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except Exception as error:  # on a damaged file, meshio raises whatever NumPy does
        raise InputError(
            f"{path}: is not a mesh that meshio can read ({str(error) or type(error).__name__}). "
            f"Save it from Gmsh as MSH 2.2 or 4.1, with physical groups, {SAVE_ALL} and "
            "without 'Save parametric coordinates' (Mesh.SaveParametric = 0)."
        ) from None


def _group_names(path: Path) -> dict[tuple[int, int], str]:
    """Return the names of an MSH file's physical groups, by their dimension and number. A VTU file has none.

    meshio keeps them by name, and so loses one of two groups with the same name. Even a binary file has them as text.
    """
    names: dict[tuple[int, int], str] = {}
    if path.suffix.lower() != ".msh":
        return names
    with path.open("rb") as file:
        for line in file:
            if line.strip() == b"$PhysicalNames":
                for _ in range(int(next(file))):
                    dimension, number, *words = shlex.split(next(file).decode())
                    names[int(dimension), int(number)] = " ".join(words)
    return names


def _entities(path: Path) -> dict[tuple[int, int], list[int]] | None:
    """Return the physical groups of each entity of an MSH 4.1 file, or None for any other format.

    meshio keeps only an entity's first group, and misses a reversed one's.
    """
    with path.open("rb") as file:
        lines = (line.strip() for line in iter(file.readline, b""))
        # Each "in" reads on through the file, to just past that heading.
        if path.suffix.lower() != ".msh" or b"$MeshFormat" not in lines:
            return None
        version, binary, size = next(lines).split()[:3]
        if version not in (b"4", b"4.1") or b"$Entities" not in lines:
            return None

        def take(kind: str, count: int = 1) -> list[int]:
            return np.fromfile(file, kind, count, sep="" if binary == b"1" else " ").tolist()

        count_type = f"u{int(size)}"

        def take_list() -> list[int]:
            (count,) = take(count_type)
            return take("i4", count)

        groups = {}
        # The section counts its points, curves, surfaces and volumes. The volumes come last, and are not needed.
        for dimension, entity_count in enumerate(take(count_type, 4)[:3]):
            for _ in range(entity_count):
                (entity,) = take("i4")
                take("f8", 6 if dimension else 3)  # its bounding box, or a point's position
                # The sign is the entity's direction.
                groups[dimension, entity] = [abs(group) for group in take_list()]
                if dimension:
                    take_list()  # the entities that bound it
        return groups
