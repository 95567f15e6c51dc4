"""Letting one run at a time write to a folder of results, among threads, processes and a cluster's nodes."""

import logging
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ...model.errors import InputError, needing

if TYPE_CHECKING:
    from filelock import BaseFileLock

_LOCK_FILE = ".flowsense.lock"
# How long to wait for a lock before saying so, in s. Most commands write their results in less.
_PATIENCE = 2.0
# How often in a row the folder may vanish before it counts as one that cannot be made. Each time takes another run.
_MAX_VANISHINGS = 100
# Whoever may write to the folder must be able to take over the lock of a run that was killed.
_FOR_ALL_USERS = 0o666


@contextmanager
def holding(folder: Path, name: str = _LOCK_FILE, refusal: str = "") -> Iterator[None]:
    """Hold a folder's lock, and wait for it if another run has it. A holder that is killed lets go.

    The lock is a hidden file of this `name`. Afterwards it is removed, and so is a folder that was made only for it.

    Raises:
        InputError: If the folder cannot be written, or with `refusal` as its message, if given, in place of waiting.
    """
    missing_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        lock = _acquire(folder / name, refusal)
        try:
            yield
        finally:
            _release(lock)
    finally:
        with suppress(OSError):
            for path in missing_folders:
                path.rmdir()


def _acquire(path: Path, refusal: str) -> "BaseFileLock":
    with needing("filelock"):
        from filelock import FileLock, SoftFileLock, Timeout

    has_told = False
    vanishings = 0
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            has_locks = _has_locks(path.parent)
            lock = FileLock(path.absolute(), mode=_FOR_ALL_USERS) if has_locks else SoftFileLock(path.absolute())
            lock.acquire(timeout=_PATIENCE)
            return lock
        except Timeout:
            vanishings = 0
            # Without the system's help, only a holder on this machine can be known to be dead.
            advice = "" if has_locks else f" If that run was killed on another machine, remove {path}."
            if refusal:
                raise InputError(refusal + advice) from None
            if not has_told:
                logging.getLogger("flowsense").warning(
                    "Waiting for another run that writes to %s. To run both at once, give each its own --out.%s",
                    path.parent,
                    advice,
                )
                has_told = True
        except OSError as error:
            # The last holder may just have removed the folder, which it left empty, and another run may have
            # made it again. mkdir raises FileExistsError for a folder that vanishes while it looks.
            vanishings += 1
            if not isinstance(error, FileNotFoundError | FileExistsError) or vanishings > _MAX_VANISHINGS:
                raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another --out.") from None


def _has_locks(folder: Path) -> bool:
    """Return whether a folder's file system locks files. Lustre and NFS are often mounted so that they do not."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _release(lock: "BaseFileLock") -> None:
    from filelock import SoftFileLock

    # A soft lock removes its file itself. The other's goes while it is still held, and filelock tries again if it
    # finds that it has locked a removed file.
    if not isinstance(lock, SoftFileLock):
        with suppress(OSError):
            Path(lock.lock_file).unlink()
    lock.release()
