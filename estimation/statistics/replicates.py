"""The mean and the scatter of repeated measurements of one sample."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# What tells one replicate's name from another's: "rep1", "rep. 2", "repeat #3", "replicate B". Numbers stop at 19,
# since some proteins have names such as Rep68.
_REPLICATE_MARK = re.compile(
    r"[(\[]?(?<![^\W_])(rep(eat|licate)?\.?[ _#:-]*[01]?\d|replicate [^\s)\]]+)(?![^\W_])[)\]]?", re.I
)


@dataclass(frozen=True)
class Replicates:
    """What several measurements of one sample give together.

    Attributes:
        sample: The sample's name.
        names: The measurements that count.
        left_out: Those that do not, since they failed or gave only a bound.
        mean: The mean of each quantity that all which count have, by its name and in SI.
        cv: Each one's coefficient of variation: the sample standard deviation over the mean, so 0.1 for 10%. It is
            None if only one measurement counts.
        units: The unit of each mean.
    """

    sample: str
    names: tuple[str, ...]
    left_out: tuple[str, ...]
    mean: dict[str, float]
    cv: dict[str, float | None]
    units: dict[str, str]


def without_replicate(name: str) -> str:
    """Return a name less the words that number its replicate: "wt" for "wt rep2"."""
    if not _REPLICATE_MARK.search(name):
        return name
    return " ".join(_REPLICATE_MARK.sub(" ", name).split()).strip("_-,; ")


def summarise_replicates(
    sample: str, values: Mapping[str, Mapping[str, float] | None], units: Mapping[str, str]
) -> Replicates:
    """Return the means and CVs of the quantities in `units`.

    `values` has each measurement's quantities under its name, or None for a measurement that does not count.
    """
    counted = {name: quantities for name, quantities in values.items() if quantities is not None}
    means: dict[str, float] = {}
    cvs: dict[str, float | None] = {}
    for quantity in units:
        if counted and all(quantity in quantities for quantities in counted.values()):
            series = np.array([quantities[quantity] for quantities in counted.values()])
            means[quantity] = float(series.mean())
            has_scatter = len(series) > 1 and means[quantity] != 0
            cvs[quantity] = float(series.std(ddof=1) / abs(means[quantity])) if has_scatter else None
    left_out = tuple(name for name in values if name not in counted)
    return Replicates(sample, tuple(counted), left_out, means, cvs, {quantity: units[quantity] for quantity in means})
