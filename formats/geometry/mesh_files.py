"""Reading mesh files through meshio, with the physical groups of their boundaries.

Gmsh itself is not used to read: it runs a file that is no mesh as a script, shell commands included.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from ...model.errors import InputError

MAX_BYTES = 500_000_000
TAGS = "gmsh:physical"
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
    """`entities` has the groups of each dimension and entity, if the file lists them so."""

    content: meshio.Mesh
    entities: dict[tuple[int, int], list[int]] | None

    def names(self, dimension: int) -> dict[int, str]:
        return {int(tag): name for name, (tag, own) in self.content.field_data.items() if own == dimension}

    def groups(self, dimension: int) -> Iterator[tuple[int, str, np.ndarray]]:
        """Each group's number, with meshio's type and the nodes of some of its elements."""
        source = self.content
        for k, block in enumerate(source.cells):
            if block.dim != dimension or TAGS not in source.cell_data:
                continue
            if self.entities is None:
                numbers = np.abs(source.cell_data[TAGS][k])
                found = [(int(number), numbers == number) for number in np.unique(numbers) if number]
            else:
                owners = source.cell_data["gmsh:geometrical"][k]
                found = [
                    (number, owners == own)
                    for own in np.unique(owners)
                    for number in self.entities.get((dimension, own), [])
                ]
            for number, members in found:
                yield number, block.type, block.data[members].astype(np.int64)


def check_suffix(path: Path) -> str:
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path}: a mesh file must end in .msh (Gmsh) or .vtu (VTK).")
    return path.suffix.lower()


def read_mesh_file(path: Path) -> MeshFile:
    reader = _READERS[check_suffix(path)]
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: is over the size limit of {MAX_BYTES / 1e6:g} MB. Use a coarser mesh.")
        return MeshFile(reader(str(path)), _entities(path))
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


def _entities(path: Path) -> dict[tuple[int, int], list[int]] | None:
    """Of an MSH 4.1 file. meshio keeps only an entity's first group, and misses a reversed one's."""
    with path.open("rb") as file:
        lines = (line.strip() for line in iter(file.readline, b""))
        if path.suffix.lower() != ".msh" or b"$MeshFormat" not in lines:
            return None
        version, binary, size = next(lines).split()[:3]
        if version not in (b"4", b"4.1") or b"$Entities" not in lines:
            return None

        def take(kind: str, count: int = 1) -> list[int]:
            return np.fromfile(file, kind, count, sep="" if binary == b"1" else " ").tolist()

        count_type, groups = f"u{int(size)}", {}
        for dimension in np.repeat(range(3), take(count_type, 4)[:3]).tolist():
            (number,) = take("i4")
            take("f8", 6 if dimension else 3)  # where it is
            # The sign is the entity's direction.
            groups[dimension, number] = [abs(group) for group in take("i4", *take(count_type))]
            if dimension:
                take("i4", *take(count_type))  # its own boundary
        return groups
