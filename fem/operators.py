"""The matrices and vectors of the linear part, assembled once by dolfinx."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from flowsense.fem.space import Space
from flowsense.meshes.chamber import INLET, OUTLET, SENSORS
from flowsense.model.case import Channel
from flowsense.model.collective import total


@dataclass(frozen=True, eq=False)
class Operators:
    """Arrays hold this rank's own nodes. See `forms` for the equation."""

    mass: Any
    transport: Any
    load: np.ndarray
    volume: np.ndarray  # dotted with a: the analyte in the bulk
    outflow: np.ndarray  # dotted with a: the rate at which it leaves
    backflow: np.ndarray  # it enters at the rate load.sum() * level - backflow @ a
    wall_nodes: np.ndarray
    wall_weights: np.ndarray  # nodal quadrature on the sensors
    sensor_means: sparse.csr_array  # this rank's share of each sensor's mean over its wall nodes


def assemble(space: Space, channel: Channel) -> Operators:
    flow, height = space.compiled.flow, channel.height
    constants = {
        flow.mean_velocity: dolfinx.fem.Constant(space.mesh, np.float64(channel.mean_velocity / height)),
        flow.diffusivity: dolfinx.fem.Constant(space.mesh, np.float64(channel.diffusivity / height**2)),
    }

    ends = [(tag, space.facets(tag)) for tag in (INLET, OUTLET)]

    def bind(name: str, facets: list[tuple[int, np.ndarray]] = ends) -> Any:
        form, where = space.compiled.forms[name], {dolfinx.fem.IntegralType.exterior_facet: facets}
        spaces = [space.functions] * len(form.ufl_form.arguments())
        return dolfinx.fem.create_form(form, spaces, space.mesh, where, {}, constants)

    def matrix(form: Any) -> Any:
        assembled = dolfinx.fem.petsc.assemble_matrix(form)
        assembled.assemble()
        return assembled

    def vector(form: Any) -> np.ndarray:
        assembled = dolfinx.fem.assemble_vector(form)
        assembled.scatter_reverse(dolfinx.la.InsertMode.add)
        return assembled.array[: space.owned].copy()

    transport = matrix(bind("transport"))
    if space.scheme == "positive":
        _upwind(transport)

    # Tested with w = 1, the inlet's terms are the flux that the scheme itself lets in.
    entry = matrix(bind("inlet"))
    sums, ones = entry.createVecs()
    ones.set(1.0)
    entry.multTranspose(ones, sums)
    backflow = sums.array - vector(bind("inflow"))

    rows = []
    for sensor in range(1, len(channel.spans) + 1):
        weights = vector(bind("wall", [(SENSORS, space.facets(SENSORS + sensor))]))
        weights[weights < 1e-11 * weights.max(initial=0.0)] = 0.0  # rounding, at nodes off the facet
        rows.append(sparse.csr_array(weights[None]))
    wall = sparse.vstack(rows, format="csr")
    nodes = np.unique(wall.indices).astype(np.int64)
    wall = wall[:, nodes]
    lengths = total(space.comm, wall.sum(axis=1))
    return Operators(
        mass=matrix(bind("mass")),
        transport=transport,
        load=vector(bind("load")),
        volume=vector(bind("volume")),
        outflow=vector(bind("outflow")),
        backflow=backflow,
        wall_nodes=nodes,
        wall_weights=wall.sum(axis=0),
        sensor_means=sparse.csr_array(wall / lengths[:, None]),
    )


def _upwind(transport: Any) -> None:
    """Add the least symmetric diffusion that leaves no positive entry off the diagonal.

    Its rows and columns sum to zero, so it conserves mass and leaves a uniform field alone.
    """
    starts, columns, values = transport.getValuesCSR()
    mirrored = transport.transpose(PETSc.Mat()).getValuesCSR()[2]
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    diagonal = columns == rows + transport.getOwnershipRange()[0]
    diffusion = np.where(diagonal, 0.0, np.maximum(0.0, np.maximum(values, mirrored)))
    values -= diffusion
    values[diagonal] += np.bincount(rows, diffusion, len(starts) - 1)
    transport.setValuesCSR(starts, columns, values)
    transport.assemble()
