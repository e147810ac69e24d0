"""Firing the halves of events, as the search for blocks and their linking both do.

The lower half is fired in each state of a set, which is the one cost that grows with the sets. So
kernels ask the `memo` first: its members are questions, and their notes are the answers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.jit import inline, kernel
from sojourn.statespace.blocks.events import Event, idle
from sojourn.statespace.blocks.pool import NO_ROOM, Pool, grown, intern, new_pool, pool_of_nothing
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.compiler.native import (
    NativeActivities,
    NativeExpressions,
    call_expression,
    call_successors,
)
from sojourn.statespace.generator.expander import Batch, Expander, eliminate_vanishing
from sojourn.statespace.generator.vanishing import Closure

UPPER, LOWER = range(2)
MOVING = 0
"""The number of the `moving_event`."""
BLOCK, STATES, WANTED = range(1, 4)
"""Entries of a status: the block and the set of a fault, and the most arcs that lacked room."""
_GROWTH = 4
_EXACT = 2.0**53
"""Below this, a double tells all integers apart."""


class Halves(NamedTuple):
    """The machine code of the events, and what kernels must know of them."""

    functions: np.ndarray
    """By event and half, the address of its successor function."""
    eliminates: np.ndarray
    """By event and half, whether its arcs may end in vanishing states."""
    is_local: np.ndarray
    outcome_masks: np.ndarray
    """By event, the bits of a key that hold its outcome."""
    upper_mask: np.ndarray
    signature_starts: np.ndarray
    signatures: np.ndarray
    """Addresses of expressions."""


class Tables(NamedTuple):
    """What has been found so far. A key is an upper and a lower key, joined by `or`."""

    uppers: Pool
    """The upper keys of the blocks. A block's note is its set."""
    lowers: Pool
    """The lower keys. Sets hold their numbers."""
    sets: Pool
    lists: Pool
    """Outcomes, and answers that are more than one number."""
    memo: Pool
    status: np.ndarray
    """0, NO_ROOM or the negative status of a successor function; then the entries named above."""
    effort: np.ndarray
    """How often a half has been fired or looked up."""


class Fired(NamedTuple):
    """The arcs of one lower half from some states, in one list for each outcome."""

    sources: np.ndarray
    """Positions among the states."""
    lowers: np.ndarray
    rates: np.ndarray
    following: np.ndarray
    """The next arc with the same outcome, or -1."""
    outcomes: np.ndarray
    heads: np.ndarray
    tails: np.ndarray


class Scratch(NamedTuple):
    """Room for the work on one block."""

    state: np.ndarray
    question: np.ndarray
    draft: np.ndarray
    members: np.ndarray
    arcs: Fired
    moves: Batch
    """The arcs of an upper half."""
    steps: Batch
    """The arcs of a lower half from one state."""
    closure: Closure | None
    info: np.ndarray


class EventCode:
    """The compiled events of a cut. The first is the `moving_event`."""

    def __init__(self, expander: Expander, events: Sequence[Event], upper: frozenset[str]) -> None:
        model, layout = expander.native.model, expander.native.layout
        self.expander, self.layout, self.events, self.upper = expander, layout, events, upper
        nothing = idle(model.commands[0].place)
        halves = [[half or nothing for half in event[:2]] for event in events]
        activities = list(dict.fromkeys(half for pair in halves for half in pair))
        expressions = list(dict.fromkeys(expr for event in events for expr in event.signature))
        self._firings = NativeActivities(model, activities, layout)
        self._values = NativeExpressions(expressions, layout)
        address = dict(zip(activities, self._firings.addresses, strict=True))
        value_of = dict(zip(expressions, self._values.addresses, strict=True))
        self.halves = Halves(
            np.array([[address[half] for half in pair] for pair in halves]),
            np.array([[event.has_sequel and bool(half) for half in event[:2]] for event in events]),
            np.array([event.is_local for event in events]),
            np.array([layout.mask_of(event.outcomes) for event in events]),
            layout.mask_of(upper),
            offsets_of([len(event.signature) for event in events]),
            np.array([value_of[expr] for event in events for expr in event.signature], np.int64),
        )

    def scratch(self, tables: Tables, old: Scratch | None = None) -> Scratch:
        """Return room for work on these tables: the `old` one, unless that has become too small."""
        expander, words, lowers = self.expander, self.layout.words, len(tables.lowers.notes)
        while len(expander.buffer.rates) < 4 * self._firings.room:
            expander.handle(FULL, self.layout.initial_key()[0])
        arcs = _GROWTH * max(int(tables.status[WANTED]), 1 << 14)
        is_roomy = old and len(old.members) == lowers and len(old.arcs.rates) >= arcs // _GROWTH
        if old and is_roomy and old.steps is expander.buffer:
            return old
        kinds = (np.int64, np.int64, np.float64, *[np.int64] * 4)
        return Scratch(
            np.zeros((1, words), np.int64),
            np.empty(len(self.halves.signatures) + len(self.events) + 8, np.int64),
            np.empty(3 * max(arcs, lowers) + words, np.int64),
            np.empty(lowers, np.int64),
            Fired(*(np.empty(arcs, kind) for kind in kinds)),
            Batch(*map(np.empty_like, expander.buffer)),
            expander.buffer,
            expander.closure,
            expander.info,
        )


def new_tables() -> Tables:
    """Return tables without a block."""
    status = np.zeros(4, np.int64)
    keys = (new_pool(1 << 14, status=status) for _ in range(2))
    others = (pool_of_nothing(1 << 14, status) for _ in range(3))
    return Tables(*keys, *others, status, np.zeros(1, np.int64))  # type: ignore[call-arg]


def with_room(tables: Tables) -> Tables:
    """Return tables in which each pool has room for what it has refused."""
    tables.status[0] = 0
    return Tables(*(grown(part) if isinstance(part, Pool) else part for part in tables))  # type: ignore[arg-type]


@inline
def fail(tables: Tables, status: int) -> None:
    """Note why the work on a block has to stop, unless it has to already."""
    tables.status[0] = tables.status[0] or status


@inline
def answer(tables: Tables, asked: int, found: int) -> int:
    """Keep the answer to a question of the memo, unless something has failed; and return it."""
    if not tables.status[0]:
        tables.memo.notes[asked] = found
    return found


@inline
def enter_state(tables: Tables, scratch: Scratch, block: int, lower: int) -> None:
    """Set the scratch state to that of a block with a lower value."""
    words = scratch.state.shape[1]
    for word in range(words):
        upper = tables.uppers.words[np.uint64(block * words + word)]
        scratch.state[0, word] = upper | tables.lowers.words[np.uint64(lower * words + word)]


@inline
def add_signature(halves: Halves, scratch: Scratch, event: int, block: int, length: int) -> int:
    """Add an event and its signature in the scratch state to a question. Return the new length."""
    scratch.question[length] = event
    for at in range(halves.signature_starts[event], halves.signature_starts[event + 1]):
        length += 1
        value = np.float64(call_expression(halves.signatures[at], scratch.state, 0))
        # A fault, or a number too large to be exact, makes the block unlike all others.
        scratch.question[length] = value.view(np.int64) if abs(value) < _EXACT else ~block
    return length + 1


@inline
def fire(halves: Halves, scratch: Scratch, event: int, half: int, out: Batch) -> int:
    """Write the arcs of a half from the scratch state. Return their number, or a status."""
    function, state, room = halves.functions[event, half], scratch.state, len(out.rates)
    end = call_successors(function, state, 0, out.keys, out.rates, out.tags, 0, room, scratch.info)
    if end > 0 and halves.eliminates[event, half]:
        return _eliminated(scratch.closure, out, end, scratch.info)
    return end


@inline
def _eliminated(closure: Closure | None, out: Batch, end: int, info: np.ndarray) -> int:
    """As an argument, a `closure` of None spares compiling the elimination."""
    if closure is None:
        return end
    return eliminate_vanishing(closure, out, 0, end, info)


@inline
def end_block(
    halves: Halves, tables: Tables, scratch: Scratch, event: int, move: int, outcome: int
) -> int:
    """Return the block to which a move of the upper half leads, with an outcome of the lower."""
    first, words = tables.lists.starts[outcome], len(halves.upper_mask)
    for word in range(words):
        kept = halves.upper_mask[word] & ~halves.outcome_masks[event, word]
        scratch.draft[word] = (
            scratch.moves.keys[move, word] & kept | tables.lists.words[first + word]
        )
    return intern(tables.uppers, scratch.draft, 0, words)


@kernel
def fire_lower(
    halves: Halves, tables: Tables, scratch: Scratch, event: int, block: int, states: int
) -> int:
    """Fire a lower half in a block, from so many scratch `members`. Count the outcomes."""
    arcs, steps, draft, words = scratch.arcs, scratch.steps, scratch.draft, len(halves.upper_mask)
    count = outcomes = outcome = 0
    tables.effort[0] += states
    for position in range(states):
        enter_state(tables, scratch, block, scratch.members[position])
        end = fire(halves, scratch, event, LOWER, steps)
        if end < 0:
            fail(tables, end)
        elif count + end > len(arcs.rates):
            fail(tables, NO_ROOM)
            tables.status[WANTED] = count + end
        for step in range(end):
            is_same = outcomes > 0
            for word in range(words):
                draft[word] = steps.keys[step, word] & ~halves.upper_mask[word]
                bits = steps.keys[step, word] & halves.outcome_masks[event, word]
                is_same &= bits == draft[words + word]
                draft[words + word] = bits
            lower = intern(tables.lowers, draft, 0, words)
            outcome = outcome if is_same else intern(tables.lists, draft, words, words)
            if tables.status[0]:
                return 0
            # An outcome's note is its place in this firing, if that place bears it out.
            place = tables.lists.notes[outcome]
            if 0 <= place < outcomes and arcs.outcomes[place] == outcome:
                arcs.following[arcs.tails[place]] = count
            else:
                place = tables.lists.notes[outcome] = outcomes
                arcs.outcomes[place], arcs.heads[place] = outcome, count
                outcomes += 1
            arcs.sources[count], arcs.lowers[count] = position, lower
            arcs.rates[count], arcs.following[count] = steps.rates[step], -1
            arcs.tails[place] = count
            count += 1
    return 0 if tables.status[0] else outcomes
