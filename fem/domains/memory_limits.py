"""The limits on a process's memory: those of its machine, of its control groups (cgroups), and of `ulimit`.

Linux states them in files, which proc(5) and the kernel's guides to cgroups describe. A file that is missing or cannot
be read, as on other systems, sets no limit.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

#: For `ulimit -v` and `ulimit -d`: the row of /proc/self/limits, and that of /proc/self/status which counts against it.
_PROCESS_LIMITS = {"Max address space": "VmSize", "Max data size": "VmData"}
#: A cgroup's files that hold a limit. Over version 2's memory.high a process is not killed, but all but stopped.
_CGROUP_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
#: The rows of a cgroup's memory.stat that the kernel cannot take back, as it can cached files, in versions 2 and 1.
_HELD_IN_VERSION_2 = ("anon", "shmem")
_HELD_IN_VERSION_1 = ("total_rss", "total_shmem")
_KILOBYTE = 1024


class MemoryLimit(NamedTuple):
    """One limit, in bytes."""

    #: What is limited. Processes on one machine share a limit of the same name, unless it is `per_process`.
    name: str
    total: float
    #: How much of the total is taken now, by this process and by any that share the limit.
    used: float
    per_process: bool = False


def memory_limits(root: Path) -> list[MemoryLimit]:
    """Return all limits on this process, from the folders proc and sys in `root`. The machine's is always there."""
    return [_machine_limit(root), *_cgroup_limits(root), *_process_limits(root)]


def resident_memory(root: Path) -> float | None:
    """Return the bytes that this process holds now, or None if the folder proc in `root` does not say."""
    kilobytes = _row(_read(root / "proc/self/status"), "VmRSS")
    return None if kilobytes is None else _KILOBYTE * kilobytes


def _machine_limit(root: Path) -> MemoryLimit:
    total = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    free_kilobytes = _row(_read(root / "proc/meminfo"), "MemAvailable")
    return MemoryLimit("machine", total, 0.0 if free_kilobytes is None else total - _KILOBYTE * free_kilobytes)


def _process_limits(root: Path) -> Iterator[MemoryLimit]:
    limits, status = _read(root / "proc/self/limits"), _read(root / "proc/self/status")
    for name, counter in _PROCESS_LIMITS.items():
        # The row's first column is the soft limit, which is the one that holds.
        total = _row(limits, name)
        if total is not None:
            yield MemoryLimit(name, total, _KILOBYTE * (_row(status, counter) or 0.0), per_process=True)


def _cgroup_limits(root: Path) -> Iterator[MemoryLimit]:
    for folder in _cgroup_folders(root):
        statistics = _read(folder / "memory.stat")
        # Having no limit is written as "max" in version 2, and as a huge number in version 1.
        stated = [_read(folder / name).strip() for name in _CGROUP_LIMIT_FILES]
        totals = [float(text) for text in stated if text.isdecimal()]
        # Version 1 also states the least limit of all parents, even of those that a container hides.
        inherited = _row(statistics, "hierarchical_memory_limit")
        if inherited is not None:
            totals.append(inherited)
        if totals:
            held_rows = _HELD_IN_VERSION_2 if inherited is None else _HELD_IN_VERSION_1
            yield MemoryLimit(str(folder), min(totals), sum(_row(statistics, row) or 0.0 for row in held_rows))


def _cgroup_folders(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroups for memory, and those of their parents, whose limits hold too."""
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE):
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)

    # A mount's line has the cgroup that it shows and where it is mounted, and after a dash its kind and its options.
    mount_line = r"^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S* (\S+)$"
    mounts = re.findall(mount_line, _read(root / "proc/self/mountinfo"), re.MULTILINE)
    for top_group, mount_point, kind, options in mounts:
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        # A container may be shown its cgroup alone, under another name than the process has for it.
        group = groups[kind]
        is_below_top = group.is_relative_to(top_group) and ".." not in group.parts
        below_top = group.relative_to(top_group) if is_below_top else PurePosixPath()
        for path in (below_top, *below_top.parents):
            yield root / mount_point / path


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _row(table: str, name: str) -> float | None:
    """Return the number after the name that starts a row, or None if there is no such row or no number follows."""
    match = re.search(rf"^{name}:?[ \t]+(\d+)", table, re.MULTILINE)
    return float(match[1]) if match else None
