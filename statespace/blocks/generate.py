"""From a compiled model to its chain of blocks: choose a cut, search, and link.

The first cut rests on random walks. Whenever a search has grown costly, the states that it has
found are asked for a better one.
"""

import math

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import first_few
from sojourn.core.progress import Progress
from sojourn.statespace.blocks.cuts import Cut, ranked_cuts
from sojourn.statespace.blocks.events import event_of, merged, moving_event
from sojourn.statespace.blocks.firing import EventCode, Unsuited
from sojourn.statespace.blocks.footprints import footprints_of
from sojourn.statespace.blocks.keys import BlockKeys
from sojourn.statespace.blocks.linking import link
from sojourn.statespace.blocks.search import BlockSearch
from sojourn.statespace.blocks.walks import walked_states
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.generator.assembly import Compiled, assemble, dropped_rates
from sojourn.statespace.keys import sort_order
from sojourn.statespace.limits import check_chain_size

_WALK_STEPS = 512
_SAMPLE = 8192
"""The states by which cuts are judged."""
_FIRST_REVIEW = 3_000_000
"""The effort after which a search is first asked for a better cut."""
_REVIEW_SPACING = 4
_WORTH_CHANGING = 3.0
"""How many times cheaper another cut must seem."""
_BLOCK_COST = 16
"""The work of a block beside its states, in states."""
_SMALLEST_BLOCKS = 16
"""The fewest states, in the mean, of blocks that pay."""
_MOST_BYTES = 16
"""The most, for each state, of matrices that pay."""
_USUAL_DEGREE = 8


class BlockGenerator:
    """The search for the blocks of a model, which can be paused. All methods are collective."""

    def __init__(
        self, comm: Comm, code: Compiled, progress: Progress, cut: Cut | None = None
    ) -> None:
        """The `cut` is chosen here, unless it is given."""
        self.comm, self.code, self._progress = comm, code, progress
        self._footprints = footprints_of(code.model)
        seeds = comm.gather_arrays(code.seeds)
        self._seeds, self._tried, self._spent = seeds[sort_order(seeds)], set[Cut](), 0
        self._may_change = cut is None
        if cut is None:
            with comm.together():
                self._walked = walked_states(code.expander, self._seeds, _WALK_STEPS, _SAMPLE)
            cut = next(iter(self._ranked(self._walked)))
        self._begin(cut)

    @property
    def effort(self) -> int:
        """That of all searches so far."""
        return self._spent + self.search.effort

    @property
    def has_large_blocks(self) -> bool:
        """Whether the blocks so far are large enough to pay."""
        return self.search.states >= _SMALLEST_BLOCKS * self.search.blocks

    def do_round(self) -> None:
        """Search on, and perhaps begin again at a better cut."""
        self.search.do_round()
        if self._may_change and self.search.effort >= self._next_review:
            self._review()

    def chain(self, is_forced: bool = True) -> Chain:
        """Link the blocks of a complete search. Unless that `is_forced`, poor ones give arcs."""
        blocks = self.search.found()
        work = blocks.firsts + _BLOCK_COST * np.arange(len(blocks.firsts))
        cuts = np.searchsorted(work, work[-1] * np.arange(self.comm.size + 1) / self.comm.size)
        stripe = slice(*cuts[self.comm.rank : self.comm.rank + 2].tolist())
        most_bytes = math.inf if is_forced else _MOST_BYTES * len(blocks)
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

    def _ranked(self, sample: np.ndarray, also: Cut | None = None) -> dict[Cut, float]:
        """Unlike nodes might round to different cuts, so one rank chooses for all."""
        with self.comm.together():
            costs = {} if self.comm.rank else ranked_cuts(self.code, self._footprints, sample, also)
        return self.comm.broadcast(costs)

    def _begin(self, cut: Cut) -> None:
        model = self.code.model
        events = merged(event_of(model, footprint, cut) for footprint in self._footprints)
        events.insert(0, moving_event(model, self.code.stop, cut))
        self._tried.add(cut)
        self._next_review = _FIRST_REVIEW
        self.search = BlockSearch(
            self.comm, EventCode(self.code.expander, events, cut), self._seeds
        )

    def _review(self) -> None:
        found, present = self.search.found(), self.search.code.upper
        sample = found[np.random.default_rng(0).integers(len(found), size=_SAMPLE)]
        if not self.search.is_complete:
            sample = np.concatenate([sample, self._walked])
        costs = self._ranked(sample, present)
        best = next((cut for cut in costs if cut not in self._tried), present)
        self._next_review = _REVIEW_SPACING * self.search.effort
        if _WORTH_CHANGING * costs[best] < costs[present]:
            self._spent += self.search.effort
            self._begin(best)
