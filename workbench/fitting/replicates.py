"""Finds the replicates among a plate's samples, by their names."""

from collections.abc import Sequence

from ...estimation.calibration.constants import Parameter
from ...estimation.calibration.result import Calibration
from ...estimation.statistics.replicates import Replicates, summarise_replicates, without_replicate


def replicated_calibrations(calibrations: Sequence[Calibration]) -> tuple[Replicates, ...]:
    """Return the means and CVs of the constants of each sample that was fitted more than once.

    A fit that failed does not count, and a constant that any of the others leaves unbounded has no mean.
    """
    groups: dict[str, list[Calibration]] = {}
    for calibration in calibrations:
        groups.setdefault(without_replicate(calibration.name), []).append(calibration)
    return tuple(_summarise(sample, group) for sample, group in groups.items() if len(group) > 1)


def _summarise(sample: str, calibrations: Sequence[Calibration]) -> Replicates:
    values: dict[str, dict[str, float] | None] = {}
    units: dict[str, str] = {}
    for calibration in calibrations:
        if calibration.quality == "fail":
            values[calibration.name] = None
            continue
        constants = _bounded_constants(calibration)
        values[calibration.name] = {name: constant.value for name, constant in constants.items()}
        units |= {name: constant.unit for name, constant in constants.items()}
    return summarise_replicates(sample, values, units)


def _bounded_constants(calibration: Calibration) -> dict[str, Parameter]:
    constants = calibration.parameters | calibration.derived
    return {name: constant for name, constant in constants.items() if None not in constant.interval}
