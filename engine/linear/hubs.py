"""Solving over wells without subtraction, in memory proportional to the chain.

A path is a row of excursions between hubs, one hub in each well. An excursion is short, so its
equations are well conditioned, and iteration finds the chance that it ends at each hub, or leaks,
relative to that chance's own size. Elimination on the hubs then counts the excursions.

If the chances out of hub h are off by a relative e_h, each count is off by at most
prod (1 + e_h) / (1 - e_h) - 1 (O'Cinneide, "Entrywise perturbation theory and error analysis for
Markov chains").
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.precision import SUMMING, UNDERFLOW
from sojourn.engine.linear.elimination.factors import Factors
from sojourn.engine.linear.elimination.pattern import analyse
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.iterative import Iteration
from sojourn.engine.linear.proof import proven_solve
from sojourn.engine.linear.solution import LOOSEST, Solution, dot
from sojourn.engine.operators.arcs.reachability import reached
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.arcs import ArcsBuilder

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Snapshot


class Hubs:
    """All methods are collective."""

    def __init__(
        self,
        operator: Operator,
        equations: Equations,
        hubs: Sequence[int],
        new_iteration: Callable[[Equations], Iteration],
        snapshot: Callable[[str], Snapshot | None],
        tolerance: float,
        sums: Sequence[np.ndarray],
    ) -> None:
        """`hubs` are global indices. Solutions are right relative to their products with `sums`."""
        self.comm, self.sums, self.snapshot = operator.comm, sums, snapshot
        self.tolerance = tolerance / (4 * len(hubs) + 4)
        index = operator.halo.first + np.arange(operator.rows)
        self.is_hub = np.isin(index, hubs)
        self.places = [np.flatnonzero(index == hub) for hub in hubs]
        self.iteration = new_iteration(equations.without_inflow(self.is_hub))
        self.ends = [operator.backward(index == hub) for hub in hubs]
        """Each state's rate into each hub, and last its leak."""
        self.ends.append(operator.leak.dense(operator.rows))
        found = [self._excursion(1.0 * (index == hub), None, k) for k, hub in enumerate(hubs)]
        self.excursions = [excursion for excursion, _, _ in found]
        self.factors = hub_factors(np.array([chances for _, chances, _ in found]))
        self.error = math.expm1(sum(2.01 * error for _, _, error in found))
        self.error += (1 + self.error) * self.factors.relative_error

    def _excursion(
        self, inflow: np.ndarray, inflow_errors: np.ndarray | None, own: int = -1
    ) -> tuple[Solution, np.ndarray, float]:
        """Return the times until a hub or a leak, the flow to each, and their relative error."""
        equations = self.iteration.equations
        seen = reached(equations.arcs, inflow > 0 if inflow_errors is None else inflow_errors > 0)
        ends = [rates * (seen & (k != own)) for k, rates in enumerate(self.ends)]
        sums = [*ends, *(weights * seen for weights in self.sums)]
        guess = inflow / equations.exit_rates
        self.iteration.keep(guess, self.snapshot(f"excursion-{own}"))
        found = proven_solve(
            self.iteration, guess, inflow, self.tolerance, sums, inflow_errors=inflow_errors
        )
        found.values[~seen] = found.errors[~seen] = 0.0
        flows = [found.total(self.comm, rates) for rates in ends]
        error = max(flow.error for flow in flows)
        if not error <= max(self.tolerance, LOOSEST):
            raise self.iteration.failure("has a well that is left with a chance below 1e-280")
        return found, np.array([flow.value for flow in flows]), error

    def _at_hubs(self, values: np.ndarray) -> np.ndarray:
        return self.comm.sum(np.array([values[place].sum() for place in self.places]))

    def solve(self, inflow: np.ndarray, inflow_errors: np.ndarray | None) -> Solution:
        first, error = None, 0.0
        if inflow_errors is None and not self.comm.any(inflow[~self.is_hub].any()):
            entering = self._at_hubs(inflow)
        else:
            first, flows, error = self._excursion(inflow, inflow_errors)
            entering = flows[:-1]
        counts = self.factors.solve(entering)
        power = max(counts.top(), 0)
        found = self._combined(counts.scaled(power), (1 + error) * (1 + self.error) - 1, power)
        if first is not None:
            found.values[:] += np.ldexp(first.values, -power)
            found.errors[:] += np.ldexp(first.errors, -power)
        return found

    def estimate(self, given: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        x = self.iteration.refined(given, allowed)
        entering = np.array([dot(self.comm, rates, x) for rates in self.ends[:-1]])
        for count, excursion in zip(
            self.factors.solve_signed(entering), self.excursions, strict=True
        ):
            x += count * excursion.values
        return x

    def stationary(self, classes: np.ndarray) -> Solution:
        counts, labels = self.factors.stationary(), self._at_hubs(classes)
        logs = counts.log2()
        tops = np.array([logs[labels == label].max() for label in labels]).astype(np.int64)
        return self._combined(counts.scaled(tops), self.error, 0)

    def _combined(self, counts: np.ndarray, error: float, power: int) -> Solution:
        values, errors = np.zeros((2, len(self.is_hub)))
        for count, excursion in zip(counts, self.excursions, strict=True):
            values += count * excursion.values
            errors += (count + UNDERFLOW) * (1 + error) * excursion.errors + UNDERFLOW
            errors += (count * (error + SUMMING) + UNDERFLOW) * excursion.values
        residual = max(excursion.residual for excursion in self.excursions)
        return Solution(values, errors, power, residual, self.excursions[0].solver)


def hub_factors(chances: np.ndarray) -> Factors:
    """Eliminate the chain whose row h has hub h's chances of each hub, and last of a leak."""
    ends, origins = np.nonzero(chances[:, :-1].T)
    builder = ArcsBuilder(Comm(), np.bincount(ends, minlength=len(chances)))
    builder.put(0, origins, chances[origins, ends])
    arcs = builder.finish()
    pattern = analyse(arcs, math.inf, math.inf)
    assert pattern is not None
    return Factors(pattern, arcs, chances[:, -1].copy())
