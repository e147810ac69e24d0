"""The hashing of signatures, which the kernels of the storage forms call.

Each state has a signature of 64 bits, whose first 15 are its digit h. A round hashes it together
with the sum of rate * (h[j] - w h[i]) over its row i, modulo a prime. That is its entry of Q h in
ordinary lumping (w = 1), and of h R in exact lumping (w = 0). States of one lump always agree, and
others almost never do. A signature of 0 stays 0 until a neighbour's is not.
"""

from typing import NamedTuple

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.engine.operators.diagonal import batches
from sojourn.statespace.keys import mixed

SAMPLE_SLOTS = 1 << 14
"""The slots of the hash table that holds the watched lumps. Half of them may be filled."""
_CHUNK = 256
"""The states that are hashed between two looks for a watched one."""
_HIDDEN_BITS = np.uint64(49)
"""The bits of a signature that are not part of its digit."""
_BITS = np.uint64(31)
"""The bits of a residue."""
_LOW = np.uint64(2**31 - 1)
_ONE = np.uint64(1)


class Round(NamedTuple):
    """What a round reads and writes."""

    signatures: np.ndarray
    """uint64."""
    digits: np.ndarray
    """int16. Up to 8 entries beyond either end may be read."""
    next_digits: np.ndarray
    residues: np.ndarray
    """int32: the rates modulo the prime, by code."""
    prime: np.uint64
    is_ordinary: bool
    watched: np.uint64
    """A lump is watched if its signature has all these bits."""
    sample: np.ndarray
    """A hash table of the old and the new signatures of watched lumps, by the new."""
    room: np.ndarray
    """One number: how many more the sample takes."""


@kernel
def absorb(signatures: np.ndarray, values: np.ndarray) -> None:
    """Hash each value into its signature. 0 and 0 give 0."""
    for row in range(len(values)):
        signatures[row] = mixed(mixed(signatures[row]) ^ values[row])


def read_digits(signatures: np.ndarray, digits: np.ndarray) -> None:
    """Set each digit to that of its signature."""
    for part in batches(len(digits)):
        digits[part] = signatures[part] >> _HIDDEN_BITS


@inline
def rehash(round_: Round, first: int, totals: np.ndarray) -> int:
    """Hash the sums of the rows from `first` on into their signatures, and count those not 0.

    The sums are int64, and are used up. None of 65,000 terms overflows.
    """
    count = 0
    for at in range(0, len(totals), _CHUNK):
        olds, news = totals[at : at + _CHUNK], round_.signatures[first + at :]
        filled, watched = _hash_chunk(round_, olds, news, round_.next_digits[first + at :])
        if watched:
            _add_to_sample(round_, olds, news)
        count += filled
    return count


@inline
def _hash_chunk(
    round_: Round, totals: np.ndarray, signatures: np.ndarray, digits: np.ndarray
) -> tuple[int, int]:
    """Hash, and leave the old signatures in `totals`. With no branch, this loop runs on vectors."""
    prime, filled, watched = round_.prime, 0, 0
    rest = (_LOW + _ONE - prime) & _LOW
    for row in range(len(totals)):
        old, total = signatures[row], np.uint64(totals[row]) + (prime << _BITS)
        total = (total >> _BITS & (_LOW + _LOW + _ONE)) * rest + (total & _LOW)  # as 2^31 = rest
        total = (total >> _BITS & _LOW) * rest + (total & _LOW)
        new = mixed(old + (total - prime if total >= prime else total))
        signatures[row], digits[row], totals[row] = new, new >> _HIDDEN_BITS, old
        filled += new != 0
        watched += old & round_.watched == round_.watched
    return filled, watched


@inline
def _add_to_sample(round_: Round, olds: np.ndarray, news: np.ndarray) -> None:
    sample, last = round_.sample, np.uint64(SAMPLE_SLOTS - 1)
    for row in range(len(olds)):
        old, new = np.uint64(olds[row]), news[row]
        if old & round_.watched == round_.watched and round_.room[0]:
            slot = new >> _BITS & last
            while sample[slot, 1] != new and sample[slot, 1] != 0:
                slot = (slot + _ONE) & last
            if sample[slot, 1] != new:
                sample[slot, 0], sample[slot, 1] = old, new
                round_.room[0] -= 1
