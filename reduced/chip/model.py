"""The projected model of a chip: its stored reduction, reduced again for a case's own flow and tolerance."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...model.case import Case
from ...model.geometry.channel import Channel
from ...model.response import Response
from ...model.solver import as_response, check_same_flow, output_times, read_at
from ...model.surrogate import Reduction, Surrogate
from ...numerics.forecast.forecast import earliness, film_coefficients, forecast
from ...numerics.stepping.trace import Trace, gap
from ...numerics.transport import Transport, Wall
from ..engine import wakes
from ..engine.arrivals import NONE, Arrivals, Course, tabulated
from ..engine.integrate import choose_steps, integrate, thinned, traced
from ..projection import Scales
from . import wall_modes
from .arrival_law import Tails, laws
from .stored import Stored


class Order(NamedTuple):
    patches: int  # on each sensor
    points: int  # in each patch
    neglect: float  # the share of a transport response that may be dropped
    haste: float = 1.0  # how many times faster than the chamber is flushed a signal may rise


#: Each is better than the last in every respect, or two of them could share an error and agree.
ORDERS = (
    Order(1, 2, 1e-1),
    Order(1, 3, 3e-2),
    Order(2, 4, 1e-2, 1.5),
    Order(4, 5, 3e-3, 3),
    Order(7, 6, 1e-3, 8),
    Order(12, 7, 3e-4, 20),
)

#: By how much the powers of the tails may be off.
_BENT = 0.1
#: With an error over this, a mesh gives way to tails.
_FAILED = 0.08

_stored = lru_cache(maxsize=4)(Stored)


def _flows(own: Reduction, channel: Channel, diffusivity: float, haste: float = 1.0) -> list[tuple[Transport, Scales]]:
    return [
        (_stored(own).transport(rate, diffusivity), replace(Scales.of(steady), haste=haste, still=not rate))
        for rate, steady in zip(channel.flow_rates, channel.regimes, strict=True)
    ]


@lru_cache(maxsize=8)
def _landmarks(own: Reduction, channels: tuple[Channel, ...]) -> np.ndarray:
    return wall_modes.landmarks([flow for channel in channels for flow in _flows(own, channel, channel.diffusivity)])


@lru_cache(maxsize=32)
def _wall(own: Reduction, channels: tuple[Channel, ...], order: Order) -> tuple[Wall, list[np.ndarray]]:
    modes = wall_modes.shapes(_stored(own).wall, _landmarks(own, channels), order.patches, order.points)
    return wall_modes.coarsened(_stored(own).wall, modes), modes


@lru_cache(maxsize=64)
def _solute(own: Reduction, channels: tuple[Channel, ...], order: Order, k: int, diffusivity: float) -> wakes.Field:
    """Whatever the `diffusivity`, the nodes, states and links are the channel's own, so that fits are smooth."""
    channel = channels[k]
    like = None if diffusivity == channel.diffusivity else _solute(own, channels, order, k, channel.diffusivity)
    films = np.array([film_coefficients(steady) for steady in channel.regimes]) / own.length
    flows = _flows(own, channel, diffusivity, order.haste)
    return wakes.solute(flows, _wall(own, channels, order)[0], films, order.neglect, like)


@lru_cache(maxsize=32)
def _wall_diffusion(own: Reduction, channels: tuple[Channel, ...], order: Order) -> np.ndarray:
    fine = _stored(own)
    return wall_modes.wall_diffusion(fine.wall, fine.surface_diffusion(), _wall(own, channels, order)[1])


@lru_cache(maxsize=32)
def system(
    own: Reduction, channels: tuple[Channel, ...], order: Order, dissolved: tuple[float, ...], mobile: tuple[float, ...]
) -> wakes.Wakes:
    """All fields together, from the diffusivities of the solutes and of the mobile species."""
    fields = [_solute(own, channels, order, *solute) for solute in enumerate(dissolved)]
    fields += [wakes.mobile(d * _wall_diffusion(own, channels, order), len(channels[0].flow_rates)) for d in mobile]
    return wakes.joined(fields, _wall(own, channels, order)[0], own.length)


@lru_cache(maxsize=8)
def _arrivals(
    own: Reduction,
    channels: tuple[Channel, ...],
    order: Order,
    dissolved: tuple[float, ...],
    course: Course,
    bent: float,
) -> Arrivals:
    weights = wall_modes.node_weights(_stored(own).wall, _wall(own, channels, order)[1])[0]

    def passage(solute: int, flow: int) -> Tails:
        fine = _stored(own).transport(channels[0].flow_rates[flow], dissolved[solute])
        return Tails(laws(fine, weights), course.rise_time, bent)

    return tabulated(passage, course, np.arange(weights.shape[0]))


class _Choice(NamedTuple):
    order: Order
    budget: float
    trace: Trace
    tails: bool
    of_order: np.ndarray  # each sensor's error
    of_mesh: np.ndarray
    error: np.ndarray  # with that of the steps, and of any tails


class ProjectedChip:
    """Takes the lowest order, and the longest steps, whose measured error on its case is under the tolerance.

    `error` is each sensor's, and `mesh_error` the part of it that only a finer reduction would mend. With `tails`, a
    surface fills from so faint a part of a front that a law stands in for the mesh there.
    """

    def __init__(self, case: Case, tolerance: float, surrogate: Surrogate) -> None:
        assert surrogate.fine
        self._case, self._probe, self._fine, self._channels = case, thinned(case), surrogate.fine, case.channels
        self._rough = self._expected = forecast(case, case.end)
        # A late arrival alone, as in still liquid, is no reason for tails.
        fills = case.channel.flow_rates[0] and self._rough.saturation.max() > 0.5
        early, choices = earliness(case, self._rough) if fills else np.inf, []
        if early > 0.01 or not self._system(case, ORDERS[0], case.end, 0.0)[1].rows:
            choices.append(self._choose(tolerance, surrogate, None))
        if not choices or (early < 0.3 and not choices[0].error.max() <= tolerance):
            choices.append(self._choose(tolerance, surrogate, 0.0))
        # Tails only mistime a rise. A mesh that fails undershoots, and then strips the surface for good.
        self._choice = own = min(choices, key=lambda own: min(own.error.max(), _FAILED if own.tails else np.inf))
        self.error, self.mesh_error, self.tails = own.error, own.of_mesh, own.tails

    def _choose(self, tolerance: float, surrogate: Surrogate, bent: float | None) -> _Choice:
        run, times = partial(self._run, bent=bent), self._probe.times
        first = int(np.clip(np.log10(0.1 / tolerance), 0, len(ORDERS) - 3))
        # The forecast has all of a chip's sensors in one row.
        self._expected = self._rough.corrected(run(own := ORDERS[first], 0.01).at(times), self._case) or self._rough
        budget, trace, fixed = choose_steps(partial(run, own), times, tolerance / 2)
        if bent is not None:
            fixed = fixed + np.max([gap(trace, run(own, budget, bent=side), times) for side in (-_BENT, _BENT)], axis=0)
        for order in ORDERS[first + 1 :]:
            better = run(order, budget)
            of_order = gap(trace, better, times)
            if order is ORDERS[first + 1] or (2 * of_order <= np.maximum(tolerance - fixed, 0)).all():
                of_mesh = surrogate.share * gap(better, run(order, budget, surrogate.coarse), times)
            allowed = np.maximum(tolerance - fixed - of_mesh, np.maximum(tolerance, fixed + of_mesh) / 5)
            # The higher order is taken to have at most half the error of the lower.
            if (2 * of_order <= allowed).all():
                of_order *= 2
                break
            own, trace = order, better
            if order.patches >= 4 and (of_order <= allowed).all():
                break
        return _Choice(own, budget, trace, bent is not None, of_order, of_mesh, of_order + of_mesh + fixed)

    def _system(
        self, case: Case, order: Order, end: float, bent: float | None, own: Reduction | None = None
    ) -> tuple[wakes.Wakes, Arrivals]:
        """With `bent`, the inlet's field has tails."""
        dissolved = case.channel.diffusivity, *(solute.transport for solute in case.solutes)
        keys = own or self._fine, self._channels, order, dissolved
        arrivals = NONE if bent is None else _arrivals(*keys, Course.of(case, end), bent)
        return system(*keys, tuple(case.network.mobile.values())), arrivals

    def _run(self, order: Order, budget: float, own: Reduction | None = None, bent: float | None = None) -> Trace:
        small, arrivals = self._system(self._case, order, self._case.end, bent, own)
        return traced(small, self._probe, self._expected, budget, arrivals)

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        """The estimated error in the response's `info` is the one measured on the solver's own case."""
        check_same_flow(case, self._case.channel)
        times, choice = output_times(case, times), self._choice
        own, arrivals = self._system(case, choice.order, times[-1], 0.0 if choice.tails else None)
        if case == self._case and times[-1] == case.end and not sensitivity:
            signals = choice.trace.at(times)[None]
        else:
            expected = forecast(read_at(case, times), times[-1]).like(self._rough, self._expected)
            signals = integrate(own, case, times, choice.budget, sensitivity, expected, arrivals)
        info = {
            "nodes_per_sensor": own.sinks.shape[-2],
            "states_per_sensor": own.sinks.shape[-1],
            "wakes_per_sensor": len(own.sources) / case.sensor_count,
            "order_error": float(choice.of_order.max()),
            "mesh_error": float(self.mesh_error.max()),
            "estimated_error": self.error.tolist(),
        }
        return as_response(case, times, signals, info)
