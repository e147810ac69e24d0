"""The links of blocks whose sets are final. Each rank links a stripe of them."""

import math
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.jit import inline, kernel, outlined
from sojourn.statespace.blocks.firing import (
    FIRST,
    HEAD,
    MOVING,
    UPPER,
    EventCode,
    Fired,
    Halves,
    Scratch,
    Unsuited,
    answer,
    ask,
    end_block,
    enter,
    fail,
    fire,
    fire_lower,
)
from sojourn.statespace.blocks.keys import BlockKeys, sorting_rows
from sojourn.statespace.blocks.links import RUN_WORDS, LinkList, Links, assembled
from sojourn.statespace.blocks.pool import (
    NO_ROOM,
    UNKNOWN,
    Pool,
    grown,
    intern,
    member,
    new_pool,
    pool_of_nothing,
    typed,
    with_rows,
)
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.keys import copy_row, gallop

_POSITIONS, _OUTCOMES, _MATRIX, _DEADLOCKS = map(typed, range(4))
"""The first word of a question."""
_ALL = typed(-1)
"""Stands for the list of all positions in a block."""
_DIAGONALS = 256
"""The diagonals of a matrix, modulo this, on each of which the last run may yet grow."""
_ALONG = 1 << 32 | 1
"""A step along a diagonal, in the first word of a run."""
BATCH_LINKS = 1 << 16


class _Work(NamedTuple):
    """All pools have one status."""

    halves: Halves
    scratch: Scratch
    fired: Fired
    uppers: Pool
    """The upper keys of all blocks. A block's note is its set."""
    set_starts: np.ndarray
    lowers: np.ndarray
    tail: np.ndarray
    sorted_lowers: np.ndarray
    """The `sorting_rows` of `lowers`."""
    sought: np.ndarray
    """Room for one such row."""
    lists: Pool
    """Outcomes, and answers that are more than one number."""
    memo: Pool
    matrices: Pool
    last_runs: np.ndarray
    links: LinkList
    counts: np.ndarray
    """The links so far, and the deadlocks."""


def link(
    comm: Comm, code: EventCode, blocks: BlockKeys, stripe: slice, most_bytes: float
) -> tuple[Links, int]:
    """Return the links into this rank's stripe of all blocks, and count deadlocks. Collective.

    Matrices of more than `most_bytes` on a rank are `Unsuited`.
    """
    guard = MemoryGuard(comm)
    with comm.together():
        links, matrices, deadlocks = _links_from(code, blocks, stripe, guard, most_bytes)
    found = assembled(comm, blocks.sizes[stripe], links, matrices)
    largest = comm.max(found.graph.rates.max(initial=0.0))
    if math.isinf(largest * float(found.matrices.runs["rate"].max(initial=0.0))):
        raise Unsuited("a product of rates may not be finite")
    return found, comm.sum(deadlocks)


def _links_from(
    code: EventCode, blocks: BlockKeys, stripe: slice, guard: MemoryGuard, most_bytes: float
) -> tuple[LinkList, Pool, int]:
    uppers, _ = with_rows(new_pool(), blocks.uppers)
    uppers.notes[: uppers.count], status = blocks.sets, uppers.status
    lists, memo, matrices = (pool_of_nothing(status=status) for _ in range(3))
    rows = sorting_rows(blocks.lowers, blocks.tail)
    sets = blocks.set_starts, blocks.lowers, blocks.tail, rows, rows[:1].copy()
    batches: list[list[np.ndarray]] = []
    deadlocks, block, room = 0, stripe.start, BATCH_LINKS
    while block < stripe.stop or not batches:
        links = LinkList(*(np.empty(room, kind) for kind in (int, int, float, int)))
        given = *code.arguments(int(blocks.sizes.max())), uppers, *sets, lists, memo, matrices
        work = _Work(*given, np.zeros(_DIAGONALS, int), links, np.zeros(2, int))
        block = _link_blocks(work, block, stripe.stop)
        if status[0] < 0:  # only FULL, as the search has fired each event in each state
            code.enlarge()
        batches.append([column[: work.counts[0]] for column in links])
        deadlocks += int(work.counts[1])
        room *= 1 if work.counts[0] else 2
        status[0], (lists, memo, matrices) = 0, map(grown, (lists, memo, matrices))
        if (used := matrices.members()[1].nbytes) > most_bytes:
            raise Unsuited("its matrices do not repeat")
        guard.require(3 * used, "the matrices of the blocks")
    return LinkList(*map(np.concatenate, zip(*batches, strict=True))), matrices, deadlocks


@kernel
def _link_blocks(work: _Work, first: int, last: int) -> int:
    """Link blocks while there is room. Return the first that is left."""
    for block in range(first, last):
        count, moving = work.counts[0], _moving_positions(work, block)
        for event in range(MOVING + 1, len(work.halves.is_local) if moving else 0):
            count = _link_event(work, event, block, moving, count)
        deadlocks = _deadlocks(work, moving, count)
        if work.memo.status[0]:
            return block
        work.counts[0], work.counts[1] = count, work.counts[1] + deadlocks
    return last


@inline
def _moving_positions(work: _Work, block: int) -> int:
    """Return the list of the positions in a block that have successors."""
    scratch, memo, own = work.scratch, work.memo, work.uppers.notes[block]
    enter(scratch.state, work.uppers.words, block, work.lowers[0], FIRST)
    scratch.question[0], scratch.question[1], scratch.question[2] = _POSITIONS, own, _ALL
    asked = intern(memo, scratch.question[: ask(work.halves, scratch, MOVING, block, HEAD)])
    if memo.notes[asked] != UNKNOWN:
        return memo.notes[asked]
    count = work.fired.tails[0] + 1 if _fire_from(work, MOVING, own, _ALL) else 0
    return answer(memo, asked, intern(work.lists, work.fired.sources[:count]))


@inline
def _link_event(work: _Work, event: int, block: int, moving: int, count: int) -> int:
    """Write the links of one event out of a block, from `count` on. Return their end."""
    halves, scratch, memo, lists, links = (
        work.halves,
        work.scratch,
        work.memo,
        work.lists,
        work.links,
    )
    own, question, has_fired = work.uppers.notes[block], scratch.question, False
    lower = work.lowers[work.set_starts[own] + member(lists, moving)[0]]
    enter(scratch.state, work.uppers.words, block, lower, FIRST)
    moves = fire(halves, scratch.state, event, UPPER, scratch.moves)
    if moves == FULL:
        fail(memo.status, moves)
    if moves <= 0:  # the search has shown that any other fault here has no arc
        return count
    question[0], question[1], question[2] = _OUTCOMES, own, moving
    firing = intern(memo, question[: ask(halves, scratch, event, block, HEAD)])
    if memo.notes[firing] == UNKNOWN:
        found, has_fired = work.fired.outcomes[: _fire_from(work, event, own, moving)], True
        answer(memo, firing, intern(lists, found))
    if memo.status[0]:
        return count
    outcomes = member(lists, memo.notes[firing])
    for place in range(len(outcomes)):
        outcome = member(lists, outcomes[place])
        for move in range(moves):
            end = end_block(halves, scratch, work.uppers, event, move, outcome)
            ends = work.uppers.notes[end]
            question[0], question[1], question[2], question[3] = _MATRIX, firing, place, ends
            asked = intern(memo, question[:4])
            if memo.notes[asked] == UNKNOWN and not has_fired:
                _fire_from(work, event, own, moving)
                has_fired = True
            if count == len(links.ends):
                fail(memo.status, NO_ROOM)
            if memo.status[0]:
                return count
            if memo.notes[asked] == UNKNOWN:
                answer(memo, asked, _matrix(work, place, moving, ends))
            links.sources[count], links.ends[count] = block, end
            links.scales[count], links.matrices[count] = (
                scratch.moves.rates[move],
                memo.notes[asked],
            )
            count += 1
    return count


@outlined
def _fire_from(work: _Work, event: int, own: int, positions: int) -> int:
    """Fire a lower half from a list of positions in a set, and count the outcomes."""
    first, listed = work.set_starts[own], member(work.lists, max(positions, 0))
    size = work.set_starts[own + 1] - first if positions == _ALL else len(listed)
    for at in range(size):
        copy_row(
            work.fired.lowers, at, work.lowers, first + (at if positions == _ALL else listed[at])
        )
    return fire_lower(work.halves, work.scratch, work.fired, work.lists, event, size)


@inline
def _matrix(work: _Work, place: int, moving: int, ends: int) -> int:
    """Return the matrix of the fired arcs with one outcome, into the set `ends`."""
    fired, runs, positions = work.fired, work.scratch.draft, member(work.lists, moving)
    keys, tail = work.sorted_lowers[work.set_starts[ends] : work.set_starts[ends + 1]], work.tail
    arc, end, length = fired.heads[place], 0, 0
    while arc >= 0:
        for word in range(len(tail)):
            work.sought[0, word] = fired.ends[arc, word] & ~tail[word]
            work.sought[0, len(tail) + word] = fired.ends[arc, word] & tail[word]
        source, end = positions[fired.sources[arc]], gallop(keys, end, work.sought, FIRST)
        corner, rate = end << 32 | source, np.float64(fired.rates[arc]).view(np.int64)
        diagonal = (end - source) & (_DIAGONALS - 1)
        run = work.last_runs[diagonal]
        if run < length and runs[run] + runs[run + 1] * _ALONG == corner and runs[run + 2] == rate:
            runs[run + 1] += 1
        else:
            runs[length], runs[length + 1], runs[length + 2] = corner, 1, rate
            work.last_runs[diagonal], length = length, length + RUN_WORDS
        arc = fired.following[arc]
    return intern(work.matrices, runs[:length])


@inline
def _deadlocks(work: _Work, moving: int, count: int) -> int:
    """Count a block's positions that may have successors, but have no arc in its links."""
    positions, used = member(work.lists, moving), work.links.matrices[work.counts[0] : count]
    question, has_arc, memo = work.scratch.draft, work.fired.sources, work.memo
    if len(used) + 2 > len(question):
        fail(memo.status, NO_ROOM)
        work.fired.wanted[0] = len(used)
    if memo.status[0] or not len(positions):
        return 0
    question[0], question[1], length = _DEADLOCKS, moving, 2
    for at in range(len(used)):
        question[length] = used[at]
        length += at == 0 or used[at] != used[at - 1]
    asked, left = intern(memo, question[:length]), len(positions)
    if memo.notes[asked] != UNKNOWN:
        return memo.notes[asked]
    for position in range(positions[-1] + 1):
        has_arc[position] = 0
    for at in range(2, length):
        runs = member(work.matrices, question[at])
        for run in range(0, len(runs) if left else 0, RUN_WORDS):
            source = runs[run] & 0xFFFFFFFF
            for position in range(source, source + runs[run + 1]):
                left, has_arc[position] = left - 1 + has_arc[position], 1
    return answer(memo, asked, left)
