"""How much memory a rank may use, so that a job refuses before the system kills it."""

import ctypes
import mmap
import os
import re
import resource
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.control_groups import control_group_rooms
from sojourn.core.errors import InputError, OutOfMemory
from sojourn.core.files import system_text

_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_HUGE_PAGE = 1 << 21
_MAP_FIXED, _MADV_COLLAPSE = 0x10, 25
"""Linux's numbers, which Python does not name."""


class MemoryGuard:
    """This rank's share of what its node had free when the guard was made. Collective."""

    _portion = 1.0
    _allowance: int | None = None

    @classmethod
    @contextmanager
    def beside_others(cls, group: Comm, whole: Comm) -> Iterator[None]:
        """Leave the rest of `whole` its share, while a `group` works on its own. Collective."""
        before, cls._portion = cls._portion, cls._portion * group.node.size / whole.node.size
        try:
            yield
        finally:
            cls._portion = before

    @classmethod
    @contextmanager
    def allowing(cls, allowance: int) -> Iterator[None]:
        """Give the guards that are made meanwhile this share, whatever is free."""
        before, cls._allowance = cls._allowance, allowance
        try:
            yield
        finally:
            cls._allowance = before

    def __init__(self, comm: Comm) -> None:
        # Ranks in containers of their own each have a limit to themselves.
        by_rank = comm.node.gather_objects(_rooms())
        members = Counter(pool for rooms in by_rank for pool in rooms)
        least = min(room // members[pool] for rooms in by_rank for pool, room in rooms.items())
        self.share = self._allowance or int(least * self._portion)
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            import psutil

            self.share = min(self.share, limit - psutil.Process().memory_info().vms)

    def require(self, needed: float, purpose: str) -> None:
        """Raise `OutOfMemory` if `purpose` needs more bytes than the share. Not collective."""
        if needed > self.share:
            more, less = format_apart(needed, self.share)
            raise OutOfMemory(
                f"not enough memory: {purpose} needs {more} on one rank, which has {less}",
                "use more nodes or a smaller model",
            )


def available_bytes() -> int:
    """Return the free memory of this node, within its control groups and SOJOURN_MEMORY."""
    return min(_rooms().values())


def _rooms() -> dict[int | None, int]:
    """Return the free bytes of the node, under None, and of each control group with a limit."""
    if text := os.environ.get("SOJOURN_MEMORY"):
        return {None: read_bytes(text, "SOJOURN_MEMORY")}
    free = _entry_bytes("/proc/meminfo", "MemAvailable")  # quicker than importing psutil
    if not free:
        import psutil

        free = psutil.virtual_memory().available
    return dict([(None, free), *control_group_rooms().items()])


def read_bytes(text: str, name: str, plain_unit: str = "") -> int:
    """Read a size such as 16G, which was given as `name`. A plain number counts `plain_unit`."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([kmgt]?)i?b?\s*", text.lower())
    if match is None:
        raise InputError(f"{name} is '{text}'; give a size such as 800M or 16G")
    return int(float(match[1]) * _UNITS[match[2] or plain_unit])


def _entry_bytes(path: str, name: str) -> int:
    """Return an entry in kB of a table in /proc, or 0 if there is none."""
    found = re.search(rf"^{name}:\s+(\d+)", system_text(path), re.MULTILINE)
    return 1024 * int(found[1]) if found else 0


def peak_bytes() -> int:
    """Return the most memory that this process has had resident."""
    # On Linux, getrusage would count the process that launched this one too.
    peak = _entry_bytes("/proc/self/status", "VmHWM")
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak or usage * (1 if sys.platform == "darwin" else 1024)


def release_free_memory() -> None:
    """Have the C library return the gaps that a stage's temporary arrays left in its heap."""
    with suppress(AttributeError):  # only glibc has this
        ctypes.CDLL(None).malloc_trim(0)


def format_bytes(count: float, more_digits: int = 0) -> str:
    """Write a number of bytes for a message, in decimal units."""
    if count >= 1e16:
        return f"{count / 1e12:.{1 + more_digits}e} TB"
    for unit, size, digits in (("TB", 1e12, 1), ("GB", 1e9, 1), ("MB", 1e6, 0), ("kB", 1e3, 0)):
        if round(1000 * count / size, more_digits) >= 1000:  # so that 999.7 MB reads 1.0 GB
            return f"{count / size:,.{digits + more_digits}f} {unit}"
    return f"{count:.{more_digits}f} bytes"


def format_apart(needed: float, free: float) -> tuple[str, str]:
    """Write two numbers of bytes with as many digits as it takes to tell them apart."""
    pairs = [(format_bytes(needed, more), format_bytes(free, more)) for more in range(16)]
    return next((pair for pair in pairs if pair[0] != pair[1]), pairs[0])


def mapped_zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    """Like `np.zeros`, but page-aligned, and sure to go back to the system when it is freed."""
    count = int(np.prod(shape))
    size = max(count * np.dtype(dtype).itemsize, 1)
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError as error:
        raise MemoryError from error
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def mapped_file(descriptor: int, size: int) -> np.ndarray:
    """Map a file's bytes for writing, from the start of a huge page. For Linux only."""
    room = mmap.mmap(-1, size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    pages = np.frombuffer(room, np.uint8)
    pages = pages[-pages.ctypes.data % _HUGE_PAGE :][:size]
    # Python cannot choose an address. The file replaces part of `room`, and is unmapped with it.
    place, start = ctypes.CDLL(None, use_errno=True).mmap, ctypes.c_void_p(pages.ctypes.data)
    place.restype = ctypes.c_void_p
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED | _MAP_FIXED
    if (
        place(start, ctypes.c_size_t(size), access, flags, descriptor, ctypes.c_long())
        != start.value
    ):
        raise OSError(ctypes.get_errno(), "cannot map the file")
    return pages


def use_huge_pages(part: np.ndarray) -> bool:
    """Ask for huge pages, near this rank's core, under a contiguous part of a `mapped_file`.

    Return whether the system has given them.
    """
    pages = _huge_pages_within(part)
    pages[::_HUGE_PAGE].max(initial=0)  # each needs one small page to grow from
    return _advise(pages, _MADV_COLLAPSE)


def let_go(part: np.ndarray) -> None:
    """Stop counting a part of a `mapped_file` as resident here, until it is touched again.

    The file keeps its contents. Any other memory would lose them.
    """
    _advise(_huge_pages_within(part), mmap.MADV_DONTNEED)


def _huge_pages_within(part: np.ndarray) -> np.ndarray:
    data = part.reshape(-1).view(np.uint8)
    data = data[-data.ctypes.data % _HUGE_PAGE :]
    return data[: len(data) // _HUGE_PAGE * _HUGE_PAGE]


def _advise(pages: np.ndarray, advice: int) -> bool:
    start, size = ctypes.c_void_p(pages.ctypes.data), ctypes.c_size_t(len(pages))
    return len(pages) > 0 and ctypes.CDLL(None).madvise(start, size, advice) == 0
