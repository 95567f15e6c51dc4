"""A one-to-one case written from measured runs: their protocol, units, starting values and fit options."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...estimation.calibration.calibrator import calibrate_case
from ...estimation.data.processing import resting_level
from ...estimation.data.run import Run
from ...estimation.protocol.switches import Pulse, direction, find_pulses, mean_curve
from ...formats.data.read_data import read_all
from ...formats.data.sample_sheet import as_concentration, listed
from ...formats.data.tables.headings import concentrations_in, sensor_in
from ...formats.units import is_unit_of
from ...model.case import Case
from ...model.errors import InputError, warn
from ...model.protocol import Inlet
from ...model.quantities import FLUX, RATIO, molar
from ...model.response import Curve, Data
from ..api.fit_options import Quantity
from ..preprocessing.pairing import likely_reference, reference_for
from ..preprocessing.preparation import UNKNOWN_MASS, UNKNOWN_MASS_WARNING, Preparation
from ..preprocessing.runs import by_mass, pulses
from ..preprocessing.samples import named_series, stated_sample
from ..solvers.registry import solver_factory
from .draft import Draft

_DILUTIONS = (1, 1.5, 2, 2.5, 3, 10**0.5, 4, 5, 10)


def case_from_data(
    data: Any, *, concentrations: Sequence[Quantity] = (), samples: str | os.PathLike[str] | None = None
) -> Case:
    """The one-to-one case that `init --from` writes for `data`, which is what `calibrate` takes."""
    read = read_all(data if isinstance(data, list) else [data])
    draft = draft_case(read, concentrations, None if samples is None else Path(samples))
    for warning in draft.warnings:
        warn(warning)
    return draft.case


def draft_case(data: Data, concentrations: Sequence[Quantity] = (), samples: Path | None = None) -> Draft:
    draft = _blank_draft(data, concentrations)
    if not data.curves:
        draft.end, draft.capacity = (
            300.0,
            max(float(np.abs(own.values).max(initial=0.0)) for own in data.titrations) or 1.0,
        )
        draft.notes += data.notes
        return draft
    _choose_subtractions(draft, data.curves)
    # A list that does not go with the runs gives the injections of a single cycle.
    count = len(Preparation(draft.case, data, ("reference",)).run().runs) if concentrations else 0
    listed_levels = concentrations if len(concentrations) == count else ()
    prepared = Preparation(draft.case, data, ("reference",)).run(listed_levels, samples)
    if any(run.concentration == 0 for run in prepared.runs) and any(run.concentration for run in prepared.runs):
        draft.fit["blank"] = "0 nM", "runs of buffer are subtracted"
        prepared = Preparation(draft.case, data, ("reference",)).run(listed_levels, samples)
    runs = prepared.runs
    draft.notes += [note for note in prepared.notes if not note.startswith("Took the inlet's")]
    draft.warnings += [own for own in prepared.warnings if not own.startswith("The data run to")]
    if draft.mass == UNKNOWN_MASS:
        draft.warnings.append(UNKNOWN_MASS_WARNING)
    top = max((run.concentration or 0.0 for run in runs), default=0.0)
    found = _set_protocol(draft, runs, top or draft.inlet.concentration)
    _guess_constants(draft, runs)
    _choose_fit(draft, runs, found)
    if found and (len(found) > 1 or len(concentrations) > len(listed_levels)):
        top = _set_levels(draft, runs, found, () if listed_levels else concentrations) or top
    if (unknown := [run.name for run in runs if run.concentration is None]) and not (
        top and found and len(found) > 1 and len(runs) == 1
    ):
        draft.warnings.append(
            f"The data state no concentration for {listed(unknown)}. Give calibrate --concentrations or --samples."
        )
    draft.notes.append(
        "Chose to fit: " + "; ".join(f"{key} = {json.dumps(own)}" for key, (own, _) in draft.fit.items()) + "."
    )
    return draft


def _blank_draft(data: Data, concentrations: Sequence[Quantity]) -> Draft:
    units = [own.unit for own in (*data.curves, *data.titrations) if own.unit]  # type: ignore[attr-defined]
    draft = Draft(units[0] if units else "RU", False)
    draft.tip = draft.unit == "nm"
    if (
        draft.unit == RATIO
        or is_unit_of(draft.unit, FLUX, 1.0)
        or any(own and not rest for own, rest in (sensor_in(curve.name) for curve in data.curves))
    ):
        raise InputError(
            f"{data.source}: is a ratio, a rate, or from a row of sensors, and such a case cannot be told from its "
            "data. Start from a template, as with 'flowsense init ics'."
        )
    texts = [*map(str, concentrations), *(own for table in data.titrations for own in table.concentrations)]
    if any(by_mass(Run(curve.name, (curve,))) for curve in data.curves) or any("g/" in own.lower() for own in texts):
        draft.mass = UNKNOWN_MASS
    return draft


def _choose_subtractions(draft: Draft, curves: Sequence[Curve]) -> None:
    marked = [curve for curve in curves if curve.stated.reference]
    if text := likely_reference(curves):
        draft.fit["reference"] = text, "these look like a reference cell"
        draft.warnings.append(
            f"Took the curves with '{text}' in their names for a reference cell, by their names and weak signals. "
            "If they are a sample, remove fit.reference from the case."
        )
    elif 0 < len(marked) < len(curves):
        # One sensor with no ligand, in one of the wells, is a control and no reference.
        with suppress(InputError):
            place = {curve: k for k, curve in enumerate(curves)}
            pairs = [(own, reference_for(own, marked, place)) for own in curves if not own.stated.reference]
            if all(a.stated.concentration == b.stated.concentration for a, b in pairs):
                draft.fit["reference"] = "reference", "the sensors that the files mark so"


def _set_protocol(draft: Draft, runs: list[Run], top: float) -> list[Pulse] | None:
    """Returns the pulses, if they had to be found in the curves."""
    curves = [curve for run in runs for curve in run.curves]
    draft.end = float(f"{max(curve.times[-1] for curve in curves):.4g}")
    if draft.end <= 0:
        raise InputError("The data end before time 0. Check --time-zero.")
    sign = direction(mean_curve(curves)[1], rises=bool(draft.per_density))
    draft.falls = sign < 0
    if all(run.curves[0].stated.injections for run in runs):
        draft.inlet = replace(
            max(runs, key=lambda run: run.concentration or 0.0).inlet or draft.inlet, concentration=top
        )
        draft.notes.append(f"Took the injection from the files' steps: {_spans(draft.inlet)}.")
        return None
    # With contact times from a sheet, the runs of one will do.
    alike = [run.curves[0] for run in runs if run.inlet == runs[-1].inlet]
    if not (found := find_pulses(alike, sign, draft.tip)):
        raise InputError(
            "No injection shows in these curves. Write the case from a template: 'flowsense init langmuir'."
        )
    if found[0].start < 0:
        raise InputError(
            f"The injection seems to start at {found[0].start:g} s. "
            f'Pass --time-zero "{found[0].start:g} s", here and to calibrate.'
        )
    draft.inlet = replace(pulses([(own.start, own.stop) for own in found], [1.0] * len(found)), concentration=top)
    draft.notes.append(
        f"The data state no steps. Found the sample flowing {_spans(draft.inlet)}; check that in the case."
    )
    if found[-1].until:
        draft.end = float(f"{found[-1].until:.4g}")
        draft.notes.append(f"Took what follows {draft.end:g} s for a regeneration, and left it outside the window.")
    strongest = sorted(alike, key=lambda own: -np.ptp(own.values))[:3]
    stops = [own[0].stop for curve in strongest if len(own := find_pulses([curve], sign)) == len(found) and own[0].stop]
    if len(stops) > 1 and np.ptp(stops) > 0.15 * (max(stops) - found[0].start):
        draft.warnings.append(
            f"The injections seem to end at different times, from {min(stops):g} to {max(stops):g} s. If so, give "
            "calibrate a sample sheet with a column 'contact time [s]'."
        )
    return found


def _spans(inlet: Inlet) -> str:
    steps = zip(inlet.starts, (*inlet.starts[1:], None), inlet.fractions, strict=True)
    return ", ".join(
        f"from {start:g} {'s on' if stop is None else f'to {stop:g} s'}" for start, stop, part in steps if part
    )


def _guess_constants(draft: Draft, runs: list[Run]) -> None:
    """From the strongest curve: its height, how soon it is half way there, and how much of it washes off."""
    inlet = draft.inlet
    fed = [k for k, part in enumerate(inlet.fractions) if part]
    start, stop = inlet.starts[fed[-1]], (*inlet.starts, draft.end)[fed[-1] + 1]

    def risen(curve: Curve) -> np.ndarray:
        return curve.values - resting_level(curve, inlet.starts[fed[0]])

    run = max(
        runs, key=lambda own: abs(np.interp(0.03 * start + 0.97 * stop, own.curves[0].times, risen(own.curves[0])))
    )
    times, values = run.curves[0].times, risen(run.curves[0])
    begun, height, left = np.interp([start, 0.03 * start + 0.97 * stop, draft.end], times, values)
    height = height or 1.0
    inside = (times > start) & (times <= stop)
    passed = times[inside & ((values - (begun + height) / 2) * np.sign(height) >= 0)]
    seen = np.log(2) / max(passed[0] - start if passed.size else stop - start, 1e-3 * (stop - start))
    kept = float(np.clip(left / height, 0.02, 0.98))
    draft.kd = float(-np.log(kept) / (draft.end - stop)) if draft.end > 1.02 * stop else 0.3 * seen
    if kept <= 0.02 and (gone := times[(times > stop) & (values / height < 0.5)]).size:
        draft.kd = max(draft.kd, float(np.log(2) / (gone[0] - stop)))
    draft.ka = float(max(seen - draft.kd, 0.3 * seen) / (run.concentration or inlet.concentration))
    draft.capacity = 1.3 * abs(float(height))


def _choose_fit(draft: Draft, runs: list[Run], found: list[Pulse] | None) -> None:
    curves, start = [run.curves[0] for run in runs], float(draft.inlet.switches[0])
    spacing = float(np.median(np.diff(curves[0].times))) if len(curves[0].times) > 1 else draft.end
    dense, fast = spacing <= 1.001, draft.kd > 0.1
    rests, ends = np.array(
        [(resting_level(own, start), np.interp(draft.end, own.times, own.values)) for own in curves]
    ).T
    clear = 0.03 * draft.capacity
    carried = not draft.tip and len(runs) > 1 and bool(np.abs(rests[1:] - rests[0]).max() > 2 * clear)
    carried = carried and bool(np.median(np.abs(rests[1:] - ends[:-1]) / (np.abs(ends - rests)[:-1] + 1e-300)) < 0.2)
    parameters = [
        "ka",
        "kd",
        *["B"] * bool(draft.per_density),
        *["transport_coefficient"] * (not draft.tip),
    ]
    fit, offsets = {"parameters": (parameters, "")}, []
    if draft.tip and len(runs) > 1:
        fit["local"] = ["B"], "each tip has its own capacity"
    if draft.tip and dense and draft.kd < 0.02:
        fit["align"] = True, "zero before the injection, and no jump when the tip changes wells"  # type: ignore[assignment]
    elif carried or np.abs(rests).max() > clear / 3 or draft.tip:
        offsets.append("baseline")
    # A sample's refractive index gives a jump, which a very fast binding would be taken for.
    jumps = found is not None and any(abs(own.jump) > 0.04 for own in found)
    if not draft.tip and not fast and ((dense and draft.unit == "RU") or jumps):
        offsets.append("bulk")
    draft.fit = fit | draft.fit
    if offsets:
        draft.fit["offsets"] = offsets, "fitted for each curve"
    if dense:
        draft.fit["mask"] = f"{min(1.0, 10 * spacing) if not fast else 2 * spacing:.2g} s", "on each side of a switch"
    loaded = found is not None and draft.tip and start > 0
    if loaded or (found and found[-1].until):
        first = start if loaded else float(np.floor(min(own.times[0] for own in curves)))
        draft.fit["window"] = [f"{first:g} s", f"{draft.end:g} s"], ""
    if carried:
        draft.fit["carry_over"] = True, "each run starts where the last one ended"
    if not any(map(stated_sample, runs)) and (names := named_series(runs)):
        draft.fit["split"] = True, f"the names show {len(names)} samples"


def _set_levels(draft: Draft, runs: list[Run], found: list[Pulse], given: Sequence[Quantity]) -> float | None:
    """Of several injections in one run. Returns the highest, if it is known."""
    spans, run = [(own.start, own.stop) for own in found], max(runs, key=lambda own: np.ptp(own.curves[0].values))
    if given and len(given) != len(found):
        raise InputError(
            f"--concentrations gives {len(given)} values, but there are {len(runs)} runs, and these show {len(found)} "
            f"injection(s): {_spans(draft.inlet)}. If some were missed, drop the flag and add them to the case's inlet."
        )
    if texts := given or (named if len(named := concentrations_in(run.name)) == len(found) else ()):
        levels = [as_concentration(own, draft.mass, "--concentrations") for own in texts]
        draft.inlet = replace(pulses(spans, levels), concentration=max(levels))
        return max(levels)
    case, make = draft.case, solver_factory("projected", 1e-2)
    unit, run = (
        Preparation(case, Data("", ()), runs=runs).unit,
        replace(run.thinned(600), concentration=case.concentration, origin=None),
    )
    case = replace(
        case,
        fit=replace(case.fit, local=(), carry_over=False, align=False, offsets=tuple({"baseline", *case.fit.offsets})),
    )

    def series(dilution: float) -> Inlet:
        return replace(pulses(spans, [dilution**k for k in range(1 - len(spans), 1)]), concentration=case.concentration)

    dilution = min(
        _DILUTIONS,
        key=lambda own: calibrate_case(case, [replace(run, inlet=series(own))], unit, make, starts=1).rms_residual,
    )
    draft.inlet = series(dilution)
    guess = (
        "are all at one concentration"
        if dilution == 1
        else f"each have {dilution:.3g} times the concentration of the last"
    )
    draft.warnings.append(
        f"The data do not state the concentrations of the {len(found)} injections. They fit best if they {guess}, "
        f"and the case says so, up to {molar(case.concentration)}. Check them, or pass --concentrations to init."
    )
    return None
