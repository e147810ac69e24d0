"""Checked files: arrays that many ranks share, in one HDF5 file with a checksum on every part.

HDF5's 1.8 format checks its own structure. A SHA-256 covers the JSON header, and the header holds a
CRC-32 for each block of each array, so a rank can check its share without reading the rest.
"""

import fcntl
import hashlib
import io
import json
import math
import os
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from sojourn.cluster.comm import Comm, wait
from sojourn.core.errors import InputError
from sojourn.core.files import atomic_path
from sojourn.core.version import __version__

FORMAT_VERSION = 1
BLOCK_BYTES = 1 << 20  # under one checksum
PIECE_BYTES = 1 << 23  # in one message to rank 0
_PIECE_TAG = 7


class Damaged(InputError):
    """A file is not as it was written."""


class Share(NamedTuple):
    """A rank's rows of an array, which need never be in memory at once."""

    shape: tuple[int, ...]
    dtype: Any
    pieces: Iterable[np.ndarray]


def spans(first: int, end: int, length: int = 1 << 19) -> Iterator[slice]:
    """Cut the rows `first:end` into runs of at most `length`, which bounds temporary arrays."""
    return (slice(at, min(at + length, end)) for at in range(first, end, length))


def write_checked(
    comm: Comm,
    path: str | os.PathLike[str],
    kind: str,
    facts: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray | Share],
) -> None:
    """Write rank 0's `facts`, and each array joined in rank order, atomically. Collective.

    The other ranks hand rank 0 one bounded piece at a time.
    """
    shares = {
        name: array if isinstance(array, Share) else Share(array.shape, array.dtype, [array])
        for name, array in arrays.items()
    }
    totals = comm.sum(np.array([share.shape[0] for share in shares.values()], np.int64))
    with comm.together():
        if comm.rank:
            _send(comm, shares.values())
        else:
            streams = {name: _received(comm, share) for name, share in shares.items()}
            try:
                with atomic_path(path) as scratch, _new_file(scratch) as (file, device):
                    contents = {
                        name: _write_array(file, device, name, int(total), share, streams[name])
                        for total, (name, share) in zip(totals, shares.items(), strict=True)
                    }
                    _write_header(file, kind, {**facts, "arrays": contents})
            finally:
                # Even after a failure, no sender may be left waiting.
                for stream in streams.values():
                    deque(stream, 0)


def _bounded(share: Share) -> Iterator[np.ndarray]:
    rows = _rows_in(PIECE_BYTES, share)
    for piece in share.pieces:
        for span in spans(0, len(piece), rows):
            yield np.ascontiguousarray(piece[span], share.dtype)


def _rows_in(size: int, share: Share) -> int:
    return max(1, size // (np.dtype(share.dtype).itemsize * math.prod(share.shape[1:])))


def _send(comm: Comm, shares: Iterable[Share]) -> None:
    for share in shares:
        for piece in _bounded(share):
            parts = np.array([len(piece)], np.int64), piece
            wait([comm.raw.Issend(part.view(np.uint8), 0, _PIECE_TAG) for part in parts])
        wait([comm.raw.Issend(np.zeros(8, np.uint8), 0, _PIECE_TAG)])


def _received(comm: Comm, share: Share) -> Iterator[np.ndarray]:
    def receive(shape: tuple[int, ...], dtype: Any, rank: int) -> np.ndarray:
        array = np.empty(shape, dtype)
        wait([comm.raw.Irecv(array.view(np.uint8), rank, _PIECE_TAG)])
        return array

    yield from _bounded(share)
    for rank in range(1, comm.size):
        while rows := receive((1,), np.int64, rank)[0]:
            yield receive((rows, *share.shape[1:]), share.dtype, rank)


class _Device(io.FileIO):
    """HDF5's way to the disk, which remembers a failure as the system reported it.

    Through it HDF5 takes no lock, and shares nothing with a user's handle on the same file.
    A failed write is kept from HDF5, which could then never close the file.
    """

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        rest = memoryview(buffer).cast("B")
        try:
            while rest and (count := super().readinto(rest)):
                rest = rest[count:]
        except OSError as error:
            self.failure = error
            raise
        rest[:] = bytes(len(rest))  # HDF5 expects zeros past the end
        return memoryview(buffer).nbytes

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return super().seek(offset, whence)
        except OSError as error:
            if whence == os.SEEK_END:  # any other asks no disk, and fails for a damaged address
                self.failure = error
            raise

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure

    def has_writer(self) -> bool:
        """Whether somebody holds the lock that HDF5 takes for writing."""
        try:
            fcntl.flock(self, fcntl.LOCK_SH | fcntl.LOCK_NB)
            fcntl.flock(self, fcntl.LOCK_UN)
        except OSError as error:  # any other means that there are no locks here
            return isinstance(error, BlockingIOError)
        return False


@contextmanager
def _new_file(path: Path) -> Iterator[tuple[Any, _Device]]:
    with _Device(path, "w+") as device:
        with h5py.File(device, "w", libver=("v108", "v108"), meta_block_size=0) as file:
            yield file, device
        device.check()


def _write_array(
    file: Any, device: _Device, name: str, rows: int, share: Share, pieces: Iterable[np.ndarray]
) -> dict[str, Any]:
    dtype, shape = np.dtype(share.dtype), (rows, *share.shape[1:])
    dataset = file.create_dataset(name, shape, dtype)
    block, done = _rows_in(BLOCK_BYTES, share), 0
    sums = [0] * -(-rows // block)
    for piece in pieces:
        dataset[done : done + len(piece)] = piece
        device.check()
        for at in range(done // block, -(-(done + len(piece)) // block)):
            part = piece[max(at * block - done, 0) : (at + 1) * block - done]
            sums[at] = zlib.crc32(part.data, sums[at])
        done += len(piece)
    assert done == rows
    return {"type": dtype.str, "shape": shape, "block_rows": block, "crc32": sums}


def _write_header(file: Any, kind: str, facts: Mapping[str, Any]) -> None:
    header = json.dumps({**facts, "version": __version__}).encode()
    file["header"] = np.bytes_(header)
    file.attrs["kind"] = np.bytes_(f"sojourn {kind}")
    file.attrs["format"] = FORMAT_VERSION
    file.attrs["sha256"] = np.bytes_(hashlib.sha256(header).hexdigest())


class CheckedFile:
    """A checked file that is open for reading. It gives out only data that pass their checksums.

    Nothing here is collective.
    """

    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self.name = os.fspath(path)
        self._last_blocks: dict[str, tuple[int, np.ndarray]] = {}
        self._open = ExitStack()
        try:
            self._device = self._open.enter_context(_Device(path))
        except OSError as error:
            raise self._unreadable(error) from error
        try:
            with self._reading():
                self._file = self._open.enter_context(h5py.File(self._device, "r"))
                self._check_kind(kind)
                header = self._file["header"][()]
                self.digest = hashlib.sha256(header).hexdigest()
                if self.digest != _text(self._file.attrs["sha256"]):
                    raise self.damaged("its header fails its checksum")
                self.facts: dict[str, Any] = json.loads(header)
                self._arrays: dict[str, Any] = self.facts.pop("arrays")
                self._datasets = {name: self._file[name] for name in self._arrays}
                for name, entry in self._arrays.items():
                    found = self._datasets[name]
                    if [found.dtype.str, list(found.shape)] != [entry["type"], entry["shape"]]:
                        raise self.damaged(f"'{name}' has changed its size or type")
        except BaseException:
            self.close()
            raise

    def _check_kind(self, kind: str) -> None:
        found = _text(self._file.attrs["kind"]) if "kind" in self._file.attrs else ""
        if found != f"sojourn {kind}":
            what = f"a Sojourn {found[8:40]}" if found.startswith("sojourn ") else "other data"
            advice = "; explore with `output='FILE.h5'` writes one" * (kind == "chain")
            raise self._refusal(f"holds {what}, not a stored {kind}{advice}")
        version = int(self._file.attrs["format"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has format {version}, and this Sojourn reads up to format "
                f"{FORMAT_VERSION}; upgrade Sojourn"
            )
        if version < 1:
            raise self.damaged(f"there is no format {version}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def close(self) -> None:
        """Close the file and its device."""
        self._open.close()

    def damaged(self, cause: str) -> InputError:
        """Return the error to raise for contents that are not as they were written."""
        return self._refusal(f"is damaged or was altered: {cause}")

    def _refusal(self, verdict: str) -> InputError:
        """Blame the file only if it could be read, and nobody is still writing it."""
        if self._device.failure is not None:
            return self._unreadable(self._device.failure)
        if self._device.has_writer():
            return InputError(
                f"cannot read {self.name}: it is locked by a program that is writing it; "
                "close it there, and try again"
            )
        return Damaged(f"{self.name} {verdict}")

    def _unreadable(self, error: OSError) -> InputError:
        return InputError(f"cannot read {self.name}: {error.strerror}")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError, MemoryError:
            raise
        except Exception as error:  # h5py has no error type of its own
            causes = {"truncated": "it is truncated", "signature not": "it is no HDF5 file"}
            known = (cause for sign, cause in causes.items() if sign in str(error))
            raise self.damaged(next(known, "its HDF5 structure is broken")) from error

    def rows(self, name: str) -> int:
        """Return the length of an array."""
        with self._reading():
            return self._arrays[name]["shape"][0]

    def read(self, name: str, span: slice = slice(None)) -> np.ndarray:
        """Return consecutive rows of an array."""
        first, end, _ = span.indices(self.rows(name))
        with self._reading():
            entry = self._arrays[name]
            block = entry["block_rows"]
            rows = np.empty((end - first, *entry["shape"][1:]), entry["type"])
            for at in range(first // block, -(-end // block) if first < end else 0):
                part = self._block(name, at)[max(first - at * block, 0) : end - at * block]
                rows[max(at * block - first, 0) :][: len(part)] = part
        return rows

    def stripe(self, name: str, comm: Comm) -> slice:
        """Return this rank's equal part of an array's rows."""
        rows = self.rows(name)
        return slice(rows * comm.rank // comm.size, rows * (comm.rank + 1) // comm.size)

    def _block(self, name: str, at: int) -> np.ndarray:
        if name not in self._last_blocks or self._last_blocks[name][0] != at:
            entry = self._arrays[name]
            rows = self._datasets[name][at * entry["block_rows"] : (at + 1) * entry["block_rows"]]
            if zlib.crc32(rows) != entry["crc32"][at]:
                raise self.damaged(f"block {at} of '{name}' fails its checksum")
            self._last_blocks[name] = at, rows
        return self._last_blocks[name][1]


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
