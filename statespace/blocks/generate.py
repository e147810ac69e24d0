"""From a compiled model to its chain of blocks: choose a cut, search, and link.

The cut rests on random walks. Whenever a search has grown costly, longer ones look for a better.
"""

import math
from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import first_few
from sojourn.core.progress import Progress
from sojourn.statespace.blocks.cuts import Cut, Ranking, ranked_cuts
from sojourn.statespace.blocks.events import event_of, merged, moving_event
from sojourn.statespace.blocks.firing import EventCode, Unsuited
from sojourn.statespace.blocks.footprints import footprints_of
from sojourn.statespace.blocks.keys import BlockKeys
from sojourn.statespace.blocks.linking import link
from sojourn.statespace.blocks.ordering import best_tail
from sojourn.statespace.blocks.search import BlockSearch
from sojourn.statespace.blocks.walks import walked_states
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.generator.assembly import (
    Compiled,
    assemble,
    compiled,
    dropped_rates,
    has_wide_pair,
)
from sojourn.statespace.generator.discovery import searching_together
from sojourn.statespace.keys import sort_order
from sojourn.statespace.limits import check_chain_size

WALK_STEPS, _MOST_WALK_STEPS = 512, 32_768
"""Of the first walks, and of the longest."""
_SAMPLE = 8192
"""The states by which cuts are judged."""
FIRST_REVIEW = 6_000_000
"""The effort after which a search is first asked for a better cut."""
_REVIEW_SPACING = 4
EFFORT_PER_STEP = 4000
"""The effort of a search for which its review may take a step of the walks."""
_WORTH_CHANGING = 2.0
"""How many times cheaper another cut must seem."""
_HOPELESS = 0.7
"""From this cost for each arc on, a cut is not expected to pay."""
_ALLOWED_PER_ENTRY, _ALLOWED_PER_STATE = 12, 2
"""What a search may spend for each expected entry of a matrix, and for each state that it finds."""
_BLOCK_COST = 16
"""The work of a block beside its states, in states."""
SMALLEST_BLOCKS = 16
"""The fewest states, in the mean, of blocks that pay."""
MOST_BYTES = 16
"""The most, for each state, of matrices that pay."""
_USUAL_DEGREE = 8


class BlockGenerator:
    """The search for the blocks of a model, which can be paused. All methods are collective."""

    def __init__(
        self,
        comm: Comm,
        code: Compiled,
        progress: Progress,
        cut: Cut | None = None,
        in_order: bool = False,
    ) -> None:
        """The `cut` is chosen here, unless it is given. `Search` explains `in_order`."""
        self.comm, self._progress, self._in_order = comm, progress, in_order
        self.code, self.unfolding = code, 1
        """The most states here for each one of the model that was given."""
        if has_wide_pair(code):
            unsorted = replace(code.model, copies=())
            self.code = compiled(comm, unsorted, code.overflows, code.asked_stop, None)
            self.unfolding = 2
        self._footprints = footprints_of(self.code.model)
        seeds = comm.gather_arrays(self.code.seeds)
        self._seeds, self._tried, self._spent = seeds[sort_order(seeds)], set[Cut](), 0
        self._walk_steps, self._expected_effort, self._is_promising = WALK_STEPS, math.inf, True
        self._next_review = FIRST_REVIEW if cut is None else math.inf
        self.search = self._begun(self._chosen(None) if cut is None else cut)

    @property
    def effort(self) -> int:
        """That of all searches so far."""
        return self._spent + self.search.effort

    def pays(self, listed: int) -> bool:
        """Whether to go on, now that so many states have been found by listing them."""
        allowed = _ALLOWED_PER_STATE * self.search.states + listed / 2
        if self._is_promising:
            allowed += self._expected_effort + _ALLOWED_PER_STATE * listed
        return self.effort < allowed

    @property
    def has_large_blocks(self) -> bool:
        """Whether the blocks so far are large enough to pay."""
        return self.search.states >= SMALLEST_BLOCKS * self.search.blocks

    def do_round(self) -> None:
        """Search on, and perhaps begin again at a better cut."""
        self.search.do_round()
        effort = self.search.effort
        if self.search.is_complete or effort < self._next_review:
            return
        self._next_review = _REVIEW_SPACING * effort
        self._walk_steps = min(effort // EFFORT_PER_STEP, _MOST_WALK_STEPS)
        if (cut := self._chosen(self.search.code.upper)) not in self._tried:
            self._spent, self._next_review = self._spent + effort, FIRST_REVIEW
            self.search = self._begun(cut)

    def chain(self, is_forced: bool = True) -> Chain:
        """Link the blocks of a complete search. Unless that `is_forced`, poor ones give arcs."""
        with self._progress.stage("build"):
            blocks = self.search.found()
            tail = self.code.layout.mask_of([])
            if not self._in_order:
                tail = best_tail(self.comm, blocks, self.code.expander)
            blocks = blocks.with_tail(tail)
        work = blocks.firsts + _BLOCK_COST * np.arange(len(blocks.firsts))
        cuts = np.searchsorted(work, work[-1] * np.arange(self.comm.size + 1) / self.comm.size)
        stripe = slice(*cuts[self.comm.rank : self.comm.rank + 2].tolist())
        most_bytes = math.inf if is_forced else MOST_BYTES * len(blocks)
        try:
            if not is_forced and not self.has_large_blocks:
                raise Unsuited("its blocks are too small")
            with self._progress.stage("build"):
                return self._linked(blocks, stripe, most_bytes)
        except Unsuited as unsuited:
            unsuited.tell(self._progress, is_forced)
        check_chain_size(
            self.comm, len(blocks), _USUAL_DEGREE * len(blocks), self.code.layout.words
        )
        return assemble(self.comm, self.code, blocks.part(stripe)[:], self._progress)[0]

    def _linked(self, blocks: BlockKeys, stripe: slice, most_bytes: float) -> Chain:
        comm, code = self.comm, self.code
        links, deadlocks = link(comm, self.search.code, blocks, stripe, most_bytes)
        self._progress.detail(
            f"{len(blocks.sets):,} blocks have {len(blocks.set_starts) - 1:,} distinct sets and "
            f"{len(links.matrices.starts) - 2:,} matrices; the upper variables are "
            f"{first_few([name for name in code.layout.fields if name in blocks.upper], 12)}"
        )
        starts = blocks.indices_of(code.seeds, code.layout)
        starts, weights = comm.route(links.halo.owners(starts), starts, code.weights)
        initial = Weights(starts - links.halo.first, weights / comm.sum(weights.sum()))
        warnings = dropped_rates(comm, code.expander, self._progress)
        keys = blocks.part(stripe)
        chain = Chain(
            code.model, code.layout, keys, links, initial, deadlocks, None, code.stop, warnings
        )
        chain.seen_vanishing = code.expander.seen_vanishing(comm)
        return chain

    def _chosen(self, present: Cut | None) -> Cut:
        """Return the best cut by new walks; or the `present` one, if that is not far worse."""
        ranking = Ranking({}, 0.0)
        with searching_together(self.comm):
            if self.comm.rank == 0:  # unlike nodes might round to different cuts
                sample = walked_states(self.code.expander, self._seeds, self._walk_steps, _SAMPLE)
                ranking = ranked_cuts(self.code, self._footprints, sample, present, self._in_order)
        costs, arcs = self.comm.broadcast(ranking)
        untried = [cut for cut in costs if cut not in self._tried]
        if present is None or (untried and _WORTH_CHANGING * costs[untried[0]] <= costs[present]):
            cut = untried[0]
        else:
            cut = present
        self._is_promising = self.unfolding * costs[cut] < _HOPELESS * arcs
        self._expected_effort = FIRST_REVIEW + _ALLOWED_PER_ENTRY * costs[cut]
        return cut

    def _begun(self, cut: Cut) -> BlockSearch:
        model = self.code.model
        events = merged(event_of(model, footprint, cut) for footprint in self._footprints)
        events.insert(0, moving_event(model, self.code.stop, cut))
        self._tried.add(cut)
        return BlockSearch(self.comm, EventCode(self.code.expander, events, cut), self._seeds)
