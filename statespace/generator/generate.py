"""From a model to its distributed chain: find the states, sort them into stripes, link them."""

import math
from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import LimitError
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.expressions import Expr
from sojourn.statespace.generator.assembly import assemble, compiled, linked, stripe_splitters
from sojourn.statespace.generator.discovery import check_count, discover
from sojourn.statespace.generator.resume import SavedSearch
from sojourn.statespace.generator.reuse import StateSpace, StateSpaces, seeds_digest, structure_of
from sojourn.statespace.layout import Overflow
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint
    from sojourn.statespace.blocks.generate import BlockGenerator

SUSPICIOUS_STATES = 500_000
"""Once this many states are found, it is asked whether the chain is infinite."""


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
    ) -> None:
        """States where `stop` holds may be left without successors.

        A tangible initial state is spared, unless the model's `start_counts`. The states are taken
        from `spaces` if they are there, and kept there for later models.
        """
        self._comm, self._model, self._stop, self._max_states = comm, model, stop, max_states
        self._progress, self._spaces, self._storage = progress or Progress(), spaces, storage
        self._saved = SavedSearch(checkpoint) if checkpoint else None
        self._structure = spaces and structure_of(model, stop)
        self._space = spaces and spaces.take(self._structure)
        """The states of an earlier model of this structure, while they seem to serve."""
        if spaces and self._space:
            spaces.keep(self._structure, self._space)
        self._begin()

    def _begin(self) -> None:
        space = self._space
        overflows = list(space.overflows) if space else self._saved.overflows if self._saved else []
        self._compile(overflows)
        if space:
            self.states, self.is_complete = space.states, True
            starts_alike = not self._comm.any(seeds_digest(self.code.seeds) != space.seeds)
            if not (starts_alike and tuple(overflows) == space.overflows):
                self._space = None
                self._begin()

    def _compile(self, overflows: list[Overflow]) -> None:
        """Start from the seeds, with a layout that has room for these values."""
        with self._progress.stage("compile"):
            self.code = compiled(self._comm, self._model, overflows, self._stop, self._max_states)
        self.states, self.is_complete = 0, False
        self._discovery: Generator[int, float, np.ndarray] | None = None
        self._keys: list[np.ndarray] = []
        self._blocks: BlockGenerator | None = None

    def advance(self, until: float) -> None:
        """Search until so many states are known, or all. It may return earlier."""
        if self._spaces:
            self._spaces.check_size(self.states)
            until = min(until, self._spaces.most_states + 1)
        code = self.code
        try:
            with self._progress.stage("explore"):
                if self._storage == "blocks" and self._model.is_markov:
                    self._advance_blocks(until)
                elif self._discovery:
                    self.states = self._discovery.send(until)
                else:
                    limits = self._max_states, self._progress, self._saved, until
                    self._discovery = discover(self._comm, code.expander, code.seeds, *limits)
                    self.states = next(self._discovery)
        except StopIteration as end:
            self._keys.append(end.value)
            self.states, self.is_complete = self._comm.sum(len(end.value)), True
        except Overflow as overflow:
            code.overflows.append(overflow)
            self._compile(code.overflows)

    def _advance_blocks(self, until: float) -> None:
        from sojourn.statespace.blocks.generate import BlockGenerator

        blocks = self._blocks = self._blocks or BlockGenerator(
            self._comm, self.code, self._progress
        )
        while not self.is_complete and self.states < until:
            blocks.do_round()
            self.states = max(self.states, blocks.search.states)
            self.is_complete = blocks.search.is_complete
            check_count(self.states, self._max_states)
            self._progress.advance(self.states, None, "states")

    def finish(self) -> int:
        """Find all states, and count them. A chain that is sure to be infinite is refused."""
        while not self.is_complete and self.states < SUSPICIOUS_STATES:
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
            self.advance(math.inf)
        return self.states

    def chain(self) -> Chain:
        """Finish the search, and give the states their arcs."""
        self.finish()
        comm, code, space, spaces = self._comm, self.code, self._space, self._spaces
        if spaces:
            spaces.check_size(self.states)
        if self._blocks:
            with self._progress.stage("build"):
                return self._blocks.chain()
        if space:
            splitters = stripe_splitters(comm, space.keys)
            chain = linked(comm, code, space.keys, splitters, self._progress, None)
            chain.has_reused_states = True
            # Signs are compared as those of real numbers, but a double may underflow to 0.
            if _arc_count(chain) == space.arcs:
                return chain
            self._space = None
            self._begin()
            return self.chain()
        chain, _ = assemble(comm, code, self._keys.pop(), self._progress)  # no name keeps the keys
        if spaces:
            found = tuple(code.overflows), seeds_digest(code.seeds), chain.states, _arc_count(chain)
            spaces.keep(self._structure, StateSpace(chain.keys, *found))
        return chain


def _arc_count(chain: Chain) -> int:
    return chain.comm.sum(len(chain.arcs.sources))
