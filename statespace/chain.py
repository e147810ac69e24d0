"""A chain whose states are shared out among ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.core.progress import Progress
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.expressions import Expr, Kind, convert
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Model

if TYPE_CHECKING:
    from sojourn.statespace.blocks.keys import BlockKeys
    from sojourn.statespace.blocks.links import Links


@dataclass(eq=False)
class Weights:
    """A sparse vector over the owned states. An index may occur more than once."""

    indices: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, vector: np.ndarray) -> Weights:
        indices = np.flatnonzero(vector)
        return cls(indices, vector[indices])

    def dense(self, length: int) -> np.ndarray:
        vector = np.zeros(length)
        np.add.at(vector, self.indices, self.values)
        return vector

    def gathered(self, halo: Halo) -> Weights:
        """Give every rank all entries, by global index. Collective."""
        return Weights(*map(halo.comm.gather_arrays, (self.indices + halo.first, self.values)))


@dataclass(eq=False)
class DelayTable:
    """The delays of a semi-Markov chain, or the commands of one with clocks, the same on all ranks.

    Delay k is that of `model.commands[commands[k]]` in the state `keys[k]`, of which only the
    variables that the delay reads are set.
    """

    model: Model
    layout: Layout
    commands: np.ndarray
    keys: np.ndarray


@dataclass(eq=False)
class Chain:
    """States and their transitions, in one of two forms.

    A chain of arcs has an array of keys, and `Arcs`. A chain of blocks has `BlockKeys`, which come
    in another order and may be too many to list at once, and `Links`.
    """

    model: Model
    layout: Layout
    keys: np.ndarray | BlockKeys
    """The owned states."""
    arcs: Arcs | Links
    initial: Weights
    deadlocks: int
    delays: DelayTable | None = None
    """None for a CTMC."""
    stop: Expr | None = None
    """Where the generator gave states no successors. None if the chain is whole."""
    warnings: tuple[str, ...] = ()
    """What came up while it was built. A stored chain repeats it."""
    reusable: bool = True
    """If not, it answers one question only, which may then change it in place."""
    seen_vanishing: frozenset[Expr] | None = None
    """The model's `watched` conditions that hold in some vanishing state, if that is known."""
    has_reused_states: bool = False
    """Whether they were found for an earlier model, with other rates."""
    given: Mapping[Expr, np.ndarray] = field(default_factory=dict)
    """The values of expressions that no state can tell by itself."""

    @property
    def comm(self) -> Comm:
        return self.arcs.comm

    @property
    def states(self) -> int:
        return self.arcs.halo.total

    @property
    def cut(self) -> frozenset[str] | None:
        """The upper variables of a chain of blocks; None for one of arcs."""
        return None if isinstance(self.keys, np.ndarray) else self.keys.upper

    @property
    def stored_arcs(self) -> Arcs:
        """The `arcs` of a chain that is known to have no blocks."""
        assert isinstance(self.arcs, Arcs)
        return self.arcs

    @property
    def is_generated(self) -> bool:
        """Whether it was found from its initial states, so that they lead to all the others."""
        return bool(self.model.activities)

    def count_arcs(self) -> int:
        """Count the transitions, with parallel ones and self-loops. Collective."""
        arcs = self.arcs
        own = len(arcs.sources) if isinstance(arcs, Arcs) else int(arcs.arc_counts.sum())
        return self.comm.sum(own)

    def changeable_arcs(self) -> Arcs:
        """Return arcs that the caller may change. A chain that is not `reusable` ends here."""
        if self.reusable:
            return self.stored_arcs.copy()
        arcs = self.stored_arcs
        del self.arcs, self.keys
        return arcs

    def values(self, expr: Expr, what: str) -> np.ndarray:
        """Evaluate in the owned states. Errors call the expression `what`. Collective."""
        if expr in self.given:
            return self.given[expr]
        with self.comm.together():
            if isinstance(self.keys, np.ndarray):
                return self.layout.evaluate(expr, self.keys, what)
            return self.keys.evaluate(expr, self.layout, what)

    def variables_of(self, indices: np.ndarray) -> np.ndarray:
        """Return a row of variable values for each of these owned states."""
        return self.layout.values(self.keys[indices])

    def where(self, condition: Expr | None, what: str) -> np.ndarray:
        """Return the mask of the owned states that meet a condition; none for None. Collective."""
        if condition is None:
            return np.zeros(len(self.keys), np.bool_)
        return self.values(convert(condition, Kind.BOOL), what)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadyModel(Model):
    """A model whose chain is read from a file or a matrix, not generated."""

    load: Callable[[Comm, Progress], Chain]
    """Collective. Gives a new, whole chain each time, striped over the ranks."""
    states: int = 0
    transitions: int = 0
    """About so many; a header need not tell."""
