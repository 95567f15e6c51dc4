"""How results display themselves in a notebook and in print.

This package cannot draw, so `workbench.reporting.notebook` registers a function here for each type of result.
"""

from functools import singledispatch


@singledispatch
def as_html(result: object) -> str | None:
    """Return a result as HTML, or None to let the notebook print it as text."""
    return None


@singledispatch
def as_text(result: object) -> str:
    """Return a result as text for people to read."""
    return repr(result)


class Shown:
    """A base class for results that a notebook displays through `as_html`."""

    def _repr_html_(self) -> str | None:
        return as_html(self)
