"""The seam between measured data and the formats that they come in."""

from typing import Protocol

from ....model.response import Data
from ..read_options import ReadOptions
from ..source import Source


class Reader(Protocol):
    """A module of this folder, listed in `read_data.READERS`."""

    def owns(self, source: Source) -> bool:
        """Whether the file is in this format, by its content. Never raises."""
        ...

    def read(self, source: Source, options: ReadOptions) -> Data:
        """Every curve, with what the file states about it, and notes on all that was assumed or left out.

        Choosing among the curves is the caller's job, so a fault of one curve alone is returned as a `SetAside`.
        """
        ...
