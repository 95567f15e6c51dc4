"""The systems that may stand for the 2-D rectangle, each built once."""

import io
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...numerics.runtime.cache import digest_of_sources, remembered
from ..engine.arrivals import NONE, Arrivals, Course, tabulated
from ..engine.blocks import Blocks, joined, on_the_wall
from ..projection import Scales, reduce
from .free_field import FreeField, free_field
from .slices import Slices
from .spectral import Spectral


class Order(NamedTuple):
    nodes: int  # on each sensor
    neglect: float  # the share of a transport response that may be dropped
    haste: float = 1.0  # how many times faster than the depleted layer forms a signal may rise


class Sliced(NamedTuple):
    slices: int  # on each sensor, without those at its edges
    detail: int | None = None  # of the free field, if that is solved by itself


class Layout(NamedTuple):
    """What a case's reductions share: the chamber as each solute sees it, and how it starts."""

    channels: tuple[Channel, ...]
    #: In a chamber that starts full, the age in s from which the depleted layer counts. Otherwise infinite.
    youngest: float = np.inf

    @property
    def regimes(self) -> list[Channel]:
        return [steady for own in self.channels for steady in own.regimes]

    @property
    def layer(self) -> float:
        return float(np.sqrt(min(own.diffusivity for own in self.channels) * self.youngest))


@lru_cache(maxsize=4)
def _fine(layout: Layout, nodes: int) -> Spectral:
    return Spectral(layout.regimes, nodes, layout.layer)


@lru_cache(maxsize=64)
def project(layout: Layout, order: Order, channel: Channel, diffusivity: float) -> Blocks:
    """The transport in one of the layout's channels, reduced at one of the orders.

    Whatever the `diffusivity`, the grid and the number of states are those for the channel's own, so that
    the result varies smoothly under a fit.
    """
    if diffusivity != channel.diffusivity:
        states = project(layout, order, channel, channel.diffusivity).uniform.shape[-1]
        return _reduced(layout, order, channel, diffusivity, states)

    def packed() -> bytes:
        np.savez(file := io.BytesIO(), *_reduced(layout, order, channel, diffusivity, None))
        return file.getvalue()

    here = Path(__file__).parent.parent
    key = layout, order, channel, digest_of_sources(here, here.with_name("numerics"), here.with_name("model"))
    with np.load(io.BytesIO(remembered("rectangles", repr(key), packed))) as file:
        return Blocks._make(own if own.ndim else own.item() for own in file.values())


def _reduced(layout: Layout, order: Order, channel: Channel, diffusivity: float, states: int | None) -> Blocks:
    fine = _fine(layout, order.nodes)
    flows = [
        (fine.transport(rate, diffusivity), replace(Scales.of(steady, layout.youngest), haste=order.haste))
        for rate, steady in zip(channel.flow_rates, channel.regimes, strict=True)
    ]
    return reduce(flows, order.neglect, fine.cuts, states, layout.youngest < np.inf)


@lru_cache(maxsize=4)
def _projected(layout: Layout, order: Order, dissolved: tuple[float, ...], mobile: tuple[float, ...]) -> Blocks:
    """All fields together, from the diffusivities of the solutes and of the mobile species."""
    fields = [project(layout, order, *own) for own in zip(layout.channels, dissolved, strict=True)]
    if mobile:
        fine, nodes = _fine(layout, order.nodes), order.nodes
        spread = sparse.csr_array(fine.surface_diffusion() / fine.wall.areas[:, None])
        blocks = np.array([spread[k : k + nodes, k : k + nodes].toarray() for k in range(0, spread.shape[0], nodes)])
        fields += [on_the_wall(fields[0], own * blocks) for own in mobile]
    return joined(fields)


@lru_cache(maxsize=8)
def _slices(layout: Layout, count: int) -> Slices:
    return Slices(layout.regimes, count, layout.layer)


@lru_cache(maxsize=4)
def _sliced(layout: Layout, count: int, dissolved: tuple[float, ...], mobile: tuple[float, ...]) -> Blocks:
    slices, rates = _slices(layout, count), layout.channels[0].flow_rates
    return joined(
        [*(slices.solute(rates, own) for own in dissolved), *(slices.mobile(len(rates), own) for own in mobile)]
    )


@lru_cache(maxsize=8)
def _arrivals(layout: Layout, order: Sliced, channels: tuple[Channel, ...], course: Course) -> Arrivals:
    def passage(solute: int, flow: int) -> FreeField:
        own = channels[solute]
        return free_field(own.regimes[flow], own.flow_rates[flow], course.rise_time, order.detail)

    return tabulated(passage, course, _slices(layout, order.slices).places)


def system(layout: Layout, order: Order | Sliced, case: Case, end: float) -> tuple[Blocks, Arrivals]:
    """For the case's own diffusivities and protocol, up to `end`."""
    dissolved, mobile = tuple(own.diffusivity for own in case.channels), tuple(case.network.mobile.values())
    if isinstance(order, Order):
        return _projected(layout, order, dissolved, mobile), NONE
    blocks = _sliced(layout, order.slices, dissolved, mobile)
    if order.detail is None:
        return blocks, NONE
    return blocks, _arrivals(layout, order, case.channels, Course.of(case, end))
