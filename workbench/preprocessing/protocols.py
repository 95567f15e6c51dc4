"""The treatments that settle how each run went: its injections, its flow rate, and the surface that it started from.

What all runs share goes into the case, so that a calibrated case describes them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.data.run import Run, with_origins
from ...model.case import Case, Film
from ...model.quantities import MICROLITRES_A_MINUTE
from .stated import stated_inlet
from .treatment import Treated

#: The data's switches get a note if they lie further than this many seconds from the case's. Empirical.
_SWITCH_TOLERANCE = 0.1
#: How many runs with no flow rate a warning names.
_MAX_NAMED_RUNS = 5


def set_stated_inlets(runs: Sequence[Run], case: Case) -> Treated:
    """Give each run the injections that its file states. A run whose file states none follows the case's."""
    return Treated([replace(run, inlet=stated_inlet(run)) for run in runs])


def chain_runs(runs: Sequence[Run], case: Case) -> Treated:
    """If `case.fit.carry_over` is set, put the runs on one clock, so that each starts where the last left off."""
    if not case.fit.carry_over:
        return Treated(runs)
    return Treated(with_origins(runs), ["Each run starts from the surface that the one before it left."])


def share_inlet(runs: Sequence[Run], case: Case) -> Treated:
    """If all runs have the same injections, return a case that has them too. The runs stay as they are."""
    inlets = {run.inlet for run in runs}
    if len(inlets) > 1:
        return Treated(runs, ["Each run has the contact time that its file or the sheet states."])
    shared = next(iter(inlets), None)
    if shared is None:
        return Treated(runs)

    inlet = replace(shared, concentration=case.concentration)
    same_count = len(inlet.starts) == len(case.inlet.starts)
    notes = []
    if not (same_count and np.allclose(inlet.starts, case.inlet.starts, atol=_SWITCH_TOLERANCE)):
        switches = ", ".join(f"{time:g}" for time in inlet.switches)
        notes.append(f"Took the inlet's switches at {switches} s from the data, in place of the case's.")
    return Treated(runs, notes, case=replace(case, inlet=inlet))


def share_flow_rate(runs: Sequence[Run], case: Case) -> Treated:
    """If runs have flow rates, settle the rate that the case stands for, and warn of the runs that lack one.

    A case with a chamber has a flow rate already. A transport coefficient is taken to hold at `case.fit.flow_rate`,
    which is set to the runs' median if the case does not give it. The runs stay as they are.
    """
    rates = [run.flow_rate for run in runs if run.flow_rate]
    if not rates:
        return Treated(runs)
    if isinstance(case.transport, Film):
        case_rate = case.fit.flow_rate or float(np.median(rates))
        case = replace(case, fit=replace(case.fit, flow_rate=case_rate))
        note = (
            f"The transport coefficient is for {case_rate * MICROLITRES_A_MINUTE:.4g} uL/min, "
            "and goes with the flow's cube root."
        )
    else:
        case_rate = case.channel.flow_rate or 0.0
        note = "Took the runs' flow rates from the sheet."

    warnings = []
    if lacking := [run.name for run in runs if not run.flow_rate]:
        names = ", ".join(lacking[:_MAX_NAMED_RUNS])
        if len(lacking) > _MAX_NAMED_RUNS:
            names += ", ..."
        warnings.append(
            f"The sheet gives no flow rate for {names}, so "
            f"{case_rate * MICROLITRES_A_MINUTE:.4g} uL/min is taken. Fill it in if that is wrong."
        )
    return Treated(runs, [note], warnings, case)
