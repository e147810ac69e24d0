"""Solving (D - R) v = g with a bound on every state, relative to its own value.

The choice between elimination and iteration is that of `Balance`. Iteration works on the transposed
arcs, and its proof is that of `linear/proof.py` with a scale that follows the smallest values.
"""

import functools
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sojourn.core.precision import SUMMING, UNDERFLOW
from sojourn.engine.linear.backward_proof import proven_values
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.direct import DirectSolver
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.iterative import Iteration, Stalled
from sojourn.engine.linear.resume import iteration_snapshot
from sojourn.engine.linear.solution import LOOSEST
from sojourn.engine.linear.values import ByState
from sojourn.engine.operators.arcs.reachability import reaching
from sojourn.engine.operators.arcs.transposition import sum_rounding, transposed


class BackwardBalance(Balance):
    """Every state must lead to a leak. All methods are collective."""

    def values(self, gains: np.ndarray) -> ByState:
        """Return what each state gains until it leaks, at rates that are not negative."""
        return self._chosen(
            lambda: self._iterated_values(gains), lambda direct: _eliminated(direct, gains)
        )

    @functools.cached_property
    def _reversed(self) -> Equations:
        return replace(self.equations, arcs=transposed(self.operator.arcs))

    def _iterated_values(self, gains: np.ndarray) -> ByState:
        self._solves, self._is_proving = self._solves + 1, True
        tolerance = self.options.tolerance
        with suppress(*([] if self.allowance.persistent else [Stalled])):
            return self._proven(self._new_iteration(self._reversed), gains, tolerance, "all")
        from sojourn.engine.linear.wells import find_hubs

        self.allowance.persistent = True
        if hubs := find_hubs(self.operator, self.equations, self._new_iteration):
            self.progress.note(f"the chain has {len(hubs)} well{'s' * (len(hubs) > 1)}")
            return self._over_hubs(hubs, gains)
        return self._proven(self._new_iteration(self._reversed), gains, tolerance, "all")

    def _proven(
        self,
        iteration: Iteration,
        gains: np.ndarray,
        tolerance: float,
        name: str,
        through: np.ndarray | None = None,
    ) -> ByState:
        """Paths go only `through` the masked states."""
        arcs, guess = self.operator.arcs, gains / self.equations.exit_rates
        if not self.comm.any(gains.any()):
            return ByState(guess, np.zeros(len(gains)))
        snapshot = iteration_snapshot(arcs, self.options, f"values-{self._solves}-{name}")
        iteration.keep(guess, snapshot)
        return proven_values(iteration, guess, gains, reaching(arcs, gains > 0, through), tolerance)

    def _over_hubs(self, hubs: list[int], gains: np.ndarray) -> ByState:
        """Find what each state gains before the next hub, and which that is: `linear/hubs.py`."""
        from sojourn.engine.linear.hubs import hub_factors

        operator, comm = self.operator, self.comm
        index = operator.halo.first + np.arange(operator.rows)
        is_hub, at_hubs = np.isin(index, hubs), [index == hub for hub in hubs]
        iteration = self._new_iteration(self._reversed.without_inflow(is_hub))
        tolerance, parts = self.options.tolerance / (8 * len(hubs) + 8), []
        flows = np.zeros((2, len(hubs), len(hubs) + 2))
        """Values and errors, from each hub: to each hub, to the leak, and of gains."""
        ends = [*map(operator.backward, at_hubs), operator.leak.dense(operator.rows), gains]
        for k, rates in enumerate(ends):
            parts.append(self._proven(iteration, rates * ~is_hub, tolerance, str(k), ~is_hub))
            onward = rates + operator.backward(parts[k].values), operator.backward(parts[k].errors)
            flows[:, :, k] = [[each[hub].sum() for hub in at_hubs] for each in onward]
        (chances, errors), rounding = comm.sum(flows), sum_rounding(operator.arcs)
        for each in (chances, errors):
            np.fill_diagonal(each, 0.0)
        with np.errstate(all="ignore"):
            shares = np.where(errors > 0, errors / chances, 0.0) + 2 * rounding
        error = float(2.01 * shares[:, :-1].max(axis=1).sum() + shares[:, -1].max())
        if not error <= max(self.options.tolerance, LOOSEST):
            raise iteration.failure("has a well that is left with a chance below 1e-280")
        factors = hub_factors(chances[:, :-1])
        error = math.expm1(error + factors.transposed_error) + rounding + SUMMING
        values, errors, _ = parts[-1]
        at_hub = factors.solve_transposed(chances[:, -1]).scaled(0)
        for value, hub, part in zip(at_hub, at_hubs, parts, strict=False):
            values += value * (part.values + hub)
            errors += value * (1 + error) * part.errors
        return ByState(values, errors + error * values + UNDERFLOW)


def _eliminated(direct: DirectSolver, gains: np.ndarray) -> ByState:
    values, is_positive = direct.solve_transposed(gains)
    return ByState(values, direct.transposed_error * values + UNDERFLOW * is_positive)
