"""The solutes of a case file, and all that it gives in steps."""

from collections.abc import Callable
from itertools import pairwise

from ...model.case import Solute
from ...model.network import ANALYTE, NAME
from ...model.protocol import Inlet
from ...model.quantities import CONCENTRATION
from .document import Table

MAX_INLET_STEPS = 1000
#: Beside the analyte.
MAX_SOLUTES = 7
SOLUTE_KEYS = ("diffusivity", "concentration", "inlet", "initial", "molar_mass")


def read_steps(
    table: Table, key: str, example: str, most: int, level: Callable[[Table], float | None]
) -> tuple[list[float], list[float]]:
    """The start and the level of each step that has no fault."""
    starts, levels = [], []
    for step in table.tables(key, f'{{ from = "0 s", {example} }}', most):
        start, own = step.quantity("from", "s", zero=True), level(step)
        if start is not None and own is not None:
            starts.append(start)
            levels.append(own)
    for before, after in pairwise(starts):
        if after <= before:
            table.fault(key, f"the step from {after:g} s follows one from {before:g} s; list them in order")
    return starts, levels


def read_molar_mass(solute: Table) -> float | None:
    return solute.quantity("molar_mass", "kg/mol") if "molar_mass" in solute else None


def read_inlet(solute: Table, molar_mass: float | None, film: bool, needed: bool) -> Inlet | None:
    """A solute that is not `needed` may be absent throughout."""

    def level(table: Table, key: str = "concentration") -> float | None:
        return table.quantity(key, CONCENTRATION, True, molar_mass, f"{solute.name}.molar_mass")

    initial = (level(solute, "initial") if "initial" in solute else None) or 0.0
    if film and initial:
        solute.fault("initial", "needs a chamber, and flow.transport_coefficient describes none; remove one of the two")
    if not {"concentration", "inlet"} & solute.entries.keys() and ("initial" in solute or not needed):
        return Inlet.from_levels([0.0], [0.0], initial)
    key = solute.one_of("concentration", "inlet")
    if key != "inlet":
        constant = level(solute) if key else None
        return None if constant is None else Inlet.from_levels([0.0], [constant], initial)
    starts, levels = read_steps(
        solute, key, 'concentration = "10 nM"', MAX_INLET_STEPS, lambda row: level(row.allow(("from", "concentration")))
    )
    return Inlet.from_levels(starts, levels, initial) if starts else None


def read_solutes(solutes: Table, film: bool) -> tuple[Solute, ...]:
    """Those with faults are left out."""
    if len(solutes.entries) > MAX_SOLUTES:
        solutes.fault("", f"has more than the limit of {MAX_SOLUTES} solutes beside the analyte")
    found = []
    for name in solutes.entries:
        if name == ANALYTE or not NAME.fullmatch(name):
            solutes.fault(name, "cannot name another solute (A is the analyte); use a name like I or tracer_2")
        if not isinstance(solutes.entries[name], dict):
            solutes.fault(name, "is no solute; give each one a table of its own, like [solutes.I]")
            continue
        own = solutes.table(name).allow((*SOLUTE_KEYS, *["transport_coefficient"] * film))
        molar_mass = read_molar_mass(own)
        inlet, transport = read_inlet(own, molar_mass, film, needed=False), _transport(own, film)
        if inlet and transport:
            found.append(Solute(name, inlet, transport, molar_mass))
    return tuple(found)


def _transport(solute: Table, film: bool) -> float | None:
    if not film:
        return solute.quantity("diffusivity", "m^2/s")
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
