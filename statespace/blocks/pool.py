"""Sequences of 64-bit words, each stored once and numbered by first sight.

Kernels cannot grow arrays. A pool without room raises a flag, and answers with member 0. The kernel
then keeps no result and returns, and Python calls it again with the pool `grown`.
"""

from typing import NamedTuple, cast

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.gathering import Columns, merged_table
from sojourn.core.hints import keep_rolled
from sojourn.core.jit import inline, kernel, view
from sojourn.statespace.keys import mixed, slot_of


def typed(value: int) -> int:
    """Return a constant for kernels. For each plain one, numba would compile a helper anew."""
    return cast(int, np.int64(value))


UNKNOWN = -1
"""The note of a member that has been given none."""
NO_ROOM = typed(1)
"""The `status` once a sequence has not fitted."""
_GROWTH = 4


class Pool(NamedTuple):
    """Member k is `words[starts[k]:starts[k + 1]]`, and has one number as its note."""

    words: np.ndarray
    starts: np.ndarray
    notes: np.ndarray
    slots: np.ndarray
    """A hash table of 1 + a member's number, or 0."""
    size: np.ndarray
    """The number of members, and the most words that have been asked for."""
    status: np.ndarray
    """One number, which several pools may share. It is 0 while all is well."""

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.size[0])

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and the words that are in use."""
        return self.starts[: self.count + 1], self.words[: self.starts[self.count]]

    def rows(self, width: int) -> np.ndarray:
        """Return the members, which all have this length, as the rows of a table."""
        return self.members()[1].reshape(-1, width)


def new_pool(members: int = 1 << 12, words: int = 0, status: np.ndarray | None = None) -> Pool:
    """Make an empty pool with room for so many members and words."""
    return Pool(
        np.empty(words or 4 * members, np.int64),
        np.zeros(members + 1, np.int64),
        np.empty(members, np.int64),
        np.zeros(2 * members + 1, np.int32),
        np.zeros(2, np.int64),
        np.zeros(1, np.int64) if status is None else status,
    )


def grown(pool: Pool, members: int = 0, words: int = 0) -> Pool:
    """Return the pool with room for what it has refused, and for so many members and words more."""
    starts, used = pool.members()
    if (needed := max(int(pool.size[1]), len(used) + words)) > len(pool.words):
        pool = pool._replace(words=np.empty(_GROWTH * needed, np.int64))
        pool.words[: len(used)] = used
    if (needed := pool.count + members) >= len(pool.notes):
        larger = new_pool(_GROWTH * needed, 1)._replace(
            words=pool.words, size=pool.size, status=pool.status
        )
        larger.starts[: len(starts)], larger.notes[: pool.count] = starts, pool.notes[: pool.count]
        pool = larger
        _fill_slots(pool)
    return pool


def with_sequences(pool: Pool, starts: np.ndarray, words: np.ndarray) -> tuple[Pool, np.ndarray]:
    """Add each `words[starts[k]:starts[k + 1]]`. Return the grown pool, and their numbers."""
    pool, numbers = grown(pool, len(starts), len(words)), np.empty(len(starts) - 1, np.int64)
    _intern_all(pool, starts, np.ascontiguousarray(words), numbers)
    return pool, numbers


def with_rows(pool: Pool, rows: np.ndarray) -> tuple[Pool, np.ndarray]:
    """Add the rows of a table. Return the grown pool, and their numbers."""
    return with_sequences(pool, rows.shape[1] * np.arange(len(rows) + 1), rows.ravel())


def pool_of_nothing(members: int = 1 << 12, status: np.ndarray | None = None) -> Pool:
    """Make a pool whose member 0 is the empty sequence, with the note 0."""
    pool, _ = with_rows(new_pool(members, status=status), np.zeros((1, 0), np.int64))
    pool.notes[0] = 0
    return pool


def picked(starts: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join some sequences. Return where each starts among them, and the old place of each item."""
    counts = starts[numbers + 1] - starts[numbers]
    places = offsets_of(counts)
    return places, np.repeat(starts[numbers] - places[:-1], counts) + np.arange(places[-1])


def joined(items: np.ndarray, starts: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return each `items[starts[k]:starts[k + 1]]` for k in `numbers`, one after the other."""
    places, size = offsets_of(starts[numbers + 1] - starts[numbers]), items.itemsize
    out, given = np.empty(places[-1], items.dtype), np.ascontiguousarray(items).view(np.uint8)
    _copy_pieces(given, size * starts[numbers], size * places, out.view(np.uint8))
    return out


def united(comm: Comm, pool: Pool) -> tuple[Pool, np.ndarray]:
    """Give every rank the members of all, and the new number of each of its own. Collective.

    Member 0 must be the empty sequence.
    """
    if comm.size == 1:
        return pool, np.arange(pool.count)
    whole = _of_columns(*merged_table(comm, _distinct, *_columns(pool)))
    return with_sequences(whole, *pool.members())


def _columns(pool: Pool) -> Columns:
    """Return the words, and whether each is the first of a member."""
    starts, words = pool.members()
    is_first = np.zeros(len(words), np.bool_)
    is_first[starts[1:-1]] = True
    return words, is_first


def _of_columns(words: np.ndarray, is_first: np.ndarray) -> Pool:
    return with_sequences(pool_of_nothing(), np.append(is_first.nonzero(), len(words)), words)[0]


def _distinct(words: np.ndarray, is_first: np.ndarray) -> Columns:
    return _columns(_of_columns(words, is_first))


@view
def member(pool: Pool, number: int) -> np.ndarray:
    return pool.words[pool.starts[number] : pool.starts[number + 1]]


@inline
def _slot(pool: Pool, words: np.ndarray) -> int:
    """Return the slot of a sequence, or the empty one where it belongs."""
    length, hashed = len(words), np.uint64(len(words))
    for at in range(length):
        hashed = mixed(hashed + np.uint64(words[at]))
    slot = slot_of(hashed, len(pool.slots))
    while pool.slots[np.uint64(slot)]:
        after = np.uint64(pool.slots[np.uint64(slot)])
        start = pool.starts[after - np.uint64(1)]
        same = 0 if pool.starts[after] - start == length else length + 1
        while same < length and pool.words[np.uint64(start + same)] == words[np.uint64(same)]:
            same += 1
        if same == length:
            break
        slot = slot + 1 if slot + 1 < len(pool.slots) else 0
    return slot


@inline
def intern(pool: Pool, words: np.ndarray) -> int:
    """Return the number of a sequence, which is added if it is new."""
    slot, number = np.uint64(_slot(pool, words)), np.uint64(pool.size[0])
    if pool.slots[slot]:
        return np.int64(pool.slots[slot] - 1)  # type: ignore[return-value]
    end = pool.starts[number] + len(words)
    if number == len(pool.notes) or end > len(pool.words):
        pool.size[1], pool.status[0] = end, pool.status[0] or NO_ROOM
        return 0
    for at in range(len(words)):
        keep_rolled()
        pool.words[np.uint64(end - len(words) + at)] = words[at]
    pool.starts[number + np.uint64(1)], pool.notes[number] = end, UNKNOWN
    pool.slots[slot] = pool.size[0] = pool.size[0] + 1
    return np.int64(number)  # type: ignore[return-value]


@kernel
def _intern_all(pool: Pool, starts: np.ndarray, words: np.ndarray, numbers: np.ndarray) -> None:
    for at in range(len(numbers)):
        numbers[at] = intern(pool, words[starts[at] : starts[at + 1]])


@kernel
def _fill_slots(pool: Pool) -> None:
    for number in range(pool.size[0]):
        pool.slots[_slot(pool, member(pool, number))] = number + 1


@kernel
def _copy_pieces(items: np.ndarray, origins: np.ndarray, tops: np.ndarray, out: np.ndarray) -> None:
    """Fill each `out[tops[k]:tops[k + 1]]` from `items[origins[k]:]`."""
    for piece in range(len(origins)):
        given, filled = items[origins[piece] :], out[tops[piece] : tops[piece + 1]]
        for at in range(len(filled)):
            filled[at] = given[at]
