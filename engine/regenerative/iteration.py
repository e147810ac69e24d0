"""x = b + x K by flexible GMRES, for a process whose kernel is never formed. All is collective.

The chain with exponential clocks is the preconditioner. Each equation is divided by its own
unknown, so that small entries get their digits too. The error is estimated by solving once more,
for the size of the residual.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import ConvergenceError
from sojourn.engine.job import Job
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.solution import LOOSEST, Solution, largest
from sojourn.engine.regenerative.process import ENDED
from sojourn.engine.regenerative.rounds import Rounds
from sojourn.statespace.chain import Weights

_BASIS = 40
"""The most iterations between two restarts."""
_RESTARTS = 12
_CYCLE_GAIN = 1e-6
"""A restart is due once the residual has fallen so far, as the scales are then out of date."""
_ROUGH = 1e-3
"""The relative residual of the preconditioner's solves."""
_ERROR_GOAL = 0.05
"""That of the solve for the error."""
_FLOOR = 1e-12
"""Entries below this share of the largest keep no digits of their own."""


class Iteration:
    """Solves for the beginnings of rounds, none of which is in a `closed` state unless given."""

    def __init__(self, job: Job, rounds: Rounds, closed: np.ndarray) -> None:
        process = rounds.process
        self.rounds, self.process, self.comm, self.is_open = rounds, process, process.comm, ~closed
        self.goal = max(job.linear.tolerance / 1000, rounds.error)
        self.iterations = 0
        stand_in = process.stand_in.copy()
        leaks = stand_in.backward(closed, loops=True) + (process.clocks == ENDED)
        stand_in.restrict(np.ones(len(closed), np.bool_), closed, loops=False)
        options = replace(job.linear, checkpoint=None, tolerance=LOOSEST)
        operator = stand_in.with_leak(Weights.of(leaks))
        self.balance = Balance(operator, options, job.progress, solves=_BASIS)

    def solve(self, given: np.ndarray) -> Solution:
        """Return the solution for beginnings that are not negative, with estimated errors."""
        time = self.balance.solve(given).on_one_scale(self.comm)
        x = given + self._after_stand_in(np.ldexp(time.values, int(time.powers)))
        x, residual = self._refined(given, x, self.goal)
        while self.rounds.lengthen(x):
            x, residual = self._refined(given, x, self.goal)
        slack = np.abs(residual) + self.rounds.error * np.abs(x)
        errors, _ = self._refined(slack, slack, _ERROR_GOAL, is_beside_given=True)
        errors = 2 * np.abs(errors)
        size, error = self.comm.sum(np.array([x.sum(), errors.sum()]))
        if not error <= max(LOOSEST, 1e4 * self.goal) * size:
            raise ConvergenceError("the iteration over the clock's rounds has not converged")
        unbalanced = self.comm.sum(np.abs(residual).sum()) / size
        return Solution(x.clip(0), errors, 0, unbalanced, "krylov", self.iterations)

    def _after_round(self, x: np.ndarray) -> np.ndarray:
        return self.process.onward(*self.rounds.run(x)) * self.is_open

    def _after_stand_in(self, time: np.ndarray) -> np.ndarray:
        return self.process.onward_if_exponential(time) * self.is_open

    def _refined(
        self, given: np.ndarray, x: np.ndarray, goal: float, is_beside_given: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return x and its residual, once that is a share `goal` of x, or else of `given`."""
        for restart in range(_RESTARTS + 1):
            following = given + self._after_round(x)
            residual = following - x
            scales = given if is_beside_given else np.maximum(np.abs(x), np.abs(following))
            scales = scales + _FLOOR * largest(self.comm, scales)
            worst = largest(self.comm, np.abs(residual) / scales)
            if worst <= goal or restart == _RESTARTS:
                break
            if not is_beside_given:  # entries below the residual may be wrong by any factor
                scales += largest(self.comm, np.abs(residual))
            x = x + self._correction(residual, scales, max(goal / worst / 10, _CYCLE_GAIN))
        if is_beside_given and not worst <= 0.5:
            raise ConvergenceError("the error of the iteration over the clock's rounds is unknown")
        return x, residual

    def _correction(self, residual: np.ndarray, scales: np.ndarray, gain: float) -> np.ndarray:
        def step(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            self.iterations += 1
            given, allowed = scaled * scales, _ROUGH * largest(self.comm, np.abs(scaled)) * scales
            direction = given + self._after_stand_in(self.balance.estimate(given, allowed))
            return direction, (direction - self._after_round(direction)) / scales

        return _gmres_cycle(self.comm, step, residual / scales, gain)


def _gmres_cycle(
    comm: Comm,
    step: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    residual: np.ndarray,
    gain: float,
) -> np.ndarray:
    """Return the sum of directions that leaves the least residual, or a share `gain` of it.

    `step` maps a residual to a direction that about removes it, and to what that does remove.
    """
    size = np.sqrt(comm.sum(residual @ residual))
    basis, directions = np.empty((_BASIS + 1, len(residual))), np.empty((_BASIS, len(residual)))
    basis[0], hessenberg = residual / size, np.zeros((_BASIS + 1, _BASIS))
    for count in range(1, _BASIS + 1):
        directions[count - 1], image = step(basis[count - 1])
        for _ in range(2):  # Gram-Schmidt is exact enough when done twice
            overlaps = comm.sum(basis[:count] @ image)
            image -= overlaps @ basis[:count]
            hessenberg[:count, count - 1] += overlaps
        hessenberg[count, count - 1] = rest = np.sqrt(comm.sum(image @ image))
        system, first = hessenberg[: count + 1, :count], np.eye(1, count + 1)[0]
        weights = comm.broadcast(np.linalg.lstsq(system, first)[0])
        if not rest or comm.max(float(np.linalg.norm(system @ weights - first))) <= gain:
            break
        basis[count] = image / rest
    return size * weights @ directions[:count]
