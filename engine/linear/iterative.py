"""Solving the balance equations by iteration, forwards or backwards, with a proof.

A solve first iterates on the whole chain. If that stalls, the chain's wells get hubs, and this
solve and all later ones go by excursions between those.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.progress import Progress
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.escalation import method_for
from sojourn.engine.linear.iteration import Allowance, Iteration, Stalled
from sojourn.engine.linear.proof import proven_solve, proven_values
from sojourn.engine.linear.resume import iteration_snapshot
from sojourn.engine.linear.solution import ByState, Solution
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.engine.linear.hubs import Hubs


@dataclass(eq=False)
class IterativeSolver:
    """The solves of `Balance`, by iteration. All methods are collective."""

    operator: Operator
    options: LinearOptions
    progress: Progress
    sums: Sequence[np.ndarray]
    allowance: Allowance

    def __post_init__(self) -> None:
        self.comm, self.equations = self.operator.comm, Equations.of(self.operator)
        self._snapshot = partial(iteration_snapshot, self.operator, self.options)
        self._hubs: Hubs | None = None
        self._solves = 0

    def solve(self, given: Solution) -> Solution:
        """Return the time spent in each state, for an inflow that is not negative."""
        given = given.on_one_scale(self.comm)
        power = math.frexp(self.comm.sum(given.values.sum()))[1] - 1
        inflow = np.ldexp(given.values, -power) if power else given.values
        errors = np.ldexp(given.errors, -power) if self.comm.any(given.errors.any()) else None
        guess = inflow / self.equations.exit_rates
        found = self._proven(guess, inflow, errors, None, lambda hubs: hubs.solve(inflow, errors))
        return replace(found, powers=found.powers + given.powers + power)

    def stationary(self, classes: np.ndarray, guess: np.ndarray) -> Solution:
        """Improve a guess to a stationary vector of each closed class."""
        return self._proven(guess, None, None, classes, lambda hubs: hubs.stationary(classes))

    def estimate(self, given: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Solve for an inflow of any sign, to an `allowed` residual."""
        return self._whole_or_over_hubs(
            lambda: self._forward.refined(given, allowed),
            lambda hubs: hubs.estimate(given, allowed),
        )

    def values(self, gains: np.ndarray) -> ByState:
        """Return what each state gains until it leaks, at rates that are not negative."""
        self._solves += 1
        name = f"values-{self._solves}"

        def whole() -> ByState:
            iteration = self._new_iteration(self.equations.transposed)
            positive, snapshot = self.operator.reaching(gains > 0), self._snapshot(f"{name}-all")
            return proven_values(iteration, gains, positive, self.options.tolerance, snapshot)

        return self._whole_or_over_hubs(whole, lambda hubs: hubs.values(gains, name))

    def _proven(
        self,
        x: np.ndarray,
        inflow: np.ndarray | None,
        inflow_errors: np.ndarray | None,
        classes: np.ndarray | None,
        over_hubs: Callable[[Hubs], Solution],
    ) -> Solution:
        """Solve forwards from the guess x, or from a later one that the checkpoint has."""

        def whole() -> Solution:
            iteration, tolerance = self._forward, self.options.tolerance
            return proven_solve(iteration, x, inflow, tolerance, self.sums, inflow_errors, classes)

        self._solves += 1
        if self._hubs is None:
            name = f"{'balance' if inflow is None else 'visits'}-{self._solves}"
            self._forward.keep(x, self._snapshot(name))
        found = self._whole_or_over_hubs(whole, over_hubs)
        return replace(found, iterations=self.allowance.used)

    def _whole_or_over_hubs[T](self, whole: Callable[[], T], over_hubs: Callable[[Hubs], T]) -> T:
        if not self.allowance.persistent:
            with suppress(Stalled):
                return whole()
            self.allowance.persistent = True
            vars(self).pop("_forward", None)  # its vectors make room for the next
            self._hubs = self._find_hubs()
        return whole() if self._hubs is None else over_hubs(self._hubs)

    @cached_property
    def _forward(self) -> Iteration:
        return self._new_iteration(self.equations)

    def _new_iteration(self, equations: Equations) -> Iteration:
        method = method_for(equations, self.options, self.progress)
        return Iteration(equations, method, self.allowance, self.progress)

    def _find_hubs(self) -> Hubs | None:
        from sojourn.engine.linear.hubs import (  # it loads the kernels of elimination
            Hubs,
            find_hubs,
        )

        if not (hubs := find_hubs(self.equations, self._new_iteration)):
            return None
        self.progress.detail(f"the chain has {len(hubs)} well{'s' * (len(hubs) > 1)}")
        tolerance = self.options.tolerance
        return Hubs(self.equations, hubs, self._new_iteration, self._snapshot, tolerance, self.sums)
