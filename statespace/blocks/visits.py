"""The kernel of the search: it visits each block whose set has grown, and passes the growth on.

The block that was found first goes first. So a few blocks bring the sets to their final size, and
the many others find their work done in the memo.
"""

from typing import NamedTuple

import numpy as np

from sojourn.core.hints import lowest_bit
from sojourn.core.jit import inline, kernel
from sojourn.statespace.blocks.firing import (
    BLOCK,
    MOVING,
    STATES,
    UPPER,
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
)
from sojourn.statespace.blocks.pool import UNKNOWN, intern
from sojourn.statespace.blocks.sets import (
    BITS,
    EMPTY,
    Marks,
    first_marked,
    list_members,
    mark,
    mark_chunk,
    mark_set,
    take,
    unmark,
)
from sojourn.statespace.keys import mixed, owner_of

_UNION, _DIFFERENCE, _IMAGE, _CLOSURE = range(4)
"""The first word of a question."""
_WORDS_PER_EFFORT = 4
"""So many words of a set take about as long as firing a half."""


class Agenda(NamedTuple):
    """Which blocks have yet to be visited."""

    passed: np.ndarray
    """By block, the set whose successors have been found, or which has been sent to its owner."""
    waiting: Marks
    """This rank's blocks whose set has grown beyond that."""
    rank: int
    ranks: int
    image: Marks
    seen: Marks
    frontier: Marks
    local_events: np.ndarray


@kernel
def visit_blocks(
    halves: Halves, tables: Tables, scratch: Scratch, agenda: Agenda, effort: int
) -> None:
    """Visit the blocks that wait, until the tables show this `effort` or a status."""
    while not tables.status[0] and tables.effort[0] < effort:
        block = first_marked(agenda.waiting)
        if block < 0:
            return
        _visit(halves, tables, scratch, agenda, block)


@kernel
def add_sets(
    tables: Tables, scratch: Scratch, agenda: Agenda, blocks: np.ndarray, sets: np.ndarray
) -> None:
    """Add a set to each of these blocks."""
    for at in range(len(blocks)):
        _add(tables, scratch, agenda, blocks[at], sets[at])


@kernel
def owners_of(uppers: np.ndarray, ranks: int) -> np.ndarray:
    """Return the rank that owns each upper key."""
    owners = np.empty(len(uppers), np.int64)
    for block in range(len(uppers)):
        owners[block] = _owner(uppers.reshape(-1), block, uppers.shape[1], ranks)
    return owners


@inline
def _owner(keys: np.ndarray, block: int, words: int, ranks: int) -> int:
    hashed = np.uint64(0)
    for at in range(block * words, (block + 1) * words):
        hashed = mixed(hashed + np.uint64(keys[at]))
    return owner_of(hashed, ranks)


@inline
def _visit(halves: Halves, tables: Tables, scratch: Scratch, agenda: Agenda, block: int) -> None:
    lists, old = tables.lists, agenda.passed[block]
    new = _closed(halves, tables, scratch, agenda, block)
    moving = _moving(halves, tables, scratch, agenda, block, new, old)
    for event in range(MOVING + 1, len(halves.is_local)):
        if moving == EMPTY:
            break
        # Immediate commands need a whole state, and any that moves will do.
        word = tables.sets.words[tables.sets.starts[moving]]
        enter_state(tables, scratch, block, word >> 32 << 5 | lowest_bit(word))
        moves = fire(halves, scratch, event, UPPER, scratch.moves)
        # A fault of the upper half counts only if the lower one has an arc.
        if moves < 0 or (moves > 0 and not halves.is_local[event]):
            image = _image(halves, tables, scratch, agenda, event, block, moving)
            for at in range(lists.starts[image], lists.starts[image + 1], 2):
                if moves < 0:
                    fail(tables, moves)
                for move in range(moves):
                    end = end_block(halves, tables, scratch, event, move, lists.words[at])
                    _add(tables, scratch, agenda, end, lists.words[at + 1])
    _add(tables, scratch, agenda, block, new)
    if not tables.status[0]:
        agenda.passed[block] = new
        if tables.uppers.notes[block] == new:
            unmark(agenda.waiting, block)


@inline
def _add(tables: Tables, scratch: Scratch, agenda: Agenda, block: int, more: int) -> None:
    """Add a set to that of a block, which then waits for a visit if it has grown."""
    old = max(tables.uppers.notes[block], EMPTY)
    new = more if old in (EMPTY, more) else _combined(tables, scratch, agenda, _UNION, old, more)
    if new != old and not tables.status[0]:
        tables.uppers.notes[block] = new
        if _owner(tables.uppers.words, block, scratch.state.shape[1], agenda.ranks) == agenda.rank:
            mark(agenda.waiting, block)


@inline
def _combined(tables: Tables, scratch: Scratch, agenda: Agenda, how: int, a: int, b: int) -> int:
    """Return the _UNION or the _DIFFERENCE of two sets."""
    question, sets, marks = scratch.question, tables.sets, agenda.image
    question[0], question[1], question[2] = how, a, b
    asked = intern(tables.memo, question, 0, 3)
    tables.effort[0] += 1
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    tables.effort[0] += (sets.starts[a + 1] - sets.starts[a]) // _WORDS_PER_EFFORT
    mark_set(marks, sets, a)
    if how == _UNION:
        mark_set(marks, sets, b)
    else:
        for at in range(sets.starts[b], sets.starts[b + 1]):
            marks.chunks[sets.words[at] >> 32] &= ~sets.words[at]
    return answer(tables, asked, take(marks, sets, scratch.draft))


@inline
def _moving(
    halves: Halves, tables: Tables, scratch: Scratch, agenda: Agenda, block: int, a: int, b: int
) -> int:
    """Return the states of a block that have successors, and lie in the set a but not in b."""
    states = a if b == EMPTY else _combined(tables, scratch, agenda, _DIFFERENCE, a, b)
    image = _image(halves, tables, scratch, agenda, MOVING, block, states)
    return tables.lists.words[tables.lists.starts[image] + 1] if image else EMPTY


@inline
def _image(
    halves: Halves,
    tables: Tables,
    scratch: Scratch,
    agenda: Agenda,
    event: int,
    block: int,
    states: int,
) -> int:
    """Return where a lower half leads from a set: a list of each outcome and its set in turn."""
    if not tables.status[0]:  # where to look for a fault
        tables.status[BLOCK], tables.status[STATES] = block, states
    enter_state(tables, scratch, block, 0)
    scratch.question[0], scratch.question[1] = _IMAGE, states
    length = add_signature(halves, scratch, event, block, 2)
    asked = intern(tables.memo, scratch.question, 0, length)
    tables.effort[0] += 2
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    return answer(tables, asked, _new_image(halves, tables, scratch, agenda, event, block, states))


@kernel
def _new_image(
    halves: Halves,
    tables: Tables,
    scratch: Scratch,
    agenda: Agenda,
    event: int,
    block: int,
    states: int,
) -> int:
    arcs, count = scratch.arcs, list_members(tables.sets, states, scratch.members, 0)
    outcomes = fire_lower(halves, tables, scratch, event, block, count)
    for place in range(outcomes):
        arc = arcs.heads[place]
        while arc >= 0:
            mark(agenda.image, arcs.lowers[arc])
            arc = arcs.following[arc]
        arcs.heads[place] = take(agenda.image, tables.sets, scratch.draft)
    for place in range(outcomes):
        scratch.draft[2 * place] = arcs.outcomes[place]
        scratch.draft[2 * place + 1] = arcs.heads[place]
    return intern(tables.lists, scratch.draft, 0, 2 * outcomes)


@inline
def _closed(halves: Halves, tables: Tables, scratch: Scratch, agenda: Agenda, block: int) -> int:
    """Return a block's set, with all that its local events lead to."""
    question, sets, lists, seen = scratch.question, tables.sets, tables.lists, agenda.seen
    old, new, count = agenda.passed[block], tables.uppers.notes[block], 0
    enter_state(tables, scratch, block, 0)
    question[0], question[1], question[2] = _CLOSURE, old, new
    length = add_signature(halves, scratch, MOVING, block, 3)
    for event in range(MOVING + 1, len(halves.is_local)):
        if halves.is_local[event] and fire(halves, scratch, event, UPPER, scratch.moves) > 0:
            length = add_signature(halves, scratch, event, block, length)
            agenda.local_events[count] = event
            count += 1
    if count == 0:
        return new
    asked = intern(tables.memo, question, 0, length)
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    mark_set(seen, sets, new)
    while new != EMPTY:
        moving = _moving(halves, tables, scratch, agenda, block, new, old)
        for turn in range(count):
            image = _image(
                halves, tables, scratch, agenda, agenda.local_events[turn], block, moving
            )
            ends = lists.words[lists.starts[image] + 1] if image else EMPTY
            for at in range(sets.starts[ends], sets.starts[ends + 1]):
                chunk = sets.words[at] >> 32
                fresh = sets.words[at] & BITS & ~seen.chunks[chunk]
                if fresh:
                    mark_chunk(seen, chunk, fresh)
                    mark_chunk(agenda.frontier, chunk, fresh)
        new, old = take(agenda.frontier, sets, scratch.draft), EMPTY
    return answer(tables, asked, take(seen, sets, scratch.draft))
