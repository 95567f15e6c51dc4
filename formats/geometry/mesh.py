"""The mesh that `chamber.mesh` names: its cells, and what its groups make of its boundary."""

import hashlib
import re
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.errors import InputError, warn
from ...model.geometry.chip import UserMesh
from ...model.geometry.mesh import (
    CEILING,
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
from ..cases.read_shapes import MAX_SPOTS
from .cell_checks import check_cells, is_inside_liquid
from .mesh_files import CELLS, SAVE_ALL, MeshFile, read_mesh_file

#: Words by which a group's name shows that it is a wall.
_WALL_WORDS = re.compile("wall|floor|ceil|top|bottom|lid|side|pillar|post|cylinder|obstacle|no.?slip")
#: The tags of groups that have no name, by the numbers that our own meshes use.
_TAG_BY_NUMBER = {INLET: INLET, OUTLET: OUTLET, CEILING: WALL, FLOOR: WALL, WALL: WALL}
#: What Gmsh calls a physical group of each dimension.
_GROUP_KINDS = ("Point", "Curve", "Surface", "Volume")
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
    check_cells(kind, points, cells, partial(_near, points))
    _check_connected(kind, points, cells)
    facets = boundary_facets(kind, cells)[0]
    tags = _boundary_tags(source, points, facets, path)
    if not tags.all():
        is_seam = (tags == 0) & is_inside_liquid(kind, points, cells)
        if is_seam.any():
            warn(
                f"{path}: has cells that touch but are not joined {_near(points, facets[is_seam])}, which makes a wall "
                "inside the liquid. Fragment the geometry, or if the wall is meant, put all walls in a group."
            )
        tags[tags == 0] = WALL
    # Points that no cell uses are dropped, and the rest numbered anew.
    used = np.unique(cells)
    numbers = np.zeros(len(points), np.int64)
    numbers[used] = np.arange(len(used))
    mesh = Mesh(kind, points[used] * scale, numbers[cells], numbers[facets], tags)
    _check_inlet(mesh)
    return mesh


def _check_connected(kind: str, points: np.ndarray, cells: np.ndarray) -> None:
    """Refuse cells that are not all joined by facets."""
    (facet_numbers,) = number_rows(cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0])))
    facet_cells = np.arange(len(facet_numbers)) // len(FACETS[kind])
    cell_has_facet = sparse.csr_array((np.ones(len(facet_numbers)), (facet_cells, facet_numbers)))
    count, parts = connected_components(cell_has_facet @ cell_has_facet.T)
    if count > 1:
        where = _near(points, cells[parts == np.bincount(parts).argmin()])
        raise InputError(f"falls into {count} parts, one of them {where}. Fuse them, or mesh only the liquid.")


def _tag_of_name(name: str) -> int | None:
    """Return the tag of the inlet, outlet or sensor that a group's name stands for, or None for any other name."""
    word = name.strip().lower()
    if sensor := re.fullmatch(r"(?:sensor|spot)[ _-]?(\d{0,5})", word):
        return SENSORS + int(sensor[1] or 1)
    if re.fullmatch(r"(inlet|outlet)s?([ _-]\w+|\d+)?", word) and "wall" not in word:
        return INLET if word.startswith("in") else OUTLET
    return None


def _tag_of_group(name: str, number: int, path: Path) -> int:
    """Return the boundary tag for a physical group, by its name, or if it has none by its number."""
    word = name.strip().lower()
    if not word:
        if number not in _TAG_BY_NUMBER and not SENSORS < number < 1e6:
            raise InputError(f"has a boundary group {number} with no name. Name it inlet, outlet, wall or sensor_1.")
        return _TAG_BY_NUMBER.get(number, number)
    if tag := _tag_of_name(name):
        return tag
    if re.search("symm|mirror|periodic", word):
        raise InputError(f"has a boundary group '{name}', but no plane of symmetry is read. Mesh the whole chamber.")
    if not _WALL_WORDS.search(word):
        warn(f"{path}: took the group '{name}' for a wall. Other names are inlet, outlet, and sensor_1 and so on.")
    return WALL


def _label(tag: int) -> str:
    return {INLET: "inlet", OUTLET: "outlet", WALL: "wall"}.get(tag, f"sensor_{tag - SENSORS}")


def _boundary_tags(source: MeshFile, points: np.ndarray, facets: np.ndarray, path: Path) -> np.ndarray:
    """Return the tag of each of the boundary's `facets`. With no group for the walls, those in no group get 0."""
    facet_dimension = points.shape[1] - 1
    corner_count = facets.shape[1]
    names = source.names(facet_dimension)
    groups = [(number, nodes[:, :corner_count]) for number, _, nodes in source.groups(facet_dimension)]
    if not groups or any(nodes.shape[1] < corner_count for _, nodes in groups):
        raise InputError(f"has no physical groups on its cells' boundary. Add them, and save it {SAVE_ALL}.")
    group_numbers = dict.fromkeys(number for number, _ in groups)
    group_tags = {number: _tag_of_group(names.get(number, ""), number, path) for number in group_numbers}
    _check_group_tags(group_tags, names)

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
        kind = _GROUP_KINDS[facet_dimension]
        raise InputError(f"has no physical group for {', '.join(missing[:5])}. Add a Physical {kind} of that name.")
    if WALL in group_tags.values() and not tags.all():
        raise InputError(
            f"has a boundary in no group {_near(points, facets[tags == 0])}. Add it to the walls. If it lies inside "
            "the liquid, merge the duplicate nodes there."
        )
    _warn_of_unused_names(source, facet_dimension, set(group_tags.values()), path)
    return tags


def _check_group_tags(group_tags: dict[int, int], names: dict[int, str]) -> None:
    """Refuse two inlets, too many sensors, and an unnamed group whose number happens to be a named one's tag.

    `group_tags` and `names` both have the groups' numbers as keys.
    """
    inlets = dict.fromkeys(str(names.get(number, number)) for number, tag in group_tags.items() if tag == INLET)
    if len(inlets) > 1:
        raise InputError(f"has the inlets {' and '.join(inlets)}. One is fed, so keep one.")
    last_sensor = max(group_tags.values()) - SENSORS
    if last_sensor > MAX_SPOTS:
        raise InputError(
            f"has a sensor numbered {last_sensor}, but a chip can have at most {MAX_SPOTS}. Number them from 1, and "
            "put those that can share a signal in one group."
        )
    named = {tag: names[number] for number, tag in group_tags.items() if names.get(number) and tag != WALL}
    for number, tag in group_tags.items():
        if not names.get(number) and tag in named:
            raise InputError(
                f"has a boundary group {number} with no name, whose number would make it part of '{named[tag]}'. "
                "Name it."
            )


def _warn_of_unused_names(source: MeshFile, facet_dimension: int, used_tags: set[int], path: Path) -> None:
    """Warn of groups that are named as sensors but give none, being empty or of another dimension than the boundary."""
    for (dimension, _), name in source.group_names.items():
        tag = _tag_of_name(name)
        if tag and tag not in used_tags:
            fault = "is empty" if dimension == facet_dimension else f"has dimension {dimension}"
            warn(
                f"{path}: the group '{name}' {fault}, and so is no sensor. Make it a Physical "
                f"{_GROUP_KINDS[facet_dimension]} on the boundary, or rename it."
            )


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
