"""The part of a chain that a passage runs through: what every exact method starts from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.memory import release_free_memory
from sojourn.core.progress import Progress
from sojourn.distributions.atom import Atom
from sojourn.engine.linear.solution import Bounded, Solution
from sojourn.engine.linear.start import StartError
from sojourn.engine.operators.operator import Exits, Operator
from sojourn.engine.operators.storage import changeable_operator
from sojourn.statespace.chain import Chain, DelayTable, Weights


@dataclass(eq=False)
class AbsorbingChain:
    """The states that lie on a path from a source to a target.

    A source that is a target or avoided is here too, without the arcs into it. A CTMC has no
    self-loops left; a semi-Markov chain keeps them, since they take time.
    """

    moves: Operator
    """The transitions among these states."""
    start: Weights
    final: Exits
    """The transitions into the targets."""
    loss: Weights
    """The rate into states from which no target can be reached any more."""
    lost_at_start: float
    """The weight of the sources from which no target can be reached."""
    delays: DelayTable | None
    """None for a CTMC."""
    start_errors: Weights = field(default_factory=lambda: Weights.of(np.zeros(0)))
    """Bounds on the errors of `start`."""
    start_error: StartError | None = None
    """What those, and the errors of the sources that were cut away, can do to a probability."""
    arrives: Bounded | None = None
    is_lost: Bounded | None = None
    lifetime: Bounded | None = None
    """The chances of arriving and of being lost, and the mean time until either, once known."""
    atom: Atom = field(default_factory=Atom)
    """What has arrived at time 0. All else here is conditional on not being part of that."""

    @property
    def comm(self) -> Comm:
        return self.moves.comm

    @property
    def states(self) -> int:
        return self.moves.states

    @property
    def arrival(self) -> Weights:
        """The rate into the targets."""
        return Weights(self.final.sources, self.final.rates)

    def always_arrives(self) -> bool:
        """Whether every path reaches a target. Collective."""
        return not self.comm.any(len(self.loss.indices) or self.lost_at_start > 0)

    def operator(self) -> Operator:
        """Return the generator. Its leak is the rate of leaving by arrival or by loss."""
        arrival, loss = self.arrival, self.loss
        if not len(loss.indices):
            return self.moves.with_leak(arrival)
        indices = np.concatenate([arrival.indices, loss.indices])
        return self.moves.with_leak(Weights(indices, np.concatenate([arrival.values, loss.values])))

    def inflow(self) -> Solution:
        """Return the start, with its errors, as a linear solve takes it."""
        rows = self.moves.rows
        return Solution(self.start.dense(rows), self.start_errors.dense(rows))

    def leak(self) -> np.ndarray:
        """Return the operator's leak for each owned state."""
        return self.operator().leak.dense(self.moves.rows)

    def migrate(self, owners: np.ndarray) -> None:
        """Move the states to the ranks that `new_owners` has named. Collective."""
        move, final = self.moves.migration(owners), self.final
        self.start, self.loss = move.carry_weights(self.start), move.carry_weights(self.loss)
        self.start_errors = move.carry_weights(self.start_errors)
        self.final = Exits(*move.carry_items(final.sources, final.rates, final.delays))
        self.moves = self.moves.migrated(move)

    def lump(self, rounds: float, progress: Progress) -> int | None:
        """Lump a CTMC and count its states, unless that takes more `rounds`. Collective."""
        found = self.moves.lumped([self.arrival, self.loss], [], rounds, progress)
        if found is not None:
            lumps, self.moves, (arrival, self.loss), _ = found
            delays = np.zeros(len(arrival.indices), np.int32)
            self.final = Exits(arrival.indices, arrival.values, delays)
            self.start, self.start_errors = map(lumps.summed, (self.start, self.start_errors))
        release_free_memory()
        return found and self.states

    def gathered(self) -> AbsorbingChain:
        """Return a copy of the whole small chain, as this rank's own. Collective."""
        whole = replace(self)
        whole.replicate()
        return whole

    def replicate(self) -> None:
        """Give every rank the whole as a chain of its own. For small chains only. Collective."""
        gather, halo, final = self.comm.gather_arrays, self.moves.halo, self.final
        self.start, self.loss = self.start.gathered(halo), self.loss.gathered(halo)
        self.start_errors = self.start_errors.gathered(halo)
        self.final = Exits(*map(gather, (final.sources + halo.first, final.rates, final.delays)))
        self.moves = self.moves.gathered()


def absorbing_chain(
    chain: Chain,
    start: Weights,
    target: np.ndarray,
    avoid: np.ndarray,
    start_errors: Weights | None = None,
) -> AbsorbingChain:
    """Cut a chain down to a passage, given masks of owned states. Collective.

    Every path makes a transition before it ends; `time_zero` takes out those that do not.
    """
    moves = changeable_operator(chain)
    comm, closed, sources = moves.comm, target | avoid, start.indices[start.values > 0]
    if start_errors is not None:  # a weight may have been rounded to 0
        sources = np.append(sources, start_errors.indices)
    live = moves.reaching(target, ~closed)
    live &= ~closed
    # Otherwise the generator found these states from the sources.
    if chain.stop is None or start is not chain.initial:
        is_source = np.zeros(moves.rows, np.bool_)
        is_source[sources] = True
        live &= moves.reached(is_source, live)
    dead, sources = ~(live | target), sources[closed[sources]]
    if comm.any(len(sources)):
        live[sources] = moves.backward(loops=True)[sources] > 0
    loss = Weights.of(np.zeros(0))
    if comm.any(dead.any()):
        loss = _only(live, moves.backward(dead, loops=True))
    del dead
    final = moves.exits(live, target)

    lost_at_start = comm.sum(start.values[~live[start.indices]].sum())
    moves.restrict(live, closed, loops=chain.delays is not None)
    renamed = _renaming(live)
    release_free_memory()

    def kept(weights: Weights) -> Weights:
        stays = live[weights.indices]
        return Weights(renamed(weights.indices[stays]), weights.values[stays])

    return AbsorbingChain(
        moves,
        kept(start),
        final._replace(sources=renamed(final.sources)),
        kept(loss),
        lost_at_start,
        chain.delays,
        kept(start_errors or Weights.of(np.zeros(0))),
    )


def _only(mask: np.ndarray, vector: np.ndarray) -> Weights:
    """Return the masked entries of a vector, which is used up."""
    vector[~mask] = 0.0
    return Weights.of(vector)


def _renaming(keep: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from the indices of masked states to their places among those.

    It counts bits, as a table of all places would take several bytes for each state.
    """
    packed = np.packbits(keep, bitorder="little")
    words = np.pad(packed, (0, -len(packed) % 8)).view("<u8")
    before = offsets_of(np.bitwise_count(words))

    def renamed(indices: np.ndarray) -> np.ndarray:
        lower_bits = (1 << (indices % 64).astype(np.uint64)) - 1
        return before[indices // 64] + np.bitwise_count(words[indices // 64] & lower_bits)

    return renamed
