"""Opening a DXF file with ezdxf, in the dialects that mask editors write too."""

import codecs
import io
from collections.abc import Iterable, Iterator

from ezdxf.document import Drawing
from ezdxf.filemanagement import dxf_stream_info
from ezdxf.lldxf.tagger import ascii_tags_loader, binary_tags_loader
from ezdxf.lldxf.types import DXFTag

_BINARY_MARK = b"AutoCAD Binary DXF"
# Group codes, from the DXF reference.
_ENTITY_TYPE = 0
_SUBCLASS_MARKER = 100
#: Those that any entity may have: its handle, line type, layer, visibility, colour, space and owner.
_COMMON_CODES = (5, 6, 8, 60, 62, 67, 330)
#: ezdxf reads these entities only with their subclass markers, which KLayout leaves out.
_SUBCLASSES = {"LWPOLYLINE": "AcDbPolyline", "HATCH": "AcDbHatch"}


def open_drawing(raw: bytes) -> Drawing:
    """Return the drawing that a file's bytes hold. On a damaged file, ezdxf raises many kinds of error."""
    if not raw.strip():
        raise ValueError("it is empty")
    if raw.startswith(_BINARY_MARK):
        return Drawing.load(binary_tags_loader(raw))
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    else:
        # The header names the encoding, and is itself plain ASCII.
        encoding = dxf_stream_info(_stream(raw.decode("latin-1"))).encoding
    text = raw.decode(encoding, errors="surrogateescape")
    # Some programs pad their lines, and ezdxf would take the blanks for part of a name.
    tags = (DXFTag(code, value.strip()) for code, value in ascii_tags_loader(_stream(text)))
    return Drawing.load(_with_subclass_markers(tags))


def _stream(text: str) -> io.StringIO:
    return io.StringIO(text.strip(), newline=None)


def _with_subclass_markers(tags: Iterable[DXFTag]) -> Iterator[DXFTag]:
    entity: list[DXFTag] = []
    for tag in tags:
        if tag.code == _ENTITY_TYPE and entity:
            yield from _marked(entity)
            entity = []
        entity.append(tag)
    if entity:
        yield from _marked(entity)


def _marked(entity: list[DXFTag]) -> list[DXFTag]:
    subclass = _SUBCLASSES.get(entity[0].value)
    if not subclass or any(tag.code == _SUBCLASS_MARKER for tag in entity):
        return entity
    common = [tag for tag in entity if tag.code in _COMMON_CODES]
    # In a file of version R12 or older, ezdxf looks for attributes before the first marker. In others it looks after.
    return [*entity, DXFTag(_SUBCLASS_MARKER, "AcDbEntity"), *common, DXFTag(_SUBCLASS_MARKER, subclass), *entity[1:]]
