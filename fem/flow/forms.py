"""The weak forms of steady flow, with Taylor and Hood's elements. The viscosity is 1, and `inertia` the density."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import basix.ufl
import ufl
from ufl import div, dot, grad, inner

from ...model.geometry.mesh import INLET, OUTLET
from ..compilation import abstract_domain, compile_all, velocity_element
from ..transport.forms import along, element


def navier_stokes(u: Any, p: Any, v: Any, q: Any, inertia: Any) -> Any:
    """With the viscous term in this form, a fully developed flow leaves an outlet undisturbed, at zero pressure."""
    return inner(grad(u), grad(v)) + inertia * dot(dot(grad(u), u), v) - p * div(v) - q * div(u)


@dataclass(frozen=True)
class FlowSystem:
    element: Any
    state: Any
    inertia: Any
    forms: dict[str, Any]


@cache
def compiled_flow(cell_type: str, order: int) -> FlowSystem:
    domain = abstract_domain(cell_type, order)
    mixed = basix.ufl.mixed_element([velocity_element(domain), element(cell_type, 1)])
    space, inertia, n = ufl.FunctionSpace(domain, mixed), ufl.Constant(domain), ufl.FacetNormal(domain)
    state, (u, _), (v, q) = ufl.Coefficient(space), ufl.TrialFunctions(space), ufl.TestFunctions(space)
    dx, ds = (ufl.Measure(kind, domain=domain, metadata={"quadrature_degree": 5}) for kind in ("dx", "ds"))
    velocity, pressure = ufl.split(state)
    residual = navier_stokes(velocity, pressure, v, q, inertia) * dx
    forms = {
        "residual": residual,
        "jacobian": ufl.derivative(residual, state),
        # Fully developed flow solves Poisson's equation on the inlet. It borrows the velocity's first component.
        "section": inner(along(u[0], n), along(v[0], n)) * ds(INLET),
        "section_load": v[0] * ds(INLET),
        "inflow": -dot(v, n) * ds(INLET),
        "inlet": q * ds(INLET),
        "outlet": q * ds(OUTLET),
    }
    return FlowSystem(mixed, state, inertia, compile_all(forms, cell_type, order, "flow"))
