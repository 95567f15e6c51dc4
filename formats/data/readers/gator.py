"""Reads a Gator run: a CSV file for each assay and channel, and two .ini files with the steps and the wells."""

import configparser
import re
from dataclasses import replace

import numpy as np

from ....model.errors import InputError
from ....model.response import Curve, Data, Stated
from ..read_options import ReadOptions
from ..source import Source
from ..tables.curves import SetAside, given_time_zero, prefixing_errors, read_sheets, summary_note
from ..tables.sheets import Sheet, previews, with_header
from .cycles import BLI_UNIT, Step, StepKind, cycle_curves

STEPS_FILE = "ExperimentStep.ini"
WELLS_FILE = "Setting.ini"

# The name of a channel's file: "Assay_1_Channel3".
_CHANNEL_FILE = re.compile(r"Assay_(?P<assay>\d{1,4})_Channel(?P<channel>\d{1,2})", re.I)
# The key of a step, in lower case: "step4".
_STEP_KEY = re.compile(r"step\d+")
# The key of a well past the 96th, in lower case: "well97", "well384".
_WELL_PAST_96 = re.compile(r"well(9[7-9]|\d{3})")
# The cycle in a curve's name: " cycle 101".
_CYCLE_IN_NAME = re.compile(r" cycle \d+")

#: The instrument's codes for the kinds of step, and for the types of well that hold buffer.
_STEP_KINDS: dict[int, StepKind] = {0: "baseline", 1: "loading", 2: "association", 3: "dissociation"}
_BUFFER_WELL_TYPES = (4, 10)
#: The instrument's names for units, in lower case.
_MOLAR_UNITS = {"pm": "pM", "nm": "nM", "um": "uM", "μm": "uM", "µm": "uM", "mm": "mM", "m": "M"}
_MASS_UNITS = {"ngml": "ng/mL", "ugml": "ug/mL", "mgml": "mg/mL"}
#: A plate of 96 wells. They are numbered from 1 down each column, and each channel dips into one row.
_PLATE_ROWS = 8
_PLATE_COLUMNS = 12
#: The second assay's cycles count from 101, and so on, so that no two assays share a cycle's number.
_CYCLES_PER_ASSAY = 100
#: How many characters of the parser's complaint a message quotes.
_MAX_QUOTED = 80


def recognises(source: Source) -> bool:
    """Return whether the file has the header of a Gator channel, which starts with FinalValue and Time."""
    return _channel_sheet(source) is not None


def read(source: Source, options: ReadOptions) -> Data:
    """Return a channel's cycles in nm, or its whole trace as one curve if the .ini files are not beside it."""
    sheet = _channel_sheet(source)
    assert sheet
    # The steps are on the instrument's clock, so the trace must stay on it for now.
    data = read_sheets(source.name, [sheet], replace(options, time_zero=None))
    time_zero = given_time_zero(options)
    trace = data.curves[0]
    if isinstance(trace, SetAside):
        raise InputError(trace.reason)
    table_notes = data.notes[1:]  # without the summary

    file_name = _CHANNEL_FILE.search(source.stem)
    steps_file = source.sibling(STEPS_FILE)
    wells_file = source.sibling(WELLS_FILE)
    if not (file_name and steps_file and wells_file):
        times = trace.times - (time_zero or 0.0)
        curve = Curve(source.stem, times, trace.values, BLI_UNIT, stated=Stated(tip=True))
        note = (
            f"Found no steps or wells for it. They come from {STEPS_FILE} and {WELLS_FILE}, "
            "if the Gator's folder is whole."
        )
        return Data(source.name, (curve,), (summary_note(source.name, "a Gator channel", [curve]), *table_notes, note))

    assay = int(file_name["assay"])
    channel = int(file_name["channel"])
    steps = _cut_into_steps(trace, steps_file, wells_file, assay, channel)
    with prefixing_errors(source.name):
        curves = cycle_curves(f"Channel {channel}", steps, time_zero, first_cycle=_CYCLES_PER_ASSAY * (assay - 1) + 1)
        if not curves:
            raise InputError(f"has no samples in an association step of {STEPS_FILE}. Copy the run's folder again.")
    if len(curves) == 1:
        name = _CYCLE_IN_NAME.sub("", curves[0].name, count=1)
        curves = [replace(curves[0], name=f"Assay {assay} {name}")]
    note = (
        f"Took each association from {STEPS_FILE}, with the baseline before it and the dissociation after it, and "
        f"the wells from {WELLS_FILE}."
    )
    return Data(source.name, tuple(curves), (summary_note(source.name, "a Gator channel", curves), note, *table_notes))


def _channel_sheet(source: Source) -> Sheet | None:
    """Return the signal and the times of a channel's file, with their units, or None if it is no such file."""
    for sheet, rows in previews(source):
        for line, cells in rows:
            if [cell.lower() for cell in cells[:2]] == ["finalvalue", "time"]:
                # Its rows have more cells than its header.
                return with_header(sheet, line, [f"FinalValue [{BLI_UNIT}]", "Time [s]"], drop_extra_cells=True)
    return None


def _read_section(ini_file: Source, name: str) -> dict[str, str]:
    """Return the entries of a section, with their keys in lower case. A missing section has none."""
    parser = configparser.ConfigParser(strict=False, interpolation=None, allow_no_value=True, delimiters="=")
    entries: dict[str, str] = {}
    try:
        parser.read_string("\n".join(line.strip() for line in ini_file.text.splitlines()))
        for section in parser:
            if section.lower() == name.lower():
                entries |= {key: value or "" for key, value in parser[section].items()}
    except configparser.Error as error:
        complaint = str(error)[:_MAX_QUOTED]
        raise InputError(f"{ini_file.name}: is damaged ({complaint}). Copy it from the instrument again.") from None
    return entries


def _cut_into_steps(trace: Curve, steps_file: Source, wells_file: Source, assay: int, channel: int) -> list[Step]:
    """Cut a channel's trace into its assay's steps. A step's entry is a plate's column, a start, a stop and a kind."""
    plate = _read_section(wells_file, "SampleKinetics")
    # A larger plate has 16 rows, of which the channels reach every second one. Type 0 is a well that is not used.
    if any(_WELL_PAST_96.fullmatch(key) and not entry.startswith("0,") for key, entry in plate.items()):
        raise InputError(f"{wells_file.name}: has over 96 wells, which are not read. Move it away, and pass --samples.")
    steps: list[Step] = []
    for key, entry in _read_section(steps_file, f"Experiment{assay}").items():
        if not _STEP_KEY.fullmatch(key):
            continue
        try:
            column, start, stop, code = map(float, entry.split(",")[:4])
            is_on_plate = column.is_integer() and 0 <= column < _PLATE_COLUMNS
            if not (is_on_plate and 0 <= start <= stop < np.inf and code.is_integer()):
                raise ValueError(entry)
        except ValueError:
            raise InputError(f"{steps_file.name}: {key} of assay {assay} is damaged. Copy the file again.") from None
        kind = _STEP_KINDS.get(int(code), "other")
        # The data point at a switch is the last of the step before it. The first step also takes all before its start.
        in_step = trace.times <= stop
        if steps:
            in_step &= trace.times > start
        step = Step(kind, start, stop, trace.times[in_step], trace.values[in_step])
        if kind in ("loading", "association"):
            well_name, concentration = _read_well(wells_file, plate, _PLATE_ROWS * int(column) + channel)
            step = replace(step, well_name=well_name, concentration=concentration)
        steps.append(step)
    return steps


def _read_well(wells_file: Source, plate: dict[str, str], number: int) -> tuple[str, str | None]:
    """Return a well's name, and its concentration as text or None.

    Its entry has its type, mass concentration, molecular weight, molar concentration, a remark and its name. A number
    that was not given is blank or -1.
    """
    fields = plate.get(f"well{number}", "").split(",", 5)
    try:
        well_type, by_mass, _, molar = (float(field or -1) for field in fields[:4])
        if not np.isfinite([by_mass, molar]).all():
            raise ValueError(fields)
    except ValueError:
        raise InputError(f"{wells_file.name}: Well{number} is missing or damaged. Copy the file again.") from None
    name = " ".join(fields[-1].split()) if len(fields) > 4 else ""
    if molar < 0 and by_mass < 0:
        return name, "0 nM" if well_type in _BUFFER_WELL_TYPES else None
    if molar < 0 or (molar == 0 and by_mass > 0):
        return name, _with_plate_unit(by_mass, plate.get("concentrationunit", ""), _MASS_UNITS)
    return name, _with_plate_unit(molar, plate.get("molarconcentrationunit", ""), _MOLAR_UNITS)


def _with_plate_unit(value: float, written_unit: str, spellings: dict[str, str]) -> str:
    return f"{value:g} {spellings.get(written_unit.lower(), written_unit)}".strip()
