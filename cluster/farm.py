"""A master-slave farm with a dynamic queue, in which the master works too.

A worker is a group of ranks that solve one task together; its rank 0 speaks for it. The master
hands out a new task for each result. While it solves one itself, it answers whenever its own work
calls `poll`.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any

from sojourn.cluster.comm import Comm, mpi, wait
from sojourn.cluster.failure import portable

Poll = Callable[[], None]

_TASK_TAG, _RESULT_TAG = 3, 4
_NAP = 5e-5


def run_farm[Task, Answer](
    comm: Comm,
    group: Comm,
    tasks: Sequence[Task],
    work: Callable[[Task, Poll], Answer],
    finished: Callable[[Task, Answer], None] = lambda task, answer: None,
    stop: Callable[[], bool] = lambda: False,
) -> list[tuple[int, Answer] | None]:
    """Give every rank each task's worker and answer. Collective, with the same `tasks` on all.

    Groups are runs of equally many ranks. `work` is collective in a group, and so are its errors;
    one of them ends the farm on all ranks. Rank 0 calls `finished` as each answer comes in. Once
    `stop` holds on any rank, no new task begins, and those left out have None.
    """
    master = _Master(comm, group.size, tasks, finished) if comm.rank == 0 else None
    poll = master.poll if master else lambda: None
    while True:
        index = master.take() if master else _receive(comm, 0, _TASK_TAG) if group.rank == 0 else 0
        index = group.broadcast(index)
        if index is None:
            break
        outcome: Any = None
        if not group.any(stop()):
            try:
                outcome = (work(tasks[index], poll),)
            except Exception as error:
                outcome = error if master else portable(error)
        if master:
            master.accept(0, index, outcome)
        elif group.rank == 0:
            wait([comm.raw.isend((comm.rank, index, outcome), 0, _RESULT_TAG)])
    if master:
        master.drain()
    comm.raise_together(master.failure if master else None)
    return comm.broadcast(master.answers if master else [])


class _Master[Task, Answer]:
    """An outcome is (answer,), an error, or None if the worker was asked to stop."""

    def __init__(
        self,
        comm: Comm,
        group_size: int,
        tasks: Sequence[Task],
        finished: Callable[[Task, Answer], None],
    ) -> None:
        self.comm, self.group_size, self.tasks, self.finished = comm, group_size, tasks, finished
        self.answers: list[tuple[int, Answer] | None] = [None] * len(tasks)
        self.failure: Exception | None = None
        self._queue = list(reversed(range(len(tasks))))
        self._busy = 0
        self._first = [self._next()]
        for leader in range(group_size, comm.size, group_size):
            self._assign(leader)

    def take(self) -> int | None:
        """Return the master's own next task."""
        self.poll()
        return self._first.pop() if self._first else self._next()

    def accept(self, leader: int, index: int, outcome: Any) -> None:
        try:
            if isinstance(outcome, Exception):
                raise outcome
            if outcome is None:
                self._queue.clear()
            else:
                self.answers[index] = (leader // self.group_size, outcome[0])
                self.finished(self.tasks[index], outcome[0])
        except Exception as error:
            self.failure = self.failure or error
            self._queue.clear()

    def poll(self) -> None:
        while self._busy and self.comm.raw.Iprobe(mpi().ANY_SOURCE, _RESULT_TAG):
            leader, index, outcome = self.comm.raw.recv(None, mpi().ANY_SOURCE, _RESULT_TAG)
            self._busy -= 1
            if not isinstance(outcome, tuple):
                self._queue.clear()
            self._assign(leader)  # first, so that the worker does not wait for the disk
            self.accept(leader, index, outcome)

    def drain(self) -> None:
        while self._busy:
            self.poll()
            time.sleep(_NAP * bool(self._busy))

    def _next(self) -> int | None:
        return self._queue.pop() if self._queue else None

    def _assign(self, leader: int) -> None:
        index = self._next()
        self._busy += index is not None
        wait([self.comm.raw.isend(index, leader, _TASK_TAG)])


def _receive(comm: Comm, source: int, tag: int) -> Any:
    while not comm.raw.Iprobe(source, tag):
        time.sleep(_NAP)
    return comm.raw.recv(None, source, tag)
