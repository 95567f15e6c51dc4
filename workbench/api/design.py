"""Designing an array, from options in the forms that users have them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...estimation.data.observations import with_unknown_offset
from ...estimation.design.flow_search import Bounds
from ...estimation.design.monte_carlo import monte_carlo
from ...estimation.design.paper import rising_range
from ...estimation.design.performance import Design, design_array
from ...estimation.design.sampling import Sampling, with_flow_rate, with_sensors
from ...formats.cases.read_transport import MAX_SENSORS
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case
from ...model.errors import InputError, recording_warnings
from ...model.geometry.channel import Channel
from ...model.tolerance import UNSTATED, tolerance_for
from ..ranks import world
from ..reporting import notebook  # noqa: F401 (results show themselves by it)
from ..solvers.registry import ROUGH_TOLERANCE, solver_factory
from .fit_options import Quantity, as_si, with_fit_options


def design(
    case: Case,
    model: str = "projected",
    *,
    snr_db: float,
    samples: int,
    interval: Quantity = 1.0,
    sensors: int | None = None,
    flow_bounds: tuple[Quantity, Quantity] | None = None,
    spacing_bounds: tuple[Quantity, Quantity] | None = None,
    volume: Quantity | None = None,
    fit_gain: bool = False,
    offsets: Sequence[str] | None = None,
    mask: Quantity | None = None,
    replicates: int = 0,
    seed: int = 0,
    tolerance: float | None = UNSTATED,
    surrogate: str | os.PathLike[str] | None = None,
) -> Design:
    """How well the array measures the case's concentration, with `samples` readings of each sensor.

    `sensors` shortens or extends the row. Bounds ask for the best flow rate and spacing, at which readings
    stop once a `volume` of sample has flowed. `fit_gain`, `offsets` and `mask` are as `estimate` will take them.
    `replicates` adds a Monte Carlo check. A `surrogate` is a file that `reduce` wrote.
    """
    if sensors is not None:
        if not 1 <= sensors <= MAX_SENSORS:
            raise InputError(f"Use 1 to {MAX_SENSORS} sensors, not {sensors}.")
        case = with_sensors(case, sensors)
    unit = resolve_unit(case)
    case = with_unknown_offset(with_fit_options(case, offsets=offsets, mask=mask), unit)
    own_sizes = any(name == "gain" or name in case.network.densities for name in case.fit.local)
    free_gain = fit_gain or own_sizes or unit.gain_and_offset(case)[0] is None
    sampling = Sampling(samples, as_si(interval, "s", "--interval"), unit.name, free_gain)

    def bounds(pair: tuple[Quantity, Quantity] | None, unit: str, option: str) -> tuple[float, float] | None:
        return pair and (as_si(pair[0], unit, option), as_si(pair[1], unit, option))

    tolerance, flow_rates = tolerance_for(case, tolerance), bounds(flow_bounds, "m^3/s", "--flow-bounds")
    if surrogate is not None and (sensors is not None or spacing_bounds):
        raise InputError("A stored model has its sensors where they were. Drop --sensors and --spacing-bounds.")
    sweep = _sweep(case, flow_rates, surrogate) if case.chip or surrogate is not None else None
    coming = [rate * own for rate in flow_rates or () for own in case.program.distinct if rate > 0]
    make = solver_factory(model, tolerance, None, surrogate, coming)
    # Longer rows of the rectangle are not in a file.
    rough = solver_factory(model, max(tolerance, ROUGH_TOLERANCE), None, surrogate if case.chip else None, coming)
    # The paper's formula for N* is for its own model on equal sensors, with nothing else to fit.
    plain = (
        isinstance(case.transport, Channel) and case.transport.is_steady and not (case.solutes or case.network.sensors)
    )
    even = plain and np.allclose(case.channel.pass_fractions, case.channel.pass_fractions[0])
    as_in_paper = (
        model == "compartments" and even and not (free_gain or case.fit.offsets or case.fit.mask or case.fit.window)
    )
    with recording_warnings(repeat=True) as doubts:
        result = design_array(
            case,
            make,
            rough,
            sampling,
            snr_db,
            rising=rising_range(case, make, sampling) if as_in_paper and case.concentration else None,
            flow_rates=flow_rates,
            sweep=sweep,
            spacings=bounds(spacing_bounds, "m", "--spacing-bounds"),
            volume=None if volume is None else as_si(volume, "m^3", "--volume"),
        )
        if replicates:
            result = replace(result, monte_carlo=monte_carlo(case, make, sampling, snr_db, replicates, seed, world()))
    return replace(result, warnings=tuple(doubts))


def _sweep(case: Case, asked: Bounds | None, surrogate: str | os.PathLike[str] | None) -> Bounds:
    """The fastest rates of the case's program that one reduction serves. A stored one must serve those `asked` for."""
    from ..solvers.surrogates import check_serves, default_reach, load

    if surrogate is None:
        low, high = default_reach(case).flow_rates
    else:
        for own in (case, *(with_flow_rate(case, rate) for rate in asked or ())):
            check_serves(path := Path(surrogate), stored := load(path), own)
        low, high = stored.reach.flow_rates
    return low / min(filter(None, case.program.distinct), default=1.0), high
