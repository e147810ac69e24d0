"""An iterative solve with a true bound on the error of every component.

Let A = D - R on states that all probability leaves. A^-1 has no negative entry, and the error of x
is its residual r times A^-1. So for any scale s > 0,

    if  w A >= c s  and  |r| <= k s  in every state,  then  |error| <= (k / c) w.

A rough solve of w A = s gives such a w, the supersolution. A well that the iteration has not seen
shows as a state in which w falls short. The scale is the flow x D, plus a floor that lies below the
flow of the rarest states that matter, so those keep their digits too.

For a stationary vector, one likely state of each class is pinned, and to leave is to reach it.
"""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.linear.iterative import FLOOR, Goal, Iteration, Stalled
from sojourn.engine.linear.solution import LOOSEST, Solution, dot
from sojourn.engine.operators.classes import class_peaks, class_totals

_LOWEST_FLOOR = 1e-280
"""Relative to the inflow, or to all flow of a stationary vector."""
_FLOOR_STEP = 1e-9
_RARE = 1e-6
"""The share of all flow below which states need a lower floor."""
_SHORTFALL = 0.5
"""Of the supersolution: c = 1 - this."""
_MOST_JUMPS = 1e11
"""Of a mean passage. Beyond, a residual of 1e-16 of the flow is too large a part of the inflow."""


def proven_solve(
    iteration: Iteration,
    x: np.ndarray,
    inflow: np.ndarray | None,
    tolerance: float,
    sums: Sequence[np.ndarray] = (),
    *,
    inflow_errors: np.ndarray | None = None,
    classes: np.ndarray | None = None,
) -> Solution:
    """Improve the guess x to a solution, for an inflow >= 0 or else for closed `classes`.

    x's products with each of `sums`, which are not negative, come out right relative to their own
    size. Collective.
    """
    allowance, began = iteration.allowance, iteration.allowance.used
    iteration.relax(x, inflow, 4)
    iteration.improve(x, inflow, Goal(max(min(1e-3 * tolerance, 1e-9), FLOOR)))
    residual, effort = iteration.size, allowance.used - began
    proof = _Proof(iteration, x, inflow, classes)
    proof.lower_floor(sums)
    proof.find_supersolution(most=100 + 2 * (allowance.used - began))
    sums = [np.broadcast_to(1.0, len(x)), *sums]
    errors = proof.errors(tolerance, sums, most=200 + 2 * effort)
    if inflow_errors is not None:
        errors += proof.inherited(inflow_errors, tolerance)
    np.maximum(x, 0.0, out=x)
    return Solution(x, errors, residual=residual, solver=iteration.method.name)


class _Proof:
    def __init__(
        self,
        iteration: Iteration,
        x: np.ndarray,
        inflow: np.ndarray | None,
        classes: np.ndarray | None,
    ) -> None:
        self.iteration, self.equations, self.comm = iteration, iteration.equations, iteration.comm
        self.x, self.inflow, self.classes = x, inflow, classes
        self.pins = np.zeros(0, np.int64)
        flows = self.equations.flows(x)
        self.flow = self.unit = self.comm.sum(flows.sum())
        if classes is not None:
            self.pins = class_peaks(self.comm, classes, flows)
            x *= np.sign(self._at_pins(x))
        elif inflow is not None:
            self.unit = self.comm.sum(inflow.sum())
            if not self.flow < _MOST_JUMPS * self.unit:
                raise iteration.failure("has passages of too many jumps", Stalled)
        self.states = self.equations.arcs.halo.total
        self.floor = self.flow / self.states
        self.scale = np.add(flows, self.floor, out=flows)
        self.w = np.zeros(len(x))

    def _goal(self, size: float) -> Goal:
        return Goal(size, self.scale, self.pins)

    def _at_pins(self, values: np.ndarray) -> np.ndarray:
        """Give each state the value at the pin of its class."""
        assert self.classes is not None
        pinned = np.zeros(len(values))
        pinned[self.pins] = values[self.pins]
        return class_totals(self.comm, self.classes, pinned)

    def lower_floor(self, sums: Sequence[np.ndarray]) -> None:
        """Make x right relative to its own size, down to the rarest of the `sums`."""
        iteration, lowest = self.iteration, _LOWEST_FLOOR * self.unit
        tops = [self.comm.max(float(weights.max(initial=0))) for weights in sums]
        while self.floor > lowest:
            flows = self.equations.flows(self.x)
            rarest = min(
                (dot(self.comm, f, flows) / top for f, top in zip(sums, tops, strict=True) if top),
                default=math.inf,
            )
            if rarest >= _RARE * self.floor * self.states:
                return
            self.floor = max(rarest / self.states, _FLOOR_STEP * self.floor, lowest)
            self.scale = np.add(flows, self.floor, out=flows)
            iteration.method = iteration.method.scaling()
            iteration.improve(self.x, self.inflow, self._goal(1e-3 * _FLOOR_STEP))
            self.scale = self.equations.flows(self.x) + self.floor

    def find_supersolution(self, most: float) -> None:
        """Find w with w A >= (1 - _SHORTFALL) s."""
        given, adjust = self.scale, None
        if self.classes is not None:
            # The whole, singular system converges faster than the pinned one. Its inflow must add
            # up to 0, and its solutions differ by multiples of x.
            given, adjust = given.copy(), self._zero_at_pins
            given[self.pins] -= class_totals(self.comm, self.classes, self.scale)[self.pins]
        iteration = self.iteration
        iteration.improve(self.w, given, self._goal(0.9 * _SHORTFALL), most=most, adjust=adjust)
        if not iteration.size + iteration.uncertainty < _SHORTFALL:
            raise iteration.failure("has a well that is too deep to iterate over", Stalled)

    def _zero_at_pins(self, w: np.ndarray) -> None:
        with np.errstate(all="ignore"):
            w -= np.nan_to_num(self._at_pins(w) / self._at_pins(self.x)) * self.x
        w[self.pins] = 0.0

    def errors(self, tolerance: float, sums: Sequence[np.ndarray], most: float) -> np.ndarray:
        """Refine x until the `sums` are within the tolerance, and return the bounds.

        The residual of doubles cannot fall below 1e-16 of the flow. That of x + d can.
        """
        iteration, x = self.iteration, self.x
        pairs = [(dot(self.comm, f, x), dot(self.comm, f, self.w)) for f in sums]
        room = min((abs(own) / spread for own, spread in pairs if spread > 0), default=math.inf)
        goal = self._goal(max((1 - _SHORTFALL) * tolerance / 2 * room, 1e-23))
        residual = iteration.residual(x, self.inflow, goal)
        size = iteration.size + iteration.uncertainty
        if size > goal.size:
            size, correction = iteration.uncertainty, np.zeros(len(x))
            iteration.improve(correction, residual, goal, most=most)
            size += iteration.size + iteration.uncertainty
            x += correction
        del residual
        errors = np.abs(self.w) * (size / (1 - _SHORTFALL))
        errors += 2 * ROUNDING * np.abs(x)
        spread, whole = self.comm.sum(np.array([errors.sum(), x.sum()]))
        if not spread <= max(tolerance, LOOSEST) * whole:
            raise iteration.failure("is too ill-conditioned to iterate on", Stalled)
        return errors

    def inherited(self, inflow_errors: np.ndarray, tolerance: float) -> np.ndarray:
        """Bound `inflow_errors` A^-1, by a rough solve if w alone would be too loose."""
        iteration, spread = self.iteration, np.zeros(len(self.x))
        room = self.comm.sum(self.x.sum()) / self.comm.sum(self.w.sum())
        iteration.improve(spread, inflow_errors, self._goal(tolerance / 8 * room))
        size = iteration.size + iteration.uncertainty
        return np.abs(spread) + np.abs(self.w) * (size / (1 - _SHORTFALL))
