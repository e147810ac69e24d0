"""A checkpoint folder: whose it is, when to save to it, and its pieces.

Each piece is one checked file that is replaced atomically, and is of use without the others.
"""

import errno
import fcntl
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from sojourn.cluster import signals
from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, Interrupted, LimitError
from sojourn.core.files import atomic_path
from sojourn.core.progress import Progress

if TYPE_CHECKING:
    import numpy as np

    from sojourn.cluster.checked_files import CheckedFile, Share


FORMAT_VERSION = 1
_LABEL, _LOCK, _KIND = "question.json", ".lock", "checkpoint piece"
_ADVICE = "give `checkpoint` another folder"
_LOCK_SECONDS = 3.0
"""A job that was just killed may hold its lock a little longer."""
_LEAST_GRACE, _MOST_GRACE = 3.0, 60.0
"""Seconds that a signalled run gets to reach a point at which it can save."""


class Checkpoint:
    """The saved work of one question about one model."""

    def __init__(
        self,
        comm: Comm,
        folder: str | os.PathLike[str],
        question: Mapping[str, Any],
        interval: float,
        progress: Progress | None = None,
    ) -> None:
        """Claim the folder, or check that it belongs to `question` (JSON values). Collective."""
        self.comm, self.folder, self.interval = comm, Path(folder), interval
        self._branch = self.pieces = self.folder
        """Where pieces are saved and looked for."""
        self.progress = progress or Progress()
        self.signalled = False
        """Whether this rank has been asked to stop."""
        self.is_open = True
        """Once closed, it never saves or communicates, so a result may outlive it."""
        self._saved_at = self._asked_at = self._signalled_at = time.monotonic()
        self._grace, self._saving, self._failed = _LEAST_GRACE, False, False
        self._root = self.folder
        self._lock: BinaryIO | None = None
        with comm.together():
            if comm.rank == 0:
                try:
                    self._claim(json.loads(json.dumps(question)))
                except OSError as error:
                    cause = f"cannot use {self.folder}: {error.strerror}"
                    raise InputError(f"{cause}; {_ADVICE}") from None

    def _claim(self, question: dict[str, Any]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self._check_label(question)  # before the lock, to leave another's folder untouched
        if self._take_lock():
            for leftover in self.folder.rglob(".*.part"):
                leftover.unlink()
        if not self._check_label(question):
            with atomic_path(self.folder / _LABEL) as scratch:
                scratch.write_text(json.dumps({"format": FORMAT_VERSION, "question": question}))

    def _check_label(self, question: dict[str, Any]) -> bool:
        """Refuse a folder that is not this question's. Return whether it has a label yet."""
        names = [name for name in os.listdir(self.folder) if not name.startswith(".")]
        if _LABEL not in names:
            if names:
                raise InputError(f"{self.folder} holds files but is no checkpoint; {_ADVICE}")
            return False
        try:
            stored = json.loads((self.folder / _LABEL).read_bytes())
            newer, theirs = stored["format"] > FORMAT_VERSION, dict(stored["question"])
        except ValueError, KeyError, TypeError:
            raise InputError(f"{self.folder / _LABEL} is damaged; {_ADVICE}") from None
        if newer:
            raise InputError(f"{self.folder} was written by a later Sojourn; upgrade, or {_ADVICE}")
        if differing := [key for key in question | theirs if question.get(key) != theirs.get(key)]:
            raise InputError(
                f"{self.folder} is the checkpoint of another model or question "
                f"(it differs in: {', '.join(differing)}); {_ADVICE}"
            )
        return True

    def _take_lock(self) -> bool:
        """Without locks in the file system, pieces are still replaced whole."""
        self._lock = (self.folder / _LOCK).open("ab")
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                fcntl.lockf(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EAGAIN):
                    return False
            if time.monotonic() > deadline:
                self._lock.close()
                raise InputError(f"another job is using {self.folder}; wait for it, or {_ADVICE}")
            time.sleep(0.05)

    def branch(self, name: str) -> None:
        """Like `descend`, which then goes on from here. "" is the folder itself. Collective."""
        self._branch = self._root / name
        self.descend("")

    def descend(self, name: str) -> None:
        """From now on use the pieces of this subfolder, and no others. Collective."""
        self.pieces = self._branch / name
        with self.comm.together():
            if self.comm.rank == 0:
                try:
                    self.pieces.mkdir(exist_ok=True)
                except OSError as error:
                    cause = f"cannot use {self.pieces}: {error.strerror}"
                    raise InputError(f"{cause}; {_ADVICE}") from None

    @contextmanager
    def within(self, name: str) -> Iterator[None]:
        """Let a subfolder stand for the whole folder for a while. Collective."""
        before = self.pieces, self._branch, self._root
        self.descend(name)
        self._branch = self._root = self.pieces
        try:
            yield
        finally:
            self.pieces, self._branch, self._root = before

    def holds(self, name: str) -> bool:
        """Whether there is a piece of this name. Collective."""
        return bool(self.among([f"{name}.h5"]))

    def among(self, files: Sequence[str]) -> list[str]:
        """Return those of these files that there are. Collective."""
        comm = self.comm
        return [
            name for name in files if comm.any(comm.rank == 0 and (self.pieces / name).exists())
        ]

    def discard(self, files: Sequence[str], why: str) -> None:
        """Remove pieces that must not be used. Collective."""
        with self.comm.together():
            for path in (self.pieces / name for name in files):
                self.progress.note(f"{path} is done again, as {why}")
                try:
                    if self.comm.rank == 0:
                        path.unlink()
                except OSError as error:
                    raise InputError(f"cannot remove {path}: {error.strerror}; {_ADVICE}") from None

    def close(self) -> None:
        self.is_open = False
        if self._lock is not None:
            self._lock.close()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let SIGTERM and SIGUSR1 set `signalled` instead of ending the process.

        A stage that does not ask `due` in time has nothing to save, so the job is then ended.
        """

        def notice() -> None:
            if not self.signalled:
                self._signalled_at, self.signalled = time.monotonic(), True

        def tick() -> None:
            waited = time.monotonic() - max(self._signalled_at, self._saved_at)
            if waited > self._grace and not self._saving:
                signals.end_job(self._farewell(complete=False))

        with signals.watching(notice, tick):
            yield

    def due(self) -> bool:
        """Say whether it is time to save; if so, save and then call `saved`. Collective."""
        if not self.is_open:
            return False
        now = time.monotonic()
        pace, self._asked_at = now - self._asked_at, now
        self._grace = min(_LEAST_GRACE + 3 * pace, _MOST_GRACE)
        self._saving = self.comm.any(self.signalled or now - self._saved_at >= self.interval)
        return self._saving

    def saved(self) -> None:
        """Start the next interval, or stop the run if a rank was signalled. Collective."""
        self._saved_at = self._asked_at = time.monotonic()
        self._saving = False
        if self.is_open and self.comm.any(self.signalled):
            raise Interrupted(self._farewell(complete=not self._failed))

    def _farewell(self, complete: bool) -> str:
        work = "the work so far" if complete else "the work up to the last good save"
        return f"stopped by a signal; {work} is in {self.folder}, and the same command resumes it"

    def save(
        self,
        name: str,
        facts: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray | Share],
        supersedes: str | None = None,
        kind: str = _KIND,
    ) -> None:
        """Write a piece, drop those that match `supersedes`, and call `saved`. Collective.

        A failure to write costs a later run time, not this one its answer, so it only warns.
        """
        from sojourn.cluster.checked_files import write_checked

        self._saving = True
        try:
            with self.progress.stage("checkpoint"):
                write_checked(self.comm, self.pieces / f"{name}.h5", kind, facts, arrays)
            self._failed = False
        except (InputError, LimitError) as error:
            self._failed = True
            self.progress.warn(f"{error}; going on, and keeping the last good checkpoint")
        if supersedes and not self._failed and self.comm.rank == 0:
            with suppress(OSError):
                for old in self.pieces.glob(f"{supersedes}.h5"):
                    old.unlink()
        self.saved()

    def restore[T](
        self, name: str, read: Callable[[CheckedFile], T], kind: str = _KIND
    ) -> T | None:
        """Read a piece, or return None if it is absent or damaged. Collective.

        If `read` raises `Damaged`, it must do so on all ranks.
        """
        if not self.holds(name):
            return None
        from sojourn.cluster.checked_files import CheckedFile, Damaged

        try:
            with self.progress.stage("checkpoint"):
                with self.comm.together():
                    file = CheckedFile(self.pieces / f"{name}.h5", kind)
                with file:
                    return read(file)
        except Damaged as error:
            self.progress.warn(f"{error}; that part of the work is done again")
            return None

    def resumed(self, what: str) -> None:
        self.progress.note(f"resumed from {self.folder}: {what}")
