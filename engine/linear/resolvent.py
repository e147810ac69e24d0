"""Solving x (I / g - Q) = b again and again, for one shift g.

The shift bounds the inverse by g in the 1-norm, so here a small residual is a small error.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.core.progress import Progress
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.direct import Elimination
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.chain import Weights

_ELIMINATED = 1e-15
"""The relative error of elimination as a rule. Its bound is far above that."""


class OutOfTime(Exception):
    """The work would take longer than was allowed."""


class Resolvent:
    """Applies (I / g - Q)^-1 for a shift g, within a limit on time. Methods are collective."""

    def __init__(
        self,
        operator: Operator,
        shift: float,
        options: LinearOptions,
        progress: Progress,
        sums: Sequence[np.ndarray],
        elimination: Elimination,
        count_work: Callable[[float, int], float],
        solves: int,
    ) -> None:
        """`count_work` hears of modelled seconds and of solves, and returns the seconds left.

        About so many `solves` are to come.
        """
        self.comm, self.shift, self.states = operator.comm, shift, operator.states
        leak = Weights.of(operator.leak.dense(operator.rows) + 1 / shift)
        shifted = operator.with_leak(leak)
        self.balance = Balance(shifted, options, progress, sums, elimination, solves)
        self._count_work = count_work

    @property
    def accuracy(self) -> float:
        """The relative residual of a solve."""
        return _ELIMINATED if self.balance.direct else self.balance.options.tolerance / 10

    def times(self, start: np.ndarray) -> np.ndarray:
        """Solve for b >= 0. Rare states are right relative to their own size."""

        def solve() -> np.ndarray:
            if self.balance.direct:
                return self.balance.direct.estimate(start)
            found = self.balance.solve(start).on_one_scale(self.comm)
            return np.ldexp(found.values, max(int(found.powers), -2000))

        return self._timed(solve)

    def signed_times(self, given: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Solve for any b, with a residual of at most `accuracy` times `sizes`."""
        return self._timed(lambda: self.balance.estimate(given, self.accuracy * sizes))

    def _timed(self, solve: Callable[[], np.ndarray]) -> np.ndarray:
        balance, before = self.balance, self.balance.seconds
        balance.most_seconds = before + self._count_work(0.0, 0)
        try:
            found = solve()
        except ConvergenceError:
            if balance.is_out_of_time:
                self._count_work(balance.seconds - before, 0)
                raise OutOfTime from None
            raise
        if self._count_work(balance.seconds - before, 1) <= 0:
            raise OutOfTime
        return found
