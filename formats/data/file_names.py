"""Turns the names that archives and file systems store into text, although few of them state an encoding."""

import os
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from contextlib import suppress

#: Set in a zip's flags if a name is in UTF-8 (PKWARE's APPNOTE, 4.4.4). macOS and some Linux tools leave it unset.
_ZIP_UTF8_FLAG = 1 << 11
#: What zipfile takes a name with no flag to be in. Every byte has a character there, so the bytes can be got back.
_ZIP_CODE_PAGE = "cp437"
#: The code pages in which Western Windows and older Linux write names, likeliest first.
_WESTERN_CODE_PAGES = (_ZIP_CODE_PAGE, "windows-1252", "cp850")
#: Those of Japanese, Chinese and Korean Windows. Each has other bytes for μ.
_EASTERN_CODE_PAGES = ("cp932", "gbk", "cp949", "big5")
# A unit that starts with micro, as either of Unicode's two signs: "µM", "μg", "µl".
_MICRO_UNIT = re.compile("[\u00b5\u03bc][MmgLl]")
# A part of a path with bytes that Python could not decode, and so gives as lone surrogates.
_UNDECODED_NAME = re.compile("(?<![^/])[^/]*[\udc80-\udcff][^/]*")
# Text of nothing but ASCII, Western letters, and the signs for degree and micro.
_WESTERN_TEXT = re.compile("[\x00-\x7f°\u00b5À-ÿ]*")


def zip_names(members: Sequence[zipfile.ZipInfo], encoding: str | None) -> tuple[list[str], str | None]:
    """Return the name of each member of a zip, and the code page that had to be guessed for some, or None.

    `encoding` is the one that the user gave for the files' text, if any. Accents are joined to their letters.
    """
    names = [member.filename for member in members]
    undecoded = {}
    for index, member in enumerate(members):
        # zipfile replaces the name if the member has a Unicode path field.
        if member.flag_bits & _ZIP_UTF8_FLAG or member.filename != member.orig_filename:
            continue
        raw = member.filename.encode(_ZIP_CODE_PAGE)
        try:
            names[index] = raw.decode("utf-8")
        except UnicodeError:
            undecoded[index] = raw
    code_page = _likely_code_page(list(undecoded.values()), encoding) if undecoded else None
    for index, raw in undecoded.items():
        names[index] = raw.decode(code_page or _ZIP_CODE_PAGE)
    return [unicodedata.normalize("NFC", name) for name in names], code_page


def legible_path(path: str) -> str:
    """Return a path on disk as text that can be printed and stored, with accents joined to their letters.

    Linux keeps whatever bytes a name came with, such as those of an archive that was made on Windows.
    """

    def decode(name: re.Match[str]) -> str:
        raw = os.fsencode(name[0])
        return raw.decode(_likely_code_page([raw], "utf-8"))

    return unicodedata.normalize("NFC", _UNDECODED_NAME.sub(decode, path))


def _likely_code_page(raw_names: Sequence[bytes], encoding: str | None) -> str:
    """Return the code page in which names spell a micro unit, or else Western words. Failing both, try `encoding`."""
    texts = {}
    for code_page in filter(None, (*_WESTERN_CODE_PAGES, encoding, *_EASTERN_CODE_PAGES)):
        with suppress(UnicodeError, LookupError):
            texts[code_page] = "/".join(raw.decode(code_page) for raw in raw_names)

    def likelihood(code_page: str) -> tuple[bool, bool, bool]:
        text = texts[code_page]
        return bool(_MICRO_UNIT.search(text)), bool(_WESTERN_TEXT.fullmatch(text)), code_page == encoding

    # Of equally likely ones, the first wins.
    return max(texts, key=likelihood)
