"""Where each solute is at the end of a run, and whether the accounts close."""

from typing import Any

import numpy as np

from ...model.errors import SolveError
from ...numerics.kinetics.columns import taken
from ...numerics.runtime.mpi import total
from ..job import Job

#: The most by which a ledger may fail to close, whatever the grade. Every step conserves mass to rounding.
OPEN_LEDGER = 1e-5
#: On a chip, or wherever iterations stop short of that, it may be this share of the grade.
OPEN_ON_CHIPS = 0.1


def ledgers(job: Job, contents: dict[str, np.ndarray | None], grade: float) -> dict[str, Any]:
    """In mol, and the largest share by which one fails to close. `contents` is the network's, for each solute."""
    system, state, found, worst = job.system, job.run.history[0, 0], {}, 0.0
    gained = {name: system.wall.areas @ own for name, own in job.densities(state, gained=True).items()}
    for k, (name, content) in enumerate(contents.items()):
        own, inlet = system.linear.stacked.transports[k], job.case.inlets[k]
        bound = gained[taken(name)] if content is None else content @ [gained[s] for s in job.case.network.species]
        amounts = [state[system.entered + k], state[system.left + k], own.volume @ state[system.solutes[k]]]
        sums = total(system.comm, np.array([*amounts, bound / (job.units[k] * own.length), own.volume @ own.uniform]))
        # The last is one filling of the chamber, without which a run that ends as empty as it began has no scale.
        entered, left, bulk, bound, filling = sums = sums * job.units[k] * own.unit_volume
        initial = filling * inlet.initial * inlet.concentration / job.units[k]
        missing = float(abs(initial + entered - left - bulk - bound) / np.abs(sums).max())
        if not missing <= max(OPEN_LEDGER, OPEN_ON_CHIPS * grade * (job.space.order is not None)):
            raise SolveError(
                f"The mass ledger does not close: {missing:.1e} of {name if k else 'the analyte'} is unaccounted for, "
                "so the result is wrong. The linear systems were not solved well enough. Check --petsc-options and "
                "PETSC_OPTIONS, or use --linear-solver direct."
            )
        entries = {"in": entered, "out": left, "bulk": bulk, "bound": bound} | ({"initial": initial} if initial else {})
        found[name], worst = {key: float(amount) for key, amount in entries.items()}, max(worst, missing)
    others = {"ledgers": found} if len(found) > 1 else {}
    return {"mass_balance_error": worst, "ledger": next(iter(found.values())), **others}
