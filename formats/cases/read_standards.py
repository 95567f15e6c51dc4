"""The [standards] table of a case file, which a steady-state calibration writes."""

import math

from ...model.errors import suggest
from ...model.quantities import CONCENTRATION
from ...model.standards import ISOTHERM, STANDARD_CURVES, Standards
from ..units import to_si
from .document import Table


def read_standards(table: Table, molar_mass: float | None) -> Standards | None:
    """Read the [standards] table, or record its faults and return None."""
    earlier_faults = len(table.faults)
    table.allow(("curve", "baseline", "unit", "concentrations", "responses", "drift_errors"))
    curve = table.get("curve", str, '"linear"')
    if curve is not None and curve not in (*STANDARD_CURVES, ISOTHERM):
        table.fault("curve", f"'{curve}' is unknown; {suggest(curve, STANDARD_CURVES)}")
    baseline = bool(table.optional("baseline", bool, "true"))
    unit = table.get("unit", str, '"nA"')
    texts = table.get("concentrations", list, '["0 uM", "10 uM"]') or []
    concentrations = table.attempt("concentrations", lambda: [to_si(text, CONCENTRATION, molar_mass) for text in texts])
    if concentrations and min(concentrations) < 0:
        table.fault("concentrations", "has a negative one; each must be zero or more")
    responses = table.get("responses", list, "[0.1, 20.3]") or []
    drift_errors = table.optional("drift_errors", list, "[[0.0, 0.1]]") or []
    for key, rows in (("responses", [responses]), ("drift_errors", drift_errors)):
        if not all(_are_numbers(row, len(texts)) for row in rows):
            table.fault(key, f"needs a plain number for each of the {len(texts)} concentrations")
    if len(table.faults) > earlier_faults or concentrations is None:
        return None

    standards = Standards(
        curve,
        baseline,
        unit,
        tuple(concentrations),
        tuple(map(float, responses)),
        tuple(tuple(map(float, row)) for row in drift_errors),
    )
    if standards.shortage:
        table.fault("concentrations", f"this curve needs {standards.shortage}")
        return None
    return standards


def _are_numbers(row: object, count: int) -> bool:
    """Return whether `row` is a list of so many finite numbers."""
    if not isinstance(row, list) or len(row) != count:
        return False
    return all(type(entry) in (int, float) and math.isfinite(entry) for entry in row)
