"""The mesh that `chamber.mesh` names: its cells, and what its groups make of its boundary."""

import hashlib
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.errors import InputError, warn
from ...model.geometry.chip import UserMesh
from ...model.geometry.mesh import (
    CEILING,
    CORNERS,
    FACETS,
    FLOOR,
    INLET,
    OUTLET,
    SENSORS,
    WALL,
    Mesh,
    boundary_facets,
    number_rows,
)
from .mesh_files import CELLS, SAVE_ALL, MeshFile, read_mesh_file

#: Words by which a group's name shows that it is a wall.
_WALL_WORDS = re.compile("wall|floor|ceil|top|bottom|lid|side|pillar|post|cylinder|obstacle|no.?slip")
#: The tags of groups that have no name, by the numbers that our own meshes use.
_TAG_BY_NUMBER = {INLET: INLET, OUTLET: OUTLET, CEILING: WALL, FLOOR: WALL, WALL: WALL}
#: A cell is flat if its Jacobian is under this share of the product of its sides.
_FLAT_CELL = 1e-12
#: An inlet is flat if it strays from a plane by under this share of its extent.
_FLAT_INLET = 1e-3


def read_user_mesh(path: Path, unit: str, scale: float) -> UserMesh:
    """Read and check a chip's mesh, and return it in m. `scale` is the size in m of the file's `unit`."""
    source = read_mesh_file(path)
    try:
        mesh = _convert(source, scale, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    with path.open("rb") as file:
        return UserMesh(str(path.absolute()), unit, hashlib.file_digest(file, "sha256").hexdigest(), mesh)


def _near(points: np.ndarray, entities: np.ndarray) -> str:
    """Say where the first of some cells or facets lies, for a message."""
    return f"near ({', '.join(f'{coordinate:.6g}' for coordinate in points[entities[0]].mean(axis=0))})"


def _in_dolfinx_order(cell_type: str, nodes: np.ndarray) -> np.ndarray:
    return nodes[:, np.argsort(CELLS[cell_type][1])].astype(np.int64)


def _cells(source: MeshFile, dimensions: int) -> tuple[str, np.ndarray]:
    """Return the kind of the mesh's cells, and their nodes as [cell, node]."""
    content = source.content
    types = {block.type for block in content.cells if block.dim == dimensions}
    if types == {"triangle", "quad"}:
        # dolfinx takes one kind of cell, and Gmsh's recombination leaves a few triangles.
        halves = content.get_cells_type("quad")[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        kind = "triangle"
        cells = np.vstack((content.get_cells_type("triangle"), halves)).astype(np.int64)
    elif len(types) == 1 and types <= CELLS.keys():
        (cell_type,) = types
        kind, _ = CELLS[cell_type]
        cells = _in_dolfinx_order(cell_type, content.get_cells_type(cell_type))
    else:
        raise InputError(
            f"has cells of type {', '.join(sorted(types)) or 'none'}. Use triangles, quadrilaterals, tetrahedra or "
            "hexahedra, of one kind and of first or complete second order, and put the liquid in a physical group."
        )
    # MSH 2.2 lists a cell once for each group that holds it.
    _, first_listings = np.unique(number_rows(cells)[0], return_index=True)
    return kind, cells[np.sort(first_listings)]


def _convert(source: MeshFile, scale: float, path: Path) -> Mesh:
    points = source.content.points
    dimensions = max((block.dim for block in source.content.cells), default=0)
    kind, cells = _cells(source, dimensions)
    if not (np.isfinite(points).all() and 0 <= cells.min() <= cells.max() < len(points)):
        raise InputError("has nodes that are missing or not finite. Save it again.")
    if dimensions == 2 and points.shape[1] > 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points):
        raise InputError("has no solid cells, and is not in the x-y plane. Put the volume in a physical group.")
    points = points[:, :dimensions]
    _check_cell_shapes(kind, points, cells)
    _check_connections(kind, points, cells)
    facets = boundary_facets(kind, cells)[0]
    tags = _boundary_tags(source, points, facets, path)
    # Points that no cell uses are dropped, and the rest numbered anew.
    used = np.unique(cells)
    numbers = np.zeros(len(points), np.int64)
    numbers[used] = np.arange(len(used))
    mesh = Mesh(kind, points[used] * scale, numbers[cells], numbers[facets], tags)
    _check_inlet(mesh)
    return mesh


def _check_cell_shapes(kind: str, points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse a cell whose Jacobian vanishes, or changes its sign between corners."""
    corners = points[cells[:, : CORNERS[kind]]]
    # The sides that leave each corner, as [cell, corner, side, coordinate]. One corner does for a simplex.
    if kind in ("triangle", "tetrahedron"):
        sides = (corners[:, 1:] - corners[:, :1])[:, None]
    else:
        # Bit k of a corner's number is its k-th coordinate in the unit square or cube. So setting and clearing that
        # bit give the two ends of its side along axis k.
        numbers = np.arange(CORNERS[kind])
        bits = [1 << axis for axis in range(points.shape[1])]
        sides = np.stack([corners[:, numbers | bit] - corners[:, numbers & ~bit] for bit in bits], axis=2)
    jacobians = np.linalg.det(sides)
    least = _FLAT_CELL * np.linalg.norm(sides, axis=-1).prod(axis=-1)
    is_sound = (jacobians > least).all(axis=1) | (jacobians < -least).all(axis=1)
    if not is_sound.all():
        raise InputError(f"has a flat or non-convex cell {_near(points, cells[~is_sound])}. Mesh that part again.")


def _check_connections(kind: str, points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse a facet that over two cells share, and cells that are not all joined by facets."""
    (facet_numbers,) = number_rows(cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0])))
    facet_cells = np.arange(len(facet_numbers)) // len(FACETS[kind])
    crowded = np.bincount(facet_numbers)[facet_numbers] > 2
    if crowded.any():
        where = _near(points, cells[facet_cells[crowded]])
        raise InputError(f"has cells that overlap {where}. Fragment the geometry.")
    cell_has_facet = sparse.csr_array((np.ones(len(facet_numbers)), (facet_cells, facet_numbers)))
    count, parts = connected_components(cell_has_facet @ cell_has_facet.T)
    if count > 1:
        where = _near(points, cells[parts == np.bincount(parts).argmin()])
        raise InputError(f"falls into {count} parts, one of them {where}. Fuse them, or mesh only the liquid.")


def _tag_of_group(name: str, number: int, path: Path) -> int:
    """Return the boundary tag for a physical group, by its name, or if it has none by its number."""
    word = name.strip().lower()
    if not word:
        if number not in _TAG_BY_NUMBER and not SENSORS < number < 1e6:
            raise InputError(f"has a boundary group {number} with no name. Name it inlet, outlet, wall or sensor_1.")
        return _TAG_BY_NUMBER.get(number, number)
    if sensor := re.fullmatch(r"(?:sensor|spot)[ _-]?(\d{0,5})", word):
        return SENSORS + int(sensor[1] or 1)
    if re.fullmatch(r"(inlet|outlet)s?([ _-]\w+|\d+)?", word) and "wall" not in word:
        return INLET if word.startswith("in") else OUTLET
    if re.search("symm|mirror|periodic", word):
        raise InputError(f"has a boundary group '{name}', but no plane of symmetry is read. Mesh the whole chamber.")
    if not _WALL_WORDS.search(word):
        warn(f"{path}: took the group '{name}' for a wall. Other names are inlet, outlet, and sensor_1 and so on.")
    return WALL


def _label(tag: int) -> str:
    return {INLET: "inlet", OUTLET: "outlet", WALL: "wall"}.get(tag, f"sensor_{tag - SENSORS}")


def _boundary_tags(source: MeshFile, points: np.ndarray, facets: np.ndarray, path: Path) -> np.ndarray:
    """Return the tag of each of the boundary's `facets`. With no group for the walls, all that is left is wall."""
    facet_dimension = points.shape[1] - 1
    corner_count = facets.shape[1]
    names = source.names(facet_dimension)
    groups = [(number, nodes[:, :corner_count]) for number, _, nodes in source.groups(facet_dimension)]
    if not groups or any(nodes.shape[1] < corner_count for _, nodes in groups):
        raise InputError(f"has no physical groups on its cells' boundary. Add them, and save it {SAVE_ALL}.")
    group_numbers = dict.fromkeys(number for number, _ in groups)
    group_tags = {number: _tag_of_group(names.get(number, ""), number, path) for number in group_numbers}
    inlets = [str(names.get(number, number)) for number, tag in group_tags.items() if tag == INLET]
    if len(inlets) > 1:
        raise InputError(f"has the inlets {' and '.join(inlets)}. One is fed, so keep one.")

    tags = np.zeros(len(facets), np.int32)  # 0 until a group claims the facet
    places = _places_on_boundary(facets, [nodes for _, nodes in groups])
    # Walls come first, since their group often holds the sensors too.
    for k in sorted(range(len(groups)), key=lambda k: group_tags[groups[k][0]] != WALL):
        number, nodes = groups[k]
        tag = group_tags[number]
        if (places[k] < 0).any():
            where = _near(points, nodes[places[k] < 0])
            raise InputError(f"has the group '{names.get(number, number)}' off the boundary {where}. Remove it there.")
        earlier_tags = tags[places[k]]
        taken = ~np.isin(earlier_tags, (0, WALL, tag))
        if taken.any():
            both = f"{_label(earlier_tags[taken][0])} and {_label(tag)}"
            raise InputError(f"tags the boundary {_near(points, nodes[taken])} twice, as {both}. Keep one.")
        tags[places[k]] = tag

    if SENSORS in tags:
        raise InputError("has a sensor numbered 0. Number the sensors from 1.")
    needed = {INLET, OUTLET, SENSORS + 1, *range(SENSORS + 1, tags.max())}
    missing = [_label(tag) for tag in sorted(needed - set(group_tags.values()))]
    if missing:
        raise InputError(f"has no physical group for {', '.join(missing[:5])}. Add one of that name.")
    if WALL in group_tags.values() and not tags.all():
        raise InputError(
            f"has a boundary in no group {_near(points, facets[tags == 0])}. Add it to the walls. If it lies inside "
            "the liquid, merge the duplicate nodes there."
        )
    return np.where(tags, tags, WALL).astype(np.int32)


def _places_on_boundary(facets: np.ndarray, groups: list[np.ndarray]) -> list[np.ndarray]:
    """For each element of each group, return its index among the boundary's `facets`, or -1 if it is none of them."""
    boundary_numbers, *group_numbers = number_rows(facets, *groups)
    highest = max(numbers.max() for numbers in (boundary_numbers, *group_numbers))
    places = np.full(highest + 1, -1)
    places[boundary_numbers] = np.arange(len(facets))
    return [places[numbers] for numbers in group_numbers]


def _check_inlet(mesh: Mesh) -> None:
    corners = mesh.points[np.unique(mesh.facets[mesh.tags == INLET])]
    # The least singular value is the corners' spread out of their best plane, or in 2-D off their best line.
    spread = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)
    if spread[-1] > _FLAT_INLET * spread[0]:
        raise InputError("has an inlet that is not flat, and so has no fully developed flow. Cut it off square.")
