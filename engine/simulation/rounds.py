"""Following passages to their ends, round by round, and deciding when to stop waiting for them.

Paths run under a common limit on steps. For those that reach it, we look for a proof that they
never arrive, or else raise the limit, and run them again. Every decision rests on whole rounds,
which are the same on any number of ranks.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.distributions.distribution import Trapped
from sojourn.engine.simulation.dynamics import ARRIVED, ModelDynamics
from sojourn.engine.simulation.empirical import KEPT, ArrivalCounter, Empirical
from sojourn.engine.simulation.paths import CENSORED, UNFINISHED, PathBatch
from sojourn.engine.simulation.simulator import Simulator
from sojourn.engine.simulation.traps import frozen_trap, search_for_traps
from sojourn.statespace.compiler.convention import INFO_SIZE
from sojourn.statespace.expressions import apply

_FIRST_ROUND = 64  # paths
_LARGEST_ROUND = 1 << 19  # paths
_FIRST_LIMIT = 1 << 10  # steps of a path
_GROWTH = 4  # the factor by which that limit is raised
_LONG_RUN = 5e9  # steps on one rank, from which the user is told
_PILOT_PATHS = 16  # those that are sent far ahead
_MOST_SEEDS = 1 << 12  # unfinished paths around which a trap is sought
_LARGEST_SEARCH = 1 << 20  # states
_MOST_CONDITIONS = 32  # frozen traps, each of which is compiled into the passage's ends


class Patience(NamedTuple):
    """How long the paths of a passage are followed."""

    least_time: float = 0.0
    """No path is given up before this time."""
    last_time: float = math.inf
    """All paths are cut off here. Without one, those that seem endless are given up aloud."""
    effort: int = 1 << 26
    """The steps that are spent freely on paths that may never end; fewer if the model is long."""


def _rounds(samples: int) -> Iterator[range]:
    """Small rounds come first, so that little is wasted while the step limit is found."""
    done = 0
    while done < samples:
        end = max(8 * done, _FIRST_ROUND) if done < KEPT else done + min(done, _LARGEST_ROUND)
        yield range(done, min(end, samples))
        done = end


class Rounds:
    """The rounds of one run of passages. All methods are collective."""

    def __init__(self, simulator: Simulator, patience: Patience) -> None:
        self.simulator, self.patience = simulator, patience
        self.comm, self.progress = simulator.job.comm, simulator.job.progress
        self.samples, self.step_limit = simulator.samples, _FIRST_LIMIT
        self.trap: str | None = None
        """A state that was proved to lead to no target."""
        self.steps = 0
        """The timed transitions of the paths that have ended."""
        self._effort = patience.effort // max(1, simulator.dynamics.room // 16)
        self._begun = self._ended = self._longest = self._conditions = 0
        self._had_pilot_run = self._given_up = self._announced = False

    def run(self) -> tuple[Empirical, int]:
        """Follow all paths. Return the distribution of their times, and their number of steps."""
        comm, counter = self.comm, ArrivalCounter(self.comm)
        counts, earliest = np.zeros(UNFINISHED + 1, np.int64), math.inf
        for paths in _rounds(self.samples):
            self._begun = paths.stop
            numbers = np.arange(paths.start + comm.rank, paths.stop, comm.size)
            outcomes, clocks = self._round(numbers)
            counter.add(clocks[outcomes == ARRIVED])
            counts += np.bincount(outcomes, minlength=len(counts))
            earliest = min(earliest, clocks[outcomes == UNFINISHED].min(initial=math.inf))
            self.simulator.report(paths.stop)
        censored, unfinished = comm.sum(counts)[[CENSORED, UNFINISHED]].tolist()
        horizon = self.patience.last_time if censored else comm.min(earliest)
        self.simulator.warn_of_dropped_arcs()
        if self.trap:
            self.progress.warn(
                Trapped(f"some paths never arrive: no target can be reached from {self.trap}")
            )
        if unfinished:
            self.progress.warn(
                f"{unfinished:,} of {self.samples:,} paths were given up after {self.step_limit:,} "
                f"or more transitions, and may never arrive; the result ends at t = {horizon:g}, "
                "which all of them had passed. To go further, ask for later `times`"
            )
        return counter.finish(self.samples, censored + unfinished, horizon), self.steps

    def _round(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outcomes and last times of this rank's paths, whose numbers rise."""
        comm, waiting = self.comm, np.arange(len(numbers))
        starts = self.simulator.starts.draw(self.simulator.key, numbers)
        outcomes, clocks = np.empty(len(numbers), np.int8), np.empty(len(numbers))
        while True:
            batch = self._follow(numbers[waiting], starts[waiting], self.step_limit)
            outcomes[waiting], clocks[waiting] = batch.outcomes, batch.clocks
            late = batch.outcomes == UNFINISHED
            waiting, steps = waiting[late], batch.steps[~late]
            unfinished, ended, work = comm.sum(np.array([len(waiting), len(steps), steps.sum()]))
            self._ended, self.steps = self._ended + int(ended), self.steps + int(work)
            self._longest = max(self._longest, comm.max(steps.max(initial=0)))
            self._announce()
            if not unfinished:
                break
            seeds = self._earliest(numbers[waiting], batch.states[late], _MOST_SEEDS)[1]
            if self._prove_lost(seeds, min(16 * self.step_limit, _LARGEST_SEARCH)):
                continue
            if not self._had_pilot_run and not self._worth_more_steps():
                pilots = self._earliest(numbers[waiting], starts[waiting], _PILOT_PATHS)
                if self._pilot_run(*pilots):
                    continue
            if self._given_up:
                break
            if self._worth_more_steps():
                self.step_limit *= _GROWTH
            else:
                self._given_up = True  # one more pass takes every path past the least time
        return outcomes, clocks

    def _announce(self) -> None:
        """Say so, once, if the run is going to be long."""
        so_far = self.steps + (self._begun - self._ended) * self.step_limit
        projected = so_far / self._begun * self.samples
        if projected > _LONG_RUN * self.comm.size and not self._announced:
            self._announced = True
            self.progress.note(
                f"these paths need at least {projected:.0e} transitions in all; fewer `samples`, "
                "earlier `times` or `method='auto'` may be much quicker"
            )

    def _follow(self, numbers: np.ndarray, starts: np.ndarray, limit: int) -> PathBatch:
        span = self.patience.least_time if self._given_up else -1.0, self.patience.last_time
        with self.comm.together():
            return self.simulator.follow(numbers, starts, span, limit)

    def _earliest(
        self, numbers: np.ndarray, states: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give every rank the paths with the lowest numbers."""
        numbers, states = map(self.comm.gather_arrays, (numbers[:count], states[:count]))
        order = np.argsort(numbers)[:count]
        return numbers[order], states[order]

    def _worth_more_steps(self) -> bool:
        if self.patience.last_time < math.inf:
            return True
        cost = (self._begun - self._ended) / self._begun * _GROWTH * self.step_limit  # per sample
        is_cheap = cost <= max(self._effort / self.samples, self.steps / max(self._ended, 1))
        still_ending = self.step_limit < min(_GROWTH * self._longest, self._effort // _PILOT_PATHS)
        return is_cheap or still_ending

    def _pilot_run(self, numbers: np.ndarray, starts: np.ndarray) -> bool:
        """Send a few paths far ahead, to see if they end. Return whether they found a trap."""
        comm, self._had_pilot_run = self.comm, True
        mine = slice(comm.rank, None, comm.size)
        batch = self._follow(numbers[mine], starts[mine], self._effort // _PILOT_PATHS)
        late = batch.outcomes == UNFINISHED
        self._longest = max(self._longest, comm.max(batch.steps[~late].max(initial=0)))
        seeds = self._earliest(numbers[mine][late], batch.states[late], _PILOT_PATHS)[1]
        found = len(seeds) > 0 and self._prove_lost(seeds, _LARGEST_SEARCH)
        if found:  # the way into this trap may be long, and there may be others
            self._longest = max(self._longest, self._effort // _PILOT_PATHS)
        return found

    def _prove_lost(self, seeds: np.ndarray, budget: int) -> bool:
        """Return whether a new closed set without a target is found around these states."""
        simulator, dynamics = self.simulator, self.simulator.dynamics
        if not isinstance(dynamics, ModelDynamics):
            return False  # every state of an absorbing chain can arrive
        known = simulator.trapped.size[0]
        moves = dynamics.new_moves(4 * dynamics.room + _MOST_SEEDS, np.zeros(INFO_SIZE, np.int64))
        proved = search_for_traps(dynamics.rules, simulator.trapped, moves, seeds, budget)
        found = seeds[proved][:1] if simulator.trapped.size[0] > known else seeds[:0]
        # Even after a search has succeeded, one condition may stand for many such traps.
        for seed in seeds[: 4 if self._conditions < _MOST_CONDITIONS else 0]:
            if condition := frozen_trap(dynamics, seed):
                dynamics.end_at(dynamics.target, apply("or", dynamics.avoid, condition))
                found, self._conditions = seed[None], self._conditions + 1
                break
        if len(found) and not self.trap:
            self.trap = dynamics.describe(found[0])
        return len(found) > 0
