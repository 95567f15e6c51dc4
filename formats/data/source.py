"""A data file, opened once for all the readers that look at it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from ...model.errors import InputError
from ..files import decode, read_bytes

MAX_BYTES = 250_000_000
# An XML file's own word on its encoding. One that is legible as it stands cannot be in UTF-16, whatever it says.
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding=["'](?!utf-?(?:16|32))([a-z][\w.-]{0,30})["']""", re.I)


class NoCurvesError(InputError):
    """A file that holds no measured curves. In a folder it is passed over, whereas a faulty one is not."""


@dataclass(frozen=True)
class Source:
    """Nothing is read until it is asked for.

    A member of an archive has its `content`, and the archive's `members` by path.
    """

    name: str  # as the user gave it
    path: Path
    encoding: str | None = None  # if the user named one
    content: bytes | None = field(default=None, repr=False)
    members: Mapping[Path, bytes] = field(default_factory=dict, repr=False)
    #: What one reader has parsed, and the next can use.
    parsed: dict[Any, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def raw(self) -> bytes:
        return read_bytes(self.path, MAX_BYTES) if self.content is None else self.content

    def beside(self, name: str) -> "Source | None":
        """The file of that name in the same folder, if there is one."""
        path = self.path.with_name(name)
        if self.members:
            return Source(str(path), path, self.encoding, self.members[path]) if path in self.members else None
        return Source(str(path), path, self.encoding) if path.is_file() else None

    @cached_property
    def decoded(self) -> tuple[str, str]:
        """The text with plain line ends, and the encoding that it had."""
        raw = self.raw
        try:
            declared = _DECLARED.match(raw)
            return decode(raw, self.path, self.encoding or (declared[1].decode() if declared else None))
        except InputError as error:
            raise InputError(f"{error} Or name its encoding with --encoding.") from None

    @cached_property
    def head(self) -> str:
        """The start of the text, by which to know a format. Empty if this is no readable text."""
        try:
            return self.decoded[0][:200_000]
        except InputError:
            return ""
