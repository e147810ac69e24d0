"""A part of a chain, grown from its initial states in the directions that probability takes.

Its inner states have their arcs. Its rim, the states that only those arcs lead to, has none. A
state's hash picks its owner, as in the search for all states.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import SojournError
from sojourn.core.progress import Progress
from sojourn.statespace.chain import Chain
from sojourn.statespace.generator.assembly import Compiled, assemble, compiled
from sojourn.statespace.generator.discovery import (
    by_owner,
    check_count,
    raise_first,
    run_ahead,
)
from sojourn.statespace.layout import Overflow
from sojourn.statespace.limits import check_share
from sojourn.statespace.rowset import KeySet, include_all, new_row_set

if TYPE_CHECKING:
    from sojourn.cluster.checked_files import CheckedFile

_THIN_WAVE, _LONG_WAY = 32, 300
"""After so many waves, one of so few states is run ahead of, whatever its weights."""
_NARROWING = 0.4
_ENOUGH = 1.25
"""The least growth that is worth a round."""
_LIGHTEST = 1e-280


class Region:
    """All methods are collective."""

    def __init__(
        self, comm: Comm, code: Compiled, max_states: int | None, progress: Progress
    ) -> None:
        self.comm, self.code, self.max_states, self.progress = comm, code, max_states, progress
        self._guard = MemoryGuard(comm)
        self._begin(np.empty((0, len(code.layout.fields)), np.int64))

    def _begin(self, inner: np.ndarray, overflows: Sequence[Overflow] = ()) -> None:
        """Make the inner states those with these values, and the initial ones.

        The layout is first widened for any `overflows`.
        """
        if overflows:
            code, seen = self.code, [*self.code.overflows, *overflows]
            self.code = compiled(self.comm, code.model, seen, code.asked_stop, self.max_states)
        self._members = new_row_set(1024, self.code.layout.words)
        self._is_inner = np.zeros(1024, np.bool_)
        self.inner = self.states = self._own_inner = self._arcs = 0
        keys = np.concatenate([self.code.seeds, self.code.layout.pack(inner)])
        rows, weights = self._summed(*self._delivered(keys, np.ones(len(keys))))
        try:
            self._wave(rows, weights)
        except Overflow as overflow:
            self._begin(self.inner_values(), [overflow])

    def inner_values(self) -> np.ndarray:
        """Return a row of variable values for each inner state of this rank. Not collective."""
        return self.code.layout.values(self._members.rows[self._is_inner])

    def name(self) -> str:
        """Return a name for these inner states, whatever the ranks and the layout."""
        values = self.inner_values().view(np.uint64)
        factors = np.random.default_rng(0).integers(1 << 63, size=values.shape[1], dtype="u8")
        mixed = values @ factors
        digest = sum(self.comm.gather_objects(int((mixed * (mixed >> np.uint64(29))).sum())))
        return f"{self.inner}-{digest % (1 << 64):x}"

    def restore(self, file: CheckedFile) -> None:
        """Take up the `inner_values` of all ranks, saved as "inner"."""
        with self.comm.together():
            inner = file.read("inner", file.stripe("inner", self.comm))
        lows, highs = self.comm.min(inner.min(0, initial=0)), self.comm.max(inner.max(0, initial=0))
        fields = self.code.layout.fields
        overflows = [
            Overflow(name, int(value))
            for name, *ends in zip(fields, lows, highs, strict=True)
            for value in ends
            if value and not fields[name].low <= value <= fields[name].high
        ]
        self._begin(inner, overflows)

    def chain(self) -> tuple[Chain, np.ndarray]:
        """Return the region as a chain, and the mask of its rim."""
        count = self._members.size[0]
        keys, is_inner = self._members.rows[:count], self._is_inner[:count]
        chain, inner = assemble(self.comm, self.code, keys.copy(), self.progress, is_inner)
        assert inner is not None
        return chain, ~inner

    def grow(
        self, keys: np.ndarray, weights: np.ndarray, least: float, goal: float, persists: bool
    ) -> None:
        """Follow weights on the rim outwards, wave by wave, until `goal` states are inner.

        The weights add up to 1. States lighter than `least` stay on the rim, and that limit rises
        on the way, so that heavy flows get furthest. If the flow `persists`, what falls back inside
        is taken to come out again, so each wave is scaled up to 1. Waves that die out too soon are
        followed by one from the states that they passed over.
        """
        comm, first, waves = self.comm, self.inner, 0
        narrowing = _NARROWING * np.log(max(comm.max(weights.max(initial=0.0)) / least, 1.0))
        rows, weights = self._summed(*self._delivered(keys, weights))
        passed: list[tuple[np.ndarray, np.ndarray]] = []
        try:
            while self.inner < goal:
                limit = least * np.exp(narrowing * (self.inner - first) / (goal - first))
                if persists:
                    weights /= max(comm.sum(weights.sum()), _LIGHTEST)
                    limit = min(limit, comm.max(weights.max(initial=0.0)))
                chosen = weights >= limit
                width = comm.sum(np.count_nonzero(chosen))
                if width == 0:
                    passed.append((rows, weights))
                    rows, weights = self._summed(*map(np.concatenate, zip(*passed, strict=True)))
                    is_enough = self.inner >= _ENOUGH * first and not persists
                    if is_enough or not comm.any(len(rows)):
                        return
                    least, passed = least / (1 if persists else 100), []
                    continue
                if width > goal - self.inner:
                    chosen &= _heaviest(comm, weights, goal - self.inner)
                passed.append((rows[~chosen], weights[~chosen]))
                rows, weights, waves = rows[chosen], weights[chosen], waves + 1
                if waves > _LONG_WAY and width <= _THIN_WAVE:
                    rows, weights = self._with_run_ahead(rows, weights, int(goal - self.inner))
                rows, weights = self._wave(rows, weights)
                self.progress.advance(self.states, None, "states")
        except Overflow as overflow:
            self._begin(self.inner_values(), [overflow])

    def _with_run_ahead(
        self, rows: np.ndarray, weights: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add what lies beyond a thin wave, whoever owns it, so that a wave gains many levels."""
        keys = self._members.rows[rows]
        further = run_ahead(self.code.expander, KeySet(keys.shape[1], 8), keys)[:most]
        ahead, even = self._delivered(further, np.full(len(further), weights.max(initial=0.0)))
        return self._summed(np.append(rows, ahead), np.append(weights, even))

    def _wave(self, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make these members inner. Return the members on the rim that they lead to, with weights.

        A state shares its weight as the chain's jumps do. If a share p of them leads to the rim,
        min(1, p / (1 - p)) of the weight gets there in the end, as in the gambler's ruin.
        """
        keys, rates, degrees = self._expanded(rows)
        sources = np.repeat(np.arange(len(rows)), degrees)
        route = _Route(self.comm, keys)
        ends = self._include(route.there(keys))
        is_outward = ~route.back(self._is_inner[ends])
        outward, inward = (
            np.bincount(sources, rates * arcs, len(rows)) for arcs in (is_outward, ~is_outward)
        )
        flows = weights[sources] * rates / np.maximum(outward, inward).clip(_LIGHTEST)[sources]
        self.states, self.inner = self.comm.sum([self._members.size[0], self._own_inner]).tolist()
        check_count(self.states, self.max_states)
        return self._summed(ends, route.there(flows))

    def _expanded(self, rows: np.ndarray) -> list[np.ndarray]:
        """Make these members inner. Return the ends and rates of their arcs, and their degrees."""
        states, failure = self._members.rows[rows], None
        self._is_inner[rows] = True
        self._own_inner += len(rows)
        parts = [(states[:0], np.zeros(0), np.zeros(0, np.int32))]
        try:
            for _, batch in self.code.expander.batches(states):
                parts.append((batch.keys.copy(), batch.rates.copy(), batch.degrees.copy()))
                self._arcs += len(batch.keys)
            check_share(self._guard, 2 * int(self._members.size[0]), states.shape[1], self._arcs)
        except (SojournError, Overflow, MemoryError) as error:
            failure = error
        if self.comm.any(failure is not None):
            raise_first(self.comm, failure)
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def _delivered(self, keys: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add states at their owners. Return their numbers and weights there."""
        route = _Route(self.comm, keys)
        return self._include(route.there(keys)), route.there(weights)

    def _summed(self, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct members on the rim, each with its total weight. Not collective."""
        on_rim = ~self._is_inner[rows]
        rows, which = np.unique(rows[on_rim], return_inverse=True)
        return rows, np.bincount(which, weights[on_rim], len(rows)).astype(float)

    def _include(self, keys: np.ndarray) -> np.ndarray:
        """Return the numbers of these keys, which become members. Not collective."""
        count, old = int(self._members.size[0]), self._members.rows
        if count + len(keys) > len(old):
            self._members = new_row_set(2 * count + len(keys), old.shape[1])
            include_all(self._members, old[:count])
            self._is_inner = np.pad(self._is_inner[:count], (0, count + len(keys)))
        return include_all(self._members, keys)


class _Route:
    """The way from a rank's keys to their owners, and back. All methods are collective."""

    def __init__(self, comm: Comm, keys: np.ndarray) -> None:
        self.comm = comm
        self.parts = by_owner(np.arange(len(keys))[:, None], comm.size, keys)
        self.sent = np.array([len(part) for part in self.parts])
        self.received = comm.transpose(self.sent)

    def there(self, items: np.ndarray) -> np.ndarray:
        return self.comm.exchange([items[part[:, 0]] for part in self.parts], self.received)[0]

    def back(self, answers: np.ndarray) -> np.ndarray:
        returned, _ = self.comm.exchange(np.split(answers, self.received.cumsum()[:-1]), self.sent)
        ordered = np.empty_like(returned)
        ordered[np.concatenate(self.parts)[:, 0]] = returned
        return ordered


def _heaviest(comm: Comm, weights: np.ndarray, count: float) -> np.ndarray:
    """Mask about so many of all ranks' largest weights, and those within 19% of the last."""
    classes = (-4 * np.log2(weights.clip(_LIGHTEST, 1.0))).astype(np.int64)
    heavier = comm.sum(np.bincount(classes, minlength=4096)).cumsum()
    return classes <= np.searchsorted(heavier, count)
