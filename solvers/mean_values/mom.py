"""The Method of Moments (Casale, The Multi-Branched Method of Moments for Queueing Networks).

The basis of a model holds G(m + d, N - 1_s) for each multiset d of up to `level` added queues and
each class s before the current one (or none). Adding a job gives all levels but the top by the
population constraint of its class. The top solves a linear system whose matrix depends only on the
demands, and is block triangular if ordered by which queues d contains: each block is inverted once
per class. With branching, the convolution expressions also reach into models with a queue less,
which are carried along, and a lower level is enough.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpz, fmpz_mat, nmod_mat

from sojourn.core.progress import Progress
from sojourn.solvers.mean_values.integers import Constants, IntegerModel

_PRIME = 2**61 - 1

Multiset = tuple[int, ...]


class Singular(Exception):
    """The equations do not determine the basis."""


def method_of_moments(model: IntegerModel, branching: int, progress: Progress) -> Constants:
    """Recurse on the population with B = `branching` generalized convolution expressions.

    B = 0 is the original method, and B = M, the number of distinct queues, the multi-branched one.
    """
    bases = _recursion_tree(model, branching)
    done, total = 0, sum(model.population)
    for r, jobs in enumerate(model.population):
        for basis in bases:
            basis.start_class(r)
        for n in range(1, jobs + 1):
            for basis in bases:
                basis.add_job(r, n)
            progress.advance(done := done + 1, total)
    root = bases[-1]
    bare, one_added = (root.with_last_class(level) for level in (0, 1))
    queued = [list(one_added[k, 1:] * np.array(row, object)) for k, row in enumerate(model.demands)]
    return Constants(bare[0, 0], list(bare[0, 1:]), queued)


def basis_level(classes: int, queues: int, branching: int) -> int:
    """Return the least level at which the system is determined (corollary 1)."""
    return max(1, classes - min(branching, queues))


def _recursion_tree(model: IntegerModel, branching: int) -> list[_Basis]:
    """List the models that branching reaches, each after those with a queue less."""
    bases: dict[Multiset, _Basis] = {}
    waiting = [model.copies]
    while waiting:
        copies = waiting.pop()
        if copies not in bases:
            bases[copies] = _Basis(model, copies, branching, bases)
            waiting.extend(bases[copies].branches.values())
    return [bases[copies] for copies in sorted(bases, key=sum)]


@dataclass(frozen=True)
class _Block:
    """Unknowns of the top level, as `matrix` times known values over `denominator`."""

    unknowns: list[int]
    known: list[int]
    matrix: Any
    denominator: Any


class _Basis:
    """The constants of one model of the recursion tree.

    `values[level][i, s]` is G(m + added[level][i], N - 1_s) N_1! .. N_R!, where column 0 has no
    job removed.
    """

    def __init__(
        self, model: IntegerModel, copies: Multiset, branching: int, tree: dict[Multiset, _Basis]
    ) -> None:
        self.model, self.copies, self.branching, self.tree = model, copies, branching, tree
        self.queues = [k for k, count in enumerate(copies) if count]
        self.removable = self.queues[::-1][:branching]
        self.branches = {
            k: (*copies[:k], copies[k] - 1, *copies[k + 1 :])
            for k in self.removable
            if len(self.queues) > 1  # a lone queue is in every multiset, so eq. 7 is eq. 4
        }
        self.added: list[dict[Multiset, int]] = [{(): 0}]
        self.above: list[np.ndarray] = []  # the row of d + 1_k in the next level, by d and k
        self.values: list[np.ndarray] = [np.full((1, 1), fmpz(1), object)]
        self.before: list[np.ndarray] = []
        self.jobs = 0

    def with_last_class(self, level: int) -> np.ndarray:
        """Return a level with one more column, for one job fewer of the current class."""
        return np.hstack([self.values[level], self.jobs * self.before[level][:, :1]])

    def start_class(self, r: int) -> None:
        level = basis_level(r + 1, len(self.queues), self.branching)
        if r:
            self.values = [self.with_last_class(lower) for lower in range(level)]
        while len(self.added) <= level:
            self._add_level()
        self.weights = [
            np.array([[self._weight(d, k, r) for k in self.queues] for d in added], object)
            for added in self.added[:level]
        ]
        self._factorize(r)
        self.jobs = 0
        self._solve_top(r, np.zeros(len(self.added[level]), object))

    def add_job(self, r: int, jobs: int) -> None:
        self.before, self.values, self.jobs = self.values, [], jobs
        for level, weights in enumerate(self.weights):  # eq. 5, for class r
            total = self.model.delay[r] * self.before[level]
            for k in range(len(self.queues)):
                total += weights[:, k, None] * self.before[level + 1][self.above[level][:, k]]
            self.values.append(total)
        self._solve_top(r, self.before[-1][:, 0])

    def _weight(self, added: Multiset, k: int, r: int) -> int:
        return (self.copies[k] + added.count(k)) * self.model.demands[k][r]

    def _add_level(self) -> None:
        sets = itertools.combinations_with_replacement(self.queues, len(self.added))
        rows = {added: row for row, added in enumerate(sets)}
        self.above.append(
            np.array([[rows[tuple(sorted((*d, k)))] for k in self.queues] for d in self.added[-1]])
        )
        self.added.append(rows)

    def _factorize(self, r: int) -> None:
        """Write out eqs. 4, 5 and 7 over the top level, and invert them block by block.

        `_solve_top` keeps the unknowns, then the equations' right-hand sides, in one list.
        """
        level, width = len(self.weights), r + 1
        lower, top, demands = self.added[level - 1], self.added[level], self.model.demands

        def block_of(added: Multiset) -> frozenset[int]:
            return frozenset(added).difference(self.removable)

        unknowns: dict[frozenset[int], list[int]] = defaultdict(list)
        equations = defaultdict(list)
        self.convolutions: list[tuple[_Basis, int, int, int, int]] = []
        places = itertools.count(len(top) * width)
        for added, row in top.items():
            columns = range(row * width, (row + 1) * width)
            unknowns[block_of(added)].extend(columns)
            for k in sorted({*added, *self.branches}):
                if k in added:
                    at = added.index(k)
                    source = (self, level - 1, lower[added[:at] + added[at + 1 :]])
                else:
                    smaller = self.tree[self.branches[k]]
                    source = (smaller, level, smaller.added[level][added])
                self.convolutions.append((*source, demands[k][r], row))
                terms = dict(zip(columns, [1, *(-d for d in demands[k][:r])], strict=True))
                equations[block_of(added)].append((next(places), terms))
        for added, row in lower.items():
            for s in range(r):
                terms = {
                    int(above) * width + s + 1: self._weight(added, k, s)
                    for k, above in zip(self.queues, self.above[level - 1][row], strict=True)
                }
                equations[block_of(added)].append((next(places), terms))
        order = sorted(unknowns, key=len, reverse=True)
        self.blocks = [_invert(unknowns[block], equations[block]) for block in order]

    def _solve_top(self, r: int, top_before: np.ndarray) -> None:
        lower, size = self.values[-1], len(top_before) * (r + 1)
        pool: list[Any] = [0] * size
        pool += [
            basis.values[level][place, 0] + demand * self.jobs * top_before[row]
            for basis, level, place, demand, row in self.convolutions
        ]
        population = np.array(self.model.population[:r], object)
        delay = np.array(self.model.delay[:r], object)
        pool.extend((lower[:, :1] * population - lower[:, 1:] * delay).flat)
        for block in self.blocks:
            known = fmpz_mat(len(block.known), 1, [pool[place] for place in block.known])
            solved = block.matrix * known / block.denominator  # raises if there is a remainder
            for place, value in zip(block.unknowns, solved.entries(), strict=True):
                pool[place] = value
        self.values.append(np.fromiter(pool, object, size).reshape(-1, r + 1))


def _invert(unknowns: list[int], equations: list[tuple[int, dict[int, int]]]) -> _Block:
    """Solve for the unknowns, given (place of the right-hand side, coefficients by place)."""
    rows = [[terms.get(place, 0) for place in unknowns] for _, terms in equations]
    # Rows that are independent modulo a prime are independent, and far quicker to find.
    echelon, rank = nmod_mat(fmpz_mat(rows).transpose(), _PRIME).rref()
    if rank < len(unknowns):
        raise Singular
    chosen, column = [], 0
    for row in range(rank):
        while echelon[row, column] == 0:
            column += 1
        chosen.append(column)
    inside = set(unknowns)
    sides = [
        {side: 1} | {place: -c for place, c in terms.items() if place not in inside}
        for side, terms in (equations[row] for row in chosen)
    ]
    known = sorted(set().union(*sides))
    right = fmpz_mat([[side.get(place, 0) for place in known] for side in sides])
    solved: Any = fmpz_mat([rows[row] for row in chosen]).solve(right)
    return _Block(unknowns, known, *solved.numer_denom())


def estimated_seconds(model: IntegerModel, branching: int) -> float:
    """Estimate the time from the operations on long integers, over all models of the tree."""
    seconds = 0.0
    demand_words = max(map(max, model.demands)).bit_length() / 64
    for queues, count in _models_by_size(model.copies, branching).items():
        removable = min(branching, queues)
        for classes, jobs in enumerate(model.population, 1):
            level, words = basis_level(classes, queues, branching), model.words(classes)
            top = math.comb(queues + level - 1, level) * classes
            lower = math.comb(queues + level - 1, level - 1) * classes
            step = 3e-5 + (2 * lower * (queues + 1) + 6 * top) * (2e-7 + 1.2e-9 * words)
            setup = 2e-4 + 2e-5 * top
            for others in range(not removable, min(level, queues - removable) + 1):
                # The blocks whose multisets have this many queues that are never removed.
                blocks = math.comb(queues - removable, others)
                size = math.comb(level + removable - 1, level - others) * classes
                entries = blocks * size * size * (1 + (queues - removable - others) / 2)
                entry_words = 1 + demand_words * (classes if level == 1 else min(size, 30))
                step += entries * (1e-8 + 4e-10 * (words + entry_words) * entry_words)
                setup += entries * (5e-7 + 1e-8 * size * entry_words)
            seconds += count * (jobs * step + setup)
    return seconds


def estimated_memory(model: IntegerModel, branching: int) -> float:
    """Estimate the bytes of the bases and their equations."""
    classes = len(model.population)
    constants = sum(
        count * classes * math.comb(queues + basis_level(classes, queues, branching), queues)
        for queues, count in _models_by_size(model.copies, branching).items()
    )
    return constants * (2e3 + 24 * model.words(classes))


def _models_by_size(copies: Multiset, branching: int) -> dict[int, int]:
    """Count the models of the recursion tree by their distinct queues, erring upwards."""
    if branching == 0 or len(copies) == 1:
        return {len(copies): 1}
    if branching == 1:
        return {1: 1} | {size: copies[size - 1] for size in range(2, len(copies) + 1)}
    counts = [1]  # the elementary symmetric polynomials of the multiplicities
    for count in copies:
        counts = [a + count * b for a, b in zip([*counts, 0], [0, *counts], strict=True)]
    return dict(list(enumerate(counts))[1:])
