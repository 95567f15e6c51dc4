"""Results that show themselves in a notebook. The workbench, which can draw, registers how."""

from functools import singledispatch


@singledispatch
def as_html(result: object) -> str | None:
    """None leaves the notebook to print the result as text."""
    return None


@singledispatch
def as_text(result: object) -> str:
    return repr(result)


class Shown:
    def _repr_html_(self) -> str | None:
        return as_html(self)
