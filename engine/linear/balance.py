"""The choice of how to solve the balance equations x (D - R) = b. Every way proves its result.

Iteration comes first, unless elimination is nearly free. If it stalls, the chain's wells get hubs.
Once it has taken as long as elimination would, that takes over.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.linear.direct import DirectSolver, Elimination, Plan
from sojourn.engine.linear.resume import iteration_snapshot
from sojourn.engine.linear.solution import Solution
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.engine.linear.equations import Equations
    from sojourn.engine.linear.hubs import Hubs
    from sojourn.engine.linear.iterative import Allowance, Iteration

_SMALL_STATES, _THIN_STATES = 3_000, 20_000
_THIN_WORK = 50
"""For each state, in the states' own order."""
_QUICK_WORK, _AUTOMATIC_WORK, _MOST_WORK = 3e8, 1e12, 1e13
_ITERATIONS, _LEAST_ITERATIONS = 50_000, 300
_ENTRY_SECONDS = 3e-9
"""Of one iteration, for each arc and state. Fixed, not timed, so that a run repeats its choices."""
_PROOF_COST = 3
"""A solve that proves rare states, in plain solves."""


class Balance:
    """All methods are collective. With a leak, every state must lead to one that has some."""

    def __init__(
        self,
        operator: Operator,
        options: LinearOptions,
        progress: Progress,
        sums: Sequence[np.ndarray] = (),
        elimination: Elimination | None = None,
        solves: int = 1,
    ) -> None:
        """Solutions are right relative to their products with each of `sums`, which are >= 0.

        With many `solves` to come, elimination is chosen for its speed, whatever its bound.
        """
        self.operator, self.comm, self.sums = operator, operator.comm, sums
        self.options, self.progress = options, progress
        self.elimination = elimination or Elimination(operator, options, progress)
        self._iteration_seconds = _ENTRY_SECONDS * (
            self.elimination.count + operator.halo.total + 1e4
        )
        self.direct: DirectSolver | None = None
        self.hubs: Hubs | None = None
        self._iteration: Iteration | None = None
        self._may_eliminate = options.solver == "auto" and options.max_iterations is None
        self._solves, self._expected_solves, self._earlier_iterations = 0, solves, 0
        self.seconds = 0.0
        """The work so far, as modelled."""
        self.most_seconds = options.most_seconds
        self.is_out_of_time = self._is_proving = False

    def solve(self, inflow: np.ndarray | Solution) -> Solution:
        """Return the time spent in each state, for an inflow that is not negative."""
        given = inflow if isinstance(inflow, Solution) else Solution(inflow, np.zeros(len(inflow)))
        if not self.comm.any(given.values.any()):
            return Solution(np.zeros(len(given.values)), np.zeros(len(given.values)))
        return self._chosen(lambda: self._iterated_times(given), lambda direct: direct.solve(given))

    def stationary(self, classes: np.ndarray, guess: np.ndarray) -> Solution:
        """Solve for closed classes of two or more states. Each comes on a scale of its own."""

        def iterated() -> Solution:
            return self._iterated(guess, None, None, classes, lambda hubs: hubs.stationary(classes))

        return self._chosen(iterated, DirectSolver.stationary)

    def estimate(self, given: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Solve for an inflow of any sign, to an `allowed` residual. Call `solve` once before."""
        from sojourn.engine.linear.iterative import Stalled

        def iterated() -> np.ndarray:
            self._solves, self._is_proving = self._solves + 1, False
            if self.hubs is None:
                with suppress(*([] if self.allowance.persistent else [Stalled])):
                    return self.iteration.refined(given, allowed)
                self.allowance.persistent, self.hubs = True, self._find_hubs()
            if self.hubs is None:
                return self.iteration.refined(given, allowed)
            return self.hubs.estimate(given, allowed)

        return self._chosen(iterated, lambda direct: direct.estimate(given))

    def _chosen[T](self, iterated: Callable[[], T], eliminated: Callable[[DirectSolver], T]) -> T:
        if self.direct is None and not self._eliminates_first():
            try:
                return iterated()
            except ConvergenceError as error:
                if self.is_out_of_time or not (self._may_eliminate and self._affordable_plan()):
                    raise ConvergenceError(f"{error}; {self._advice()}") from None
            finally:
                self.seconds += self.allowance.used * self._iteration_seconds
                self._earlier_iterations += self.allowance.used
                self.allowance.used = 0
            self.hubs = self._iteration = None
        if self.direct is None:
            self.direct = DirectSolver(self.elimination, self.operator)
            self.seconds += self.direct.factoring_seconds
        self.seconds += self.direct.solving_seconds
        return eliminated(self.direct)

    def _affordable_plan(self) -> Plan | None:
        left, elimination = self.most_seconds - self.seconds, self.elimination
        if elimination.plan is None and elimination.ordering_seconds > left / 4:
            return None
        plan = elimination.planned(_AUTOMATIC_WORK)
        return plan if plan is not None and plan.seconds < left else None

    def _eliminates_first(self) -> bool:
        if self.options.solver == "direct":
            if not self.elimination.planned(_MOST_WORK):
                raise LimitError("the chain is too large to eliminate; leave `linear_solver` out")
            return True
        states, is_repeated = self.operator.halo.total, self._expected_solves > 1
        if not self._may_eliminate or self._solves:
            return False
        if is_repeated and self.elimination.is_chosen:
            return self._affordable_plan() is not None
        if states > _THIN_STATES and not is_repeated:
            return False
        from sojourn.engine.linear.elimination.pattern import band_work

        most = max(_THIN_WORK * states, _QUICK_WORK * is_repeated)
        is_cheap = states <= _SMALL_STATES or band_work(self.operator.arcs) <= most
        plan = self.elimination.planned(_QUICK_WORK) if is_cheap else None
        # The bound of elimination grows with its fill, and that of iteration does not.
        allowed = math.inf if is_repeated else max(self.options.tolerance, 1e-12) / 4
        return plan is not None and plan.relative_error <= allowed

    def _advice(self) -> str:
        if self.options.max_iterations is not None:
            return "raise `max_iterations`, or leave it out"
        if self.options.solver != "auto":
            return "leave `linear_solver` out, so that a small chain can be eliminated"
        return (
            f"it is too large to eliminate too, so set `max_iterations` above {_ITERATIONS:,}, "
            "or make the model smaller or less stiff"
        )

    def _iterating_pays(self, iterations: int) -> bool:
        """Whether to go on: the time spent on iterating is the best guess of what is to come."""
        spent = iterations * self._iteration_seconds
        # One solve foretells those still to come, which need no proof.
        later = max(self._expected_solves - self._solves, 0) / (
            _PROOF_COST if self._is_proving else 1
        )
        to_come = spent * (1 + later)
        self.is_out_of_time = self.seconds + spent > self.most_seconds
        is_too_slow = self.seconds + to_come > self.most_seconds
        if self._may_eliminate and not self.is_out_of_time:
            spent += self.seconds
            is_due = iterations + self._earlier_iterations >= _LEAST_ITERATIONS
            if is_too_slow or (is_due and spent >= self.elimination.ordering_seconds):
                plan = self._affordable_plan()
                if plan is not None and (is_too_slow or plan.seconds <= max(spent, to_come)):
                    return False
        self.is_out_of_time |= is_too_slow
        return not self.is_out_of_time

    @functools.cached_property
    def allowance(self) -> Allowance:
        from sojourn.engine.linear.iterative import Allowance

        limit = self.options.max_iterations or _ITERATIONS
        return Allowance(limit, self._iterating_pays)

    @functools.cached_property
    def equations(self) -> Equations:
        from sojourn.engine.linear.equations import Equations

        return Equations.of(self.operator)

    @property
    def iteration(self) -> Iteration:
        self._iteration = self._iteration or self._new_iteration(self.equations)
        return self._iteration

    def _new_iteration(self, equations: Equations) -> Iteration:
        from sojourn.engine.linear.escalation import method_for
        from sojourn.engine.linear.iterative import Iteration

        method = method_for(equations, self.options, self.progress)
        return Iteration(equations, method, self.allowance, self.progress)

    def _iterated_times(self, given: Solution) -> Solution:
        given = given.on_one_scale(self.comm)
        power = math.frexp(self.comm.sum(given.values.sum()))[1] - 1
        inflow = np.ldexp(given.values, -power) if power else given.values
        errors = np.ldexp(given.errors, -power) if self.comm.any(given.errors.any()) else None
        guess = inflow / self.equations.exit_rates
        found = self._iterated(guess, inflow, errors, None, lambda hubs: hubs.solve(inflow, errors))
        return replace(found, powers=found.powers + given.powers + power)

    def _iterated(
        self,
        x: np.ndarray,
        inflow: np.ndarray | None,
        inflow_errors: np.ndarray | None,
        classes: np.ndarray | None,
        over_hubs: Callable[[Hubs], Solution],
    ) -> Solution:
        from sojourn.engine.linear.iterative import Stalled
        from sojourn.engine.linear.proof import proven_solve

        def plainly() -> Solution:
            known = {"inflow_errors": inflow_errors, "classes": classes}
            return proven_solve(self.iteration, x, inflow, tolerance, self.sums, **known)

        tolerance, found = self.options.tolerance, None
        self._solves, self._is_proving = self._solves + 1, True
        if self.hubs is None:
            name = f"{'balance' if inflow is None else 'visits'}-{self._solves}"
            self.iteration.keep(x, iteration_snapshot(self.operator.arcs, self.options, name))
            with suppress(*([] if self.allowance.persistent else [Stalled])):
                found = plainly()
        if found is None:
            self.allowance.persistent = True
            self.hubs = self.hubs or self._find_hubs()
            found = plainly() if self.hubs is None else over_hubs(self.hubs)
        return replace(found, iterations=self.allowance.used)

    def _find_hubs(self) -> Hubs | None:
        from sojourn.engine.linear.hubs import Hubs
        from sojourn.engine.linear.wells import find_hubs

        self._iteration = None  # its vectors make room for the next
        hubs = find_hubs(self.operator, self.equations, self._new_iteration)
        if not hubs:
            return None
        self.progress.note(f"the chain has {len(hubs)} well{'s' * (len(hubs) > 1)}")
        snapshot = functools.partial(iteration_snapshot, self.operator.arcs, self.options)
        arguments = self._new_iteration, snapshot, self.options.tolerance, self.sums
        return Hubs(self.operator, self.equations, hubs, *arguments)
