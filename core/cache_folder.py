"""Where compiled kernels are kept.

Each kind of CPU has its own folder, so unlike nodes never load each other's code. A cache that
cannot be written is still read, and what it lacks goes to a folder on the node.
"""

import fcntl
import functools
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numba
from llvmlite import binding

from sojourn.core.version import __version__


@functools.cache
def cpu_signature() -> str:
    """Name this CPU's instruction set."""
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    digest = hashlib.sha256(f"{numba.config.CPU_FEATURES or features}".encode()).hexdigest()
    return f"{numba.config.CPU_NAME or binding.get_host_cpu_name()}-{digest[:8]}"


def preferred_cache() -> Path:
    """Return the folder that the environment asks for, writable or not."""
    chosen = os.environ.get("SOJOURN_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen or Path(home, "sojourn"), f"{__version__}-{cpu_signature()}")


@functools.cache
def cache_folder() -> Path:
    """Return the preferred cache if it is writable, else a private one on this node."""
    preferred = preferred_cache()
    with suppress(OSError):
        preferred.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=preferred).close()
        return preferred
    return node_folder()


@functools.cache
def node_folder() -> Path:
    private = Path(tempfile.gettempdir(), f"sojourn-{os.getuid()}-{preferred_cache().name}")
    with suppress(OSError):
        private.mkdir(mode=0o700, exist_ok=True)
        # The cache holds machine code, so a folder that someone else could fill is no good.
        found = private.lstat()
        if found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return private
    return Path(tempfile.mkdtemp(prefix="sojourn-"))


def lock(path: Path) -> int | None:
    """Wait for a lock, held until the descriptor is closed. None where there are no locks."""
    try:
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
    except OSError:
        return None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError:
        os.close(descriptor)
        return None
    return descriptor
