"""One question at many values of its constants: what a sweep and a sizing share."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sojourn.api.arguments import seconds_between_saves
from sojourn.api.calls import delivered
from sojourn.api.subjects import Subject, loaded, provenance
from sojourn.api.variation import Point, constants_at
from sojourn.cluster.comm import as_comm
from sojourn.core.errors import BadConstant, InputError, SojournError
from sojourn.core.files import atomic_path
from sojourn.core.progress import Progress
from sojourn.results.base import Result
from sojourn.results.runs import Run, label_of

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint


_HOW_TO_RUN = (
    *("max_states", "partition", "linear_solver", "max_iterations", "petsc_options"),
    *("checkpoint_interval", "group_size", "max_seconds", "storage"),
)
"""Keywords that a resumed run may change."""


class Study:
    """A subject, a question's `keywords`, and the points that a checkpoint holds."""

    def __init__(
        self,
        model: Subject,
        keywords: Mapping[str, Any],
        points: Sequence[Point],
        read: Callable[..., Any] | None = None,
    ):
        """Read the model, at the first of `points` that it accepts. Collective."""
        self._began, self.keywords = time.perf_counter(), dict(keywords)
        self.comm = as_comm(self.keywords.pop("comm", None))
        watcher = self.keywords.pop("progress", None)
        self.progress: Progress = watcher or Progress()
        self._is_watched = watcher is not None
        self._folder = self.keywords.pop("checkpoint", None)
        self._checkpoint: Checkpoint | None = None
        self.fixed = dict(self.keywords.pop("constants", None) or {})
        self._varied = list(constants_at(points[0]))
        for name in self.fixed.keys() & self._varied:
            raise InputError(f"{name} is in both `constants` and `vary`; leave it out of one")
        with self.comm.together():
            self.subject = self._read(
                model, points, partial(read, **self.keywords) if read else loaded
            )

    def _read(self, model: Subject, points: Sequence[Point], read: Callable[..., Any]) -> Any:
        errors = []
        for point in points:
            try:
                return read(model, self.constants(point))
            except InputError as error:
                errors.append(error)
                if len(errors) > 1 and error.args == errors[0].args:  # not the value's fault
                    break
        raise self.reworded(errors[0])

    def constants(self, point: Point) -> dict[str, Any]:
        return self.fixed | constants_at(point)

    def reworded(self, error: SojournError) -> SojournError:
        """Blame `vary` for its own names and values."""
        if isinstance(error, BadConstant) and set(error.names) & set(self._varied):
            return type(error)(str(error).replace("`constants`", "`vary`"))
        return error

    def keywords_at(self, point: Point, name: str = "") -> dict[str, Any]:
        """Return the question's keywords, with a checkpoint folder for this point and `name`."""
        own = {} if self._folder is None else {"checkpoint": self._place(point, name)}
        return self.keywords | own | {"constants": self.constants(point)}

    @contextmanager
    def checkpointed(self, **question: Any) -> Iterator[None]:
        """Claim the checkpoint folder, if one was given. It serves any points. Collective."""
        with ExitStack() as cleanup:
            if self._folder is not None:
                from sojourn.cluster.checkpoint import Checkpoint

                asked = {k: v for k, v in self.keywords.items() if k not in _HOW_TO_RUN}
                question = {k: _digest(v) for k, v in (asked | question).items()}
                question |= {"model": self._origin()["model_sha256"], "vary": sorted(self._varied)}
                question["constants"] = self._origin()["constants"]
                interval = seconds_between_saves(self.keywords.get("checkpoint_interval", 600))
                checkpoint = Checkpoint(self.comm, self._folder, question, interval)
                self._checkpoint = cleanup.enter_context(checkpoint)
                checkpoint.claim()
            yield

    def is_signalled(self) -> bool:
        return self._checkpoint is not None and self._checkpoint.signalled

    def stop_if_signalled(self) -> None:
        """Raise `Interrupted` if any rank was asked to stop. Collective."""
        if self._checkpoint is not None:
            self._checkpoint.saved()

    def save(self, run: Run, name: str = "") -> None:
        """Keep a point that was answered. A failure to write costs only a later run's time."""
        if self._folder is not None and self.comm.rank == 0 and not run.error:
            try:
                with atomic_path(f"{self._place(run.point, name)}.json") as scratch:
                    scratch.write_text(run.to_json())
            except SojournError as error:
                self.progress.warn(f"{error}; going on without that point in the checkpoint")

    def saved(self, points: Sequence[Point], name: str = "") -> list[Run | None]:
        """Return what the checkpoint holds of each point. Collective."""
        runs: list[Run | None] = [None] * len(points)
        if self._folder is None:
            return runs
        for at, point in enumerate(points if self.comm.rank == 0 else ()):
            with suppress(OSError, ValueError, TypeError, KeyError):  # damaged, so done again
                runs[at] = Run.from_json(Path(f"{self._place(point, name)}.json").read_text())
        if found := list(filter(None, runs)):
            what = label_of(found[0].point) if len(found) == 1 else f"{len(found):,} points"
            self.progress.note(f"resumed from {self._folder}: {what}")
        return self.comm.broadcast(runs)

    def _place(self, point: Point, name: str) -> str:
        return os.path.join(self._folder, f"point-{_digest([point, name])}")

    def _origin(self) -> dict[str, Any]:
        origin = provenance(self.subject)
        fixed = {k: v for k, v in origin["constants"].items() if k not in self._varied}
        return origin | {"constants": fixed}

    def finish[R: Result](self, result: R, stage: str, runs: Iterable[Run]) -> R:
        """Give a result the record of its run. Unless someone watches, warn as Python does."""
        comm, forms = self.comm, {run.values.get("storage") for run in runs} - {None}
        if forms:
            result.details["storage"] = "blocks" if "blocks" in forms else "arcs"
        result.seconds = {stage: comm.broadcast(time.perf_counter() - self._began)}
        result.warnings = comm.broadcast([*self.progress.warnings, *result.warnings])
        return delivered(result, comm, self._origin(), self._is_watched, depth=5)


def _digest(value: Any) -> str:
    """Stand for an argument in a checkpoint's label. A file's name stands for its contents."""

    def as_json(item: Any) -> Any:
        return os.fspath(item) if isinstance(item, os.PathLike) else np.asarray(item).tolist()

    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        return hashlib.sha256(Path(value).read_bytes()).hexdigest()[:16]
    return hashlib.sha256(json.dumps(value, default=as_json).encode()).hexdigest()[:16]
