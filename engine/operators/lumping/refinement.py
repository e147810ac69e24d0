"""Finding the coarsest partition by `signatures`. What it finds is a guess until it is checked."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sojourn.cluster.gathering import Columns, merged_table
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.progress import Progress
from sojourn.core.simd import LANES
from sojourn.engine.operators.lumping.choice import Budget
from sojourn.engine.operators.lumping.lumps import Lumps, is_by_group
from sojourn.engine.operators.lumping.matrix import Matrix
from sojourn.engine.operators.lumping.residues import PRIMES, residues_of
from sojourn.engine.operators.lumping.signatures import SAMPLE_SLOTS, Round, absorb, read_digits

_SAMPLED_LUMPS = 512
"""About so many lumps are watched for a split in each round."""

type Marks = Iterable[tuple[slice | np.ndarray, np.ndarray]]
"""Some states, each with a value of 8 bytes. States stay apart if those differ in any bit."""


class Search(NamedTuple):
    """Which lumps are sought, and for how long."""

    matrix: Matrix
    is_ordinary: bool
    budget: Budget
    progress: Progress


def coarsest[T](
    search: Search, marks: Callable[[int], Marks], checked: Callable[[Lumps], T | None]
) -> T | None:
    """Return what `checked` makes of the partition, or None if that does not pay. Collective.

    `marks` are given the prime.
    """
    lumps, counts = None, [1]
    for prime in PRIMES:  # two sums may share a residue
        lumps = _Refinement(search, prime, marks(prime), lumps, counts).stable_lumps()
        if lumps is None:
            break
        if (found := checked(lumps)) is not None:
            return found
    return None


class _Refinement:
    """Splits lumps of states until their signatures are stable. All methods are collective.

    Every choice rests on counts, so it does not depend on which rank owns which state.
    """

    def __init__(
        self, search: Search, prime: int, marks: Marks, earlier: Lumps | None, counts: list[int]
    ) -> None:
        """Go on from `earlier` lumps, if any. `counts` has the lumps that each round has left."""
        self._matrix, is_ordinary, self._budget, self._progress = search
        matrix, self._comm, self._counts = self._matrix, self._matrix.halo.comm, counts
        signatures = _first_signatures(matrix.extent, marks, earlier)
        padded = mapped_zeros((2, matrix.extent + 2 * LANES), np.int16)
        digits, next_digits = padded[:, LANES:-LANES]
        read_digits(signatures, digits)
        matrix.begin(signatures)
        self._reached = [self._share(int(np.count_nonzero(digits[: matrix.halo.owned])))]
        """After each round, the share of states whose signature is not 0."""
        self._next = Round(
            signatures,
            digits,
            next_digits,
            residues_of(self._comm, matrix.rates, prime, is_ordinary),
            np.uint64(prime),
            is_ordinary,
            watched=np.uint64(0),
            sample=np.zeros((SAMPLE_SLOTS, 2), np.uint64),
            room=np.zeros(1, np.int64),
        )

    def stable_lumps(self) -> Lumps | None:
        """Take rounds until no lump splits, or return None once the budget is spent."""
        next_test = 0
        while True:
            has_split, rounds = self._take_round(), len(self._counts) - 1
            if not self._budget.allows(self._counts, self._reached):
                return None
            if not has_split and rounds >= next_test:
                if lumps := self._unless_split():
                    return lumps
                next_test = rounds + 3 + rounds // 6
            self._progress.advance(rounds, None, "rounds")

    def _share(self, states: int) -> float:
        return self._comm.sum(states) / max(self._matrix.halo.total, 1)

    def _take_round(self) -> bool:
        """Say whether more states have been reached, or any of a sample of the lumps has split."""
        sparsity = 1 << (self._counts[-1] // _SAMPLED_LUMPS // 2).bit_length()
        round_ = self._next._replace(watched=np.uint64(sparsity - 1))
        round_.sample[:], round_.room[:] = 0, SAMPLE_SLOTS // 2
        self._reached.append(self._share(self._matrix.take_round(round_)))
        self._next = round_._replace(digits=round_.next_digits, next_digits=round_.digits)
        sample = round_.sample.compress(round_.sample[:, 1] > 0, axis=0)
        (sample,) = merged_table(self._comm, _distinct_sample, sample)
        self._counts.append(max(self._counts[-1], len(sample) * sparsity))
        return len(sample) > len(np.unique(sample[:, 0])) or self._reached[-1] != self._reached[-2]

    def _unless_split(self) -> Lumps | None:
        """Return the lumps if one more round splits none."""
        matrix, labels = self._matrix, self._next.signatures.view(np.int64)
        groups = matrix.grouped(labels, self._counts[-1])
        self._take_round()
        new_labels = labels[groups.firsts[groups.firsts < matrix.halo.owned]]
        agree = is_by_group(matrix.current(labels), matrix.current(groups.of_states), new_labels)
        if self._comm.any(not agree):
            return None
        lumps = Lumps(matrix.halo, *groups)
        return None if self._comm.any((new_labels != lumps.as_led(new_labels)).any()) else lumps


def _first_signatures(extent: int, marks: Marks, earlier: Lumps | None) -> np.ndarray:
    signatures = mapped_zeros(extent, np.uint64)
    if earlier:
        numbers = earlier.spread(earlier.halo.first + np.arange(earlier.halo.owned))
        absorb(signatures, numbers.view(np.uint64))
    for states, values in marks:
        marked = signatures[states]
        absorb(marked, values.view(np.uint64))
        signatures[states] = marked
    return signatures


def _distinct_sample(sample: np.ndarray) -> Columns:
    """Keep a pair of signatures for each new one, and no more than one rank would sample."""
    return [sample[np.unique(sample[:, 1], return_index=True)[1][: SAMPLE_SLOTS // 2]]]
