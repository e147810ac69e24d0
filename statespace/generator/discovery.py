"""Finding the reachable states. A state's hash picks its owner, which keeps it in an exact set.

No arc is kept here: making them again later is cheaper than storing, moving and renumbering them.
"""

import itertools
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import SojournError, TooManyStates
from sojourn.core.jit import kernel
from sojourn.core.progress import Progress
from sojourn.statespace.generator.expander import Batch, Expander, expand_states
from sojourn.statespace.generator.resume import SavedSearch
from sojourn.statespace.generator.vanishing import Closure
from sojourn.statespace.keys import copy_row, hash_row, owner_of, slot_of
from sojourn.statespace.layout import Overflow
from sojourn.statespace.limits import check_share
from sojourn.statespace.rowset import (
    EMPTY,
    KeySet,
    insert_keys,
    new_recent_keys,
    probe,
    without_repeats,
)

_SEED_BATCH = 1 << 16
_THIN_FRONTIER = 96
_RUN_AHEAD_STATES = 4096
_REPEATING_ARCS = 1 << 14
"""Most of so many arcs lead to a state that was met just before, and need not go to its owner."""


def discover(
    comm: Comm,
    expander: Expander,
    seeds: np.ndarray,
    max_states: int | None,
    progress: Progress,
    saved: SavedSearch | None,
    until: float,
) -> Generator[int, float, np.ndarray]:
    """Find all that the ranks' seeds lead to, and return the states that this rank owns.

    It pauses when `until` states are known, yields their number, and is sent the one at which to
    pause again. The expander is free for other work during a pause. Collective.
    """
    layout = expander.native.layout
    words = layout.words
    known, recent, guard = KeySet(words), new_recent_keys(words), MemoryGuard(comm)
    queue: deque[np.ndarray] = deque()
    if saved:
        known, queue = saved.restore(layout, lambda keys: by_owner(keys, comm.size))
    arrived = nothing = np.empty((0, words), np.int64)
    arcs = expected = 0
    while True:
        failure, found = None, nothing
        try:
            known.reserve(expected)  # in the same round on all ranks, so that none waits for it
            if len(arrived) and len(new := known.add(arrived)):
                queue.append(new)
            check_share(guard, known.count, words, arcs)
            if len(seeds):
                found, seeds = seeds[:_SEED_BATCH], seeds[_SEED_BATCH:]
            elif queue:
                states = _take(queue, len(expander.buffer.degrees) // 4)
                batch = expander.expand(states)
                if len(batch.degrees) < len(states):
                    queue.appendleft(states[len(batch.degrees) :])
                found = batch.keys
                arcs += len(found)
                if len(found) >= _REPEATING_ARCS:
                    found = without_repeats(recent, found)
                elif len(states) < _THIN_FRONTIER and len(found) < _RUN_AHEAD_STATES and not queue:
                    found = run_ahead(expander, known, found)
        except (SojournError, Overflow, MemoryError) as error:
            failure = error
        outgoing = by_owner(found, comm.size)
        # One collective a round carries the message sizes, and the flags that end the search.
        busy = len(found) > 0 or len(queue) > 0
        reports = comm.transpose(
            [(len(keys), busy, failure is not None, known.count, len(found)) for keys in outgoing]
        )
        _, working, failures, total, sent = reports.sum(axis=0).tolist()
        expected = (total + sent) // comm.size
        if failures:
            raise_first(comm, failure)
        check_count(total, max_states)
        if not working:
            if saved:
                saved.offer(layout, known, (), finished=True)
            return known.take_all()
        progress.advance(total, None, "states")
        arrived, _ = comm.exchange(outgoing, reports[:, 0])
        if total >= until:
            arrived = arrived.copy()
            until = yield total
        if saved:
            saved.offer(layout, known, itertools.chain(queue, [arrived]))


def check_count(states: int, max_states: int | None) -> None:
    if max_states is not None and states > max_states:
        raise TooManyStates(
            f"the model has more than {max_states:,} states",
            "raise `max_states`, or make the model smaller",
        )


def raise_first(comm: Comm, failure: Exception | None) -> None:
    """Raise one rank's failure on all; an `Overflow` only if there is no other. Collective."""
    overflows = [o for o in comm.gather_objects(failure) if isinstance(o, Overflow)]
    comm.raise_together(None if isinstance(failure, Overflow) else failure)
    raise overflows[0]


@contextmanager
def searching_together(comm: Comm) -> Iterator[None]:
    """Like `comm.together`, for local work that may also meet an `Overflow`. Collective."""
    failure = None
    try:
        yield
    except (SojournError, Overflow, MemoryError) as error:
        failure = error
    if comm.any(failure is not None):
        raise_first(comm, failure)


def _take(queue: deque[np.ndarray], enough: int) -> np.ndarray:
    parts = [queue.popleft()]
    count = len(parts[0])
    while queue and count < enough:
        parts.append(queue.popleft())
        count += len(parts[-1])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def by_owner(rows: np.ndarray, ranks: int, keys: np.ndarray | None = None) -> list[np.ndarray]:
    """Split rows by the owner of their `keys`, which by default are the rows themselves."""
    if ranks == 1:
        return [rows]
    grouped, ends = np.empty_like(rows), np.zeros(ranks, np.uint64)
    owners = np.empty(len(rows), np.uint32)
    _sort_by_owner(rows, rows if keys is None else keys, owners, ends, grouped)
    return [grouped[first:last] for first, last in itertools.pairwise([0, *ends.tolist()])]


@kernel
def _sort_by_owner(
    rows: np.ndarray, keys: np.ndarray, owners: np.ndarray, ends: np.ndarray, grouped: np.ndarray
) -> None:
    """Counting-sort `rows` into `grouped`, and set where each owner's rows end."""
    ranks = len(ends)
    for row in range(len(keys)):
        owners[row] = owner_of(hash_row(keys, row), ranks)
        ends[owners[row]] += np.uint64(1)
    filled = np.uint64(0)
    for rank in range(ranks):
        ends[rank], filled = filled, filled + ends[rank]
    for row in range(len(keys)):
        copy_row(grouped, ends[owners[row]], rows, row)
        ends[owners[row]] += np.uint64(1)


def run_ahead(expander: Expander, known: KeySet, frontier: np.ndarray) -> np.ndarray:
    """Run on from a thin frontier, whoever owns the states, so that a round gains many levels.

    Owners expand these states again, and report any error in them.
    """
    found = np.empty((2 * _RUN_AHEAD_STATES, frontier.shape[1]), np.int64)
    table = np.full((4 * _RUN_AHEAD_STATES, frontier.shape[1]), EMPTY, np.int64)
    count = insert_keys(table, frontier, found)
    native = expander.native
    arguments = (native.timed, native.room, expander.closure, expander.buffer, expander.info)
    return found[: _search_locally(known.table, table, found, count, *arguments)]


@kernel
def _search_locally(
    known: np.ndarray,
    table: np.ndarray,
    found: np.ndarray,
    count: int,
    timed: int,
    room: int,
    closure: Closure | None,
    buffer: Batch,
    info: np.ndarray,
) -> int:
    """Extend `found[:count]` breadth first, from its states not in `known`. Return the new count.

    `known` and `table` are tables of a `KeySet`; `table` holds the states of `found`.
    """
    for row in range(_RUN_AHEAD_STATES):
        if row == count:
            break
        if known[probe(known, slot_of(hash_row(found, row), len(known)), found, row), 0] != EMPTY:
            continue
        _, arcs, status = expand_states(found[row : row + 1], timed, room, closure, buffer, info)
        if status != 0 or count + arcs > len(found):
            break
        count += insert_keys(table, buffer.keys[:arcs], found[count:])
    return count
