"""The quantities of a case that can be calibrated, by name.

A plain name is a rate constant, a species (for its initial density), the analyte's transport, the gain, or the
injection's delay or rise time. `sensor_2.ka` is a sensor's own value, and `I.diffusivity` that of another solute or of
a mobile species. An estimate fits `A`, the concentration.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .case import Case, Film
from .errors import InputError, suggest
from .geometry.channel import Channel
from .network import ANALYTE, Network
from .quantities import CONCENTRATION, DENSITY

#: The parameters that set when the sample reaches the sensors.
TIMING = ("delay", "rise_time")


def _transport_key(transport: Channel | Film) -> str:
    """Return the name of the parameter that sets how fast a solute reaches the sensors."""
    return "diffusivity" if isinstance(transport, Channel) else "transport_coefficient"


def on_sensor(sensor: int, name: str) -> str:
    """Return the name of a parameter on one sensor, counted from 0."""
    return f"sensor_{sensor + 1}.{name}"


def surface_name(name: str) -> str:
    """Return the constant or species that a parameter sets, without its sensor."""
    return name.rpartition(".")[2]


def parameter_names(network: Network, transport: Channel | Film) -> list[str]:
    """Return the name of every parameter that a case with this network and transport has."""
    per_sensor = [on_sensor(sensor, name) for sensor, overrides in network.sensors.items() for name in overrides]
    key = _transport_key(transport)
    other_transport = [f"{name}.{key}" for name in (*network.solutes[1:], *network.mobile)]
    return [*network.constants, *network.species, *per_sensor, key, *other_transport, "gain", *TIMING]


def parameter_value(case: Case, name: str) -> float:
    """Return a parameter's value, in the unit that `parameter_unit` gives. A gain that is not stated is 0."""
    network = case.network
    # The owner is a sensor, a solute or a mobile species, and is empty for a plain name.
    owner, _, key = name.rpartition(".")
    if key in network.constants or key in network.densities:
        if owner:
            network = network.on_sensor(int(owner.removeprefix("sensor_")) - 1)
        return network.constants[key] if key in network.constants else network.density(key)
    if owner:
        return (network.mobile | {solute.name: solute.transport for solute in case.solutes})[owner]
    if name == ANALYTE:
        return case.concentration
    if name == "gain":
        return case.readout.gain or 0.0
    if name in TIMING:
        return case.fit.delay if name == "delay" else case.rise_time
    return case.transport.coefficient if isinstance(case.transport, Film) else case.transport.diffusivity


def parameter_unit(case: Case, name: str) -> str:
    """Return a parameter's SI unit."""
    key = surface_name(name)
    if key in case.network.constants:
        return case.network.constant_unit(key)
    if key in case.network.species:
        return DENSITY
    if key == "gain":
        return gain_unit(case.readout.unit, case.network)
    if key == ANALYTE:
        return CONCENTRATION
    if key in TIMING:
        return "s"
    return "m^2/s" if key == "diffusivity" else "m/s"


def gain_unit(unit: str, network: Network | None) -> str:
    """Return the unit of the gain that turns the network's signal, in SI, into an instrument's `unit`."""
    if network and network.rate:
        return f"({unit})*m^2*s/mol"
    return f"({unit})*m^2/mol"


def with_parameters(case: Case, values: Mapping[str, float]) -> Case:
    """Return a copy of the case with these parameters set, by name and in SI."""
    network, transport, readout = case.network, case.transport, case.readout
    key = _transport_key(transport)
    network = replace(
        network,
        constants={name: values.get(name, value) for name, value in network.constants.items()},
        densities={name: values.get(name, value) for name, value in network.densities.items()},
        mobile={name: values.get(f"{name}.{key}", value) for name, value in network.mobile.items()},
        sensors={
            sensor: {name: values.get(on_sensor(sensor, name), value) for name, value in overrides.items()}
            for sensor, overrides in network.sensors.items()
        },
    )
    solutes = tuple(
        replace(solute, transport=values.get(f"{solute.name}.{key}", solute.transport)) for solute in case.solutes
    )
    if "diffusivity" in values:
        transport = replace(case.channel, diffusivity=values["diffusivity"])
    if "transport_coefficient" in values:
        transport = Film(values["transport_coefficient"])
    if "gain" in values:
        readout = replace(readout, gain=values["gain"])
    # A case may have a constant or a species of one of these names, which then wins.
    timing = {name: values[name] for name in TIMING if name in values and not is_chemical(case, name)}
    return replace(
        case,
        network=network,
        transport=transport,
        inlet=replace(case.inlet, concentration=values[ANALYTE]) if ANALYTE in values else case.inlet,
        readout=readout,
        solutes=solutes,
        rise_time=timing.get("rise_time", case.rise_time),
        fit=replace(case.fit, delay=timing["delay"]) if "delay" in timing else case.fit,
    )


def is_chemical(case: Case, name: str) -> bool:
    """Return whether a parameter is a rate constant or a density."""
    key = surface_name(name)
    return key in case.network.constants or key in case.network.densities


def is_delay(case: Case, name: str) -> bool:
    """Return whether a parameter is the injection's delay, and no constant or species called "delay"."""
    return name == "delay" and not is_chemical(case, name)


def perturbed(case: Case, name: str, step: float) -> Case:
    """Return a copy of the case with one parameter multiplied by exp(`step`).

    A delay may be zero or negative, so `step` seconds are added to it instead.
    """
    value = parameter_value(case, name)
    return with_parameters(case, {name: value + step if is_delay(case, name) else value * float(np.exp(step))})


def check_parameter(case: Case, name: str, local: bool = False) -> None:
    """Raise InputError, with advice, if fitting this parameter would change nothing.

    A `local` parameter is fitted for each curve, and so may be one that every sensor overrides.
    """
    network = case.network
    owner, _, key = name.rpartition(".")
    known = parameter_names(network, case.transport)
    if name not in known:
        advice = suggest(key if owner == ANALYTE else name, known)
        if owner.startswith("sensor_") and key in (*network.constants, *network.species):
            advice = f"first give it a value under [surface.{owner}]"
        raise InputError(f"'{name}' is no parameter of {case.source}; {advice}")
    if not local and all(name in network.sensors.get(k, ()) for k in range(case.sensor_count)):
        raise InputError(
            f"'{name}' has no effect, since every sensor has its own; fit '{on_sensor(0, name)}' and its like"
        )
