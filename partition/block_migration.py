"""Moving whole blocks, with their links and their states' values, to new owners."""

from dataclasses import replace

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.partition.migration import Migration
from sojourn.statespace.blocks.keys import BlockKeys
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.blocks.numbering import Numbering
from sojourn.statespace.blocks.pool import joined
from sojourn.statespace.chain import Chain


class BlockMigration(Migration):
    """Sends owned block k to rank `owners[k]`, with no array of indices by state."""

    def __init__(self, links: Links, owners: np.ndarray) -> None:
        super().__init__(links.graph.halo, owners)
        self._old = links
        self._sizes = self._carry_rows(links.sizes[: links.graph.rows])

    def carry(self, values: np.ndarray) -> np.ndarray:
        outgoing = [joined(values, self._old.firsts, blocks) for blocks in self._groups]
        return self.comm.exchange(outgoing)[0]

    def carry_items(self, states: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        firsts = self._old.firsts
        blocks = np.searchsorted(firsts, states, "right") - 1
        blocks, positions, *moved = super().carry_items(blocks, states - firsts[blocks], *arrays)
        return [offsets_of(self._sizes)[blocks] + positions, *moved]

    def moved_links(self) -> Links:
        """Return the links at their new owners."""
        graph, numbers = self.carry_arcs(self._old.graph), self._old.numbers
        if numbers is not None:
            _, bases, words = self.carry_items(numbers.firsts[:-1], numbers.bases, numbers.words)
            numbers = Numbering(bases, words)
        return Links(graph, graph.halo.extended(self._sizes), self._old.matrices, numbers)

    def move_chain(self, chain: Chain) -> None:
        keys = chain.keys
        assert isinstance(keys, BlockKeys)
        uppers, sets = self._carry_rows(keys.uppers), self._carry_rows(keys.sets)
        chain.keys, chain.arcs = replace(keys, uppers=uppers, sets=sets), self.moved_links()
        chain.initial = self.carry_weights(chain.initial)
