"""The weak forms of transport. Lengths are in chamber heights and concentrations in a reference level.

With `a` one solute's concentration, u the surface species and R the sensors' uptake, they give the system

    mass da/dt + transport a + wall R(a, u) = load * (inlet level)

Throughout, w is the test function, v the velocity, gamma the diffusivity and n the outward normal. A `scheme` is
"galerkin" (no stabilisation), "supg" (streamline-upwind Petrov-Galerkin) or "positive" (lumped, so as to keep
concentrations from falling under zero).
"""

from dataclasses import dataclass, replace
from typing import Any

import basix
import basix.ufl
import ufl
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from ...model.geometry.mesh import INLET, OUTLET, SENSORS

#: Nitsche's penalty is this times (degree + 1)^2 over the cell's thickness. Too small a one would be unstable.
_NITSCHE_PENALTY = 4
#: The penalty that holds the inlet's level in the positive scheme, over the cell's thickness. It need only be large.
_STIFF_PENALTY = 1e3
#: The share of a quadratic triangle's area that its corners get as weights. Under a depleted layer that is thinner than
#: the triangle, it adds about 15 times its square to the resistance of transport, on coarse and fine meshes alike. So
#: that is kept near the tightest tolerances.
_CORNER_WEIGHT_SHARE = 0.001


@dataclass(frozen=True)
class Flow:
    """A solute in a flow, on a UFL domain. The paper writes v for the velocity and gamma for the diffusivity."""

    domain: ufl.Mesh
    degree: int  # of the concentration's elements
    velocity: Expr
    diffusivity: Expr
    #: The diffusivity that SUPG is sized for, if it is not the solute's.
    supg_diffusivity: Expr | None = None

    @property
    def normal(self) -> Expr:
        """The outward unit normal of the boundary."""
        return ufl.FacetNormal(self.domain)

    def cells_spanned(self, vector: Expr) -> Expr:
        """Return how many cells a vector spans. A stretched cell's diameter would say little."""
        in_reference_cell = ufl.JacobianInverse(self.domain) * vector
        return ufl.sqrt(dot(in_reference_cell, in_reference_cell))

    def measure(self, kind: str, lumped: bool = False) -> ufl.Measure:
        """Return the measure "dx" over cells or "ds" over the boundary. A `lumped` one has points at corners only."""
        metadata: dict[str, Any]
        if lumped:
            # On an edge, Gauss-Lobatto is the vertex rule, on which FFCx 0.11 fails if a form has it twice.
            metadata = {"quadrature_rule": "vertex" if kind == "dx" else "GLL", "quadrature_degree": 1}
        else:
            # The degree is one lower in 3-D, where one more point each way would double the time of assembly.
            metadata = {"quadrature_degree": 2 * self.degree + 4 - self.domain.geometric_dimension}
        return ufl.Measure(kind, domain=self.domain, metadata=metadata)

    def streamline_test(self, w: Expr) -> Expr:
        """Return SUPG's addition to the test function, tau v.grad(w).

        tau comes from the cell's metric. On a stretched cell, the length along the flow sets its advective
        part and the thickness its diffusive part, which keeps the residual's second derivatives in check.
        """
        inverse_jacobian = ufl.JacobianInverse(self.domain)
        gamma = self.diffusivity if self.supg_diffusivity is None else self.supg_diffusivity
        # These are the usual rates 2 |v| / h and 4 gamma / h^2, with h the spacing of the nodes.
        advection = 2 * self.degree * self.cells_spanned(self.velocity)
        if self.domain.ufl_cell().cellname == "tetrahedron":
            advection = self._advection_rate_in_tetrahedra()
        diffusion = 4 * self.degree**2 * gamma * inner(inverse_jacobian, inverse_jacobian)
        tau = 1 / ufl.sqrt(advection**2 + diffusion**2)
        return tau * dot(self.velocity, grad(w))

    def _advection_rate_in_tetrahedra(self) -> Expr:
        """Return the least 1 / tau at which SUPG leaves each cell's mass matrix positive, in an even flow.

        SUPG takes from it tau / 2 times the inflow of w^2. Where a large cell lies behind thin ones, nothing gives that
        back, and with the usual rate a mode can grow without bound. The trace inequality of Warburton and Hesthaven
        (2003) limits the inflow to (degree + 1) (degree + 3) times the cell's integral of w^2, for each unit of the
        rate at which the barycentric coordinates rise along the flow.
        """
        rates = ufl.JacobianInverse(self.domain) * self.velocity
        # The fourth coordinate is 1 less the others, and together they rise as fast as they fall.
        rising = (sum(abs(rate) for rate in rates) + abs(sum(rates))) / 2
        return (self.degree + 1) * (self.degree + 3) / 2 * rising


def poiseuille(domain: ufl.Mesh, degree: int, mean_velocity: Expr, diffusivity: Expr) -> Flow:
    """Return a solute in the rectangle's parabolic flow, between a floor at 0 and a ceiling at 1."""
    z = ufl.SpatialCoordinate(domain)[1]
    velocity = ufl.as_vector((6 * mean_velocity * z * (1 - z), 0))
    return Flow(domain, degree, velocity, diffusivity)


def element(cell_type: str, degree: int) -> Any:
    """Return Lagrange's element at Gauss-Lobatto points, so that the nodes on a facet form a quadrature rule."""
    return basix.ufl.element("Lagrange", cell_type, degree, lagrange_variant=basix.LagrangeVariant.gll_warped)


def bulk(flow: Flow, a: Expr, w: Expr, scheme: str) -> tuple[ufl.Form, ufl.Form]:
    """Return the mass and transport forms of da/dt + v.grad(a) = gamma laplace(a)."""
    v, gamma = flow.velocity, flow.diffusivity
    if scheme == "positive":
        # Vertex quadrature couples a node to its neighbours along grid lines only. Advection is integrated
        # by parts, so that it still conserves mass.
        dx = flow.measure("dx", lumped=True)
        ds = flow.measure("ds", lumped=True)
        through_openings = dot(v, flow.normal) * a * w * (ds(OUTLET) + ds(INLET))
        return a * w * dx, inner(gamma * grad(a) - v * a, grad(w)) * dx + through_openings
    dx = flow.measure("dx")
    mass = a * w * dx
    transport = (dot(v, grad(a)) * w + gamma * inner(grad(a), grad(w))) * dx
    if scheme == "supg":
        mass += a * flow.streamline_test(w) * dx
        transport += (dot(v, grad(a)) - gamma * div(grad(a))) * flow.streamline_test(w) * dx
    return mass, transport


def inlet(flow: Flow, a: Expr, level: Expr | float, w: Expr, scheme: str) -> ufl.Form:
    """Return Nitsche's terms for a = level. Imposed weakly, a switch of level leaves the state continuous."""
    gamma, n = flow.diffusivity, flow.normal
    ds = flow.measure("ds", lumped=scheme == "positive")(INLET)
    upwind = -dot(flow.velocity, n) * (a - level) * w * ds
    if scheme == "positive":
        # Nitsche's flux terms would break the sign pattern, so a stiff penalty stands in for them.
        return upwind + _STIFF_PENALTY * gamma * flow.cells_spanned(n) * (a - level) * w * ds
    penalty = _NITSCHE_PENALTY * (flow.degree + 1) ** 2 * flow.cells_spanned(n)
    return upwind + gamma * ((a - level) * (penalty * w - dot(grad(w), n)) - dot(grad(a), n) * w) * ds


def system(
    flow: Flow, space: ufl.FunctionSpace, scheme: str, flow_at_openings: Flow | None = None
) -> dict[str, ufl.Form]:
    """Return all forms of one solute's transport, by name.

    "mass", "transport", "wall" and "load" are the terms of this module's equation, and "inlet" is the part of
    "transport" that holds the inlet's level. "volume", "inflow" and "outflow" are the weights of the mass balance.
    `flow_at_openings`, if given, replaces `flow` on the inlet and the outlet.
    """
    a = ufl.TrialFunction(space)
    w = ufl.TestFunction(space)
    dx = flow.measure("dx", lumped=scheme == "positive")
    ds = flow.measure("ds", lumped=scheme == "positive")
    mass, transport = bulk(flow, a, w, scheme)
    flow_at_openings = flow_at_openings or flow
    inlet_terms = inlet(flow_at_openings, a, 1.0, w, scheme)
    outward_speed = dot(flow_at_openings.velocity, flow.normal)
    return {
        "mass": mass,
        "transport": transport + ufl.lhs(inlet_terms),
        "inlet": ufl.lhs(inlet_terms),
        "load": ufl.rhs(inlet_terms),
        "wall": w * ds(SENSORS),
        "volume": w * dx,
        "inflow": -outward_speed * w * ds(INLET),
        "outflow": outward_speed * w * ds(OUTLET),
    }


def at_wall_nodes(flow: Flow) -> ufl.Measure:
    """Return the measure over the sensors whose points are their nodes, and whose weights are all positive."""
    if flow.domain.ufl_cell().cellname != "tetrahedron":
        rule = {"quadrature_rule": "GLL", "quadrature_degree": 2 * flow.degree - 1}
        return ufl.Measure("ds", domain=flow.domain, metadata=rule)(SENSORS)
    # On a triangle, each node's weight is the integral of its basis function.
    facet = element("triangle", flow.degree).basix_element
    gauss_points, gauss_weights = basix.make_quadrature(basix.CellType.triangle, flow.degree)
    weights = gauss_weights @ facet.tabulate(0, gauss_points)[0, :, :, 0]
    if flow.degree == 2:
        # That gives the corners no weight, and they could then carry no species. So the vertex rule is blended in,
        # which gives each a third of the reference triangle's area of 1/2.
        weights = (1 - _CORNER_WEIGHT_SHARE) * weights
        weights[:3] += _CORNER_WEIGHT_SHARE / 6
    rule = {"quadrature_rule": "custom", "quadrature_points": facet.points, "quadrature_weights": weights}
    return ufl.Measure("ds", domain=flow.domain, metadata=rule)(SENSORS)


def corrected_velocity(velocity: Expr, potential: Expr) -> Expr:
    """Return a computed velocity, corrected by the gradient of a potential that removes its divergence.

    The change goes with the speed, so that the liquid still rests on the walls.
    """
    return velocity - ufl.sqrt(dot(velocity, velocity)) * grad(potential)


def chip_system(
    flow: Flow, space: ufl.FunctionSpace, scheme: str, velocity: Expr, potential: Expr
) -> dict[str, ufl.Form]:
    """Return the forms of `system` for a chip, whose `flow` has `corrected_velocity(velocity, potential)`.

    The potential solves "correction" = "divergence". Then no test function sees any divergence, and so both mass and
    a uniform field are kept. What it adds at the outlet also leaves there. "backflow" weighs the liquid that enters
    through the outlet, and "shear" the shear rate on the sensors.
    """
    a = ufl.TrialFunction(space)
    w = ufl.TestFunction(space)
    n = flow.normal
    dx = flow.measure("dx")
    ds = flow.measure("ds")
    speed = ufl.sqrt(dot(velocity, velocity))
    shear = dot(grad(velocity), n) - dot(dot(grad(velocity), n), n) * n
    forms = system(flow, space, scheme, replace(flow, velocity=velocity))
    leaving_speed = dot(velocity, n) + speed * potential
    # What divergence is left could make oscillations grow. Half of this term makes advection skew-symmetric inside the
    # chamber, which prevents that. It vanishes for a velocity with no divergence.
    skew = a * w * dot(velocity, n) * ds(INLET) + a * w * leaving_speed * ds(OUTLET)
    skew -= dot(flow.velocity, grad(a * w)) * dx
    return forms | {
        "transport": forms["transport"] + 0.5 * skew,
        "wall": w * at_wall_nodes(flow),
        "outflow": leaving_speed * w * ds(OUTLET),
        "backflow": ufl.max_value(-dot(velocity, n), 0) * w * ds(OUTLET),
        "correction": speed * inner(grad(a), grad(w)) * dx + speed * a * w * ds(OUTLET),
        "divergence": dot(velocity, grad(w)) * dx - dot(velocity, n) * w * (ds(INLET) + ds(OUTLET)),
        "shear": ufl.sqrt(dot(shear, shear)) * w * at_wall_nodes(flow),
    }


def surface_diffusion(flow: Flow, space: ufl.FunctionSpace) -> ufl.Form:
    """Return the form of -laplace(u) within the sensors, with no flux at their edges.

    The mobile species u is held as the trace of a function in the bulk.
    """
    u = ufl.TrialFunction(space)
    w = ufl.TestFunction(space)
    n = flow.normal
    return inner(surface_gradient(u, n), surface_gradient(w, n)) * flow.measure("ds")(SENSORS)


def surface_gradient(function: Expr, normal: Expr) -> Expr:
    """Return the part of a function's gradient that lies within a surface with this normal."""
    return grad(function) - dot(grad(function), normal) * normal
