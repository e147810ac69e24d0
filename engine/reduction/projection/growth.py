"""Growing a region, round by round, until so little escapes that the answer has its digits."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.engine.evolution.problem import DIGITS, SMALLEST, negligible
from sojourn.engine.job import FINEST_TOLERANCE, Job
from sojourn.engine.reduction.projection.demands import Demand, Stuck
from sojourn.engine.reduction.projection.scout import Outlook
from sojourn.engine.reduction.projection.trends import Round, explodes, needed_growth
from sojourn.statespace.chain import Chain
from sojourn.statespace.generator.assembly import Compiled
from sojourn.statespace.generator.region import Region

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile

_PIECE = "region"
_FIRST_STATES = 200
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 3.0
"""The factor by which a region grows in one round."""
DEEP_GROWTH = 8
"""The digits of a negligible value are worth so many times the states that the others took."""
DEEP_STATES = 200_000
"""The digits of a negligible value are worth this many states in any case."""
_SAMPLED_TIMES = 200
_MARGIN = 30
"""A round aims so far below what may escape, since a near miss costs another."""


class Projection:
    """A region that grows until it meets a demand. All methods are collective."""

    chain: Chain
    outlook: Outlook
    """The region of the last round, and the bound on what escapes from it."""

    def __init__(
        self, job: Job, code: Compiled, demand: Demand, scout: Callable[..., Outlook]
    ) -> None:
        """`scout` follows the probability to a region's rim, by the method that is quickest."""
        self.job, self.demand, self.scout = job, demand, scout
        self.is_sufficient = False
        """Whether the region of the last round meets the demand."""
        self.stuck: Stuck | None = None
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

    def _save(self) -> None:
        if self.job.checkpoint:
            facts = {"is_alone": self.is_alone, "settled_at": self._settled_at, "goal": self._goal}
            arrays = {"inner": self.region.inner_values()}
            self.job.checkpoint.save(_PIECE, facts, arrays, supersedes="scout-*")

    @property
    def states(self) -> int:
        return self.region.states

    def own_job(self) -> Job:
        """Return the job for work on the present region, which saves apart from that on others."""
        return self.job.within(f"region-{self.region.name()}") if self.job.checkpoint else self.job

    @property
    def next_states(self) -> float:
        """About the size of the region in the next round."""
        factor = np.clip(1.1 * self.growth, _LEAST_GROWTH, _MOST_GROWTH) if self._must_grow else 1
        return float(factor * self.region.states)

    @property
    def steps(self) -> float:
        """The q t of the last round; 0 before the first."""
        return self._rounds[-1].rate * self.demand.horizon if self._rounds else 0.0

    def finish(self) -> None:
        """Give up the whole chain, and grow the region until it meets the demand."""
        self.is_alone = True
        while not (self.is_sufficient or self.stuck):
            self.do_round()
        if self.stuck:
            raise self.stuck
        self._save()

    def do_round(self) -> None:
        """Grow the region if the last round has asked for that, and judge it."""
        try:
            self.is_sufficient = self._suffices()
        except Stuck as error:
            self.stuck = error

    def _suffices(self) -> bool:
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
        """Check the region against the answer's `Demand.values`; if it falls short, grow it."""
        demand, slack = self.demand, 3.0
        if self._asks_for(self._shortfall(demand.times, values) / slack) or self._seeks(
            slack * sought[demand.times.argmax()]
        ):
            demand.ceiling = min(demand.ceiling, max(self._goal, self._floor))
            self.meet(demand)
            return False
        return True

    def meet(self, demand: Demand) -> None:
        """Go on growing for a demand that has risen."""
        self.demand, self.is_sufficient = demand, False
        self.finish()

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
        is_dear = self.region.states > max(DEEP_GROWTH * self._settled_at, DEEP_STATES)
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
            self.outlook = found = self.scout(job, self.chain, rim, ends, *arguments)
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
        self._save()

    def _explosion(self) -> LimitError:
        last = self._rounds[-1]
        return LimitError(
            f"{self.region.code.model.source.name} seems to explode, that is, to make infinitely "
            f"many transitions before t = {self.demand.horizon:g}: the rates have grown to "
            f"{last.rate:.0e} in {last.states:,} states, and more states no longer keep the "
            "probability from escaping. Limit the rates or the variables, or set `max_states` to "
            "go on up to that size"
        )
