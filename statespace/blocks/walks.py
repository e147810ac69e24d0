"""A sample of the reachable states, from random walks that pay no heed to rates.

A walk prefers values that the variables have seldom had, so it passes bottlenecks and fills queues.
"""

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.statespace.generator.expander import Batch, Expander
from sojourn.statespace.keys import copy_row, mixed, slot_of

_WALKERS = 64
_SLOTS = 1 << 16
"""The counters of visits, each for the values of variables that hash to it."""


def walked_states(expander: Expander, seeds: np.ndarray, steps: int, count: int) -> np.ndarray:
    """Return about `count` states, which may repeat, from walks of so many steps."""
    random, fields = np.random.default_rng(0), expander.native.layout.fields.values()
    masks = np.array([(field.word, field.mask) for field in fields])
    states, visits = seeds[random.integers(len(seeds), size=_WALKERS)], np.ones(_SLOTS)
    sample, stride = [states], max(steps * _WALKERS // count, 1)
    for step in range(steps):
        moved = sample[random.integers(len(sample))].copy()  # for the walks that have ended
        for part, batch in expander.batches(states):
            chances = random.random(len(batch.degrees))
            _step(states[part], batch, masks, visits, chances, moved[part])
        states = moved
        if step % stride == stride - 1:
            sample.append(states)
    return np.concatenate(sample[1:] or sample)


def distinct_estimate(hashes: np.ndarray) -> float:
    """Estimate how many values there are, given a sample (Chao's lower bound)."""
    ordered = np.sort(hashes)
    counts = np.diff(
        np.flatnonzero(ordered[1:] != ordered[:-1]), prepend=-1, append=len(hashes) - 1
    )
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    return float(np.count_nonzero(counts) + once * (once - 1) / (2 * twice + 2))


@kernel
def _step(
    states: np.ndarray,
    arcs: Batch,
    masks: np.ndarray,
    visits: np.ndarray,
    chances: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Let each state take an arc, with odds (visits to its old values / to its new ones)^2."""
    first = 0
    for walker in range(len(states)):
        last, total = first + arcs.degrees[walker], 0.0
        for arc in range(first, last):
            odds = 1.0
            for at in range(len(masks)):
                word, mask = masks[at, 0], masks[at, 1]
                old, new = states[walker, word] & mask, arcs.keys[arc, word] & mask
                if old != new:
                    odds *= visits[_slot(at, old)] / visits[_slot(at, new)]
            total += min(odds, 1e100) ** 2
            arcs.rates[arc] = total
        if first < last:
            while first + 1 < last and arcs.rates[first] < chances[walker] * total:
                first += 1
            copy_row(moved, walker, arcs.keys, first)
            for at in range(len(masks)):
                visits[_slot(at, moved[walker, masks[at, 0]] & masks[at, 1])] += 1
        first = last


@inline
def _slot(variable: int, bits: int) -> int:
    return slot_of(mixed(mixed(np.uint64(bits)) + np.uint64(variable)), _SLOTS)
