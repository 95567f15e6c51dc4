"""The ways in which flowsense fails, and the way in which it warns."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """A case, data file or option that cannot be used. Commands exit with 2."""


class SolveError(RuntimeError):
    """A computation that failed on valid input. Commands exit with 1."""


class Interrupted(KeyboardInterrupt):
    """A run that was told to stop, and has saved its work."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class FlowsenseWarning(UserWarning):
    """A result that stands, but needs care."""


# Each thread has its own value of a ContextVar, whereas all share what `warnings.catch_warnings` changes.
_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


def warn(message: str, stacklevel: int = 3) -> None:
    """Issue a `FlowsenseWarning`, or inside `recording_warnings` add the message to its list, once."""
    messages = _recorded.get()
    if messages is None:
        warnings.warn(message, FlowsenseWarning, stacklevel=stacklevel)
    elif message not in messages:
        messages.append(message)


@contextmanager
def recording_warnings(repeat: bool) -> Iterator[list[str]]:
    """Collect this thread's warnings in the list that is yielded.

    With `repeat` they are also issued when the block ends. Without it they are only in the list.
    """
    messages: list[str] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)
        if repeat:
            for message in messages:
                # Past `warn`, this generator, contextlib and the function with the block, to that function's caller.
                warn(message, stacklevel=5)


@contextmanager
def needing(library: str) -> Iterator[None]:
    """Wrap a late import of `library`, and turn any failure into a `SolveError` that says how to reinstall it.

    A broken library may raise anything, and none of it is the input's fault.
    """
    try:
        yield
    except Exception as error:
        raise SolveError(
            f"The library {library} cannot be loaded ({type(error).__name__}: {error}). "
            f"Run 'pip install --upgrade --force-reinstall {library}'."
        ) from error


def suggest(word: str, known: Iterable[str]) -> str:
    """Return advice for a `word` that is not among the `known` names: the closest one, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean '{by_lower[close[0]]}'?" if close else f"use one of: {', '.join(by_lower.values())}"
