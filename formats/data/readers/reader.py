"""What the reader of a format of measured data must offer."""

from typing import Protocol

from ....model.response import Data
from ..read_options import ReadOptions
from ..source import Source


class Reader(Protocol):
    """A module of this folder that reads one format. To add one, write these two functions and list it in `READERS`.

    That list is in `read_data.py`.
    """

    def recognises(self, source: Source) -> bool:
        """Return whether the file is in this format, judged by its content. A fault in it must not raise here."""
        ...

    def read(self, source: Source, options: ReadOptions) -> Data:
        """Return every curve, with what the file states about it, and notes on all that was assumed or left out.

        Times are in s. Choosing among the curves is the caller's job, so a curve with a fault of its own is returned
        as a `SetAside`. A fault of the whole file raises InputError, and a file with no curves NoCurvesError.
        """
        ...
