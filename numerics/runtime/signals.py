"""Leaving the calling program's signal handlers, locale, environment and directory as they were.

This module imports only the standard library, so it can be used before MPI, PETSc or Gmsh is loaded.
"""

import ctypes
import locale
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

#: How launchers tell a process of its MPI job: PMI and PMIx, Hydra, Open MPI, MVAPICH, Intel, Slurm, Cray, Flux, IBM.
_LAUNCHER_PREFIXES = (
    *("PMI_", "PMI2_", "PMIX_", "HYDI_", "HYDRA_", "MPI_LOCAL", "OMPI_", "ORTE_", "PRTE_", "MV2_COMM_", "MPIRUN_"),
    *("I_MPI_HYDRA_", "I_MPI_PMI", "SLURM_", "PALS_", "ALPS_", "FLUX_", "JSM_"),
)
_SIGNALS = sorted(signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP})
#: Room for any platform's `struct sigaction`, which is only copied.
_SignalAction = ctypes.c_char * 512
_libc = ctypes.CDLL(None)
_lock = threading.RLock()


def launcher_variables() -> list[str]:
    """List the environment variables by which a new process would take itself for a rank of this one's MPI job."""
    return [name for name in os.environ if name.startswith(_LAUNCHER_PREFIXES)]


def forget_launcher() -> None:
    """Remove the launcher's variables, so that MPI starts by itself in this process and in its children."""
    for name in launcher_variables():
        del os.environ[name]


@contextmanager
def preserving_process_state() -> Iterator[None]:
    """Undo what MPI, PETSc or Gmsh do to signal handlers, the locale and search paths as they start in this block.

    They do it in C, where Python does not see it. Python's `signal` could restore neither a handler that C code
    had set, nor any from a thread.
    """
    with _lock:
        handlers = {number: (signal.getsignal(number), _SignalAction()) for number in _SIGNALS}
        for number, (_, action) in handlers.items():
            _libc.sigaction(int(number), None, action)
        host_locale = locale.setlocale(locale.LC_ALL)
        # Until its handler is undone, PETSc would treat a SIGTERM as a crash.
        os.putenv("PETSC_OPTIONS", f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}")
        try:
            yield
        finally:
            for number, (handler, action) in handlers.items():
                if signal.getsignal(number) is handler:  # or else the program set another meanwhile
                    _libc.sigaction(int(number), action, None)
            locale.setlocale(locale.LC_ALL, host_locale)
            for name in ("PETSC_OPTIONS", "PATH", "PYTHONPATH"):
                if name in os.environ:
                    os.putenv(name, os.environ[name])
                else:
                    os.unsetenv(name)


def preserving_process_state_on_import(*modules: str) -> AbstractContextManager[None]:
    """Return `preserving_process_state` for a block that imports these modules, unless all are loaded."""
    return nullcontext() if all(name in sys.modules for name in modules) else preserving_process_state()


def with_private_directory[T](work: Callable[[], T]) -> T:
    """Return the result of `work`, which changes directory. Where Linux allows it, other threads keep theirs."""

    def in_private_directory() -> T:
        if sys.platform == "linux":
            with suppress(AttributeError, OSError):  # some builds of Python lack it, and some containers forbid it
                os.unshare(os.CLONE_FS)
        return work()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(in_private_directory).result()
