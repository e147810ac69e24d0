"""Firing the halves of events, as the search for blocks and their linking both do.

The lower half is fired in each state of a set, which is the one cost that grows with the sets. So
kernels ask a memo first: a pool whose members are questions, and whose notes are the answers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.core.errors import SojournError
from sojourn.core.jit import inline
from sojourn.core.progress import Progress
from sojourn.statespace.blocks.events import Event, idle
from sojourn.statespace.blocks.pool import NO_ROOM, Pool, intern, typed
from sojourn.statespace.compiler.convention import FULL
from sojourn.statespace.compiler.native import (
    NativeActivities,
    NativeExpressions,
    call_expression,
    call_successors,
)
from sojourn.statespace.generator.expander import Batch, Expander, eliminate_vanishing
from sojourn.statespace.generator.vanishing import Closure

UPPER, LOWER = map(typed, range(2))
FIRST = typed(0)
"""The first row of an array."""
MOVING = typed(0)
"""The number of the `moving_event`."""
HEAD = typed(3)
"""The words of a question before any signature: what is asked, and two numbers."""
_EXACT = 2.0**53
"""Below this, a double tells all integers apart."""
FIRST_ARCS = 1 << 16


class Unsuited(SojournError):
    """A model is better left to arcs, for this cause. All ranks raise it."""

    def tell(self, progress: Progress, was_forced: bool) -> None:
        (progress.warn if was_forced else progress.detail)(f"the chain is kept as arcs, as {self}")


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
    closure: Closure | None
    info: np.ndarray


class Fired(NamedTuple):
    """The arcs of one lower half from some `lowers`, in one list for each outcome."""

    lowers: np.ndarray
    sources: np.ndarray
    """Positions among those."""
    ends: np.ndarray
    """Lower keys."""
    rates: np.ndarray
    following: np.ndarray
    """The next arc with the same outcome, or -1."""
    outcomes: np.ndarray
    heads: np.ndarray
    tails: np.ndarray
    steps: Batch
    """The arcs from one state."""
    wanted: np.ndarray
    """One number: the most arcs that have found no room."""


class Scratch(NamedTuple):
    """Room for the work on one block."""

    state: np.ndarray
    """One key, whose upper part is the block's."""
    question: np.ndarray
    draft: np.ndarray
    """For a sequence, before it goes to its pool."""
    moves: Batch
    """The arcs of an upper half."""


class EventCode:
    """The compiled events of a cut, of which the first is the `moving_event`, and their buffers."""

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
        while len(expander.buffer.rates) < 4 * self._firings.room:
            self.enlarge()
        self._halves = Halves(
            np.array([[address[half] for half in pair] for pair in halves]),
            np.array(
                [[e.has_sequel and not e.lower, e.has_sequel and bool(e.lower)] for e in events]
            ),
            np.array([event.is_local for event in events]),
            np.array([layout.mask_of(event.outcomes) for event in events]),
            layout.mask_of(upper),
            offsets_of([len(event.signature) for event in events]),
            np.array([value_of[expr] for event in events for expr in event.signature], np.int64),
            None,
            expander.info,
        )
        self._buffers = self._new_buffers(FIRST_ARCS)

    def enlarge(self) -> None:
        """Make room for more arcs from one state."""
        self.expander.handle(FULL, self.layout.initial_key()[0])

    def arguments(self, lowers: int) -> tuple[Halves, Scratch, Fired]:
        """Return what a kernel needs to fire from so many lower keys, and for what lacked room."""
        fired = self._buffers[1]
        needed = max(lowers, int(fired.wanted[0]))
        if needed > len(fired.rates) or fired.steps is not self.expander.buffer:
            self._buffers = self._new_buffers(max(4 * needed, len(fired.rates)))
        return self._halves._replace(closure=self.expander.closure), *self._buffers

    def _new_buffers(self, arcs: int) -> tuple[Scratch, Fired]:
        """Pages that are not written cost no memory."""
        words, steps = self.layout.words, self.expander.buffer
        question = np.empty(len(self._halves.signatures) + len(self.events) + 4, np.int64)
        draft, moves = np.empty(3 * arcs + words, np.int64), Batch(*map(np.empty_like, steps))
        lowers, ends = np.empty((2, arcs, words), np.int64)
        sources, following, outcomes, heads, tails = np.empty((5, arcs), np.int64)
        lists = following, outcomes, heads, tails
        fired = Fired(lowers, sources, ends, np.empty(arcs), *lists, steps, np.zeros(1, np.int64))
        return Scratch(np.zeros((1, words), np.int64), question, draft, moves), fired


@inline
def fail(status: np.ndarray, cause: int) -> None:
    """Note NO_ROOM or the negative status of a successor function, unless there is one already."""
    status[0] = status[0] or cause


@inline
def answer(memo: Pool, asked: int, found: int) -> int:
    """Keep the answer to a question, unless something has failed; and return it."""
    if not memo.status[0]:
        memo.notes[asked] = found
    return found


@inline
def enter(
    state: np.ndarray, uppers: np.ndarray, block: int, lowers: np.ndarray, lower: int
) -> None:
    """Join one of the upper keys and one of the lower keys, which are given word after word."""
    words = state.shape[1]
    for word in range(words):
        state[0, word] = uppers[block * words + word] | lowers[lower * words + word]


@inline
def ask(halves: Halves, scratch: Scratch, event: int, block: int, length: int) -> int:
    """Add an event and its signature in the scratch state to the question. Return its length."""
    scratch.question[length] = event
    for at in range(halves.signature_starts[event], halves.signature_starts[event + 1]):
        length += 1
        value = np.float64(call_expression(halves.signatures[at], scratch.state, 0))
        # A fault, or a number too large to be exact, makes the block unlike all others.
        scratch.question[length] = value.view(np.int64) if abs(value) < _EXACT else ~block
    return length + 1


@inline
def fire(halves: Halves, state: np.ndarray, event: int, half: int, out: Batch) -> int:
    """Write the arcs of a half from a state. Return their number, or a status."""
    function, room = halves.functions[event, half], len(out.rates)
    end = call_successors(function, state, 0, out.keys, out.rates, out.tags, 0, room, halves.info)
    if end > 0 and halves.eliminates[event, half]:
        return _eliminated(halves.closure, out, end, halves.info)
    return end


@inline
def _eliminated(closure: Closure | None, out: Batch, end: int, info: np.ndarray) -> int:
    """As an argument, a `closure` of None spares compiling the elimination."""
    if closure is None:
        return end
    return eliminate_vanishing(closure, out, FIRST, end, info)


@inline
def end_block(
    halves: Halves, scratch: Scratch, uppers: Pool, event: int, move: int, outcome: np.ndarray
) -> int:
    """Return the block to which a move of the upper half leads, with an outcome of the lower."""
    words = len(halves.upper_mask)
    for word in range(words):
        kept = halves.upper_mask[word] & ~halves.outcome_masks[event, word]
        scratch.draft[word] = scratch.moves.keys[move, word] & kept | outcome[word]
    return intern(uppers, scratch.draft[:words])


@inline
def fire_lower(
    halves: Halves, scratch: Scratch, fired: Fired, lists: Pool, event: int, states: int
) -> int:
    """Fire a lower half in the scratch state's block, from so many `fired.lowers`.

    Return the number of outcomes. They are members of `lists`.
    """
    state, steps, bits, mask = scratch.state, fired.steps, scratch.draft, halves.upper_mask
    count = outcomes = 0
    place = -1
    for position in range(states):
        for word in range(len(mask)):
            state[0, word] = state[0, word] & mask[word] | fired.lowers[position, word]
        end = fire(halves, state, event, LOWER, steps)
        if end < 0 or count + end > len(fired.rates):
            fail(lists.status, end if end < 0 else NO_ROOM)
            fired.wanted[0] = count + end
        if lists.status[0]:
            return 0
        for step in range(end):
            is_same = place >= 0
            for word in range(len(mask)):
                fired.ends[count, word] = steps.keys[step, word] & ~mask[word]
                new = steps.keys[step, word] & halves.outcome_masks[event, word]
                is_same &= new == bits[word]
                bits[word] = new
            if not is_same:
                outcome = intern(lists, bits[: len(mask)])
                # An outcome's note is its place in this firing, if that place bears it out.
                place = lists.notes[outcome]
                if not (0 <= place < outcomes and fired.outcomes[place] == outcome):
                    place = lists.notes[outcome] = outcomes
                    fired.outcomes[place] = outcome
                    fired.heads[place] = fired.tails[place] = count
                    outcomes += 1
            fired.sources[count], fired.rates[count] = position, steps.rates[step]
            fired.following[fired.tails[place]] = count
            fired.following[count], fired.tails[place] = -1, count
            count += 1
    return 0 if lists.status[0] else outcomes
