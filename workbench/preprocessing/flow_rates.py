"""The treatments that settle the flow rate of each run, and the rate at which a transport coefficient holds.

A case with a chamber states its flow rate. A transport coefficient holds at `case.fit.flow_rate`, which a case may
lack. Only a calibration can fill that in, since the runs of an estimate say nothing of how the coefficient was found.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.calibration.parameter_choice import held_coefficients
from ...estimation.data.run import Run
from ...formats.data.sample_sheet import quoted_list
from ...model.case import Case, Film
from ...model.errors import InputError
from ...model.quantities import MICROLITRES_A_MINUTE
from .treatment import Treated

_HOW_TO_SET = 'Set fit.flow_rate in the case, as with the line flow_rate = "30 uL/min" under [fit]'


def report_flow_rates(runs: Sequence[Run], case: Case) -> Treated:
    """Say which flow rate the case stands for, and warn if only some runs have one. Nothing is changed."""
    lacking = [run.name for run in runs if not run.flow_rate]
    all_lack = len(lacking) == len(runs)
    if not isinstance(case.transport, Film):
        case_rate = case.channel.flow_rate
        notes = [] if all_lack else ["Took the runs' flow rates from the sheet."]
    elif case.fit.flow_rate:
        case_rate = case.fit.flow_rate
        taken = f"Took the runs to be at {_as_text(case_rate)}, the case's fit.flow_rate (see --samples)."
        notes = [taken if all_lack else _scaling_note(case_rate)]
    else:
        return Treated(runs)

    if all_lack or not lacking:
        return Treated(runs, notes)
    warning = (
        f"The sheet gives no flow rate for {quoted_list(lacking)}, so the case's {_as_text(case_rate)} is taken. "
        "Fill it in if that is wrong."
    )
    return Treated(runs, notes, [warning])


def require_coefficient_rate(runs: Sequence[Run], case: Case, are_standards: bool = False) -> Treated:
    """Raise InputError if runs have flow rates, and it is unknown at which rate the transport coefficient holds.

    If the runs `are_standards`, a coefficient that they fit needs no rate. Nor does one that the user wrote down for
    standards which are all at one rate.
    """
    rates = _rates_lacking_reference(runs, case)
    if not rates:
        return Treated(runs)
    held = held_coefficients(case)
    was_calibrated = case.uncertainty is not None and bool(set(held) & set(case.uncertainty.parameters))
    if are_standards and (not held or (len(set(rates)) == 1 and not was_calibrated)):
        return Treated(runs)
    otherwise = f"add {', '.join(held)} to --fit" if are_standards else "calibrate with a sheet that gives flow rates"
    raise InputError(
        f"{case.source}: the sample sheet gives flow rates, but the case does not say at which rate its transport "
        f"coefficient holds. If it was calibrated, that is the standards' rate. {_HOW_TO_SET}. Or {otherwise}."
    )


def choose_coefficient_rate(runs: Sequence[Run], case: Case) -> Treated:
    """Return the case with `fit.flow_rate` at the median rate of one sample's standards, if it needs one and has none.

    The standards must have passed `require_coefficient_rate`. Raises InputError if only some of them have a rate.
    """
    rates = _rates_lacking_reference(runs, case)
    if not rates:
        return Treated(runs)
    # Nothing binds in a blank, so its rate does not matter.
    if lacking := [run.name for run in runs if not run.flow_rate and run.concentration != 0]:
        raise InputError(
            f"The sample sheet gives no flow rate for {quoted_list(lacking)}. Fill it in, or give a rate for all such "
            f"runs. {_HOW_TO_SET}."
        )
    rate = float(np.median(rates))
    return Treated(runs, [_scaling_note(rate)], case=replace(case, fit=replace(case.fit, flow_rate=rate)))


def _rates_lacking_reference(runs: Sequence[Run], case: Case) -> list[float]:
    """Return the runs' flow rates if it is unknown at which rate the case's transport coefficient holds, else none."""
    if not isinstance(case.transport, Film) or case.fit.flow_rate:
        return []
    return [run.flow_rate for run in runs if run.flow_rate]


def _scaling_note(rate: float) -> str:
    return f"The transport coefficient is for {_as_text(rate)}, and goes with the flow's cube root."


def _as_text(rate: float) -> str:
    return f"{rate * MICROLITRES_A_MINUTE:.4g} uL/min"
