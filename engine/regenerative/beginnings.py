"""Where paths begin in a process with clocks, and how old the clock is by then."""

from dataclasses import dataclass, replace

import numpy as np

from sojourn.engine.job import Job
from sojourn.engine.linear.start import Start, StartError
from sojourn.engine.regenerative.ages import Aged
from sojourn.engine.regenerative.longrun import equilibrium
from sojourn.engine.regenerative.process import NO_CLOCK, NeedsPhases, Process
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import Expr

_MOST_ENTRIES = 30_000_000
"""The most terms times states of the paths that begin while a clock runs."""


@dataclass(frozen=True, eq=False)
class Beginnings:
    """A start distribution, by owned state."""

    fresh: np.ndarray
    """The paths that begin with a round."""
    aged: tuple[Aged, ...] = ()
    error: StartError | None = None
    frequency: float = 1.0
    """How often such paths begin in the long run, if they were weighted by that."""

    @property
    def weights(self) -> np.ndarray:
        """How many paths begin in each state."""
        return self.fresh + self.aged_weights

    @property
    def aged_weights(self) -> np.ndarray:
        """How many paths begin in each state while a clock runs."""
        return sum((each.weights for each in self.aged), 0 * self.fresh)

    def times(self, factors: np.ndarray | float) -> Beginnings:
        """Return the paths of each state multiplied by its factor."""
        aged = tuple(each._replace(entries=each.entries * factors) for each in self.aged)
        return replace(self, fresh=self.fresh * factors, aged=aged)

    def part(self, keep: np.ndarray) -> Beginnings:
        """Return the paths of the masked states, among those states."""
        aged = (each._replace(entries=each.entries[:, keep]) for each in self.aged)
        return replace(self, fresh=self.fresh[keep], aged=tuple(a for a in aged if a.entries.any()))


class Origin:
    """A chain's process, whole on every rank if it is small, and its beginnings. Collective."""

    def __init__(self, job: Job, chain: Chain, source: Expr | None, weights: str | None) -> None:
        """Without a `source`, paths begin in the initial states, with a fresh clock."""
        self.chain, self.process = chain, Process.of(chain)
        self.is_small = self.process.moves.is_small()
        if self.is_small:
            self.process = self.process.gathered()
        if source is None:
            self.beginnings = Beginnings(self.held(chain.initial.dense(len(chain.keys))))
            return
        kind, sources = chain.model.settings.weights, self.held(chain.where(source, "`source`"))
        if kind != "probe":
            job.record.weights = kind = weights or kind
            job.record.sources = int(sources.sum())
        if kind == "jump" or not self.is_small or not sources.any():
            raise NeedsPhases("these sources cannot be weighted")
        with job.progress.stage("stationary"):
            self.beginnings = _from_long_run(job, self.process, sources, kind)

    def held(self, values: np.ndarray) -> np.ndarray:
        """Turn values of the chain's owned states into those of the process's."""
        return self.chain.comm.gather_arrays(values) if self.is_small else values


def _from_long_run(job: Job, process: Process, sources: np.ndarray, kind: str) -> Beginnings:
    """Weight the sources by "time", by "entry", or as a "probe" that the long run never enters."""
    others = ~sources if kind == "probe" else np.ones(len(sources), np.bool_)
    found = equilibrium(job, process.part(others))
    job.record.linear_solver, job.record.iterations = found.shares.solver, found.shares.iterations

    def spread(of_others: np.ndarray) -> np.ndarray:
        values = np.zeros(len(sources))
        values[others] = of_others
        return values

    def by_move(time: np.ndarray) -> np.ndarray:
        return sources * (time if kind == "time" else process.moves.forward(time * ~sources))

    def by_firing(fired: np.ndarray) -> np.ndarray:
        return sources * process.firings.forward(fired * ~sources) * (kind != "time")

    shares, aged = spread(found.shares.values), []
    fresh = by_firing(spread(found.fired.values)) + by_move(shares * (process.clocks == NO_CLOCK))
    for clock, ticks in found.rounds.ticks.items():
        if ticks.last * len(sources) > _MOST_ENTRIES:
            raise NeedsPhases("a service can have too many ages")
        runs = process.clocks == clock
        fresh += by_move(shares * runs) * ~runs
        entries = [by_move(spread(x)) * runs for x in found.rounds.powers(clock, found.begun)]
        aged.append(Aged(clock, ticks, np.array(entries)))
    weights = Beginnings(fresh, tuple(aged)).weights
    errors = by_move(spread(found.shares.errors)) + by_firing(spread(found.fired.errors))
    if not (total := weights.sum()) > 1e3 * errors.sum():
        raise NeedsPhases("the sources are too rare in the long run")
    errors, indices = (errors + weights * errors.sum() / total) / total, np.arange(len(sources))
    start = Start(Weights(indices, weights / total), Weights(indices, errors))
    return Beginnings(fresh, tuple(aged), StartError(process.comm, start), total).times(1 / total)
