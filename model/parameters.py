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

TIMING = ("delay", "rise_time")


def _moving(transport: Channel | Film) -> str:
    return "diffusivity" if isinstance(transport, Channel) else "transport_coefficient"


def on_sensor(sensor: int, name: str) -> str:
    return f"sensor_{sensor + 1}.{name}"


def surface_name(name: str) -> str:
    """The constant or species that a parameter sets, on whichever sensor."""
    return name.rpartition(".")[2]


def parameter_names(network: Network, transport: Channel | Film) -> list[str]:
    own = [on_sensor(sensor, name) for sensor, values in network.sensors.items() for name in values]
    moving = [f"{name}.{_moving(transport)}" for name in (*network.solutes[1:], *network.mobile)]
    return [*network.constants, *network.species, *own, _moving(transport), *moving, "gain", *TIMING]


def parameter_value(case: Case, name: str) -> float:
    """The value in the unit that `parameter_unit` gives. A gain that is not stated is 0."""
    network, (owner, _, key) = case.network, name.rpartition(".")
    if key in network.constants or key in network.densities:
        network = network.on_sensor(int(owner.removeprefix("sensor_")) - 1) if owner else network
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
    """The SI unit."""
    if (key := surface_name(name)) in case.network.constants:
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
    return f"({unit})*m^2{'*s' * bool(network and network.rate)}/mol"


def with_parameters(case: Case, values: Mapping[str, float]) -> Case:
    network, transport, readout, moving = case.network, case.transport, case.readout, _moving(case.transport)
    network = replace(
        network,
        constants={name: values.get(name, value) for name, value in network.constants.items()},
        densities={name: values.get(name, value) for name, value in network.densities.items()},
        mobile={name: values.get(f"{name}.{moving}", value) for name, value in network.mobile.items()},
        sensors={
            sensor: {name: values.get(on_sensor(sensor, name), value) for name, value in own.items()}
            for sensor, own in network.sensors.items()
        },
    )
    solutes = tuple(replace(own, transport=values.get(f"{own.name}.{moving}", own.transport)) for own in case.solutes)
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
    """Whether a parameter is a rate constant or a density."""
    return (key := surface_name(name)) in case.network.constants or key in case.network.densities


def is_delay(case: Case, name: str) -> bool:
    return name == "delay" and not is_chemical(case, name)


def moved(case: Case, name: str, step: float) -> Case:
    """With one parameter changed by `step` e-folds. A delay may be zero or negative, so it moves by seconds."""
    value = parameter_value(case, name)
    return with_parameters(case, {name: value + step if is_delay(case, name) else value * float(np.exp(step))})


def check_parameter(case: Case, name: str, local: bool = False) -> None:
    """Refuse a name that sets nothing, with the likeliest mend."""
    network, (owner, _, key) = case.network, name.rpartition(".")
    if name not in (known := parameter_names(network, case.transport)):
        mend = suggest(key if owner == ANALYTE else name, known)
        if owner.startswith("sensor_") and key in (*network.constants, *network.species):
            mend = f"first give it a value under [surface.{owner}]"
        raise InputError(f"'{name}' is no parameter of {case.source}; {mend}")
    if not local and all(name in network.sensors.get(k, ()) for k in range(case.sensor_count)):
        raise InputError(
            f"'{name}' has no effect, since every sensor has its own; fit '{on_sensor(0, name)}' and its like"
        )
