"""The rectangle's meshes in and out, and chips' meshes out."""

import re
from pathlib import Path

import meshio
import numpy as np

from ..formats.files import atomic
from ..formats.geometry.mesh_files import CELLS, SAVE_ALL, TAGS, MeshFile, check_suffix, read_mesh_file
from ..formats.units import to_si
from ..model.errors import InputError
from ..model.geometry.channel import Channel
from ..model.geometry.mesh import FLUID, Mesh
from .rectangle.chamber import ChamberMesh, boundary_tags
from .rectangle.checks import check_mesh


def write_mesh(mesh: ChamberMesh | Mesh, path: Path, names: dict[str, int]) -> None:
    """Write in metres: MSH 2.2 with named physical groups, or VTU with their numbers."""
    if isinstance(mesh, ChamberMesh):
        facets, tags = ("line", mesh.facets), mesh.facet_tags
        cells = "triangle" if mesh.cell_type == "triangle" else "quad", mesh.cells
    else:
        count, tags = mesh.facets.shape[1], mesh.tags
        facets = (
            {2: "line", 3: "triangle", 4: "quad"}[count],
            mesh.facets[:, [0, 1, 3, 2] if count == 4 else slice(None)],
        )
        cells = next(
            (name, mesh.cells[:, order])
            for name, (kind, order) in CELLS.items()
            if (kind, len(order)) == (mesh.kind, mesh.cells.shape[1])
        )
    numbers, dimensions = [tags, np.full(len(mesh.cells), FLUID, np.int32)], mesh.points.shape[1]
    points = np.pad(mesh.points, ((0, 0), (0, 3 - dimensions)))
    out = meshio.Mesh(points, [facets, cells], cell_data={TAGS: numbers, "gmsh:geometrical": numbers})
    with atomic(path) as scratch:
        if check_suffix(path) == ".vtu":
            meshio.vtu.write(scratch, out)
        else:
            out.field_data = {name: np.array([tag, dimensions - 1]) for name, tag in names.items()}
            out.field_data["fluid"] = np.array([FLUID, dimensions])
            meshio.gmsh.write(scratch, out, fmt_version="2.2", binary=False)


def read_mesh(path: Path, channel: Channel, unit: str = "m") -> ChamberMesh:
    """A user's mesh with coordinates in `unit`, checked against the case's chamber."""
    try:
        scale = to_si(f"1 {unit}", "m")
    except InputError:
        raise InputError(f"--mesh-unit '{unit}' is no length. Use one such as m, mm or um.") from None
    source = read_mesh_file(path)
    try:
        return check_mesh(_convert(source, scale, len(channel.spans)), channel, scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _convert(file: MeshFile, scale: float, sensors: int) -> ChamberMesh:
    source = file.content
    kinds = {block.type for block in source.cells} - {"vertex", "line"}
    if kinds not in ({"triangle"}, {"quad"}):
        raise InputError(
            f"has cells of type {', '.join(sorted(kinds)) or 'line only'}. Use first-order triangles alone or "
            "quadrilaterals alone, and put the surface in a physical group."
        )
    if source.points.shape[1] > 2 and np.ptp(source.points[:, 2]) > 1e-9 * np.ptp(source.points):
        raise InputError("is not in the x-y plane. Draw it with x along the flow and y up from the floor.")
    cells = source.get_cells_type(kinds.pop()).astype(np.int64)
    # MSH 2.2 lists a cell once for each group that holds it.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    facets, tags = _tagged_facets(file, sensors)
    used = np.unique(cells)
    number = np.full(len(source.points), -1)
    number[used] = np.arange(len(used))
    if (number[facets] < 0).any():
        raise InputError("has a tagged line that is no edge of a cell. Tag only the surface's own boundary.")
    return ChamberMesh(source.points[used, :2] * scale, number[cells], number[facets], tags)


def _tagged_facets(file: MeshFile, sensors: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pairing of a line with one of our tags. Groups go by their names, and unnamed ones by number."""
    ours, names, rows = boundary_tags(sensors), file.names(1), [np.empty((0, 3), np.int64)]
    for number, _, lines in file.groups(1):
        name = names.get(number, "")
        tag = ours.get(re.sub(r"^sensor[ _-]?0*", "sensor_", name.strip().lower())) if name else number
        if tag not in ours.values():
            known = ", ".join(f"{own} ({value})" for own, value in ours.items())
            raise InputError(f"has a boundary group '{name or number}' that the case has no use for. Use: {known}.")
        rows.append(np.column_stack((np.sort(lines, axis=1), np.full(len(lines), tag))))
    if names and len(rows) == 1:
        raise InputError(f"names physical groups, but none of its lines is in one. Save it {SAVE_ALL}.")
    table = np.unique(np.concatenate(rows), axis=0)
    return table[:, :2], table[:, 2].astype(np.int32)
