"""An iterative solve of A v = g, with a true bound on every state.

As in `linear/proof.py`: if A w >= s / 2 and the residual is within k s, then the error is within
2 k w. The scale s is D (v + floor), and the floor sinks until it is below the smallest value. Then
w / v is about the number of jumps of a path, so each value is right relative to its own size.
"""

import math

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.linear.iterative import FLOOR, Goal, Iteration, Stalled
from sojourn.engine.linear.solution import LOOSEST
from sojourn.engine.linear.values import KEPT_DIGITS, ByState, largest

_LOWEST_FLOOR, _FLOOR_STEP = 1e-270, 1e-9
_SHORTFALL = 0.5
_LEAST_RESIDUAL = 1e-23


def proven_values(
    iteration: Iteration, v: np.ndarray, gains: np.ndarray, positive: np.ndarray, tolerance: float
) -> ByState:
    """Improve the guess v to the solution, which is 0 outside the mask `positive`. Collective."""
    comm, allowance = iteration.comm, iteration.allowance
    began = allowance.used
    iteration.relax(v, gains, 4)
    iteration.improve(v, gains, Goal(max(min(1e-3 * tolerance, 1e-9), FLOOR)))
    effort = allowance.used - began
    scale = _lowered_scale(iteration, v, gains, positive)

    w, most = np.zeros(len(v)), 100 + 2 * (allowance.used - began)
    iteration.improve(w, scale, Goal(0.9 * _SHORTFALL, scale), most=most)
    if not iteration.size + iteration.uncertainty < _SHORTFALL:
        raise iteration.failure("has a well that is too deep to iterate over", Stalled)
    spread = np.abs(w) / (1 - _SHORTFALL)

    # The residual of doubles cannot fall below 1e-16 of the flow. That of v + d can.
    jumps = largest(comm, spread * iteration.equations.exit_rates / scale)
    goal = Goal(max(min(tolerance, KEPT_DIGITS) / 4 / jumps, _LEAST_RESIDUAL), scale)
    residual = iteration.residual(v, gains, goal)
    size = iteration.size + iteration.uncertainty
    if size > goal.size:
        size, correction = iteration.uncertainty, np.zeros(len(v))
        iteration.improve(correction, residual, goal, most=most + 100 + effort)
        size += iteration.size + iteration.uncertainty
        v += correction
    errors = (size * spread + 2 * ROUNDING * np.abs(v)) * positive
    if not largest(comm, errors) <= max(tolerance, LOOSEST) * largest(comm, v):
        raise iteration.failure("is too ill-conditioned to iterate on", Stalled)
    return ByState(np.maximum(v, 0.0) * positive, errors)


def _lowered_scale(
    iteration: Iteration, v: np.ndarray, gains: np.ndarray, positive: np.ndarray
) -> np.ndarray:
    """Make v right relative to its own size, down to its smallest value. Return the scale."""
    comm, exits = iteration.comm, iteration.equations.exit_rates
    floor = largest(comm, np.abs(v))
    if not 0 < floor < math.inf:
        raise iteration.failure("is too ill-conditioned to iterate on", Stalled)
    lowest = max(_LOWEST_FLOOR * floor, 1e-280)
    while True:
        least = comm.min(float(v.min(initial=math.inf, where=positive)))
        if least >= floor / 10 or floor <= lowest:
            return exits * (np.abs(v) + floor)
        floor = max(least, _FLOOR_STEP * floor, lowest)
        iteration.method = iteration.method.scaling()
        iteration.improve(v, gains, Goal(1e-3 * _FLOOR_STEP, exits * (np.abs(v) + floor)))
