"""Exact hash sets of rows of 64-bit words, open-addressed, with linear probing.

`RowSet` numbers its members, and is the one to use. `KeySet` is for the generator's set of all
states alone, which is far larger than the cache: it keeps the keys in the slots themselves, so that
a look-up costs one cache miss where a `RowSet` has two.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import inline, kernel
from sojourn.core.simd import prefetch
from sojourn.statespace.keys import compare_rows, copy_row, hash_row, slot_of

EMPTY = -1
"""The first word of an empty slot of a `KeySet`. No key has a negative word."""
_LOOKAHEAD = 24
_RECENT_WORDS = 1 << 14


class RowSet(NamedTuple):
    """The members are `rows[:size[0]]`. A slot holds 1 + a member's number, or 0."""

    rows: np.ndarray
    slots: np.ndarray
    size: np.ndarray


def new_row_set(capacity: int, words: int) -> RowSet:
    """Make an empty set. Pages of zeros cost no memory until they are written."""
    rows, slots = np.zeros((capacity, words), np.int64), np.zeros(2 * capacity + 1, np.int32)
    return RowSet(rows, slots, np.zeros(1, np.int64))


@inline
def _slot(members: RowSet, keys: np.ndarray, row: int) -> np.uint32:
    """Return the slot that refers to keys[row], or else the empty one where it belongs."""
    rows, slots = members.rows, members.slots
    # Unsigned indices spare numba its test for a negative one.
    slot = np.uint32(slot_of(hash_row(keys, row), len(slots)))
    while slots[slot] and not _equal(rows, np.uint32(slots[slot] - 1), keys, row):
        slot = np.uint32(slot + 1 if slot + 1 < len(slots) else 0)
    return slot


@inline
def _equal(a: np.ndarray, i: np.uint32, b: np.ndarray, j: int) -> bool:
    """Return whether a[i] = b[j]."""
    different = a[i, 0] ^ b[j, 0]
    for word in range(1, a.shape[1]):
        different |= a[i, word] ^ b[j, word]
    return different == 0


@inline
def find(members: RowSet, keys: np.ndarray, row: int) -> int:
    """Return the number of keys[row], or -1."""
    return members.slots[_slot(members, keys, row)] - 1


@inline
def include(members: RowSet, keys: np.ndarray, row: int) -> int:
    """Add keys[row] if it is new, and return its number. The caller makes sure of room."""
    slot = _slot(members, keys, row)
    if not members.slots[slot]:
        copy_row(members.rows, members.size[0], keys, row)
        members.size[0] += 1
        members.slots[slot] = members.size[0]
    return members.slots[slot] - 1


@inline
def shrink(members: RowSet, count: int) -> None:
    """Remove all but the first members: newest first, so that no probe meets a hole."""
    for row in range(members.size[0] - 1, count - 1, -1):
        members.slots[_slot(members, members.rows, row)] = 0
    members.size[0] = count


@kernel
def include_all(members: RowSet, keys: np.ndarray) -> np.ndarray:
    """Return the number of each key, after adding those that are new."""
    numbers = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        numbers[row] = include(members, keys, row)
    return numbers


def numbered(rows: np.ndarray, expected: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Number distinct rows by first sight. Return each row's number, and each number's row.

    If few are `expected` to be distinct, the table starts small enough for the cache.
    """
    rows, numbers = np.ascontiguousarray(rows), np.empty(len(rows), np.int32)
    room = len(rows) if expected is None else 2 * expected
    firsts, done = np.zeros(0, np.int64), 0
    while done < len(rows):
        members = new_row_set(min(room, len(rows)) + 1, rows.shape[1])
        known, firsts = firsts, np.empty(len(members.rows), np.int64)
        _number(members, rows[known], 0, np.empty(len(known), np.int32), firsts)
        firsts[: len(known)] = known
        done = _number(members, rows, done, numbers, firsts)
        firsts, room = firsts[: members.size[0]].copy(), 4 * room + 1
    return numbers, firsts


@kernel
def _number(
    members: RowSet, rows: np.ndarray, first: int, numbers: np.ndarray, firsts: np.ndarray
) -> int:
    """`include` each row from `first` on, and return where room ran out.

    Note each row's number, and the row at which each number first came.
    """
    for row in range(max(first, 0), len(rows)):
        if members.size[0] == len(firsts):
            return row
        if row + _LOOKAHEAD < len(rows):
            prefetch(members.slots, slot_of(hash_row(rows, row + _LOOKAHEAD), len(members.slots)))
        firsts[members.size[0]] = row
        numbers[row] = include(members, rows, row)
    return len(rows)


class KeySet:
    """A set of keys that grows as needed. `table` has a key or `EMPTY` in each slot."""

    def __init__(self, words: int, slots: int = 1 << 14) -> None:
        self.table = np.full((slots, words), EMPTY, np.int64)
        self.count = 0

    def reserve(self, count: int, load: float = 0.6) -> None:
        """Grow, if so many keys would fill more than this share of the slots."""
        if count > load * len(self.table):
            old = self.take_all()
            self.table = mapped_zeros((4 * count, old.shape[1]), np.int64)
            self.table.fill(EMPTY)
            insert_keys(self.table, old, old)

    def add(self, keys: np.ndarray) -> np.ndarray:
        """Add keys, and return those that are new."""
        self.reserve(self.count + len(keys), 0.7)
        new = np.empty_like(keys)
        added = insert_keys(self.table, keys, new)
        self.count += added
        return new[:added].copy()

    def take_all(self) -> np.ndarray:
        """Return the keys in no order. The table is gone afterwards."""
        keys = self.table[: _move_to_front(self.table)].copy()
        del self.table
        return keys


@inline
def probe(table: np.ndarray, slot: int, keys: np.ndarray, row: int) -> int:
    """Return the first slot from `slot` on that is empty or holds keys[row]."""
    while table[slot, 0] != EMPTY and compare_rows(table, slot, keys, row) != 0:
        slot = slot + 1 if slot + 1 < len(table) else 0
    return slot


@kernel
def insert_keys(table: np.ndarray, keys: np.ndarray, new: np.ndarray) -> int:
    """Add keys to an open-addressed table. Copy those it lacked to `new`, and count them."""
    ahead = np.empty(_LOOKAHEAD + 8, np.int64)
    if table.shape[1] == 1 and keys.shape[1] == 1 and new.shape[1] == 1:
        return _insert(table, keys, new, ahead)
    return _insert(table, keys, new, ahead)


@inline
def _insert(table: np.ndarray, keys: np.ndarray, new: np.ndarray, ahead: np.ndarray) -> int:
    """`ahead` is a ring of the slots that have been prefetched."""
    (slots, words), count = table.shape, 0
    for row in range(-_LOOKAHEAD, len(keys)):
        if row + _LOOKAHEAD < len(keys):
            slot = slot_of(hash_row(keys, row + _LOOKAHEAD), slots)
            ahead[(row + _LOOKAHEAD) & 31] = slot
            prefetch(table, slot * words)
        if row >= 0:
            slot = probe(table, ahead[row & 31], keys, row)
            if table[slot, 0] == EMPTY:
                copy_row(table, slot, keys, row)
                copy_row(new, count, keys, row)
                count += 1
    return count


def new_recent_keys(words: int) -> np.ndarray:
    """Return an empty table for `without_repeats`, small enough to stay in the cache."""
    return np.full((_RECENT_WORDS // words + 1, words), EMPTY, np.int64)


def without_repeats(recent: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the keys that `recent` lacks. Each of its slots has the last key hashed to it."""
    kept = np.empty_like(keys)
    return kept[: _drop_repeats(recent, keys, np.empty(len(keys), np.uint32), kept)]


@kernel
def _drop_repeats(recent: np.ndarray, keys: np.ndarray, slots: np.ndarray, kept: np.ndarray) -> int:
    """Call `_keep_new`, inlined apart for keys of one word."""
    if recent.shape[1] == 1 and keys.shape[1] == 1 and kept.shape[1] == 1:
        return _keep_new(recent, keys, slots, kept)
    return _keep_new(recent, keys, slots, kept)


@inline
def _keep_new(recent: np.ndarray, keys: np.ndarray, slots: np.ndarray, kept: np.ndarray) -> int:
    """Copy the keys that `recent` lacks to `kept`, put each in its slot, and count them."""
    for row in range(len(keys)):
        slots[row] = slot_of(hash_row(keys, row), len(recent))
    count = 0
    for row in range(len(keys)):
        is_new = compare_rows(recent, slots[row], keys, row) != 0
        copy_row(recent, slots[row], keys, row)
        copy_row(kept, max(count, 0), keys, row)  # spares numba its test for a negative index
        count += is_new
    return count


@kernel
def _move_to_front(table: np.ndarray) -> int:
    """Move the keys of a table to its first rows, and return how many there are."""
    count = 0
    for slot in range(len(table)):
        filled = table[slot, 0] != EMPTY
        copy_row(table, count, table, slot)
        count += filled
    return count
