"""How often rounds begin in each state: x = b + x K. All methods are collective."""

from contextlib import suppress

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.linear.solution import Solution
from sojourn.engine.regenerative.elimination import Kernel, TooDense
from sojourn.engine.regenerative.iteration import Iteration
from sojourn.engine.regenerative.process import NeedsPhases, Process
from sojourn.engine.regenerative.rounds import Rounds
from sojourn.engine.regenerative.ticks import Discount

_MOST_ROUND_WORK = 1e9
"""The most states and transitions, times terms, of a round that is iterated."""


class Visits:
    """Solves by elimination if one rank holds the process and its kernel, and else by iteration."""

    def __init__(self, job: Job, process: Process, closed: np.ndarray) -> None:
        """No round begins in a `closed` state, but for those that are given."""
        self.job, self.closed, self.rounds = job, closed, Rounds(process)
        may_eliminate = job.linear.solver in ("auto", "direct") and process.comm.size == 1
        self.is_direct = may_eliminate and process.moves.is_small()
        self._kernel: Kernel | None = None
        self._iteration: Iteration | None = None
        self.rounds.lengthen(np.ones(len(closed)))

    @property
    def kernel(self) -> Kernel:
        """The kernel of a process that `is_direct`, with all terms that are known to matter."""
        if self._kernel is None or self._kernel.ticks != self.rounds.ticks:
            self._kernel = Kernel(self.rounds, self.closed)
        return self._kernel

    def solve(self, given: np.ndarray) -> Solution:
        """Return x with its estimated errors, for beginnings b that are not negative."""
        if not self.rounds.process.comm.any(given.any()):
            return Solution(given, given)
        if self.is_direct:
            with suppress(TooDense):
                return self._eliminated(given)
            self.is_direct, self._kernel = False, None
        if self.rounds.work > _MOST_ROUND_WORK:
            raise NeedsPhases("a clock spans too many events of so large a chain")
        self._iteration = self._iteration or Iteration(self.job, self.rounds, self.closed)
        return self._iteration.solve(given)

    def _eliminated(self, given: np.ndarray) -> Solution:
        while True:
            with np.errstate(all="ignore"):
                x, _ = self.kernel.solved(given, Discount())
            if not np.isfinite(x).all():
                raise NeedsPhases("the number of rounds lies beyond the range of doubles")
            if not self.rounds.lengthen(x):
                break
        # Each entry is a quotient of sums over trees, which take one entry of K from each state.
        relative = 2 * len(x) * self.rounds.error + self.rounds.neglected * x.sum() / given.sum()
        return Solution(x, relative * x + self.rounds.neglected * len(x) * x.sum())
