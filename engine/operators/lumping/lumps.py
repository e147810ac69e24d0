"""A partition of distributed states into lumps, and values that move between the two."""

from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm, offsets_of
from sojourn.cluster.halo import Halo
from sojourn.cluster.memory import mapped_zeros
from sojourn.engine.operators.diagonal import batches
from sojourn.statespace.chain import Weights
from sojourn.statespace.rowset import numbered

if TYPE_CHECKING:
    from sojourn.cluster.snapshots import Numbers


def is_by_group(values: np.ndarray, groups: np.ndarray, of_groups: np.ndarray) -> bool:
    """Return whether each state has the value of its group."""
    return all((values[at] == of_groups.take(groups[at])).all() for at in batches(len(values)))


class Lumps:
    """Lumps keep the order of their first states, and are shared evenly among the ranks.

    A rank's states and ghosts of one lump are a group. Groups that have only ghosts come last, and
    are left out of values by group. All methods are collective.
    """

    def __init__(
        self, states: Halo, groups: np.ndarray, firsts: np.ndarray, labels: np.ndarray
    ) -> None:
        """Put groups with the same label in one lump. They are numbered by their `firsts`."""
        comm = self.comm = states.comm
        self._states, self.groups = states.owned, groups
        """The group of each state, and of each ghost."""
        self.firsts = firsts[: np.searchsorted(firsts, states.owned)]
        """The first state of each group."""
        self.leads, self.numbers = _numbered_lumps(comm, labels, len(self.firsts))
        """Whether a group has its lump's first state; and the global index of each one's lump."""
        # First states crowd on some ranks. If nothing is lumped, each state stays where it is.
        led = offsets_of(comm.gather_counts(int(np.count_nonzero(self.leads))))
        cuts = led if led[-1] == states.total else led[-1] * np.arange(comm.size + 1) // comm.size
        first, count = int(cuts[comm.rank]), int(cuts[comm.rank + 1] - cuts[comm.rank])
        self._places = self.numbers[: len(self.firsts)] - first
        foreign = np.flatnonzero((self._places < 0) | (self._places >= count))
        foreign = foreign[np.argsort(self.numbers[foreign], kind="stable")]
        self._places[foreign] = count + np.arange(len(foreign))
        self.halo = Halo(comm, count, self.numbers[foreign])

    @property
    def count(self) -> int:
        return self.halo.total

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        """Return each owned lump's sum of the states' values, or its size."""
        sums = np.zeros(len(self.firsts))
        for at in batches(self._states):
            np.add.at(sums, self.groups[at], 1.0 if values is None else values[at].astype(float))
        return self._combined(sums)

    def least(self, values: Numbers) -> np.ndarray:
        """Return the least of the int64 values of each owned lump's states."""
        highest = np.iinfo(np.int64).max
        of_groups = np.full(len(self.firsts), highest)
        for at in batches(self._states):
            np.minimum.at(of_groups, self.groups[at], values[at])
        return self._combined(of_groups, np.minimum, highest)

    def summed(self, weights: Weights) -> Weights:
        """Add up weights by lump. In extended precision, only the last rounding counts."""
        sums = np.zeros(len(self.firsts), np.longdouble)
        np.add.at(sums, self.groups[weights.indices], weights.values.astype(np.longdouble))
        return Weights.of(self._combined(sums).astype(float))

    def of_leaders(self, values: np.ndarray) -> np.ndarray:
        """Return the value at the first state of each owned lump."""
        return self._of_leading(values[self.firsts])

    def as_led(self, of_groups: np.ndarray) -> np.ndarray:
        """Give each group the value of the group that leads its lump."""
        return self.by_group(self._of_leading(of_groups))

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Give each group the value of its lump."""
        return self.halo.extended(values)[self._places]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each state the value of its lump."""
        of_groups, spread = self.by_group(values), mapped_zeros(self._states, values.dtype)
        for at in batches(self._states):
            spread[at] = of_groups.take(self.groups[at])
        return spread

    def _of_leading(self, of_groups: np.ndarray) -> np.ndarray:
        return self._combined(np.where(self.leads, of_groups, of_groups.dtype.type(0)))

    def _combined(
        self, of_groups: np.ndarray, combine: np.ufunc = np.add, neutral: int = 0
    ) -> np.ndarray:
        """Return for each owned lump the combination of its groups' values."""
        values = np.full(self.halo.extent, neutral, of_groups.dtype)
        values[self._places] = of_groups
        self.halo.reverse(values, combine)
        return values[: self.halo.owned]


def _numbered_lumps(comm: Comm, labels: np.ndarray, owned: int) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the `owned` groups lead their lumps, and the lump of every group.

    Each label has a keeper, which hears of its groups in the order of the ranks.
    """
    if comm.size == 1:
        return np.ones(owned, np.bool_), np.arange(owned)
    keepers = (labels % comm.size).astype(np.min_scalar_type(comm.size))
    order, sent = np.argsort(keepers, kind="stable"), np.bincount(keepers, minlength=comm.size)
    received = comm.transpose(sent)

    def told(values: np.ndarray) -> np.ndarray:
        return comm.exchange(np.split(values[order], sent.cumsum()[:-1]), received)[0]

    def answered(values: np.ndarray) -> np.ndarray:
        answers = np.empty(len(labels), values.dtype)
        answers[order] = comm.exchange(np.split(values, received.cumsum()[:-1]), sent)[0]
        return answers

    lumps, leaders = numbered(told(labels)[:, None])
    candidates = np.flatnonzero(told(np.arange(len(labels)) < owned))
    leaders[:] = len(lumps)
    np.minimum.at(leaders, lumps[candidates], candidates)
    leads = np.zeros(len(lumps), np.bool_)
    leads[leaders] = True
    leads = answered(leads)
    led = offsets_of(comm.gather_counts(int(np.count_nonzero(leads))))
    return leads[:owned], answered(told(led[comm.rank] - 1 + np.cumsum(leads))[leaders][lumps])
