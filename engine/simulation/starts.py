"""Where each path starts, whichever rank follows it and however the sources are shared out."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import InputError, LimitError
from sojourn.core.jit import kernel
from sojourn.engine.simulation.streams import start_uniforms
from sojourn.statespace.keys import hash_row, slot_of, sort_order
from sojourn.statespace.layout import Layout
from sojourn.statespace.model import Model

Weighted = tuple[np.ndarray, np.ndarray]
"""States, a row each, and their weights."""

_FEW = 1 << 16
"""Start states that every rank may hold."""


class StartSampler(ABC):
    """An initial distribution. All methods are collective, and so is making one."""

    @abstractmethod
    def draw(self, key: int, paths: np.ndarray) -> np.ndarray:
        """Return the start of each of this rank's paths."""

    @abstractmethod
    def listed(self) -> Weighted | None:
        """Give every rank all the states, if they are few."""

    def typical(self, key: int) -> Weighted:
        """Give every rank the distribution itself if it is small, or else a sample of it."""
        return self.listed() or (self.draw(key, np.arange(_FEW)), np.ones(_FEW))


class ListedStarts(StartSampler):
    """States in an order that their keys alone decide, with weights scaled to whole numbers.

    Whole numbers add up to the same on any number of ranks.
    """

    def __init__(self, comm: Comm, keys: np.ndarray, weights: np.ndarray) -> None:
        total = comm.sum(float(weights.sum()))
        if not 0 < total < math.inf:
            raise InputError("the start states have no weight")
        keys, weights = keys[weights > 0], weights[weights > 0]
        self.is_small = comm.sum(len(keys)) <= _FEW
        if self.is_small:
            keys, weights, comm = comm.gather_arrays(keys), comm.gather_arrays(weights), Comm()
        else:
            keys, weights = comm.route(_hash_buckets(keys) * comm.size >> 31, keys, weights)
        order = sort_order(np.column_stack([_hash_buckets(keys), keys]))
        self.comm, self.keys, self.weights = comm, keys[order], weights[order]
        exponent = math.frexp(1.3 * total)[1]  # a total of 1 may have been rounded either way
        self._ends = np.ldexp(self.weights, 61 - exponent).astype(np.int64).cumsum()
        self._rank_ends = comm.gather_counts(self._ends[-1] if len(keys) else 0).cumsum()
        self._ends += self._rank_ends[comm.rank - 1] if comm.rank else 0

    def draw(self, key: int, paths: np.ndarray) -> np.ndarray:
        if self.is_small and len(self.keys) == 1:
            return np.repeat(self.keys, len(paths), axis=0)
        comm, last = self.comm, self._rank_ends[-1] - 1
        levels = np.minimum((start_uniforms(key, paths, 0) * last).astype(np.int64), last)
        if comm.size == 1:
            return self.keys[np.searchsorted(self._ends, levels, "right")]
        holders = np.searchsorted(self._rank_ends, levels, "right")
        askers, places = np.full(len(paths), comm.rank), np.arange(len(paths))
        levels, askers, places = comm.route(holders, levels, askers, places)
        drawn = self.keys[np.searchsorted(self._ends, levels, "right")]
        drawn, places = comm.route(askers, drawn, places)
        starts = np.empty_like(drawn)
        starts[places] = drawn
        return starts

    def listed(self) -> Weighted | None:
        return (self.keys, self.weights) if self.is_small else None


class DrawnStarts(StartSampler):
    """A model's start, drawn by the model's own sampler."""

    def __init__(self, comm: Comm, model: Model, layout: Layout, sample: Callable) -> None:
        self._comm, self._model, self._layout, self._sample = comm, model, layout, sample

    def draw(self, key: int, paths: np.ndarray) -> np.ndarray:
        with self._comm.together():
            batches = [
                self._layout.pack(self._sample(functools.partial(start_uniforms, key), batch))
                for batch in np.split(paths, range(_FEW, len(paths), _FEW))
            ]
        return np.concatenate(batches)

    def listed(self) -> Weighted | None:
        with suppress(LimitError):
            return _enumerated(self._model, self._layout, 0, 1, _FEW)
        return None


def model_starts(comm: Comm, model: Model, layout: Layout, starts: Weighted | None) -> StartSampler:
    """Take this rank's share of variable values and weights, or None for the model's own start."""
    if starts is not None:
        return ListedStarts(comm, layout.pack(starts[0]), np.asarray(starts[1], float))
    if model.starts is None:
        return ListedStarts(Comm(), layout.initial_key(), np.ones(1))
    if sample := getattr(model.starts, "sample", None):
        return DrawnStarts(comm, model, layout, sample)
    with comm.together():
        share = _enumerated(model, layout, comm.rank, comm.size, math.inf)
    assert share is not None
    return ListedStarts(comm, *share)


def _enumerated(
    model: Model, layout: Layout, rank: int, ranks: int, most: float
) -> Weighted | None:
    assert model.starts is not None
    keys, weights = [layout.initial_key()[:0]], [np.empty(0)]
    for values, chances in model.starts(rank, ranks):
        keys.append(layout.pack(values))
        weights.append(chances)
        most -= len(chances)
        if most < 0:
            return None
    return np.concatenate(keys), np.concatenate(weights)


@kernel
def _hash_buckets(keys: np.ndarray) -> np.ndarray:
    """Return a hash of each row of keys, from 0 to 2^31 - 1."""
    buckets = np.empty(len(keys), np.int64)
    for row in range(len(keys)):
        buckets[row] = slot_of(hash_row(keys, row), 1 << 31)
    return buckets
