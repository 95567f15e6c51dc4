"""Mesh files: writing any mesh, and reading the one that a user gives for the 2-D rectangle."""

import re
from pathlib import Path

import meshio
import numpy as np

from ..formats.files import atomic_write
from ..formats.geometry.mesh_files import CELLS, SAVE_ALL, TAGS, MeshFile, check_suffix, read_mesh_file
from ..formats.units import to_si
from ..model.errors import InputError
from ..model.geometry.channel import Channel
from ..model.geometry.mesh import FLUID, Mesh, boundary_tags
from .rectangle.checks import check_mesh

# By a facet's number of corners: meshio's name for it, and the order in which meshio lists those corners.
_FACET_TYPES = {2: ("line", [0, 1]), 3: ("triangle", [0, 1, 2]), 4: ("quad", [0, 1, 3, 2])}
# A mesh is flat if its third coordinate varies by less than this share of its size, which is rounding.
_FLATNESS = 1e-9


def write_mesh(mesh: Mesh, path: Path, names: dict[str, int]) -> None:
    """Write a mesh in metres, as MSH 2.2 with named physical groups, or as VTU with their numbers.

    The path's suffix chooses the format. `names` gives the tag of each boundary group.
    """
    facet_type, corner_order = _FACET_TYPES[mesh.facets.shape[1]]
    blocks = [(facet_type, mesh.facets[:, corner_order]), _cell_block(mesh)]
    block_tags = [mesh.tags, np.full(len(mesh.cells), FLUID, np.int32)]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dimensions)))
    content = meshio.Mesh(points, blocks, cell_data={TAGS: block_tags, "gmsh:geometrical": block_tags})
    with atomic_write(path) as scratch:
        if check_suffix(path) == ".vtu":
            meshio.vtu.write(scratch, content)
        else:
            content.field_data = {name: np.array([tag, mesh.dimensions - 1]) for name, tag in names.items()}
            content.field_data["fluid"] = np.array([FLUID, mesh.dimensions])
            meshio.gmsh.write(scratch, content, fmt_version="2.2", binary=False)


def _cell_block(mesh: Mesh) -> tuple[str, np.ndarray]:
    """Return meshio's name for the mesh's cells, and the cells with their nodes in meshio's order."""
    return next(
        (name, mesh.cells[:, node_order])
        for name, (kind, node_order) in CELLS.items()
        if kind == mesh.kind and len(node_order) == mesh.cells.shape[1]
    )


def read_mesh(path: Path, channel: Channel, unit: str = "m") -> Mesh:
    """Read a user's mesh of the 2-D rectangle, with coordinates in `unit`, and return it in m.

    An `InputError` says where the file is unreadable, or differs from the channel's chamber and sensors.
    """
    try:
        scale = to_si(f"1 {unit}", "m")
    except InputError:
        raise InputError(f"--mesh-unit '{unit}' is no length. Use one such as m, mm or um.") from None
    file = read_mesh_file(path)
    try:
        return check_mesh(_to_mesh(file, scale, len(channel.spans)), channel, scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _to_mesh(file: MeshFile, scale: float, sensor_count: int) -> Mesh:
    """Convert a file's content, and drop the points that no cell uses. `scale` is the file's unit in m."""
    content = file.content
    cell_types = {block.type for block in content.cells} - {"vertex", "line"}
    if cell_types not in ({"triangle"}, {"quad"}):
        raise InputError(
            f"has cells of type {', '.join(sorted(cell_types)) or 'line only'}. Use first-order triangles alone or "
            "quadrilaterals alone, and put the surface in a physical group."
        )
    if content.points.shape[1] > 2 and np.ptp(content.points[:, 2]) > _FLATNESS * np.ptp(content.points):
        raise InputError("is not in the x-y plane. Draw it with x along the flow and y up from the floor.")
    polygons = content.get_cells_type(cell_types.pop()).astype(np.int64)
    # MSH 2.2 lists a cell once for each group that holds it.
    _, first_listings = np.unique(np.sort(polygons, axis=1), axis=0, return_index=True)
    polygons = polygons[np.sort(first_listings)]
    facets, tags = _tagged_facets(file, sensor_count)

    used_points = np.unique(polygons)
    new_numbers = np.full(len(content.points), -1)
    new_numbers[used_points] = np.arange(len(used_points))
    if (new_numbers[facets] < 0).any():
        raise InputError("has a tagged line that is no edge of a cell. Tag only the surface's own boundary.")
    points = content.points[used_points, :2] * scale
    return Mesh.from_polygons(points, new_numbers[polygons], new_numbers[facets], tags)


def _tagged_facets(file: MeshFile, sensor_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the file's tagged lines as [line, end], and their tags. A line that has two tags is listed twice.

    Groups go by their names, and unnamed ones by their numbers.
    """
    known_tags = boundary_tags(sensor_count)
    group_names = file.names(1)
    tables = []
    for number, _, lines in file.groups(1):
        name = group_names.get(number, "")
        tag = known_tags.get(_standard_name(name)) if name else number
        if tag not in known_tags.values():
            choices = ", ".join(f"{known_name} ({known_tag})" for known_name, known_tag in known_tags.items())
            raise InputError(
                f"has a boundary group '{name or number}' that the case has no use for. Use: {choices}. "
                "Or, for any shape and any names of walls, name the file as chamber.mesh in the case."
            )
        tables.append(np.column_stack((np.sort(lines, axis=1), np.full(len(lines), tag))))
    if group_names and not tables:
        raise InputError(f"names physical groups, but none of its lines is in one. Save it {SAVE_ALL}.")
    table = np.unique(np.concatenate([np.empty((0, 3), np.int64), *tables]), axis=0)
    return table[:, :2], table[:, 2].astype(np.int32)


def _standard_name(group_name: str) -> str:
    """Spell a group's name as `boundary_tags` does, so that "Sensor 01" becomes "sensor_1"."""
    return re.sub(r"^sensor[ _-]?0*", "sensor_", group_name.strip().lower())
