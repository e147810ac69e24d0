"""The choice of how to solve x (D - R) = b, or (D - R) v = g. Every way proves its result.

Iteration comes first, unless elimination is nearly free. Once it has taken as long as elimination
would, that takes over.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS
from sojourn.engine.linear.direct import DirectSolver, Elimination, Plan
from sojourn.engine.linear.solution import ByState, Solution
from sojourn.engine.operators.operator import Operator
from sojourn.engine.options import LinearOptions

if TYPE_CHECKING:
    from sojourn.engine.linear.iterative import IterativeSolver

_SMALL_STATES = 3_000
"""Up to this many states, elimination is tried before iteration."""
_THIN_STATES = 20_000
"""Up to this many states, elimination is tried first if the chain is thin."""
_THIN_WORK = 50
"""The multiplications for each state of a thin chain, in the states' own order."""
_QUICK_WORK = 3e8
"""The most multiplications of an elimination that comes first."""
_AUTOMATIC_WORK = 1e12
"""The most of one that takes over from iteration."""
_MOST_WORK = 1e13
"""The most of one that the user asks for."""
_ITERATIONS = 50_000
"""The default of `max_iterations`."""
_LEAST_ITERATIONS = 300
"""The iterations that are taken before elimination is considered, if there is time."""
_PROOF_COST = 3
"""A solve that proves rare states, in solves without a proof."""


class Balance:
    """Solves the balance equations of one chain, by elimination or by iteration.

    With a leak, every state must lead to one that has some. All methods are collective.
    """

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
        self._iteration_seconds = COSTS.iteration.of(self.elimination.transitions + operator.states)
        self.direct: DirectSolver | None = None
        self._iterative: IterativeSolver | None = None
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
        return self._chosen(lambda solver: solver.solve(given))

    def stationary(self, classes: np.ndarray, guess: np.ndarray) -> Solution:
        """Solve for closed classes of two or more states. Each comes on a scale of its own."""
        return self._chosen(lambda solver: solver.stationary(classes, guess))

    def estimate(self, given: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Solve for an inflow of any sign, to an `allowed` residual. Call `solve` once before."""
        return self._chosen(lambda solver: solver.estimate(given, allowed), proves=False)

    def values(self, gains: np.ndarray) -> ByState:
        """Return what each state gains until it leaks, at rates that are not negative."""
        return self._chosen(lambda solver: solver.values(gains))

    def _chosen[T](
        self, solve: Callable[[DirectSolver | IterativeSolver], T], proves: bool = True
    ) -> T:
        """Take one solve by the solver that is expected to be quicker."""
        if self.direct is None and not self._eliminates_first():
            self._solves, self._is_proving = self._solves + 1, proves
            try:
                return self._iterated(solve)
            except ConvergenceError as error:
                if self.is_out_of_time or not (self._may_eliminate and self._affordable_plan()):
                    raise ConvergenceError(*error.args, self._advice()) from None
            self._iterative = None  # its vectors make room for the factors
        if self.direct is None:
            self.direct = DirectSolver(self.elimination, self.operator)
            self.seconds += self.direct.factoring_seconds
        self.seconds += self.direct.solving_seconds
        return solve(self.direct)

    def _iterated[T](self, solve: Callable[[IterativeSolver], T]) -> T:
        """Take one solve by iteration, and count its work even if it fails."""
        from sojourn.engine.linear.iteration import Allowance
        from sojourn.engine.linear.iterative import IterativeSolver

        allowance = Allowance(self.options.max_iterations or _ITERATIONS, self._iterating_pays)
        solver = self._iterative = self._iterative or IterativeSolver(
            self.operator, self.options, self.progress, self.sums, allowance
        )
        try:
            return solve(solver)
        finally:
            self.seconds += solver.allowance.used * self._iteration_seconds
            self._earlier_iterations += solver.allowance.used
            solver.allowance.used = 0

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
        states, is_repeated = self.operator.states, self._expected_solves > 1
        if not self._may_eliminate or self._solves:
            return False
        if is_repeated and self.elimination.is_chosen:
            return self._affordable_plan() is not None
        if (states > _THIN_STATES and not is_repeated) or not self.elimination.is_conceivable:
            return False
        from sojourn.engine.linear.elimination.pattern import band_work

        most = max(_THIN_WORK * states, _QUICK_WORK * is_repeated)
        is_cheap = states <= _SMALL_STATES or band_work(self.operator.listed()) <= most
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
        later = max(self._expected_solves - self._solves, 0)
        to_come = spent * (1 + later / (_PROOF_COST if self._is_proving else 1))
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
