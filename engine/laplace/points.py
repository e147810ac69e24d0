"""The s-points of one question: each is solved once, by the farm, and then kept."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.farm import Poll, run_farm
from sojourn.core.simd import LANES
from sojourn.distributions.euler import NO_POINTS
from sojourn.engine.job import Job
from sojourn.engine.laplace.journal import Journal
from sojourn.engine.laplace.solver import Solved
from sojourn.engine.operators.transforms.system import TransformSystem

ORDINARY = "s-points"
"""The name of the transform L(s), to an absolute tolerance."""
EARLY = "early-s-points"
"""The name of L(s) to a relative tolerance."""
LATE = "late-s-points"
"""The name of L(0) - L(s), to a relative tolerance."""
BAND_POINTS = 1024, 16384
"""The limits on the s-points that one series may take, in the largest and the smallest chains."""
_BAND_WORK = 1e8
"""Between those limits: the states and arcs, times s-points, that it may take."""
_TASK_WORK = 1 << 18
"""Arcs and states, times batches of s-points: enough to outweigh a task's messages."""
_TASK_TABLE = 1 << 20
"""The most kinds of arcs times s-points in a task."""
_TASKS_PER_WORKER = 4
"""Enough for the farm to even out their lengths."""

Solve = Callable[[np.ndarray, Poll], Solved]


@dataclass(eq=False)
class _Store:
    """The values of one transform."""

    solve: Solve
    journal: Journal | None = None
    known: dict[complex, tuple[Any, float]] = field(default_factory=dict)
    unused: set[complex] = field(default_factory=set)
    """The saved points that have not been asked for."""

    def keep(self, s: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        pairs = zip(values.tolist(), errors.tolist(), strict=True)
        self.known.update(zip(s.tolist(), pairs, strict=True))


class TransformValues:
    """The values of a system's transforms so far, which are the same on all ranks. Collective."""

    def __init__(
        self,
        job: Job,
        comm: Comm,
        system: TransformSystem,
        transforms: Mapping[str, Solve],
        shift: float,
        shape: tuple[int, ...] = (),
    ) -> None:
        """Each of the `transforms` has a journal of its name. `ORDINARY` must be among them.

        `shape` is that of the value at one s-point.
        """
        self.job, self.comm, self.system = job, comm, system
        self.workers = comm.size // system.comm.size
        self.most_in_band = int(np.clip(_BAND_WORK / system.size, *BAND_POINTS))
        self.computed = np.zeros(self.workers, np.int64)
        """The s-points that each worker has solved."""
        self.effort: Counter[str] = Counter()
        self._stores = {name: _Store(solve) for name, solve in transforms.items()}
        self._done = self._wanted = self._reused = 0
        if checkpoint := job.checkpoint:
            for name, store in self._stores.items():
                store.journal = Journal(checkpoint.make_folder(), shift, name, shape)
                with comm.together():
                    read = [] if comm.rank else [store.journal.read()]
                (saved,) = comm.broadcast(read)
                store.keep(saved["s"], saved["value"], saved["error"])
                store.unused.update(store.known)
            if count := sum(len(store.known) for store in self._stores.values()):
                checkpoint.resumed(f"{count:,} s-points")

    def sample(
        self, s: np.ndarray, likely: np.ndarray = NO_POINTS, name: str = ORDINARY
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at `s` and their errors. Workers that would idle solve `likely`."""
        points, store = s.tolist(), self._stores[name]
        self._reused += len(store.unused.intersection(points))
        store.unused.difference_update(points)
        if missing := [point for point in dict.fromkeys(points) if point not in store.known]:
            spare = [point for point in likely.tolist() if point not in store.known]
            missing += spare[: max(0, LANES * self.workers - len(missing)) // LANES * LANES]
            self._solve(store, np.array(missing, complex))
        values, errors = zip(*(store.known[point] for point in points), strict=True)
        return np.array(values, complex), np.array(errors)

    def details(self) -> dict[str, Any]:
        """Return the counts of the work so far, for the details of a result."""
        group_size = self.system.comm.size
        return {
            "s_points": int(self.computed.sum()),
            "s_points_reused": self._reused,
            "s_points_by_worker": self.computed.tolist(),
            "s_points_by_solver": {k: int(n) for k, n in self.effort.items() if k != "sweeps"},
            "sweeps": round(self.effort["sweeps"]),
            "group_size": group_size,
            "computing_ranks": int(np.count_nonzero(self.computed)) * group_size,
        }

    def _solve(self, store: _Store, points: np.ndarray) -> None:
        batches = min(
            _TASK_WORK // self.system.size, _TASK_TABLE // len(self.system.kinds.numbers) // LANES
        )
        if self.workers > 1:
            batches = min(batches, len(points) // (LANES * _TASKS_PER_WORKER * self.workers))
        length, checkpoint = LANES * max(batches, 1), self.job.checkpoint
        tasks = [points[first : first + length] for first in range(0, len(points), length)]
        self._wanted += len(points)
        answers = run_farm(
            self.comm,
            self.system.comm,
            tasks,
            store.solve,
            partial(self._finished, store.journal if checkpoint else None),
            lambda: checkpoint is not None and checkpoint.signalled,
        )
        if checkpoint is not None:
            checkpoint.saved()
        for task, answer in zip(tasks, answers, strict=True):
            assert answer is not None
            worker, solved = answer
            store.keep(task, solved.values, solved.errors)
            self.computed[worker] += len(task)
            self.effort.update(solved.effort)

    def _finished(self, journal: Journal | None, task: np.ndarray, solved: Solved) -> None:
        if journal is not None:
            journal.append(task, solved.values, solved.errors)
        self._done += len(task)
        self.job.progress.advance(self._done, self._wanted, "s-points")
