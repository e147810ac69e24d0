"""Files: writing so that a crash never leaves half of one, and reading those of the system."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sojourn.core.errors import InputError, LimitError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it there once the block has written it."""
    final = Path(os.path.realpath(path))
    scratch = final.with_name(f".{final.name}.{os.getpid()}.part")
    try:
        if Path(path).exists() and not Path(path).is_file():
            yield Path(path)  # a pipe or a device must not be replaced by a file
            return
        yield scratch
        _flush(scratch)
        os.replace(scratch, final)
        with suppress(OSError):  # some network file systems cannot flush a folder
            _flush(final.parent)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise (LimitError if full else InputError)(f"cannot write {path}: {cause}") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def system_text(path: str | Path) -> str:
    """Return the text of a file of /proc or /sys, or "" if this system has none or hides it."""
    with suppress(OSError):
        return os.fsdecode(Path(path).read_bytes())
    return ""
