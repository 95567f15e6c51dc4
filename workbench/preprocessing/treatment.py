"""What every treatment of runs takes and returns.

A treatment is a plain function `treatment(runs, case, ...) -> Treated`. It changes none of its arguments: the new
runs, and all that it has to tell the user, are in its result. Until `group_runs` has gathered the sensors of each
injection, every run holds a single curve.

To add a treatment, write such a function and give it a line in `prepare_runs`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...estimation.data.run import Run
from ...model.case import Case


@dataclass(frozen=True)
class Treated:
    """The result of one treatment.

    Attributes:
        runs: The runs after the treatment.
        notes: Sentences that tell the user what was done.
        warnings: Sentences that tell the user what may be wrong.
        case: The case to go on with, or None if the treatment leaves it as it is.
        subtracted: By a run's name, the runs that were subtracted from it.
    """

    runs: Sequence[Run]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    case: Case | None = None
    subtracted: Mapping[str, Sequence[Run]] = field(default_factory=dict)
