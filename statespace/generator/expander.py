"""The arcs of a batch of states, with vanishing states eliminated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.core.jit import inline, kernel
from sojourn.statespace.compiler.convention import CULPRIT, FAILED, FULL, INFO_SIZE, SEEN
from sojourn.statespace.compiler.native import NativeModel, call_successors
from sojourn.statespace.expressions import Expr
from sojourn.statespace.generator import vanishing
from sojourn.statespace.generator.vanishing import Closure, fill_closure
from sojourn.statespace.keys import copy_row

_BATCH_ARCS = 1 << 16
_MOST_ARCS = 1 << 24
"""The most arcs of one state, or in the closure of one vanishing state."""


class Batch(NamedTuple):
    """The arcs of `len(degrees)` states, one state after another."""

    degrees: np.ndarray
    keys: np.ndarray
    rates: np.ndarray
    """Probabilities, in a semi-Markov model."""
    tags: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """For each arc, the position in the batch of the state that it leaves."""
        return np.repeat(np.arange(len(self.degrees)), self.degrees)


class Expander:
    """Lists the arcs of states. It owns the buffers, so a batch is valid until the next call."""

    def __init__(self, native: NativeModel) -> None:
        self.native = native
        self.info = np.zeros(INFO_SIZE, np.int64)
        self.normalise = native.model.is_semi_markov
        self._allocate(max(_BATCH_ARCS, 4 * native.room))

    def _allocate(self, size: int) -> None:
        native, words = self.native, self.native.layout.words
        keys = np.empty((size, words), np.int64)
        self.buffer = Batch(
            np.empty(size, np.int32), keys, np.empty(size), np.empty(size, np.int32)
        )
        self.closure = None
        if native.has_immediate:
            self.closure = vanishing.new_closure(native.immediate, native.room, words, size)

    def batches(
        self, states: np.ndarray, eliminate: bool = True, successors: int | None = None
    ) -> Iterator[tuple[slice, Batch]]:
        """Expand all states. Yield the part of them that each batch covers, and that batch."""
        done = 0
        while done < len(states):
            batch = self.expand(states[done:], eliminate, successors)
            yield slice(done, done + len(batch.degrees)), batch
            done += len(batch.degrees)

    def expand(
        self, states: np.ndarray, eliminate: bool = True, successors: int | None = None
    ) -> Batch:
        """Expand as many of the leading states as the buffers take: at least one.

        `successors` is the address of the model's function to use, by default `timed`.
        """
        successors = successors or self.native.timed
        while True:
            closure = self.closure if eliminate else None
            arguments = (successors, self.native.room, closure, self.buffer, self.info)
            done, arcs, status = expand_states(states, *arguments)
            if status != 0 and not (status == FULL and done):
                self.handle(status, self.buffer.keys[0])
                continue
            degrees, keys, rates, tags = self.buffer
            if self.normalise:
                _normalise(degrees[:done], rates)
            return Batch(degrees[:done], keys[:arcs], rates[:arcs], tags[:arcs])

    def tangible(self, states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Let a distribution over states make its immediate moves."""
        if self.closure is None:
            return states, weights
        keys, masses = [states[:0]], [weights[:0]]
        while len(states):
            out_keys, out_rates = self.buffer.keys, self.buffer.rates
            count = min(len(states), _BATCH_ARCS // 16)
            out_keys[:count], out_rates[:count] = states[:count], weights[:count]
            end = _eliminate_all(self.closure, self.buffer, count, self.info)
            if end < 0:
                self.handle(end, out_keys[0])
                continue
            keys.append(out_keys[:end].copy())
            masses.append(out_rates[:end].copy())
            states, weights = states[count:], weights[count:]
        return np.concatenate(keys), np.concatenate(masses)

    def from_initial(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return where the initial state leads at time 0, the chances, and if it is vanishing."""
        states, weights = self.native.layout.initial_key(), np.ones(1)
        if self.closure is None:
            return states, weights, False
        first = self.expand(states, eliminate=False, successors=self.native.leaving)
        model = self.native.model
        if len(first.keys) and model.kept_vanishing is not None and not model.start_counts:
            states, weights = first.keys.copy(), first.rates / first.rates.sum()
        return *self.tangible(states, weights), len(first.keys) > 0

    def have_way_out(self, states: np.ndarray) -> np.ndarray:
        """Mask the tangible states with an arc to another state, which may be a vanishing one."""
        leaves = np.zeros(len(states), np.bool_)
        for part, batch in self.batches(states, eliminate=False):
            rows = part.start + batch.rows
            leaves[rows[(batch.keys != states[rows]).any(axis=1)]] = True
        return leaves

    def seen_vanishing(self, comm: Comm) -> frozenset[Expr]:
        """Return the `watched` conditions that held in a vanishing state so far. Collective."""
        watched = enumerate(self.native.model.watched)
        return frozenset(test for bit, test in watched if comm.any(self.info[SEEN] >> bit & 1))

    def handle(self, status: int, key: np.ndarray) -> None:
        """Make room if that is all that is wrong; otherwise raise the error in the state `key`."""
        if status == FAILED:
            raise self.native.failure(key, int(self.info[CULPRIT]))
        if status == FULL and len(self.buffer.rates) < _MOST_ARCS:
            self._allocate(4 * len(self.buffer.rates))
            return
        name, state = self.native.model.source.name, self.native.layout.describe(key)
        if status == vanishing.TRAPPED:
            raise InputError(
                f"{name}: timeless trap: from the state ({state}) immediate transitions fire for "
                "ever and no time passes; give one of them a rate, or a way out"
            )
        limit = (
            f"{_MOST_ARCS:,} transitions"
            if status == FULL
            else f"{vanishing.MOST_CYCLIC_STATES:,} vanishing states on or behind cycles"
        )
        raise LimitError(f"{name}: the state ({state}) leads to more than {limit}")


@kernel
def expand_states(
    states: np.ndarray, timed: int, room: int, closure: Closure | None, out: Batch, info: np.ndarray
) -> tuple[int, int, int]:
    """Write the arcs of the leading states, with vanishing ones eliminated if there is a `closure`.

    Return (states done, arcs, status). A negative status is an error in the state keys[0].
    """
    degrees, keys, rates, tags = out
    arcs = 0
    for row in range(min(len(states), len(degrees))):
        if arcs + room > len(rates):
            return row, arcs, 0
        end = call_successors(timed, states, row, keys, rates, tags, arcs, len(rates), info)
        if end == FAILED:
            copy_row(keys, 0, states, row)
        if closure is not None:  # noqa: SIM102 (numba removes this branch for None)
            if end >= 0:
                end = eliminate_vanishing(closure, out, arcs, end, info)
        if end < 0:
            if end == FULL and row == 0:
                copy_row(keys, 0, states, row)
            return row, arcs, end
        degrees[row] = end - arcs
        arcs = end
    return min(len(states), len(degrees)), arcs, 0


@kernel
def _eliminate_all(closure: Closure, out: Batch, count: int, info: np.ndarray) -> int:
    return eliminate_vanishing(closure, out, 0, count, info)


@inline
def eliminate_vanishing(
    closure: Closure, out: Batch, first: int, last: int, info: np.ndarray
) -> int:
    """Replace each of the arcs [first, last) by arcs to tangible states. Return the new end."""
    _, keys, rates, tags = out
    immediate, nodes = closure.immediate, closure.nodes
    starts, visits = closure.starts, closure.visits
    moves, probabilities, causes = closure.keys, closure.probabilities, closure.tags
    end, room = last, len(probabilities)
    for arc in range(first, last):
        if call_successors(immediate, keys, arc, moves, probabilities, causes, 0, room, info) == 0:
            continue
        count = fill_closure(closure, keys, arc, info)
        if count == FULL or end + count > len(rates):
            return FULL
        if count < 0:
            copy_row(keys, 0, nodes, 0)
            return count
        rate, place = rates[arc], arc
        for node in range(count):
            if starts[node] == starts[node + 1]:
                copy_row(keys, place, nodes, node)
                rates[place], tags[place] = rate * visits[node], tags[arc]
                end += place == end
                place = end
    return end


@kernel
def _normalise(degrees: np.ndarray, weights: np.ndarray) -> None:
    """Divide the weights of each state's arcs by their sum. State k has `degrees[k]` arcs."""
    first = 0
    for degree in degrees:
        total = 0.0
        for arc in range(first, first + degree):
            total += weights[arc]
        for arc in range(first, first + degree):
            weights[arc] /= total
        first += degree
