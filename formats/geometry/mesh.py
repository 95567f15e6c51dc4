"""The mesh that `chamber.mesh` names: its cells, and what its groups make of its boundary."""

import hashlib
import re
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.errors import InputError, warn
from ...model.geometry.chip import OwnMesh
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
    boundary,
    row_numbers,
)
from .mesh_files import CELLS, SAVE_ALL, MeshFile, read_mesh_file

_WALLS = re.compile("wall|floor|ceil|top|bottom|lid|side|pillar|post|cylinder|obstacle|no.?slip")
_NUMBERED = {INLET: INLET, OUTLET: OUTLET, CEILING: WALL, FLOOR: WALL, WALL: WALL}


def read_own_mesh(path: Path, unit: str, scale: float) -> OwnMesh:
    """`scale` is the size of the `unit`, in m."""
    source = read_mesh_file(path)
    try:
        mesh = _convert(source, scale, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    with path.open("rb") as file:
        return OwnMesh(str(path.absolute()), unit, hashlib.file_digest(file, "sha256").hexdigest(), mesh)


def _near(points: np.ndarray, entities: np.ndarray) -> str:
    return f"near ({', '.join(f'{own:.6g}' for own in points[entities[0]].mean(axis=0))})"


def _ordered(cell_type: str, nodes: np.ndarray) -> np.ndarray:
    return nodes[:, np.argsort(CELLS[cell_type][1])].astype(np.int64)


def _cells(source: MeshFile, dimensions: int) -> tuple[str, np.ndarray]:
    content = source.content
    types = {block.type for block in content.cells if block.dim == dimensions}
    if types == {"triangle", "quad"}:
        # dolfinx takes one kind of cell, and Gmsh's recombination leaves a few triangles.
        halves = content.get_cells_type("quad")[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        kind, cells = "triangle", np.vstack((content.get_cells_type("triangle"), halves)).astype(np.int64)
    elif len(types) == 1 and (only := min(types)) in CELLS:
        kind, cells = CELLS[only][0], _ordered(only, content.get_cells_type(only))
    else:
        raise InputError(
            f"has cells of type {', '.join(sorted(types)) or 'none'}. Use triangles, quadrilaterals, tetrahedra or "
            "hexahedra, of one kind and of first or complete second order, and put the liquid in a physical group."
        )
    # MSH 2.2 lists a cell once for each group that holds it.
    return kind, cells[np.sort(np.unique(row_numbers(cells)[0], return_index=True)[1])]


def _convert(source: MeshFile, scale: float, path: Path) -> Mesh:
    points = source.content.points
    dimensions = max((block.dim for block in source.content.cells), default=0)
    kind, cells = _cells(source, dimensions)
    if not (np.isfinite(points).all() and 0 <= cells.min() <= cells.max() < len(points)):
        raise InputError("has nodes that are missing or not finite. Save it again.")
    if dimensions == 2 and points.shape[1] > 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points):
        raise InputError("has no solid cells, and is not in the x-y plane. Put the volume in a physical group.")
    points = points[:, :dimensions]
    _check_cells(kind, points, cells)
    facets = boundary(kind, cells)[0]
    tags = _boundary_tags(source, points, facets, path)
    used, numbers = np.unique(cells), np.zeros(len(points), np.int64)
    numbers[used] = np.arange(len(used))
    mesh = Mesh(kind, points[used] * scale, numbers[cells], numbers[facets], tags)
    _check_inlet(mesh)
    return mesh


def _check_cells(kind: str, points: np.ndarray, cells: np.ndarray) -> None:
    corners, axes = points[cells[:, : CORNERS[kind]]], range(points.shape[1])
    if kind in ("triangle", "tetrahedron"):
        sides = (corners[:, 1:] - corners[:, :1])[:, None]
    else:
        ends = np.arange(CORNERS[kind])
        sides = np.stack([corners[:, ends | 1 << axis] - corners[:, ends & ~(1 << axis)] for axis in axes], axis=2)
    turns, least = np.linalg.det(sides), 1e-12 * np.linalg.norm(sides, axis=-1).prod(axis=-1)
    if (bad := ~((turns > least).all(axis=1) | (turns < -least).all(axis=1))).any():
        raise InputError(f"has a flat or non-convex cell {_near(points, cells[bad])}. Mesh that part again.")
    (faces,) = row_numbers(cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0])))
    owners = np.arange(len(faces)) // len(FACETS[kind])
    if (crowded := np.bincount(faces)[faces] > 2).any():
        raise InputError(f"has cells that overlap {_near(points, cells[owners[crowded]])}. Fragment the geometry.")
    shared = sparse.csr_array((np.ones(len(faces)), (owners, faces)))
    count, parts = connected_components(shared @ shared.T)
    if count > 1:
        where = _near(points, cells[parts == np.bincount(parts).argmin()])
        raise InputError(f"falls into {count} parts, one of them {where}. Fuse them, or mesh only the liquid.")


def _role(name: str, number: int, path: Path) -> int:
    """The tag for a group. One with no name goes by its number."""
    word = name.strip().lower()
    if not word:
        if number not in _NUMBERED and not SENSORS < number < 1e6:
            raise InputError(f"has a boundary group {number} with no name. Name it inlet, outlet, wall or sensor_1.")
        return _NUMBERED.get(number, number)
    if found := re.fullmatch(r"(?:sensor|spot)[ _-]?(\d{0,5})", word):
        return SENSORS + int(found[1] or 1)
    if re.fullmatch(r"(inlet|outlet)s?([ _-]\w+|\d+)?", word) and "wall" not in word:
        return INLET if word.startswith("in") else OUTLET
    if re.search("symm|mirror|periodic", word):
        raise InputError(f"has a boundary group '{name}', but no plane of symmetry is read. Mesh the whole chamber.")
    if not _WALLS.search(word):
        warn(f"{path}: took the group '{name}' for a wall. Other names are inlet, outlet, and sensor_1 and so on.")
    return WALL


def _label(tag: int) -> str:
    return {INLET: "inlet", OUTLET: "outlet", WALL: "wall"}.get(tag, f"sensor_{tag - SENSORS}")


def _boundary_tags(source: MeshFile, points: np.ndarray, facets: np.ndarray, path: Path) -> np.ndarray:
    names, count = source.names(points.shape[1] - 1), facets.shape[1]
    groups = [(number, nodes[:, :count]) for number, _, nodes in source.groups(points.shape[1] - 1)]
    if not groups or any(nodes.shape[1] < count for _, nodes in groups):
        raise InputError(f"has no physical groups on its cells' boundary. Add them, and save it {SAVE_ALL}.")
    roles = {number: _role(names.get(number, ""), number, path) for number in dict(groups)}
    if len(inlets := [names.get(own, own) for own, role in roles.items() if role == INLET]) > 1:
        raise InputError(f"has the inlets {' and '.join(map(str, inlets))}. One is fed, so keep one.")
    outer, *members = row_numbers(facets, *(nodes for _, nodes in groups))
    place = np.full(max(own.max() for own in (outer, *members)) + 1, -1)
    place[outer], tags = np.arange(len(outer)), np.zeros(len(outer), np.int32)
    # Walls come first, since their group often holds the sensors too.
    for (number, nodes), own in sorted(zip(groups, members, strict=True), key=lambda own: roles[own[0][0]] != WALL):
        tag, at = roles[number], place[own]
        if (at < 0).any():
            name = names.get(number, number)
            raise InputError(
                f"has the group '{name}' off the boundary {_near(points, nodes[at < 0])}. Remove it there."
            )
        if (taken := ~np.isin(tags[at], (0, WALL, tag))).any():
            both = f"{_label(tags[at][taken][0])} and {_label(tag)}"
            raise InputError(f"tags the boundary {_near(points, nodes[taken])} twice, as {both}. Keep one.")
        tags[at] = tag
    if SENSORS in tags:
        raise InputError("has a sensor numbered 0. Number the sensors from 1.")
    needed = {INLET, OUTLET, SENSORS + 1, *range(SENSORS + 1, tags.max())}
    if missing := [_label(own) for own in sorted(needed - set(roles.values()))]:
        raise InputError(f"has no physical group for {', '.join(missing[:5])}. Add one of that name.")
    if WALL in roles.values() and not tags.all():
        raise InputError(
            f"has a boundary in no group {_near(points, facets[tags == 0])}. Add it to the walls. If it lies inside "
            "the liquid, merge the duplicate nodes there."
        )
    return np.where(tags, tags, WALL).astype(np.int32)


def _check_inlet(mesh: Mesh) -> None:
    corners = mesh.points[np.unique(mesh.facets[mesh.tags == INLET])]
    spread = np.linalg.svd(corners - corners.mean(axis=0), compute_uv=False)
    if spread[-1] > 1e-3 * spread[0]:
        raise InputError("has an inlet that is not flat, and so has no fully developed flow. Cut it off square.")
