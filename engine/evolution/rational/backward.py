"""The shifted solves of the rational method, for a column: (I / g - Q) v = b."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from sojourn.core.errors import ConvergenceError
from sojourn.engine.costs import COSTS
from sojourn.engine.evolution.problem import BACKWARD_FLOOR
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.escalation import method_for
from sojourn.engine.linear.iteration import Allowance, Iteration
from sojourn.engine.linear.resolvent import Resolvent
from sojourn.engine.linear.solution import largest

_PATIENCE = 4
"""A solve without a proof may take so many times as long as the proven ones before it."""


class BackwardResolvent(Resolvent):
    """A `Resolvent` whose solutions are right in each state, relative to that state's size."""

    _has_stalled = False

    def times(self, start: np.ndarray) -> np.ndarray:
        self._sizes = self._proven(start)
        return self._sizes

    def signed_times(self, given: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Iterate without a proof. Where that will not do, solve for each sign on its own."""
        if not (self.balance.direct or self._has_stalled):
            with suppress(ConvergenceError):
                return self._timed(lambda: self._iterated(given, sizes))
            self._has_stalled = True
        return self._proven(np.maximum(given, 0.0)) - self._proven(np.maximum(-given, 0.0))

    def _proven(self, gains: np.ndarray) -> np.ndarray:
        return self._timed(lambda: self.balance.values(gains).values)

    def _iterated(self, given: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        # A state that was small in the last proven solve must not take on the errors of others.
        shares = self._sizes / largest(self.comm, self._sizes) + BACKWARD_FLOOR
        allowed = np.minimum(sizes, np.abs(given) + shares * largest(self.comm, sizes))
        allowance = self._iteration.allowance
        try:
            return self._iteration.refined(given, self.accuracy * allowed)
        finally:
            self.balance.seconds += allowance.used * self._iteration_seconds
            allowance.used = 0

    @cached_property
    def _iteration_seconds(self) -> float:
        return COSTS.iteration.of(self.comm.sum(self.balance.operator.entries))

    @cached_property
    def _iteration(self) -> Iteration:
        balance = self.balance
        equations = Equations.of(balance.operator).transposed
        method = method_for(equations, balance.options, balance.progress)
        allowance = Allowance(int(_PATIENCE * balance.seconds / self._iteration_seconds))
        return Iteration(equations, method, allowance, balance.progress)
