"""The weak forms. Lengths are in chamber heights and concentrations in a reference level.

With a one solute's concentration and R the sensors' uptake, they give the system

    mass da/dt + transport a + wall R(a, u) = load * (inlet level)
"""

from dataclasses import dataclass, replace
from typing import Any

import basix
import basix.ufl
import ufl
from ufl import div, dot, grad, inner

from ...model.geometry.mesh import INLET, OUTLET, SENSORS


@dataclass(frozen=True)
class Flow:
    """A solute in a flow, on a UFL domain. The paper writes v for the velocity and gamma for the diffusivity."""

    domain: Any
    degree: int
    velocity: Any
    diffusivity: Any
    #: The diffusivity that SUPG is sized for, if it is another.
    steadied: Any = None

    @property
    def normal(self) -> Any:
        return ufl.FacetNormal(self.domain)

    def crossings(self, direction: Any) -> Any:
        """How many cells this vector spans. A stretched cell's diameter would say little."""
        within = ufl.JacobianInverse(self.domain) * direction
        return ufl.sqrt(dot(within, within))

    def measure(self, kind: str, lumped: bool = False) -> Any:
        # In a cube, one more point each way would double the time of assembly.
        exact = {"quadrature_degree": 2 * self.degree + 4 - self.domain.geometric_dimension}
        # On an edge, Gauss-Lobatto is the vertex rule, on which FFCx 0.11 fails if a form has it twice.
        corners = {"quadrature_rule": "vertex" if kind == "dx" else "GLL", "quadrature_degree": 1}
        metadata = corners if lumped else exact
        return ufl.Measure(kind, domain=self.domain, metadata=metadata)

    def streamline_test(self, w: Any) -> Any:
        """SUPG's addition to the test function, tau v.grad(w).

        tau comes from the cell's metric. On a stretched cell, the length along the flow sets its advective
        part and the thickness its diffusive part, which keeps the residual's second derivatives in check.
        """
        inverse = ufl.JacobianInverse(self.domain)
        advection = 2 * self.degree * self.crossings(self.velocity)
        gamma = self.diffusivity if self.steadied is None else self.steadied
        diffusion = 4 * self.degree**2 * gamma * inner(inverse, inverse)
        tau = 1 / ufl.sqrt(advection**2 + diffusion**2)
        return tau * dot(self.velocity, grad(w))


def poiseuille(domain: Any, degree: int, mean_velocity: Any, diffusivity: Any) -> Flow:
    """Along the rectangle."""
    z = ufl.SpatialCoordinate(domain)[1]
    velocity = ufl.as_vector((6 * mean_velocity * z * (1 - z), 0))
    return Flow(domain, degree, velocity, diffusivity)


def element(cell_type: str, degree: int) -> Any:
    """Lagrange at Gauss-Lobatto points, so that the nodes on a facet form a quadrature rule."""
    return basix.ufl.element("Lagrange", cell_type, degree, lagrange_variant=basix.LagrangeVariant.gll_warped)


def bulk(flow: Flow, a: Any, w: Any, scheme: str) -> tuple[Any, Any]:
    """The mass and transport forms of da/dt + v.grad(a) = gamma laplace(a)."""
    v, gamma = flow.velocity, flow.diffusivity
    if scheme == "positive":
        # Vertex quadrature couples a node to its neighbours along grid lines only. Advection is integrated
        # by parts, so that it still conserves mass.
        dx, ds = flow.measure("dx", lumped=True), flow.measure("ds", lumped=True)
        ends = dot(v, flow.normal) * a * w * (ds(OUTLET) + ds(INLET))
        return a * w * dx, inner(gamma * grad(a) - v * a, grad(w)) * dx + ends
    dx = flow.measure("dx")
    mass = a * w * dx
    transport = (dot(v, grad(a)) * w + gamma * inner(grad(a), grad(w))) * dx
    if scheme == "supg":
        mass += a * flow.streamline_test(w) * dx
        transport += (dot(v, grad(a)) - gamma * div(grad(a))) * flow.streamline_test(w) * dx
    return mass, transport


def inlet(flow: Flow, a: Any, level: Any, w: Any, scheme: str) -> Any:
    """Nitsche's terms for a = level. Imposed weakly, a switch of level leaves the state continuous."""
    gamma, n, ds = flow.diffusivity, flow.normal, flow.measure("ds", lumped=scheme == "positive")(INLET)
    upwind = -dot(flow.velocity, n) * (a - level) * w * ds
    if scheme == "positive":
        # Nitsche's flux terms would break the sign pattern, so a stiff penalty stands in for them.
        return upwind + 1e3 * gamma * flow.crossings(n) * (a - level) * w * ds
    penalty = 4 * (flow.degree + 1) ** 2 * flow.crossings(n)
    return upwind + gamma * ((a - level) * (penalty * w - dot(grad(w), n)) - dot(grad(a), n) * w) * ds


def system(flow: Flow, space: Any, scheme: str, at_ends: Flow | None = None) -> dict[str, Any]:
    a, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, transport = bulk(flow, a, w, scheme)
    entry, through = inlet(at_ends or flow, a, 1.0, w, scheme), dot((at_ends or flow).velocity, flow.normal)
    dx, ds = (flow.measure(kind, lumped=scheme == "positive") for kind in ("dx", "ds"))
    return {
        "mass": mass,
        "transport": transport + ufl.lhs(entry),
        "inlet": ufl.lhs(entry),
        "load": ufl.rhs(entry),
        "wall": w * ds(SENSORS),
        "volume": w * dx,
        "inflow": -through * w * ds(INLET),
        "outflow": through * w * ds(OUTLET),
    }


def at_wall_nodes(flow: Flow) -> Any:
    """The measure whose points are a sensor's nodes, and whose weights are all positive."""
    cell = flow.domain.ufl_cell().cellname
    if cell != "tetrahedron":
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 2 * flow.degree - 1}
        return ufl.Measure("ds", domain=flow.domain, metadata=rule)(SENSORS)
    facet = element("triangle", flow.degree).basix_element
    places, shares = basix.make_quadrature(basix.CellType.triangle, flow.degree)
    weights = shares @ facet.tabulate(0, places)[0, :, :, 0]
    if flow.degree == 2:
        # The exact rule gives the corners no weight, and they could then carry no species.
        weights = 0.9 * weights + [0.1 / 6 * (k < 3) for k in range(6)]
    rule = {"quadrature_rule": "custom", "quadrature_points": facet.points, "quadrature_weights": weights}
    return ufl.Measure("ds", domain=flow.domain, metadata=rule)(SENSORS)


def corrected(given: Any, potential: Any) -> Any:
    """The change goes with the speed, so that the liquid still rests on the walls."""
    return given - ufl.sqrt(dot(given, given)) * grad(potential)


def chip_system(flow: Flow, space: Any, scheme: str, given: Any, potential: Any) -> dict[str, Any]:
    """As `system`, where the velocity is `corrected` by a `potential`.

    The potential solves `correction` = `divergence`. Then no test function sees any divergence, and so both mass and
    a uniform field are kept. What it adds at the outlet also leaves there.
    """
    a, w, n = ufl.TrialFunction(space), ufl.TestFunction(space), flow.normal
    dx, ds, speed = flow.measure("dx"), flow.measure("ds"), ufl.sqrt(dot(given, given))
    shear = dot(grad(given), n) - dot(dot(grad(given), n), n) * n
    forms, leaving = system(flow, space, scheme, replace(flow, velocity=given)), dot(given, n) + speed * potential
    # The divergence that is left could feed a wiggle. This is zero without it, and makes advection skew with it.
    skew = a * w * dot(given, n) * ds(INLET) + a * w * leaving * ds(OUTLET)
    skew -= dot(flow.velocity, grad(a * w)) * dx
    return forms | {
        "transport": forms["transport"] + 0.5 * skew,
        "wall": w * at_wall_nodes(flow),
        "outflow": leaving * w * ds(OUTLET),
        "backflow": ufl.max_value(-dot(given, n), 0) * w * ds(OUTLET),
        "correction": speed * inner(grad(a), grad(w)) * dx + speed * a * w * ds(OUTLET),
        "divergence": dot(given, grad(w)) * dx - dot(given, n) * w * (ds(INLET) + ds(OUTLET)),
        "shear": ufl.sqrt(dot(shear, shear)) * w * at_wall_nodes(flow),
    }


def surface_diffusion(flow: Flow, space: Any) -> Any:
    """du/dt = laplace(u) within the sensors, and no flux at their edges. u is the trace of a function in the bulk."""
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    return inner(along(u, flow.normal), along(w, flow.normal)) * flow.measure("ds")(SENSORS)


def along(function: Any, normal: Any) -> Any:
    """The gradient within a wall."""
    return grad(function) - dot(grad(function), normal) * normal
