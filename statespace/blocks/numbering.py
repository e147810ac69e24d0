"""The numbers under which a checkpoint saves the states of blocks, in 2 bits for each state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sojourn.cluster.comm import offsets_of

WORD = 64
"""The states that one word of bits stands for."""
_BATCH_WORDS = 1 << 14


@dataclass(frozen=True, eq=False)
class Numbering:
    """A number for each owned state, listed when a slice of them is asked for.

    The numbers are `bases[w] + k` for each bit k of each `words[w]`, in that order. No word is 0,
    and none has states of two blocks.
    """

    bases: np.ndarray
    words: np.ndarray

    @classmethod
    def consecutive(cls, first: int, sizes: np.ndarray) -> Numbering:
        """Number the states of blocks with these sizes, from `first` on."""
        tops = first_words(sizes)
        shifts = np.repeat(first + offsets_of(sizes)[:-1] - WORD * tops[:-1], np.diff(tops))
        return cls(shifts + WORD * np.arange(tops[-1]), full_words(sizes))

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each word's first state, and the number of all."""
        return offsets_of(np.bitwise_count(self.words))

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def __getitem__(self, states: slice) -> np.ndarray:
        first, end, _ = states.indices(len(self))
        low, high = np.searchsorted(self.firsts, [first + 1, end]) - (1, 0)
        words, places = np.divmod(np.flatnonzero(bits_of(self.words[low:high])), WORD)
        numbers = self.bases[low + words] + places
        return numbers[first - self.firsts[low] : end - self.firsts[low]]

    def part(self, keep: np.ndarray) -> Numbering:
        """Return the numbers of the masked states."""
        words = self.words.copy()
        for low in range(0, len(words), _BATCH_WORDS):
            high = min(low + _BATCH_WORDS, len(words))
            bits = bits_of(words[low:high])
            bits[bits.copy()] = keep[self.firsts[low] : self.firsts[high]]
            words[low:high] = np.packbits(bits, bitorder="little").view(np.uint64)
        return Numbering(self.bases[words != 0], words[words != 0])


def first_words(sizes: np.ndarray) -> np.ndarray:
    """Return the first word of each block with these sizes, and the number of all words."""
    return offsets_of(-(-sizes // WORD))


def full_words(sizes: np.ndarray) -> np.ndarray:
    """Return words with a bit for each state of blocks with these sizes."""
    tops = first_words(sizes)
    words = np.full(tops[-1], ~np.uint64(0))
    words[tops[1:] - 1] >>= (-sizes % WORD).astype(np.uint64)
    return words


def bits_of(words: np.ndarray) -> np.ndarray:
    """Return the bits of 64-bit words as a mask, the lowest first."""
    return np.unpackbits(words.view(np.uint8), bitorder="little").view(np.bool_)
