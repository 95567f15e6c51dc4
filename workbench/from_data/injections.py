"""The inlet of a drafted case: when its injections start and stop, and their concentrations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...estimation.calibration.calibrator import calibrate_case
from ...estimation.data.run import Run
from ...estimation.protocol.switches import Pulse, binding_sign, find_pulses, mean_curve
from ...formats.data.sample_sheet import as_concentration
from ...formats.data.signal_units import resolve_unit
from ...formats.data.tables.headings import concentrations_in
from ...model.errors import InputError
from ...model.protocol import Inlet
from ...model.quantities import molar
from ...model.response import Curve
from ..api.fit_options import Quantity
from ..preprocessing.stated import inlet_from_pulses
from ..solvers.registry import solver_factory
from .draft import Draft

# The usual ratios between the concentrations of a dilution series.
_DILUTIONS = (1, 1.5, 2, 2.5, 3, 10**0.5, 4, 5, 10)
# Telling those apart needs only rough fits: at this tolerance, to about so many samples of each curve.
_DILUTION_FIT_TOLERANCE = 1e-2
_DILUTION_FIT_SAMPLES = 600
# The strongest few curves get a warning if their contact times differ by this share. Both are empirical.
_COMPARED_CURVES = 3
_UNEQUAL_CONTACT = 0.15


def set_injection_times(draft: Draft, runs: list[Run], concentration: float) -> list[Pulse]:
    """Set the draft's inlet, at a `concentration` in mol/m^3, its end, and the direction of its signal.

    Returns the pulses that were found in the curves, or none if the files state their steps. Curves that show no
    injection after time 0 raise InputError.
    """
    curves = [curve for run in runs for curve in run.curves]
    draft.end = _to_four_digits(max(curve.times[-1] for curve in curves))
    if draft.end <= 0:
        raise InputError("The data end before time 0. Check --time-zero.")
    _, mean_values = mean_curve(curves)
    sign = binding_sign(mean_values, usually_rises=bool(draft.signal_per_density))
    draft.signal_falls = sign < 0
    if all(run.curves[0].stated.injections for run in runs):
        strongest_run = max(runs, key=lambda run: run.concentration or 0.0)
        draft.inlet = replace(strongest_run.inlet or draft.inlet, concentration=concentration)
        draft.notes.append(f"Took the injection from the files' steps: {_describe(draft.inlet)}.")
        return []

    # A sheet may give runs different contact times. Only those with the last run's inlet are searched.
    curves = [run.curves[0] for run in runs if run.inlet == runs[-1].inlet]
    injections = _find_injections(curves, sign, draft.is_tip)
    if not injections:
        raise InputError(
            "No injection shows in these curves. Write the case from a template: 'flowsense init langmuir'."
        )
    if injections[0].start < 0:
        raise InputError(
            f"The injection seems to start at {injections[0].start:g} s. "
            f'Pass --time-zero "{injections[0].start:g} s", here and to calibrate.'
        )
    draft.inlet = _inlet(injections, [1.0] * len(injections), concentration)
    draft.notes.append(
        f"The data state no steps. Found the sample flowing {_describe(draft.inlet)}; check that in the case."
    )
    if injections[-1].usable_until:
        draft.end = _to_four_digits(injections[-1].usable_until)
        draft.notes.append(f"Took what follows {draft.end:g} s for a regeneration, and left it outside the window.")
    _warn_of_unequal_contact_times(draft, curves, sign, injections)
    return injections


def _find_injections(curves: list[Curve], sign: float, is_tip: bool) -> list[Pulse]:
    """Return the pulses that the curves show together, or failing that, those that their stronger half shows.

    Weak curves add their drift and their jumps to the mean, and little of the binding.
    """
    injections = find_pulses(curves, sign, is_tip)
    if injections or len(curves) <= _COMPARED_CURVES:
        return injections
    by_strength = sorted(curves, key=lambda curve: -np.ptp(curve.values))
    return _find_injections(by_strength[: max(len(curves) // 2, _COMPARED_CURVES)], sign, is_tip)


def set_injection_concentrations(
    draft: Draft, runs: list[Run], injections: list[Pulse], given: Sequence[Quantity]
) -> float | None:
    """Set the concentration of each of the `injections` in a run, and return the highest in mol/m^3 if it is known.

    They are those `given`, or else those in the strongest run's name. Failing both, they are the dilution series that
    fits best, with a warning. A list of the wrong length raises InputError.
    """
    if given and len(given) != len(injections):
        raise InputError(
            f"--concentrations gives {len(given)} values, but there are {len(runs)} runs, and these show "
            f"{len(injections)} injection(s): {_describe(draft.inlet)}. If some were missed, drop the flag and add "
            "them to the case's inlet."
        )
    strongest_run = max(runs, key=lambda run: np.ptp(run.curves[0].values))
    stated = given or concentrations_in(strongest_run.name)
    if len(stated) != len(injections):
        _guess_dilution_series(draft, runs, strongest_run, injections)
        return None
    concentrations = [as_concentration(quantity, draft.molar_mass, "--concentrations") for quantity in stated]
    draft.inlet = _inlet(injections, concentrations, max(concentrations))
    return max(concentrations)


def _guess_dilution_series(draft: Draft, runs: list[Run], strongest_run: Run, injections: list[Pulse]) -> None:
    """Fit the strongest run under each usual dilution, and give the draft the series that fits best."""
    case = draft.case
    make_solver = solver_factory("projected", _DILUTION_FIT_TOLERANCE)
    unit = resolve_unit(case, runs[0].curves[0].unit)
    run = replace(strongest_run.thinned(_DILUTION_FIT_SAMPLES), concentration=case.concentration, origin=None)
    offsets = tuple(sorted({"baseline", *case.fit.offsets}))
    case = replace(case, fit=replace(case.fit, local=(), carry_over=False, align=False, offsets=offsets))

    def series(dilution: float) -> Inlet:
        # The levels rise by the dilution, up to 1 at the last injection.
        return _inlet(injections, [dilution**k for k in range(1 - len(injections), 1)], case.concentration)

    def misfit(dilution: float) -> float:
        return calibrate_case(case, [replace(run, inlet=series(dilution))], unit, make_solver, starts=1).rms_residual

    dilution = min(_DILUTIONS, key=misfit)
    draft.inlet = series(dilution)
    if dilution == 1:
        guess = "are all at one concentration"
    else:
        guess = f"each have {dilution:.3g} times the concentration of the last"
    draft.warnings.append(
        f"The data do not state the concentrations of the {len(injections)} injections. They fit best if they "
        f"{guess}, and the case says so, up to {molar(case.concentration)}. Check them, or pass --concentrations to "
        "init."
    )


def _warn_of_unequal_contact_times(draft: Draft, curves: list[Curve], sign: float, injections: list[Pulse]) -> None:
    """Warn if the strongest curves, each taken alone, end their first injection at clearly different times."""
    stops = []
    for curve in sorted(curves, key=lambda curve: -np.ptp(curve.values))[:_COMPARED_CURVES]:
        curve_injections = find_pulses([curve], sign)
        if len(curve_injections) == len(injections) and curve_injections[0].stop:
            stops.append(curve_injections[0].stop)
    if len(stops) > 1 and np.ptp(stops) > _UNEQUAL_CONTACT * (max(stops) - injections[0].start):
        draft.warnings.append(
            f"The injections seem to end at different times, from {min(stops):g} to {max(stops):g} s. If so, give "
            "calibrate a sample sheet with a column 'contact time [s]'."
        )


def _inlet(injections: Sequence[Pulse], levels: list[float], highest: float) -> Inlet:
    """Return an inlet whose pulses are in the ratios of `levels`, up to the `highest` concentration."""
    return replace(
        inlet_from_pulses([(pulse.start, pulse.stop) for pulse in injections], levels), concentration=highest
    )


def _describe(inlet: Inlet) -> str:
    """Return when the sample flows, as in "from 0 to 120 s, from 300 s on"."""
    spans = []
    for start, stop, fraction in zip(inlet.starts, (*inlet.starts[1:], None), inlet.fractions, strict=True):
        if fraction:
            spans.append(f"from {start:g} s on" if stop is None else f"from {start:g} to {stop:g} s")
    return ", ".join(spans)


def _to_four_digits(time: float) -> float:
    return float(f"{time:.4g}")
