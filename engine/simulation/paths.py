"""Following paths: the one kernel behind passages and transients, and its driver.

The kernel stops, with the path's position saved, whenever it needs Python: to report progress, to
get more room or a table, or to have an error put into words.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.core.jit import inline, kernel
from sojourn.core.progress import Progress
from sojourn.engine.simulation.delays import DelayPrograms, draw_delay
from sojourn.engine.simulation.dynamics import (
    ARRIVED,
    LOST,
    ONWARD,
    Dynamics,
    ModelDynamics,
    Moves,
    Rules,
    list_moves,
    timed_moves,
    value_of,
)
from sojourn.engine.simulation.streams import DRAWN, next_uniform, open_stream, seed_key, uniform
from sojourn.statespace.compiler.successors import CULPRIT, DROPPED, FAILED, FULL, INFO_SIZE
from sojourn.statespace.keys import compare_rows, copy_row
from sojourn.statespace.rowset import RowSet, find, new_row_set

CENSORED, UNFINISHED = 3, 4
"""The outcomes beside ARRIVED and LOST: under way after the last time, or after the last step."""
SIMULTANEOUS = 1 + 1e-12
"""Times within this ratio are the same: delays of 0.1 and 0.2 have passed at t = 0.3."""
NO_LIMIT = 1 << 62

_TANGIBLE, _PAUSED, _IMMEDIATE_LOOP, _NO_VALUE, _NO_DELAY, _INFINITE_RATE, _TIMELESS = range(-9, -2)

# The entries of a cursor.
_PATH = 0  # the position in the job
_STEPS = 1  # timed steps so far; -1 before the start
_IMMEDIATE = 2  # immediate steps in a row
_ZERO_DELAYS = 3  # timed steps in a row that took no time
_SEEN = 4  # time points passed
_STEPS_LEFT = 5  # steps until the kernel pauses
_TAG = 6  # of the arc whose delay lacks a table
_ENTERED = 7  # whether the path has entered its state, or merely starts there
_RETURNS = 8  # whether any path has set out from a target
_CURSOR_SIZE = 9

_MOST_IMMEDIATE = 1 << 10
_MOST_ZERO_DELAYS = 1 << 20
_MOST_ARCS = 1 << 24
_MOST_TRAPPED = 1 << 21
_STEPS_PER_CALL = 1 << 19


class PathBatch(NamedTuple):
    """Paths to follow, and what became of them. A passage has no `times`."""

    key: int
    numbers: np.ndarray
    states: np.ndarray
    """Where each path starts. An UNFINISHED path leaves its last state here."""
    least_time: float
    last_time: float
    step_limit: int
    """A path is UNFINISHED once it has taken these steps and passed the least time."""
    times: np.ndarray
    sums: np.ndarray
    """By (mean, sum of squared deviations), measure and time point."""
    outcomes: np.ndarray
    clocks: np.ndarray
    steps: np.ndarray


class _Position(NamedTuple):
    state: np.ndarray
    stream: np.ndarray
    clock: np.ndarray
    cursor: np.ndarray


class Simulator:
    """Follows this rank's paths. Nothing here communicates but `report_dropped`."""

    def __init__(self, dynamics: Dynamics, seed: int) -> None:
        self.dynamics, self.key = dynamics, seed_key(seed)
        self.trapped = new_row_set(_MOST_TRAPPED, dynamics.words)
        """States from which no target can be reached."""
        self.times_returns = False
        """Whether any path so far has set out from a target."""
        self._info = np.zeros(INFO_SIZE, np.int64)
        self._make_room(4 * dynamics.room + 1)

    def _make_room(self, size: int) -> None:
        self.moves = self.dynamics.new_moves(size, self._info)

    def passages(
        self,
        numbers: np.ndarray,
        starts: np.ndarray,
        span: tuple[float, float],
        step_limit: int,
        report_done: Callable[[int], None],
    ) -> PathBatch:
        """Follow each path to its end or a limit, given the least and the last time.

        `report_done` is told how many are done.
        """
        return self._run(numbers, starts, span, step_limit, np.empty(0), report_done)

    def observations(
        self,
        numbers: np.ndarray,
        starts: np.ndarray,
        times: np.ndarray,
        report_done: Callable[[int], None],
    ) -> np.ndarray:
        """Return the `Job.sums` of the measures at rising times."""
        return self._run(numbers, starts, (0.0, times[-1]), NO_LIMIT, times, report_done).sums

    def _run(
        self,
        numbers: np.ndarray,
        starts: np.ndarray,
        span: tuple[float, float],
        step_limit: int,
        times: np.ndarray,
        report_done: Callable[[int], None],
    ) -> PathBatch:
        dynamics, count = self.dynamics, len(numbers)
        sums = np.zeros((2, len(dynamics.rules.functions), len(times)))
        results = np.empty(count, np.int8), np.empty(count), np.empty(count, np.int64)
        numbers, starts = np.ascontiguousarray(numbers), starts.copy()
        least, last = (float(time) * SIMULTANEOUS for time in span)
        limits = least, last, step_limit, times * SIMULTANEOUS
        job = PathBatch(self.key, numbers, starts, *limits, sums, *results)
        cursor = np.zeros(_CURSOR_SIZE, np.int64)
        cursor[_STEPS] = -1
        state = np.empty((1, dynamics.words), np.int64)
        at = _Position(state, np.zeros(2, np.uint64), np.zeros(1), cursor)
        while True:
            cursor[_STEPS_LEFT] = _STEPS_PER_CALL
            status = _walk(
                dynamics.rules, dynamics.delays.program, self.trapped, self.moves, at, job
            )
            if status == 0:
                self.times_returns |= bool(cursor[_RETURNS])
                return job
            self._handle_stop(status, at)
            report_done(int(cursor[_PATH]))

    def _handle_stop(self, status: int, at: _Position) -> None:
        """Remove what stopped the kernel, or raise it as an error."""
        dynamics, key = self.dynamics, at.state[0]
        if status == _NO_DELAY:
            dynamics.delays.tabulate(int(at.cursor[_TAG]), key)
        elif status == FULL:
            if len(self.moves.rates) >= _MOST_ARCS:
                raise dynamics.too_many_arcs(key, _MOST_ARCS)
            self._make_room(4 * len(self.moves.rates))
        elif status == _IMMEDIATE_LOOP:
            assert isinstance(dynamics, ModelDynamics)
            # Solving for where the immediate moves end also finds a timeless trap.
            ends, chances = dynamics.expander.tangible(at.state, np.ones(1))
            sums = chances.cumsum()
            at.state[0] = ends[np.searchsorted(sums[:-1], next_uniform(at.stream) * sums[-1])]
        elif status == FAILED:
            assert isinstance(dynamics, ModelDynamics)
            raise dynamics.native.failure(key, int(self._info[CULPRIT]))
        elif status == _NO_VALUE:
            raise dynamics.explain_value(key)
        elif status == _INFINITE_RATE:
            raise InputError(
                f"{dynamics.name}: the total rate is not finite in {dynamics.describe(key)}"
            )
        elif status == _TIMELESS:
            raise LimitError(
                f"{dynamics.name}: timeless trap: no time passed in the {_MOST_ZERO_DELAYS:,} "
                f"transitions that led to {dynamics.describe(key)}; give one of them a delay, or "
                "a way out"
            )

    def report_dropped(self, comm: Comm, progress: Progress) -> None:
        """Collective."""
        if dropped := comm.max(self._info[DROPPED]):
            assert isinstance(self.dynamics, ModelDynamics)
            place = self.dynamics.native.commands[dropped - 1].place
            progress.warn(f"{place}: arcs with a rate or weight of 0 or less were dropped")


@inline
def _accumulate(rates: np.ndarray, count: int) -> float:
    """Replace rates by their running sums, and return the total."""
    total = 0.0
    for arc in range(count):
        total += rates[arc]
        rates[arc] = total
    return total


@inline
def _pick(sums: np.ndarray, count: int, level: float) -> int:
    """Return the first arc whose running sum reaches the level, by counting without a branch."""
    arc = 0
    for earlier in range(count - 1):
        arc += sums[earlier] < level
    return arc


@inline
def _observe(rules: Rules, at: _Position, job: PathBatch, until: float) -> bool:
    """Add the state to the time points before `until`, by Welford's update. False on a fault."""
    first = last = at.cursor[_SEEN]
    while last < len(job.times) and job.times[last] < until:
        last += 1
    if last > first:
        share, sums = 1 / (at.cursor[_PATH] + 1), job.sums
        for measure in range(len(rules.functions)):
            value = value_of(rules, measure, at.state, 0)
            if not abs(value) < math.inf:
                return False
            for point in range(first, last):
                deviation = value - sums[0, measure, point]
                sums[0, measure, point] += share * deviation
                sums[1, measure, point] += deviation * deviation * (1 - share)
        at.cursor[_SEEN] = last
    return True


@inline
def _immediate_step(rules: Rules, moves: Moves, at: _Position) -> int:
    """Take an immediate arc, chosen by weight. Return ONWARD, _TANGIBLE if none, or a status."""
    address = rules.immediate if at.cursor[_ENTERED] else rules.leaving
    count = list_moves(address, at.state, 0, moves)
    if count < 0:
        return count
    if count == 0:
        at.cursor[_IMMEDIATE] = 0
        return _TANGIBLE
    if at.cursor[_IMMEDIATE] == _MOST_IMMEDIATE:
        return _IMMEDIATE_LOOP
    at.cursor[_IMMEDIATE] += 1
    at.cursor[_ENTERED] = 1
    level = _accumulate(moves.rates, count) * uniform(at.stream)
    copy_row(at.state, 0, moves.keys, _pick(moves.rates, count, level))
    return ONWARD


@inline
def _passage_outcome(rules: Rules, trapped: RowSet, at: _Position, job: PathBatch) -> int:
    """Return how the passage ends in the present state, or ONWARD if it does not."""
    entry, steps = value_of(rules, 0, at.state, 0), at.cursor[_STEPS]
    if entry != ONWARD:
        return ARRIVED if entry == ARRIVED else LOST if entry == LOST else _NO_VALUE
    if steps % 8 == 0 and trapped.size[0] and find(trapped, at.state, 0) >= 0:
        return LOST
    if steps >= job.step_limit and at.clock[0] > job.least_time:
        return UNFINISHED
    return ONWARD


@inline
def _start_outcome(rules: Rules, moves: Moves, at: _Position) -> int:
    """Return ARRIVED for a start in a target with no way out, else ONWARD or a status."""
    if value_of(rules, 0, at.state, 0) != ARRIVED:
        return ONWARD
    count = list_moves(rules.leaving, at.state, 0, moves) if rules.leaving else 0
    if count == 0:
        count = timed_moves(rules, at.state, 0, moves)
    if count < 0:
        return count
    for arc in range(count):
        if compare_rows(at.state, 0, moves.keys, arc) != 0:
            at.cursor[_RETURNS] = 1
            return ONWARD
    return ARRIVED


@inline
def _timed_step(
    rules: Rules, delays: DelayPrograms, moves: Moves, at: _Position, job: PathBatch
) -> int:
    """Take arc k with probability rate_k / total, after its delay or an exponential wait.

    Return ONWARD, the path's outcome, or a status that leaves the step to be taken again.
    """
    state, stream, clock, cursor = at
    steps, count = cursor[_STEPS], timed_moves(rules, state, 0, moves)
    if count < 0:
        return count
    if count == 0 or (count == 1 and steps > 0 and compare_rows(state, 0, moves.keys, 0) == 0):
        return LOST if _observe(rules, at, job, math.inf) else _NO_VALUE
    total, drawn = _accumulate(moves.rates, count), stream[DRAWN]
    if not total < math.inf:
        return _INFINITE_RATE
    arc = _pick(moves.rates, count, total * uniform(stream))
    if len(delays.entries):
        wait = draw_delay(delays, moves.tags[arc], state, stream)
        if wait < 0:
            stream[DRAWN], cursor[_TAG] = drawn, moves.tags[arc]
            return _NO_DELAY
    else:
        wait = -math.log(uniform(stream)) / total

    later = clock[0] + wait
    cursor[_ZERO_DELAYS] = 0 if wait > 0 else cursor[_ZERO_DELAYS] + 1
    if cursor[_ZERO_DELAYS] == _MOST_ZERO_DELAYS:
        return _TIMELESS
    if len(job.times) and not _observe(rules, at, job, later):
        return _NO_VALUE
    clock[0], cursor[_STEPS], cursor[_ENTERED] = later, steps + 1, 1
    if later > job.last_time:
        return CENSORED
    copy_row(state, 0, moves.keys, arc)
    return ONWARD


@inline
def _run_path(
    rules: Rules,
    delays: DelayPrograms,
    trapped: RowSet,
    moves: Moves,
    at: _Position,
    job: PathBatch,
) -> int:
    """Move a path on until it has an outcome, or a negative status stops it between two steps."""
    if len(job.times) == 0 and not at.cursor[_ENTERED]:
        status = _start_outcome(rules, moves, at)
        if status != ONWARD:
            return status
    while at.cursor[_STEPS_LEFT] > 0:
        at.cursor[_STEPS_LEFT] -= 1
        if rules.immediate:
            status = _immediate_step(rules, moves, at)
            if status == ONWARD:
                continue
            if status != _TANGIBLE:
                return status
        if len(job.times) == 0 and at.cursor[_ENTERED]:
            status = _passage_outcome(rules, trapped, at, job)
            if status != ONWARD:
                return status
        status = _timed_step(rules, delays, moves, at, job)
        if status != ONWARD:
            return status
    return _PAUSED


@kernel
def _walk(
    rules: Rules,
    delays: DelayPrograms,
    trapped: RowSet,
    moves: Moves,
    at: _Position,
    job: PathBatch,
) -> int:
    """Run `_walk_all`, which as an inlined helper is compiled without reference counting."""
    return _walk_all(rules, delays, trapped, moves, at, job)


@inline
def _walk_all(
    rules: Rules,
    delays: DelayPrograms,
    trapped: RowSet,
    moves: Moves,
    at: _Position,
    job: PathBatch,
) -> int:
    """Follow the job's paths from the cursor on. Return 0 when all are done, or a status."""
    cursor = at.cursor
    for path in range(cursor[_PATH], len(job.numbers)):
        if cursor[_STEPS] < 0:
            copy_row(at.state, 0, job.states, path)
            open_stream(at.stream, job.key, job.numbers[path])
            cursor[_PATH], cursor[_ENTERED], at.clock[0] = path, rules.start_counts, 0.0
            cursor[_STEPS] = cursor[_IMMEDIATE] = cursor[_ZERO_DELAYS] = cursor[_SEEN] = 0
        outcome = _run_path(rules, delays, trapped, moves, at, job)
        if outcome < 0:
            return outcome
        job.outcomes[path], job.clocks[path], job.steps[path] = outcome, at.clock[0], cursor[_STEPS]
        if outcome == UNFINISHED:
            copy_row(job.states, path, at.state, 0)
        cursor[_STEPS] = -1
    return 0
