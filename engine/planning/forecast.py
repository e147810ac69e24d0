"""What a job is expected to take, given the size of its chain and what will be done with it."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sojourn.cluster.memory import MemoryGuard
from sojourn.engine.job import Job, Record
from sojourn.engine.options import SERIES
from sojourn.statespace.chain import ReadyModel
from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.limits import STRIPE_STATES
from sojourn.statespace.model import Model
from sojourn.statespace.sizes import RANK_BYTES, ChainSize, Work, bytes_for, table_bytes

BY_TIME_BOUND = "a time bound (`times`, and no `moments`), for which the likely states may do"
BY_SIMULATION = "`method='simulation'`, which from one starting state needs no chain"


class Use(NamedTuple):
    """What will be done with a chain. By default it is only built."""

    until: float | None = None
    """The time up to which its distribution is followed; infinite for a whole curve."""
    solves: bool = False
    """Whether the answer needs a linear solve."""
    may_solve: bool = False
    """Whether it has one as a rule, as for the weights of sources, but not in every chain."""
    vectors: int = 0
    """The measures that take a number in each state."""
    table: int = 0
    """The numbers for each state in a table of all states."""
    instead: Sequence[str] = ()
    """Other ways to ask that need less memory, as advice."""

    @property
    def is_idle(self) -> bool:
        return self.until is None and not (self.solves or self.may_solve)


ONLY_BUILT = Use()


class Memory(NamedTuple):
    """The bytes of a job over all ranks, beside what the ranks take to start."""

    least: float
    """If all goes well, as when the chain lumps into a small one."""
    needed: float
    wanted: float
    """With the work that is left out where it does not fit."""


class Room(NamedTuple):
    """What the ranks of a job have."""

    free: int
    ranks: int
    nodes: int

    @classmethod
    def of(cls, job: Job) -> Room:
        """Collective."""
        comm = job.comm
        share = comm.min(MemoryGuard(comm).share)
        return cls(share * comm.size, comm.size, comm.sum(int(comm.node.rank == 0)))

    def with_ranks(self, count: float) -> int:
        """Add what the ranks take to start to the bytes of a job."""
        return math.ceil(count) + self.ranks * RANK_BYTES

    def nodes_for(self, count: float) -> int:
        """Return how many nodes like these hold the bytes of a job, and the same ranks on each."""
        return math.ceil(self.nodes * count / max(self.free, 1))


class Forecast(NamedTuple):
    """What a job would take. One without a chain has no states and no storage."""

    method: str
    method_is_likely: bool
    """Whether `auto` will choose only once it has the chain."""
    bytes_needed: int
    room: Room
    states: int = 0
    states_is_estimate: bool = False
    storage: str | None = None
    ranks_needed: int = 1
    fits: bool = True
    remarks: tuple[str, ...] = ()
    remedies: tuple[str, ...] = ()
    """What would work, if it does not fit."""
    is_partly_refused: bool = False
    """Whether some of several properties are faulty or not covered."""


class Foreseen(Exception):
    """Ends a dry run, at the point where the real one would begin its work."""

    def __init__(self, forecast: Forecast, record: Record) -> None:
        super().__init__()
        self.forecast, self.record = forecast, record


def end_if_dry(job: Job, method: str) -> None:
    """End a dry run, as a method that needs no chain is about to begin. Collective."""
    if job.dry_run:
        room = Room.of(job)
        raise Foreseen(Forecast(method, False, room.with_ranks(0), room), job.record)


def vectors_of(measures: Iterable[Expr]) -> int:
    """Count the measures that are not conditions, for `Use.vectors`."""
    return sum(measure.kind != Kind.BOOL for measure in measures)


def given_size(model: Model) -> ChainSize | None:
    """Return the size of a chain that is stored or listed; None if it has to be generated."""
    if (stored := model.source.stored) is not None and stored.holds(model):
        return stored.size()
    if isinstance(model, ReadyModel):
        words = len(model.shown)
        return ChainSize(model.states, model.transitions, words, Work.PARSING)
    return None


def fewest_ranks(size: ChainSize, use: Use) -> int:
    """Return the ranks that it takes to number the states. Blocks are counted without that."""
    return 1 if use.is_idle and size.storage == "blocks" else -(-size.states // STRIPE_STATES)


def is_inverted(job: Job, model: Model, use: Use) -> bool:
    """Whether the chain is followed over time by way of Laplace transforms."""
    is_named = job.method in SERIES
    return use.until is not None and (is_named or not model.is_markov)


def memory_for(job: Job, model: Model, size: ChainSize, use: Use) -> Memory:
    """Apply the memory model to one use of a chain."""
    built = [size.origin]
    if size.storage == "arcs" and model.activities and model.source.stored is None:
        built.append(Work.LISTING)
    inverts = is_inverted(job, model, use)
    works = [] if use.until is None else [Work.LAPLACE if inverts else Work.STEPS]
    works += [Work.SOLVE] * use.solves
    lumps = job.lump != "never" and model.is_markov and not (use.is_idle or use.table)
    held = 8.0 * use.vectors * size.states

    least = bytes_for(size, *built, *works) + held
    needed = max(least, bytes_for(size, *built, *[Work.SOLVE] * use.may_solve) + held)
    needed += table_bytes(use.table * size.states, job.comm.size)
    wanted = needed
    if inverts:  # each rank takes s-points of its own, if there is room for its vectors
        wanted += (job.comm.size - 1) * bytes_for(size, Work.LANES)
    if lumps:
        is_long_run = use.solves and use.until is None
        lumping = bytes_for(size, *built, Work.LUMPING, *[Work.SPREADING] * is_long_run) + held
        least, wanted = min(least, lumping), max(wanted, lumping)
    return Memory(least, needed, wanted)
