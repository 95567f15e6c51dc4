"""Leaves out the stretches of curves that `--cut` names.

They are cut once references and blanks are subtracted, so that a report can draw them on the axes of the fit. A
difference is spoilt wherever either side is, so a stretch of a reference or a blank is cut from every curve that
it was subtracted from.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...estimation.data.run import Run
from ...formats.data.sample_sheet import quoted_list
from ...formats.data.tables.cells import is_numeric
from ...formats.data.tables.curves import prefixing_errors
from ...formats.units import to_si
from ...model.case import Case
from ...model.errors import InputError
from ...model.response import Curve
from .corrections import Cut
from .pairing import named_by
from .treatment import Treated


class Stretch(NamedTuple):
    """The times from `start` to `stop`, in s and with both ends, of the curves whose `names` a user's `text` picked."""

    text: str
    names: frozenset[str]
    start: float
    stop: float

    def covers(self, curve: Curve) -> np.ndarray:
        """Mark the curve's samples that lie within these times."""
        return (curve.times >= self.start) & (curve.times <= self.stop)


def find_stretches(cuts: Sequence[Cut], names: Sequence[str]) -> list[Stretch]:
    """Return the stretch that each cut asks for, among curves of these names. Raises InputError for a faulty one."""
    stretches = []
    for cut in cuts:
        if isinstance(cut, str) or not isinstance(cut, Sequence) or len(cut) != len(("TEXT", "FROM", "TO")):
            raise InputError('Each cut needs a text and two times, as in cut=[("36 nM", 100, 110)].')
        text, first, last = cut
        with prefixing_errors(f"--cut '{text}'"):
            start, stop = _seconds(first), _seconds(last)
            if not start <= stop:
                raise InputError(f"{first} to {last} is no stretch of time. Give the earlier time first.")
        picked = frozenset(names[index] for index in named_by(names, text, "--cut"))
        stretches.append(Stretch(text, picked, start, stop))
    return stretches


def _seconds(time: str | float) -> float:
    if not isinstance(time, str):
        return float(time)
    return to_si(f"{time} s" if is_numeric(time) else time, "s")


def spread_stretches(
    stretches: Sequence[Stretch],
    runs: Sequence[Run],
    references: Mapping[str, Sequence[Run]],
    blanks: Mapping[str, Sequence[Run]],
) -> list[Stretch]:
    """Return the stretches, each with the names of those curves of the runs that it spoils.

    `references` gives what was subtracted from each curve, by the curve's name, and `blanks` that for each run.
    """
    # By each curve's name, all that went into it: itself, its blanks, and the references of either.
    sources = {}
    for run in runs:
        for curve in run.curves:
            blank_curves = [other for blank in blanks.get(run.name, ()) for other in blank.curves]
            names = {curve.name, *(other.name for other in blank_curves if other.sensor == curve.sensor)}
            sources[curve.name] = names | {reference.name for name in names for reference in references.get(name, ())}
    return [
        stretch._replace(names=frozenset(name for name in sources if sources[name] & stretch.names))
        for stretch in stretches
    ]


def cut_stretches(runs: Sequence[Run], case: Case, stretches: Sequence[Stretch]) -> Treated:
    """Leave the stretches out of their curves. Raises InputError if one is empty, or takes a whole curve."""
    notes = []
    warnings = []
    for stretch in stretches:
        times = f"{stretch.start:g} to {stretch.stop:g} s"
        curves = [curve for run in runs for curve in run.curves if curve.name in stretch.names]
        if not curves:
            warnings.append(f"--cut '{stretch.text}' has no effect, since it names only curves that are not used.")
        elif count := sum(int(stretch.covers(curve).sum()) for curve in curves):
            names = quoted_list([curve.name for curve in curves])
            notes.append(f"Left out {times} of {names}, as --cut asks: {count:,} samples.")
        else:
            curve = curves[0]
            raise InputError(
                f"--cut '{stretch.text}': no sample lies from {times}. '{curve.name}' runs from {curve.times[0]:g} to "
                f"{curve.times[-1]:g} s, counted as in the case."
            )
    cut_runs = [replace(run, curves=tuple(_without(curve, stretches) for curve in run.curves)) for run in runs]
    return Treated(cut_runs, notes, warnings)


def _without(curve: Curve, stretches: Sequence[Stretch]) -> Curve:
    kept = ~_is_cut(curve, stretches)
    if not kept.any():
        raise InputError(f"--cut leaves nothing of '{curve.name}'. To leave out a whole curve, use --exclude.")
    return curve if kept.all() else replace(curve, times=curve.times[kept], values=curve.values[kept])


def _is_cut(curve: Curve, stretches: Sequence[Stretch]) -> np.ndarray:
    is_cut = np.zeros(len(curve.times), bool)
    for stretch in stretches:
        if curve.name in stretch.names:
            is_cut |= stretch.covers(curve)
    return is_cut


def cut_pieces(whole_runs: Sequence[Run], runs: Sequence[Run], stretches: Sequence[Stretch]) -> dict[str, list[Curve]]:
    """Return, by each run's name, the pieces that were cut from its curves.

    `whole_runs` are the `runs` as they were before the cuts. A piece is shifted as its curve has been since then.
    """
    pieces: dict[str, list[Curve]] = {}
    for whole_run, run in zip(whole_runs, runs, strict=True):
        for whole, curve in zip(whole_run.curves, run.curves, strict=True):
            is_cut = _is_cut(whole, stretches)
            if not is_cut.any():
                continue
            values = whole.values + np.interp(whole.times, curve.times, curve.values - whole.values[~is_cut])
            indices = np.flatnonzero(is_cut)
            for piece in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1):
                pieces.setdefault(run.name, []).append(replace(whole, times=whole.times[piece], values=values[piece]))
    return pieces
