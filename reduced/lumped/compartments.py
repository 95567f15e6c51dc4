"""The paper's multi-compartment model. For one sensor it is the two-compartment model."""

from dataclasses import replace

import numpy as np

from ...model.case import Case, Film, behind_a_film
from ...model.errors import InputError, warn
from ...model.network import ANALYTE
from ...model.response import Response
from ...model.solver import as_response, output_times
from ...model.tolerance import DEFAULT_TOLERANCE
from ...numerics.forecast.forecast import Forecast, forecast
from ..engine.blocks import one_compartment
from ..engine.integrate import integrate
from .langmuir import is_one_to_one, one_to_one

#: With only a transport coefficient to go on, the layer gets a delay that no instrument resolves, in s.
FILM_LAG = 1e-4


def step_budget(tolerance: float) -> float:
    """These systems are so small that tight steps cost little, and keep a fit's differences smooth."""
    return max(1e-4 * tolerance, 1e-9)


def checked_pass_fractions(case: Case) -> np.ndarray:
    """The paper's alpha as [sensor, solute], refused where it cannot be a share of the solute."""
    alpha = np.column_stack([channel.pass_fractions for channel in case.channels])
    if alpha.min() <= 0:
        sensor, solute = np.argwhere(alpha <= 0)[0]
        name = f"solutes.{case.network.solutes[solute]}" if solute else "analyte"
        raise InputError(
            f"{case.source}: the compartments model has alpha = {alpha[sensor, solute]:.3g} at sensor {sensor + 1}. "
            "It takes each sensor for a perfect sink under a thin depleted layer, and at this slow flow that "
            f"removes more {name} than arrives. Use --model projected, or raise the flow."
        )
    return alpha


def _refuse_what_has_no_meaning(case: Case) -> None:
    channel, network, reasons = case.channel, case.network, {}
    if not channel.is_steady:
        key = "flow.program" if channel.mean_velocity else "flow.rate"
        reasons[key] = "its layers are those of one steady flow above zero"
    made = {name for reaction in network.reactions for name in reaction.products if case.solutes}
    for name, inlet in zip(network.solutes, case.inlets, strict=True):
        table = "analyte" if name == ANALYTE else f"solutes.{name}"
        if inlet.initial:
            reasons[f"{table}.initial"] = "it holds no liquid but the layers over the sensors"
        elif name in made and case.sensor_count > 1:
            reasons[table] = "it carries nothing that one sensor makes on to the next"
    if network.mobile:
        reasons["surface.diffusivity"] = "each of its sensors is well mixed already"
    if reasons:
        listed = "; ".join(f"{key}, since {reason}" for key, reason in reasons.items())
        raise InputError(f"{case.source}: the compartments model cannot take {listed}. Use --model projected.")


class Compartments:
    """Sensor i sees the inlet protocol delayed by t_i, and scaled by the alphas of the sensors before it."""

    def __init__(self, case: Case, tolerance: float = DEFAULT_TOLERANCE) -> None:
        self._budget = step_budget(tolerance)
        _refuse_what_has_no_meaning(case)
        checked_pass_fractions(case)
        expected = forecast(case, case.end)
        upstream = [
            forecast(replace(case, network=case.network.on_sensor(k)), case.end) if case.network.sensors else expected
            for k in range(case.sensor_count - 1)
        ]
        found = (_doubts(case, expected, upstream, solute) for solute in range(len(case.inlets)))
        if doubts := dict.fromkeys(own for doubts in found for own in doubts):
            warn(f"The compartments model is outside its range: {'; '.join(doubts)}. Use --model projected.")

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        times, channels, alpha = output_times(case, times), case.channels, checked_pass_fractions(case)
        thickness = np.column_stack([channel.depletion_thickness for channel in channels])
        shares, columns = np.ones(len(channels)), []
        for sensor, (h0, onset) in enumerate(zip(thickness, case.channel.arrivals, strict=True)):
            films = [channel.diffusivity / own for channel, own in zip(channels, h0, strict=True)]
            inlets = [
                replace(i, concentration=i.concentration * own) for i, own in zip(case.inlets, shares, strict=True)
            ]
            alone = behind_a_film(case, sensor, films, inlets)
            columns.append(integrate(one_compartment(h0, films), alone, times - onset, self._budget, sensitivity))
            shares = shares * alpha[sensor]
        info = {"alpha": alpha[:, 0].tolist(), "h0": thickness[:, 0].tolist()}
        return as_response(case, times, np.concatenate(columns, axis=2), info)


class TwoCompartments:
    """One sensor behind a given transport coefficient, for cases whose chamber and flow are unknown."""

    def __init__(self, case: Case, tolerance: float = DEFAULT_TOLERANCE) -> None:
        self._budget = step_budget(tolerance)

    def solve(self, case: Case, times: np.ndarray | None = None, sensitivity: bool = False) -> Response:
        assert isinstance(case.transport, Film)
        times, films = output_times(case, times), [case.transport.coefficient, *(s.transport for s in case.solutes)]
        if is_one_to_one(case):
            return as_response(case, times, one_to_one(case, films[0], times, sensitivity), {})
        layers = one_compartment([own * FILM_LAG for own in films], films)
        return as_response(case, times, integrate(layers, case, times, self._budget, sensitivity), {})


def _doubts(case: Case, expected: Forecast, upstream: list[Forecast], solute: int) -> list[str]:
    """Which of the model's assumptions the case breaks, for one solute. `upstream` is of each sensor but the last."""
    channel, inlet = case.channels[solute], case.inlets[solute]
    thickness = channel.depletion_thickness.max()
    doubts = []
    if thickness > channel.height / 3:
        doubts.append(f"the depleted layer fills {thickness / channel.height:.0%} of the chamber's height")
    if channel.shear_peclet < 100:
        doubts.append("diffusion along the flow matters on a sensor this short")
    shortest = min(expected.response_time, np.diff([*inlet.starts, np.inf]).min())
    if shortest < 3 * max(channel.arrivals[-1], thickness**2 / channel.diffusivity):
        doubts.append(f"the signal or the inlet changes within {shortest:.3g} s, before transport has settled")
    # alpha is the loss to perfect sinks; real sensors take only a share of that.
    alpha = channel.pass_fractions[:-1]
    capture = np.array([own.capture_velocity[solute] * (1 - own.saturation[solute]) for own in upstream])
    spared = 1 - capture / (capture + channel.diffusivity / thickness)
    if alpha.size and ((1 - np.prod(alpha)) * spared.mean() > 0.2 or ((1 / alpha - 1) * spared).max() > 0.1):
        doubts.append("the sensors bind too slowly, or saturate too soon, to deplete the flow as alpha says")
    return doubts
