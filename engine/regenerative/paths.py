"""The paths of a process from their beginnings to their ends: moments, transforms and jumps."""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.distributions.steps import SAME_TIME
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import Bounded
from sojourn.engine.regenerative.ages import FirstRound
from sojourn.engine.regenerative.beginnings import Beginnings
from sojourn.engine.regenerative.elimination import TooDense, step_matrix
from sojourn.engine.regenerative.process import NeedsPhases, Process
from sojourn.engine.regenerative.rounds import MOST_TERMS, Round
from sojourn.engine.regenerative.ticks import PLAIN, Discount, Instant, Power, Weighting
from sojourn.engine.regenerative.visits import Visits

_POINT_WORK = 6e6
"""The most multiplications for one s-point."""
_SERIES_WORK = 1e9
"""The most for all s-points of one series."""
_SERIES_POINTS = 256, 1536
"""The limits on those s-points, in the largest and the smallest chains."""
_TILTED_TERMS = 256
"""To the left of 0, where a transform may diverge, no more terms than these are added."""
_HUGE = 1e150
"""A transform above this is taken to diverge."""
_NODE_WORK = 100
"""What the weight of one node costs, in multiplications."""
_MOST_INSTANTS = 2_000
"""The most firings at fixed times that are followed. The inversion is left with the others."""
_FAINT = 1e-30
"""The probability below which paths with fixed times are not followed further."""


class Course(NamedTuple):
    """By state, what all paths do: weighted by exp(-s t) at the time t when they do it."""

    entered: np.ndarray
    """How often a round ends by entering the state."""
    time: np.ndarray


class Paths:
    """The paths from some beginnings. `course` and `moments` are collective."""

    def __init__(self, job: Job, process: Process, beginnings: Beginnings) -> None:
        self.process, self.beginnings, self.comm = process, beginnings, process.comm
        self.visits = Visits(job, process, process.ends)
        self.rounds = self.visits.rounds
        self.laws = [process.laws[clock] for clock in self.rounds.ticks]
        self._first_rounds: dict[object, FirstRound] = {}
        self._envelopes: dict[Discount, tuple[Course, float] | None] = {}
        self._aged = beginnings.aged_weights
        self.rounds.lengthen(self._aged, Power(1))

    def first_round(self, weighting: Weighting) -> Round:
        """Return what aged paths do before their first round begins."""
        parts = [first.run(weighting) for first in self._firsts()]
        return Round(*np.sum([np.zeros((2, len(self._aged))), *parts], axis=0))

    def _firsts(self) -> Iterator[FirstRound]:
        for aged in self.beginnings.aged:
            if (ticks := self.rounds.ticks[aged.clock]) not in self._first_rounds:
                step = step_matrix(self.rounds, aged.clock)
                self._first_rounds[ticks] = FirstRound(aged, ticks, step)
            yield self._first_rounds[ticks]

    def course(self) -> tuple[Course, Course]:
        """Return the course of paths that all end, for s = 0, and its errors."""
        first = self.first_round(PLAIN)
        entered = self.process.onward(*first)
        begun = self.visits.solve(self.beginnings.fresh + entered * ~self.process.ends)
        later, errors = self.rounds.run(begun.values), self.rounds.run(begun.errors)
        found = Course(entered + self.process.onward(*later), first.time + later.time)
        of_solve = self.process.onward(*errors), errors.time
        return found, Course(*(of_solve + self.rounds.error * np.array(found)))

    def moments(self, count: int, until: float = math.inf) -> list[Bounded]:
        """Return the raw moments of the time to the end, without what rounds add from `until` on.

        With x(s) = b(s) + x(s) K(s) in powers of -s, each order needs one solve, and the time of
        its rounds is the next moment over its factorial. No term is negative.
        """
        begun: list[np.ndarray] = []
        moments, error = [], 0.0
        for order in range(count):
            self.rounds.lengthen(self._aged, Power(order + 1))
            known = np.array(self.first_round(Power(order, until)))
            for power, earlier in enumerate(reversed(begun), 1):
                self.rounds.lengthen(earlier, Power(power))
                known += self.rounds.run(earlier, Power(power, until))
            given = self.process.onward(*known) * ~self.process.ends
            found = self.visits.solve(given if order else given + self.beginnings.fresh)
            begun.append(found.values)
            times = (
                known[1] + self.rounds.run(found.values).time,
                self.rounds.run(found.errors).time,
            )
            time, slack = self.comm.sum(np.sum(times, axis=1)).tolist()
            error += slack / time + 2 * self.rounds.error
            moments.append(Bounded(math.factorial(order + 1) * time, error))
        return moments

    def affordable_points(self) -> int:
        """Return the s-points that one series may take, or 0 if the kernel is too large."""
        try:
            size = self.visits.kernel.size if self.visits.is_direct else math.inf
        except TooDense:
            return 0
        size += _NODE_WORK * sum(len(t.panels.nodes) for t in self.rounds.ticks.values())
        size += sum(first.size for first in self._firsts()) / 4  # which are dense, and so quick
        return int(np.clip(_SERIES_WORK / size, *_SERIES_POINTS)) if size <= _POINT_WORK else 0

    def transform(self, discount: Discount) -> tuple[Course, Course] | None:
        """Return the course at some s and its rounding errors, or None where it diverges.

        No path weighs more at s than at Re s, so the errors are a share of the course there.
        """
        real = discount._replace(s=discount.s.real)
        try:
            with np.errstate(all="ignore"):
                if real not in self._envelopes:
                    self._envelopes[real] = self._envelope(real)
                if (known := self._envelopes[real]) is None:
                    return None
                envelope, rounding = known
                found = self._solved(discount)[1] if discount.s.imag else envelope
        except TooDense:
            raise NeedsPhases("the kernel is too dense for a curve") from None
        return found, Course(rounding * envelope.entered, rounding * envelope.time)

    def _envelope(self, discount: Discount) -> tuple[Course, float] | None:
        """Return the course at a real s, with enough terms for that, and its relative rounding."""
        may_diverge = discount.s.real < 0
        while True:
            begun, found = self._solved(discount)
            if not np.sum(found) < _HUGE:
                return None
            try:
                most = _TILTED_TERMS if may_diverge else MOST_TERMS
                if not self.rounds.lengthen(begun + self._aged, discount, most):
                    break
            except NeedsPhases:
                if may_diverge:
                    return None
                raise
        # Each round of a path adds its rounding, but elimination passes each state only once.
        rounds = begun.sum()
        if discount.until < math.inf:  # its pivots are differences, whose errors every round feels
            rounds = min(rounds, len(begun) + discount.until / min(law.mean for law in self.laws))
        else:
            rounds = min(rounds, len(begun))
        return found, 2 * ROUNDING * (4 + rounds)

    def _solved(self, discount: Discount) -> tuple[np.ndarray, Course]:
        kernel, first = self.visits.kernel, self.first_round(discount)
        entered = kernel.onward(first)
        given = self.beginnings.fresh + entered * ~self.process.ends
        begun, later = kernel.solved(given, discount)
        return begun, Course(entered + kernel.onward(later), first.time + later.time)

    def instants(self, horizon: float = math.inf) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Yield the first times at which clocks fire with positive probability, in rising order.

        With each come those probabilities by the state that is left, and by that which is entered.
        """
        lengths = sorted({t for law in self.laws if law.atoms for t in law.atoms[0].tolist()})
        firings = [self.visits.kernel.sums(Instant(length))[0] for length in lengths]
        due: list[tuple[float, int, int, np.ndarray]] = []
        now, begun, count = 0.0, self.beginnings.fresh, 0
        while True:
            if begun.sum() > _FAINT and count < _MOST_INSTANTS:
                for which, length in enumerate(lengths):
                    heapq.heappush(due, (now + length, count := count + 1, which, begun))
            if not due or (now := due[0][0]) > horizon:
                return
            fired = np.zeros(len(begun))
            while due and due[0][0] <= now * (1 + SAME_TIME):
                _, _, which, earlier = heapq.heappop(due)
                fired += earlier @ firings[which]
            entered = self.process.firings.forward(fired, loops=True)
            yield now, fired, entered
            begun = entered * ~self.process.ends
