"""Frames on disk: two VTU files each, and PVD indexes that ParaView opens as time series.

A frame's two files are of the kinds "bulk" and "sensors". Every frame has whole files of its own, so a killed run
cannot spoil earlier ones. A chip's frame on several ranks is a VTU from each, called a piece, and a PVTU that lists
them. Frames are numbered from 0, and `times` has the time of each, in s.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import meshio

from ..formats.files import atomic_write, write_text
from ..model.frame import Frame

_PVD = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n{}</Collection>\n</VTKFile>\n'
_PVTU = """<?xml version="1.0"?>
<VTKFile type="PUnstructuredGrid" version="0.1">
<PUnstructuredGrid GhostLevel="0">
<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>
<PPointData>{}</PPointData>
{}</PUnstructuredGrid>
</VTKFile>
"""
#: The names of the arrays that only a chip's frames have. No species can have such a name.
VELOCITY, PRESSURE, SENSOR = "flow velocity", "flow pressure", "sensor number"


def write_frame(folder: Path, times: Sequence[float], number: int, frame: Frame) -> None:
    """Write both files of one of the rectangle's frames, and bring the time series up to it."""
    meshes = {
        "bulk": meshio.Mesh(frame.points, [("triangle", frame.triangles)], {"A": frame.concentration, **frame.solutes}),
        "sensors": meshio.Mesh(frame.wall_points, [("line", frame.segments)], dict(frame.species)),
    }
    for kind, mesh in meshes.items():
        with atomic_write(folder / _vtu_name(kind, number)) as scratch:
            meshio.vtu.write(scratch, mesh)
        _write_series(folder, kind, times, number)


def read_frame(folder: Path, times: Sequence[float], number: int) -> Frame:
    """Read a frame that `write_frame` wrote."""
    bulk = meshio.vtu.read(folder / _vtu_name("bulk", number))
    wall = meshio.vtu.read(folder / _vtu_name("sensors", number))
    other_solutes = {name: values for name, values in bulk.point_data.items() if name != "A"}
    return Frame(
        times[number],
        bulk.points,
        bulk.cells[0].data,
        bulk.point_data["A"],
        wall.points,
        wall.cells[0].data,
        wall.point_data,
        other_solutes,
    )


def write_piece(folder: Path, kind: str, number: int, piece: meshio.Mesh, rank: int, ranks: int) -> None:
    """Write one rank's piece of a chip's frame, unless it is empty. `ranks` is how many there are."""
    if not len(piece.points):
        return
    name = _vtu_name(kind, number) if ranks == 1 else _piece_name(kind, number, rank)
    with atomic_write(folder / name) as scratch:
        meshio.vtu.write(scratch, piece)


def write_index(
    folder: Path, kind: str, times: Sequence[float], number: int, piece: meshio.Mesh, rank_has_cells: Sequence[bool]
) -> None:
    """List the pieces of a chip's frame, and bring the time series up to it.

    Call it on one rank, once every rank has written. `piece` is any one of them, for the names of its arrays.
    `rank_has_cells` says for each rank whether it had any cells.
    """
    listing = _pvtu_path(folder, kind, number)
    if len(rank_has_cells) == 1:
        # A listing left by a run on several ranks would hide the single file.
        listing.unlink(missing_ok=True)
    else:
        arrays = []
        for name, values in piece.point_data.items():
            components = 3 if values.ndim == 2 else 1
            arrays.append(f'<PDataArray type="Float64" Name={quoteattr(name)} NumberOfComponents="{components}"/>')
        names = [_piece_name(kind, number, rank) for rank, has_cells in enumerate(rank_has_cells) if has_cells]
        sources = "".join(f'<Piece Source="{name}"/>\n' for name in names)
        write_text(listing, _PVTU.format("".join(arrays), sources))
    _write_series(folder, kind, times, number)


def read_pieces(folder: Path, kind: str, number: int) -> Iterator[meshio.Mesh]:
    """Read the pieces of a chip's frame one at a time, so that the whole field is never in memory."""
    listing = _pvtu_path(folder, kind, number)
    names = re.findall(r'Source="(\w+\.vtu)"', listing.read_text()) if listing.exists() else [_vtu_name(kind, number)]
    for name in names:
        yield meshio.vtu.read(folder / name)


def _vtu_name(kind: str, number: int) -> str:
    return f"{kind}_{number:04d}.vtu"


def _piece_name(kind: str, number: int, rank: int) -> str:
    return _vtu_name(f"{kind}_rank{rank}", number)


def _pvtu_path(folder: Path, kind: str, number: int) -> Path:
    return (folder / _vtu_name(kind, number)).with_suffix(".pvtu")


def _write_series(folder: Path, kind: str, times: Sequence[float], last_number: int) -> None:
    """Write the PVD index of all frames up to and with `last_number`."""
    rows = []
    for number, time in enumerate(times[: last_number + 1]):
        listing = _pvtu_path(folder, kind, number)
        name = listing.name if listing.exists() else _vtu_name(kind, number)
        rows.append(f'<DataSet timestep="{float(time)!r}" file="{name}"/>\n')
    write_text(folder / f"{kind}.pvd", _PVD.format("".join(rows)))
