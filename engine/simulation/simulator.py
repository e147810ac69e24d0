"""The driver of the kernel in `paths`: it hands over batches of paths, and serves each stop."""

import numpy as np

from sojourn.core.errors import InputError, LimitError
from sojourn.engine.job import Job
from sojourn.engine.quantities import Sampling
from sojourn.engine.simulation import paths
from sojourn.engine.simulation.confidence import check_samples
from sojourn.engine.simulation.dynamics import Dynamics, ModelDynamics
from sojourn.engine.simulation.empirical import SIMULTANEOUS
from sojourn.engine.simulation.paths import PathBatch, Position
from sojourn.engine.simulation.starts import StartSampler
from sojourn.engine.simulation.streams import next_uniform, seed_key
from sojourn.statespace.compiler.convention import CULPRIT, DROPPED, FAILED, FULL, INFO_SIZE
from sojourn.statespace.rowset import new_row_set

_MOST_ARCS = 1 << 24
"""Out of one state."""
_MOST_TRAPPED = 1 << 21
"""The states that are remembered to lead to no target."""
_STEPS_PER_CALL = 1 << 19
"""The kernel then pauses, so that progress is shown and signals get through."""
_NO_LIMIT = 1 << 62
_NO_TIMES = np.empty(0)


class Simulator:
    """Follows this rank's paths of one run. A path is known by its number, below `samples`."""

    def __init__(
        self, job: Job, dynamics: Dynamics, starts: StartSampler, sampling: Sampling
    ) -> None:
        check_samples(sampling.samples)
        self.job, self.dynamics, self.starts = job, dynamics, starts
        self.samples, self.key = sampling.samples, seed_key(sampling.seed)
        self.trapped = new_row_set(_MOST_TRAPPED, dynamics.words)
        """States from which no target can be reached."""
        self.times_returns = False
        """Whether any path so far has set out from a target."""
        self._info = np.zeros(INFO_SIZE, np.int64)
        self._moves = dynamics.new_moves(4 * dynamics.room + 1, self._info)

    def follow(
        self,
        numbers: np.ndarray,
        starts: np.ndarray,
        span: tuple[float, float],
        step_limit: int = _NO_LIMIT,
        times: np.ndarray = _NO_TIMES,
    ) -> PathBatch:
        """Follow each path to its end or a limit. `span` is the least and the last time."""
        dynamics, count = self.dynamics, len(numbers)
        sums = paths.empty_sums(len(dynamics.rules.functions), len(times))
        results = np.empty(count, np.int8), np.empty(count), np.empty(count, np.int64)
        numbers, starts = np.ascontiguousarray(numbers), starts.copy()
        least, last = (float(time) * SIMULTANEOUS for time in span)
        limits = least, last, step_limit, times * SIMULTANEOUS
        batch = PathBatch(self.key, self.trapped, numbers, starts, *limits, sums, *results)
        cursor = np.zeros(paths.CURSOR_SIZE, np.int64)
        cursor[paths.STEPS] = -1
        state = np.empty((1, dynamics.words), np.int64)
        stream, clock = np.zeros(2, np.uint64), np.zeros(1)
        while True:
            cursor[paths.STEPS_LEFT] = _STEPS_PER_CALL
            at = Position(state, stream, clock, cursor, self._moves)
            status = paths.walk(dynamics.rules, dynamics.delays.program, at, batch)
            if status == 0:
                self.times_returns |= bool(cursor[paths.RETURNS])
                return batch
            self._handle_stop(status, at)
            self.report(int(numbers[cursor[paths.PATH]]))

    def report(self, done: int) -> None:
        """Show that so many paths of all ranks are done."""
        self.job.progress.advance(done, self.samples, "paths")

    def _handle_stop(self, status: int, at: Position) -> None:
        """Remove what stopped the kernel, or raise it as an error."""
        dynamics, key = self.dynamics, at.state[0]
        name, state = dynamics.name, dynamics.describe(key)
        if status == paths.NO_DELAY:
            dynamics.delays.tabulate(int(at.cursor[paths.TAG]), key)
        elif status == FULL:
            if len(self._moves.rates) >= _MOST_ARCS:
                raise LimitError(f"{name}: {state} has more than {_MOST_ARCS:,} transitions")
            self._moves = dynamics.new_moves(4 * len(self._moves.rates), self._info)
        elif status == paths.IMMEDIATE_LOOP:
            assert isinstance(dynamics, ModelDynamics)
            # Solving for where the immediate moves end also finds a timeless trap.
            ends, chances = dynamics.expander.tangible(at.state, np.ones(1))
            sums = chances.cumsum()
            at.state[0] = ends[np.searchsorted(sums[:-1], next_uniform(at.stream) * sums[-1])]
        elif status == FAILED:
            assert isinstance(dynamics, ModelDynamics)
            raise dynamics.native.failure(key, int(self._info[CULPRIT]))
        elif status == paths.NO_VALUE:
            dynamics.check_values(key)
            raise InputError(f"{name}: a measure is not finite in {state}")
        elif status == paths.INFINITE_RATE:
            raise InputError(f"{name}: the total rate is not finite in {state}")
        elif status == paths.TIMELESS:
            raise LimitError(
                f"{name}: timeless trap: no time passed in the {paths.MOST_ZERO_DELAYS:,} "
                f"transitions that led to {state}; give one of them a delay, or a way out"
            )

    def warn_of_dropped_arcs(self) -> None:
        """Name a command whose rate was not positive on some rank's path. Collective."""
        if dropped := self.job.comm.max(self._info[DROPPED]):
            assert isinstance(self.dynamics, ModelDynamics)
            place = self.dynamics.native.commands[dropped - 1].place
            self.job.progress.warn(f"{place}: transitions of rate or weight 0 or less were dropped")
