"""Moving states, with their arcs and values, to new owners."""

from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.cluster.halo import Halo
from sojourn.statespace.arcs import Arcs, ArcsBuilder
from sojourn.statespace.chain import Chain, Weights

_ROUND_ARCS = 1 << 19


class Migration:
    """Sends owned state k to rank `owners[k]`, where states keep their order. All collective."""

    def __init__(self, halo: Halo, owners: np.ndarray) -> None:
        self.halo, self.comm, self.owners = halo, halo.comm, owners
        order = np.argsort(owners.astype(np.min_scalar_type(self.comm.size)), kind="stable")
        leaving = np.bincount(owners, minlength=self.comm.size)
        self._arriving = self.comm.transpose(leaving)
        self._groups = np.split(order, leaving.cumsum()[:-1])
        self._first = offsets_of(self.comm.gather_counts(self._arriving.sum()))[self.comm.rank]
        places = self.comm.transpose(self._first + offsets_of(self._arriving)[:-1])
        self._new_index = np.empty(halo.extent, np.int64)
        for group, place in zip(self._groups, places, strict=True):
            self._new_index[group] = np.arange(place, place + len(group))
        halo.forward(self._new_index)

    def carry(self, values: np.ndarray) -> np.ndarray:
        """Move one value, or row, per state."""
        return self._carry_rows(values)

    def _carry_rows(self, values: np.ndarray) -> np.ndarray:
        return self.comm.exchange([values[group] for group in self._groups], self._arriving)[0]

    def carry_items(self, states: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        """Move items that belong to owned `states`. Return the states' new indices, then them."""
        indices, *moved = self.comm.route(self.owners[states], self._new_index[states], *arrays)
        return [indices - self._first, *moved]

    def carry_weights(self, weights: Weights) -> Weights:
        """Move a sparse vector over the states."""
        return Weights(*self.carry_items(weights.indices, weights.values))

    def carry_arcs(self, arcs: Arcs) -> Arcs:
        """Move the arcs into each state, in rounds, so that no wide copy of them all is needed."""
        comm = self.comm
        builder = ArcsBuilder(comm, self._carry_rows(np.diff(arcs.starts)))
        cursors = builder.starts[offsets_of(self._arriving)[:-1]]
        rounds = comm.max(len(arcs.sources) // _ROUND_ARCS + 1)
        shares = [np.array_split(group, rounds) for group in self._groups]
        for turn in range(rounds):
            positions = [arcs.of_rows(share[turn])[0] for share in shares]
            sources, counts = comm.exchange([self._new_index[arcs.sources[at]] for at in positions])
            rates, _ = comm.exchange([arcs.rates[arcs.codes[at]] for at in positions], counts)
            delays, _ = comm.exchange([arcs.delays[arcs.codes[at]] for at in positions], counts)
            cuts = offsets_of(counts)
            for origin in np.flatnonzero(counts):
                part = slice(cuts[origin], cuts[origin + 1])
                builder.put(cursors[origin], sources[part], rates[part], delays[part])
            cursors += counts
        numbers = None if arcs.numbers is None else self.carry(arcs.numbers)
        return replace(builder.finish(), numbers=numbers, rate_error=arcs.rate_error)

    def move_chain(self, chain: Chain) -> None:
        """Move a chain in place, so that its old arcs are freed whoever else holds it."""
        chain.keys, chain.initial = self.carry(chain.keys[:]), self.carry_weights(chain.initial)
        chain.arcs = self.carry_arcs(chain.stored_arcs)
