"""The treatments that compare the times of the data with the case's.

They leave the runs whole, since it is the fit that applies `case.fit.window`.
"""

from collections.abc import Sequence

from ...estimation.data.run import Run
from ...formats.data.tables.columns import ASSUMED_SECONDS_NOTE
from ...model.case import Case
from .treatment import Treated

#: Data may be in minutes if the case lasts over this many times as long. Minutes give 60, and this leaves a margin.
_MINUTES_RATIO = 20
#: A curve overruns the case if more than one sample lies past this multiple of the case's end. Empirical.
_OVERRUN_RATIO = 1.02


def check_time_unit(runs: Sequence[Run], case: Case, reader_notes: Sequence[str]) -> Treated:
    """Warn if the `reader_notes` say that times were taken for seconds, and the data end far too early for that."""
    last_time = max(curve.times[-1] for run in runs for curve in run.curves)
    ends_early = last_time < case.end / _MINUTES_RATIO and case.inlet.starts[-1] > last_time
    if not (ends_early and ASSUMED_SECONDS_NOTE in reader_notes):
        return Treated(runs)
    warning = (
        f"The data end at {last_time:.3g} s, long before the case's last step. If they are in minutes, "
        "pass --time-unit min."
    )
    return Treated(runs, warnings=[warning])


def check_window(runs: Sequence[Run], case: Case) -> Treated:
    """Note the window of times that is fitted. If there is none, warn of curves that go on past the case's end."""
    if case.fit.window:
        start, stop = case.fit.window
        return Treated(runs, [f"Fitted only the times from {start:g} to {stop:g} s."])

    late_ends = []
    for run in runs:
        # A run whose last step comes later than the case's may end that much later.
        end = case.end + max(0.0, (run.inlet or case.inlet).starts[-1] - case.inlet.starts[-1])
        for curve in run.curves:
            # A file that states its steps ends each curve with its dissociation.
            if not curve.stated.injections and (curve.times > _OVERRUN_RATIO * end).sum() > 1:
                late_ends.append(curve.times[-1])
    if not late_ends:
        return Treated(runs)
    warning = (
        f"The data run to {max(late_ends):.4g} s, past the case's time.end of {case.end:g} s, and all are fitted. "
        f"If the rest is a regeneration, pass --window 0 {case.end:g}; if not, raise time.end."
    )
    return Treated(runs, warnings=[warning])
