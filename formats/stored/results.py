"""Results on disk: whole files only, and never written over earlier ones."""

import csv
import dataclasses
import io
import json
import math
import os
import platform
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from ...model.case import Case
from ...model.errors import InputError, warn
from ...model.quantities import DENSITY, FLUX
from ...model.response import Curve, Response
from ..cases.write_case import case_document
from ..files import write_text
from ..version import VERSION

FORMAT = 1
EARLIER = "earlier"


def check_writable(folder: Path) -> None:
    """Fail before the work, and not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to ({error.strerror}). Choose another --out.") from None


def make_room(folder: Path, names: Iterable[str]) -> None:
    """Move what stands under these names to a new folder, earlier/1, earlier/2 and so on."""
    check_writable(folder)
    present = [name for name in names if (folder / name).exists()]
    if not present:
        return
    number = 1
    while (aside := folder / EARLIER / str(number)).exists():
        number += 1
    try:
        aside.mkdir(parents=True)
        for name in present:
            (folder / name).rename(aside / name)
    except OSError as error:
        raise InputError(
            f"{folder}: earlier results cannot be moved aside ({error.strerror}). Choose another --out."
        ) from None
    warn(f"Earlier results were moved to {aside}.")


def plain(value: Any) -> Any:
    """A result as JSON can hold it. Infinities and NaN become null, and bulky fields are left out."""
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value) if field.repr}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def json_text(content: dict[str, Any]) -> str:
    return json.dumps({"format": FORMAT, **plain(content)}, indent=2, allow_nan=False) + "\n"


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json_text(content))


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is no readable flowsense result ({error}). Check the path, or remove it.") from None
    if version != FORMAT:
        raise InputError(f"{path}: has format {version}, and this flowsense reads {FORMAT}. Upgrade flowsense.")
    return content


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    write_text(path, csv_text(header, rows))


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return f"{value:.15g}" if math.isfinite(value) else ""
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return text.getvalue()


def write_response(path: Path, response: Response) -> None:
    sensors = (f"{curve.name} [{curve.unit}]" for curve in response.curves())
    write_csv(path, ["time [s]", *sensors], np.column_stack((response.times, response.values)))


def load_response(folder: str | os.PathLike[str]) -> Response:
    """The response that `simulate` wrote to a folder. `load_case(response.info["case"])` gives its case."""
    info, path = read_json(Path(folder) / "run.json"), Path(folder) / "response.csv"
    try:
        with path.open(encoding="utf-8") as file:
            header, table = file.readline(), np.loadtxt(file, delimiter=",", ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: is not as simulate wrote it ({error}). Use read_data for edited files.") from None
    return Response(table[:, 0], table[:, 1:], info, unit=FLUX if FLUX in header else DENSITY)


def save_case(case: Case, path: str | os.PathLike[str]) -> None:
    """Write a case file that `load_case` reads back, with presets and defaults spelt out."""
    document = case_document(case, familiar=True)
    if "mesh" in (chamber := document.get("chamber", {})):
        # The two files can then move together.
        chamber["mesh"] = os.path.relpath(Path(chamber["mesh"]).resolve(), Path(path).resolve().parent)
    write_text(Path(path), tomli_w.dumps(document))


def versions() -> dict[str, str | None]:
    """Of the libraries that are loaded. numba is not used, and its key stays for programs that read it."""
    found = {"flowsense": VERSION, "python": platform.python_version(), "numba": None}
    names = "numpy", "scipy", "llvmlite", "dolfinx", "petsc4py", "mpi4py", "gmsh"
    return found | {name: sys.modules[name].__version__ for name in names if sys.modules.get(name)}


def write_curves(path: Path, pairs: Sequence[tuple[Curve, Curve]]) -> None:
    """Three columns for each measured curve and its fit, since each has its own times."""
    header = [
        name
        for data, _ in pairs
        for name in (f"{data.name} time [s]", f"{data.name} [{data.unit}]", f"{data.name} fit [{data.unit}]")
    ]
    table = np.full((max(len(data.times) for data, _ in pairs), 3 * len(pairs)), np.nan)
    for k, (data, fit) in enumerate(pairs):
        table[: len(data.times), 3 * k : 3 * k + 3] = np.column_stack((data.times, data.values, fit.values))
    # One format for the whole table is ten times as quick as a writer of cells.
    rows = (",".join(["%.7g"] * table.shape[1]) + "\n") * len(table) % tuple(table.ravel().tolist())
    write_text(path, csv_text(header, ()) + rows.replace("nan", ""))
