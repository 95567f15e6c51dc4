"""Which equations a chip's flow obeys, and whether a steady one is credible."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.errors import InputError
from ...model.geometry.channel import Channel
from ...model.geometry.chip import Layout
from ...model.quantities import MICROLITRES_A_MINUTE

#: Under this Reynolds number, inertia moves a wall's shear by far less than the tightest useful tolerance.
CREEPING = 0.02
#: On a straight duct's hydraulic diameter; on the gap of any other chamber; and on a long obstacle's width.
TURBULENT, UNSTEADY, SHEDDING = 2000.0, 200.0, 47.0


def reynolds(channel: Channel, speed: float) -> float:
    """On the gap, for a mean speed in m/s."""
    return speed * channel.height * channel.liquid.density / channel.liquid.viscosity


def check_steady(channel: Channel, speed: float) -> None:
    """`speed` is the mean where the flow is fastest."""
    assert channel.chip
    form, height, number = channel.chip.form, channel.height, reynolds(channel, speed)
    if isinstance(form, Layout) and form.is_straight:
        limits = [(2 * channel.width / (channel.width + height), TURBULENT, "the hydraulic diameter", "turbulence")]
    else:
        narrowest = min(1.0, channel.width / height) if isinstance(form, Layout) else 1.0
        limits = [(narrowest, UNSTEADY, "the gap", "an unsteady flow")]
        # Floor and ceiling damp the wake of a squat pillar.
        squat = isinstance(form, Layout)
        for width in _obstacles(channel) / height:
            limits.append((width, SHEDDING * (1 + squat * width**2), "an obstacle", "it to shed vortices"))
    share, limit, length, fate = max(limits, key=lambda own: own[0] / own[1])
    if number * share > limit:
        most = channel.flow_rate * limit / (number * share) * MICROLITRES_A_MINUTE
        raise InputError(
            f"flow: the Reynolds number on {length} is {number * share:.0f}. Past {limit:.0f}, expect {fate}, which "
            f"flowsense does not model. Check the flow and its viscosity, or keep the rate under {most:.3g} uL/min."
        )


def _obstacles(channel: Channel) -> np.ndarray:
    """The widths of pillars, or of the holes in a 2-D mesh."""
    assert channel.chip
    if isinstance(form := channel.chip.form, Layout):
        return np.array([np.ptp(own.ring(), axis=0).max() for own in form.pillars])
    if form.mesh.dimensions == 3:
        return np.empty(0)
    points, facets = form.mesh.points, form.mesh.facets
    loops = connected_components(sparse.csr_array((np.ones(len(facets)), facets.T), (len(points),) * 2))[1]
    return np.sort([np.ptp(points[loops == own], axis=0).max() for own in np.unique(loops[facets])])[:-1]


def report(channel: Channel, model: str, speed: float, drop: float, shear: np.ndarray) -> dict[str, Any]:
    """What a result says of its fastest flow, in SI."""
    return {
        "flow": model,
        "reynolds": reynolds(channel, speed),
        "pressure_drop": float(drop),
        "wall_shear_rate": shear.tolist(),
        "wall_shear_stress": (shear * channel.liquid.viscosity).tolist(),
    }
