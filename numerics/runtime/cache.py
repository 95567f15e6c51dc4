"""The cache folder, where compiled code and reductions are kept, and the checks that they are still as written.

Damaged machine code crashes or gives wrong numbers, so an entry is checked before it is loaded. There are two kinds.
What we write ourselves goes through `remembered`, as one file that holds its own digest. What another library writes,
as FFCx and numba do, is all the files in a folder whose names start alike, and gets a seal: a list of their digests.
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

#: The length of a SHA-256 digest.
_DIGEST_BYTES = 32
#: How large a subfolder of remembered entries may grow, in bytes. It trades disk space against making them again.
_DEFAULT_ROOM = 2e8


@cache
def cache_folder() -> Path:
    """Return $FLOWSENSE_CACHE or the user's cache folder, or a temporary folder if that cannot be written."""
    folder = Path(os.environ.get("FLOWSENSE_CACHE") or platformdirs.user_cache_dir("flowsense")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="flowsense-"))
    return folder


@cache
def digest_of_sources(*folders: Path) -> str:
    """Return a digest of all Python files in and under these folders, for the cache keys of what their code makes."""
    paths = (path for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def remembered(subfolder: str, key: str, make: Callable[[], bytes], room: float = _DEFAULT_ROOM) -> bytes:
    """Return the bytes that the cache holds under `key`. If they are missing or damaged, `make` them and keep them.

    A subfolder that outgrows its `room`, in bytes, loses its oldest entries. An entry is one file that starts with its
    own digest and appears whole, so processes can share the cache without a lock.
    """
    path = cache_folder() / subfolder / hashlib.sha256(key.encode()).hexdigest()[:32]
    with suppress(OSError):
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            return content
    content = make()
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        scratch = path.with_suffix(f".{os.urandom(6).hex()}")
        scratch.write_bytes(hashlib.sha256(content).digest() + content)
        scratch.replace(path)
        make_room(path, room)
    return content


def make_room(newest: Path, room: float) -> None:
    """Remove the oldest files beside `newest`, until all fit in `room` bytes. That file and hidden ones stay."""
    with suppress(OSError):
        entries = [entry for entry in os.scandir(newest.parent) if not entry.name.startswith(".")]
        for entry in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
            room -= entry.stat().st_size
            if room < 0 and entry.name != newest.name:
                Path(entry).unlink()


def folder_lock(folder: Path) -> "FileLock":
    """Return the lock to hold while sealing or discarding in a folder. The system frees it when its holder dies."""
    from filelock import FileLock

    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / "lock")


def seal(folder: Path, entry: str) -> None:
    """Record the digests of the files whose names start with `entry`, once they are complete."""
    path = _seal_path(folder, entry)
    _remove(path)
    path.write_bytes(_digests(folder, entry))


def is_intact(folder: Path, entry: str) -> bool:
    """Return whether an entry was sealed, and its files are still as they were then."""
    try:
        return _seal_path(folder, entry).read_bytes() == _digests(folder, entry)
    except OSError:
        return False


def discard_if_damaged(folder: Path, entry: str) -> None:
    """Remove an entry that is unfinished or changed, so that it is compiled again."""
    if not is_intact(folder, entry):
        for path in (*_files(folder, entry), _seal_path(folder, entry)):
            _remove(path)


def _files(folder: Path, entry: str) -> list[Path]:
    return [folder / name for name in sorted(os.listdir(folder)) if name.startswith(entry)]  # noqa: PTH208


def _seal_path(folder: Path, entry: str) -> Path:
    return folder / f"seal-{entry}"


def _digests(folder: Path, entry: str) -> bytes:
    lines = (f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in _files(folder, entry))
    return "".join(lines).encode()


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
