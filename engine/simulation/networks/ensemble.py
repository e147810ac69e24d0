"""Independent replications, shared among the ranks, and what they see in a window of steps.

A timing counts in the window in which it ends. At equilibrium those have the same law as the ones
that begin there, and none is cut off. A replication depends on the seed and its own number alone,
and sums over them are taken in order, so the number of ranks changes nothing.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.jit import kernel
from sojourn.engine.job import Job
from sojourn.engine.simulation.empirical import ArrivalCounter, Empirical
from sojourn.engine.simulation.networks.blueprint import Blueprint
from sojourn.engine.simulation.networks.replication import Replication

MOST_NODES = 1 << 22
"""The jobs, tasks and timings that all replications together may hold. They take 600 MB."""
_FIRST_SLICE = 1 << 18
"""The steps of all replications between two meetings of the ranks, early in a window."""
_LONGEST_SLICE = 1 << 22
"""The most steps between two meetings."""
_SHARES = 1 / (1 + np.exp(-np.linspace(-12, 12, 97)))
"""The quantiles of the window before, at which replications are compared."""
_RATIOS = np.exp2(np.arange(-80, 81) / 2)
"""Further times at which they are compared, as multiples of a window's unit."""
_SETTINGS = (
    "number",
    "kept_share",
    "warm_up",
    "warm_up_events",
    "warm_up_time",
    "unit",
    "grid",
    "_orders",
)
"""The attributes of a window that a checkpoint keeps, under these names."""
_OPEN = ("ended", "through", "powers", "outlasted", "offers")
"""A checkpoint's names for the sums of the part under way."""

Arrays = Mapping[str, np.ndarray]


class Crowded(LimitError):
    """The simulated networks hold more than memory allows."""


class Tally(NamedTuple):
    """Sums over a stretch of steps. Each has a row for each replication."""

    ended: np.ndarray
    through: np.ndarray
    """By time of the window's grid, the timings that took no longer."""
    powers: np.ndarray
    """By order, of the finite durations in the window's unit."""
    outlasted: np.ndarray
    """The timings that took longer than the warm-up."""
    offered: np.ndarray
    refused: np.ndarray
    span: np.ndarray
    area: np.ndarray
    square_area: np.ndarray

    @classmethod
    def total(cls, parts: Sequence[Tally]) -> Tally:
        """Add up consecutive stretches."""
        return cls(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))

    @property
    def queues(self) -> np.ndarray:
        """By replication and handling, the mean number of jobs."""
        return self.area / np.maximum(self.span, np.finfo(float).tiny)[:, None]

    @property
    def queue_variances(self) -> np.ndarray:
        """By handling, the variance of its jobs over time and replications. It is never 0."""
        span = max(self.span.sum(), np.finfo(float).tiny)
        means, squares = self.area.sum(axis=0) / span, self.square_area.sum(axis=0) / span
        return np.maximum(squares - means**2, 1e-12 * (1 + squares))

    @property
    def memories(self) -> np.ndarray:
        """By handling, the share of the stretch that is worth one independent look at its queue."""
        return self.queues.var(axis=0, ddof=1) / self.queue_variances


class Ensemble:
    """Independent runs of one network, each on one rank. All methods are collective."""

    def __init__(self, job: Job, blueprint: Blueprint, size: int, seed: int) -> None:
        self.job, self.blueprint, self.size, self.steps = job, blueprint, size, 0
        comm = job.comm
        self.numbers = range(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)
        with comm.together():
            self.own = [Replication(blueprint.floor(seed, number)) for number in self.numbers]

    def gathered(self, rows: list) -> list:
        """Join the ranks' lists, which have an item for each of their replications."""
        return [row for theirs in self.job.comm.gather_objects(rows) for row in theirs]

    def count(self, name: str) -> int:
        """Add up one of the `records.COUNTERS` over all replications."""
        return int(self.job.comm.sum(sum(run.count(name) for run in self.own)))

    def advance(self, steps: int, kept_share: float) -> list[np.ndarray]:
        """Take each replication further, and return the durations that this rank's have seen."""
        comm, self.steps = self.job.comm, self.steps + steps
        with comm.together():
            durations = [run.advance(self.steps, kept_share) for run in self.own]
        self.job.progress.advance(self.count("events"), None, "events")
        if comm.sum(sum(run.nodes_in_use for run in self.own)) > MOST_NODES:
            jobs = np.sum(self.gathered([run.jobs for run in self.own]), axis=0)
            cause = "too many timings are under way at once, as they hardly ever end"
            if jobs.sum() > MOST_NODES / 4:
                station = self.blueprint.visits[jobs.argmax()][0]
                cause = f"'{station.name}' has come to hold {jobs.max() // self.size:,} jobs"
            raise Crowded(f"the simulation has no more room: {cause}")
        return durations


@kernel
def _count_durations(
    durations: np.ndarray, grid: np.ndarray, unit: float, counts: np.ndarray, powers: np.ndarray
) -> None:
    """Count each finite one at the first time of the grid that is no less, and add its powers."""
    for duration in durations:
        if duration < math.inf:
            at, left = 0, len(grid)
            while left > 1:  # a bisection without a branch to mispredict
                half = left >> 1
                at, left = at + half * (grid[at + half - 1] < duration), left - half
            counts[at] += 1
            power = 1.0
            for order in range(len(powers)):
                power *= duration / unit
                powers[order] += power


def _offers(run: Replication) -> np.ndarray:
    return np.array([run.count("offered"), run.count("refused")])


class Window:
    """The timings of a stretch of steps, all before which was warm-up. Methods are collective."""

    def __init__(
        self,
        ensemble: Ensemble,
        earlier: Empirical | None,
        orders: int,
        kept_share: float,
        number: int = 0,
    ) -> None:
        """`earlier` shows at which times to compare replications. `orders` is of the moments."""
        self.kept_share, self.number = kept_share, number
        self.ensemble, self.warm_up, self._orders = ensemble, ensemble.steps, orders
        self.parts: list[Tally] = []
        self.warm_up_events = ensemble.count("events")
        self._began = [run.now for run in ensemble.own]
        self.warm_up_time = min(ensemble.gathered(self._began))
        self._counter = ArrivalCounter(ensemble.job.comm)
        seen = [earlier.time_of(share * earlier.arrived) for share in _SHARES] if earlier else [0.0]
        self.unit = seen[-1] or self.warm_up_time or 1.0
        self.grid = np.unique([0.0, *seen, *(self.unit * _RATIOS), np.finfo(float).max])
        self._open = self._new_part()
        """By replication, the `_OPEN` sums of the part under way, and the offers before it."""

    def extend(self, parts: int, steps: int, pause: Callable[[Window], None]) -> None:
        """Go on until the window has so many parts, of so many steps each. `pause` may save it."""
        ensemble = self.ensemble
        while len(self.parts) < parts:
            last = self.warm_up + (len(self.parts) + 1) * steps
            so_far = (ensemble.steps - self.warm_up) * ensemble.size
            length = min(max(so_far, _FIRST_SLICE), _LONGEST_SLICE) // ensemble.size
            found = ensemble.advance(min(length, last - ensemble.steps), self.kept_share)
            for at, durations in enumerate(found):
                added = self._sums(durations, self._began[at])
                self._open[at][:4] = map(np.add, self._open[at], added)
            durations = np.concatenate([np.empty(0), *found])
            self._counter.add(durations[durations < math.inf])
            if ensemble.steps == last:
                self._close_part()
            pause(self)

    def _new_part(self) -> list[list]:
        return [[*self._sums(np.empty(0), 0.0), _offers(run)] for run in self.ensemble.own]

    def _close_part(self) -> None:
        rows = [
            (*sums, *(_offers(run) - before), *run.take_occupancy())
            for run, (*sums, before) in zip(self.ensemble.own, self._open, strict=True)
        ]
        self.parts.append(Tally(*map(np.array, zip(*self.ensemble.gathered(rows), strict=True))))
        self._open = self._new_part()

    def state(self) -> tuple[dict[str, np.ndarray], list[dict[str, np.ndarray]]]:
        """Return what all ranks know alike, and what goes with each of this rank's replications."""
        shared = {name: np.array(getattr(self, name)) for name in _SETTINGS} | self._counter.state()
        for at, name in enumerate(Tally._fields):
            shared[name] = np.array([part[at] for part in self.parts])
        return shared, [
            run.state() | dict(zip(_OPEN, sums, strict=True)) | {"began": np.array(began)}
            for run, sums, began in zip(self.ensemble.own, self._open, self._began, strict=True)
        ]

    def restore(self, shared: Arrays, own: Sequence[Arrays]) -> None:
        """Put the window and its replications back to a `state`."""
        vars(self).update({name: shared[name].tolist() for name in _SETTINGS}, grid=shared["grid"])
        self._counter.restore(shared)
        self.parts = list(map(Tally, *(shared[name] for name in Tally._fields)))
        self._open = [[state[name] for name in _OPEN] for state in own]
        self._began = [float(state["began"]) for state in own]
        for run, state in zip(self.ensemble.own, own, strict=True):
            run.restore(state)
        self.ensemble.steps = self.ensemble.count("steps") // self.ensemble.size

    def _sums(self, durations: np.ndarray, warm_up_time: float) -> list:
        """Return one replication's first four fields of a `Tally`."""
        counts, powers = np.zeros(len(self.grid), np.int64), np.zeros(self._orders)
        _count_durations(durations, self.grid, self.unit, counts, powers)
        outlasted = np.count_nonzero((durations > warm_up_time) & (durations < math.inf))
        return [len(durations), counts.cumsum(), powers, outlasted]

    @property
    def tally(self) -> Tally:
        """The sums over all finished parts."""
        return Tally.total(self.parts)

    def halves(self) -> tuple[Tally, Tally]:
        """Return the sums over the earlier and over the later half of the parts."""
        half = len(self.parts) // 2
        return Tally.total(self.parts[:half]), Tally.total(self.parts[half:])

    @property
    def timings(self) -> int:
        """The number of timings that have ended and were kept."""
        return int(self.tally.ended.sum())

    def overdue(self) -> int:
        """Count the timings, ended or not, that are longer than the warm-up."""
        runs = zip(self.ensemble.own, self._began, strict=True)
        under_way = self.ensemble.job.comm.sum(sum(run.older_than(age) for run, age in runs))
        return int(self.tally.outlasted.sum() + under_way * self.kept_share)

    def sample(self) -> Empirical:
        """Return the empirical distribution of the kept timings."""
        return self._counter.finish(self.timings)
