"""How much probability reaches a region's rim by a time, where, and a rough idea of the answer.

The rim keeps what enters it, so its mass only rises, and is a true bound on what the region misses
(Munsky and Khammash, 2006). It is followed by uniformization, or in a stiff chain by implicit Euler
steps. Neither subtracts, so a mass of 1e-100 has its digits. All functions are collective.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions import poisson
from sojourn.engine.evolution.uniformization.run import Run
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import Solution
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.arcs.stepping.stepper import MASS, OBSERVED
from sojourn.engine.operators.operator import Operator
from sojourn.engine.planning.chains import replicates
from sojourn.statespace.chain import Chain, Weights

ESCAPED, ARRIVED, LOST, UNDER_WAY, MEASURES = range(5)
"""The columns of an outlook. The measures take one each."""

_TRIAL_SECONDS, _WORTH_SOLVING_SECONDS, _SOLVE_PRODUCTS = 0.01, 0.2, 3000
_FEWEST_SOLVES, _MOST_SOLVES = 16, 1024
_ROUNDING = 1.01


class Outlook(NamedTuple):
    columns: Callable[[np.ndarray], np.ndarray]
    """By column and time. ESCAPED is an upper bound, and the others are estimates."""
    rim_masses: np.ndarray
    """By owned state, at about the horizon; 0 off the rim."""
    lost: float
    """A lower bound on the chance of never arriving."""
    time_inside: float
    time_outside: float
    """The mean times up to the horizon before and after an escape."""
    rate: float
    """About the largest exit rate."""

    def escaped(self, times: np.ndarray) -> np.ndarray:
        """Bound the probability of having left the region. Not collective."""
        return np.minimum(self.columns(times)[ESCAPED], 1.0)


@dataclass(eq=False)
class _Problem:
    """The paths that end leak out. `vectors` are by column, and those of the ends are rates."""

    operator: Operator
    start: Weights
    vectors: list[np.ndarray]
    offsets: np.ndarray
    """What has ended at the start."""

    def observables(self) -> Iterator[np.ndarray]:
        return (vector for column, vector in enumerate(self.vectors) if column != UNDER_WAY)


def scout(
    job: Job,
    chain: Chain,
    rim: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    measures: Sequence[np.ndarray],
    horizon: float,
    accuracy: float,
    name: str,
) -> Outlook:
    """Follow the chain until paths arrive or are lost, in the states that the two `ends` mask.

    The bound is loose by about `accuracy`. `name` tells this region from others in a checkpoint.
    """
    problem, halo = _problem(job, chain, rim, ends, measures), chain.arcs.halo
    outlook = _followed(job, problem, horizon, accuracy, name)
    if problem.operator.comm.size < halo.comm.size:
        return outlook._replace(rim_masses=outlook.rim_masses[halo.first :][: halo.owned])
    return outlook


def _problem(
    job: Job,
    chain: Chain,
    rim: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    measures: Sequence[np.ndarray],
) -> _Problem:
    arcs, comm, closed = chain.arcs.copy(), chain.comm, ends[0] | ends[1]
    if job.checkpoint:
        arcs.numbers = arcs.halo.first + np.arange(arcs.rows)
    start, offsets = chain.initial.dense(arcs.rows), np.zeros(MEASURES + len(measures))
    has_ended = closed & (arcs.outflow() == 0)
    offsets[[ARRIVED, LOST]] = comm.sum([start[has_ended & end].sum() for end in ends])
    start[has_ended] = 0.0
    vectors = [rim.astype(float), *map(arcs.outflow, ends), 1.0 - rim, *measures]
    arcs.restrict(np.ones(arcs.rows, np.bool_), closed, loops=False)
    if replicates(job, arcs):
        arcs, (start, *vectors) = arcs.gathered(), map(comm.gather_arrays, [start, *vectors])
    leak = Weights.of(vectors[ARRIVED] + vectors[LOST])
    return _Problem(ArcOperator(arcs, leak), Weights.of(start), vectors, offsets)


def _followed(job: Job, problem: _Problem, horizon: float, accuracy: float, name: str) -> Outlook:
    run = _Stepping(job, problem, accuracy, name)
    if not run.reaches(horizon, _TRIAL_SECONDS):
        seconds = run.seconds_left(horizon)
        if seconds > max(_WORTH_SOLVING_SECONDS, _SOLVE_PRODUCTS * run.matrix.product_seconds):
            with suppress(ConvergenceError, LimitError):
                return _solved(job, problem, horizon, accuracy, seconds / 3)._replace(rate=run.rate)
        if run.is_hopeless(horizon):
            raise run.too_long(run.rate * horizon)
        run.reaches(horizon, math.inf)
    return run.outlook(horizon)


class _Stepping(Run):
    def __init__(self, job: Job, problem: _Problem, accuracy: float, name: str) -> None:
        self.name, self.problem = name, problem
        super().__init__(job, problem)  # type: ignore[arg-type]
        self.begin()
        self.negligible, self._rim = accuracy, np.flatnonzero(problem.vectors[ESCAPED])
        self._entered, self._masses = np.zeros((2, len(self._rim)))

    def reset(self) -> None:
        super().reset()
        self.last = self.problem.offsets

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"last": self.last.tolist()}

    def restore(self, facts: dict[str, Any]) -> None:
        super().restore(facts)
        self.last = np.array(facts["last"])

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        """Arrivals and losses count one step early."""
        under_way = np.maximum(sums[:, MASS] - sums[:, OBSERVED + ESCAPED], 0.0)
        rows, ends = np.insert(sums[:, OBSERVED:], UNDER_WAY, under_way, axis=1), [ARRIVED, LOST]
        rows[:, ends] = self.last[ends] + np.cumsum(rows[:, ends], axis=0) / self.rate
        self.last = rows[-1]
        return rows

    def reaches(self, horizon: float, seconds: float) -> bool:
        """Step until the horizon, or until too little is under way to matter."""
        mean = self.means(np.array([horizon]))[0]
        goal = poisson.steps_needed(mean, self.negligible)
        while (done := self.history.steps) < goal:
            if self.last[UNDER_WAY] <= max(self.negligible, self.last[ESCAPED] / 20):
                break
            if self.seconds > seconds:
                return False
            self.step_towards(min(max(mean, done + math.sqrt(mean) / 2), goal))
            # What enters the rim after so many steps counts with the chance of taking them in time.
            entered = self.stepper.vector[self._rim]
            self._masses += (entered - self._entered).clip(0) * poisson.tail_bound(mean, done)
            self._entered = entered
        return True

    def outlook(self, horizon: float) -> Outlook:
        history, dropped, rate, later = (
            self.history,
            self.lost_digits(),
            self.rate,
            self.last.copy(),
        )
        later[ESCAPED], later[UNDER_WAY] = self.mass, 0.0
        margin = _ROUNDING * self.matrix.comm.any(len(self._rim))

        def columns(times: np.ndarray) -> np.ndarray:
            mixed = history.mix(rate * times, later).T[:-1]
            mixed[ESCAPED] = margin * (mixed[ESCAPED] + dropped) * (times > 0)
            return mixed

        times = horizon * np.append(0.0, np.geomspace(1 / max(rate * horizon, 1.0), 1.0, 100))
        escaped = history.mix(rate * times, later)[:, ESCAPED]
        inside, outside = (float(np.trapezoid(part, times)) for part in (1 - escaped, escaped))
        masses = Weights(self._rim, self._masses).dense(self.problem.operator.rows)
        return Outlook(columns, masses, self.last[LOST], inside, outside, rate)


def _solved(
    job: Job, problem: _Problem, horizon: float, accuracy: float, seconds: float
) -> Outlook:
    """Take few implicit steps, and then more while the escape rises too steeply for them."""
    from sojourn.engine.linear.direct import Elimination

    elimination = Elimination(problem.operator, job.linear, job.progress)
    count, outlook = _FEWEST_SOLVES, None
    while True:
        try:
            outlook, steepness, spent = _implicit(
                job, problem, elimination, horizon, count, seconds
            )
        except ConvergenceError:
            if outlook is None:
                raise
            return outlook
        count, seconds = 8 * count, seconds - spent
        is_sharp = steepness**2 <= count / 8 or outlook.escaped(np.array([horizon]))[0] <= accuracy
        if is_sharp or count > _MOST_SOLVES or 4 * spent > seconds:
            return outlook


def _implicit(
    job: Job, problem: _Problem, elimination: Any, horizon: float, count: int, seconds: float
) -> tuple[Outlook, float, float]:
    """Return the outlook, the slope of the escape on logarithmic axes, and the seconds spent.

    After k steps of length h, x is the distribution at the k-th event of a Poisson process of rate
    1 / h. If k > m + sqrt(m), with m = t / h, that event comes after t at least half of the time
    (Cantelli's inequality). So the escape by t is at most twice that after k steps.
    """
    from sojourn.engine.linear.balance import Balance

    operator, comm, step = problem.operator, problem.operator.comm, horizon / count
    vectors, start = np.array(problem.vectors), problem.start.dense(operator.rows)
    shifted = ArcOperator(operator.arcs, Weights.of(operator.leak.dense(operator.rows) + 1 / step))
    options = replace(job.linear, tolerance=1e-6, checkpoint=None)
    balance = Balance(shifted, options, job.progress, problem.vectors[:LOST], elimination, count)
    balance.most_seconds = seconds
    state, steps = Solution(start, 0 * start), int(count + math.sqrt(count)) + 2
    rows = np.tile(comm.sum(vectors @ start), (steps + 1, 1))
    rows[0, [ARRIVED, LOST]], lost = problem.offsets[[ARRIVED, LOST]], problem.offsets[LOST]
    for done in range(1, steps + 1):
        times = balance.solve(state).on_one_scale(comm)
        power = max(int(times.powers), -2000)
        state = Solution(*(np.ldexp(part, power) / step for part in (times.values, times.errors)))
        sums, errors = comm.sum(np.array([vectors @ state.values, vectors @ state.errors]))
        sums[[ARRIVED, LOST]] *= step
        lost += max(sums[LOST] - step * errors[LOST], 0.0)
        sums[[ARRIVED, LOST]] += rows[done - 1, [ARRIVED, LOST]]
        sums[ESCAPED] += errors[ESCAPED]
        rows[done] = sums
        job.progress.advance(done, steps, "solves")
        if balance.seconds > seconds:
            raise ConvergenceError("implicit steps are the slower way")

    def columns(times: np.ndarray) -> np.ndarray:
        means = times / step
        found = rows[np.ceil(means * (1 - 1e-9)).astype(np.int64)].T
        late = (means + np.sqrt(means)).astype(np.int64) + 1
        found[ESCAPED] = np.where(times > 0, 2 * _ROUNDING * rows[late, ESCAPED], 0.0)
        return found

    escaped, inside = rows[1 : count + 1, ESCAPED], rows[1 : count + 1, ARRIVED:MEASURES]
    stays = step * inside.sum(), step * escaped.sum()
    steepness = count * (1 - escaped[-2] / escaped[-1]) if escaped[-1] else 0.0
    outlook = Outlook(columns, state.values * vectors[ESCAPED], lost, *stays, 0.0)
    return outlook, steepness, balance.seconds
