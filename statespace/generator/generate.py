"""From a model to its distributed chain: find the states, sort them into stripes, link them."""

import math
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Expr
from sojourn.statespace.generator.assembly import (
    Compiled,
    assemble,
    compiled,
    has_wide_pair,
    linked,
    stripe_splitters,
)
from sojourn.statespace.generator.discovery import check_count, discover
from sojourn.statespace.generator.resume import SavedSearch
from sojourn.statespace.generator.reuse import StateSpace, StateSpaces, seeds_digest, structure_of
from sojourn.statespace.layout import Overflow
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint
    from sojourn.statespace.blocks.generate import BlockGenerator

SUSPICIOUS_STATES = 200_000
"""Once this many states are found, it is asked whether the chain is infinite."""
BLOCK_STATES = 200_000
"""Once this many are found, blocks are tried. Choosing a cut takes as long as listing them."""
_STATES_PER_COMMAND = 1_000
"""What each command adds to that, as it has to be compiled again."""
_PAIR_FACTOR = 8
"""How many times more it takes if blocks would double the states; see `has_wide_pair`."""
_EFFORT_PER_STATE = 4
"""The effort of a search for blocks that takes as long as listing a state."""
_TURN_SPACING = 4
"""By this factor the listed states grow before a search for blocks is taken up again."""


def generate(
    comm: Comm, model: Model, *, stop: Expr | None = None, max_states: int | None = None
) -> Chain:
    """Build a model's chain, its states sorted and striped over the ranks. Collective."""
    return Search(comm, model, stop, max_states).chain()


class Search:
    """The search for all states of a model, which can be paused. All methods are collective."""

    def __init__(
        self,
        comm: Comm,
        model: Model,
        stop: Expr | None = None,
        max_states: int | None = None,
        progress: Progress | None = None,
        checkpoint: Checkpoint | None = None,
        spaces: StateSpaces | None = None,
        storage: str = "arcs",
        cut: frozenset[str] | None = None,
        in_order: bool = False,
    ) -> None:
        """States where `stop` holds may be left without successors.

        A tangible initial state is spared, unless the model's `start_counts`. The states are taken
        from `spaces` if they are there, and kept there for later models. Blocks have the upper
        variables `cut`, if it is given. With `in_order` they keep the states in the order of the
        file where they can: sweeps that meet a flag before its counter take many more iterations.
        """
        self._comm, self._model, self._stop, self._max_states = comm, model, stop, max_states
        self._progress, self._spaces, self._storage = progress or Progress(), spaces, storage
        self._cut, self._in_order = cut, in_order
        self._saved = SavedSearch(checkpoint) if checkpoint else None
        self._structure = spaces and (structure_of(model, stop), storage, cut)
        self._space = spaces and spaces.take(self._structure)
        """The states of an earlier model of this structure, while they seem to serve."""
        if spaces and self._space:
            spaces.keep(self._structure, self._space)
        self.review: Callable[[Search], None] = lambda _: None
        """Is called whenever `finish` has doubled the states and at its end, and may refuse."""
        self._far_fault: InputError | None = None
        """One that blocks have found. It may lie far beyond all states that a region will need."""
        self._begin()

    def _begin(self) -> None:
        space = self._space
        overflows = list(space.overflows) if space else self._saved.overflows if self._saved else []
        self._compile(overflows)
        self._turn_of_blocks = _first_turn_of_blocks(self.code, self._storage)
        """The number of listed states from which on the search goes by blocks."""
        if space:
            if space.blocks is None:
                self.states, self.is_complete = space.states, True
            else:
                self._turn_of_blocks = 0
            starts_alike = not self._comm.any(seeds_digest(self.code.seeds) != space.seeds)
            if not (starts_alike and tuple(overflows) == space.overflows):
                self._space = None
                self._begin()

    def _compile(self, overflows: list[Overflow]) -> None:
        """Start from the seeds, with a layout that has room for these values."""
        with self._progress.stage("compile"):
            self.code = compiled(self._comm, self._model, overflows, self._stop, self._max_states)
        self.states, self._listed, self.is_complete = 0, 0, False
        self._discovery: Generator[int, float, np.ndarray] | None = None
        self._keys: list[np.ndarray] = []
        self._blocks: BlockGenerator | None = None

    @property
    def has_blocks(self) -> bool:
        """Whether `states` has been counted by blocks, which take little time and memory."""
        return self._blocks is not None and self._blocks.search.states > self._listed

    @property
    def work(self) -> float:
        """The states that could have been listed in the time of the search so far."""
        return self._listed + (self._blocks.effort / _EFFORT_PER_STATE if self._blocks else 0)

    @property
    def storage(self) -> str:
        """The form that the chain is likely to get, as far as the search has come."""
        pays = self._blocks and (self._storage == "blocks" or self._blocks.has_large_blocks)
        return "blocks" if pays and self.has_blocks else "arcs"

    def advance(self, until: float) -> None:
        """Search until so many states are known, or all. It may return earlier."""
        if self._spaces:
            self._spaces.check_size(self.states)
            until = min(until, self._spaces.most_states + 1)
        try:
            with self._progress.stage("explore"):
                if self._listed >= self._turn_of_blocks:
                    self._advance_by_blocks(until)
                else:
                    self._advance_by_states(min(until, self._turn_of_blocks))
        except Overflow as overflow:
            self.code.overflows.append(overflow)
            self._compile(self.code.overflows)

    def _advance_by_states(self, until: float) -> None:
        comm, code = self._comm, self.code
        try:
            if self._discovery:
                self._listed = self._discovery.send(until)
            else:
                limits = self._max_states, self._progress, self._saved, until
                self._discovery = discover(comm, code.expander, code.seeds, *limits)
                self._listed = next(self._discovery)
        except StopIteration as end:
            self._keys.append(end.value)
            self.states = self._listed = comm.sum(len(end.value))
            self.is_complete, self._blocks = True, None
        self.states = max(self.states, self._listed)

    def _advance_by_blocks(self, until: float) -> None:
        """Search by blocks for as long as that is cheaper than listing the states."""
        from sojourn.statespace.blocks.firing import Unsuited

        try:
            blocks = self._blocks = self._blocks or self._new_blocks()
            while not self.is_complete and self.states < until:
                if self._storage == "auto" and not blocks.pays(self._listed):
                    self._turn_of_blocks = _TURN_SPACING * max(self._listed, BLOCK_STATES)
                    return
                blocks.do_round()
                self.states = max(self.states, blocks.search.states)
                self.is_complete = blocks.search.is_complete
                check_count(self.states // blocks.unfolding, self._max_states)
                self._progress.advance(self.states, None, "states")
        except Unsuited as unsuited:
            unsuited.tell(self._progress, self._storage == "blocks")
            self._blocks, self._turn_of_blocks = None, math.inf
        except InputError as fault:
            self._blocks, self._turn_of_blocks, self._far_fault = None, math.inf, fault
        if self.is_complete:
            self._discovery = None

    def _new_blocks(self) -> BlockGenerator:
        """The blocks of an earlier model are still visited once, which finds this one's faults."""
        from sojourn.statespace.blocks.generate import BlockGenerator

        known = self._space.blocks if self._space else None
        cut = self._cut if known is None else known.upper
        blocks = BlockGenerator(self._comm, self.code, self._progress, cut, self._in_order)
        if known is not None:
            blocks.search.include(known)
        return blocks

    def finish(self) -> int:
        """Find all states, and count them. A chain that is sure to be infinite is refused."""
        while not (self.is_complete or self._far_fault) and self.states < SUSPICIOUS_STATES:
            self.advance(SUSPICIOUS_STATES)
        is_unlimited = not self.is_complete and self._max_states is None
        if is_unlimited and (names := self.code.endless_variables(self._comm)):
            raise LimitError(
                f"{self._model.source.name} has infinitely many states, since nothing limits "
                f"{' and '.join(names)}, and this question needs them all. Give a range, or ask "
                "for a passage or a transient from the initial state with `times`, and without "
                "`moments` or `by_state`. If the chain is finite after all, set `max_states`"
            )
        while not self.is_complete:
            if self._far_fault:
                raise self._far_fault
            self.review(self)
            self.advance(2 * self.states + 1)
        self.review(self)
        return self.states

    def chain(self) -> Chain:
        """Finish the search, and give the states their arcs."""
        self.finish()
        comm, code, space, spaces = self._comm, self.code, self._space, self._spaces
        if spaces:
            spaces.check_size(self.states)
        if self._blocks:
            chain = self._blocks.chain(is_forced=self._storage == "blocks")
        elif space and space.keys is not None:
            splitters = stripe_splitters(comm, space.keys)
            chain = linked(comm, code, space.keys, splitters, self._progress, None)
        else:
            chain, _ = assemble(comm, code, self._keys.pop(), self._progress)  # no name keeps them
        if space:
            chain.has_reused_states = True
            # Signs are compared as those of real numbers, but a double may underflow to 0.
            if chain.count_arcs() == space.arcs:
                return chain
            self._space = None
            self._begin()
            return self.chain()
        if spaces:
            spaces.keep(self._structure, StateSpace.of(code, chain))
        return chain


def _first_turn_of_blocks(code: Compiled, storage: str) -> float:
    if storage == "arcs" or not code.model.is_markov:
        return math.inf
    if storage == "auto" and len(code.model.variables) < 2:
        return math.inf
    least = BLOCK_STATES + _STATES_PER_COMMAND * len(code.model.commands)
    return 0 if storage == "blocks" else least * (_PAIR_FACTOR if has_wide_pair(code) else 1)
