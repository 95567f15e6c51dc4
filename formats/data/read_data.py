"""Measured data, from whichever reader a file belongs to, or from memory."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...model.errors import InputError
from ...model.response import Curve, Data, Response
from .archives import Allowance, unpacked
from .read_options import ReadOptions
from .readers import biacore, carterra, gator, octet, octet_fits, pairs, table, titration, unsupported
from .readers.reader import Reader
from .sample_sheet import listed
from .selection import choose, without_asides
from .source import NoCurvesError, Source
from .tables.curves import read_sheets
from .tables.memory import as_sheet

#: Asked in this order. The general table reader takes whatever is left, so it stays last.
READERS: tuple[Reader, ...] = (octet, biacore, gator, octet_fits, carterra, unsupported, pairs, titration, table)
_DATA_SUFFIXES = (".frd", ".csv", ".tsv", ".txt", ".dat", ".asc", ".xls", ".xlsx", ".xlsm", ".xlsb", ".ods")


def read_data(source: Any, options: ReadOptions | None = None) -> Data:
    """Read an instrument's export, a table, a folder or archive of these, a data frame, a dict of columns, or arrays.

    Arrays are a pair (times, values[time, sensor]), or one array whose first column is time.
    """
    return read_all([source], options)


def read_all(sources: Sequence[Any], options: ReadOptions | None = None) -> Data:
    """Several sources as one. Numbers in `options.curves` and `options.sensors` count within each."""
    options = options or ReadOptions()
    return merged(choose([_read(source, options) for source in sources], options))


def _read(source: Any, options: ReadOptions) -> Data:
    if isinstance(source, Data):
        return source
    if isinstance(source, Response):
        return Data("response", tuple(source.curves()))
    if not isinstance(source, str | os.PathLike):
        return read_sheets("data", [as_sheet(source)], options)
    whole = Source(str(source), Path(source), options.encoding)
    files = unpacked(whole, Allowance())
    if len(files) == 1:
        return _reader(files[0]).read(files[0], options)
    return _read_bundle(whole.name, files, options)


def _reader(file: Source) -> Reader:
    return next(reader for reader in READERS if reader.owns(file))


def _read_bundle(name: str, files: list[Source], options: ReadOptions) -> Data:
    """A file that holds no curves is passed over, but one with a fault is not."""
    found, passed, reason = list[Data](), list[str](), ""
    # Beside an Octet's own files, its software's exports would repeat the curves.
    suffixes = (".frd",) if any(file.path.suffix.lower() == ".frd" for file in files) else _DATA_SUFFIXES
    for file in files:
        try:
            if file.path.suffix.lower() not in _DATA_SUFFIXES:
                raise NoCurvesError(f"{file.name}: has none of the endings {' '.join(_DATA_SUFFIXES)}.")
            reader = _reader(file)
            if file.path.suffix.lower() not in suffixes and reader in (octet_fits, pairs):
                raise NoCurvesError
            found.append(reader.read(file, options))
        except NoCurvesError as error:
            passed.append(file.path.name)
            reason = str(error) if file.path.suffix.lower() in _DATA_SUFFIXES or not reason else reason
    if not found:
        raise InputError(f"{name}: holds no file of curves. {reason}".strip())
    if any(data.curves for data in found):
        passed += [Path(data.source).name for data in found if not data.curves]
        found = [data for data in found if data.curves]
    data = merged(found)
    passed = [own for own in passed if own not in (gator.STEPS, gator.WELLS)]
    notes = [f"Passed over the files that hold no curves, or repeat them: {listed(passed)}."] * bool(passed)
    if len(found) > 3:
        usable = without_asides(data.curves)
        lead = f"Read {len(found)} files in {name}, with {len(usable)} curves. The first: {data.notes[0]}"
        data = replace(data, notes=(lead, *(note for note in data.notes if not note.startswith("Read " + name))))
    return replace(data, source=name, notes=(*data.notes, *notes))


def merged(parts: Sequence[Data]) -> Data:
    """Each curve keeps its `file`. A name that several files use gets the file's before it."""
    if len(parts) == 1:
        return parts[0]
    counts = Counter(name for data in parts for name in {curve.name for curve in data.curves})
    stems, sources = Counter(_stem(data.source) for data in parts), Counter(data.source for data in parts)
    curves: list[Curve] = []
    for number, data in enumerate(parts, 1):
        file = f"{data.source} {number}" if sources[data.source] > 1 else data.source
        stem = _stem(file) if stems[_stem(data.source)] == 1 else f"{Path(file).parent.name} {_stem(file)}".strip()
        for curve in data.curves:
            name = f"{stem} {curve.name}" if counts[curve.name] > 1 else curve.name
            curves.append(replace(curve, name=name, file=curve.file or file))
    notes = dict.fromkeys(note for data in parts for note in data.notes)
    titrations = tuple(own for data in parts for own in data.titrations)
    return Data(f"{parts[0].source} and {len(parts) - 1} more", tuple(curves), tuple(notes), titrations)


def _stem(source: str) -> str:
    path = Path(source.removesuffix(".gz"))
    return path.stem if path.suffix.lower() in _DATA_SUFFIXES else path.name
