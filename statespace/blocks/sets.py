"""Sets of lower values, as sparse rows of bits in a pool. A set's note is its size.

Each word of a set has the number of a chunk of 32 values in its high half, and their bits in its
low half. Chunks rise, and none is empty.
"""

from typing import NamedTuple

import numpy as np

from sojourn.core.hints import lowest_bit
from sojourn.core.jit import inline
from sojourn.statespace.blocks.pool import Pool, intern, typed

EMPTY = typed(0)
"""The number of the empty set."""
BITS = (1 << 32) - 1
"""The low half of a word."""


class Marks(NamedTuple):
    """A set that is being put together: a bit for each value, and one for each chunk in use."""

    chunks: np.ndarray
    summary: np.ndarray
    span: np.ndarray
    """The first and the last word of `summary` that may not be 0."""


def new_marks(values: int) -> Marks:
    """Return no marks, with room for so many values."""
    chunks, summary = (np.zeros((values >> shift) + 1, np.int64) for shift in (5, 10))
    return Marks(chunks, summary, np.array([len(summary), -1]))


@inline
def mark_chunk(marks: Marks, chunk: int, bits: int) -> None:
    """Mark values of one chunk. `bits` is not 0."""
    marks.chunks[np.uint64(chunk)] |= bits
    marks.summary[np.uint64(chunk >> 5)] |= 1 << (chunk & 31)
    marks.span[0], marks.span[1] = min(marks.span[0], chunk >> 5), max(marks.span[1], chunk >> 5)


@inline
def mark(marks: Marks, value: int) -> None:
    mark_chunk(marks, value >> 5, 1 << (value & 31))


@inline
def unmark(marks: Marks, value: int) -> None:
    chunk = value >> 5
    marks.chunks[chunk] &= ~(1 << (value & 31))
    if not marks.chunks[chunk]:
        marks.summary[chunk >> 5] &= ~(1 << (chunk & 31))


@inline
def first_marked(marks: Marks) -> int:
    """Return the lowest marked value, or -1."""
    for high in range(marks.span[0], marks.span[1] + 1):
        if marks.summary[high]:
            marks.span[0] = high
            chunk = high << 5 | lowest_bit(marks.summary[high])
            return chunk << 5 | lowest_bit(marks.chunks[chunk])
    return -1


@inline
def mark_set(marks: Marks, words: np.ndarray) -> None:
    for at in range(len(words)):
        mark_chunk(marks, words[at] >> 32, words[at] & BITS)


@inline
def take(marks: Marks, sets: Pool, draft: np.ndarray) -> int:
    """Return the set of the marked values, and clear the marks."""
    length = size = 0
    for high in range(marks.span[0], marks.span[1] + 1):
        while marks.summary[high]:
            used = marks.summary[high]
            chunk, marks.summary[high] = high << 5 | lowest_bit(used), used & (used - 1)
            bits, marks.chunks[chunk] = marks.chunks[chunk], 0
            if bits:
                draft[length] = chunk << 32 | bits
                length += 1
            while bits:  # which LLVM makes one instruction
                size, bits = size + 1, bits & (bits - 1)
    marks.span[0], marks.span[1] = len(marks.summary), -1
    number = intern(sets, draft[:length])
    if number != EMPTY:
        sets.notes[number] = size
    return number


@inline
def list_members(words: np.ndarray, members: np.ndarray) -> int:
    """Write a set's values, rising, into `members`, and count them."""
    count = 0
    for at in range(len(words)):
        first, bits = words[at] >> 32 << 5, words[at] & BITS
        while bits:
            members[count] = first | lowest_bit(bits)
            count, bits = count + 1, bits & (bits - 1)
    return count
