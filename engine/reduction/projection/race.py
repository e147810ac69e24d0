"""The whole chain or a region of it? Neither size is known beforehand, so they are found in turn.

The search for all states, which is cheap for each, keeps far ahead of the region. So if it ends
first the region has cost little, and otherwise it has cost about as much as the region.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from sojourn.core.errors import ConvergenceError, InputError, LimitError
from sojourn.engine.job import Job
from sojourn.statespace.chain import Chain, ReadyModel
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.engine.reduction.projection.rounds import Demand, Projection
    from sojourn.statespace.generator.generate import Compiled, Watcher

WHOLE_STATES = 100_000
"""A chain of fewer stays whole, which gives its mean and all its quantiles."""
WHOLE_PASSAGE_STATES = 2_500_000
"""Likewise, unless it is infinite, for its chance of arriving. That takes about a second."""
_LEAD, _LEAD_IN_SIGHT = 64, 6
"""States of the whole for each of the next region, or for each that the last should have."""


class _RegionWins(Exception):
    """Ends the search for all states."""


def may_project(model: Model) -> bool:
    """Whether this is a CTMC whose states have yet to be found."""
    is_ready = isinstance(model, ReadyModel) or model.source.stored is not None
    return not (is_ready or model.is_semi_markov or model.has_choices)


def whole_or_region(
    job: Job, whole: Callable[[], Chain], demand: Callable[[], Demand], is_passage: bool = False
) -> Chain | Projection:
    """Return what `whole` generates, or else a projection that meets the demand. Collective."""
    winner: Projection | None = None

    def rival(generate: Callable[[Watcher], Chain]) -> Chain:
        nonlocal winner
        found = _Race(job, demand, WHOLE_PASSAGE_STATES * is_passage).run(generate)
        winner = None if isinstance(found, Chain) else found
        return found if isinstance(found, Chain) else found.chain

    job.rival = rival
    try:
        chain = whole()
    finally:
        job.rival = None
    return winner or chain


class _Race:
    def __init__(self, job: Job, demand: Callable[[], Demand], head_start: int) -> None:
        """`head_start` is the states that the search finds before a finite model gets a region."""
        self.job, self.demand, self._head_start = job, demand, head_start
        self.code: Compiled | None = None
        self.has_failed = self._suffices = False
        self._far_fault = ""
        """An error in a state of an infinite chain, which the region may never meet."""
        self._projection: Projection | None = None
        self._stuck: LimitError | None = None

    def projection(self) -> Projection:
        from sojourn.engine.reduction.projection.rounds import Projection

        assert self.code is not None
        self._projection = self._projection or Projection(self.job, self.code, self.demand())
        return self._projection

    def run(self, generate: Callable[[Watcher], Chain]) -> Chain | Projection:
        try:
            return generate(self.watch)
        except _RegionWins:
            pass
        except LimitError:
            if self.code is None or self.has_failed:
                raise
            self.job.progress.note("the whole chain is too large; trying the likely states")
        except InputError as error:
            if self.code is None or not self.code.endless_variables(self.job.comm):
                raise
            # The region may be the one that met the fault, halfway through its growth.
            self._far_fault, self._projection, self._suffices = str(error), None, False
        return self._won()

    def watch(self, code: Compiled, states: int, is_complete: bool) -> float:
        """A `Watcher` of the search for all states."""
        if code.model.watched or self.has_failed:  # ends of the passage may have been eliminated
            return math.inf
        self.code, comm = code, self.job.comm
        if states < (least := max(WHOLE_STATES, _LEAD_IN_SIGHT * comm.sum(len(code.seeds)))):
            return least
        is_new, projection = self._projection is None, self.projection()
        if projection.is_alone or (is_new and not is_complete and code.endless_variables(comm)):
            raise _RegionWins
        if states < self._head_start:
            self._projection = None if is_complete else projection
            return self._head_start
        try:
            while states >= (needed := self._lead()):
                if self._suffices or self._stuck:
                    if is_complete and (self._stuck or projection.lacks_digits):
                        break
                    raise _RegionWins
                self._do_round()
        except LimitError, ConvergenceError:
            self.has_failed, needed = True, math.inf
        if is_complete or self.has_failed:
            self._projection = None
        return needed

    def _do_round(self) -> None:
        from sojourn.engine.reduction.projection.rounds import Stuck

        try:
            self._suffices = self.projection().suffices()
        except Stuck as error:
            self._stuck = error

    def _lead(self) -> float:
        """Return how many states the whole must be known to have, for the region to go on."""
        projection = self.projection()
        if self._stuck or (self._suffices and projection.lacks_digits):
            return _LEAD * projection.region.states
        if self._suffices:
            return 0.0
        expected = max(projection.growth * projection.region.states, projection.next_states)
        return min(_LEAD * projection.next_states, _LEAD_IN_SIGHT * expected)

    def _won(self) -> Projection:
        if self._stuck:
            raise self._stuck
        projection = self.projection()
        projection.is_alone = True
        if not self._suffices:
            projection.finish()
        projection.save()
        if self._far_fault:
            self.job.progress.warn(f"{self._far_fault}; that state is too unlikely to matter")
        return projection
