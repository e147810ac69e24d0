"""A question at every point of a grid of constants.

Each point is first offered to a few ranks, through the farm. Those that prove too large for that
are then answered one after another, by all ranks.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from sojourn.api.studies import Study
from sojourn.api.subjects import Subject
from sojourn.api.variation import Batching, Variation, Vary, constants_at, names_in, read_variation
from sojourn.cluster.comm import Comm
from sojourn.cluster.farm import Poll, run_farm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.core.progress import Progress, Relay
from sojourn.engine.job import DryRun
from sojourn.results.base import Result
from sojourn.results.runs import Run, label_of, run_of
from sojourn.results.sweep import Sweep
from sojourn.statespace.generator.reuse import StateSpaces, TooLargeToFarm

FARMED_STATES = 500_000
"""The most that a rank takes on in the farm, where every rank of a node holds another chain."""
_DRY_POINTS = 12
"""The most points of a grid that all get a dry run."""

Batch = list[int]
"""The numbers of the points that one call answers."""


def sweep(
    question: Callable[..., Result],
    model: Subject,
    vary: Vary,
    keywords: Mapping[str, Any],
    batching: Batching | None,
    has_chain: bool,
) -> Result:
    """Call `question` with these `keywords` at each point. Collective."""
    if keywords.get("by_state"):
        raise InputError(
            "`by_state` does not go with `vary`, whose table has one row for each point; ask for "
            "the states that matter as `measures`"
        )
    variation = read_variation(vary)
    study = Study(model, keywords, variation.points, batching.read if batching else None)
    if study.keywords.pop("dry_run", False):
        return _largest(question, study, variation)
    with study.checkpointed(command=question.__name__):
        runs = _Sweeper(question, study, variation, batching, has_chain).run()
    if all(run.error for run in runs):
        same = len({str(run.error) for run in runs}) == 1
        first, where = runs[0].error, f"no point has an answer; at {label_of(runs[0].point)}: "
        assert first is not None
        raise first if same else type(first)(f"{where}{first}")
    return study.finish(Sweep(runs), "sweep", runs)


def _largest(question: Callable[..., Any], study: Study, variation: Variation) -> Result:
    """Return the dry run that needs most memory. Of a large grid, only the corners get one."""
    points, whole, results, errors = variation.points, DryRun(), [], []
    if len(points) > _DRY_POINTS:
        ends = {name: sorted({min(each), max(each)}) for name, each in variation.values.items()}
        points = Variation(ends).points
    for at, point in enumerate(points):
        own = DryRun(max(whole.seconds * whole.share_left / (len(points) - at), 1e-3))
        keywords = study.keywords_at(point) | {
            "comm": study.comm,
            "progress": Relay(study.progress),
        }
        try:
            results.append(question(study.subject, dry_run=own, **keywords))
            results[-1].point = point
        except (InputError, LimitError, ConvergenceError) as error:
            errors.append((point, study.reworded(error)))
    if not results:
        raise errors[0][1]
    largest = max(results, key=lambda result: (result.bytes_needed, result.states))
    largest.warnings += [f"no answer at {label_of(point)}: {error}" for point, error in errors]
    largest.status = max([largest.status, *(error.status for _, error in errors)])
    return study.finish(largest, "count", [])


class _Sweeper:
    def __init__(
        self,
        question: Callable[..., Result],
        study: Study,
        variation: Variation,
        batching: Batching | None,
        has_chain: bool,
    ) -> None:
        self.question, self.study, self.batching = question, study, batching
        self.variation, self.points, self.has_chain = variation, variation.points, has_chain
        self.runs = study.saved(self.points)

    def run(self) -> list[Run]:
        study, comm = self.study, self.study.comm
        if (size := self._group_size(len(batches := self._batches()))) < comm.size:
            self._farm(batches, size)
        spaces = StateSpaces()
        for batch in batches:
            if self.runs[batch[0]] is None:
                study.stop_if_signalled()
                with study.progress.stage(label_of(self.points[batch[0]])):
                    runs = self._answer(batch, comm, spaces, Relay(study.progress))
                self._note(batch, runs)
        return [run for run in self.runs if run is not None]

    def _batches(self) -> list[Batch]:
        """Group the open points by the constants that need a call of their own."""
        study, free = self.study, set()
        if self.batching is not None:
            names = list(constants_at(self.points[0]))
            free = set(self.batching.names(study.subject, names, **study.keywords))
        batches: dict[tuple[Any, ...], Batch] = {}
        for at, point in enumerate(self.points):
            if self.runs[at] is None:
                key = tuple(v for name, v in point.items() if not free.issuperset(names_in(name)))
                batches.setdefault(key, []).append(at)
        return list(batches.values())

    def _group_size(self, tasks: int) -> int:
        """Return how many ranks take a task together: one, unless some would be left without."""
        study, ranks = self.study, self.study.comm.size
        is_spread = study.keywords.get("partition", "auto") != "auto"
        if (
            tasks < 2
            or is_spread
            or study.keywords.get("group_size")
            or study.subject.source.stored
        ):
            return ranks
        return max(size for size in range(1, max(ranks // tasks, 1) + 1) if ranks % size == 0)

    def _farm(self, batches: list[Batch], size: int) -> None:
        study, comm = self.study, self.study.comm
        group = comm.split(comm.rank // size) if size > 1 else Comm()
        spaces = StateSpaces(FARMED_STATES * size)

        def work(batch: Batch, poll: Poll) -> list[Run]:
            with suppress(TooLargeToFarm):
                runs = self._answer(batch, group, spaces, _Polling(poll))
                # All ranks together have more room.
                return [] if isinstance(runs[0].error, LimitError) else runs
            return []

        def finished(batch: Batch, runs: list[Run]) -> None:
            self._note(batch, runs)
            study.progress.advance(sum(map(bool, self.runs)), len(self.runs))

        try:
            with study.progress.stage("sweep"), MemoryGuard.beside_others(group, comm):
                answers = run_farm(comm, group, batches, work, finished, study.is_signalled)
        finally:
            group.free()
        for batch, answer in zip(batches, answers, strict=True):
            for at, run in zip(batch, answer[1] if answer else (), strict=False):
                self.runs[at] = run

    def _note(self, batch: Batch, runs: list[Run]) -> None:
        for at, run in zip(batch, runs, strict=False):
            self.runs[at] = run
            self.study.save(run)

    def _answer(self, batch: Batch, comm: Comm, spaces: StateSpaces, heard: Progress) -> list[Run]:
        """A failure is an answer too, so that it does not cost the other points theirs."""
        study, points = self.study, [self.points[at] for at in batch]
        keywords = study.keywords_at(points[0], repr(points[1:]) if points[1:] else "")
        keywords |= {"comm": comm, "progress": heard}
        keywords |= {"state_spaces": spaces} if self.has_chain else {}
        try:
            if self.batching is not None and len(points) > 1:
                constants = [study.constants(point) for point in points]
                results = self.batching.ask(study.subject, constants, **keywords)
            else:
                results = [self.question(study.subject, **keywords)]
        except (InputError, LimitError, ConvergenceError) as error:
            return [Run.failed(p, study.constants(p), study.reworded(error)) for p in points]
        deep = self.variation.reaches_tails
        return [run_of(point, result, deep) for point, result in zip(points, results, strict=True)]


class _Polling(Progress):
    """Lets the farm's master hand out points while it works on one."""

    def __init__(self, poll: Poll) -> None:
        super().__init__()
        self._poll = poll

    def advance(self, done: float, total: float | None = None, detail: str = "") -> None:
        self._poll()
