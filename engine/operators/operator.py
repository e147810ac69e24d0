"""The generator Q = R - D of a distributed chain: all that a method may know of its transitions.

R holds the rates between different states. D holds each state's total rate, its leak out of the
chain included. Self-loops cancel in Q, so they count in neither. In a semi-Markov chain the rates
are the probabilities of its jumps.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.core.progress import Progress
from sojourn.engine.costs import COSTS, Cost
from sojourn.engine.operators.diagonal import Diagonal
from sojourn.statespace.chain import Weights

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint
    from sojourn.cluster.snapshots import Numbers, Snapshot
    from sojourn.cluster.team import Team
    from sojourn.engine.operators.stepper import StepMatrix, Values
    from sojourn.engine.operators.sweeps import Sweeps
    from sojourn.partition.migration import Migration

TRANSIENT = -1
"""The label that `closed_classes` gives a state which the chain leaves for good."""
SMALL_STATES = 20_000
SMALL_ARCS = 1 << 20
"""Within both, every rank can afford a copy of a chain."""


class Exits(NamedTuple):
    """Transitions out of owned states, each with its rate and its row in the table of delays."""

    sources: np.ndarray
    rates: np.ndarray
    delays: np.ndarray


class SparseRows(NamedTuple):
    """R listed by compressed rows of its transpose: row j has the transitions into state j.

    A row's sources rise, and may repeat or be the row itself. The arrays must not be changed.
    """

    starts: np.ndarray
    """int64: row j's entries are `starts[j]:starts[j + 1]`."""
    sources: np.ndarray
    """int32 local indices: owned states first, then the ghosts of `halo`."""
    codes: np.ndarray
    """Unsigned: each entry's place in `rates` and `delays`."""
    rates: np.ndarray
    delays: np.ndarray
    """Rows of a semi-Markov chain's table of delays."""
    halo: Halo

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    def transitions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the source, the end and the rate of each entry. States have local indices."""
        ends = np.repeat(np.arange(self.rows), np.diff(self.starts))
        return self.sources.astype(np.int64), ends, self.rates[self.codes]


class Lumps(Protocol):
    """The partition of a chain's states into the lumps that lumping has merged."""

    @property
    def count(self) -> int:
        """The number of lumps on all ranks."""

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        """Return each owned lump's sum of its states' values, or its size. Collective."""

    def summed(self, weights: Weights) -> Weights:
        """Add up weights of states by lump. Collective."""

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each state the value of its lump. Collective."""


class LumpingCosts(NamedTuple):
    """What trying to lump a chain takes."""

    round: Cost
    bytes: int
    """On this rank, while the lumps are sought."""
    most_lumps: float
    """The ratio of lumps to states at which lumping no longer pays."""


class Lumped(NamedTuple):
    """The chain of a partition's lumps, with the leaks and values that each lump shares."""

    lumps: Lumps
    operator: Operator
    leaks: list[Weights]
    values: list[np.ndarray]


class EquallyLikely(NamedTuple):
    """The chain of lumps whose states are equally likely in the long run."""

    lumps: Lumps
    operator: Operator
    error: float
    """The relative error of taking them so."""


class Operator(Protocol):
    """A storage form of Q. Vectors and masks have an entry for each owned state.

    All methods are collective.
    """

    leak: Weights
    """The rates out of the chain."""

    @property
    def halo(self) -> Halo:
        """Which states each rank owns."""

    @property
    def comm(self) -> Comm:
        """The ranks that share the states."""
        return self.halo.comm

    @property
    def rows(self) -> int:
        """The number of states on this rank."""
        return self.halo.owned

    @property
    def states(self) -> int:
        """The number of states on all ranks."""
        return self.halo.total

    @property
    def entries(self) -> int:
        """The number of states and transitions on this rank, which measures a product's work."""

    @property
    def rate_error(self) -> float:
        """How far, relative, lumping may have moved each rate."""

    # Products

    def forward(self, x: np.ndarray, loops: bool = False) -> np.ndarray:
        """Return x R, the flow into each state; with `loops`, that from itself too."""

    def backward(self, v: np.ndarray | None = None, loops: bool = False) -> np.ndarray:
        """Return R v: each state's rates, weighted by the values (or 1) at their ends."""

    def backward_error(self) -> float:
        """Bound the relative error of `backward`, for values that are not negative."""

    def exit_rates(self) -> np.ndarray:
        """Return D. It is made anew each time, because the steppers cannot afford to keep it."""
        rates = self.backward()
        np.add.at(rates, self.leak.indices, self.leak.values)
        return rates

    def fastest_exit(self) -> float:
        """Return the largest entry of D on any rank."""
        return self.comm.max(float(self.exit_rates().max(initial=0.0)))

    def product_seconds(self) -> float:
        """Model the time that one core takes for a step of the whole chain."""
        return COSTS.product.of(self.comm.sum(self.entries))

    def step_matrix(
        self, observables: Iterable[Values] = (), copies: Team | None = None
    ) -> StepMatrix:
        """Lay out a chain without self-loops for steps that also multiply x by `observables`.

        `copies` are ranks that each hold this whole chain, and share its steps until they disband.
        """

    # Linear solves

    def diagonal(self) -> Diagonal:
        """Return D in twice the precision of doubles."""

    def residual(
        self, x: np.ndarray, diagonal: Diagonal, inflow: np.ndarray | None, scale: np.ndarray | None
    ) -> tuple[np.ndarray, float]:
        """Return inflow - x (diagonal - R), summed in twice the precision of doubles.

        With it comes this rank's largest bound on its error over `scale`, or 0 without one.
        """

    def sweeps(self, diagonal: Diagonal, precision: type) -> Sweeps:
        """Prepare Gauss-Seidel sweeps on singles or doubles. That may add ghosts to `halo`."""

    # The graph

    def reaching(self, goals: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        """Mask the `goals`, and the states in `through` with a path within it to a goal."""

    def reached(self, origins: np.ndarray, through: np.ndarray | None = None) -> np.ndarray:
        """Mask the `origins`, and the states in `through` that they lead to within it."""

    def closed_classes(self) -> np.ndarray:
        """Label each state with the highest global index in its closed class, or TRANSIENT."""

    def widest_paths(self, x: np.ndarray, widths: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return `widths`, raised to those of the widest paths to the masked `ends`.

        A path is as wide as the least of its flows x[i] R[i, j] and of its end's width. A rise by
        less than a factor of 2 may be left out.
        """

    def exits(self, origins: np.ndarray, ends: np.ndarray) -> Exits:
        """List the transitions from one mask of states into another."""

    def distinct_pairs(self) -> int:
        """Count the ordered pairs of states that a transition joins."""

    def listed(self, collect: bool = False) -> SparseRows:
        """List the transitions into this rank's states, for a method that needs each entry.

        With `collect`, rank 0 gets the whole chain as its own, and the others get no row.
        """

    # Other chains. To spare memory, the methods that return nothing work in place.

    def copy(self) -> Operator:
        """Return an operator that may be changed without changing this one."""

    def restrict(self, keep: np.ndarray, closed: np.ndarray, loops: bool = True) -> None:
        """Keep only the masked states, and no transition into a `closed` one."""

    def drop_loops(self) -> None:
        """Remove self-loops, which a CTMC's distribution never feels."""
        self.restrict(np.ones(self.rows, np.bool_), np.zeros(self.rows, np.bool_), loops=False)

    def make_absorbing(self, states: np.ndarray) -> None:
        """Remove the transitions out of the masked states, or give them rate 0."""

    def with_leak(self, leak: Weights) -> Operator:
        """Return the same R with another leak."""

    def weighted(self, factors: np.ndarray) -> Operator:
        """Return a semi-Markov chain's R, each entry times the factor of its row of delays."""

    def part(self, keep: np.ndarray) -> Operator:
        """Return the R among the masked states, without a leak."""

    def only_from(self, states: np.ndarray) -> Operator:
        """Return a copy in which only the masked states move, and none has a self-loop."""

    def transposed(self, twin_rate: float = 0.0) -> Operator:
        """Return the transpose of Q, whose forward equations are the backward ones of this chain.

        R is reversed, and D stays this chain's, rounded once. With a `twin_rate`, a rank's states
        are followed by a twin each, which flows into its state at that rate and has 0 in D.
        """

    def lumping_costs(self) -> LumpingCosts:
        """Return what `lumped` and `equally_likely` would take."""

    def lumped(
        self, leaks: list[Weights], values: list[np.ndarray], rounds: float, progress: Progress
    ) -> Lumped | None:
        """Merge states that agree in `leaks`, `values` and their rates into every other lump.

        Return None if so many `rounds` of refinement do not suffice.
        """

    def equally_likely(self, rounds: float, progress: Progress) -> EquallyLikely | None:
        """Merge states that agree in their exit rate and in their rates from every lump.

        Return None if so many `rounds` of refinement do not suffice, or if no two states agree.
        """

    # Ranks and checkpoints

    def is_small(self) -> bool:
        """Whether every rank can afford a copy of the whole."""
        return self.states <= SMALL_STATES and self.comm.sum(self.entries - self.rows) <= SMALL_ARCS

    def gathered(self) -> Operator:
        """Return the whole chain as this rank's own."""

    def new_owners(self, method: str, products: float, progress: Progress) -> np.ndarray | None:
        """Return the argument of `migration`, if `method` pays in so many products."""

    def migration(self, owners: np.ndarray) -> Migration:
        """Plan to send each owned state, or each block if there are blocks, to a rank."""

    def migrated(self, move: Migration) -> Operator:
        """Return the chain with its states at their new owners."""

    @property
    def numbers(self) -> Numbers | None:
        """Each owned state's global index at the time of `number_states`, if that was called."""

    def number_states(self) -> None:
        """Remember the present order of the states, in which `snapshot` saves their vectors."""

    def snapshot(
        self, checkpoint: Checkpoint | None, name: str, vectors: int = 1
    ) -> Snapshot | None:
        """Return the place in a checkpoint for so many vectors over the states, if there is one."""
        if checkpoint is None or not checkpoint.is_open or (numbers := self.numbers) is None:
            return None
        from sojourn.cluster.snapshots import Snapshot

        return Snapshot(checkpoint, name, self.comm, numbers, vectors)


class Transpose:
    """A base for the reversed rates of a chain, with the exit rates of the chain itself."""

    original: Operator
    halo: Halo

    def diagonal(self) -> Diagonal:
        """Return that of the chain itself. A transpose with twins is only for steps."""
        return self.original.diagonal()

    def exit_rates(self) -> np.ndarray:
        exits = self.diagonal()
        rounded = exits._replace(high=exits.high + exits.low) if len(exits.low) else exits
        return np.pad(rounded.by_state(), (0, self.halo.owned - self.original.rows))
