"""Building and caching the small systems that stand for a chip at one case's flow rates: its second reduction.

`build_system` is the entry. From a stored `Reduction` it makes, in turn:

1. a few wall nodes on each sensor, by `wall_modes`;
2. for each solute, the field that the inlet brings and a wake for each sensor, by `engine.wakes`;
3. for each mobile surface species, its diffusion among those nodes;
4. if asked, a table of the inlet's field at the nodes, by `arrival_law`.

Each step is cached by the reduction's identity, the channels and the order. None depends on the chemistry, so a fit
builds them once.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...model.surrogate import Reduction
from ...numerics.forecast.forecast import film_coefficients
from ...numerics.transport import Transport, Wall
from ..engine import wakes
from ..engine.arrivals import NO_ARRIVALS, Arrivals, UnitProtocol, tabulate_arrivals
from ..projection import Scales
from . import wall_modes
from .arrival_law import ArrivalLaw, fit_arrival_laws
from .stored import StoredDiscretisation


class ChipOrder(NamedTuple):
    """How finely a chip's system resolves the wall, the field and time."""

    patches: int  # on each sensor
    points: int  # wall nodes in each patch
    truncation_tolerance: float  # the share of a transport response that may be dropped
    bandwidth_factor: float = 1.0  # how many times faster than the chamber is flushed a signal may rise


class _CoarseWall(NamedTuple):
    """The few wall nodes of one order."""

    wall: Wall
    shapes: list[np.ndarray]  # for each sensor, [fine wall node, coarse node]


def build_system(
    reduction: Reduction,
    channels: tuple[Channel, ...],
    order: ChipOrder,
    case: Case,
    end: float,
    power_shift: float | None,
) -> tuple[wakes.Wakes, Arrivals]:
    """Return the system at `order` for the case's own diffusivities, and what its inlet brings up to `end` in s.

    `channels` are those of the case for which the solver was made, and fix the nodes and the numbers of states. If
    `power_shift` is None, the system carries the inlet's field itself and the arrivals are `NO_ARRIVALS`. Otherwise
    they come from the arrival law, with its powers raised by that much.
    """
    solute_diffusivities = (case.channel.diffusivity, *(solute.transport for solute in case.solutes))
    surface_diffusivities = tuple(case.network.mobile.values())
    arrivals = NO_ARRIVALS
    if power_shift is not None:
        arrivals = _law_arrivals(
            reduction, channels, order, solute_diffusivities, UnitProtocol.of(case, end), power_shift
        )
    return _joined_system(reduction, channels, order, solute_diffusivities, surface_diffusivities), arrivals


@lru_cache(maxsize=32)
def _joined_system(
    reduction: Reduction,
    channels: tuple[Channel, ...],
    order: ChipOrder,
    solute_diffusivities: tuple[float, ...],
    surface_diffusivities: tuple[float, ...],
) -> wakes.Wakes:
    """Join the fields of all solutes and mobile species in one system."""
    fields = [
        _solute_field(reduction, channels, order, solute, diffusivity)
        for solute, diffusivity in enumerate(solute_diffusivities)
    ]
    for diffusivity in surface_diffusivities:
        diffusion = diffusivity * _surface_diffusion(reduction, channels, order)
        fields.append(wakes.mobile_species(diffusion, len(channels[0].flow_rates)))
    return wakes.joined(fields, _coarse_wall(reduction, channels, order).wall, reduction.length)


@lru_cache(maxsize=64)
def _solute_field(
    reduction: Reduction, channels: tuple[Channel, ...], order: ChipOrder, solute: int, diffusivity: float
) -> wakes.Field:
    """Reduce one solute, at all of its flow rates.

    Whatever the `diffusivity`, the nodes, states and links are those for the channel's own, so that fits are smooth.
    """
    channel = channels[solute]
    template = None
    if diffusivity != channel.diffusivity:
        template = _solute_field(reduction, channels, order, solute, channel.diffusivity)
    films = np.array([film_coefficients(steady) for steady in channel.regimes]) / reduction.length
    flows = _flows(reduction, channel, diffusivity, order.bandwidth_factor)
    wall = _coarse_wall(reduction, channels, order).wall
    return wakes.reduce_solute(flows, wall, films, order.truncation_tolerance, template)


@lru_cache(maxsize=32)
def _surface_diffusion(reduction: Reduction, channels: tuple[Channel, ...], order: ChipOrder) -> np.ndarray:
    fine = _discretisation(reduction)
    shapes = _coarse_wall(reduction, channels, order).shapes
    return wall_modes.coarse_surface_diffusion(fine.wall, fine.surface_diffusion(), shapes)


@lru_cache(maxsize=8)
def _law_arrivals(
    reduction: Reduction,
    channels: tuple[Channel, ...],
    order: ChipOrder,
    solute_diffusivities: tuple[float, ...],
    course: UnitProtocol,
    power_shift: float,
) -> Arrivals:
    """Tabulate what the inlet brings to the order's wall nodes, by the arrival law."""
    fine = _discretisation(reduction)
    weights, _ = wall_modes.node_weights(fine.wall, _coarse_wall(reduction, channels, order).shapes)

    def arrival_law(solute: int, flow: int) -> ArrivalLaw:
        transport = fine.transport(channels[0].flow_rates[flow], solute_diffusivities[solute])
        return ArrivalLaw(fit_arrival_laws(transport, weights), course.rise_time, power_shift)

    return tabulate_arrivals(arrival_law, course, np.arange(weights.shape[0]))


@lru_cache(maxsize=32)
def _coarse_wall(reduction: Reduction, channels: tuple[Channel, ...], order: ChipOrder) -> _CoarseWall:
    fine_wall = _discretisation(reduction).wall
    shapes = wall_modes.node_shapes(fine_wall, _wall_features(reduction, channels), order.patches, order.points)
    return _CoarseWall(wall_modes.coarse_wall(fine_wall, shapes), shapes)


@lru_cache(maxsize=8)
def _wall_features(reduction: Reduction, channels: tuple[Channel, ...]) -> np.ndarray:
    flows = [flow for channel in channels for flow in _flows(reduction, channel, channel.diffusivity)]
    return wall_modes.wall_features(flows)


def _flows(
    reduction: Reduction, channel: Channel, diffusivity: float, bandwidth_factor: float = 1.0
) -> list[tuple[Transport, Scales]]:
    """Return one solute's transport at each of the channel's flow rates, with the rates that a basis must cover."""
    fine = _discretisation(reduction)
    flows = []
    for flow_rate, steady in zip(channel.flow_rates, channel.regimes, strict=True):
        scales = Scales.of(steady, bandwidth_factor=bandwidth_factor, is_still=not flow_rate)
        flows.append((fine.transport(flow_rate, diffusivity), scales))
    return flows


@lru_cache(maxsize=4)
def _discretisation(reduction: Reduction) -> StoredDiscretisation:
    return StoredDiscretisation(reduction)
