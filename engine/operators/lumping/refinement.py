"""Finding the coarsest partition by signatures. What it finds is a guess until `rows` checks it.

Each state has a signature of 63 bits, and h is its first 20. A round hashes it together with the
state's entry of Q h (ordinary lumping) or of h R (exact lumping), modulo a prime. States of one
lump always agree, and others almost never do. One round is one multiplication with the halo.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sojourn.cluster.gathering import Columns, merged_table
from sojourn.cluster.memory import mapped_zeros
from sojourn.core.jit import inline, kernel
from sojourn.core.progress import Progress
from sojourn.engine.operators.lumping.lumps import Lumps
from sojourn.engine.operators.lumping.residues import PRIMES, residues_of
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.chain import Weights
from sojourn.statespace.keys import mixed

_SAMPLED_LUMPS = 512
"""About so many lumps are watched for a split in each round."""
_SAMPLE_SLOTS = 1 << 16
"""The slots of the hash table that holds the watched lumps."""
_CHUNK = 512
"""The states that are hashed at once, so that they stay in the cache."""
_USELESS_SHARE = 0.8
"""The ratio of lumps to states at which lumping no longer pays."""
_HIDDEN_BITS = np.uint64(43)
"""The bits of a signature that are not part of h."""
_BITS = np.uint64(31)
"""The bits of a residue."""
_LOW = np.uint64(2**31 - 1)
_ONE = np.uint64(1)


class Refinement:
    """Splits lumps of states until their signatures are stable. All methods are collective.

    Every choice rests on counts, so it does not depend on which rank owns which state.
    """

    def __init__(
        self, arcs: Arcs, is_ordinary: bool, progress: Progress, leaks: Sequence[Weights] = ()
    ) -> None:
        """States stay apart if they differ in their rate of any of the `leaks`."""
        self.arcs, self.comm, self._leaks = arcs, arcs.comm, leaks
        self.is_ordinary, self.progress = is_ordinary, progress
        self._extended, self._totals = mapped_zeros((2, arcs.halo.extent), np.uint64)
        self._signatures = self._extended[: arcs.rows].view(np.int64)
        self._rounds, self._lumps, self._reached = 0, 1, 0.0
        self._diagonal = mapped_zeros(arcs.rows, np.uint32)

    def separate(self, values: np.ndarray) -> None:
        """Keep states apart if their values, of 8 bytes each, differ in any bit."""
        _absorb(self._extended, values.view(np.uint64))

    def coarsest[T](self, rounds: float, checked: Callable[[Lumps], T | None]) -> T | None:
        """Return what `checked` makes of the partition, or None if that does not pay.

        It pays for up to `rounds` if the chain were to shrink to nothing, and for fewer otherwise.
        """
        for prime in PRIMES:  # two sums may share a residue
            lumps = self._stable_lumps(prime, rounds)
            if lumps is None:
                break
            if (found := checked(lumps)) is not None:
                return found
        return None

    def _stable_lumps(self, prime: int, rounds: float) -> Lumps | None:
        arcs, states = self.arcs, self.arcs.halo.total
        self._prime = np.uint64(prime)
        self._residues = residues_of(arcs.rates, prime, self.is_ordinary)
        for leak in self._leaks:
            rates, which = np.unique(leak.values, return_inverse=True)
            sums = np.zeros(arcs.rows, np.int64)
            np.add.at(sums, leak.indices, residues_of(rates, prime, True)[which].astype(np.int64))
            self.separate(sums % prime)
        if self.is_ordinary:
            self._multiply(np.full(arcs.rows, 1 << int(_HIDDEN_BITS), np.uint64))
            self._diagonal[:] = prime - self._totals[: arcs.rows] % self._prime
            self._totals[:] = 0
        reached = [self.comm.sum(np.count_nonzero(self._signatures)) / states]
        next_check = 0
        while True:
            has_split = self._round()
            reached.append(self._reached)
            affordable = rounds * (1 - self._lumps / states / _USELESS_SHARE)
            expected = max(self._rounds, _rounds_to_reach_all(reached) / 2)
            if rounds < math.inf and expected > affordable:
                return None
            if not has_split and reached[-1] == reached[-2] and self._rounds >= next_check:
                if lumps := self._unless_split():
                    return lumps
                next_check = self._rounds + 2 + self._rounds // 6
            self.progress.advance(self._rounds, None, "rounds")

    def _multiply(self, signatures: np.ndarray) -> None:
        arcs = self.arcs
        if not self.is_ordinary:
            arcs.halo.forward(signatures)
        matrix = arcs.starts, arcs.sources, arcs.codes, self._residues
        _add_products(matrix, signatures, self._totals, self.is_ordinary)
        if self.is_ordinary:
            arcs.halo.reverse(self._totals)

    def _round(self) -> bool:
        """Take a round, and say whether any of a sample of the lumps has split."""
        self._rounds += 1
        self._multiply(self._extended)
        mask = np.uint64((1 << (self._lumps // _SAMPLED_LUMPS // 2).bit_length()) - 1)
        sample = np.zeros((_SAMPLE_SLOTS, 2), np.uint64)
        count = _rehash((self._extended, self._totals, self._diagonal), self._prime, mask, sample)
        self._totals[self.arcs.rows :] = 0
        self._reached = self.comm.sum(count) / self.arcs.halo.total
        (sample,) = merged_table(self.comm, _distinct_sample, sample[sample[:, 1] > 0])
        old, new = len(np.unique(sample[:, 0])), len(sample)
        self._lumps = max(self._lumps, new * (int(mask) + 1))
        return new > old

    def _unless_split(self) -> Lumps | None:
        """Return the lumps if one more round splits none."""
        lumps = Lumps(self.arcs.halo, self._signatures)
        self._round()
        has_split = (lumps.spread(lumps.of_leaders(self._signatures)) != self._signatures).any()
        return None if self.comm.any(has_split) else lumps


def _rounds_to_reach_all(reached: list[float]) -> float:
    """Extrapolate the share that is reached after r rounds, as a power of r."""
    rounds = len(reached) - 1
    if rounds < 8 or not 0 < reached[rounds // 2] < reached[-1]:
        return 0.0
    growth = reached[-1] / reached[rounds // 2]
    power = math.log(growth, (rounds + 1) / (rounds // 2 + 1))
    return rounds * reached[-1] ** (-1 / max(power, 1.0))


@kernel
def _add_products(
    arcs: Arrays, signatures: np.ndarray, totals: np.ndarray, backwards: bool
) -> None:
    """Add R h to `totals` if `backwards`, and else h R. No sum of 8,000 terms overflows."""
    starts, sources, codes, residues = arcs
    for row in range(len(starts) - 1):
        first, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if not backwards:
            total = np.uint64(0)
            for arc in range(first, end):
                source = np.uint32(sources[arc])
                h = signatures[source] >> _HIDDEN_BITS
                total += residues[codes[arc]] * (h if source != row else np.uint64(0))
            totals[row] = total
        elif signatures[row]:
            h = signatures[row] >> _HIDDEN_BITS
            for arc in range(first, end):
                totals[np.uint32(sources[arc])] += residues[codes[arc]] * h


@kernel
def _absorb(signatures: np.ndarray, values: np.ndarray) -> None:
    """Hash each value into its signature. 0 and 0 give 0."""
    for row in range(len(values)):
        signatures[row] = mixed(mixed(signatures[row]) ^ values[row]) >> _ONE


def _distinct_sample(sample: np.ndarray) -> Columns:
    """Keep a pair of signatures for each new one, and no more than one rank would sample."""
    return [sample[np.unique(sample[:, 1], return_index=True)[1][: _SAMPLE_SLOTS // 2]]]


@kernel
def _rehash(vectors: Arrays, prime: np.uint64, mask: np.uint64, sample: np.ndarray) -> int:
    """Hash (total + diagonal h) mod prime into each signature, and clear the total.

    Return how many are not 0. If the old one ends in `mask`, both go into the table `sample`.
    """
    signatures, totals, diagonal = vectors
    count, room = 0, len(sample) // 2
    for first in range(0, len(diagonal), _CHUNK):
        olds, news = totals[first : first + _CHUNK], signatures[first : first + _CHUNK]
        residues = diagonal[first : first + _CHUNK]
        count += _hash_chunk(news, olds, residues, prime)
        for row in range(len(residues)):
            old, olds[row] = olds[row], 0
            if old & mask == mask and room:
                new = news[row]
                slot = np.uint16(new >> _BITS)
                while sample[slot, 1] != 0 and sample[slot, 1] != new:
                    slot = np.uint16(slot + 1)
                room -= sample[slot, 1] != new
                sample[slot, 0], sample[slot, 1] = old, new
    return count


@inline
def _hash_chunk(
    signatures: np.ndarray, totals: np.ndarray, diagonal: np.ndarray, prime: np.uint64
) -> int:
    """Hash, and leave the old signatures in `totals`. With no branch, this loop runs on vectors."""
    rest, count = (_LOW + _ONE - prime) & _LOW, 0
    for row in range(len(diagonal)):
        old = signatures[row]
        total = totals[row] + np.uint64(diagonal[row]) * (old >> _HIDDEN_BITS)
        total = (total >> _BITS) * rest + (total & _LOW)  # since 2^31 = rest
        total = (total >> _BITS) * rest + (total & _LOW)
        new = mixed(old + (total - prime if total >= prime else total)) >> _ONE
        signatures[row], totals[row] = new, old
        count += new != 0
    return count
