"""Masks of states as words of bits. Each block begins a word, and the lowest bit comes first."""

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import kernel
from sojourn.engine.operators.blocks.exchange import BlockExchange
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.numbering import WORD, first_words


def packed(mask: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the words of a mask over blocks with these sizes."""
    words = np.empty(first_words(sizes)[-1], np.uint64)
    _pack(np.require(mask, np.bool_, ["C", "W"]).view(np.uint8), offsets_of(sizes), words)
    return words


def packed_with_ghosts(links: Links, mask: np.ndarray) -> np.ndarray:
    """Return the words of a mask of owned states, followed by its ghosts'. Collective."""
    owned, ghosts = np.split(links.sizes, [links.graph.rows])
    return np.append(packed(mask, owned), packed(BlockExchange(links).ghosts_of(mask), ghosts))


def unpacked(words: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the mask that `packed` has made these words of."""
    mask = np.empty(sizes.sum(), np.bool_)
    _unpack(words, offsets_of(sizes), mask.view(np.uint8))
    return mask


@kernel
def _pack(mask: np.ndarray, firsts: np.ndarray, words: np.ndarray) -> None:
    word = 0
    for block in range(len(firsts) - 1):
        for first in range(firsts[block], firsts[block + 1], WORD):
            bits = np.uint64(0)
            for k in range(np.uint64(min(WORD, firsts[block + 1] - first))):
                bits |= np.uint64(mask[np.uint64(first) + k]) << k
            words[word] = bits
            word += 1


@kernel
def _unpack(words: np.ndarray, firsts: np.ndarray, mask: np.ndarray) -> None:
    word = 0
    for block in range(len(firsts) - 1):
        for first in range(firsts[block], firsts[block + 1], WORD):
            bits = words[word]
            for k in range(np.uint64(min(WORD, firsts[block + 1] - first))):
                mask[np.uint64(first) + k] = bits >> k & np.uint64(1)
            word += 1
