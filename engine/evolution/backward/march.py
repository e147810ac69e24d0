"""x' = Q x + r through time, in windows that each begin where the last one ended.

The error of x obeys the same equation, with the residual in place of r. So a second series can
bound it state by state, and a third the error of that. Each such level gains about ten decades in
how small a value may be and keep its digits. Uniformization needs none: its errors are relative.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import LimitError
from sojourn.core.precision import ROUNDING
from sojourn.engine.evolution.backward.window import BackwardWindow, Terms
from sojourn.engine.evolution.polynomial.pace import Pace
from sojourn.engine.evolution.polynomial.series import FaberSeries
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import KEPT_DIGITS, ByState, largest
from sojourn.statespace.arcs import Arcs

TERM_SECONDS = 4e-5
"""What adding a term takes, whatever the chain's size."""
_LEAST_GROWTH, _MOST_GROWTH, _ERROR_GROWTH = 3.0, 30.0, 300.0
"""How much larger than x the terms may be: as the tolerance says, or if x is itself an error."""
_PLAIN_WINDOW = 1e6
_STEPS_BEFORE_LIMIT, _WORTH_SETTLING = 1000, 2.0
"""The limit is sought after so many steps, if so many seconds remain."""
_STRIDE = 8
"""While x may settle, a window is at most so many times as long as all before it."""
_LONGEST, _LONGEST_UNSETTLED = 1e13, 1e10
"""Rounding spoils a march of the first q t. It is given up if it has not settled by the second."""
_SETTLED_FLOOR = 1e-30


class MarchProblem(NamedTuple):
    arcs: Arcs
    start: np.ndarray
    rates: np.ndarray
    times: np.ndarray
    """Rising."""
    limit: Callable[[float], ByState | None] | None
    """Finds that of x, if it can within so many modelled seconds."""
    name: str
    """For the checkpoint."""


class Course(NamedTuple):
    """How to march."""

    is_plain: bool
    """Whether by uniformization."""
    floor: float
    """What a window may neglect, relative to the largest value."""
    depth: int = 0
    """The levels of errors that get a series of their own."""


@dataclass
class _Position:
    reached: float = 0.0
    answered: int = 0
    steps: int = 0
    seconds: float = 0.0
    relative: float = 0.0
    absolute: float = 0.0
    """These two add to the errors that the levels hold."""
    settled_at: float | None = None
    end: float = 0.0
    """Of the open window, as are the others."""
    beta: float = 0.0
    level: int = 0
    pending: float = 0.0
    """What the finished levels add to `absolute`."""


class BackwardMarch:
    """All methods are collective."""

    def __init__(self, job: Job, problem: MarchProblem, course: Course) -> None:
        arcs, start, rates, times, limit, name = problem
        self.job, self.comm, self.times, self.course = job, arcs.comm, times, course
        self._rates, self._find_limit, levels = rates, limit, course.depth + 1
        self._limit: ByState | None = None
        cuts = np.cumsum([2 * len(times), levels, levels, 2, 1, 2])
        guard = MemoryGuard(self.comm)
        with self.comm.together():
            needed = 8 * (cuts[-1] + 12) * arcs.rows + 12 * len(arcs.sources)
            guard.require(needed, "the values of all states")
        self.terms = Terms(arcs, bool(course.depth) or self.comm.any(rates.any()))
        self._store = np.zeros((cuts[-1], arcs.rows))
        """All that a checkpoint holds."""
        parts = np.split(self._store, cuts[:-1])
        self._answers, self._levels, self._fresh, self._sums, (self._residual,), self._last = parts
        self._levels[0] = start
        self.at, self._pace = _Position(), Pace()
        self._window: BackwardWindow | None = None
        name += "-by-steps" if course.is_plain else f"-by-series-{course.depth}"
        self._snapshot = arcs.snapshot(job.checkpoint, name, vectors=len(self._store))
        self._restore()

    def run(self, seconds: float = math.inf) -> list[ByState] | None:
        """Return x at each time, or None if that takes more than so many modelled seconds."""
        at, before = self.at, self.at.steps
        while at.answered < len(self.times):
            if at.reached >= self.times[at.answered]:
                self._answer(self._current())
            elif at.seconds > seconds:
                return None
            elif self._window is not None:
                self._take_batch(self._window)
            elif not self._settles():
                self._open()
        if at.steps > before:
            self._save()
        return [ByState(*self._answers[2 * k : 2 * k + 2]) for k in range(len(self.times))]

    def _current(self) -> ByState:
        values, share = self._levels[0], math.expm1(self.at.relative)
        errors = self._levels[1:].sum(axis=0) + self.at.absolute
        return ByState(values, (errors + share * values) * (1 + 2 * share))

    def _answer(self, found: ByState) -> None:
        self._answers[2 * self.at.answered :][:2] = found.values, found.errors
        self.at.answered += 1

    def _seconds_left(self) -> float:
        length = (self.times[-1] - self.at.reached) * self.terms.rate
        series = FaberSeries(1.0 if self.course.is_plain else self._pace.beta, length)
        return series.usual_terms * len(self._levels) * self._step_seconds()

    def _step_seconds(self) -> float:
        product = self.terms.matrix.product_seconds
        return product if self.course.is_plain else 1.5 * product + TERM_SECONDS

    def _open(self) -> None:
        at, rate = self.at, self.terms.rate
        time = float(self.times[at.answered])
        may_settle = self._find_limit is not None or self._limit is not None
        if time * rate > _LONGEST and (at.reached * rate > _LONGEST_UNSETTLED or not may_settle):
            raise LimitError(
                f"the values of all states cannot be followed to q t = {time * rate:.1e}, as "
                "rounding would spoil them; use a shorter time bound, or none"
            )
        length = (time - at.reached) * rate
        if may_settle and self._seconds_left() > _WORTH_SETTLING:
            length = min(length, _STRIDE * max(at.reached * rate, _STEPS_BEFORE_LIMIT))
        series = FaberSeries(1.0, min(length, _PLAIN_WINDOW))
        if not self.course.is_plain:
            series = self._pace.series(length)
        end = at.reached + series.length / rate
        at.end, at.beta = time if end >= time * (1 - 1e-12) else end, series.beta
        at.level, at.pending, self._fresh[:] = 0, 0.0, 0.0
        self._new_window().begin(self._levels[0])

    def _new_window(self) -> BackwardWindow:
        at = self.at
        series = FaberSeries(at.beta, (at.end - at.reached) * self.terms.rate)
        rates = self._residual if at.level else self._rates
        floor = min(self.course.floor * 1e8**at.level, 1e-12)
        self._window = BackwardWindow(self.terms, series, floor, rates, self._sums)
        return self._window

    def _take_batch(self, window: BackwardWindow) -> None:
        at, each = self.at, self._step_seconds()
        # Batches decide where a window ends, so their size is not timed.
        count = window.advance(2 * int(np.clip(0.5 / each, 2, 128)))
        at.steps, at.seconds = at.steps + count, at.seconds + count * each
        if window.has_grown(self._allowed_growth()):
            self._pace.grew(window.sizes[: int(window.series.usual_terms) + 4])
            self._window = None
        elif window.is_complete:
            self._close(window)
        self.job.progress.advance(at.seconds, at.seconds + self._seconds_left())
        if self._snapshot and self._snapshot.checkpoint.due():
            self._save()

    def _allowed_growth(self) -> float:
        usual = 3 * ROUNDING * self.terms.roundings * self.times[-1] * self.terms.rate
        room = min(max(self.job.tolerance / usual, _LEAST_GROWTH), _MOST_GROWTH)
        return _ERROR_GROWTH if self.at.level else room

    def _close(self, window: BackwardWindow) -> None:
        """Go on to the next level, or after the last to the end of the window."""
        at = self.at
        self._fresh[at.level] += np.maximum(window.total, 0.0)
        at.pending += window.neglected()
        if self.course.is_plain:
            at.relative += window.relative_rounding()
        elif at.level == self.course.depth:
            at.pending += window.absolute_rounding()
        else:
            at.level += 1
            self._residual[:], self._fresh[at.level] = window.rounding_by_state()
            self._new_window().begin(self._levels[at.level])
            return
        self._levels[:], self._window = self._fresh, None
        at.reached, at.absolute = at.end, at.absolute + at.pending
        self._pace.succeeded()

    def _settles(self) -> bool:
        """Answer all other times with the limit, if x is near it.

        The limit L does not move. So if |x - L| <= d L + rest now, that holds for ever.
        """
        seconds = self._seconds_left()
        if self._find_limit and self.at.steps > _STEPS_BEFORE_LIMIT and seconds > _WORTH_SETTLING:
            self._limit, self._find_limit = self._find_limit(seconds / 4), None
        if self._limit is None:
            return False
        now, limit, near = self._current(), self._limit, KEPT_DIGITS / 10
        gaps, unknown = np.abs(now.values - limit.values), now.errors + limit.errors
        close = self.job.tolerance / 4 * largest(self.comm, now.values)
        allowed = np.minimum(close, near / 2 * limit.values + _SETTLED_FLOOR)
        if self.comm.any((gaps > unknown + allowed).any()):
            return False
        gaps += unknown
        rest = largest(self.comm, gaps - near * (limit.values - limit.errors))
        drift = np.minimum(largest(self.comm, gaps), near * limit.upper + rest)
        self.at.settled_at = self.at.reached
        while self.at.answered < len(self.times):
            self._answer(ByState(limit.values, limit.errors + drift))
        return True

    def _save(self) -> None:
        if self._snapshot:
            self._last[:] = self.terms.last
            facts = {"at": asdict(self.at), "pace": asdict(self._pace), "asked": self._asked()}
            sizes = self._window.sizes if self._window else np.zeros(0)
            self._snapshot.save(self._store.ravel(), facts, sizes[:, None])

    def _asked(self) -> list[float]:
        return [self.terms.rate, self.course.floor, *self.times.tolist()]

    def _restore(self) -> None:
        saved = self._snapshot and self._snapshot.restore()
        if not (self._snapshot and saved and saved.facts["asked"] == self._asked()):
            return
        assert saved.table is not None
        self._store[:] = saved.vector.reshape(self._store.shape)
        self.at, self._pace = _Position(**saved.facts["at"]), Pace(**saved.facts["pace"])
        if len(saved.table):
            window = self._new_window()
            window.sizes = saved.table[:, 0]
            self.terms.start(self._last[0], self._last[1], window.rates)
        self._snapshot.checkpoint.resumed(
            f"the values of all states, after {self.at.steps:,} steps"
        )
