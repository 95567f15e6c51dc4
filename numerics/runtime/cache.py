"""The cache folder, where compiled code and reductions are kept, and the checks that they are still as written.

Damaged machine code crashes or gives wrong numbers, so an entry is checked before it is loaded. There are two kinds.
What we write ourselves goes through `remembered`, as one file that holds its own digest. What another library writes,
as FFCx and numba do, is all the files in a folder whose names start alike, and gets a seal: a list of their digests.

A subfolder that cannot be written, as in a container or if another user made it, has a temporary stand-in for as long
as the process runs. What can be read in the subfolder still serves.
"""

import atexit
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import platformdirs

#: The length of a SHA-256 digest.
_DIGEST_BYTES = 32
#: How large a subfolder of remembered entries may grow, in bytes. It trades disk space against making them again.
_DEFAULT_ROOM = 2e8
_LOCK_FILE = "lock"
#: The stand-in of each subfolder that has needed one.
_stand_ins: dict[Path, Path] = {}


@cache
def cache_folder() -> Path:
    """Return $FLOWSENSE_CACHE or the user's cache folder. It may be missing, or closed to writing."""
    return Path(os.environ.get("FLOWSENSE_CACHE") or platformdirs.user_cache_dir("flowsense")).absolute()


def readable_folders(folder: Path) -> list[Path]:
    """Return where to look for the entries of a subfolder of the cache: in it, and in its stand-in if it has one."""
    return [folder, _stand_ins[folder]] if folder in _stand_ins else [folder]


def writable_folder(folder: Path) -> Path:
    """Return where to add an entry to a subfolder of the cache: in it if that can be written, or in its stand-in."""
    with suppress(OSError):
        _check_writable(folder)
        return folder
    try:
        return _stand_in(folder)
    except OSError:
        return folder  # The caller's write then fails, and names the cache.


def _check_writable(folder: Path) -> None:
    """Make a folder if it is missing, and raise OSError unless it takes a new file. On a full disk it does not."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(b"probe")


def _stand_in(folder: Path) -> Path:
    """Return the temporary stand-in of a subfolder, and make it if it is missing."""
    if folder not in _stand_ins:
        # The stand-in keeps the subfolder's name, which numba takes for the key.
        _stand_ins.setdefault(folder, Path(tempfile.mkdtemp(dir=_temporary_cache()), folder.name))
    _stand_ins[folder].mkdir(parents=True, exist_ok=True)
    return _stand_ins[folder]


@cache
def _temporary_cache() -> Path:
    """Make the folder for stand-ins, which is removed when the process ends, and say why."""
    folder = Path(tempfile.mkdtemp(prefix="flowsense-"))
    maker = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == maker:  # A forked child leaves it to its parent.
            shutil.rmtree(folder, ignore_errors=True)

    logging.getLogger("flowsense").info(
        "Some or all of the cache %s cannot be written, so a temporary one takes what is missing there. "
        "To keep that for later runs, set $FLOWSENSE_CACHE to another folder.",
        cache_folder(),
    )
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
    folder = cache_folder() / subfolder
    name = hashlib.sha256(key.encode()).hexdigest()[:32]
    for place in readable_folders(folder):
        with suppress(OSError):
            stored = (place / name).read_bytes()
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(content).digest() == digest:
                return content
    content = make()
    with suppress(OSError):
        path = writable_folder(folder) / name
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


@contextmanager
def checked_folder(folder: Path, entries_in: Callable[[Path], Iterable[str]]) -> Iterator[Path]:
    """Hold a subfolder of sealed entries for this process alone, with the damaged ones removed from it.

    `entries_in` names the entries of a folder. If the subfolder cannot be written, locked or repaired, its stand-in is
    yielded in its place, with copies of its intact entries. The system frees the lock when its holder dies.

    Raises:
        OSError: If there can be no stand-in either.
    """
    with ExitStack() as held:
        try:
            usable = held.enter_context(_locked_and_repaired(folder, entries_in))
        except OSError:
            usable = held.enter_context(_locked_and_repaired(_stand_in(folder), entries_in, copy_of=folder))
        yield usable


@contextmanager
def _locked_and_repaired(
    folder: Path, entries_in: Callable[[Path], Iterable[str]], copy_of: Path | None = None
) -> Iterator[Path]:
    """Lock a folder, and remove its damaged entries. If it is empty, first fill it from the folder `copy_of`."""
    from filelock import FileLock

    _check_writable(folder)
    with FileLock(folder / _LOCK_FILE):
        if copy_of and all(path.name == _LOCK_FILE for path in folder.iterdir()):
            _copy_readable(copy_of, folder)
        for entry in entries_in(folder):
            _discard_if_damaged(folder, entry)
        yield folder


def _copy_readable(source: Path, destination: Path) -> None:
    """Copy what can be read of a folder's files. Whatever that leaves incomplete no longer matches its seal."""
    with suppress(OSError):
        for path in source.iterdir():
            if path.name != _LOCK_FILE:
                with suppress(OSError):
                    shutil.copyfile(path, destination / path.name)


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


def _discard_if_damaged(folder: Path, entry: str) -> None:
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
