"""Solving over wells, the regions that take very many jumps to leave, without subtraction.

A path is a row of excursions between hubs, one hub in each well. An excursion is short, so its
equations are well conditioned, and iteration finds the chance that it ends at each hub, or leaks,
relative to that chance's own size. Elimination on the hubs then counts the excursions.
Memory stays proportional to the chain.

If the chances out of hub h are off by a relative e_h, each count is off by at most
prod (1 + e_h) / (1 - e_h) - 1 (O'Cinneide, "Entrywise perturbation theory and error analysis for
Markov chains").
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.core.precision import SUMMING, UNDERFLOW
from sojourn.engine.linear.elimination.factors import Factors
from sojourn.engine.linear.elimination.pattern import analyse
from sojourn.engine.linear.equations import Equations
from sojourn.engine.linear.iteration import Goal, Iteration
from sojourn.engine.linear.proof import proven_solve, proven_values
from sojourn.engine.linear.solution import LOOSEST, ByState, Solution, dot
from sojourn.engine.operators.classes import class_peaks
from sojourn.engine.operators.operator import SparseRows

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Snapshot

MOST_HUBS = 24
_DISCOUNT = 1e-7
"""What a jump loses."""
_DEEP = 1e4
"""The depth from which a state needs a hub."""
_NO_PATH = 1e-300
"""The width of a state that has no path yet."""
_TOO_RARE = "has a well that is left with a chance below 1e-280"


def find_hubs(equations: Equations, new_iteration: Callable[[Equations], Iteration]) -> list[int]:
    """Return the global index of a state in each well; none if there are too many. Collective.

    Let one unit of flow enter every state, and let each jump lose a little of it. That system is
    well conditioned, and its flow piles up in the wells. A state's depth is its flow over the
    capacity of the widest path from it to a hub or out of the chain. The deepest becomes a hub.
    """
    operator, exit_rates = equations.operator, equations.exit_rates
    comm, times, ones = operator.comm, 1 / exit_rates, np.ones(operator.rows)
    new_iteration(equations.discounted(_DISCOUNT)).improve(times, ones, Goal(0.5, ones))
    np.maximum(times, 1 / exit_rates, out=times)
    widths = np.maximum(times * operator.leak.dense(operator.rows), _NO_PATH)
    ends = widths > _NO_PATH
    hubs: list[int] = []
    while len(hubs) <= MOST_HUBS:
        widths = operator.widest_paths(times, widths, ends)
        depths = np.log(times * exit_rates) - np.log(widths)
        if comm.max(depths.max(initial=0.0)) < np.log(_DEEP):
            return hubs
        hub = class_peaks(comm, np.broadcast_to(np.int64(0), operator.rows), depths)
        widths[hub] = np.inf
        ends = widths == np.inf
        hubs += comm.gather_arrays(hub + operator.halo.first).tolist()
    return []


class _Excursions(NamedTuple):
    """What follows a visit to each hub, until the next hub or a leak."""

    times: list[Solution]
    factors: Factors
    """Of the chain among the hubs."""
    error: float
    """The relative error of the counts that those give."""


@dataclass(eq=False)
class Hubs:
    """The solves of `IterativeSolver`, by excursions between hubs. All methods are collective."""

    equations: Equations
    hubs: Sequence[int]
    """Global indices."""
    new_iteration: Callable[[Equations], Iteration]
    snapshot: Callable[[str], Snapshot | None]
    tolerance: float
    sums: Sequence[np.ndarray]
    """Solutions are right relative to their products with these."""

    def __post_init__(self) -> None:
        operator, hubs = self.equations.operator, self.hubs
        self.comm, self._parts = operator.comm, 4 * len(hubs) + 4
        index = operator.halo.first + np.arange(operator.rows)
        self.is_hub, self.masks = np.isin(index, hubs), [index == hub for hub in hubs]
        self.ends = [*map(operator.backward, self.masks), operator.leak.dense(operator.rows)]
        """Each state's rate into each hub, and last its leak."""

    def solve(self, inflow: np.ndarray, inflow_errors: np.ndarray | None) -> Solution:
        """Return the time spent in each state, for an inflow that is not negative."""
        excursions, first, error = self._excursions, None, 0.0
        if inflow_errors is None and not self.comm.any(inflow[~self.is_hub].any()):
            entering = self._at_hubs(inflow)
        else:
            first, flows, error = self._excursion(inflow, inflow_errors)
            entering = flows[:-1]
        counts = excursions.factors.solve(entering)
        power, error = max(counts.top(), 0), (1 + error) * (1 + excursions.error) - 1
        found = self._combined(counts.scaled(power), error, power)
        if first is not None:
            found.values[:] += np.ldexp(first.values, -power)
            found.errors[:] += np.ldexp(first.errors, -power)
        return found

    def estimate(self, given: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Solve for an inflow of any sign, to an `allowed` residual."""
        times, factors, _ = self._excursions
        x = self._forward.refined(given, allowed)
        entering = np.array([dot(self.comm, rates, x) for rates in self.ends[:-1]])
        for count, excursion in zip(factors.solve_signed(entering), times, strict=True):
            x += count * excursion.values
        return x

    def stationary(self, classes: np.ndarray) -> Solution:
        """Return a stationary vector, on a scale of its own in each closed class."""
        counts, labels = self._excursions.factors.stationary(), self._at_hubs(classes)
        logs = counts.log2()
        tops = np.array([logs[labels == label].max() for label in labels]).astype(np.int64)
        return self._combined(counts.scaled(tops), self._excursions.error, 0)

    def values(self, gains: np.ndarray, name: str) -> ByState:
        """Return what each state gains until it leaks. `name` is the solve's in a checkpoint.

        That is what it gains before the next hub, plus the value of that hub.
        """
        operator, inner, parts = self.equations.operator, ~self.is_hub, []
        iteration = self.new_iteration(self.equations.transposed.without_inflow(self.is_hub))
        tolerance, rounding = self.tolerance / self._parts / 2, operator.backward_error()
        # From each hub: the flow to each hub, to the leak, and of gains.
        flows, errors = np.zeros((2, len(self.masks), len(self.masks) + 2))
        for k, rates in enumerate([*self.ends, gains]):
            positive = operator.reaching(inner & (rates > 0), inner)
            snapshot = self.snapshot(f"{name}-{k}")
            parts.append(proven_values(iteration, rates * inner, positive, tolerance, snapshot))
            flows[:, k] = self._at_hubs(rates + operator.backward(parts[k].values))
            errors[:, k] = self._at_hubs(operator.backward(parts[k].errors))
        np.fill_diagonal(flows, 0.0)
        np.fill_diagonal(errors, 0.0)
        with np.errstate(all="ignore"):
            shares = np.where(errors > 0, errors / flows, 0.0) + 2 * rounding
        error = float(2.01 * shares[:, :-1].max(axis=1).sum() + shares[:, -1].max())
        if not error <= max(self.tolerance, LOOSEST):
            raise iteration.failure(_TOO_RARE)
        factors = _hub_factors(flows[:, :-1])
        error = math.expm1(error + factors.transposed_error) + rounding + SUMMING
        values, errors, _ = parts[-1]
        at_hubs = factors.solve_transposed(flows[:, -1]).scaled(0)
        for value, hub, part in zip(at_hubs, self.masks, parts, strict=False):
            values += value * (part.values + hub)
            errors += value * (1 + error) * part.errors
        return ByState(values, errors + error * values + UNDERFLOW)

    @cached_property
    def _forward(self) -> Iteration:
        return self.new_iteration(self.equations.without_inflow(self.is_hub))

    @cached_property
    def _excursions(self) -> _Excursions:
        found = [self._excursion(1.0 * hub, None, k) for k, hub in enumerate(self.masks)]
        times, chances, errors = map(list, zip(*found, strict=True))
        factors, error = _hub_factors(np.array(chances)), math.expm1(2.01 * sum(errors))
        return _Excursions(times, factors, error + (1 + error) * factors.relative_error)

    def _excursion(
        self, inflow: np.ndarray, inflow_errors: np.ndarray | None, own: int = -1
    ) -> tuple[Solution, np.ndarray, float]:
        """Return the times until a hub or a leak, the flow to each, and their relative error."""
        iteration, tolerance = self._forward, self.tolerance / self._parts
        origins = (inflow if inflow_errors is None else inflow_errors) > 0
        seen = iteration.equations.operator.reached(origins)
        ends = [rates * (seen & (k != own)) for k, rates in enumerate(self.ends)]
        sums = [*ends, *(weights * seen for weights in self.sums)]
        guess = inflow / self.equations.exit_rates
        iteration.keep(guess, self.snapshot(f"excursion-{own}"))
        found = proven_solve(iteration, guess, inflow, tolerance, sums, inflow_errors)
        found.values[~seen] = found.errors[~seen] = 0.0
        flows = [found.total(self.comm, rates) for rates in ends]
        error = max(flow.error for flow in flows)
        if not error <= max(tolerance, LOOSEST):
            raise iteration.failure(_TOO_RARE)
        return found, np.array([flow.value for flow in flows]), error

    def _at_hubs(self, values: np.ndarray) -> np.ndarray:
        """Give every rank the value at each hub."""
        return self.comm.sum(np.array([values[hub].sum() for hub in self.masks]))

    def _combined(self, counts: np.ndarray, error: float, power: int) -> Solution:
        """Add up so many excursions from each hub. The counts have this relative error."""
        times, (values, errors) = self._excursions.times, np.zeros((2, len(self.is_hub)))
        for count, excursion in zip(counts, times, strict=True):
            values += count * excursion.values
            errors += (count + UNDERFLOW) * (1 + error) * excursion.errors + UNDERFLOW
            errors += (count * (error + SUMMING) + UNDERFLOW) * excursion.values
        residual = max(excursion.residual for excursion in times)
        return Solution(values, errors, power, residual, times[0].solver)


def _hub_factors(chances: np.ndarray) -> Factors:
    """Eliminate the chain whose row h has hub h's chances of each hub, and last of a leak."""
    hubs, (ends, origins) = len(chances), np.nonzero(chances[:, :-1].T)
    starts, codes = offsets_of(np.bincount(ends, minlength=hubs)), np.arange(len(ends))
    rates, halo = chances[origins, ends], Halo(Comm(), hubs)
    matrix = SparseRows(starts, origins.astype(np.int32), codes, rates, 0 * codes, halo)
    pattern = analyse(matrix, math.inf, math.inf)
    assert pattern is not None
    return Factors(pattern, matrix, chances[:, -1].copy())
