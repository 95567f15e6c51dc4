"""A campaign's table, summary and report."""

import json
from itertools import product
from typing import Any

import numpy as np

from ...formats.stored.results import write_csv
from ...formats.units import split, to_si
from ...model.errors import InputError
from ..plots.maps import error_map, trends
from ..reporting.pages import Rows, Section, write_page
from .plan import Plan, Point
from .store import REPORT, TABLE, Store, has_crashed

SUMMARY_COLUMNS = ("model", "solved", "within tolerance", "median error", "worst error", "worst bias")
_MEASURES = (
    "peclet",
    "damkohler",
    "model",
    "status",
    "error",
    "normalized_error",
    "bias",
    "seconds",
    "fem_seconds",
    "message",
)
_MOST_LISTED = 200


def _varied(points: list[Point]) -> dict[str, list[Any]]:
    """A column for each varied key. Quantities become numbers in their first unit, which joins the heading."""
    columns: dict[str, list[Any]] = {}
    for key in points[0]:
        values = [point[key] for point in points]
        try:
            unit = split(values[0], "")[1]
            columns[f"{key} [{unit}]"] = [to_si(value, unit) for value in values]
        except InputError:
            columns[key] = [json.dumps(value) if isinstance(value, list) else value for value in values]
    return columns


def write_outputs(plan: Plan, store: Store) -> dict[str, Any]:
    """Write the table, with a row for each point and model, and the report. Returns the summary."""
    varied, models = _varied(store.points), plan.settings["models"]
    header, records, crashed = ["point", *varied, *_MEASURES], [], 0
    for number in range(len(store.points)):
        stored = store.read(number)
        crashed += has_crashed(stored)
        shared = {"point": number + 1} | {name: values[number] for name, values in varied.items()} | stored
        for model in models:
            record = shared | {"model": model} | stored.get("models", {}).get(model, {})
            records.append({name: record.get(name) for name in header})
    write_csv(store.folder / TABLE, header, (record.values() for record in records))

    summary = {
        "points": len(store.points),
        "failed": len({record["point"] for record in records if record["status"] == "failed"}),
        "crashed": crashed,
        "models": {
            model: _summarise([r for r in records if r["model"] == model], plan.settings["tolerance"])
            for model in models
        },
    }
    _write_report(plan, store, records, list(varied), summary)
    return summary


def _summarise(records: list[dict[str, Any]], tolerance: float) -> dict[str, Any]:
    errors = [record["error"] for record in records if record["status"] == "ok"]
    return {
        "solved": len(errors),
        "within_tolerance": sum(error <= tolerance for error in errors),
        "median_error": float(np.median(errors)) if errors else None,
        "worst_error": max(errors, default=None),
        "worst_bias": max((r["bias"] for r in records if r["bias"] is not None), key=abs, default=None),
    }


def summary_rows(summary: dict[str, Any]) -> list[list[Any]]:
    def share(value: float | None) -> str:
        return "" if value is None else f"{100 * value:.3g}%"

    return [
        [model, f"{own['solved']} of {summary['points']}", own["within_tolerance"]]
        + [share(own[key]) for key in ("median_error", "worst_error", "worst_bias")]
        for model, own in summary["models"].items()
    ]


def _where_each_holds(records: list[dict[str, Any]], models: list[str], varied: list[str], tolerance: float) -> Rows:
    def span(values: list[Any]) -> str:
        if not all(isinstance(value, int | float) for value in values):
            return ", ".join(dict.fromkeys(map(str, values)))[:200]
        return " to ".join(dict.fromkeys(f"{end(values):.3g}" for end in (min, max))) if values else ""

    rows = []
    for model, limit in product(models, sorted({tolerance, max(tolerance, 0.05)})):
        own = [record for record in records if record["model"] == model]
        met = [record for record in own if record["status"] == "ok" and record["error"] <= limit]
        spans = (span([record[key] for record in met]) for key in varied)
        rows.append([model, f"{100 * limit:g}%", f"{len(met)} of {len(own)}", *spans])
    return Rows(["model", "error within", "points", *varied], rows)


def _write_report(
    plan: Plan, store: Store, records: list[dict[str, Any]], varied: list[str], summary: dict[str, Any]
) -> None:
    models, tolerance = plan.settings["models"], plan.settings["tolerance"]
    sections = [Section("Summary", table=Rows(SUMMARY_COLUMNS, summary_rows(summary)))]
    text = "How many points each model meets within a limit, and the values that those points span."
    sections.append(
        Section("Where each may stand in", text, table=_where_each_holds(records, models, varied, tolerance))
    )
    if placed := [record for record in records if record["damkohler"] is not None]:
        text = "Peclet is v h / gamma. Damkohler is k h / gamma, with k the surface's largest capture velocity."
        sections.append(Section("Error by regime", text, error_map(placed, models, "peclet", "damkohler")))
        if len(varied) > 1:
            sections.append(
                Section("Error over the first two quantities", figure=error_map(records, models, *varied[:2]))
            )
        sections.append(Section("Error against each quantity", figure=trends(records, models, varied, "error")))
        text = "The relative error of the concentration that each model estimates from the exact FEM response."
        sections.append(Section("Bias of the estimate", text, trends(records, models, varied, "bias")))
    if others := sorted((r for r in records if r["status"] != "ok"), key=lambda record: record["status"]):
        header = ["point", "settings", "model", "status", "message"]
        text = f"The first {_MOST_LISTED} of {len(others)}; {TABLE} has them all." * (len(others) > _MOST_LISTED)
        rows = []
        for record in others[:_MOST_LISTED]:
            settings = "; ".join(f"{key} = {value}" for key, value in store.points[record["point"] - 1].items())
            rows.append([record.get(name, settings) for name in header])
        sections.append(Section("Failed and refused points", text, table=Rows(header, rows)))
    lead = (
        f"{summary['points']} points, with the reduced models at a tolerance of {tolerance:g} and FEM at a "
        "tenth of it, or in three dimensions at half of it. "
        "An error is the largest difference from FEM over the sensor's swing, for the worst sensor."
    )
    write_page(store.folder / REPORT, f"Campaign: {plan.name}", lead, sections)
