"""The links of blocks whose sets are final. Each rank links a stripe of them.

The tables are laid out anew: blocks and lower keys are numbered in rising order, and a set is the
list of its members. A state's position in its block is its place in that list.
"""

from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.jit import inline, kernel
from sojourn.statespace.blocks.firing import (
    MOVING,
    UPPER,
    WANTED,
    EventCode,
    Halves,
    Scratch,
    Tables,
    add_signature,
    answer,
    end_block,
    enter_state,
    fail,
    fire,
    fire_lower,
    new_tables,
    with_room,
)
from sojourn.statespace.blocks.keys import BlockKeys
from sojourn.statespace.blocks.links import RUN_WORDS, LinkList, Links, assembled
from sojourn.statespace.blocks.pool import (
    NO_ROOM,
    UNKNOWN,
    Pool,
    grown,
    intern,
    new_pool,
    pool_of_nothing,
    with_rows,
    with_sequences,
)
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.keys import sort_order
from sojourn.statespace.rowset import numbered

_POSITIONS, _OUTCOMES, _MATRIX, _DEADLOCKS = range(4)
"""The first word of a question."""
_DIAGONALS = 256
"""The diagonals of a matrix, modulo this, on each of which the last run may yet grow."""
_BATCH_LINKS = 1 << 16


class _Output(NamedTuple):
    matrices: Pool
    links: LinkList
    counts: np.ndarray
    """The links so far, and the deadlocks."""
    last_runs: np.ndarray


def link(comm: Comm, code: EventCode, blocks: BlockKeys, stripe: slice) -> tuple[Links, int]:
    """Return the links into this rank's stripe of all blocks, and count deadlocks. Collective."""
    guard = MemoryGuard(comm)
    with comm.together():
        links, matrices, deadlocks = _links_from(code, blocks, stripe, guard)
    return assembled(comm, blocks.sizes[stripe], links, matrices), comm.sum(deadlocks)


def _links_from(
    code: EventCode, blocks: BlockKeys, stripe: slice, guard: MemoryGuard
) -> tuple[LinkList, Pool, int]:
    tables, block, room = _tables_of(blocks), stripe.start, _BATCH_LINKS
    matrices, scratch = pool_of_nothing(status=tables.status), None
    batches, deadlocks = [], 0
    while block < stripe.stop or not batches:
        scratch = code.scratch(tables, scratch)
        links = LinkList(*(np.empty(room, kind) for kind in (int, int, float, int)))
        out = _Output(matrices, links, np.zeros(2, np.int64), np.zeros(_DIAGONALS, np.int64))
        block = _link_blocks(code.halves, tables, scratch, out, block, stripe.stop)
        if tables.status[0] < 0:  # only FULL, as the search has fired each event in each state
            code.expander.handle(int(tables.status[0]), scratch.state[0])
        batches.append([column[: out.counts[0]] for column in links])
        deadlocks += int(out.counts[1])
        room *= 1 if out.counts[0] else 2
        tables, matrices = with_room(tables), grown(matrices)
        guard.require(3 * matrices.members()[1].nbytes, "the matrices of the blocks")
    return LinkList(*map(np.concatenate, zip(*batches, strict=True))), matrices, deadlocks


def _tables_of(blocks: BlockKeys) -> Tables:
    tables = new_tables()
    members, firsts = numbered(blocks.lowers)
    order = sort_order(blocks.lowers[firsts])
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    uppers, _ = with_rows(tables.uppers, blocks.uppers)
    uppers.notes[: uppers.count] = blocks.sets
    lowers, _ = with_rows(tables.lowers, blocks.lowers[firsts[order]])
    sets, _ = with_sequences(new_pool(status=tables.status), blocks.set_starts, ranks[members])
    return tables._replace(uppers=uppers, lowers=lowers, sets=sets)


@kernel
def _link_blocks(
    halves: Halves, tables: Tables, scratch: Scratch, out: _Output, first: int, last: int
) -> int:
    """Link blocks while there is room. Return the first that is left."""
    for block in range(first, last):
        count, moving = out.counts[0], _moving_positions(halves, tables, scratch, block)
        for event in range(MOVING + 1, len(halves.is_local) if moving else 0):
            count = _link_event(halves, tables, scratch, out, event, block, moving, count)
        deadlocks = _deadlocks(tables, scratch, out, moving, count)
        if tables.status[0]:
            return block
        out.counts[0], out.counts[1] = count, out.counts[1] + deadlocks
    return last


@inline
def _moving_positions(halves: Halves, tables: Tables, scratch: Scratch, block: int) -> int:
    """Return the list of the positions in a block that have successors."""
    sets, own = tables.sets, tables.uppers.notes[block]
    enter_state(tables, scratch, block, 0)
    scratch.question[0], scratch.question[1] = _POSITIONS, own
    length = add_signature(halves, scratch, MOVING, block, 2)
    asked = intern(tables.memo, scratch.question, 0, length)
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    size = sets.starts[own + 1] - sets.starts[own]
    for position in range(size):
        scratch.members[position] = sets.words[sets.starts[own] + position]
    outcomes = fire_lower(halves, tables, scratch, MOVING, block, size)
    count = scratch.arcs.tails[0] + 1 if outcomes else 0
    return answer(tables, asked, intern(tables.lists, scratch.arcs.sources, 0, count))


@inline
def _link_event(
    halves: Halves,
    tables: Tables,
    scratch: Scratch,
    out: _Output,
    event: int,
    block: int,
    moving: int,
    count: int,
) -> int:
    """Write the links of one event out of a block, from `count` on. Return their end."""
    lists, question, notes, links = tables.lists, scratch.question, tables.memo.notes, out.links
    own, has_fired = tables.uppers.notes[block], False
    lower = tables.sets.words[tables.sets.starts[own] + lists.words[lists.starts[moving]]]
    enter_state(tables, scratch, block, lower)
    moves = fire(halves, scratch, event, UPPER, scratch.moves)
    if moves == FULL:
        fail(tables, FULL)
    if moves <= 0:  # the search has shown that any other fault here has no arc
        return count
    question[0], question[1], question[2] = _OUTCOMES, own, moving
    firing = intern(tables.memo, question, 0, add_signature(halves, scratch, event, block, 3))
    outcomes = notes[firing]
    if outcomes == UNKNOWN:
        length, has_fired = _fire_moving(halves, tables, scratch, event, block, moving), True
        outcomes = answer(tables, firing, intern(lists, scratch.arcs.outcomes, 0, length))
    for place in range(lists.starts[outcomes + 1] - lists.starts[outcomes]):
        outcome = lists.words[lists.starts[outcomes] + place]
        for move in range(moves):
            end = end_block(halves, tables, scratch, event, move, outcome)
            ends = tables.uppers.notes[end]
            question[0], question[1], question[2], question[3] = _MATRIX, firing, place, ends
            asked = intern(tables.memo, question, 0, 4)
            if notes[asked] == UNKNOWN and not has_fired:
                _fire_moving(halves, tables, scratch, event, block, moving)
                has_fired = True
            if count == len(links.ends):
                fail(tables, NO_ROOM)
            if tables.status[0]:
                return count
            if notes[asked] == UNKNOWN:
                answer(tables, asked, _matrix(tables, scratch, out, place, moving, ends))
            links.sources[count], links.ends[count] = block, end
            links.scales[count], links.matrices[count] = scratch.moves.rates[move], notes[asked]
            count += 1
    return count


@inline
def _fire_moving(
    halves: Halves, tables: Tables, scratch: Scratch, event: int, block: int, moving: int
) -> int:
    """Fire a lower half from a list of positions in a block, and count the outcomes."""
    lists, first = tables.lists, tables.sets.starts[tables.uppers.notes[block]]
    size = lists.starts[moving + 1] - lists.starts[moving]
    for at in range(size):
        scratch.members[at] = tables.sets.words[first + lists.words[lists.starts[moving] + at]]
    return fire_lower(halves, tables, scratch, event, block, size)


@inline
def _matrix(
    tables: Tables, scratch: Scratch, out: _Output, place: int, moving: int, ends: int
) -> int:
    """Return the matrix of the fired arcs with one outcome, into the set `ends`."""
    arcs, runs, length = scratch.arcs, scratch.draft, 0
    members = tables.sets.words[tables.sets.starts[ends] : tables.sets.starts[ends + 1]]
    arc = arcs.heads[place]
    while arc >= 0:
        source = tables.lists.words[tables.lists.starts[moving] + arcs.sources[arc]]
        end, left = 0, len(members)
        while left > 1:
            half = left >> 1
            end += half * (members[np.uint64(end + half)] <= arcs.lowers[arc])
            left -= half
        corner, rate = end << 32 | source, np.float64(arcs.rates[arc]).view(np.int64)
        diagonal = (end - source) & (_DIAGONALS - 1)
        run = out.last_runs[diagonal]
        if run < length and (runs[run] + runs[run + 1] * (1 << 32 | 1), runs[run + 2]) == (
            corner,
            rate,
        ):
            runs[run + 1] += 1
        else:
            runs[length], runs[length + 1], runs[length + 2] = corner, 1, rate
            out.last_runs[diagonal], length = length, length + RUN_WORDS
        arc = arcs.following[arc]
    return intern(out.matrices, runs, 0, length)


@inline
def _deadlocks(tables: Tables, scratch: Scratch, out: _Output, moving: int, count: int) -> int:
    """Count a block's positions that may have successors, but have no arc in its links."""
    lists, matrices, first = tables.lists, out.matrices, out.counts[0]
    size, used = lists.starts[moving + 1] - lists.starts[moving], scratch.draft
    if count - first + 2 > len(used):
        fail(tables, NO_ROOM)
        tables.status[WANTED] = count - first + 2
    if tables.status[0] or not size:
        return 0
    used[0], used[1], length = _DEADLOCKS, moving, 2
    for at in range(first, count):
        used[length] = out.links.matrices[at]
        length += used[length] != used[length - 1] or length == 2
    asked = intern(tables.memo, used, 0, length)
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    has_arc = scratch.members
    for position in range(lists.words[lists.starts[moving + 1] - 1] + 1):
        has_arc[position] = 0
    for at in range(2, length):
        for run in range(matrices.starts[used[at]], matrices.starts[used[at] + 1], RUN_WORDS):
            source = matrices.words[run] & 0xFFFFFFFF
            for position in range(source, source + matrices.words[run + 1]):
                size, has_arc[position] = size - 1 + has_arc[position], 1
        if not size:
            break
    return answer(tables, asked, size)
