"""The cache of compiled kernels, which stands in for numba's by its private names.

An entry is named by a digest of its sources, so an edit or an upgrade never meets stale code.
A file lock lets one rank compile a kernel while the others wait for it and then load it.
"""

import functools
import os
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import sigutils
from numba.core.caching import NullCache
from numba.core.compiler_lock import global_compiler_lock

from sojourn.core import kernel_code
from sojourn.core.cache_folder import (
    cache_folder,
    cpu_signature,
    lock,
    node_folder,
    preferred_cache,
)
from sojourn.core.fingerprint import file_digest, fingerprint
from sojourn.core.progress import on_compile

_KEPT_VERSIONS = 4
"""How many other versions of a kernel stay, for the installs and branches that share a cache."""
_KEPT_SECONDS = 30 * 24 * 3600
_MAKERS = ("jit.py", "kernel_cache.py", "kernel_code.py", "thrift.py")
"""The files beside this one that decide what an entry holds."""


@contextmanager
def cached(dispatcher: Any) -> Iterator[None]:
    """Let the dispatcher load what it is about to compile, or else store it."""
    with global_compiler_lock:
        usual, own = dispatcher._cache, _KernelCache(dispatcher.py_func)
        dispatcher._cache = own
        try:
            yield
        finally:
            dispatcher._cache = usual
            own.unlock()


@functools.cache
def _remove_unused() -> None:
    """Delete what nobody has read for a month, in the folders of other releases too."""
    own = cache_folder()
    folders = own.parent.glob(f"*-{cpu_signature()}") if own == preferred_cache() else [own]
    for entry in (entry for folder in folders for entry in folder.rglob("*.nb[ci]")):
        with suppress(OSError):
            if time.time() - _last_use(entry) > _KEPT_SECONDS:
                entry.unlink()


def _last_use(entry: Path) -> float:
    found = entry.stat()
    return max(found.st_atime, found.st_mtime)


class _KernelCache(NullCache):
    """One kernel's machine code, in files named KERNEL.VARIANT.SOURCES.nbc.

    VARIANT stands for the types of the arguments and for the compiler, SOURCES for the
    `fingerprint`. A lock is held from a miss until the compiler has finished.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = f"{function.__module__}.{function.__name__}"
        self._lock: int | None = None

    def _file_name(self, signature: Any, codegen: Any) -> str:
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        compiler = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        variant = fingerprint(*map(str, arguments), compiler, codegen.magic_tuple())
        makers = tuple(file_digest(str(Path(__file__).with_name(name))) for name in _MAKERS)
        sources = fingerprint(self._function, arguments, makers)
        return f"{self._name}.{variant}.{sources}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._file_name(signature, context.codegen())
        found = _load(preferred_cache() / name, context) or _load(cache_folder() / name, context)
        if found is None and self._lock is None:
            for callback in on_compile:
                callback()
            self._lock = lock(cache_folder() / f"{self._name}.lock")
            if self._lock is None:  # then at least the ranks of one node take turns
                self._lock = lock(node_folder() / f"{self._name}.lock")
            found = _load(cache_folder() / name, context)
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        entry = cache_folder() / self._file_name(signature, compiled.codegen)
        scratch = entry.with_name(f"{os.urandom(8).hex()}.nbc")
        data = kernel_code.to_bytes(compiled)
        with suppress(OSError):  # a full disk costs the next run time, not this one its answer
            try:
                scratch.write_bytes(_checksum(data) + data)
                scratch.replace(entry)
            finally:
                scratch.unlink(missing_ok=True)
            versions = entry.parent.glob(f"{entry.name.rsplit('.', 2)[0]}.*.nbc")
            for stale in sorted(set(versions) - {entry}, key=_last_use)[:-_KEPT_VERSIONS]:
                stale.unlink()
            _remove_unused()

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _load(entry: Path, context: Any) -> Any:
    """A missing or damaged entry is a miss. If a sound one fails, numba has changed."""
    try:
        stored = entry.read_bytes()
    except OSError:
        return None
    checksum, data = stored[:4], stored[4:]
    return kernel_code.from_bytes(data, context) if checksum == _checksum(data) else None


def _checksum(data: bytes) -> bytes:
    return zlib.adler32(data).to_bytes(4)
