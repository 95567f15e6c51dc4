"""The weak forms of steady flow, with Taylor and Hood's elements. The viscosity is 1, and `inertia` is the density.

Throughout, u and p are the velocity and the pressure, v and q their test functions, and n the outward normal.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix.ufl
import ufl
from ufl import div, dot, grad, inner
from ufl.core.expr import Expr

from ...model.geometry.mesh import INLET, OUTLET
from ..compilation import abstract_domain, compile_all, velocity_element
from ..transport.forms import element, surface_gradient

#: It integrates the inertial term of a quadratic velocity exactly on a straight triangle or tetrahedron.
_QUADRATURE_DEGREE = 5


def navier_stokes(u: Expr, p: Expr, v: Expr, q: Expr, inertia: Expr) -> Expr:
    """Return the integrand of the residual of the steady Navier-Stokes equations.

    With the viscous term in this form, a fully developed flow leaves an outlet undisturbed, at zero pressure.
    """
    return inner(grad(u), grad(v)) + inertia * dot(dot(grad(u), u), v) - p * div(v) - q * div(u)


@dataclass(frozen=True)
class FlowSystem:
    """The compiled forms of steady flow, which are tied to no mesh yet."""

    element: Any  # basix's mixed element: a quadratic velocity, and then a linear pressure
    state: ufl.Coefficient  # the velocity and pressure at which the residual and the Jacobian are taken
    inertia: ufl.Constant
    forms: dict[str, Any]  # dolfinx's compiled forms, by name


@cache
def compiled_flow(cell_type: str, order: int) -> FlowSystem:
    """Return the forms of steady flow, for cells whose geometry is of this order."""
    domain = abstract_domain(cell_type, order)
    taylor_hood = basix.ufl.mixed_element([velocity_element(domain), element(cell_type, 1)])
    space = ufl.FunctionSpace(domain, taylor_hood)
    inertia = ufl.Constant(domain)
    state = ufl.Coefficient(space)
    u, p = ufl.split(state)
    trial, _ = ufl.TrialFunctions(space)
    v, q = ufl.TestFunctions(space)
    n = ufl.FacetNormal(domain)
    dx = ufl.Measure("dx", domain=domain, metadata={"quadrature_degree": _QUADRATURE_DEGREE})
    ds = ufl.Measure("ds", domain=domain, metadata={"quadrature_degree": _QUADRATURE_DEGREE})
    residual = navier_stokes(u, p, v, q, inertia) * dx
    forms = {
        "residual": residual,
        "jacobian": ufl.derivative(residual, state),
        # Fully developed flow solves Poisson's equation on the inlet. It borrows the velocity's first component.
        "inlet_laplacian": inner(surface_gradient(trial[0], n), surface_gradient(v[0], n)) * ds(INLET),
        "inlet_load": v[0] * ds(INLET),
        # Dotted with the state, these give the flow rate, and the pressure's integral over each opening.
        "inflow": -dot(v, n) * ds(INLET),
        "inlet_pressure": q * ds(INLET),
        "outlet_pressure": q * ds(OUTLET),
    }
    return FlowSystem(taylor_hood, state, inertia, compile_all(forms, cell_type, order, "flow"))
