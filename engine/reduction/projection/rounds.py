"""Growing a region, round by round, until so little escapes that the answer has its digits."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.engine.evolution.problem import DIGITS, SMALLEST, negligible
from sojourn.engine.job import FINEST_TOLERANCE, Job
from sojourn.engine.planning.stepping import scout
from sojourn.engine.reduction.projection.scout import Outlook
from sojourn.engine.reduction.projection.trends import Round, explodes, needed_growth
from sojourn.statespace.chain import Chain
from sojourn.statespace.generator.generate import Compiled
from sojourn.statespace.generator.region import Region

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile

_PIECE = "region"
_FIRST_STATES = 200
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 3.0
_DEEP_GROWTH, _DEEP_STATES = 8, 200_000
"""The digits of a negligible value are worth so many times the states, or so many."""
_SAMPLED_TIMES = 200
_MARGIN = 30
"""A round aims so far below what may escape, since a near miss costs another."""


class Demand(Protocol):
    """What a question asks of a region. All methods are collective."""

    times: np.ndarray
    horizon: float
    ceiling: float
    """On what may escape by the horizon."""

    def ends(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        """Mask the states where paths arrive, and those where they are lost."""

    def measures(self, chain: Chain) -> Sequence[np.ndarray]:
        """Return vectors from 0 to 1, whose means should keep their digits."""

    def values(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by time the least value that needs digits, and the least that is worth a search
        even below what is negligible."""

    def extends(self, outlook: Outlook, states: int) -> bool:
        """Move the horizon if it is too early, and say so. May raise `Stuck`."""


class Stuck(LimitError):
    """No region seems to settle the question, although the whole chain might."""


class Projection:
    """All methods are collective."""

    def __init__(self, job: Job, code: Compiled, demand: Demand) -> None:
        self.job, self.demand = job, demand
        self.is_alone = False
        """Whether the whole chain is out of the question."""
        self.lacks_digits = False
        """Whether it has stopped short of the digits of a negligible value."""
        self.growth = math.inf
        """The factor by which the region is expected to grow yet."""
        self._rounds: list[Round] = []
        self._horizon, self._halfway = demand.horizon, 1.0
        self._goal = self._floor = negligible(job.tolerance)
        self._settled_at, self._must_grow = 0, False
        with job.progress.stage("explore"):
            self.region = Region(job.comm, code, job.max_states, job.progress)
            if job.checkpoint:
                job.checkpoint.restore(_PIECE, self._restore)

    def _restore(self, file: CheckedFile) -> None:
        assert self.job.checkpoint is not None
        self.region.restore(file)
        self.is_alone, self._settled_at = file.facts["is_alone"], file.facts["settled_at"]
        self._goal = file.facts["goal"]
        self.job.checkpoint.resumed(f"a region of {self.region.states:,} states")

    def save(self) -> None:
        if self.job.checkpoint:
            facts = {"is_alone": self.is_alone, "settled_at": self._settled_at, "goal": self._goal}
            arrays = {"inner": self.region.inner_values()}
            self.job.checkpoint.save(_PIECE, facts, arrays, supersedes="scout-*")

    @contextmanager
    def own_job(self) -> Iterator[Job]:
        """Yield a job that saves apart from those of other chains, and afterwards not at all."""
        job, checkpoint = replace(self.job), self.job.checkpoint
        with checkpoint.within(f"region-{self.region.name()}") if checkpoint else nullcontext():
            yield job
        job.linear = replace(job.linear, checkpoint=None)

    @property
    def next_states(self) -> float:
        """About the size of the region in the next round."""
        factor = np.clip(1.1 * self.growth, _LEAST_GROWTH, _MOST_GROWTH) if self._must_grow else 1
        return float(factor * self.region.states)

    def finish(self) -> None:
        self.is_alone = True
        while not self.suffices():
            pass

    def suffices(self) -> bool:
        """Do a round, and say if its `chain` will do. Its `outlook` has the bound."""
        if self._must_grow:
            self._grow()
        self._scout()
        demand, times = self.demand, self.demand.times
        times = np.append(times[:: len(times) // _SAMPLED_TIMES + 1], times.max())
        values, sought = demand.values(self.outlook.columns(times))
        if self._asks_for(self._shortfall(times, values)):
            if self.is_alone and self.job.max_states is None and explodes(self._rounds):
                raise self._explosion()
            return False
        if demand.extends(self.outlook, self.region.states):
            return False
        self._settled_at = self._settled_at or self.region.states
        return not self._seeks(sought[-1])

    def confirms(self, values: np.ndarray, sought: np.ndarray) -> bool:
        """Check the region against the answer's `Demand.values`. If it fails, `finish` again."""
        demand, slack = self.demand, 3.0
        if self._asks_for(self._shortfall(demand.times, values) / slack) or self._seeks(
            slack * sought[demand.times.argmax()]
        ):
            demand.ceiling = min(demand.ceiling, max(self._goal, self._floor))
            return False
        return True

    def _shortfall(self, times: np.ndarray, values: np.ndarray) -> float:
        """Return the factor by which too much escapes."""
        tolerance = max(self.job.tolerance, FINEST_TOLERANCE)
        allowed = np.maximum(max(DIGITS, tolerance) * values, self._floor)
        overall = min(tolerance / 10, self.demand.ceiling)
        return max(
            float((self.outlook.escaped(times) / allowed).max()), self._rounds[-1].escaped / overall
        )

    def _seeks(self, value: float) -> bool:
        """Ask for the digits of a value at the last time, if it lacks them and they come cheap."""
        escaped = self.outlook.escaped(self.demand.times.max(keepdims=True))[0]
        shortfall = escaped / max(max(DIGITS, self.job.tolerance) * value, SMALLEST)
        is_dear = self.region.states > max(_DEEP_GROWTH * self._settled_at, _DEEP_STATES)
        self.lacks_digits = shortfall > 1 and is_dear
        return not is_dear and self._asks_for(shortfall)

    def _asks_for(self, shortfall: float) -> bool:
        self._must_grow = shortfall > 1
        if self._must_grow:
            self._goal = max(self._rounds[-1].escaped / shortfall, SMALLEST) / _MARGIN
            expected = self._goal if self._settled_at else max(self._goal, self._floor)
            self.growth = needed_growth(self._rounds, expected)
        return self._must_grow

    def _scout(self) -> None:
        job, demand = self.job, self.demand
        self.chain, rim = self.region.chain()
        ends = demand.ends(self.chain)
        rim &= ~(ends[0] | ends[1])
        accuracy = min(self._floor, demand.ceiling, self._goal if self._settled_at else 1.0) / 100
        name = f"scout-{self.region.name()}" if job.checkpoint else "scout"
        with job.progress.stage("scout"):
            arguments = demand.measures(self.chain), demand.horizon, accuracy, name
            self.outlook = found = scout(job, self.chain, rim, ends, *arguments)
        self._rim = self.chain.keys[rim], found.rim_masses[rim]
        if self._horizon != demand.horizon:
            self._rounds, self._horizon, self._settled_at = [], demand.horizon, 0
        escaped = float(found.escaped(np.array([demand.horizon]))[0])
        stays = found.time_inside, found.time_outside
        self._rounds.append(Round(self.region.states, escaped, *stays, found.rate))

    def _grow(self) -> None:
        comm, region = self.job.comm, self.region
        keys, masses = self._rim
        total, count = comm.sum(np.array([masses.sum(), len(masses)]))
        shares = masses / total if total else np.full(len(masses), 1 / count)
        # Aim at four times the decades, so that the heavy flows are followed before the light.
        escaped, inner = self._rounds[-1].escaped, region.inner
        aim = max(self._goal, 1e-4 * escaped**4)
        least, persists = min(aim / escaped, 0.1) / count, escaped > min(self._halfway, 0.5)
        states, most = self.next_states, 0.9 * (self.job.max_states or math.inf)
        states = min(states, most) if most > 1.1 * region.states else states
        goal = max(inner * states / region.states, _FIRST_STATES)
        del self.chain, self.outlook
        with self.job.progress.stage("explore"):
            region.grow(keys, shares, least, goal, persists)
        self._must_grow = False
        self._halfway = math.sqrt(aim) * math.sqrt(escaped)
        self.save()

    def _explosion(self) -> LimitError:
        last = self._rounds[-1]
        return LimitError(
            f"{self.region.code.model.source.name} seems to explode, that is, to make infinitely "
            f"many transitions before t = {self.demand.horizon:g}: the rates have grown to "
            f"{last.rate:.0e} in {last.states:,} states, and more states no longer keep the "
            "probability from escaping. Limit the rates or the variables, or set `max_states` to "
            "go on up to that size"
        )
