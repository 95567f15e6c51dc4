"""What a user asks to have left out of one set of data, or corrected in it.

A case keeps none of this, since it would not hold for the next file.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

#: A stretch to leave out: a text in the curves' names, and its first and last time, each in s or as text with a unit.
type Cut = tuple[str, str | float, str | float]


@dataclass(frozen=True)
class Corrections:
    """The options `exclude`, `cut` and `solvent` of one call."""

    exclude: tuple[str, ...] = ()
    cuts: tuple[Cut, ...] = ()
    solvent: Path | None = None


def as_corrections(
    exclude: Sequence[str] = (), cut: Sequence[Cut] = (), solvent: str | os.PathLike[str] | None = None
) -> Corrections:
    """Return the options as the public functions take them, in one piece."""
    texts = (exclude,) if isinstance(exclude, str) else tuple(exclude)
    return Corrections(texts, tuple(cut), None if solvent is None else Path(solvent))
