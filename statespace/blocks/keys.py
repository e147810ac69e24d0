"""The keys of a chain of blocks, which are listed only when they are asked for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sojourn.cluster.comm import offsets_of
from sojourn.statespace.blocks.pool import joined
from sojourn.statespace.blocks.signatures import signature
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, Kind, variables_in
from sojourn.statespace.keys import search, sort_order
from sojourn.statespace.layout import Layout
from sojourn.statespace.rowset import numbered


@dataclass(frozen=True, eq=False)
class BlockKeys:
    """Some blocks, which give their states' keys when they are indexed like an array of them."""

    upper: frozenset[str]
    """The upper variables."""
    uppers: np.ndarray
    """By block, its upper key."""
    sets: np.ndarray
    """By block, its set."""
    set_starts: np.ndarray
    lowers: np.ndarray
    """Set s has the lower keys `lowers[set_starts[s]:set_starts[s + 1]]`."""
    tail: np.ndarray
    """Within a set, keys rise as their `sorting_rows` for these bits do."""

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.set_starts)[self.sets]

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each block's first state, and the number of all."""
        return offsets_of(self.sizes)

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def __getitem__(self, states: slice | np.ndarray) -> np.ndarray:
        if isinstance(states, slice):
            states = np.arange(*states.indices(len(self)))
        elif states.dtype == np.bool_:
            states = np.flatnonzero(states)
        blocks = self.block_of(states)
        rows = states - self.firsts[blocks] + self.set_starts[self.sets[blocks]]
        return self.uppers[blocks] | self.lowers[rows]

    def block_of(self, states: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.firsts, states, "right") - 1

    def with_tail(self, tail: np.ndarray) -> BlockKeys:
        """Return the same blocks, with their states sorted for this tail."""
        numbers, firsts = numbered(self.lowers)
        order = sort_order(sorting_rows(self.lowers[firsts], tail))
        ranks = np.empty_like(order)
        ranks[order] = np.arange(len(order))
        # With the set in front of its members' ranks, one sort of numbers orders all sets.
        members = np.sort(self._set_of_lowers << 32 | ranks[numbers]) & 0xFFFFFFFF
        return replace(self, lowers=self.lowers[firsts[order]][members], tail=tail)

    @property
    def _set_of_lowers(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.set_starts) - 1), np.diff(self.set_starts))

    def part(self, blocks: slice | np.ndarray) -> BlockKeys:
        """Return some of the blocks."""
        return replace(self, uppers=self.uppers[blocks].copy(), sets=self.sets[blocks].copy())

    def indices_of(self, keys: np.ndarray, layout: Layout) -> np.ndarray:
        """Return the position of each of these states, which must be here."""
        mask, order = layout.mask_of(self.upper), sort_order(self.uppers)
        blocks = order[search(self.uppers[order], keys & mask)]
        wanted = np.column_stack([self.sets[blocks], sorting_rows(keys & ~mask, self.tail)])
        rows = search(
            np.column_stack([self._set_of_lowers, sorting_rows(self.lowers, self.tail)]), wanted
        )
        return self.firsts[blocks] + rows - self.set_starts[self.sets[blocks]]

    def evaluate(self, expr: Expr, layout: Layout, what: str) -> np.ndarray:
        """Do as `Layout.evaluate`, but only once for blocks that the expression sees as alike."""
        needed = signature([expr], self.upper)
        columns = layout.columns(self.uppers, variables_in(*needed))
        try:
            seen = [_bits(evaluate(part, columns), part.kind) for part in needed]
        except Fault:  # which may be in a part that goes unused
            seen = [np.arange(len(self.sets))]
        kinds, models = numbered(np.column_stack([self.sets, *seen]))
        distinct = self.part(models)
        known = layout.evaluate(expr, distinct, what)
        if len(models) == len(kinds):
            return known
        return joined(known, distinct.firsts, kinds)


def sorting_rows(keys: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """Return rows that sort as the keys would, if the variables in the bits `tail` came last."""
    return np.hstack([keys & ~tail, keys & tail])


def _bits(values: np.ndarray, kind: Kind) -> np.ndarray:
    return values.view(np.int64) if kind == Kind.REAL else values.astype(np.int64)
