"""Following a round of passages to their ends, and deciding when to stop waiting for them.

Paths run under a common limit on steps. For those that reach it, we look for a proof that they
never arrive, or else raise the limit, and run them again. Every decision rests on whole rounds,
which are the same on any number of ranks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.engine.simulation.dynamics import ModelDynamics
from sojourn.engine.simulation.paths import UNFINISHED, PathBatch, Simulator
from sojourn.engine.simulation.traps import frozen_trap, search_for_traps
from sojourn.statespace.compiler.successors import INFO_SIZE
from sojourn.statespace.expressions import apply

_FIRST_LIMIT, _GROWTH = 1 << 10, 4
_EFFORT = 1 << 26
"""The steps that are spent freely on paths that may never end; fewer if the model is long."""
_LONG_RUN = 5e9
_PILOT_PATHS = 16
_MOST_SEEDS = 1 << 12
_LARGEST_SEARCH = 1 << 20
_MOST_CONDITIONS = 32


class PathEnds(NamedTuple):
    outcomes: np.ndarray
    clocks: np.ndarray


class Rounds:
    """The rounds of one run. With no last time, paths past the least may be left UNFINISHED."""

    def __init__(
        self,
        comm: Comm,
        simulator: Simulator,
        samples: int,
        least_time: float,
        last_time: float | None,
        note: Callable[[str], None],
    ) -> None:
        self.comm, self.simulator, self.samples = comm, simulator, samples
        self.least_time = least_time
        self.last_time = math.inf if last_time is None else last_time
        self.step_limit = _FIRST_LIMIT
        self.trap: str | None = None
        """A state that was proved to lead to no target."""
        self.steps = 0
        """Of the paths that ended."""
        self._effort = _EFFORT // max(1, simulator.dynamics.room // 16)
        self._begun = self._ended = self._longest = self._conditions = 0
        self._had_pilot_run = self._given_up = self._announced = False
        self._note = note

    def run(
        self, numbers: np.ndarray, starts: np.ndarray, report_done: Callable[[int], None]
    ) -> PathEnds:
        """Follow this rank's paths of a round, whose numbers rise. Collective."""
        comm, waiting = self.comm, np.arange(len(numbers))
        outcomes, clocks = np.empty(len(numbers), np.int8), np.empty(len(numbers))
        self._begun += comm.sum(len(numbers))
        while True:
            job = self._run_paths(numbers[waiting], starts[waiting], self.step_limit, report_done)
            outcomes[waiting], clocks[waiting] = job.outcomes, job.clocks
            late = job.outcomes == UNFINISHED
            waiting, steps = waiting[late], job.steps[~late]
            unfinished, ended, work = comm.sum(np.array([len(waiting), len(steps), steps.sum()]))
            self._ended, self.steps = self._ended + int(ended), self.steps + int(work)
            self._longest = max(self._longest, comm.max(steps.max(initial=0)))
            self._announce()
            if not unfinished:
                break
            seeds = self._earliest(numbers[waiting], job.states[late], _MOST_SEEDS)[1]
            if self._prove_lost(seeds, min(16 * self.step_limit, _LARGEST_SEARCH)):
                continue
            if not self._had_pilot_run and not self._worth_more_steps():
                pilots = self._earliest(numbers[waiting], starts[waiting], _PILOT_PATHS)
                if self._pilot_run(*pilots, report_done):
                    continue
            if self._given_up:
                break
            if self._worth_more_steps():
                self.step_limit *= _GROWTH
            else:
                self._given_up = True  # one more pass takes every path past the least time
        return PathEnds(outcomes, clocks)

    def _announce(self) -> None:
        """Say so, once, if the run is going to be long."""
        so_far = self.steps + (self._begun - self._ended) * self.step_limit
        projected = so_far / self._begun * self.samples
        if projected > _LONG_RUN * self.comm.size and not self._announced:
            self._announced = True
            self._note(
                f"these paths need at least {projected:.0e} transitions in all; fewer `samples`, "
                "earlier `times` or `method='auto'` may be much quicker"
            )

    def _run_paths(
        self,
        numbers: np.ndarray,
        starts: np.ndarray,
        limit: int,
        report_done: Callable[[int], None],
    ) -> PathBatch:
        with self.comm.together():
            span = self.least_time if self._given_up else -1.0, self.last_time
            job = self.simulator.passages(numbers, starts, span, limit, report_done)
        return job

    def _earliest(
        self, numbers: np.ndarray, states: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give every rank the paths with the lowest numbers."""
        numbers, states = map(self.comm.gather_arrays, (numbers[:count], states[:count]))
        order = np.argsort(numbers)[:count]
        return numbers[order], states[order]

    def _worth_more_steps(self) -> bool:
        if self.last_time < math.inf:
            return True
        cost = (self._begun - self._ended) / self._begun * _GROWTH * self.step_limit  # per sample
        is_cheap = cost <= max(self._effort / self.samples, self.steps / max(self._ended, 1))
        still_ending = self.step_limit < min(_GROWTH * self._longest, self._effort // _PILOT_PATHS)
        return is_cheap or still_ending

    def _pilot_run(
        self, numbers: np.ndarray, starts: np.ndarray, report_done: Callable[[int], None]
    ) -> bool:
        """Send a few paths far ahead, to see if they end. Return whether they found a trap."""
        comm, self._had_pilot_run = self.comm, True
        mine = slice(comm.rank, None, comm.size)
        job = self._run_paths(
            numbers[mine], starts[mine], self._effort // _PILOT_PATHS, lambda _: report_done(0)
        )
        late = job.outcomes == UNFINISHED
        self._longest = max(self._longest, comm.max(job.steps[~late].max(initial=0)))
        seeds = self._earliest(numbers[mine][late], job.states[late], _PILOT_PATHS)[1]
        found = len(seeds) > 0 and self._prove_lost(seeds, _LARGEST_SEARCH)
        if found:  # the way into this trap may be long, and there may be others
            self._longest = max(self._longest, self._effort // _PILOT_PATHS)
        return found

    def _prove_lost(self, seeds: np.ndarray, budget: int) -> bool:
        """Look for closed sets around these states that hold no target. Collective."""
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
