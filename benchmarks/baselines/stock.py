"""The baseline: the stock dolfinx way. All unknowns in one NonlinearProblem, MUMPS, BDF2 at fixed steps.

It shares only the case and the mesh with flowsense's solver, so it also serves as a check on it.
"""

import math
import time
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from scipy.interpolate import PchipInterpolator
from ufl import div, dot, grad, inner

from flowsense.fem.domains.space import distribute, spread
from flowsense.meshes.chip.extrusion import Extrusion
from flowsense.meshes.rectangle.generate import generate
from flowsense.meshes.rectangle.sizing import Grid
from flowsense.model.case import Case
from flowsense.model.geometry import duct
from flowsense.model.geometry.mesh import INLET, SENSORS


def solve_stock(case: Case, grid: Grid | Extrusion, steps: int) -> tuple[np.ndarray, float]:
    """The response at the case's times, and the seconds that it took, compilation left out.

    Each switch of the inlet must fall on a step. A chip must be a whole straight duct.
    """
    started = time.perf_counter()
    channel, network, height = case.channel, case.network, case.channel.height
    if isinstance(grid, Grid):
        domain, tags = distribute(MPI.COMM_SELF, generate(channel, grid), height)
    else:
        solid = grid.solid()
        used, corners = np.unique(solid.cells[:, :8], return_inverse=True)
        boxes = replace(solid, points=solid.points[used], cells=corners, facets=np.searchsorted(used, solid.facets))
        domain, tags = spread(MPI.COMM_SELF, boxes)
    below = domain.topology.dim - 1
    sensors = tuple(SENSORS + k + 1 for k in range(case.sensor_count))
    wall, entity_map, *_ = mesh.create_submesh(domain, below, tags.indices[tags.values > SENSORS])
    bulk = fem.functionspace(domain, ("Lagrange", 2))
    surface = fem.functionspace(wall, ("Lagrange", 2, (len(network.species),)))
    a, a1, a2 = (fem.Function(bulk) for _ in range(3))
    u, u1, u2 = (fem.Function(surface) for _ in range(3))
    density = network.initial[network.species.index(network.signal)] or network.initial.max()
    for function in (u, u1, u2):
        function.x.array.reshape(-1, len(network.species))[:] = network.initial / density
    level = fem.Constant(domain, np.float64(1))
    held = fem.dirichletbc(level, fem.locate_dofs_topological(bulk, below, tags.find(INLET)), bulk)
    meshed = time.perf_counter()

    def constant(value: float) -> fem.Constant:
        return fem.Constant(domain, np.float64(value))

    w, q = ufl.TestFunctions(ufl.MixedFunctionSpace(bulk, surface))
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 7 - below})
    ds = ufl.Measure("ds", domain, subdomain_data=tags, metadata={"quadrature_degree": 7 - below})
    z, inverse = ufl.SpatialCoordinate(domain)[1], ufl.JacobianInverse(domain)
    if below == 1:
        v = ufl.as_vector((constant(6 * channel.mean_velocity / height) * z * (1 - z), 0))
    else:
        (profile := fem.Function(bulk)).interpolate(lambda x: duct.profile(x[1], x[2], channel.width / height))
        v = ufl.as_vector((constant(channel.mean_velocity / height) * profile, 0, 0))
    gamma = constant(channel.diffusivity / height**2)
    tau = 1 / ufl.sqrt(16 * dot(inverse * v, inverse * v) + (16 * gamma * inner(inverse, inverse)) ** 2)

    amounts = {name: u[k] for k, name in enumerate(network.species)} | {"A": a}
    change = dict.fromkeys(amounts, 0 * a)
    for name, used, made in (direction for reaction in network.reactions for direction in reaction.directions):
        scale = math.prod(case.concentration if species == "A" else density for species in used) / density
        rate = constant(network.constants[name] * scale) * math.prod(amounts[species] for species in used)
        for species in change:
            change[species] += (made.count(species) - used.count(species)) * rate

    step = case.end / steps
    bdf = fem.Constant(domain, np.array([1.0, -1.0, 0.0]) / step)
    da, du = bdf[0] * a + bdf[1] * a1 + bdf[2] * a2, bdf[0] * u + bdf[1] * u1 + bdf[2] * u2
    residual = ((da + dot(v, grad(a))) * w + gamma * inner(grad(a), grad(w))) * dx
    residual += tau * (da + dot(v, grad(a)) - gamma * div(grad(a))) * dot(v, grad(w)) * dx
    residual -= constant(density / (case.concentration * height)) * change["A"] * w * ds(sensors)
    residual += inner(du - ufl.as_vector([change[name] for name in network.species]), q) * ds(sensors)
    options = {
        "snes_type": "newtonls",
        "snes_linesearch_type": "none",
        "snes_rtol": 1e-4,
        "snes_atol": 1e-9,
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    problem = NonlinearProblem(
        ufl.extract_blocks(residual),
        [a, u],
        bcs=[held],
        entity_maps=[entity_map],
        petsc_options=options,
        petsc_options_prefix="stock_",
    )
    signals = [
        fem.form(u[network.species.index(network.signal)] * ds(tag), entity_maps=[entity_map]) for tag in sensors
    ]
    compiled = time.perf_counter()

    values, areas = [np.full(len(sensors), case.resting_signal)], channel.sensor_areas / channel.width ** (2 - below)
    for k in range(steps):
        if (now := float(case.inlet.fraction_at(np.array((k + 0.5) * step)))) != level.value:
            level.value, bdf.value = now, np.array([1.0, -1.0, 0.0]) / step
        problem.solve()
        for new, old, older in ((a, a1, a2), (u, u1, u2)):
            older.x.array[:] = old.x.array
            old.x.array[:] = new.x.array
        bdf.value = np.array([1.5, -2.0, 0.5]) / step
        values.append(np.array([fem.assemble_scalar(signal) for signal in signals]) * density * height**below / areas)
    shown = PchipInterpolator(np.linspace(0, case.end, steps + 1), values)(case.times)
    return shown, time.perf_counter() - compiled + meshed - started
