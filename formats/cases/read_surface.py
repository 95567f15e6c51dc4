"""The [surface] table of a case file."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import product

from ...model.case import Film
from ...model.errors import suggest
from ...model.geometry.channel import Channel
from ...model.network import ANALYTE, NAME, Network, Reaction, parse_equation, rate_unit
from ...model.quantities import DENSITY
from .document import Table
from .presets import PRESETS
from .read_transport import sensor_count

MAX_SPECIES = 50
MAX_REACTIONS = 200
_KEYS = ("preset", "initial", "reactions", "signal", "diffusivity")
# These name other parameters of a case, so no species or constant may take them.
_RESERVED = (ANALYTE, "transport_coefficient", "gain", *_KEYS)
#: The name of a sensor's table, such as sensor_2.
_SENSOR = re.compile(r"sensor_(0|[1-9][0-9]{0,8})")


def read_surface(
    surface: Table, molar_mass: float | None, solute_tables: Table, transport: Channel | Film | None
) -> Network | None:
    """Read the [surface] table, which lists its reactions or names a preset. Return None after a fault.

    `molar_mass` is the analyte's, and `solute_tables` is the [solutes] table.
    """
    faults_before = len(surface.faults)
    kind = surface.one_of("preset", "reactions")
    is_preset = kind == "preset"
    chemistry = _preset(surface) if is_preset else surface
    if kind is None or chemistry is None:
        return None

    solutes = (ANALYTE, *solute_tables.entries)
    densities = _densities(chemistry.table("initial"), molar_mass)
    reactions, constants = _reactions(chemistry, list(densities), solutes, molar_mass)
    for name in solute_tables.entries:
        if name in densities:
            solute_tables.fault(name, "also names a surface species; rename one of the two")
    network = Network(densities, tuple(reactions), constants, signal="", solutes=solutes)

    sensor_keys = [key for key in surface.entries if _SENSOR.fullmatch(key)]
    allowed = [*_KEYS, *sensor_keys, *(f"sensor_{k + 1}" for k in range(sensor_count(transport)))]
    if is_preset:
        # The case may give any of a preset's constants and densities anew. They are read as a sensor's are, and
        # `on_sensor` then folds them into the network.
        surface.allow([*allowed, *constants])
        network = replace(network, sensors={0: _overrides(surface, network, molar_mass)}).on_sensor(0)
    else:
        surface.allow(allowed)
    signal, is_rate = _signal(surface if "signal" in surface else chemistry, densities)
    network = replace(
        network,
        signal=signal,
        rate=is_rate,
        mobile=_mobile(surface, densities, transport),
        sensors=_sensors(surface, sensor_keys, network, molar_mass, transport),
    )
    if len(surface.faults) == faults_before:
        _check_equilibria(surface, network)
    return None if len(surface.faults) > faults_before else network


def _check_equilibria(surface: Table, network: Network) -> None:
    """Record a fault for each species that is to start at an equilibrium which cannot be found."""
    if surface.attempt("initial", lambda: network.initial) is None:
        return
    for sensor, name in product(network.sensors, network.species):
        surface.attempt(f"sensor_{sensor + 1}.initial.{name}", partial(network.on_sensor(sensor).density, name))


def _overrides(table: Table, network: Network, molar_mass: float | None) -> dict[str, float | None]:
    """Read the densities and constants that a table gives in place of the network's."""
    overrides = _densities(table.table("initial").allow(network.densities), molar_mass)
    for name in network.constants:
        if name in table:
            overrides[name] = _constant(table, name, network.used_by(name), network.solutes, molar_mass)
    return overrides


def _constant(
    table: Table, key: str, used: tuple[str, ...], solutes: tuple[str, ...], molar_mass: float | None
) -> float:
    """Read the rate constant of a reaction that uses these molecules, in SI. It is 0 after a fault."""
    unit = rate_unit(used, solutes)
    text = str(table.entries.get(key))
    # SPR software gives the constant of two surface species per RU, which is a mass on an area.
    if molar_mass and "RU" in text and unit == "m^2/(mol*s)":
        return (table.quantity(key, "m^2/(kg*s)", zero=True) or 0.0) * molar_mass
    return table.quantity(key, unit, zero=True) or 0.0


def _sensors(
    surface: Table, keys: list[str], network: Network, molar_mass: float | None, transport: Channel | Film | None
) -> dict[int, dict[str, float | None]]:
    """Read the tables such as [surface.sensor_2], and return their overrides by sensor, counted from 0."""
    count = sensor_count(transport)
    by_sensor = {}
    for key in keys:
        sensor = int(key.removeprefix("sensor_")) - 1
        if sensor < 0 or (transport and sensor >= count):
            surface.fault(key, f"there is no such sensor; the case has {count}, and the first is sensor_1")
        table = surface.table(key).allow(("initial", *network.constants))
        if overrides := _overrides(table, network, molar_mass):
            by_sensor[sensor] = overrides
    return dict(sorted(by_sensor.items()))


def _signal(surface: Table, species: Collection[str]) -> tuple[str | dict[str, float], bool]:
    """Read `signal`. Return a species or weights, and whether the signal is their rate of change."""
    table, key = surface, "signal"
    given = surface.entries.get(key)
    is_rate = isinstance(given, dict) and isinstance(given.get("rate"), str | dict)
    if is_rate:
        table = surface.table(key).allow(["rate"])
        key = "rate"
    weights = table.entries.get(key)
    if not isinstance(weights, dict):
        name = table.get(key, str, '"W", { W = 1, V = 0.1 } or { rate = "W" }')
        if name is not None and name not in species:
            table.fault(key, f"unknown species '{name}'; {suggest(name, species)}")
        return name or "", is_rate
    for name, weight in weights.items():
        if name not in species:
            table.fault(f"{key}.{name}", f"is no surface species; {suggest(name, species)}")
        elif isinstance(weight, bool) or not isinstance(weight, int | float) or not abs(weight) < math.inf:
            table.fault(f"{key}.{name}", f"{weight!r} is no weight; write a number without quotes, like {name} = 0.1")
            return "", is_rate
    if not any(weights.values()):
        table.fault(key, "has no weight but zero; give one like { W = 1 }")
    return {name: float(weight) for name, weight in weights.items() if name in species}, is_rate


def _mobile(surface: Table, species: Collection[str], transport: Channel | Film | None) -> dict[str, float]:
    """Read `diffusivity`, and return the diffusivity in m^2/s of each surface species that moves."""
    if surface.optional("diffusivity", dict, '{ B = "1 um^2/s" }') is None:
        return {}
    table = surface.table("diffusivity").allow(species)
    given = {name: table.quantity(name, "m^2/s", zero=True) for name in table.entries}
    mobile = {name: diffusivity for name, diffusivity in given.items() if diffusivity}
    if mobile and isinstance(transport, Film):
        surface.fault("diffusivity", "has no effect beside flow.transport_coefficient; remove one of the two")
    return mobile


def _preset(surface: Table) -> Table | None:
    name = surface.get("preset", str, '"ics"')
    if name is None:
        return None
    if name.strip().lower() not in PRESETS:
        surface.fault("preset", f"unknown preset '{name}'; {suggest(name, PRESETS)}")
        return None
    return Table(PRESETS[name.strip().lower()], surface.name, surface.faults)


def _densities(initial: Table, molar_mass: float | None) -> dict[str, float | None]:
    """Read an `initial` table, in mol/m^2. None stands for a species that starts at equilibrium."""
    if len(initial.entries) > MAX_SPECIES:
        initial.fault("", f"has more than the limit of {MAX_SPECIES} species")
    densities: dict[str, float | None] = {}
    for name, text in initial.entries.items():
        if name in _RESERVED or not NAME.fullmatch(name):
            initial.fault(name, "cannot name a surface species (A is the analyte); use a name like B or site_2")
        if text == "equilibrium":
            densities[name] = None
        else:
            densities[name] = initial.quantity(name, DENSITY, zero=True, molar_mass=molar_mass)
    return densities


def _reactions(
    surface: Table, species: list[str], solutes: tuple[str, ...], molar_mass: float | None
) -> tuple[list[Reaction], dict[str, float]]:
    """Read `reactions`. Return them, and their rate constants by name."""
    example = '{ equation = "A + B <-> W", forward = "1e6 1/(M*s)", reverse = "0.01 1/s" }'
    reactions: list[Reaction] = []
    constants: dict[str, float] = {}
    for number, row in enumerate(surface.tables("reactions", example, MAX_REACTIONS), 1):
        reaction = _reaction(row, number, species, solutes)
        if reaction is None:
            continue
        reactions.append(reaction)
        for key, (name, used, _) in zip(("forward", "reverse"), reaction.directions, strict=False):
            if name in (*constants, *species, *_RESERVED) or not NAME.fullmatch(name):
                row.fault("names", f"'{name}' is taken or is no plain name; give the constant another")
            # An unknown molecule has a fault already, and may be a solute that was not declared. If the constant's
            # unit suits that, it gets no second fault. The trial is made on a table whose faults are dropped.
            unknown = tuple(molecule for molecule in used if molecule not in (*solutes, *species))
            trial = Table(row.entries)
            if unknown and _constant(trial, key, used, solutes + unknown, molar_mass):
                continue
            constants[name] = _constant(row, key, used, solutes, molar_mass)
    return reactions, constants


def _reaction(row: Table, number: int, species: list[str], solutes: tuple[str, ...]) -> Reaction | None:
    text = row.allow(("equation", "forward", "reverse", "names")).get("equation", str, '"A + B <-> W"')
    parsed = None if text is None else row.attempt("equation", lambda: parse_equation(text))
    if parsed is None:
        return None
    reactants, products, reversible = parsed
    for name in dict.fromkeys(reactants + products):
        if name not in (*solutes, *species):
            row.fault(
                "equation", f"unknown species '{name}'; add it to surface.initial or to [solutes], or mend the name"
            )
    molecules = set(reactants + products)
    if molecules <= set(solutes) and molecules != {ANALYTE}:
        row.fault(
            "equation",
            f"'{text}' is between solutes alone. The bulk is kept linear, so solutes react only on sensors; for a "
            "reaction there, add a surface species that takes part or that counts it, as W does in A -> P + W",
        )
    if "reverse" in row and not reversible:
        row.fault("reverse", "is given for a one-way reaction; write <-> or remove it")
    defaults = (f"f{number}", f"r{number}") if reversible else (f"f{number}",)
    names = row.names("names") or defaults
    if len(names) != len(defaults):
        row.fault("names", f"needs {len(defaults)}, one for each direction")
        names = defaults
    return Reaction(reactants, products, names[0], names[1] if reversible else None)
