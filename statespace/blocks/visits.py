"""The kernel of the search: it visits each block whose set has grown, and passes the growth on.

The block that was found first goes first. So a few blocks bring the sets to their final size, and
the many others find their work done in the memo.
"""

from typing import NamedTuple

import numpy as np

from sojourn.core.hints import lowest_bit
from sojourn.core.jit import inline, kernel, outlined
from sojourn.statespace.blocks.firing import (
    FIRST,
    HEAD,
    MOVING,
    UPPER,
    Fired,
    Halves,
    Scratch,
    answer,
    ask,
    end_block,
    enter,
    fail,
    fire,
    fire_lower,
)
from sojourn.statespace.blocks.pool import UNKNOWN, Pool, intern, member, typed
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
from sojourn.statespace.keys import compare_rows, mixed, owner_of

EFFORT, BLOCK, STATES = range(3)
"""The entries of `Agenda.log`: how often a half has been fired or looked up, and the block and the
set that were being worked on when something failed."""
_UNION, _DIFFERENCE, _IMAGE, _CLOSURE = map(typed, range(4))
"""The first word of a question."""
_LOOK_UP = 3
"""The effort of a question to the memo."""


class Tables(NamedTuple):
    """What has been found so far. All pools have one status."""

    uppers: Pool
    """The upper keys of the blocks. A block's note is its set."""
    lowers: Pool
    """The lower keys. Sets hold their numbers."""
    sets: Pool
    lists: Pool
    """Outcomes, and answers that are more than one number."""
    memo: Pool


class Agenda(NamedTuple):
    """Which blocks have yet to be visited, and room for the work."""

    passed: np.ndarray
    """By block, the set whose successors have been found, or which has been sent to its owner."""
    waiting: Marks
    """This rank's blocks whose set has grown beyond that."""
    rank: int
    ranks: int
    log: np.ndarray
    members: np.ndarray
    local_events: np.ndarray
    marks: Marks
    seen: Marks
    frontier: Marks


class Work(NamedTuple):
    halves: Halves
    scratch: Scratch
    fired: Fired
    tables: Tables
    agenda: Agenda


@kernel
def visit_blocks(work: Work, blocks: np.ndarray, sets: np.ndarray, effort: int) -> None:
    """Add a set to each of these blocks. Then visit, up to this total effort or a status."""
    tables, agenda = work.tables, work.agenda
    for at in range(len(blocks)):
        _add(tables, work.scratch, agenda, blocks[at], sets[at])
    while not tables.memo.status[0] and agenda.log[EFFORT] < effort:
        block = first_marked(agenda.waiting)
        if block < 0:
            return
        _visit(work, block)


@kernel
def owners_of(uppers: np.ndarray, ranks: int) -> np.ndarray:
    """Return the rank that owns each upper key."""
    owners = np.empty(len(uppers), np.int64)
    for block in range(len(uppers)):
        owners[block] = _owner(uppers[block], ranks)
    return owners


@inline
def _owner(key: np.ndarray, ranks: int) -> int:
    hashed = np.uint64(0)
    for word in range(len(key)):
        hashed = mixed(hashed + np.uint64(key[word]))
    return owner_of(hashed, ranks)


@inline
def _visit(work: Work, block: int) -> None:
    halves, scratch, _, tables, agenda = work
    new = _closed(work, block)
    moving = _moving(work, block, new, agenda.passed[block])
    for event in range(MOVING + 1, len(halves.is_local) if moving != EMPTY else 0):
        # Immediate commands need a whole state, and any that moves will do.
        word = tables.sets.words[tables.sets.starts[moving]]
        lower = word >> 32 << 5 | lowest_bit(word)
        enter(scratch.state, tables.uppers.words, block, tables.lowers.words, lower)
        moves = fire(halves, scratch.state, event, UPPER, scratch.moves)
        if moves == 0 or (moves > 0 and halves.is_local[event]):
            continue
        image = member(tables.lists, _image(work, event, block, moving))
        if moves < 0 and len(image):  # a fault of the upper half counts only where there is an arc
            fail(tables.memo.status, moves)
        for at in range(0, len(image), 2):
            outcome = member(tables.lists, image[at])
            for move in range(moves):
                end = end_block(halves, scratch, tables.uppers, event, move, outcome)
                _add(tables, scratch, agenda, end, image[at + 1])
    _add(tables, scratch, agenda, block, new)
    if not tables.memo.status[0]:
        agenda.passed[block] = new
        if tables.uppers.notes[block] == new:
            unmark(agenda.waiting, block)


@inline
def _closed(work: Work, block: int) -> int:
    """Return a block's set, with all that its local events lead to."""
    halves, scratch, _, tables, agenda = work
    question, sets, seen = scratch.question, tables.sets, agenda.seen
    old, new, count = agenda.passed[block], tables.uppers.notes[block], 0
    enter(scratch.state, tables.uppers.words, block, tables.lowers.words, FIRST)
    question[0], question[1], question[2] = _CLOSURE, old, new
    length = ask(halves, scratch, MOVING, block, HEAD)
    for event in range(MOVING + 1, len(halves.is_local)):
        if halves.is_local[event] and fire(halves, scratch.state, event, UPPER, scratch.moves) > 0:
            length = ask(halves, scratch, event, block, length)
            agenda.local_events[count] = event
            count += 1
    if count == 0:
        return new
    asked = intern(tables.memo, question[:length])
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    mark_set(seen, member(sets, new))
    while new != EMPTY:
        moving = _moving(work, block, new, old)
        for turn in range(count):
            image = member(tables.lists, _image(work, agenda.local_events[turn], block, moving))
            ends = member(sets, image[1] if len(image) else EMPTY)
            for at in range(len(ends)):
                fresh = ends[at] & BITS & ~seen.chunks[ends[at] >> 32]
                if fresh:
                    mark_chunk(seen, ends[at] >> 32, fresh)
                    mark_chunk(agenda.frontier, ends[at] >> 32, fresh)
        new, old = take(agenda.frontier, sets, scratch.draft), EMPTY
    return answer(tables.memo, asked, take(seen, sets, scratch.draft))


@inline
def _moving(work: Work, block: int, states: int, left_out: int) -> int:
    """Return those of a block's `states`, but not of `left_out`, that have successors."""
    if left_out != EMPTY:
        states = _combined(work.tables, work.scratch, work.agenda, _DIFFERENCE, states, left_out)
    image = member(work.tables.lists, _image(work, MOVING, block, states))
    return image[1] if len(image) else EMPTY


@inline
def _add(tables: Tables, scratch: Scratch, agenda: Agenda, block: int, more: int) -> None:
    """Add a set to that of a block, which then waits for a visit if it has grown."""
    old = max(tables.uppers.notes[block], EMPTY)
    new = more if old in (EMPTY, more) else _combined(tables, scratch, agenda, _UNION, old, more)
    if new != old and not tables.memo.status[0]:
        tables.uppers.notes[block] = new
        if _owner(member(tables.uppers, block), agenda.ranks) == agenda.rank:
            mark(agenda.waiting, block)


@inline
def _combined(tables: Tables, scratch: Scratch, agenda: Agenda, how: int, a: int, b: int) -> int:
    """Return the _UNION or the _DIFFERENCE of two sets."""
    question, marks = scratch.question, agenda.marks
    question[0], question[1], question[2] = how, a, b
    asked = intern(tables.memo, question[:HEAD])
    agenda.log[EFFORT] += _LOOK_UP
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    left, right = member(tables.sets, a), member(tables.sets, b)
    agenda.log[EFFORT] += len(left) >> 1
    mark_set(marks, left)
    if how == _UNION:
        mark_set(marks, right)
    else:
        for at in range(len(right)):
            marks.chunks[right[at] >> 32] &= ~right[at]
    return answer(tables.memo, asked, take(marks, tables.sets, scratch.draft))


@inline
def _image(work: Work, event: int, block: int, states: int) -> int:
    """Return where a lower half leads from a set: a list of each outcome and its set in turn."""
    halves, scratch, _, tables, agenda = work
    if not tables.memo.status[0]:
        agenda.log[BLOCK], agenda.log[STATES] = block, states
    scratch.question[0], scratch.question[1], scratch.question[2] = _IMAGE, states, EMPTY
    asked = intern(tables.memo, scratch.question[: ask(halves, scratch, event, block, HEAD)])
    agenda.log[EFFORT] += _LOOK_UP
    if tables.memo.notes[asked] != UNKNOWN:
        return tables.memo.notes[asked]
    return answer(tables.memo, asked, _new_image(work, event, states))


@outlined
def _new_image(work: Work, event: int, states: int) -> int:
    halves, scratch, fired, tables, agenda = work
    members, words = agenda.members, len(halves.upper_mask)
    count = list_members(member(tables.sets, states), members)
    agenda.log[EFFORT] += count
    for at in range(count):
        for word in range(words):
            fired.lowers[at, word] = tables.lowers.words[members[at] * words + word]
    outcomes = fire_lower(halves, scratch, fired, tables.lists, event, count)
    for place in range(outcomes):
        arc = fired.heads[place]
        while arc >= 0:
            stays = compare_rows(fired.ends, arc, fired.lowers, fired.sources[arc]) == 0
            end = members[fired.sources[arc]] if stays else intern(tables.lowers, fired.ends[arc])
            mark(agenda.marks, end)
            agenda.log[EFFORT] += not stays
            arc = fired.following[arc]
        fired.heads[place] = take(agenda.marks, tables.sets, scratch.draft)
    for place in range(outcomes):
        scratch.draft[2 * place] = fired.outcomes[place]
        scratch.draft[2 * place + 1] = fired.heads[place]
    return intern(tables.lists, scratch.draft[: 2 * outcomes])
