"""A sample of the reachable states, from random walks that pay no heed to rates.

A walk prefers values that the variables have seldom had, so it passes bottlenecks and fills queues.
"""

import numpy as np

from sojourn.core.jit import inline, kernel
from sojourn.statespace.generator.expander import Batch, Expander
from sojourn.statespace.keys import copy_row, mixed, slot_of

_WALKERS = 64
"""A power of 2. They take turns in the sample."""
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


def distinct_estimate(hashes: np.ndarray, walkers: np.ndarray | None = None) -> float:
    """Estimate how many values there are, given their hashes in a sample (Chao's lower bound).

    A walker that meets a value again tells nothing new. `walkers` are the places in the sample, if
    this is only a part of one.
    """
    own = np.uint64(_WALKERS - 1)
    walkers = np.arange(len(hashes)) if walkers is None else walkers
    return _chao(np.sort(hashes & ~own | walkers.view(np.uint64) & own))


@kernel
def _chao(visits: np.ndarray) -> float:
    """Return d + f1 (f1 - 1) / (2 f2 + 2), if d values were met, and f_k of them by k walkers."""
    distinct = once = twice = walkers = 0
    for at in range(len(visits)):
        is_last = at + 1 == len(visits)
        change = np.uint64(_WALKERS) if is_last else visits[at] ^ visits[at + 1]
        walkers += change != 0
        if change >= _WALKERS:
            distinct, once, twice = distinct + 1, once + (walkers == 1), twice + (walkers == 2)
            walkers = 0
    return distinct + once * (once - 1) / (2 * twice + 2)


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
