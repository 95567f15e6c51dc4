"""Which equations a chip's flow obeys, and whether a steady one is credible."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model.errors import InputError
from ...model.geometry.channel import Channel, StandInChannel
from ...model.geometry.chip import Layout
from ...model.geometry.mesh import Mesh
from ...model.quantities import MICROLITRES_A_MINUTE

#: Under this Reynolds number, inertia moves a wall's shear by far less than the tightest useful tolerance.
CREEPING_REYNOLDS = 0.02

# Past these Reynolds numbers a steady flow is refused. They are rules of thumb, and no analysis of stability.
_TURBULENT_REYNOLDS = 2000.0  # on a straight duct's hydraulic diameter
_UNSTEADY_REYNOLDS = 200.0  # on the gap of any other chamber
_SHEDDING_REYNOLDS = 47.0  # on a long obstacle's width: where a cylinder starts to shed vortices

# A sensor in a dead end has next to no shear. It is judged against this share of the mean velocity over the height.
_LEAST_SHEAR_SHARE = 0.3


class _Limit(NamedTuple):
    """The highest credible Reynolds number on one length, with the words for its message."""

    length: float  # in chamber heights
    reynolds: float
    length_name: str
    consequence: str


def reynolds(channel: Channel, speed: float) -> float:
    """Return the Reynolds number on the gap, for a mean speed in m/s."""
    return speed * channel.height * channel.liquid.density / channel.liquid.viscosity


def check_steady(channel: Channel, speed: float) -> None:
    """Raise InputError if a chip's flow is too fast to be steady. `speed` is the mean where it is fastest, in m/s."""
    assert isinstance(channel, StandInChannel)
    # Take the limit that a rising flow reaches first.
    limit = max(_limits(channel), key=lambda candidate: candidate.length / candidate.reynolds)
    number = reynolds(channel, speed) * limit.length
    if number > limit.reynolds:
        highest_rate = channel.flow_rate * limit.reynolds / number * MICROLITRES_A_MINUTE
        raise InputError(
            f"flow: the Reynolds number on {limit.length_name} is {number:.0f}. Past {limit.reynolds:.0f}, expect "
            f"{limit.consequence}, which flowsense does not model. Check the flow and its viscosity, or keep the rate "
            f"under {highest_rate:.3g} uL/min."
        )


def _limits(channel: StandInChannel) -> list[_Limit]:
    form, height = channel.chip.form, channel.height
    if not isinstance(form, Layout):
        narrowest = 1.0
        obstacles = [(width, _SHEDDING_REYNOLDS) for width in _hole_widths(form.mesh) / height]
    elif form.is_straight:
        hydraulic_diameter = 2 * channel.width / (channel.width + height)
        return [_Limit(hydraulic_diameter, _TURBULENT_REYNOLDS, "the hydraulic diameter", "turbulence")]
    else:
        narrowest = min(1.0, channel.width / height)
        pillar_widths = [np.ptp(pillar.ring(), axis=0).max() / height for pillar in form.pillars]
        # Floor and ceiling damp the wake of a squat pillar.
        obstacles = [(width, _SHEDDING_REYNOLDS * (1 + width**2)) for width in pillar_widths]
    return [
        _Limit(narrowest, _UNSTEADY_REYNOLDS, "the gap", "an unsteady flow"),
        *(_Limit(width, number, "an obstacle", "it to shed vortices") for width, number in obstacles),
    ]


def _hole_widths(mesh: Mesh) -> np.ndarray:
    """Return the width of each hole in a 2-D mesh, in m. Obstacles in a 3-D mesh are not looked for."""
    if mesh.dimensions == 3:
        return np.empty(0)
    point_count = len(mesh.points)
    links = sparse.csr_array((np.ones(len(mesh.facets)), mesh.facets.T), (point_count, point_count))
    _, loop_of_point = connected_components(links)
    loops = np.unique(loop_of_point[mesh.facets])
    widths = [np.ptp(mesh.points[loop_of_point == loop], axis=0).max() for loop in loops]
    # The widest loop is the outer boundary.
    return np.sort(widths)[:-1]


def describe_flow(channel: Channel, model: str, speed: float, drop: float, shear: np.ndarray) -> dict[str, Any]:
    """Return the keys in which a result describes its fastest flow.

    `model` names the equations, and `speed` is as for `check_steady`. `drop` is the pressure drop in Pa, and `shear`
    each sensor's mean shear rate in 1/s.
    """
    return {
        "flow": model,
        "reynolds": reynolds(channel, speed),
        "pressure_drop": float(drop),
        "wall_shear_rate": shear.tolist(),
        "wall_shear_stress": (shear * channel.liquid.viscosity).tolist(),
    }


def flow_measures(report: dict[str, Any]) -> np.ndarray:
    """Return the pressure drop and then each sensor's wall shear rate, from a result of `describe_flow`."""
    return np.array([report["pressure_drop"], *report["wall_shear_rate"]])


def flow_distances(channel: Channel, flow: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the relative differences between two results of `flow_measures` for a channel."""
    least_shear = _LEAST_SHEAR_SHARE * channel.mean_velocity / channel.height
    scales = np.append(flow[0], np.maximum(flow[1:], least_shear)) + 1e-300
    return np.abs(flow - other) / scales
