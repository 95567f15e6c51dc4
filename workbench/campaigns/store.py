"""A campaign's folder: a manifest, and one whole file for each finished point."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ...formats.stored.results import check_writable, make_room, read_json, versions, write_json
from ...model.errors import InputError
from .plan import Plan, Point

MANIFEST, POINTS, TABLE, REPORT = "campaign.json", "points", "campaign.csv", "report.html"


def has_crashed(record: dict[str, Any]) -> bool:
    """Whether FEM or a model crashed at a point. Release 0.1.0 did not say, so each of its failures may have."""
    parts = (record, *record.get("models", {}).values())
    return any(part.get("status") == "failed" and part.get("crashed", True) for part in parts)


class Store:
    def __init__(self, folder: Path, points: list[Point]) -> None:
        self.folder, self.points = folder, points

    def _path(self, number: int) -> Path:
        return self.folder / POINTS / f"{number + 1:06d}.json"

    def pending(self) -> list[int]:
        """The points that have no result yet, or crashed."""
        return [k for k in range(len(self.points)) if not self._path(k).exists() or has_crashed(self.read(k))]

    def write(self, number: int, record: dict[str, Any]) -> None:
        write_json(self._path(number), record)

    def read(self, number: int) -> dict[str, Any]:
        return read_json(self._path(number))


@contextmanager
def open_store(folder: Path, plan: Plan, restart: bool) -> Iterator[Store]:
    """The folder's campaign if it is this one, or a new one. No second run can open it meanwhile."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=2)
    except Timeout:
        raise InputError(f"{folder}: another campaign is running here. Wait for it, or choose another --out.") from None
    with lock:
        if restart or not (folder / MANIFEST).exists():
            make_room(folder, (MANIFEST, POINTS, TABLE, REPORT))
            write_json(folder / MANIFEST, {"settings": plan.settings, "points": plan.points, "versions": versions()})
        stored, now = read_json(folder / MANIFEST), json.loads(json.dumps(plan.settings))
        if changed := [key for key in {**now, **stored["settings"]} if now.get(key) != stored["settings"].get(key)]:
            raise InputError(
                f"{plan.name} has changed since the campaign in {folder} began (in: {', '.join(changed)}). "
                "Undo the change to resume, choose another --out, or pass --restart."
            )
        # The stored points hold even if a later SciPy would draw others from the seed.
        yield Store(folder, stored["points"])
