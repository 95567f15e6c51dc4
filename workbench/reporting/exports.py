"""The files that `calibrate` and `estimate` write, each as a function of its path."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...estimation.calibration.constants import Parameter
from ...estimation.calibration.result import Calibration, Plate
from ...estimation.concentration.result import Estimate
from ...formats.stored.results import save_case, write_csv, write_curves
from ...model.case import Case
from . import summaries
from .reports import save_report

type Files = dict[str, Callable[[Path], None]]
_CASES = "calibrated"


def case_paths(found: Calibration | Plate) -> list[Path | None]:
    """Within the folder of results. A sample's name may hold anything, so a number leads what is safe of it."""
    if len(found.results) == 1:
        return [Path(f"{_CASES}.toml")]
    names = (re.sub(r"[^A-Za-z0-9]+", "_", own.name)[:60].strip("_") for own in found.results)
    return [
        Path(_CASES, f"{k}_{name}.toml") if own.parameters else None
        for k, (own, name) in enumerate(zip(found.results, names, strict=True), 1)
    ]


def calibration_files(found: Calibration | Plate, command: str) -> Files:
    results = found.results

    def write_cases(folder: Path) -> None:
        for own, path in zip(results, case_paths(found), strict=True):
            if path:
                save_case(own.case, folder.parent / path)

    def draw(path: Path) -> None:
        from ..plots.fits import draw_calibration

        draw_calibration(results, path)

    files: Files = {
        _CASES + ".toml" * (len(results) == 1): write_cases,
        "report.html": lambda path: save_report(found, path, command),
        "calibration.csv": lambda path: write_csv(path, *_constants(results)),
        "calibration.png": draw,
    }
    if pairs := [pair for own in results for pair in zip(own.measured, own.fitted, strict=True)]:
        files["curves.csv"] = partial(write_curves, pairs=pairs)
    if any(own.local for own in results):
        files["local.csv"] = lambda path: write_csv(path, *_local(results))
    return files


def _numbers(own: Parameter | None) -> list[float | None]:
    return [None if text is None else float(text) for text in summaries.figures(own)] if own else [None] * 3


def _constants(results: Sequence[Calibration]) -> summaries.Table:
    units, rows = summaries.in_columns(results)
    ends = [f"{name}{end} [{unit}]" for name, unit in units.items() for end in ("", " lower", " upper")]
    unit = next(own.unit for own in results if own.parameters)
    header = [
        "sample",
        "curves",
        *ends,
        f"rms residual [{unit}]",
        f"chi-square [({unit})^2]",
        "reduced chi-square",
        "warnings",
    ]
    return header, [
        [
            own.name,
            len(own.measured),
            *(number for name in units for number in _numbers(row.get(name))),
            *(size and float(f"{size:.3g}") for size in (own.rms_residual, own.chi_square, own.reduced_chi_square)),
            " ".join(own.warnings),
        ]
        for own, row in zip(results, rows, strict=True)
    ]


def _local(results: Sequence[Calibration]) -> summaries.Table:
    return ["sample", "curve", "parameter", "unit", "value", "lower", "upper"], [
        [found.name, curve, name, own.unit, *_numbers(own)]
        for found in results
        for name, values in summaries.local_values(found).items()
        for curve, own in values.items()
    ]


def estimate_files(found: Sequence[Estimate], case: Case, command: str) -> Files:
    def draw(path: Path) -> None:
        from ..plots.fits import draw_estimates

        draw_estimates(found, case, path)

    numbers = [f"{name} [mol/m^3]" for name in ("concentration", "standard_error", "lower", "upper")]
    rows: list[Any] = [
        (e.name, e.status, e.concentration, e.standard_error, *e.interval, " ".join(e.warnings), e.statement, e.sample)
        for e in found
    ]
    return {
        "report.html": lambda path: save_report(found, path, command),
        "estimate.csv": lambda path: write_csv(
            path, ["run", "status", *numbers, "warnings", "statement", "sample"], rows
        ),
        "curves.csv": partial(
            write_curves, pairs=[own for e in found for own in zip(e.measured, e.fitted, strict=True)]
        ),
        "estimate.png": draw,
    }
