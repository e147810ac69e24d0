"""The one kernel that follows paths, for passages and for transients.

It stops, with the path's position saved, whenever it needs Python: to report progress, to get more
room or a table, or to have an error put into words. `Simulator` drives it.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.engine.simulation.delays import DelayPrograms, draw_delay
from sojourn.engine.simulation.dynamics import (
    ARRIVED,
    LOST,
    ONWARD,
    Moves,
    Rules,
    list_moves,
    timed_moves,
    value_of,
)
from sojourn.engine.simulation.streams import DRAWN, open_stream, uniform
from sojourn.statespace.keys import compare_rows, copy_row
from sojourn.statespace.rowset import RowSet, find

# The outcomes of a path, beside ARRIVED and LOST.
CENSORED = 3  # under way after the last time
UNFINISHED = 4  # under way after the last step

# Why a step was not taken, beside the successor code's FAILED and FULL.
TIMELESS = -3  # `MOST_ZERO_DELAYS` steps have taken no time
INFINITE_RATE = -4
NO_DELAY = -5  # the delay needs a table that is missing
NO_VALUE = -6  # a measure or a condition cannot be evaluated
IMMEDIATE_LOOP = -7  # `_MOST_IMMEDIATE` steps have found no tangible state
_PAUSED = -8
_TANGIBLE = -9  # the state has no immediate arc

# The entries of a cursor.
PATH = 0  # the position in the batch
STEPS = 1  # timed steps so far; -1 before the start
_IMMEDIATE = 2  # immediate steps in a row
_ZERO_DELAYS = 3  # timed steps in a row that took no time
_SEEN = 4  # time points passed
STEPS_LEFT = 5  # steps until the kernel pauses
TAG = 6  # of the arc whose delay lacks a table
_ENTERED = 7  # whether the path has entered its state, or merely starts there
RETURNS = 8  # whether any path has set out from a target
CURSOR_SIZE = 9

_MOST_IMMEDIATE = 1 << 10
MOST_ZERO_DELAYS = 1 << 20


class PathBatch(NamedTuple):
    """Paths to follow, and what became of them. A passage has no `times`."""

    key: int
    trapped: RowSet
    """A path is LOST in these states, from which no target can be reached."""
    numbers: np.ndarray
    states: np.ndarray
    """Where each path starts. An UNFINISHED path leaves its last state here."""
    least_time: float
    last_time: float
    step_limit: int
    """A path is UNFINISHED once it has taken these steps and passed the least time."""
    times: np.ndarray
    sums: np.ndarray
    """By (mean, sum of squared deviations, least, greatest value), measure and time point."""
    outcomes: np.ndarray
    clocks: np.ndarray
    steps: np.ndarray


def empty_sums(measures: int, times: int) -> np.ndarray:
    """Return the `sums` of a batch that has seen no path."""
    return np.multiply.outer([0.0, 0.0, math.inf, -math.inf], np.ones((measures, times)))


class Position(NamedTuple):
    """Where the path under way is: its key as one row, its random stream, its time and counts."""

    state: np.ndarray
    stream: np.ndarray
    clock: np.ndarray
    cursor: np.ndarray
    moves: Moves
    """Room for the arcs of the state."""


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
def _observe(rules: Rules, at: Position, batch: PathBatch, until: float) -> bool:
    """Add the state to the time points before `until`, by Welford's update. False on a fault."""
    first = last = at.cursor[_SEEN]
    while last < len(batch.times) and batch.times[last] < until:
        last += 1
    if last > first:
        share, sums = 1 / (at.cursor[PATH] + 1), batch.sums
        for measure in range(len(rules.functions)):
            value = value_of(rules, measure, at.state, 0)
            if not abs(value) < math.inf:
                return False
            # Numba tests a signed index for being negative, which slows this loop.
            for point in range(np.uint64(first), np.uint64(last)):
                deviation = value - sums[0, measure, point]
                sums[0, measure, point] += share * deviation
                sums[1, measure, point] += deviation * deviation * (1 - share)
                sums[2, measure, point] = min(sums[2, measure, point], value)
                sums[3, measure, point] = max(sums[3, measure, point], value)
        at.cursor[_SEEN] = last
    return True


@inline
def _immediate_step(rules: Rules, at: Position) -> int:
    """Take an immediate arc, chosen by weight. Return ONWARD, _TANGIBLE if none, or a status."""
    address = rules.immediate if at.cursor[_ENTERED] else rules.leaving
    count = list_moves(address, at.state, 0, at.moves)
    if count < 0:
        return count
    if count == 0:
        at.cursor[_IMMEDIATE] = 0
        return _TANGIBLE
    if at.cursor[_IMMEDIATE] == _MOST_IMMEDIATE:
        return IMMEDIATE_LOOP
    at.cursor[_IMMEDIATE] += 1
    at.cursor[_ENTERED] = 1
    level = _accumulate(at.moves.rates, count) * uniform(at.stream)
    copy_row(at.state, 0, at.moves.keys, _pick(at.moves.rates, count, level))
    return ONWARD


@inline
def _passage_outcome(rules: Rules, at: Position, batch: PathBatch) -> int:
    """Return how the passage ends in the present state, or ONWARD if it does not."""
    entry, steps = value_of(rules, 0, at.state, 0), at.cursor[STEPS]
    if entry != ONWARD:
        return ARRIVED if entry == ARRIVED else LOST if entry == LOST else NO_VALUE
    if steps % 8 == 0 and batch.trapped.size[0] and find(batch.trapped, at.state, 0) >= 0:
        return LOST
    if steps >= batch.step_limit and at.clock[0] > batch.least_time:
        return UNFINISHED
    return ONWARD


@inline
def _start_outcome(rules: Rules, at: Position) -> int:
    """Return ARRIVED for a start in a target with no way out, else ONWARD or a status."""
    if value_of(rules, 0, at.state, 0) != ARRIVED:
        return ONWARD
    count = list_moves(rules.leaving, at.state, 0, at.moves) if rules.leaving else 0
    if count == 0:
        count = timed_moves(rules, at.state, 0, at.moves)
    if count < 0:
        return count
    for arc in range(count):
        if compare_rows(at.state, 0, at.moves.keys, arc) != 0:
            at.cursor[RETURNS] = 1
            return ONWARD
    return ARRIVED


@inline
def _timed_step(rules: Rules, delays: DelayPrograms, at: Position, batch: PathBatch) -> int:
    """Take arc k with probability rate_k / total, after its delay or an exponential wait.

    Return ONWARD, the path's outcome, or a status that leaves the step to be taken again.
    """
    state, stream, clock, cursor, moves = at
    steps, count = cursor[STEPS], timed_moves(rules, state, 0, moves)
    if count < 0:
        return count
    if count == 0 or (count == 1 and steps > 0 and compare_rows(state, 0, moves.keys, 0) == 0):
        return LOST if _observe(rules, at, batch, math.inf) else NO_VALUE
    total, drawn = _accumulate(moves.rates, count), stream[DRAWN]
    if not total < math.inf:
        return INFINITE_RATE
    arc = _pick(moves.rates, count, total * uniform(stream))
    if len(delays.entries):
        wait = draw_delay(delays, moves.tags[arc], state, stream)
        if wait < 0:
            stream[DRAWN], cursor[TAG] = drawn, moves.tags[arc]
            return NO_DELAY
    else:
        wait = -math.log(uniform(stream)) / total

    later = clock[0] + wait
    cursor[_ZERO_DELAYS] = 0 if wait > 0 else cursor[_ZERO_DELAYS] + 1
    if cursor[_ZERO_DELAYS] == MOST_ZERO_DELAYS:
        return TIMELESS
    if len(batch.times) and not _observe(rules, at, batch, later):
        return NO_VALUE
    clock[0], cursor[STEPS], cursor[_ENTERED] = later, steps + 1, 1
    if later > batch.last_time:
        return CENSORED
    copy_row(state, 0, moves.keys, arc)
    return ONWARD


@inline
def _run_path(rules: Rules, delays: DelayPrograms, at: Position, batch: PathBatch) -> int:
    """Move a path on until it has an outcome, or a negative status stops it between two steps."""
    if len(batch.times) == 0 and not at.cursor[_ENTERED]:
        status = _start_outcome(rules, at)
        if status != ONWARD:
            return status
    while at.cursor[STEPS_LEFT] > 0:
        at.cursor[STEPS_LEFT] -= 1
        if rules.immediate:
            status = _immediate_step(rules, at)
            if status == ONWARD:
                continue
            if status != _TANGIBLE:
                return status
        if len(batch.times) == 0 and at.cursor[_ENTERED]:
            status = _passage_outcome(rules, at, batch)
            if status != ONWARD:
                return status
        status = _timed_step(rules, delays, at, batch)
        if status != ONWARD:
            return status
    return _PAUSED


@kernel
def walk(rules: Rules, delays: DelayPrograms, at: Position, batch: PathBatch) -> int:
    """Follow the batch's paths from the cursor on. Return 0 when all are done, or a status."""
    return _walk_all(rules, delays, at, batch)


@inline
def _walk_all(rules: Rules, delays: DelayPrograms, at: Position, batch: PathBatch) -> int:
    """The body of `walk`. As an inlined helper, it is compiled without reference counting."""
    cursor = at.cursor
    for path in range(cursor[PATH], len(batch.numbers)):
        if cursor[STEPS] < 0:
            copy_row(at.state, 0, batch.states, path)
            open_stream(at.stream, batch.key, batch.numbers[path])
            cursor[PATH], cursor[_ENTERED], at.clock[0] = path, rules.start_counts, 0.0
            cursor[STEPS] = cursor[_IMMEDIATE] = cursor[_ZERO_DELAYS] = cursor[_SEEN] = 0
        outcome = _run_path(rules, delays, at, batch)
        if outcome < 0:
            return outcome
        batch.outcomes[path], batch.clocks[path] = outcome, at.clock[0]
        batch.steps[path] = cursor[STEPS]
        if outcome == UNFINISHED:
            copy_row(batch.states, path, at.state, 0)
        cursor[STEPS] = -1
    return 0
