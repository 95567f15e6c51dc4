"""Applies the treatments of measured curves in order, and keeps what they return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Concatenate

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import SampleSheet, read_sample_sheet
from ...formats.data.signal_units import resolve_unit
from ...model.case import Case
from ...model.readout import SignalUnit
from ...model.response import Curve, Data
from .alignment import align, free_zeroed_baselines
from .concentrations import UNKNOWN_MASS, UNKNOWN_MASS_WARNING, require_concentrations, set_concentrations
from .grouping import convert_to_one_unit, group_runs, single_curve_runs
from .protocols import chain_runs, set_stated_inlets, share_flow_rate, share_inlet
from .subtraction import subtract_blanks, subtract_references
from .treatment import Treated
from .window import check_time_unit, check_window

__all__ = ["UNKNOWN_MASS", "UNKNOWN_MASS_WARNING", "Preparation"]


@dataclass
class Preparation:
    """Measured data and, once `run` has been called, the runs that are ready to be fitted.

    Attributes:
        case: The case, whose `fit` says how curves are treated. It gains the protocol that all runs share.
        data: The curves as they were read.
        asked: Which of the options "reference" and "blank" were given for this call. Those must find their curves,
            whereas one that is only stored in the case gets a warning if it finds none.
        runs: The treated runs.
        raw: By a run's name, its curves as they were read, and then the curves that were subtracted from them.
        notes: What the readers and the treatments did, in order.
        warnings: What may be wrong, in order.
        sheeted: Whether a sample sheet names the samples.
    """

    case: Case
    data: Data
    asked: Sequence[str] = ()
    runs: list[Run] = field(default_factory=list)
    raw: dict[str, list[Curve]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sheeted: bool = False

    @property
    def unit(self) -> SignalUnit:
        """The unit that all the runs' signals are in."""
        return resolve_unit(self.case, self.runs[0].curves[0].unit)

    def run(
        self, concentrations: Sequence[str | float] = (), samples: Path | None = None, known: bool = False
    ) -> "Preparation":
        """Apply every treatment to the data, in order, and return this preparation with its results filled in.

        `concentrations` lists the runs' concentrations, as text with a unit or in mol/m^3. `samples` is the path of a
        sample sheet. `known` says that the runs are standards, so a concentration that cannot be read is an error.
        """
        self.runs = single_curve_runs(self.data)
        self.notes += self.data.notes
        as_read = self._apply(convert_to_one_unit, self.data.source)
        referenced = self._apply(subtract_references, required="reference" in self.asked)
        grouped = self._apply(group_runs, self.data.source)
        self._apply(set_stated_inlets)
        self._apply(chain_runs)
        sheet = _read_sheet(samples, as_read, referenced, grouped) if samples else None
        self._apply(set_concentrations, self.data.source, concentrations, sheet, are_standards=known)
        blanked = self._apply(subtract_blanks, required="blank" in self.asked)
        self._apply(share_inlet)
        self._apply(share_flow_rate)
        self._apply(align)
        self._apply(free_zeroed_baselines)
        self._apply(check_time_unit, self.data.notes)
        self._apply(check_window)
        self.raw = _raw_curves(as_read, referenced, grouped, blanked)
        self.sheeted = sheet is not None and sheet.names_samples
        return self

    def with_every_level(self) -> "Preparation":
        """Make sure that every run has a concentration, as a calibration needs, and return this preparation."""
        self._apply(require_concentrations)
        return self

    def _apply[**P](
        self, treatment: Callable[Concatenate[Sequence[Run], Case, P], Treated], /, *args: P.args, **kwargs: P.kwargs
    ) -> Treated:
        """Call a treatment on the runs and the case as they now are, and keep what it returns."""
        treated = treatment(self.runs, self.case, *args, **kwargs)
        self.runs = list(treated.runs)
        self.notes += treated.notes
        self.warnings += treated.warnings
        if treated.case is not None:
            self.case = treated.case
        return treated


def _read_sheet(path: Path, as_read: Treated, referenced: Treated, grouped: Treated) -> SampleSheet:
    """Read the sample sheet for the grouped runs. It may also list the references, which are no longer runs."""
    references = {run.name for run in as_read.runs} - {run.name for run in referenced.runs}
    return read_sample_sheet(path, [run.name for run in grouped.runs], references)


def _raw_curves(as_read: Treated, referenced: Treated, grouped: Treated, blanked: Treated) -> dict[str, list[Curve]]:
    """Return, by each run's name, its curves as read, then their references, then the same for its blanks."""
    curve_named = {run.name: run.curves[0] for run in as_read.runs}
    raw = {}
    for run in grouped.runs:
        raw[run.name] = [curve_named[curve.name] for curve in run.curves]
        for curve in run.curves:
            raw[run.name] += [reference.curves[0] for reference in referenced.subtracted.get(curve.name, ())]
    for name, blanks in blanked.subtracted.items():
        for blank in blanks:
            raw[name] += raw[blank.name]
    return raw
