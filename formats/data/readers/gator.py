"""A Gator run: a CSV file for each assay and channel, and two .ini files with the steps and the wells."""

import configparser
import re
from dataclasses import replace

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.curves import SetAside, naming, read_sheets, summary, time_zero
from ..tables.sheets import Sheet, openings, with_header
from .cycles import UNIT, Kind, Step, cycle_curves

STEPS, WELLS = "ExperimentStep.ini", "Setting.ini"
_FILE = re.compile(r"Assay_(\d{1,4})_Channel(\d{1,2})", re.I)
_KINDS: dict[int, Kind] = {0: "baseline", 1: "loading", 2: "association", 3: "dissociation"}
_MOLAR = {"pm": "pM", "nm": "nM", "um": "uM", "μm": "uM", "µm": "uM", "mm": "mM", "m": "M"}
_BY_MASS = {"ngml": "ng/mL", "ugml": "ug/mL", "mgml": "mg/mL"}
_BUFFERS = (4, 10)  # types of well


def _sheet(source: Source) -> Sheet | None:
    for sheet, rows in openings(source):
        for line, cells in rows:
            if [cell.lower() for cell in cells[:2]] == ["finalvalue", "time"]:
                # Its rows have more cells than its header.
                return with_header(sheet, line, [f"FinalValue [{UNIT}]", "Time [s]"], cut=True)
    return None


def owns(source: Source) -> bool:
    return _sheet(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    sheet, place = _sheet(source), _FILE.search(source.path.stem)
    assert sheet
    data, zero = read_sheets(source.name, [sheet], replace(options, time_zero=None)), time_zero(options)
    if isinstance(whole := data.curves[0], SetAside):
        raise InputError(whole.reason)
    steps, wells = source.beside(STEPS), source.beside(WELLS)
    if not (place and steps and wells):
        curve = Curve(source.path.stem, whole.times - (zero or 0.0), whole.values, UNIT, stated=Stated(tip=True))
        note = f"Found no steps or wells for it. They come from {STEPS} and {WELLS}, if the Gator's folder is whole."
        return Data(source.name, (curve,), (summary(source.name, "a Gator channel", [curve]), *data.notes[1:], note))
    assay, channel = int(place[1]), int(place[2])
    stays = _steps(steps, wells, assay, channel, whole)
    with naming(source.name):
        curves = cycle_curves(f"Channel {channel}", stays, zero, first=100 * (assay - 1) + 1)
        if not curves:
            raise InputError(f"has no samples in an association step of {STEPS}. Copy the run's folder again.")
    if len(curves) == 1:
        name = re.sub(r" cycle \d+", "", curves[0].name, count=1)
        curves = [replace(curves[0], name=f"Assay {assay} {name}")]
    notes = (
        summary(source.name, "a Gator channel", curves),
        f"Took each association from {STEPS}, with the baseline before it and the dissociation after it, and "
        f"the wells from {WELLS}.",
    )
    return Data(source.name, tuple(curves), (*notes, *data.notes[1:]))


def _section(source: Source, name: str) -> dict[str, str]:
    """Keys are in lower case."""
    parser = configparser.ConfigParser(strict=False, interpolation=None, allow_no_value=True, delimiters="=")
    try:
        parser.read_string("\n".join(line.strip() for line in source.decoded[0].splitlines()))
        return {key: value or "" for own in parser if own.lower() == name.lower() for key, value in parser[own].items()}
    except configparser.Error as error:
        raise InputError(f"{source.name}: is damaged ({str(error)[:80]}). Copy it from the instrument again.") from None


def _steps(steps: Source, wells: Source, assay: int, channel: int, whole: Curve) -> list[Step]:
    """Each line gives a column of the plate, a start, a stop and a kind."""
    plate, found = _section(wells, "SampleKinetics"), list[Step]()
    # The plate has 8 rows, or else 16, of which the channels reach every second one.
    if any(re.fullmatch(r"well(9[7-9]|\d{3})", key) and not own.startswith("0,") for key, own in plate.items()):
        raise InputError(f"{wells.name}: has over 96 wells, which are not read. Move it away, and pass --samples.")
    for key, text in _section(steps, f"Experiment{assay}").items():
        if not re.fullmatch(r"step\d+", key):
            continue
        try:
            column, start, stop, code = map(float, text.split(",")[:4])
            if not (0 <= start <= stop < np.inf and 0 <= column < 12 and column.is_integer() and code.is_integer()):
                raise ValueError(text)
        except ValueError:
            raise InputError(f"{steps.name}: {key} of assay {assay} is damaged. Copy the file again.") from None
        kind = _KINDS.get(int(code), "other")
        # The sample at a switch is the last of the step before it.
        rows = ((whole.times > start) | (not found)) & (whole.times <= stop)
        well = _well(wells, plate, 8 * int(column) + channel) if kind in ("loading", "association") else ()
        found.append(Step(kind, start, stop, whole.times[rows], whole.values[rows], *well))
    return found


def _well(wells: Source, plate: dict[str, str], number: int) -> tuple[str, str | None]:
    """Its type, mass concentration, molecular weight, molar concentration, a remark and its name."""
    fields = plate.get(f"well{number}", "").split(",", 5)
    try:
        kind, mass, _, molar = (float(own or -1) for own in fields[:4])
        if not np.isfinite([mass, molar]).all():
            raise ValueError(fields)
    except ValueError:
        raise InputError(f"{wells.name}: Well{number} is missing or damaged. Copy the file again.") from None
    name = " ".join(fields[-1].split()) if len(fields) > 4 else ""
    if molar < 0 and mass < 0:
        return name, "0 nM" if kind in _BUFFERS else None
    by_mass = molar <= 0 < mass or molar < 0
    written = plate.get("concentrationunit" if by_mass else "molarconcentrationunit", "")
    unit = (_BY_MASS if by_mass else _MOLAR).get(written.lower(), written)
    return name, f"{mass if by_mass else molar:g} {unit}".strip()
