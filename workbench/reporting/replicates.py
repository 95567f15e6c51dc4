"""The means and CVs of replicates, as tables in a lab's units."""

from collections.abc import Sequence
from typing import Any

from ...estimation.calibration.result import Plate
from ...estimation.statistics.replicates import Replicates
from ...model.case import Case
from ...model.quantities import rounded
from .plate_tables import in_common_units, in_parts, shown_names
from .summaries import Table, lab_scale, table_of_columns


def concentrations_table(replicates: Sequence[Replicates]) -> Table:
    """Return a row for each sample that was estimated more than once, with its mean concentration and CV."""
    return _table(replicates, ["concentration"], None)


def constants_tables(plate: Plate, narrow: bool) -> list[Table]:
    """Return tables with a row for each replicated sample, and the constants that the plate's own tables show."""
    averaged = {name for sample in plate.replicates for name in sample.mean}
    names = [name for name in shown_names(in_common_units(plate.results)[0], narrow) if name in averaged]
    parts = in_parts(names) or [()]  # with no constants, one table still counts the replicates
    return [_table(plate.replicates, part, _fitted_case(plate)) for part in parts] if plate.replicates else []


def plate_rows(plate: Plate) -> Table:
    """Return the content of a plate's replicates.csv."""
    return replicates_rows(plate.replicates, _fitted_case(plate))


def replicates_rows(replicates: Sequence[Replicates], case: Case) -> Table:
    """Return the content of replicates.csv: a row for each sample and quantity, or a blank one if none has a mean."""
    rows: list[list[Any]] = []
    for sample in replicates:
        members = [len(sample.names), "; ".join(sample.names), "; ".join(sample.left_out)]
        for name, mean in sample.mean.items():
            factor, unit = _scale(replicates, name, case)
            cv = sample.cv[name]
            percent = None if cv is None else float(f"{100 * cv:.3g}")
            rows.append([sample.sample, name, unit, float(f"{factor * mean:.4g}"), percent, *members])
        if not sample.mean:
            rows.append([sample.sample, None, None, None, None, *members])
    return ["sample", "quantity", "unit", "mean", "CV [%]", "count", "replicates", "left out"], rows


def _fitted_case(plate: Plate) -> Case:
    """Return the case of a sample that was fitted, from which the lab's units are taken."""
    return next((sample for sample in plate.results if sample.parameters), plate.results[0]).case


def _table(replicates: Sequence[Replicates], names: Sequence[str], case: Case | None) -> Table:
    columns: dict[str, list[Any]] = {
        "sample": [sample.sample or "all" for sample in replicates],
        "replicates": [_count_text(sample) for sample in replicates],
    }
    for name in names:
        factor, unit = _scale(replicates, name, case)
        columns[f"mean {name} [{unit}]"] = [_mean_text(sample, name, factor) for sample in replicates]
    columns["left out"] = [", ".join(sample.left_out) for sample in replicates]
    return table_of_columns(columns)


def _scale(replicates: Sequence[Replicates], name: str, case: Case | None) -> tuple[float, str]:
    """Return the factor to one unit for all the samples' means of a quantity, and that unit."""
    having = [sample for sample in replicates if name in sample.mean]
    return lab_scale([sample.mean[name] for sample in having], having[0].units[name] if having else "", case)


def _count_text(sample: Replicates) -> str:
    count = len(sample.names)
    return f"{count} of {count + len(sample.left_out)}" if sample.left_out else str(count)


def _mean_text(sample: Replicates, name: str, factor: float) -> str:
    if name not in sample.mean:
        return ""
    mean = factor * sample.mean[name]
    cv = sample.cv[name]
    if cv is None:
        return rounded(mean, None)
    percent = f"{100 * cv:.0f}" if round(cv, 3) >= 0.1 else f"{100 * cv:.1f}"
    return f"{rounded(mean, abs(mean) * cv)} (CV {percent}%)"
