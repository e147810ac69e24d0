"""The whole chain or a region of it? Neither size is known beforehand, so they are found in turn.

The search for all states, which is cheap for each, keeps far ahead of the region. So if it ends
first the region has cost little, and otherwise it has cost about as much as the region.

Blocks may count billions of states at once, and solve each for less than a region does. Against
them the region goes on only while it is expected to be quicker, or has cost next to nothing.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.engine.costs import COSTS
from sojourn.engine.job import Job
from sojourn.statespace.chain import Chain
from sojourn.statespace.generator.generate import Search

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.demands import Demand
    from sojourn.engine.reduction.projection.growth import Projection

WHOLE_STATES = 100_000
"""A chain of fewer states stays whole, which gives its mean and all its quantiles."""
WHOLE_PASSAGE_STATES = 2_500_000
"""A passage's finite chain stays whole up to this size, for its chance of arriving. Counting so
many states takes about a second."""
_LEAD = 64
"""The states that the search must have found for each one of the next region."""
_LEAD_IN_SIGHT = 6
"""The states that the search must have found for each one expected of the final region."""
_STAKE = 0.015
"""The share of the time of a chain of blocks that may go to a region with no end in sight."""
_MANY_STEPS = 1e6
"""Beyond so many, more steps do not change what a region costs relative to the whole."""


def whole_or_region(job: Job, search: Search, demand: Callable[[], Demand]) -> Chain | Projection:
    """Return the chain that `search` finds, or else a region that may yet grow. Collective."""
    race = _Race(job, search, demand)
    try:
        if not race.region_wins():
            if search.has_blocks:
                search.finish()  # if the whole is refused here, the region is not begun again
            race.region = None
            return search.chain()
    except LimitError:
        if race.has_region_failed:
            raise
        job.progress.detail("the whole chain is too large; trying the likely states")
    except InputError as error:
        if not search.code.endless_variables(job.comm):
            raise
        # The region may be the one that met the fault, halfway through its growth.
        race.region = None
        race.projection().finish()
        job.progress.warn(f"{error}; that state is too unlikely to matter")
    return race.projection()


class _Race:
    """A search for all states, and a region that gets a round whenever the search is far ahead."""

    def __init__(self, job: Job, search: Search, demand: Callable[[], Demand]) -> None:
        self.job, self.search, self.demand = job, search, demand
        self.region: Projection | None = None
        self.has_region_failed = False

    def projection(self) -> Projection:
        from sojourn.engine.planning.stepping import scout
        from sojourn.engine.reduction.projection.growth import Projection

        self.region = self.region or Projection(self.job, self.search.code, self.demand(), scout)
        return self.region

    def region_wins(self) -> bool:
        search, comm = self.search, self.job.comm
        if not self._finds(max(WHOLE_STATES, _LEAD_IN_SIGHT * comm.sum(len(search.code.seeds)))):
            return False
        region = self.projection()
        if region.is_alone or (not search.is_complete and search.code.endless_variables(comm)):
            return True
        if not self._finds(WHOLE_PASSAGE_STATES * region.demand.prefers_whole):
            return False
        while self._gives_turn(region):
            if region.is_sufficient or region.stuck:
                # Blocks may have counted far more states than those digits are worth.
                wants_more = region.stuck or (region.lacks_digits and not search.has_blocks)
                return not (search.is_complete and wants_more)
            try:
                region.do_round()
            except LimitError, ConvergenceError:
                self.has_region_failed = True
                break
        return False

    def _finds(self, states: float) -> bool:
        """Let the search go on until it has so many states, and say if there are."""
        while self.search.states < states and not self.search.is_complete:
            self.search.advance(states)
        return self.search.states >= states

    def _gives_turn(self, region: Projection) -> bool:
        """Let the search go on until it is far enough ahead of the region, and say if it is."""
        search, over_arcs = self.search, _lead(region, False)
        if not self._finds(over_arcs):
            return False
        while search.has_blocks and search.states < (over_blocks := _lead(region, True)):
            if search.is_complete:
                return False
            if search.work >= over_arcs:  # these blocks are found no faster than states
                break
            search.advance(min(over_blocks, 2 * search.states))
        return True


def _lead(region: Projection, has_blocks: bool) -> float:
    """Return how many states the whole must be known to have, for the region to go on."""
    if region.stuck or (region.is_sufficient and region.lacks_digits):
        return _LEAD * region.states
    if region.is_sufficient:
        return 0.0
    blind = _dearness(region.steps) / _STAKE if has_blocks else _LEAD
    expected = max(region.growth * region.states, region.next_states)
    return min(blind * region.next_states, least_gain(region.steps, has_blocks) * expected)


def least_gain(steps: float, has_blocks: bool) -> float:
    """Return how many times a region's states the whole must have, for the region to pay."""
    return max(_dearness(steps) if has_blocks else 0.0, _LEAD_IN_SIGHT)


def _dearness(steps: float) -> float:
    """Return the time for a state of a region, over that for one of a chain of blocks."""
    steps = min(steps, _MANY_STEPS)
    return COSTS.region_state.of(steps) / COSTS.block_state.of(steps)
