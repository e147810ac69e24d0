"""A checkpoint folder: whose it is, when to save to it, and its pieces.

Each piece is one checked file that is replaced atomically, and is of use without the others.
"""

import copy
import errno
import fcntl
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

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
_FIT_TOLERANCE = 1e-5
LOCK_SECONDS = 3.0
"""A job that was just killed may hold its lock a little longer."""
LEAST_GRACE, _MOST_GRACE = 3.0, 60.0
"""Seconds that a signalled run gets to reach a point at which it can save."""


@dataclass
class _Session:
    """The state of one run's claim on a folder, which all its subfolders share."""

    is_claimed: bool = False
    is_open: bool = False
    signalled: bool = False
    is_saving: bool = False
    has_failed: bool = False
    """Whether the last save did."""
    saved_at: float = 0.0
    asked_at: float = 0.0
    signalled_at: float = 0.0
    grace: float = field(default_factory=lambda: LEAST_GRACE)
    cleanup: ExitStack = field(default_factory=ExitStack)


class Checkpoint:
    """The saved work of one question about one model. It is closed until it is claimed."""

    def __init__(
        self,
        comm: Comm,
        folder: str | os.PathLike[str],
        question: Mapping[str, Any],
        interval: float,
        progress: Progress | None = None,
    ) -> None:
        """`question` labels the folder, in JSON values. `interval` is the seconds between saves."""
        self.comm, self.folder, self.interval = comm, Path(folder), interval
        self.progress = progress or Progress()
        self.pieces = self.folder
        """Where pieces are saved and looked for."""
        self._question, self._session = question, _Session()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session.is_open = False
        self._session.cleanup.close()

    @property
    def is_claimed(self) -> bool:
        return self._session.is_claimed

    @property
    def is_open(self) -> bool:
        """Once closed, it never saves or communicates, so a result may outlive it."""
        return self._session.is_open

    @property
    def signalled(self) -> bool:
        """Whether this rank has been asked to stop."""
        return self._session.signalled

    def within(self, name: str) -> Checkpoint:
        """Return the part of this checkpoint whose pieces lie in a subfolder."""
        part = copy.copy(self)
        part.pieces = self.pieces / name
        return part

    def claim(self) -> None:
        """Take the folder, unless it is another question's, and heed signals. Collective."""
        session = self._session
        if session.is_claimed:
            return
        with self._on_rank_0(f"use {self.folder}") as is_rank_0:
            if is_rank_0:
                self._label(json.loads(json.dumps(self._question)))
        session.is_claimed = session.is_open = True
        session.saved_at = session.asked_at = time.monotonic()
        session.cleanup.enter_context(signals.watching(self._notice_signal, self._end_if_overdue))

    @contextmanager
    def _on_rank_0(self, action: str) -> Iterator[bool]:
        """Yield whether this rank works on the files. Its failure is raised on all."""
        with self.comm.together():
            try:
                yield self.comm.rank == 0
            except OSError as error:
                raise InputError(f"cannot {action}: {error.strerror}", _ADVICE) from None

    def _label(self, question: dict[str, Any]) -> None:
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
        if not names:
            return False
        label = self.folder / _LABEL
        if _LABEL not in names:
            # A released checkpoint of a fitted network has its labels in the folders of its fits.
            label = self.folder / "fit-0" / _LABEL
            if not label.exists():
                raise InputError(f"{self.folder} holds files but is no checkpoint; {_ADVICE}")
            question = question | {"tolerance": max(question.get("tolerance", 0), _FIT_TOLERANCE)}
        try:
            stored = json.loads(label.read_bytes())
            newer, theirs = stored["format"] > FORMAT_VERSION, dict(stored["question"])
        except ValueError, KeyError, TypeError:
            raise InputError(f"{label} is damaged; {_ADVICE}") from None
        if newer:
            raise InputError(f"{self.folder} was written by a later Sojourn; upgrade, or {_ADVICE}")
        if differing := [key for key in question | theirs if question.get(key) != theirs.get(key)]:
            raise InputError(
                f"{self.folder} is the checkpoint of another model or question "
                f"(it differs in: {', '.join(differing)}); {_ADVICE}"
            )
        return _LABEL in names

    def _take_lock(self) -> bool:
        """Without locks in the file system, pieces are still replaced whole."""
        lock = self._session.cleanup.enter_context((self.folder / _LOCK).open("ab"))
        deadline = time.monotonic() + LOCK_SECONDS
        while True:
            try:
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EAGAIN):
                    return False
            if time.monotonic() > deadline:
                raise InputError(f"another job is using {self.folder}; wait for it, or {_ADVICE}")
            time.sleep(0.05)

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
        for path in (self.pieces / name for name in files):
            self.progress.note(f"{path} is done again, as {why}")
            with self._on_rank_0(f"remove {path}") as is_rank_0:
                if is_rank_0:
                    path.unlink()

    def make_folder(self) -> Path:
        """Return the folder of the pieces, once it exists. Collective."""
        with self._on_rank_0(f"use {self.pieces}") as is_rank_0:
            if is_rank_0:
                self.pieces.mkdir(parents=True, exist_ok=True)
        return self.pieces

    def _notice_signal(self) -> None:
        """SIGTERM and SIGUSR1 do not end the process: it saves first."""
        if not self.signalled:
            self._session.signalled_at, self._session.signalled = time.monotonic(), True

    def _end_if_overdue(self) -> None:
        """A stage that does not ask `due` in time has nothing to save, so the job is ended."""
        session = self._session
        waited = time.monotonic() - max(session.signalled_at, session.saved_at)
        if waited > session.grace and not session.is_saving:
            signals.end_job(self._farewell(complete=False))

    def due(self) -> bool:
        """Say whether it is time to save; if so, save and then call `saved`. Collective."""
        if not self.is_open:
            return False
        session, now = self._session, time.monotonic()
        pace, session.asked_at = now - session.asked_at, now
        session.grace = min(LEAST_GRACE + 3 * pace, _MOST_GRACE)
        session.is_saving = self.comm.any(self.signalled or now - session.saved_at >= self.interval)
        return session.is_saving

    def saved(self) -> None:
        """Start the next interval, or stop the run if a rank was signalled. Collective."""
        session = self._session
        session.saved_at = session.asked_at = time.monotonic()
        session.is_saving = False
        if self.is_open and self.comm.any(self.signalled):
            raise Interrupted(self._farewell(complete=not session.has_failed))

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

        self._session.is_saving = True
        try:
            with self.progress.stage("checkpoint"):
                write_checked(self.comm, self.make_folder() / f"{name}.h5", kind, facts, arrays)
            self._session.has_failed = False
        except (InputError, LimitError) as error:
            self._session.has_failed = True
            self.progress.warn(f"{error}; going on, and keeping the last good checkpoint")
        if supersedes and not self._session.has_failed and self.comm.rank == 0:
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
        self.progress.note(f"resumed from {self.pieces}: {what}")
