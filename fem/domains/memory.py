"""What a chip's solve will take, and whether the machines have it."""

import logging
import os
import platform
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...meshes.chip.extrusion import Extrusion
from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.chip import Layout, OwnMesh
from ..options import FemOptions
from .chip_space import ChipMesh

#: From this many unknowns on, a run says what it will take.
LONG = 30_000
# In bytes: what each rank's libraries take, and what each entry of the matrix does in all its copies.
_LIBRARIES, _ENTRY = 3.5e8, 65
_ANCHOR = 45
_CGROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory(comm: Any) -> float:
    """In bytes, on all the ranks' machines, with what the ranks hold already."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError):
        free = re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())
        limits += [1024 * float(free[1]) + _LIBRARIES] if free else []
    for path in _CGROUPS:
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    return sum(dict(comm.allgather((platform.node(), min(limits)))).values())


def needs(case: Case, mesh: ChipMesh, options: FemOptions, ranks: int, anchors: int = 0) -> tuple[int, float]:
    """About how many unknowns, and how many bytes. A reduction has `anchors`. The factors are from measured peaks."""
    assert case.chip
    form, solid = case.chip.form, case.chip.dimensions == 3
    if isinstance(mesh, Extrusion):
        nodes, row, thin = mesh.unknowns(), 60.0, True
        exact = isinstance(form, Layout) and form.is_straight
        flow = 0.0 if exact else 3.1 * len(mesh.coarse.points) * (2 * len(mesh.flow_levels) - 1)
    else:
        assert isinstance(form, OwnMesh)
        nodes, row, thin = form.mesh.unknowns(mesh.degree), (mesh.degree + 2.0) ** case.chip.dimensions, not solid
        row, flow = row / (2 if form.mesh.kind in ("triangle", "tetrahedron") else 1), 3.1 * form.mesh.unknowns(2)

    def factors(count: float) -> float:
        return count * (8 * (row * 3 * count**0.1 if thin else 22 * count ** (1 / 3)))

    unknowns, copies = (
        nodes * len(case.inlets),
        1 + 0.5 * (len(case.inlets) > 1) + 0.3 * (len(case.program.distinct) > 1),
    )
    direct = options.solver_kind == "direct" or not solid
    transport = unknowns * row * (_ENTRY * copies + _ANCHOR * anchors) + direct * factors(unknowns)
    return unknowns, ranks * _LIBRARIES + max(transport, flow * row * 3 * 50 + 2 * factors(flow))


def afford(case: Case, mesh: ChipMesh, options: FemOptions, ranks: int, available: float, anchors: int = 0) -> None:
    unknowns, memory = needs(case, mesh, options, ranks, anchors)
    size = f"{unknowns:,} unknowns, and take about {memory / 1e9:.2g} GB"
    if memory > available:
        mend = "Use a coarser mesh" if not isinstance(mesh, Extrusion) else "Raise --tolerance, lower --refine"
        mend += ", drop --linear-solver direct" * (options.solver_kind == "direct")
        raise InputError(
            f"This solve would have {size} of memory, but {available / 1e9:.2g} GB are free. "
            f"{mend}, or run it on more machines."
        )
    if unknowns >= LONG:
        logging.getLogger("flowsense").info("The next solve will have %s of memory.", size)
