from collections.abc import Callable
from pathlib import Path

from ...fem.options import FemOptions
from ...model.errors import InputError
from ..console import show
from .common import CaseFile, Json, Tolerance, save, show_json

_PLURALS = {"hexahedron": "hexahedra", "tetrahedron": "tetrahedra"}


def run(
    case: CaseFile,
    /,
    *,
    out: Path = Path("mesh.msh"),
    tolerance: Tolerance = None,
    refine: float = 1.0,
    json: Json = False,
) -> None:
    """Write the tagged mesh that the FEM solver would use, in metres, and draw a chip's plan beside it.

    For the 2-D rectangle without --refine, finding it takes a solve. A chip's is the one on which a run starts.

    Parameters
    ----------
    out
        The file to write: .msh for Gmsh, or .vtu for ParaView.
    refine
        Divide the size of every cell by this.
    """
    from ...formats.cases.read_case import load_case
    from ...formats.geometry.mesh_files import check_suffix
    from ...model.geometry.chip import OwnMesh
    from ...model.geometry.mesh import WALL, Mesh
    from ...model.tolerance import tolerance_for
    from ..solvers.fem_access import needing_fem

    loaded, options = load_case(case), FemOptions(refine=refine)
    with needing_fem():
        from ...fem.solver import chamber_mesh
        from ...meshes.exchange import write_mesh
        from ...meshes.rectangle.chamber import boundary_tags

    check_suffix(out)
    if loaded.chip and isinstance(form := loaded.chip.form, OwnMesh) and out.exists() and out.samefile(form.path):
        raise InputError(f"{out}: is the case's own mesh, and is left as it is. Name another file with --out.")
    mesh, tags = chamber_mesh(loaded, tolerance_for(loaded, tolerance), options), boundary_tags(loaded.sensor_count)
    writers: dict[str, Callable[[Path], None]] = {out.name: lambda path: write_mesh(mesh, path, tags)}
    kind = "quadrilateral"
    if isinstance(mesh, Mesh):
        from ..plots import plans, style

        kind, tags = mesh.kind, {name: tag for name, tag in ({"wall": WALL} | tags).items() if tag in mesh.tags}
        writers[out.with_suffix(".png").name] = lambda path: style.save(plans.plan_figure(loaded, mesh), path)
    save(out.parent, writers)
    if json:
        show_json({"file": out, "cells": len(mesh.cells), "points": len(mesh.points), "tags": tags})
    else:
        names = list(tags) if len(tags) < 15 else [*list(tags)[:6], f"... {list(tags)[-1]}"]
        show(f"{len(mesh.cells):,} {_PLURALS.get(kind, kind + 's')}; boundary groups {', '.join(names)}")
