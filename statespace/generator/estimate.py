"""Estimating the number of states from a sample of them, where they are too many to count.

The sample shows the range of each variable, the linear equations that all states meet, and which
pairs of values never occur together. The combinations that obey all these are counted by
sequential Monte Carlo. Rules of any other form go unnoticed, so the estimate errs on the high side.
"""

import math
from collections.abc import Sequence

import numpy as np

from sojourn.statespace.model import Variable
from sojourn.statespace.rowset import numbered

MOST_VARIABLES = 500
"""With more, a sample is too small to show their equations."""
_PAIRED_VALUES = 32
"""Pairs of values are noted for variables with no more values than this."""
_MOST_PAIRED = 2000
"""The most values of all those variables together."""
_PARTICLE_WORK = 4e8
"""The particles, times the square of the number of variables."""
_FEWEST_PARTICLES, _MOST_PARTICLES = 2_000, 50_000
_CHANCE_MEETINGS = 5
"""So many collisions may have been missed by chance."""
_SLACK = 1e-6
"""What rounding may add to the terms of an equation."""


def combinations(sample: np.ndarray, variables: Sequence[Variable]) -> float:
    """Count the rows of values that obey the rules of a sample, which is in the order of time.

    It is 0 if no such row was met.
    """
    values, highs = _as_levels(sample, variables)
    order = _by_equations(_equations(values), len(highs))
    values, highs = values[:, order], highs[order]
    equations, (firsts, never) = _equations(values), _unseen_pairs(values, highs)
    count = int(np.clip(_PARTICLE_WORK / (1 + len(highs)) ** 2, _FEWEST_PARTICLES, _MOST_PARTICLES))
    random, total = np.random.default_rng(0), 1.0
    # The particles are a uniform sample of the ways to begin a row. Each keeps what its remaining
    # variables must add to each equation, and the places in `never` of its values.
    lacks = np.tile(equations @ values[0], (count, 1))
    places = np.zeros((count, 0), np.int16)
    for at, high in enumerate(highs):
        low, choices = _allowed(equations[:, at:], highs[at:], lacks)
        drawn = low + np.floor(random.random(count) * choices)
        if firsts[at] >= 0:
            place = firsts[at] + drawn.clip(0, high).astype(np.int16)
            choices[never[place[:, None], places].any(axis=1)] = 0
            places = np.column_stack([places, place])
        total *= float(choices.mean())
        if not 0 < total < math.inf:
            break
        sums = np.cumsum(choices)
        kept = np.searchsorted(sums, (np.arange(count) + random.random()) * sums[-1] / count)
        lacks, places = (lacks - np.outer(drawn, equations[:, at]))[kept], places[kept]
    return total


def by_collisions(keys: np.ndarray) -> float:
    """Estimate from below how many states there are, from how seldom two walks meet.

    Even and odd rows of `keys` come from different walks. If each half holds state i with the
    chance p_i, they have sum(p_i^2) states in common, and sum(p_i)^2 / sum(p_i^2) is at most the
    number of states.
    """
    names = numbered(keys)[0]
    even, odd = (np.bincount(names[side::2], minlength=len(names)) > 0 for side in (0, 1))
    return float(even.sum() * odd.sum() / ((even & odd).sum() + _CHANCE_MEETINGS))


def _as_levels(sample: np.ndarray, variables: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Number each variable's values from 0, and return them with the highest that it may have.

    A variable that was still moving outwards late in the sample gets all its declared range.
    """
    columns, highs = [], []
    for column, variable in zip(sample.T, variables, strict=True):
        early, low, high = column[: len(column) // 2], int(column.min()), int(column.max())
        if step := int(np.gcd.reduce(column - low)):
            if variable.declared and high - low > _PAIRED_VALUES * step:
                high = variable.high if high > early.max() else high
                low -= (low - variable.low) // step * step if low < early.min() else 0
            columns.append((column - low) // step)
            highs.append((high - low) // step)
    return np.reshape(columns, (len(highs), len(sample))).T.astype(float), np.array(highs, float)


def _equations(values: np.ndarray) -> np.ndarray:
    """Return rows e for which `values @ e` is constant. Each ends in a column of its own."""
    moves = values - values.mean(axis=0)
    # Elimination on the covariances leaves no pivot where a column depends on earlier ones.
    left, rows, found = moves.T @ moves, np.eye(values.shape[1]), []
    for at, whole in enumerate(left.diagonal().copy()):
        if left[at, at] <= 1e-11 * whole:
            found.append(np.where(np.abs(rows[at]) > _SLACK, rows[at], 0.0))
            continue
        factors = left[at + 1 :, at, None] / left[at, at]
        left[at + 1 :] -= factors * left[at]
        rows[at + 1 :] -= factors * rows[at]
    return np.reshape(found, (len(found), values.shape[1]))


def _by_equations(equations: np.ndarray, count: int) -> list[int]:
    """Order the variables so that an equation is completed soon after it is begun."""
    order: list[int] = []
    waiting = equations != 0
    while waiting.any():
        waiting = waiting[waiting.any(axis=1)]
        nearest = np.flatnonzero(waiting[waiting.sum(axis=1).argmin()])
        order += nearest.tolist()
        waiting[:, nearest] = False
    return list(dict.fromkeys([*order, *range(count)]))


def _unseen_pairs(values: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of the pairs of values that no row has, and where each variable's begin.

    That place is -1 for a variable with too many values.
    """
    sizes = np.where(highs < _PAIRED_VALUES, highs + 1, 0).astype(np.int16)
    sizes[np.cumsum(sizes) > _MOST_PAIRED] = 0
    firsts = np.where(sizes > 0, np.cumsum(sizes) - sizes, -1).astype(np.int16)
    places = firsts[sizes > 0] + values[:, sizes > 0].astype(np.int16)
    together = np.zeros((sizes.sum(), sizes.sum()), np.float32)
    for rows in np.array_split(places, len(places) // 4096 + 1):
        has = np.zeros((len(rows), len(together)), np.float32)
        np.put_along_axis(has, rows, 1, axis=1)
        together += has.T @ has
    return firsts, together == 0


def _allowed(
    equations: np.ndarray, highs: np.ndarray, lacks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each particle's least value of the first variable, and how many values it may take.

    With such a value, the other variables can still make up what each equation `lacks`.
    """
    used = equations[:, 0] != 0
    factors, rest = equations[used, 0], equations[used, 1:]
    reaches = np.array([rest.clip(max=0) @ highs[1:], rest.clip(min=0) @ highs[1:]])
    ends = (lacks[:, used] - reaches[:, None]) / factors
    low = np.ceil(ends.min(axis=0).max(axis=1, initial=0.0) - 1e-3)
    high = np.floor(ends.max(axis=0).min(axis=1, initial=highs[0]) + 1e-3)
    return low, (high - low + 1).clip(0)
