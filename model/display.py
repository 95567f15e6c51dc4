"""How results display themselves in a notebook and in print.

This package cannot draw, so `workbench.reporting.notebook` registers a function here for each type of result.
"""

import re
from functools import singledispatch


@singledispatch
def as_html(result: object) -> str | None:
    """Return a result as HTML, or None to let the notebook print it as text."""
    return None


@singledispatch
def as_text(result: object) -> str:
    """Return a result as text for people to read."""
    return repr(result)


def printable(text: object) -> str:
    """Return the text with spaces for its control characters, by which a name in a file could command the terminal.

    Those that reverse the text after them, and so the numbers beside a name, go too. Line breaks stay.
    """
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", " ", str(text))


class Shown:
    """A base class for results that a notebook displays through `as_html`."""

    def _repr_html_(self) -> str | None:
        return as_html(self)
