"""From the curves that were read to the runs that are fitted, with a note on each step."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...estimation.data.processing import ALIGNING, aligned, disagreement, resting_level, subtracted
from ...estimation.data.run import Run, in_sequence
from ...formats.data.sample_sheet import Entry, as_concentration, listed, read_sample_sheet
from ...formats.data.signal_units import resolve_unit
from ...formats.data.tables.headings import concentrations_in
from ...model.case import Case, Film
from ...model.errors import InputError
from ...model.quantities import MICROLITRES_A_MINUTE, molar
from ...model.readout import SignalUnit
from ...model.response import Curve, Data
from .pairing import blanks_for, likely_reference, matching, reference_for
from .runs import (
    by_mass,
    group_runs,
    in_one_unit,
    stated_inlet,
    stated_level,
    states_zero,
    with_contact_time,
    with_levels,
)

#: The molar mass, in kg/mol, that `init --from` writes for want of one. At it, 1 ug/mL is 1 nM.
UNKNOWN_MASS = 1000.0
UNKNOWN_MASS_WARNING = (
    "The data give concentrations by mass, and the case's molar mass is the stand-in of 1000 kDa, at which 1 ug/mL is "
    "1 nM. So read nM as ug/mL in the results, or set analyte.molar_mass. If the numbers were meant as nM, they hold."
)


@dataclass
class Preparation:
    """`raw` holds, by a run's name, its curves as read and then those that were subtracted from them.

    `asked` names the options that were given for this call, and so must find their curves.
    """

    case: Case
    data: Data
    asked: Sequence[str] = ()
    runs: list[Run] = field(default_factory=list)
    raw: dict[str, list[Curve]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Whether a sheet names the samples.
    sheeted: bool = False

    @property
    def unit(self) -> SignalUnit:
        return resolve_unit(self.case, self.runs[0].curves[0].unit)

    def run(
        self, concentrations: Sequence[str | float] = (), samples: Path | None = None, known: bool = False
    ) -> "Preparation":
        """With `known`, every run must have its concentration."""
        if not self.data.curves:
            raise InputError(
                f"{self.data.source}: is a table of concentration against response, with no times. "
                "Only calibrate takes one."
            )
        self.notes += self.data.notes
        curves = in_one_unit(self.case, self.data, self.notes)
        referenced, used = self._referenced(curves)
        self.runs = group_runs(self.case, replace(self.data, curves=tuple(referenced)), self.notes)
        as_read = {curve.name: curve for curve in curves}
        for run in self.runs:
            names = [curve.name for curve in run.curves]
            self.raw[run.name] = [as_read[name] for name in names] + [used[name] for name in names if name in used]
        self.runs = [replace(run, inlet=stated_inlet(run)) for run in self.runs]
        if self.case.fit.carry_over:
            self.runs = in_sequence(self.runs)
            self.notes.append("Each run starts from the surface that the one before it left.")
        blanks = {self.runs[k].name for k in self._named([run.name for run in self.runs], "blank", quietly=True)}
        spent = as_read.keys() - {curve.name for curve in referenced}
        sheet = samples and read_sample_sheet(samples, [run.name for run in self.runs], self.warnings, spent)
        self._set_levels(concentrations, sheet or None, blanks, known)
        self._subtract_blanks(blanks)
        self._settle_protocols()
        self._align()
        self._free_zeroed_baselines()
        self._check_window()
        return self

    def _named(self, names: list[str], option: str, quietly: bool = False) -> list[int]:
        if not (text := getattr(self.case.fit, option)):
            return []
        if not (found := matching(names, text)) and not quietly:
            if option in self.asked:
                raise InputError(f"--{option} '{text}' is in none of the names: {listed(names)}.")
            self.warnings.append(f"The case's fit.{option} is '{text}', but these data have none to subtract.")
        return found

    def _subtracted(self, curve: Curve, others: Sequence[Curve]) -> Curve:
        # A signal that rests off zero must keep its level.
        found = subtracted(curve, others, bool(self.case.resting_signals.any() or self.case.readout.offset))
        if lost := len(curve.times) - len(found.times):
            self.notes.append(f"Left out {lost:,} samples of '{curve.name}' that '{others[0].name}' does not cover.")
        return found

    def _referenced(self, curves: list[Curve]) -> tuple[list[Curve], dict[str, Curve]]:
        """The other curves, and each one's reference by name."""
        references = [curves[k] for k in self._named([curve.name for curve in curves], "reference")]
        place, marked = {curve: k for k, curve in enumerate(curves)}, set(references)
        others = [curve for curve in curves if curve not in marked]
        idle = [own.name for own in others if own.stated.reference and not _is_zero(own.stated.concentration)]
        if 0 < len(idle) < len(others):
            others = [curve for curve in others if curve.name not in idle]
            self.notes.append(f"Left out the sensors with no ligand, or references: {listed(idle)} (see --reference).")
        if not others:
            raise InputError(
                f"--reference '{self.case.fit.reference}' is in every curve's name, so none is left to fit."
            )
        if not references:
            if self.case.sensor_count == 1 and "reference" not in self.asked and (text := likely_reference(others)):
                self.warnings.append(
                    f"The curves with '{text}' in their names look like a reference cell, and are fitted as samples. "
                    f'To subtract them, pass --reference "{text}"; to be rid of this warning, --reference none.'
                )
            return others, {}
        used = {curve.name: reference_for(curve, references, place) for curve in others}
        first = others[0].name
        self.notes.append(
            f"Subtracted a reference from each of {len(others)} curves, as '{used[first].name}' from '{first}'."
        )
        return [self._subtracted(curve, [used[curve.name]]) for curve in others], used

    def _set_levels(
        self, concentrations: Sequence[str | float], sheet: list[Entry | None] | None, blanks: set[str], known: bool
    ) -> None:
        """From a list, else from a sample sheet, else from the data."""
        given, mass = self._listed_levels(concentrations, blanks), self.case.molar_mass
        if given and any(entry and entry.concentration for entry in sheet or ()):
            raise InputError("Give concentrations with --concentrations or in the sheet of --samples, not both.")
        files = Counter(run.curves[0].file for run in self.runs)
        runs, unlisted, overruled, converted = [], [], [], False
        for run, entry in zip(self.runs, sheet or [None] * len(self.runs), strict=True):
            level, stated = given.get(run.name), None
            if entry and entry.concentration:
                level = as_concentration(entry.concentration, mass, entry.place)
            needed = known and level is None and run.name not in blanks and (entry or not sheet)
            with suppress(*[InputError] * (not needed)):
                file = run.curves[0].file or self.data.source
                stated = stated_level(run, file if files[run.curves[0].file] == 1 else "", mass)
            if sheet and not entry and run.name not in blanks and not (stated == 0 and _is_zero(self.case.fit.blank)):
                unlisted.append(run.name)
                continue
            overruled += [run.name] * bool(level is not None and stated and abs(level / stated - 1) > 0.03)
            converted |= level is None and bool(stated) and by_mass(run)
            runs.append(self._as_entered(replace(run, concentration=stated if level is None else level), entry))
        if unlisted and self.case.fit.carry_over:
            raise InputError(f"With --carry-over every run counts, but the sheet does not list {listed(unlisted)}.")
        self.notes += [f"Left out the runs that the sample sheet does not list: {listed(unlisted)}."] * bool(unlisted)
        if overruled:
            self.warnings.append(
                f"The concentrations given differ from those that the data state for {listed(overruled)}."
            )
        if converted and known and mass:
            self.notes.append(f"Converted concentrations by mass at {mass:g} kDa.")
            self.warnings += [UNKNOWN_MASS_WARNING] * bool(np.isclose(mass, UNKNOWN_MASS))
        self.runs, self.sheeted = runs, any(entry and entry.sample for entry in sheet or ())

    def _listed_levels(self, concentrations: Sequence[str | float], blanks: set[str]) -> dict[str, float]:
        """The list may leave out the blanks that are subtracted, or give the injections of a single cycle."""
        names = [run.name for run in self.runs]
        names = names if len(concentrations) == len(names) else [name for name in names if name not in blanks]
        levels = [as_concentration(text, self.case.molar_mass, "--concentrations") for text in concentrations]
        if len(names) != len(levels) == np.count_nonzero(self.case.inlet.fractions) > 1 and any(levels):
            shape = with_levels(self.case.inlet, levels)
            self.runs = [replace(run, inlet=shape) for run in self.runs]
            self.notes.append("Took --concentrations for the injections within each run.")
            return {run.name: max(levels) for run in self.runs if run.name in names and not states_zero(run)}
        if len(concentrations) not in (0, len(names)):
            raise InputError(
                f"--concentrations gives {len(concentrations)} values for {len(names)} runs: {listed(names)}."
            )
        return dict(zip(names, levels, strict=False))

    def _as_entered(self, run: Run, entry: Entry | None) -> Run:
        if not entry:
            return run
        inlet = run.inlet
        if entry.contact_time:
            inlet = with_contact_time(inlet or self.case.inlet, entry.contact_time, entry.place)
        return replace(run, sample=entry.sample, inlet=inlet, flow_rate=entry.flow_rate)

    def _subtract_blanks(self, names: set[str]) -> None:
        if _is_zero(self.case.fit.blank):
            names = names | {run.name for run in self.runs if run.concentration == 0}
        blanks, others = ([run for run in self.runs if (run.name in names) == own] for own in (True, False))
        if not blanks:
            self._named([run.name for run in self.runs], "blank")
            return
        if not others:
            raise InputError(f"Every run is a blank by '{self.case.fit.blank}'. To fit them, pass --blank none.")
        if fed := [run.name for run in blanks if run.concentration]:
            self.warnings.append(f"These runs are subtracted as blanks, but have a concentration: {listed(fed)}.")
        # The sheet's sample pairs them too.
        pool = {
            replace(c, stated=replace(c.stated, sample=run.sample or c.stated.sample)): run
            for run in blanks
            for c in run.curves
        }
        self.runs, compared = [], dict[tuple[str, ...], float]()
        for run in others:
            curves = []
            for curve in run.curves:
                if not (candidates := [own for own in pool if own.sensor == curve.sensor]):
                    raise InputError(f"No blank has the sensor of '{curve.name}'. Leave it out with --curves.")
                chosen = blanks_for(
                    replace(curve, stated=replace(curve.stated, sample=run.sample or curve.stated.sample)), candidates
                )
                curves.append(self._subtracted(curve, chosen))
                if len(chosen) > 1 and (key := tuple(own.name for own in chosen)) not in compared:
                    compared[key] = disagreement(chosen)
                self.raw[run.name] += [own for other in chosen for own in self.raw[pool[other].name]]
            if not self.runs:
                which = f"{'the mean of ' * (len(chosen) > 1)}{listed([own.name for own in chosen])}"
                self.notes.append(
                    f"Subtracted a blank from each of {len(others)} runs, as {which} from '{curve.name}'."
                )
            self.runs.append(replace(run, curves=tuple(curves)))
        largest = max(float(np.ptp(np.percentile(c.values, [2, 98]))) for run in self.runs for c in run.curves)
        for group in (group for group, apart in compared.items() if apart > 0.1 * largest):
            self.warnings.append(
                f"The blanks {listed(list(group))} differ by {compared[group] / (largest or np.inf):.0%} of the "
                "largest signal, and their mean is subtracted. If one is spoilt, leave it out with --curves."
            )

    def _settle_protocols(self) -> None:
        """What all runs share goes into the case, so that a calibrated case describes them."""
        case, inlets = self.case, {run.inlet for run in self.runs}
        if len(inlets) == 1 and (inlet := inlets.pop()):
            inlet = replace(inlet, concentration=case.concentration)
            if len(inlet.starts) != len(case.inlet.starts) or not np.allclose(
                inlet.starts, case.inlet.starts, atol=0.1
            ):
                steps = ", ".join(f"{own:g}" for own in inlet.switches)
                self.notes.append(f"Took the inlet's switches at {steps} s from the data, in place of the case's.")
            case = replace(case, inlet=inlet)
        elif any(run.inlet for run in self.runs):
            self.notes.append("Each run has the contact time that its file or the sheet states.")
        if rates := [run.flow_rate for run in self.runs if run.flow_rate]:
            if isinstance(case.transport, Film):
                case = replace(case, fit=replace(case.fit, flow_rate=case.fit.flow_rate or float(np.median(rates))))
                rate = float(case.fit.flow_rate or 0.0) * MICROLITRES_A_MINUTE
                self.notes.append(
                    f"The transport coefficient is for {rate:.4g} uL/min, and goes with the flow's cube root."
                )
            else:
                self.notes.append("Took the runs' flow rates from the sheet.")
            if lacking := [run.name for run in self.runs if not run.flow_rate]:
                taken = case.fit.flow_rate if isinstance(case.transport, Film) else case.channel.flow_rate
                self.warnings.append(
                    f"The sheet gives no flow rate for {', '.join(lacking[:5])}{', ...' * (len(lacking) > 5)}, so "
                    f"{(taken or 0.0) * MICROLITRES_A_MINUTE:.4g} uL/min is taken. Fill it in if that is wrong."
                )
        self.case = case

    def _align(self) -> None:
        if not self.case.fit.align:
            return
        (gain, offset), left = self.unit.gain_and_offset(self.case), 0
        for k, run in enumerate(self.runs):
            case, curves = run.case(self.case), []
            for curve in run.curves:
                curve, missed = aligned(curve, case.switches + case.fit.delay)
                rest = case.resting_signal if self.unit.name == "ratio" else case.resting_signals[curve.sensor or 0]
                curves.append(replace(curve, values=curve.values + (gain or 0.0) * rest + offset))
                left += missed
            self.runs[k] = replace(run, curves=tuple(curves))
        self.notes.append(
            f"Aligned each curve: to rest over the last {ALIGNING:g} s before its injection, and with no jump at later "
            "switches" + f", but for {left} with too few samples beside them" * bool(left) + "."
        )

    def _free_zeroed_baselines(self) -> None:
        """A surface that was left part full does not rest at zero, unless its curve was set there."""
        fit, curves = self.case.fit, [curve for run in self.runs for curve in run.curves]
        if fit.carry_over and len(self.runs) > 1 and "baseline" not in fit.offsets:
            rests, ends = np.abs([(resting_level(own), own.values[-1]) for own in curves]).T
            if fit.align or rests.max() < 0.2 * ends[:-1].max():
                self.case = replace(self.case, fit=replace(fit, offsets=("baseline", *fit.offsets)))
                self.notes.append("The curves each start at zero, so a baseline is fitted for each.")

    def _check_window(self) -> None:
        case, last = self.case, max(curve.times[-1] for run in self.runs for curve in run.curves)
        untimed = any(note.startswith("Took times for seconds") for note in self.notes)
        if untimed and last < case.end / 20 and case.inlet.starts[-1] > last:
            self.warnings.append(
                f"The data end at {last:.3g} s, long before the case's last step. If they are in minutes, "
                "pass --time-unit min."
            )
        if case.fit.window:
            self.notes.append("Fitted only the times from {:g} to {:g} s.".format(*case.fit.window))
            return
        # A file that states its steps ends each curve with its dissociation.
        curves = [(run, curve) for run in self.runs for curve in run.curves if not curve.stated.injections]
        allowed = [
            case.end + max(0.0, (run.inlet or case.inlet).starts[-1] - case.inlet.starts[-1]) for run, _ in curves
        ]
        late = [c.times[-1] for (_, c), end in zip(curves, allowed, strict=True) if (c.times > 1.02 * end).sum() > 1]
        if late:
            self.warnings.append(
                f"The data run to {max(late):.4g} s, past the case's time.end of {case.end:g} s, and all are fitted. "
                f"If the rest is a regeneration, pass --window 0 {case.end:g}; if not, raise time.end."
            )

    def with_every_level(self) -> "Preparation":
        """A lone run that states none takes the case's."""
        unknown = [run.name for run in self.runs if run.concentration is None]
        if unknown and len(self.runs) == 1 and not re.search(r"conc\W*\d", unknown[0], re.I):
            self.runs = [replace(self.runs[0], concentration=self.case.concentration)]
            said = f"The data state no concentration, so the case's own {molar(self.case.concentration)} is used"
            # An instrument's file has no reason to be at the case's level, as a simulated response has.
            (self.warnings if self.runs[0].curves[0].stated.tip else self.notes).append(
                f"{said} (see --concentrations)."
            )
        elif unknown:
            several = [name for name in unknown if concentrations_in(name)]
            fault = "several concentrations each" if several else "no concentration with a unit"
            raise InputError(
                f"These runs' names give {fault}: {listed(several or unknown)}. "
                'Pass --concentrations "2 nM" "4 nM" ..., or a sample sheet with --samples.'
            )
        return self


def _is_zero(concentration: str | None) -> bool:
    return bool(re.fullmatch(r"0([.,]0*)?(e[-+]?0+)? ?[a-zμµ/]*", (concentration or "").strip(), re.I))
