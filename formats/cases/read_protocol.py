"""The solutes of a case file with their inlets, and the lists of steps that inlets and flow programs share."""

from collections.abc import Callable
from itertools import pairwise

from ...model.case import Solute
from ...model.network import ANALYTE, NAME
from ...model.protocol import Inlet
from ...model.quantities import CONCENTRATION
from .document import Table

MAX_INLET_STEPS = 1000
#: The analyte is not counted.
MAX_SOLUTES = 7
SOLUTE_KEYS = ("diffusivity", "concentration", "inlet", "initial", "molar_mass")


def read_steps(
    table: Table, key: str, example: str, most: int, read_level: Callable[[Table], float | None]
) -> tuple[list[float], list[float]]:
    """Read a list of at most `most` steps, and return the start and the level of each that has no fault.

    `read_level` reads one step's level, of which `example` is an instance for messages.
    """
    starts, levels = [], []
    for step in table.tables(key, f'{{ from = "0 s", {example} }}', most):
        start = step.quantity("from", "s", zero=True)
        level = read_level(step)
        if start is not None and level is not None:
            starts.append(start)
            levels.append(level)
    for before, after in pairwise(starts):
        if after <= before:
            table.fault(key, f"the step from {after:g} s follows one from {before:g} s; list them in order")
    return starts, levels


def read_molar_mass(solute: Table) -> float | None:
    """Return a solute's molar mass in kg/mol, if it is given."""
    return solute.optional_quantity("molar_mass", "kg/mol")


def read_inlet(solute: Table, molar_mass: float | None, is_film: bool, needed: bool) -> Inlet | None:
    """Read a solute's supply: one concentration or a list of steps, and what the chamber starts with.

    A solute that is not `needed` may be absent throughout.
    """

    def read_level(table: Table, key: str = "concentration") -> float | None:
        return table.quantity(
            key, CONCENTRATION, zero=True, molar_mass=molar_mass, mass_key=f"{solute.name}.molar_mass"
        )

    def read_step(step: Table) -> float | None:
        return read_level(step.allow(("from", "concentration")))

    initial = 0.0
    if "initial" in solute:
        initial = read_level(solute, "initial") or 0.0
    if is_film and initial:
        solute.fault("initial", "needs a chamber, and flow.transport_coefficient describes none; remove one of the two")
    flows_in = "concentration" in solute or "inlet" in solute
    if not flows_in and ("initial" in solute or not needed):
        return Inlet.from_levels([0.0], [0.0], initial)
    key = solute.one_of("concentration", "inlet")
    if key is None:
        return None
    if key == "concentration":
        level = read_level(solute)
        return None if level is None else Inlet.from_levels([0.0], [level], initial)
    starts, levels = read_steps(solute, key, 'concentration = "10 nM"', MAX_INLET_STEPS, read_step)
    return Inlet.from_levels(starts, levels, initial) if starts else None


def read_solutes(tables: Table, is_film: bool) -> tuple[Solute, ...]:
    """Read the [solutes] table. Solutes with faults are left out."""
    if len(tables.entries) > MAX_SOLUTES:
        tables.fault("", f"has more than the limit of {MAX_SOLUTES} solutes beside the analyte")
    keys = (*SOLUTE_KEYS, "transport_coefficient") if is_film else SOLUTE_KEYS
    solutes = []
    for name in tables.entries:
        if name == ANALYTE or not NAME.fullmatch(name):
            tables.fault(name, "cannot name another solute (A is the analyte); use a name like I or tracer_2")
        if not isinstance(tables.entries[name], dict):
            tables.fault(name, "is no solute; give each one a table of its own, like [solutes.I]")
            continue
        table = tables.table(name).allow(keys)
        molar_mass = read_molar_mass(table)
        inlet = read_inlet(table, molar_mass, is_film, needed=False)
        transport = _film_coefficient(table) if is_film else table.quantity("diffusivity", "m^2/s")
        if inlet and transport:
            solutes.append(Solute(name, inlet, transport, molar_mass))
    return tuple(solutes)


def _film_coefficient(solute: Table) -> float | None:
    if "diffusivity" in solute:
        solute.fault("diffusivity", "has no effect beside flow.transport_coefficient; remove one of the two")
    if "transport_coefficient" not in solute:
        solute.fault(
            "transport_coefficient",
            "is missing, and flow.transport_coefficient is the analyte's alone; add the solute's own in m/s, "
            "which goes with its diffusivity to the power 2/3",
        )
        return None
    return solute.quantity("transport_coefficient", "m/s")
