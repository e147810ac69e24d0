"""Hashing, sorting and searching rows of 64-bit words.

Most models need one word. A hot kernel therefore calls its loop twice, once behind a test for that:
the compiler then makes a copy without the loops over words, which is up to twice as fast.
"""

import math

import numpy as np

from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import inline, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_DIGIT_BITS, _MERGED_RUNS = 11, 8
_RADIX_ROWS, _RADIX_WORDS = 50_000, 3
"""A radix sort pays from so many rows, and up to so many words."""


@inline
def mixed(value: np.uint64) -> np.uint64:
    """Scramble 64 bits, by two rounds of h = (h ^ h >> 32) * 2^64 / golden ratio."""
    value = (value ^ (value >> _HALF)) * _GOLDEN
    return (value ^ (value >> _HALF)) * _GOLDEN


@inline
def hash_row(rows: np.ndarray, row: int) -> np.uint64:
    """Return a 64-bit hash of rows[row]."""
    value = np.uint64(rows[row, 0])
    for word in range(1, rows.shape[1]):
        value = mixed(value) + np.uint64(rows[row, word])
    return mixed(value)


@inline
def slot_of(hashed: np.uint64, slots: int) -> int:
    """Return floor(slots * h / 2^64) for the hash h, so a table that grows is filled in order."""
    return np.int64(((hashed >> _HALF) * np.uint64(slots)) >> _HALF)  # type: ignore[return-value]


@inline
def owner_of(hashed: np.uint64, ranks: int) -> int:
    """Return the rank that owns a hash. It uses the low 32 bits, so is independent of the slot."""
    return slot_of(hashed << _HALF, ranks)


@inline
def compare_rows(a: np.ndarray, i: int, b: np.ndarray, j: int) -> int:
    """Return a number with the sign of a[i] - b[j]. Words are not negative, so none overflows."""
    difference = a[i, 0] - b[j, 0]
    for word in range(1, a.shape[1]):
        if difference == 0:
            difference = a[i, word] - b[j, word]
    return difference


@inline
def copy_row(a: np.ndarray, i: int, b: np.ndarray, j: int) -> None:
    """Set a[i] = b[j]."""
    a[i, 0] = b[j, 0]
    for word in range(1, a.shape[1]):
        a[i, word] = b[j, word]


def sort_order(keys: np.ndarray) -> np.ndarray:
    """Return the permutation that sorts rows."""
    order = np.argsort(keys[:, 0])
    if keys.shape[1] > 1:
        _break_ties(keys, order)
    return order


@kernel
def _break_ties(keys: np.ndarray, order: np.ndarray) -> None:
    """Merge-sort each run of rows whose first words are equal."""
    spare = np.empty_like(order)
    first = 0
    for end in range(1, len(order) + 1):
        if end < len(order) and keys[order[end], 0] == keys[order[first], 0]:
            continue
        width = 1
        while width < end - first:
            for low in range(first, end, 2 * width):
                middle, high = min(low + width, end), min(low + 2 * width, end)
                i, j = low, middle
                for k in range(low, high):
                    if j == high or (
                        i < middle and compare_rows(keys, order[i], keys, order[j]) < 0
                    ):
                        spare[k] = order[i]
                        i += 1
                    else:
                        spare[k] = order[j]
                        j += 1
            for k in range(first, end):
                order[k] = spare[k]
            width *= 2
        first = end


def sorted_keys(keys: np.ndarray, runs: float = math.inf) -> np.ndarray:
    """Sort rows, perhaps in place. They may be known to be so many sorted `runs`."""
    if keys.shape[1] == 1 and (len(keys) < _RADIX_ROWS or runs <= _MERGED_RUNS):
        keys.reshape(-1).sort(kind="stable" if runs <= _MERGED_RUNS else None)  # which merges
        return keys
    if len(keys) < _RADIX_ROWS or keys.shape[1] > _RADIX_WORDS:
        return keys[sort_order(keys)]
    spare, mask = mapped_zeros(keys.shape, np.int64), (1 << _DIGIT_BITS) - 1
    for word in reversed(range(keys.shape[1])):
        column = keys[:, word]
        varying = int(np.bitwise_or.reduce(column) ^ np.bitwise_and.reduce(column))
        while varying:
            shift = (varying & -varying).bit_length() - 1
            _sort_by_digit(keys, word, shift, spare, np.zeros(1 << _DIGIT_BITS, np.uint64))
            keys, spare, varying = spare, keys, varying & ~(mask << shift)
    return keys


@kernel
def _sort_by_digit(
    keys: np.ndarray, word: int, shift: int, out: np.ndarray, places: np.ndarray
) -> None:
    """Counting-sort rows into `out`, stably, by the digit that begins at a bit of a word."""
    mask, column, before = (1 << _DIGIT_BITS) - 1, np.uint64(word), np.uint64(0)
    for row in range(len(keys)):
        places[keys[row, column] >> shift & mask] += np.uint64(1)
    for digit in range(len(places)):
        places[digit], before = before, before + places[digit]
    for row in range(len(keys)):
        digit = keys[row, column] >> shift & mask
        copy_row(out, places[digit], keys, row)
        places[digit] += np.uint64(1)


@inline
def gallop(ordered: np.ndarray, hint: int, keys: np.ndarray, row: int) -> int:
    """Return how many rows of `ordered` are below keys[row], searching outwards from `hint`."""
    low, high, step = hint, hint, 1
    while high < len(ordered) and compare_rows(ordered, high, keys, row) < 0:
        low, high, step = high + 1, min(high + step, len(ordered)), 2 * step
    if step == 1:
        while low > 0 and compare_rows(ordered, low - 1, keys, row) >= 0:
            low, high, step = max(low - step, 0), low - 1, 2 * step
    while low < high:
        middle = (low + high) >> 1
        below = compare_rows(ordered, middle, keys, row) < 0
        low, high = (middle + 1, high) if below else (low, middle)
    return low


def search(ordered: np.ndarray, keys: np.ndarray, side: str = "left") -> np.ndarray:
    """Like `np.searchsorted`, for rows."""
    if keys.shape[1] == 1:
        return np.searchsorted(ordered[:, 0], keys[:, 0], side)  # type: ignore[call-overload]
    return _search(ordered, keys, side == "right")


@kernel
def _search(ordered: np.ndarray, keys: np.ndarray, right: bool) -> np.ndarray:
    """Return for each key how many rows of `ordered` are below it, or if `right` not above it."""
    found = np.empty(len(keys), np.int64)
    at = 0
    for row in range(len(keys)):
        at = gallop(ordered, at, keys, row)
        while right and at < len(ordered) and compare_rows(ordered, at, keys, row) == 0:
            at += 1
        found[row] = at
    return found
