"""Which states lead where in a chain of blocks, found for 64 states at a time.

A visit to a block passes its newly found states along its links to itself until nothing changes,
and only then along the others. The work follows the frontier, so deep chains cost no more.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import inline, kernel
from sojourn.engine.operators.blocks.masks import packed, unpacked
from sojourn.statespace.arcs import Arrays
from sojourn.statespace.blocks.links import Links, Matrices
from sojourn.statespace.blocks.numbering import WORD, first_words, full_words

SWEEPS = 8
"""The passes over all blocks, up and down, before a queue decides which is next."""
MOST_EXCHANGES = 100
"""After so many, paths evidently zigzag between ranks, and each rank searches on its own."""
_COPIED_STATES = 1 << 25
"""The most states for which each rank can afford that, at 4 bytes each."""
_NO_WORD = 1 << 32
"""Above each word of a block."""


class _Steps(NamedTuple):
    """The matrices as steps from a word of ends back to a word of sources.

    Word w of matrix m has the steps `starts[rows[m] + w]:starts[rows[m] + w + 1]`.
    """

    rows: np.ndarray
    starts: np.ndarray
    masks: np.ndarray
    """The ends that take the step."""
    moves: np.ndarray
    """64 times the word of their sources, plus how far their bits rotate to the left."""


class _Search(NamedTuple):
    """A search over the owned and ghost blocks. Block b's words are `tops[b]:tops[b + 1]`."""

    tops: np.ndarray
    waiting: np.ndarray
    """The states that may yet be found."""
    pending: np.ndarray
    """Those that have been found, but not passed on."""
    unfinished: np.ndarray
    """By block, how many of its words have a waiting state."""
    lows: np.ndarray
    highs: np.ndarray
    """By block, the range of its words in which pending states lie."""


def reaching(links: Links, goals: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
    """Mask the `goals`, and the states in `through` with a path within it to one. Collective."""
    comm, halo, sizes = links.comm, links.graph.halo, links.sizes[: links.graph.rows]
    tops, steps = first_words(links.sizes), _steps_of(links.matrices)
    owned, widths = tops[halo.owned], np.diff(tops)
    found, waiting = packed(goals, sizes), full_words(links.sizes)
    waiting[:owned] &= ~found if through is None else packed(through, sizes) & ~found
    pending = np.append(found, np.zeros(tops[-1] - owned, np.uint64))
    found |= waiting[:owned]
    unfinished = np.add.reduceat(waiting != 0, tops[:-1], dtype=np.int64)
    search = _Search(tops, waiting, pending, unfinished, np.zeros_like(widths), widths.copy())
    scratch = np.zeros(widths.max(initial=0), np.uint64), np.empty(halo.owned + 1, np.int64)
    homes = halo.extended(tops[: halo.owned])
    for turn in itertools.count():
        if turn == MOST_EXCHANGES and comm.size > 1 and links.halo.total <= _COPIED_STATES:
            return _reaching_alone(links, goals, through)
        sweeps = SWEEPS if turn < SWEEPS else 0
        _search(links.arrays[:5], steps, search, sweeps, *scratch, np.zeros(halo.owned, np.bool_))
        if not comm.any(_hand_over(links, search, homes)):
            break
    return unpacked(found & ~waiting[:owned], sizes)


def _reaching_alone(links: Links, goals: np.ndarray, through: np.ndarray | None) -> np.ndarray:
    gather, halo = links.comm.gather_arrays, links.halo
    found = reaching(links.gathered(), gather(goals), None if through is None else gather(through))
    return found[halo.first : halo.first + halo.owned].copy()


def _hand_over(links: Links, search: _Search, homes: np.ndarray) -> bool:
    """Send the pending ghosts to their owners, where the blocks' first words are `homes`.

    Say if any state that arrives is new. Collective.
    """
    halo, tops = links.graph.halo, search.tops
    words = tops[halo.owned] + np.flatnonzero(search.pending[tops[halo.owned] :])
    blocks, bits = np.searchsorted(tops, words, "right") - 1, search.pending[words]
    search.pending[words] = 0
    owners = halo.owners(halo.ghosts[blocks - halo.owned])
    words, bits = links.comm.route(owners, homes[blocks] + words - tops[blocks], bits)
    return _arrive(search, np.searchsorted(tops, words, "right") - 1, words, bits)


def _steps_of(matrices: Matrices) -> _Steps:
    """Cut the runs wherever a source or an end begins a word, and unite those that move alike."""
    runs, counts = matrices.runs, np.diff(matrices.starts)
    numbers, widths = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts), np.int64)
    np.maximum.at(widths, numbers, -(-(runs["end"] + runs["length"]) // WORD))
    rows = offsets_of(widths)
    ends, sources = WORD * rows[numbers] + runs["end"], runs["source"].astype(np.int64)
    ends, sources, lengths = _cut_at_words(ends, sources, runs["length"])
    sources, ends, lengths = _cut_at_words(sources, ends, lengths)
    masks = ~np.uint64(0) >> (WORD - lengths).astype(np.uint64) << (ends % WORD).astype(np.uint64)
    keys = ends // WORD << 32 | sources // WORD * WORD | (sources - ends) % WORD
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    keys, masks = keys[order[firsts]], np.bitwise_or.reduceat(masks[order], firsts)
    starts = offsets_of(np.bincount(keys >> 32, minlength=rows[-1]))
    return _Steps(rows, starts, masks, keys.astype(np.uint32))


def _cut_at_words(firsts: np.ndarray, others: np.ndarray, lengths: np.ndarray) -> Arrays:
    """Cut runs of the pairs (first + k, other + k) wherever first + k begins a word."""
    counts = (firsts % WORD + lengths + WORD - 1) // WORD
    runs = np.repeat(np.arange(len(counts)), counts)
    tops = WORD * (np.arange(len(runs)) + (firsts // WORD - offsets_of(counts)[:-1])[runs])
    begins, ends = np.maximum(tops, firsts[runs]), np.minimum(tops + WORD, (firsts + lengths)[runs])
    return begins, begins + (others - firsts)[runs], ends - begins


@inline
def _find(search: _Search, block: int, word: Any, bits: int) -> bool:
    """Make pending the waiting states among some of a block's word. Say if there was any."""
    at = np.uint64(search.tops[block] + word)
    new = bits & search.waiting[at]
    if new:
        search.waiting[at] ^= new
        search.pending[at] |= new
        search.unfinished[block] -= search.waiting[at] == 0
        search.lows[block] = min(search.lows[block], word)
        search.highs[block] = max(search.highs[block], word + 1)
    return new != 0


@inline
def _pass_on(steps: _Steps, search: _Search, matrix: int, word: int, bits: int, block: Any) -> None:
    """Find the sources, in `block`, of a matrix's arcs into some states of one word."""
    row = steps.rows[matrix] + word
    if bits and row < steps.rows[matrix + 1]:
        for step in range(np.uint64(steps.starts[row]), np.uint64(steps.starts[row + 1])):
            ends, move = bits & steps.masks[step], np.int64(steps.moves[step])
            sources = ends << np.uint64(move & 63) | ends >> np.uint64(-move & 63)
            _find(search, block, move >> 6, sources)


@inline
def _close(
    links: Arrays, steps: _Steps, search: _Search, block: int, fresh: np.ndarray
) -> tuple[int, int]:
    """Move a block's pending states to `fresh`, with all that lead to them within the block.

    Return the range of their words.
    """
    starts, sources, codes, _, matrices = links
    first = last = starts[block]
    while last < starts[block + 1] and sources[last] <= block:
        first, last = first + (sources[last] < block), last + 1
    pending, lowest, highest, down = search.pending[search.tops[block] :], _NO_WORD, 0, False
    while search.lows[block] < search.highs[block]:
        low, high = search.lows[block], search.highs[block]
        search.lows[block], search.highs[block] = _NO_WORD, 0
        lowest, highest, down = min(lowest, low), max(highest, high), not down
        for step in range(high - low):
            word = high - 1 - step if down else low + step
            while pending[word]:
                bits, pending[word] = pending[word], 0
                fresh[word] |= bits
                for link in range(first, last if search.unfinished[block] else first):
                    _pass_on(steps, search, matrices[codes[link]], word, bits, block)
    return lowest, highest


@kernel
def _search(
    links: Arrays,
    steps: _Steps,
    search: _Search,
    sweeps: int,
    fresh: np.ndarray,
    queue: np.ndarray,
    is_queued: np.ndarray,
) -> None:
    """Visit owned blocks until none has a pending state. `fresh` is all 0, and so it ends."""
    starts, sources, codes, _, matrices = links
    owned, turn, head, tail = len(is_queued), 0, 0, 0
    while turn < (sweeps + 1) * owned or head != tail:
        if turn < (sweeps + 1) * owned:
            sweep, block = divmod(turn, owned)
            block, turn = block if sweep % 2 else owned - 1 - block, turn + 1
        else:
            block, head = queue[head], (head + 1) % len(queue)
            is_queued[block] = False
        low, high = _close(links, steps, search, block, fresh)
        for link in range(starts[block], starts[block + 1] if low < high else 0):
            source = np.int64(sources[link])
            if source == block or not search.unfinished[source]:
                continue
            for word in range(low, high):
                _pass_on(steps, search, matrices[codes[link]], word, fresh[word], source)
            if source < owned and search.highs[source] and not is_queued[source]:
                is_queued[source], queue[tail] = True, source
                tail = (tail + 1) % len(queue)
        fresh[low:high] = 0


@kernel
def _arrive(search: _Search, blocks: np.ndarray, words: np.ndarray, bits: np.ndarray) -> bool:
    """Find some states in each of these words, which lie in these blocks. Say if any is new."""
    is_new = False
    for at, block in enumerate(blocks):
        is_new |= _find(search, block, words[at] - search.tops[block], bits[at])
    return is_new
