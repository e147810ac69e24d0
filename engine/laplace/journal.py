"""The finished s-points of a checkpoint: a file that only grows, and survives a torn write."""

import errno
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, LimitError
from sojourn.core.files import atomic_path

_MAGIC = b"sojourn s-points"
_VERSION = 1
_HEADER = _MAGIC + _VERSION.to_bytes(8, "little")


class Journal:
    """The saved values of one transform, of a time less `shift`. Only one rank may use it."""

    def __init__(
        self, folder: Path, shift: float, name: str = "s-points", shape: tuple[int, ...] = ()
    ) -> None:
        self.path, self.shift = folder / f"{name}.bin", shift
        fields: list[Any] = [("s", "<c16"), ("value", "<c16", shape), ("error", "<f8")]
        self._record = np.dtype([*fields, ("shift", "<f8"), ("check", "<u4")])

    def read(self) -> np.ndarray:
        """Return the intact records, and start the file if there is none."""
        if not self.path.exists():
            with atomic_path(self.path) as scratch:
                scratch.write_bytes(_HEADER)
        try:
            data = self.path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if not data.startswith(_HEADER):
            is_ours = data.startswith(_MAGIC) and len(data) >= len(_HEADER)
            cause = "was written by another version of Sojourn" if is_ours else "is damaged"
            raise InputError(f"{self.path} {cause}; remove it, or give `checkpoint` another folder")
        count = (len(data) - len(_HEADER)) // self._record.itemsize
        records = np.frombuffer(data, self._record, count, len(_HEADER))
        same_shift = np.abs(records["shift"] - self.shift) <= 1e-15 * self.shift
        return records[(records["check"] == _checks(records)) & same_shift]

    def append(self, s: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        """Add s-points with their values and errors, and return once they are on the disk."""
        records = np.zeros(len(s), self._record)
        records["s"], records["value"], records["error"] = s, values, errors
        records["shift"] = self.shift
        records["check"] = _checks(records)
        try:
            with open(self.path, "ab") as file:
                # Filling up a torn record keeps the later ones in step.
                padding = bytes((len(_HEADER) - file.tell()) % self._record.itemsize)
                file.write(padding + records.tobytes())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            kind = LimitError if full else InputError
            raise kind(f"cannot write {self.path}: {error.strerror}") from None


def _checks(records: np.ndarray) -> np.ndarray:
    rows = records.view(np.uint8).reshape(len(records), records.itemsize)
    return np.array([zlib.crc32(row[:-4].tobytes()) for row in rows], np.uint32)
