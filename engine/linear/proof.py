"""An iterative solve with a true bound on the error of every component.

Let A = D - R on states that all probability leaves. A^-1 has no negative entry, and the error of x
is its residual r times A^-1. So for any scale s > 0,

    if  w A >= c s  and  |r| <= k s  in every state,  then  |error| <= (k / c) w.

A rough solve of w A = s gives such a w, the supersolution. A well that the iteration has not seen
shows as a state in which w falls short. The scale is the flow x D, plus a floor that lies below the
flow of the rarest states that matter, so those keep their digits too.

For a stationary vector, one likely state of each class is pinned, and to leave is to reach it.
A backward solve is the same on the transpose of A, where every state matters. There w / x is about
the number of jumps of a path, so each value is right relative to its own size.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.linear.iteration import FLOOR, Goal, Iteration, Stalled
from sojourn.engine.linear.solution import KEPT_DIGITS, LOOSEST, ByState, Solution, dot, largest
from sojourn.engine.operators.classes import class_peaks, class_totals, class_values
from sojourn.engine.operators.diagonal import batches

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Snapshot

_LOWEST_FLOOR = 1e-280
"""Forwards it is relative to the inflow, or to all flow of a stationary vector."""
_WIDEST_RANGE = 1e-270
"""The lowest floor of a backward solve, relative to its largest value."""
_FLOOR_STEP = 1e-9
"""The most by which the floor sinks at once."""
_RARE = 1e-6
"""The share of all flow below which states need a lower floor."""
_SHORTFALL = 0.5
"""The supersolution has the factor c = 1 - this."""
_LEAST_RESIDUAL = 1e-23
"""The smallest k that is aimed for."""
_MOST_JUMPS = 1e11
"""The most jumps of a mean passage: beyond, 1e-16 of the flow is too much of the inflow."""


def proven_solve(
    iteration: Iteration,
    x: np.ndarray,
    inflow: np.ndarray | None,
    tolerance: float,
    sums: Sequence[np.ndarray] = (),
    inflow_errors: np.ndarray | None = None,
    classes: np.ndarray | None = None,
) -> Solution:
    """Improve the guess x to a solution, for an inflow >= 0 or else for closed `classes`.

    x's products with each of `sums`, which are not negative, come out right relative to their own
    size. Collective.
    """
    comm, equations = iteration.comm, iteration.equations
    proof = _Proof(iteration, x, inflow, tolerance, classes)
    residual, states = iteration.size, equations.operator.states
    flow = comm.sum(equations.flows(x).sum())
    unit = flow if inflow is None else comm.sum(inflow.sum())
    if inflow is not None and not flow < _MOST_JUMPS * unit:
        raise iteration.failure("has passages of too many jumps", Stalled)
    tops = [(weights, top) for weights in sums if (top := largest(comm, weights))]

    def rarest_flow() -> float:
        flows = equations.flows(x)
        return min((dot(comm, f, flows) / top for f, top in tops), default=math.inf) / states

    proof.lower_floor(flow / states, _LOWEST_FLOOR * unit, rarest_flow, _RARE)
    w = proof.supersolution()
    pairs = [(dot(comm, f, x), dot(comm, f, w)) for f in (np.broadcast_to(1.0, len(x)), *sums)]
    room = min((abs(own) / spread for own, spread in pairs if spread > 0), default=math.inf)
    errors = proof.errors(w, tolerance / 2 * room)
    if not comm.sum(errors.sum()) <= max(tolerance, LOOSEST) * comm.sum(x.sum()):
        raise iteration.ill_conditioned()
    if inflow_errors is not None:
        errors += proof.inherited(w, inflow_errors)
    np.maximum(x, 0.0, out=x)
    return Solution(x, errors, residual=residual, solver=iteration.method.name)


def proven_values(
    iteration: Iteration,
    gains: np.ndarray,
    positive: np.ndarray,
    tolerance: float,
    snapshot: Snapshot | None,
) -> ByState:
    """Solve transposed equations, whose solution is 0 outside the mask `positive`. Collective."""
    comm, exits = iteration.comm, iteration.equations.exit_rates
    v = gains / exits
    if not comm.any(gains.any()):
        return ByState(v, np.zeros(len(v)))
    iteration.keep(v, snapshot)
    proof = _Proof(iteration, v, gains, tolerance)
    if not 0 < (top := largest(comm, np.abs(v))) < math.inf:
        raise iteration.ill_conditioned()

    def least_value() -> float:
        return comm.min(float(v.min(initial=math.inf, where=positive)))

    proof.lower_floor(top, max(_WIDEST_RANGE * top, _LOWEST_FLOOR), least_value, 0.1, exits)
    w = proof.supersolution()
    jumps = largest(comm, np.abs(w) * exits / proof.scale)
    errors = proof.errors(w, min(tolerance, KEPT_DIGITS) / 4 / jumps) * positive
    if not largest(comm, errors) <= max(tolerance, LOOSEST) * largest(comm, v):
        raise iteration.ill_conditioned()
    return ByState(np.maximum(v, 0.0) * positive, errors)


@dataclass(eq=False)
class _Proof:
    """The steps of a proof, in the order in which they are taken. They improve x in place."""

    iteration: Iteration
    x: np.ndarray
    inflow: np.ndarray | None
    tolerance: float
    classes: np.ndarray | None = None
    scale: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        """Make x right relative to all flow, and pin a state of each of the `classes`."""
        iteration, x, inflow = self.iteration, self.x, self.inflow
        self.comm, self.flows = iteration.comm, iteration.equations.flows
        self._began = iteration.allowance.used
        operator, diagonal = iteration.equations.operator, iteration.equations.diagonal
        iteration.relax(x, operator.residual(x, diagonal, inflow, None)[0], None, 4)
        iteration.improve(x, inflow, Goal(max(min(1e-3 * self.tolerance, 1e-9), FLOOR)))
        self._effort = iteration.allowance.used - self._began
        self._pins = np.zeros(0, np.int64)
        if self.classes is not None:
            self._pins = class_peaks(self.comm, self.classes, self.flows(x))
            x *= self._by_class(np.sign(x[self._pins]))

    def lower_floor(
        self,
        floor: float,
        lowest: float,
        smallest: Callable[[], float],
        margin: float,
        unit: np.ndarray | float = 1.0,
    ) -> None:
        """Make x right relative to its own size, down to the `smallest` of what matters.

        The floor sinks until that is at least `margin` times it. The scale is x D + floor * unit.
        """
        iteration = self.iteration
        while floor > lowest and (least := smallest()) < margin * floor:
            floor = max(least, _FLOOR_STEP * floor, lowest)
            self.scale = self.flows(self.x) + floor * unit
            iteration.method = iteration.method.scaling()
            iteration.improve(self.x, self.inflow, self._goal(1e-3 * _FLOOR_STEP))
        self.scale = self.flows(self.x) + floor * unit

    def supersolution(self) -> np.ndarray:
        """Return w with w A >= (1 - _SHORTFALL) s."""
        iteration, given, adjust = self.iteration, self.scale, None
        if self.classes is not None:
            # The whole, singular system converges faster than the pinned one. Its inflow must add
            # up to 0, and its solutions differ by multiples of x.
            given, adjust = given.copy(), self._zero_at_pins
            given[self._pins] -= class_totals(self.comm, self.classes, self.scale)[self._pins]
        w, self._patience = np.zeros(len(given)), 100 + 2 * (iteration.allowance.used - self._began)
        iteration.improve(w, given, self._goal(0.9 * _SHORTFALL), self._patience, adjust)
        if not iteration.bound < _SHORTFALL:
            raise iteration.failure("has a well that is too deep to iterate over", Stalled)
        return w

    def errors(self, w: np.ndarray, allowed: float) -> np.ndarray:
        """Refine x until its errors are within `allowed` times w, if it can, and return the bounds.

        The residual of doubles cannot fall below 1e-16 of the flow. That of x + d can.
        """
        iteration, x = self.iteration, self.x
        goal = self._goal(max((1 - _SHORTFALL) * allowed, _LEAST_RESIDUAL))
        residual = iteration.residual(x, self.inflow, goal)
        if (size := iteration.bound) > goal.size:
            size, correction = iteration.uncertainty, np.zeros(len(x))
            iteration.improve(correction, residual, goal, self._patience + 100 + self._effort)
            size += iteration.bound
            x += correction
        del residual
        errors = np.abs(w) * (size / (1 - _SHORTFALL))
        errors += 2 * ROUNDING * np.abs(x)
        return errors

    def inherited(self, w: np.ndarray, inflow_errors: np.ndarray) -> np.ndarray:
        """Bound `inflow_errors` A^-1, by a rough solve if w alone would be too loose."""
        iteration, spread = self.iteration, np.zeros(len(w))
        room = self.comm.sum(self.x.sum()) / self.comm.sum(w.sum())
        iteration.improve(spread, inflow_errors, self._goal(self.tolerance / 8 * room))
        return np.abs(spread) + np.abs(w) * (iteration.bound / (1 - _SHORTFALL))

    def _goal(self, size: float) -> Goal:
        return Goal(size, self.scale, self._pins)

    def _by_class(self, at_pins: np.ndarray) -> np.ndarray:
        """Give each state the value of the pin of its class."""
        assert self.classes is not None
        return class_values(self.comm, self.classes, self._pins, at_pins)

    def _zero_at_pins(self, w: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            factors = self._by_class(np.nan_to_num(w[self._pins] / self.x[self._pins]))
            for part in batches(len(w)):
                w[part] -= factors[part] * self.x[part]
        w[self._pins] = 0.0
