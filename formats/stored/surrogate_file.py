"""The file of a stored projected model: a zip of NumPy arrays, with a header in JSON."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from ...model.case import Case
from ...model.errors import InputError
from ...model.geometry.chip import Layout, OwnMesh
from ...model.surrogate import Reach, Reduction, Surrogate
from ..cases.write_chip import chip_tables
from ..files import atomic
from ..version import VERSION

FORMAT = 1
_KIND = "flowsense surrogate"
_PARTS = ("fine", "coarse")
_MOST_BYTES = 8e9
_DAMAGED = zipfile.BadZipFile, zlib.error


def chamber_keys(case: Case) -> dict[str, Any]:
    """All that fixes a chamber's transport but for its flow rate and diffusivities, with lengths in nm."""

    def length(value: float) -> str:
        return f"{round(value * 1e9, 1) + 0.0:.1f} nm"

    channel = case.channel
    if not channel.chip:
        sizes = {f"chamber.{name}": length(getattr(channel, name)) for name in ("height", "width", "length")}
        return {"chamber.dimensions": 2, **sizes, "sensors.spans": [list(map(length, own)) for own in channel.spans]}
    tables, form = chip_tables(channel, length), channel.chip.form
    keys = _in_one_order({f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()})
    if isinstance(form, OwnMesh):
        keys["chamber.mesh"] = form.digest
    if not (isinstance(form, Layout) and form.is_straight):
        keys["flow.viscosity over flow.density"] = f"{channel.liquid.viscosity / channel.liquid.density:.6g}"
    return keys


def _in_one_order(value: Any, key: str = "") -> Any:
    """Whichever corner a polygon or an edge was started from, and whichever way round it was taken."""
    if isinstance(value, dict):
        return {name: _in_one_order(own, name) for name, own in value.items()}
    if key.endswith(("outline", "inlet", "outlet", "corners")):
        return min(own[(k := own.index(min(own))) :] + own[:k] for own in (value, value[::-1]))
    if key.endswith(("spots", "pillars")):
        shapes = list(map(_in_one_order, value))
        return sorted(shapes, key=repr) if key.endswith("pillars") else shapes
    return value


def write_surrogate(path: Path, own: Surrogate) -> None:
    header = {"kind": _KIND, "format": FORMAT, "version": VERSION, "chamber": own.chamber, **asdict(own.reach)}
    arrays: dict[str, Any] = {"header": json.dumps(header | {"grade": own.grade, "share": own.share})}
    for part in _PARTS if own.fine else ():
        arrays |= {f"{part}_{name}": value for name, value in vars(getattr(own, part)).items()}
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(own.file_size for own in archive.infolist()) > _MOST_BYTES:
                raise ValueError(f"it unpacks to over {_MOST_BYTES / 1e9:g} GB")
        with np.load(path, allow_pickle=False) as file:
            yield file
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except (OSError, ValueError, LookupError, TypeError, EOFError, MemoryError, RuntimeError, *_DAMAGED) as error:
        raise InputError(
            f"{path}: is no stored projected model, or is damaged ({error}). Make one with 'flowsense reduce'."
        ) from None


def read_surrogate(path: Path, whole: bool = True) -> Surrogate:
    """Unless it is to be `whole`, it comes without its reductions."""
    with _opened(path) as file:
        header = json.loads(str(file["header"]))
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise ValueError("it is another kind of file")
        if header["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{path}: has surrogate format {header['format']}, and this flowsense reads up to {FORMAT}. Upgrade it."
            )
        (slow, fast), (least, most) = header["flow_rates"], header["diffusivities"]
        reach = Reach((float(slow), float(fast)), (float(least), float(most)), bool(header["still"]))
        chamber = dict(header["chamber"])
        stored = whole and chamber.get("chamber.dimensions") != 2
        fine, coarse = (_reduction(file, part) if stored else None for part in _PARTS)
        return Surrogate(chamber, reach, float(header["grade"]), fine, coarse, float(header["share"]))


def _reduction(file: Any, part: str) -> Reduction:
    arrays = {own.name: file[f"{part}_{own.name}"] for own in fields(Reduction)}
    if not all(np.isfinite(own).all() for own in arrays.values()):
        raise ValueError("it holds values that are no numbers")
    own = Reduction(**{name: value if value.ndim else value.item() for name, value in arrays.items()})
    (nodes, states), count, anchors = own.trace.shape, int(own.sensors.max()) + 1, len(own.rates)
    shapes = {
        (anchors, len(own.pairs), states, states): (own.mass, own.carrying, own.spreading),
        (anchors, count * states): (own.outflow, own.uniform[None].repeat(anchors, 0)),
        (nodes,): (own.regions, own.areas, own.sensors),
    }
    numbered = (own.pairs, count), (own.regions, count), (own.sensors, count), (own.links, nodes)
    if any(array.shape != shape for shape, group in shapes.items() for array in group) or not all(
        array.dtype.kind == "i" and 0 <= array.min() <= array.max() < limit for array, limit in numbered
    ):
        raise ValueError("its arrays do not fit together")
    return own


def is_surrogate(path: Path) -> bool:
    try:
        read_surrogate(path, whole=False)
    except InputError:
        return False
    return True
