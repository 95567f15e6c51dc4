"""Files that hold other files: folders, zip archives and gzip. Nothing is unpacked to disk."""

import gzip
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from ...model.errors import InputError
from .source import MAX_BYTES, Source

MAX_FILES = 5000
MAX_DEPTH = 3
# What the zip of a workbook holds, and a folder of this program's results.
_WORKBOOK = re.compile(r"xl/workbook\.(xml|bin)|content\.xml")
_RESULTS = ("calibration.json", "estimate.json")


class Allowance:
    """What one source may still unpack to, over all the archives within it."""

    def __init__(self) -> None:
        self.bytes, self.files = 2 * MAX_BYTES, MAX_FILES

    def take(self, stream: io.BufferedIOBase | zipfile.ZipExtFile, name: str) -> bytes:
        """Sizes that an archive states may be false, so the read itself is bounded."""
        most = min(self.bytes, MAX_BYTES)
        if len(content := stream.read(most + 1)) > most:
            raise InputError(
                f"{name}: unpacks to over the size limit of {MAX_BYTES / 1e6:g} MB for a file, or "
                f"{2 * MAX_BYTES / 1e6:g} MB in all. Unpack it yourself, and give only the files of one run."
            )
        self.bytes -= len(content)
        return content

    def count(self, files: int, name: str) -> None:
        self.files -= files
        if self.files < 0:
            raise InputError(f"{name}: holds more than the limit of {MAX_FILES:,} files. Give the folder of one run.")


def unpacked(source: Source, allowance: Allowance, depth: int = 0) -> list[Source]:
    """The plain files in a source, in order of name. A plain file gives just itself."""
    if source.content is None and source.path.is_dir():
        inner = _folder(source, allowance)
    elif source.raw.startswith(b"\x1f\x8b"):
        with _damage(source), gzip.GzipFile(fileobj=io.BytesIO(source.raw)) as stream:
            path = source.path.with_suffix("") if source.path.suffix.lower() == ".gz" else source.path
            inner = [Source(source.name, path, source.encoding, allowance.take(stream, source.name), source.members)]
    elif source.raw.startswith((b"PK\x03\x04", b"PK\x05\x06")) and (members := _zip(source, allowance)) is not None:
        inner = [Source(str(path), path, source.encoding, content, members) for path, content in members.items()]
    else:
        return [source]
    if depth > MAX_DEPTH:
        raise InputError(f"{source.name}: has archives within archives, over {MAX_DEPTH} deep. Unpack it yourself.")
    inner.sort(key=lambda own: _natural(str(own.path)))
    return [file for own in inner for file in (unpacked(own, allowance, depth + 1) if _packed(own) else [own])]


def _packed(source: Source) -> bool:
    """By name where a file would have to be read for it, since a folder may hold anything."""
    return source.content is not None or source.path.suffix.lower() in (".gz", ".zip")


def _natural(text: str) -> list[tuple[int, str]]:
    """Sorts run2 before run10."""
    return [(len(part) * part.isdigit(), part) for part in re.split(r"(\d+)", text.lower())]


def _hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name == "__MACOSX"


def _folder(source: Source, allowance: Allowance) -> list[Source]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check the path.")

    paths: list[Path] = []
    for folder, folders, names in os.walk(source.path, onerror=refuse):
        here = Path(folder)
        folders[:] = [n for n in folders if not _hidden(n) and not any((here / n / own).exists() for own in _RESULTS)]
        allowance.count(len(names), source.name)
        paths += [here / name for name in names if not _hidden(name) and (here / name).is_file()]
    return [Source(str(path), path, source.encoding) for path in paths]


def _zip(source: Source, allowance: Allowance) -> dict[Path, bytes] | None:
    """None for a workbook, which is a zip too, and for an instrument's own project."""
    if source.path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".ods", ".docx", ".pptx", ".cxw"):
        return None
    with _damage(source), zipfile.ZipFile(io.BytesIO(source.raw)) as archive:
        if any(_WORKBOOK.fullmatch(name) for name in archive.namelist()):
            return None
        allowance.count(len(archive.infolist()), source.name)
        members = {}
        for member in archive.infolist():
            parts = [part for part in PurePosixPath(member.filename.replace("\\", "/")).parts if part.strip("./")]
            if member.is_dir() or not parts or any(map(_hidden, parts)):
                continue
            if member.flag_bits & 1:
                raise InputError(f"{source.name}: has a password. Unpack it yourself, and give the folder.")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # Python unpacks the other methods in one piece, which no cap could bound.
                raise InputError(f"{source.name}: is packed by an unusual method. Unpack it, and give the folder.")
            with archive.open(member) as stream:
                members[source.path.joinpath(*parts)] = allowance.take(stream, source.name)  # type: ignore[arg-type]
        return members


@contextmanager
def _damage(source: Source) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, gzip and zlib have a dozen types for a damaged file
        raise InputError(f"{source.name}: is a damaged archive ({error}). Copy or pack it again.") from None
