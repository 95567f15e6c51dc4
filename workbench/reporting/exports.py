"""The files that `calibrate` and `estimate` write, each as a function that writes it to a path."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ...estimation.calibration.constants import Parameter
from ...estimation.calibration.result import Calibration, Plate
from ...estimation.concentration.result import Estimate, Estimates
from ...formats.stored.results import save_case, write_csv, write_curves
from ...model.case import Case
from ...model.quantities import CONCENTRATION
from ...model.response import Curve
from . import summaries
from .plate_tables import in_common_units, limit_columns
from .replicates import plate_rows, replicates_rows
from .reports import save_report

#: For each file's name, the function that writes it to a given path.
type Writers = dict[str, Callable[[Path], None]]

# One sample's calibrated case is a file, and a plate's cases fill a folder.
_CASE_FILE, _CASES_FOLDER = "calibrated.toml", "calibrated"
# At most this much of a sample's name goes into the name of its file.
_MAX_NAME_LENGTH = 60


def case_paths(result: Calibration | Plate) -> list[Path | None]:
    """Return the path of each sample's calibrated case within the folder of results, or None if it was not fitted."""
    if len(result.results) == 1:
        return [Path(_CASE_FILE)]
    paths = []
    for number, calibration in enumerate(result.results, 1):
        # A sample's name may hold anything, so only its safe characters are kept, and the number keeps it unique.
        name = re.sub(r"[^A-Za-z0-9]+", "_", calibration.name)[:_MAX_NAME_LENGTH].strip("_")
        paths.append(Path(_CASES_FOLDER, f"{number}_{name}.toml") if calibration.parameters else None)
    return paths


def calibration_files(result: Calibration | Plate, command: str) -> Writers:
    """Return the writers of a calibration's cases, report, tables and plot. The report shows `command`."""
    calibrations = result.results

    def write_cases(destination: Path) -> None:
        for calibration, path in zip(calibrations, case_paths(result), strict=True):
            if path:
                save_case(calibration.case, destination.parent / path)

    def draw(path: Path) -> None:
        from ..plots.fits import draw_calibration

        draw_calibration(result, path)

    writers: Writers = {
        _CASE_FILE if len(calibrations) == 1 else _CASES_FOLDER: write_cases,
        "report.html": lambda path: save_report(result, path, command),
        "calibration.csv": lambda path: write_csv(path, *_constants_table(calibrations)),
        "calibration.png": draw,
    }
    if pairs := _measured_and_fitted(calibrations):
        writers["curves.csv"] = partial(write_curves, pairs=pairs)
    if any(calibration.local for calibration in calibrations):
        writers["local.csv"] = lambda path: write_csv(path, *_local_table(calibrations))
    if isinstance(result, Plate) and result.replicates:
        writers["replicates.csv"] = lambda path: write_csv(path, *plate_rows(result))
    return writers


def estimate_files(estimates: Sequence[Estimate], case: Case, command: str) -> Writers:
    """Return the writers of the estimates' report, tables and plot. The report shows `command`."""

    def draw(path: Path) -> None:
        from ..plots.fits import draw_estimates

        draw_estimates(estimates, case, path)

    writers: Writers = {
        "report.html": lambda path: save_report(estimates, path, command),
        "estimate.csv": lambda path: write_csv(path, *_estimates_table(estimates)),
        "estimate.png": draw,
    }
    if pairs := _measured_and_fitted(estimates):
        writers["curves.csv"] = partial(write_curves, pairs=pairs)
    if replicates := Estimates(estimates).replicates:
        writers["replicates.csv"] = lambda path: write_csv(path, *replicates_rows(replicates, case))
    return writers


def _measured_and_fitted(fits: Sequence[Calibration] | Sequence[Estimate]) -> list[tuple[Curve, Curve]]:
    return [pair for fit in fits for pair in zip(fit.measured, fit.fitted, strict=True)]


def _rounded_cells(parameter: Parameter | None) -> list[float | None]:
    """Return a value and its interval's ends, rounded as in the report but as numbers. What is missing is None."""
    if parameter is None:
        return [None, None, None]
    return [None if text is None else float(text) for text in summaries.round_parameter(parameter)]


def _constants_table(calibrations: Sequence[Calibration]) -> summaries.Table:
    # Programs read this table, and count on a number for each constant that was fitted.
    units, samples = in_common_units(calibrations, with_failed=True)
    signal_unit = next(calibration.unit for calibration in calibrations if calibration.parameters)
    header = ["sample", "curves"]
    for name, unit in units.items():
        header += [f"{name} [{unit}]", f"{name} lower [{unit}]", f"{name} upper [{unit}]"]
    header += [f"rms residual [{signal_unit}]", f"chi-square [({signal_unit})^2]", "reduced chi-square", "warnings"]
    # A line's sensitivity is among its constants already.
    limits = {
        name: values for name, values in limit_columns(calibrations).items() if name.partition(" [")[0] not in units
    }
    header += ["quality", "reasons", "chemistry", *limits]
    rows = []
    for calibration, constants, *figures in zip(calibrations, samples, *limits.values(), strict=True):
        cells = [cell for name in units for cell in _rounded_cells(constants.get(name))]
        for misfit in (calibration.rms_residual, calibration.chi_square, calibration.reduced_chi_square):
            cells.append(float(f"{misfit:.3g}") if misfit else misfit)
        verdict = [calibration.quality, " ".join(calibration.reasons), calibration.chemistry]
        rows.append(
            [calibration.name, len(calibration.measured), *cells, " ".join(calibration.warnings), *verdict, *figures]
        )
    return header, rows


def _local_table(calibrations: Sequence[Calibration]) -> summaries.Table:
    rows = []
    for calibration in calibrations:
        for name, by_curve in summaries.local_values(calibration).items():
            for curve, parameter in by_curve.items():
                rows.append([calibration.name, curve, name, parameter.unit, *_rounded_cells(parameter)])
    return ["sample", "curve", "parameter", "unit", "value", "lower", "upper"], rows


def _estimates_table(estimates: Sequence[Estimate]) -> summaries.Table:
    """Return a row for each run, with its numbers in SI, and again in the molar unit that suits the median run."""
    measured = [estimate.concentration for estimate in estimates if estimate.concentration]
    bounds = [end for estimate in estimates for end in estimate.interval if end]
    factor, lab_unit = summaries.lab_scale(measured or bounds, CONCENTRATION)
    names = ("concentration", "standard_error", "lower", "upper")
    header = ["run", "status", *(f"{name} [{CONCENTRATION}]" for name in names), "warnings", "statement", "sample"]
    header += [*(f"{name} [{lab_unit}]" for name in names), "dilution", "replicate"]
    rows = []
    for estimate in estimates:
        numbers = [estimate.concentration, estimate.standard_error, *estimate.interval]
        lab_numbers = [None if number is None else factor * number for number in numbers]
        texts = [" ".join(estimate.warnings), estimate.statement, estimate.sample]
        rows.append(
            [estimate.name, estimate.status, *numbers, *texts, *lab_numbers, estimate.dilution, estimate.replicate]
        )
    return header, rows
