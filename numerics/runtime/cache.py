"""Where compiled code and reductions are kept, and seals that tell whether they are still as they were written.

A sealed entry is all the files in a folder whose names start alike. Damaged machine code crashes or gives wrong
numbers, so an entry is checked before it is loaded.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

if TYPE_CHECKING:
    from filelock import FileLock

_DIGEST = 32


@cache
def cache_folder() -> Path:
    """$FLOWSENSE_CACHE or the user's cache folder; a temporary one if that cannot be written."""
    folder = Path(os.environ.get("FLOWSENSE_CACHE") or platformdirs.user_cache_dir("flowsense")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="flowsense-"))
    return folder


@cache
def digest_of_sources(*folders: Path) -> str:
    """A digest of all Python files in and under these folders, for the cache keys of what their code makes."""
    paths = (path for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def remembered(shelf: str, key: str, make: Callable[[], bytes], room: float = 2e8) -> bytes:
    """From the cache, or else made and kept there. A shelf that outgrows its `room`, in bytes, loses its oldest.

    Such an entry is one file that starts with its own digest and appears whole, and so it needs no lock.
    """
    path = cache_folder() / shelf / hashlib.sha256(key.encode()).hexdigest()[:32]
    with suppress(OSError):
        if hashlib.sha256((stored := path.read_bytes())[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    content = make()
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        scratch = path.with_suffix(f".{os.urandom(6).hex()}")
        scratch.write_bytes(hashlib.sha256(content).digest() + content)
        make_room(scratch.replace(path), room)
    return content


def make_room(newest: Path, room: float) -> None:
    """Remove the oldest files beside this one, until all fit."""
    with suppress(OSError):
        others = [(entry.stat(), entry) for entry in os.scandir(newest.parent) if entry.name[0] != "."]
        for status, entry in sorted(others, key=lambda own: -own[0].st_mtime):
            if (room := room - status.st_size) < 0 and entry.name != newest.name:
                Path(entry).unlink()


def folder_lock(folder: Path) -> "FileLock":
    """Whoever seals or discards holds this. The system frees it when its holder dies."""
    from filelock import FileLock

    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / "lock")


def _files(folder: Path, entry: str) -> list[Path]:
    return [folder / name for name in sorted(os.listdir(folder)) if name.startswith(entry)]  # noqa: PTH208


def _seal_path(folder: Path, entry: str) -> Path:
    return folder / f"seal-{entry}"


def _digests(folder: Path, entry: str) -> bytes:
    lines = (f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in _files(folder, entry))
    return "".join(lines).encode()


def seal(folder: Path, entry: str) -> None:
    _remove(path := _seal_path(folder, entry))
    path.write_bytes(_digests(folder, entry))


def is_intact(folder: Path, entry: str) -> bool:
    try:
        return _seal_path(folder, entry).read_bytes() == _digests(folder, entry)
    except OSError:
        return False


def discard_if_damaged(folder: Path, entry: str) -> None:
    """Remove an entry that is unfinished or changed, so that it is compiled again."""
    if not is_intact(folder, entry):
        for path in (*_files(folder, entry), _seal_path(folder, entry)):
            _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
