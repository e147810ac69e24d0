"""A partition of distributed states into lumps, and values that move between the two."""

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.halo import Halo
from sojourn.engine.operators.classes import class_least
from sojourn.statespace.chain import Weights
from sojourn.statespace.rowset import numbered


class Lumps:
    """Lumps keep the order of their first states, and are shared evenly among the ranks.

    A rank's states of one lump are a group. All methods are collective.
    """

    def __init__(self, states: Halo, labels: np.ndarray) -> None:
        """Put states with the same label, which is not negative, in one lump."""
        comm = self.comm = states.comm
        self.groups, self.firsts = numbered(labels[:, None])
        """Each state's group, and each group's first state."""
        own = leaders = self.firsts + states.first
        if comm.size > 1:
            leaders = class_least(comm, labels[self.firsts], own).astype(np.int64)
        self._leads = leaders == own
        """By group: whether it has its lump's first state."""
        led = offsets_of(comm.gather_counts(int(np.count_nonzero(self._leads))))
        self.numbers = led[comm.rank] + np.cumsum(self._leads) - 1
        """By group: the global index of its lump."""
        others = np.flatnonzero(~self._leads)
        others = others[np.argsort(leaders[others])]
        plan = Halo(comm, states.owned, leaders[others])
        self.numbers[others] = plan.answer(self.numbers[self.groups[plan.shared]])

        # First states crowd on the first ranks. If nothing is lumped, each state stays where it is.
        cuts = led if led[-1] == states.total else led[-1] * np.arange(comm.size + 1) // comm.size
        first, count = int(cuts[comm.rank]), int(cuts[comm.rank + 1] - cuts[comm.rank])
        self._places = self.numbers - first
        foreign = np.flatnonzero((self._places < 0) | (self._places >= count))
        foreign = foreign[np.argsort(self.numbers[foreign], kind="stable")]
        self._places[foreign] = count + np.arange(len(foreign))
        self.halo = Halo(comm, count, self.numbers[foreign])

    @property
    def count(self) -> int:
        return self.halo.total

    def combined(
        self, of_groups: np.ndarray, combine: np.ufunc = np.add, neutral: int = 0
    ) -> np.ndarray:
        """Return for each owned lump the combination of its groups' values."""
        values = np.full(self.halo.extent, neutral, of_groups.dtype)
        values[self._places] = of_groups
        self.halo.reverse(values, combine)
        return values[: self.halo.owned]

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        """Return each owned lump's sum of the states' values, or its size."""
        return self.combined(np.bincount(self.groups, values, len(self.firsts)).astype(float))

    def least(self, values: np.ndarray) -> np.ndarray:
        """Return the least of the integer values of each owned lump's states."""
        of_groups = values[self.firsts]
        np.minimum.at(of_groups, self.groups, values)
        return self.combined(of_groups, np.minimum, np.iinfo(values.dtype).max)

    def summed(self, weights: Weights) -> Weights:
        """Add up weights by lump. In extended precision, only the last rounding counts."""
        sums = np.zeros(len(self.firsts), np.longdouble)
        np.add.at(sums, self.groups[weights.indices], weights.values.astype(np.longdouble))
        return Weights.of(self.combined(sums).astype(float))

    def of_leaders(self, values: np.ndarray) -> np.ndarray:
        """Return the value at the first state of each owned lump."""
        return self.combined(np.where(self._leads, values[self.firsts], values.dtype.type(0)))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each state the value of its lump."""
        return self.halo.extended(values)[self._places][self.groups]
