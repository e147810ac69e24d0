"""How much probability reaches a region's rim by a time, where, and a rough idea of the answer.

The rim keeps what enters it, so its mass only rises, and is a true bound on what the region misses
(Munsky and Khammash, 2006). It is followed by uniformization, or in a stiff chain by implicit Euler
steps. Neither subtracts, so a mass of 1e-100 has its digits. All functions are collective.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sojourn.core.errors import ConvergenceError, LimitError
from sojourn.distributions import poisson
from sojourn.engine.evolution.driver import Forecast, Method, Offer
from sojourn.engine.evolution.rational.method import quote_solves
from sojourn.engine.evolution.uniformization.method import quote_steps
from sojourn.engine.evolution.uniformization.run import Run
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import Solution
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.stepper import MASS, OBSERVED
from sojourn.engine.operators.storage import operator_of, replicates
from sojourn.statespace.chain import Chain, Weights

if TYPE_CHECKING:
    from sojourn.engine.linear.direct import Elimination

ESCAPED, ARRIVED, LOST, UNDER_WAY, MEASURES = range(5)
"""The columns of an outlook. The measures take one each."""

_FEWEST_SOLVES = 16
"""The implicit steps to the horizon of a first try."""
_MOST_SOLVES = 1024
"""The implicit steps to the horizon of the last try."""
_MARGIN = 1.01
"""The factor on the escaped mass that covers all rounding."""


class Outlook(NamedTuple):
    """What a scout has found about a region, up to a horizon."""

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
class ScoutProblem:
    """A region's chain, out of which the paths that end leak."""

    operator: Operator
    start: Weights
    vectors: list[np.ndarray]
    """By column, what x is multiplied by. Those of the two ends are rates."""
    offsets: np.ndarray
    """By column, what has ended at the start."""
    owned: slice
    """The states that this rank owns, if `operator` is a copy of the whole."""
    accuracy: float
    name: str

    def observables(self) -> Iterator[np.ndarray]:
        """Yield the vectors that a step multiplies x by."""
        return (vector for column, vector in enumerate(self.vectors) if column != UNDER_WAY)


def scout_problem(
    job: Job,
    chain: Chain,
    rim: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    measures: Sequence[np.ndarray],
    accuracy: float,
    name: str,
) -> ScoutProblem:
    """Close a region's chain at the states where paths arrive or are lost, which `ends` mask."""
    moves, comm, closed = operator_of(chain).copy(), chain.comm, ends[0] | ends[1]
    if job.checkpoint:
        moves.number_states()
    start, offsets = chain.initial.dense(moves.rows), np.zeros(MEASURES + len(measures))
    has_ended = closed & (moves.backward() == 0)
    offsets[[ARRIVED, LOST]] = comm.sum([start[has_ended & end].sum() for end in ends])
    start[has_ended] = 0.0
    vectors, owned = [1.0 * rim, *map(moves.backward, ends), 1.0 - rim, *measures], slice(None)
    moves.restrict(np.ones(moves.rows, np.bool_), closed, loops=False)
    if replicates(job, moves):
        owned = slice(moves.halo.first, moves.halo.first + moves.rows)
        moves, (start, *vectors) = moves.gathered(), map(comm.gather_arrays, [start, *vectors])
    operator = moves.with_leak(Weights.of(vectors[ARRIVED] + vectors[LOST]))
    return ScoutProblem(operator, Weights.of(start), vectors, offsets, owned, accuracy, name)


class Scout(Method):
    """A method that follows a `ScoutProblem` to one time, the horizon."""

    problem: ScoutProblem

    def outlook(self, horizon: float) -> Outlook:
        """Return what it has found, once it has covered the horizon."""
        raise NotImplementedError

    def lacks_digits(self, times: np.ndarray, floor: float) -> np.ndarray:
        return np.zeros(len(times), np.bool_)


class _Stepping(Scout, Run):
    """Scouting by uniformization."""

    steps_in_vain = 0

    def __init__(self, job: Job, problem: ScoutProblem, _: None) -> None:
        super().__init__(job, problem)
        self.begin(problem.name)
        self.negligible, self._rim = problem.accuracy, np.flatnonzero(problem.vectors[ESCAPED])
        self._entered, self._masses = np.zeros((2, len(self._rim)))

    def reset(self) -> None:
        super().reset()
        self.last = self.problem.offsets

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"last": self.last.tolist()}

    def restore_facts(self, facts: dict[str, Any]) -> None:
        super().restore_facts(facts)
        self.last = np.array(facts["last"])

    def values_of(self, sums: np.ndarray) -> np.ndarray:
        """Arrivals and losses count one step early."""
        under_way = np.maximum(sums[:, MASS] - sums[:, OBSERVED + ESCAPED], 0.0)
        rows, ends = np.insert(sums[:, OBSERVED:], UNDER_WAY, under_way, axis=1), [ARRIVED, LOST]
        rows[:, ends] = self.last[ends] + np.cumsum(rows[:, ends], axis=0) / self.rate
        self.last = rows[-1]
        return rows

    def goals(self, times: np.ndarray, floor: float) -> Iterator[float]:
        """Step until the horizon, or until too little is under way to matter."""
        mean = float(self.jumps(times.max()))
        goal = poisson.steps_needed(mean, self.negligible)
        while (done := self.history.steps) < goal:
            if self.last[UNDER_WAY] <= max(self.negligible, self.last[ESCAPED] / 20):
                break
            yield min(max(mean, done + math.sqrt(mean) / 2), goal)
            # What enters the rim after so many steps counts with the chance of taking them in time.
            entered = self.stepper.vector[self._rim]
            self._masses += (entered - self._entered).clip(0) * poisson.tail_bound(mean, done)
            self._entered = entered
        self.horizon = float(times.max())

    def outlook(self, horizon: float) -> Outlook:
        history, rate = self.history, self.rate
        dropped, later = self.lost_digits(), self.last.copy()
        later[ESCAPED], later[UNDER_WAY] = self.mass, 0.0
        margin = _MARGIN * self.comm.any(len(self._rim))

        def columns(times: np.ndarray) -> np.ndarray:
            mixed = history.mix(rate * times, later).T[:-1]
            mixed[ESCAPED] = margin * (mixed[ESCAPED] + dropped) * (times > 0)
            return mixed

        times = horizon * np.append(0.0, np.geomspace(1 / max(rate * horizon, 1.0), 1.0, 100))
        escaped = history.mix(rate * times, later)[:, ESCAPED]
        inside, outside = (float(np.trapezoid(part, times)) for part in (1 - escaped, escaped))
        masses = Weights(self._rim, self._masses).dense(self.operator.rows)[self.problem.owned]
        return Outlook(columns, masses, self.last[LOST], inside, outside, rate)


class _ImplicitSteps(Scout):
    """Scouting by implicit Euler steps: few, and then more while the escape rises too steeply."""

    def __init__(self, job: Job, problem: ScoutProblem, run: Run) -> None:
        super().__init__(job, problem)
        self._rate = run.rate

    def cover(self, times: np.ndarray, floor: float = 0.0, seconds: float = math.inf) -> bool:
        from sojourn.engine.linear.direct import Elimination

        job, problem, horizon, count = self.job, self.problem, float(times.max()), _FEWEST_SOLVES
        if not seconds:
            return False
        elimination = Elimination(problem.operator, job.linear, job.progress)
        with suppress(ConvergenceError, LimitError):
            while count <= _MOST_SOLVES:
                self._found, steepness, spent = _implicit(
                    job, problem, elimination, horizon, count, seconds
                )
                self.horizon, count, seconds = horizon, 8 * count, seconds - spent
                is_tight = self._found.escaped(np.array([horizon]))[0] <= problem.accuracy
                if is_tight or steepness**2 <= count / 8 or 4 * spent > seconds:
                    break
        return self.horizon == horizon

    def outlook(self, horizon: float) -> Outlook:
        masses = self._found.rim_masses[self.problem.owned]
        return self._found._replace(rim_masses=masses, rate=self._rate)


SCOUTS = (
    Offer(_Stepping, quote_steps, Forecast.LIKELY),
    Offer(_ImplicitSteps, quote_solves, Forecast.UNKNOWN),
)
"""The methods that a scout chooses from."""


def _implicit(
    job: Job,
    problem: ScoutProblem,
    elimination: Elimination,
    horizon: float,
    count: int,
    seconds: float,
) -> tuple[Outlook, float, float]:
    """Return the outlook, the slope of the escape on logarithmic axes, and the seconds spent.

    After k steps of length h, x is the distribution at the k-th event of a Poisson process of rate
    1 / h. If k > m + sqrt(m), with m = t / h, that event comes after t at least half of the time
    (Cantelli's inequality). So the escape by t is at most twice that after k steps.
    """
    from sojourn.engine.linear.balance import Balance

    operator, comm, step = problem.operator, problem.operator.comm, horizon / count
    vectors, start = np.array(problem.vectors), problem.start.dense(operator.rows)
    shifted = operator.with_leak(Weights.of(operator.leak.dense(operator.rows) + 1 / step))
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
        found[ESCAPED] = np.where(times > 0, 2 * _MARGIN * rows[late, ESCAPED], 0.0)
        return found

    escaped, inside = rows[1 : count + 1, ESCAPED], rows[1 : count + 1, ARRIVED:MEASURES]
    stays = step * inside.sum(), step * escaped.sum()
    steepness = count * (1 - escaped[-2] / escaped[-1]) if escaped[-1] else 0.0
    outlook = Outlook(columns, state.values * vectors[ESCAPED], lost, *stays, 0.0)
    return outlook, steepness, balance.seconds
