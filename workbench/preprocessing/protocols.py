"""The treatments that settle how each run went: its injections, and the surface that it started from.

What all runs share goes into the case, so that a calibrated case describes them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.data.run import Run, with_origins
from ...formats.data.sample_sheet import quoted_list
from ...model.case import Case
from .stated import stated_inlet
from .treatment import Treated

#: The data's switches get a note if they lie further than this many seconds from the case's. Empirical.
_SWITCH_TOLERANCE = 0.1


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
        note = "Each run has the contact time that its file or the sheet states."
        if len({inlet.starts if inlet else None for inlet in inlets}) == 1:
            note = "Each run's injections have the concentrations that its file states."
        if lacking := [run.name for run in runs if run.inlet is None]:
            note += f" None is stated for {quoted_list(lacking)}, so the case's is taken."
        return Treated(runs, [note])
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
