"""Lists the files within folders, zip archives and gzip files. Nothing is unpacked to disk."""

import gzip
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from ...model.errors import InputError
from .source import MAX_BYTES, Source

#: The most files in one source, and how deep its archives may nest. They stop a wrong path or a hostile archive, and
#: are meant to be far above what one run needs.
MAX_FILES = 5000
MAX_DEPTH = 3

_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty archive's
_ZIP_ENCRYPTED_FLAG = 1
#: Workbooks, other documents and a Creoptix project are zips too, but are not unpacked.
_DOCUMENT_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".ods", ".docx", ".pptx", ".cxw")
# The file by which a workbook's zip is known, whatever its name: "xl/workbook.xml", or "content.xml" in an ods.
_WORKBOOK_PART = re.compile(r"xl/workbook\.(xml|bin)|content\.xml")
#: A subfolder with one of these files holds this program's results, and is passed over.
_RESULT_FILES = ("calibration.json", "estimate.json")
# A number within a name, which `split` keeps: the "10" of "run10".
_DIGITS = re.compile(r"(\d+)")


class UnpackingBudget:
    """How many more bytes and files one source may unpack to, over all the archives within it."""

    def __init__(self) -> None:
        self.bytes_left = 2 * MAX_BYTES
        self.files_left = MAX_FILES

    def read(self, stream: IO[bytes] | gzip.GzipFile, name: str) -> bytes:
        """Return all of a stream, and charge it to the budget. Raises InputError, with `name`, if it is too long."""
        limit = min(self.bytes_left, MAX_BYTES)
        # Sizes that an archive states may be false, so the read itself is bounded.
        content = stream.read(limit + 1)
        if len(content) > limit:
            raise InputError(
                f"{name}: unpacks to over the size limit of {MAX_BYTES / 1e6:g} MB for a file, or "
                f"{2 * MAX_BYTES / 1e6:g} MB in all. Unpack it yourself, and give only the files of one run."
            )
        self.bytes_left -= len(content)
        return content

    def charge_files(self, count: int, name: str) -> None:
        """Charge `count` files to the budget. Raises InputError, with `name`, if that makes too many."""
        self.files_left -= count
        if self.files_left < 0:
            raise InputError(f"{name}: holds more than the limit of {MAX_FILES:,} files. Give the folder of one run.")


def unpack(source: Source, budget: UnpackingBudget, depth: int = 0) -> list[Source]:
    """Return the plain files in a folder or archive, in order of name. A plain file gives just itself.

    Archives within it are unpacked too, and `depth` counts how many this one lies within. Raises InputError if an
    archive is damaged, nested too deep, or over the `budget`.
    """
    contents = _contents(source, budget)
    if contents is None:
        return [source]
    if depth > MAX_DEPTH:
        raise InputError(f"{source.name}: has archives within archives, over {MAX_DEPTH} deep. Unpack it yourself.")
    files = []
    for file in sorted(contents, key=_natural_order):
        if _may_be_archive(file):
            files += unpack(file, budget, depth + 1)
        else:
            files.append(file)
    return files


def _contents(source: Source, budget: UnpackingBudget) -> list[Source] | None:
    """Return the files in a folder or an archive, or None if the source is neither."""
    if source.content is None and source.path.is_dir():
        return _folder_contents(source, budget)
    if source.raw.startswith(_GZIP_SIGNATURE):
        return [_gzip_content(source, budget)]
    if source.raw.startswith(_ZIP_SIGNATURES):
        return _zip_contents(source, budget)
    return None


def _may_be_archive(source: Source) -> bool:
    """A file on disk is judged by its name and is not read for this, since a folder may hold anything."""
    return source.content is not None or source.suffix in (".gz", ".zip")


def _natural_order(source: Source) -> list[tuple[int, str]]:
    """Return a key that sorts run2 before run10, since a longer number is a larger one."""
    parts = _DIGITS.split(str(source.path).lower())
    return [(len(part) if part.isdigit() else 0, part) for part in parts]


def _is_hidden(name: str) -> bool:
    """Return whether a name is that of a dot file, an Office lock file, or what macOS adds to a zip."""
    return name.startswith((".", "~$")) or name == "__MACOSX"


def _holds_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in _RESULT_FILES)


def _folder_contents(source: Source, budget: UnpackingBudget) -> list[Source]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check the path.")

    paths: list[Path] = []
    for folder_name, subfolders, file_names in os.walk(source.path, onerror=refuse):
        folder = Path(folder_name)
        # os.walk enters only the subfolders that are left in its list.
        subfolders[:] = [name for name in subfolders if not _is_hidden(name) and not _holds_results(folder / name)]
        budget.charge_files(len(file_names), source.name)
        paths += [folder / name for name in file_names if not _is_hidden(name) and (folder / name).is_file()]
    return [Source(str(path), path, source.encoding) for path in paths]


def _gzip_content(source: Source, budget: UnpackingBudget) -> Source:
    with _reporting_damage(source), gzip.GzipFile(fileobj=io.BytesIO(source.raw)) as stream:
        path = source.path.with_suffix("") if source.suffix == ".gz" else source.path
        return Source(source.name, path, source.encoding, budget.read(stream, source.name), source.archive_files)


def _zip_contents(source: Source, budget: UnpackingBudget) -> list[Source] | None:
    """Return the files in a zip, or None if it is a workbook or another document."""
    if source.suffix in _DOCUMENT_SUFFIXES:
        return None
    files = {}
    with _reporting_damage(source), zipfile.ZipFile(io.BytesIO(source.raw)) as archive:
        if any(_WORKBOOK_PART.fullmatch(name) for name in archive.namelist()):
            return None
        budget.charge_files(len(archive.infolist()), source.name)
        for member in archive.infolist():
            # Parts such as ".." and "/" are dropped, so that every path stays under the archive's.
            parts = [part for part in PurePosixPath(member.filename.replace("\\", "/")).parts if part.strip("./")]
            if member.is_dir() or not parts or any(map(_is_hidden, parts)):
                continue
            if member.flag_bits & _ZIP_ENCRYPTED_FLAG:
                raise InputError(f"{source.name}: has a password. Unpack it yourself, and give the folder.")
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # Python unpacks the other methods in one piece, which no cap could bound.
                raise InputError(f"{source.name}: is packed by an unusual method. Unpack it, and give the folder.")
            with archive.open(member) as stream:
                files[source.path.joinpath(*parts)] = budget.read(stream, source.name)
    return [Source(str(path), path, source.encoding, content, files) for path, content in files.items()]


@contextmanager
def _reporting_damage(source: Source) -> Iterator[None]:
    """Turn whatever a library raises in the block into an InputError that calls the archive damaged."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, gzip and zlib have a dozen types for a damaged file
        raise InputError(f"{source.name}: is a damaged archive ({error}). Copy or pack it again.") from None
