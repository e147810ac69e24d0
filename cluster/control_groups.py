"""The memory that Linux's control groups leave a process. SLURM and containers set them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sojourn.core.files import system_text

_UNLIMITED = 1 << 62
"""Version 1 writes no limit as a number above this."""


class _Version(NamedTuple):
    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]
    """Entries of memory.stat, for a group with all below it: caches that the kernel drops before
    it kills. Shared memory is not among them, though `cache` and `file` count it."""


_VERSIONS = {
    "cgroup": _Version(
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "cgroup2": _Version(
        ("memory.max", "memory.high"),  # beyond the second, a group is slowed almost to a halt
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
}
"""By the type of their file system."""


def control_group_rooms(process: Path = Path("/proc/self")) -> dict[int, int]:
    """Return the free bytes of each group around a process that has a limit.

    The keys are inode numbers, as a group's path differs from one container to another.
    """
    rooms = {}
    for folder, version in _groups(process):
        with suppress(OSError, ValueError):  # a group without the memory controller
            entries = map(str.split, system_text(folder / "memory.stat").splitlines())
            stat = {name: int(count) for name, count in entries}
            limits = [
                text for name in version.limits for text in system_text(folder / name).split()
            ]
            # In version 1, this also tells of groups above those that a container sees.
            inherited = stat.get("hierarchical_memory_limit", _UNLIMITED)
            limit = min([inherited, *(int(text) for text in limits if text != "max")])
            if limit < _UNLIMITED:
                used = int((folder / version.usage).read_text())
                used -= sum(stat.get(name, 0) for name in version.reclaimable)
                rooms[folder.stat().st_ino] = max(limit - max(used, 0), 0)
    return rooms


def _groups(process: Path) -> Iterator[tuple[Path, _Version]]:
    """Yield the folders of the process's own group and of those above it, as far as mounted."""
    own = {}
    for line in system_text(process / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in system_text(process / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in own and (kind == "cgroup2" or "memory" in options):
            top, place = map(_unescaped, mount.split(" ")[3:5])
            for group in (own[kind], *own[kind].parents):
                if group.is_relative_to(top):
                    yield Path(place, group.relative_to(top)), _VERSIONS[kind]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)
