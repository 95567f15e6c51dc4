"""The ways in which flowsense fails, and the way in which it warns."""

import difflib
import warnings
from collections.abc import Iterable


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


def warn(message: str) -> None:
    warnings.warn(message, FlowsenseWarning, stacklevel=3)


def suggest(word: str, known: Iterable[str]) -> str:
    """The mend for a name that is not among the known ones."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"did you mean '{by_lower[close[0]]}'?" if close else f"use one of: {', '.join(by_lower.values())}"
