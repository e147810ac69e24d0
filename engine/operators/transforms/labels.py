"""The transform that each arc carries, with the least passage time taken out.

Let h be the least time from each state to a target. An arc from i to j then has the slack
least delay + h_j - h_i, which is never negative, and a path's slacks add up to its least time less
that of the best path. With slacks in place of least delays, the chain gives exp(s shift) L(s)
directly. Nothing underflows, and the CDF's first corner moves to t = 0, where it does no harm.
"""

import heapq
from typing import NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.gathering import Columns, merged_table
from sojourn.core.jit import kernel
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.statespace.arcs import Arcs, Arrays
from sojourn.statespace.codebook import Codebook
from sojourn.statespace.delays.laws import DelayLaws

MOST_NEW_KINDS = 20_000
"""The most kinds that slacks may add. Each costs an exponential per s-point."""
_NO_DELAY = -1
"""The number of the delay that takes no time."""
_ROWS_AT_ONCE = 1 << 14
_NO_SLACK = 1e-13
"""Least times that differ by less than this share differ only by rounding."""


def mirrored(points: np.ndarray) -> np.ndarray:
    """Return the s at which each point is solved.

    A point below the real axis asks for the envelope at its mirror image: every arc's transform is
    replaced by its modulus, so that no paths cancel.
    """
    return np.where(points.imag < 0, points.conj(), points)


class Kinds(NamedTuple):
    """The distinct transforms on a chain's arcs: each is a delay less its least, plus a slack."""

    delays: DelayLaws | None
    """None in a CTMC, whose arcs take no time."""
    numbers: np.ndarray
    """By kind: its delay."""
    slacks: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the transforms by kind and point, or their moduli for an envelope."""
        s, values = mirrored(points), np.ones((len(self.numbers), len(points)), complex)
        if self.delays is not None:
            values = np.vstack([self.delays.shifted(s), np.ones(len(s))])[self.numbers]
            values *= np.exp(self._exponents(s))
        return np.where(points.imag < 0, np.abs(values), values)

    def complements(self, points: np.ndarray) -> np.ndarray:
        """Return 1 - `values`, without cancellation."""
        if self.delays is None:
            return np.zeros((len(self.numbers), len(points)), complex)
        s = mirrored(points)
        complement = np.vstack([self.delays.complement(s), np.zeros(len(s))])[self.numbers]
        complement = complement - (1 - complement) * np.expm1(self._exponents(s))
        return np.where(points.imag < 0, 1 - np.abs(1 - complement), complement)

    def _exponents(self, s: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            exponents = -np.outer(self.slacks, s)
        return np.where(exponents.real < -1e3, -1e3, exponents)


class BoundaryArcs(NamedTuple):
    """Arcs that begin the passage in a state, or end it from one."""

    rows: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray


class Labels(NamedTuple):
    """An arc's transform is its weight times that of its kind.

    Kinds are the same on all ranks, but each rank has its own codes.
    """

    codes: np.ndarray
    """By owned arc."""
    weights: np.ndarray
    kinds: np.ndarray
    """By code, as the weights are: a row of the `table`."""
    table: Kinds
    start: BoundaryArcs
    final: BoundaryArcs
    shift: float
    """The time that has been taken out."""
    least: float
    """The least passage time: `shift`, unless the slacks were too many."""


def unshifted_labels(chain: TimedChain) -> Labels:
    """Label the arcs with every least delay left in its own arc. Collective."""
    labels = _labels(chain, np.zeros(chain.moves.halo.extent), 0.0)
    assert labels is not None  # a delay has only one slack
    return labels


def shifted_labels(chain: TimedChain) -> Labels:
    """Label the arcs with the least passage time taken out, where that can be done. Collective."""
    if chain.delays is None or not chain.delays.least.any():
        return unshifted_labels(chain)
    to_go = _least_times(chain, chain.delays.least[chain.delays.of_row])
    starts = to_go[chain.start.indices[chain.start.values > 0]]
    least = chain.moves.comm.min(starts.min(initial=np.inf))
    if least > 0 and (labels := _labels(chain, to_go, least)):
        return labels
    return unshifted_labels(chain)._replace(least=least)


def _labels(chain: TimedChain, to_go: np.ndarray, shift: float) -> Labels | None:
    """Label the arcs, given h by state. Return None if the slacks make too many kinds."""
    arcs, start, final, delays = chain.moves.arcs, chain.start, chain.final, chain.delays
    of_row = np.full(1, _NO_DELAY) if delays is None else delays.of_row
    least = np.zeros(1) if delays is None else delays.least[of_row]
    if shift:
        codes, old_codes, slacks = _arc_slacks(arcs, least[arcs.delays], to_go)
    else:
        codes, old_codes, slacks = arcs.codes, np.arange(len(arcs.rates)), least[arcs.delays]
    begins = np.flatnonzero(np.isfinite(to_go[start.indices]) & (start.values > 0))
    rows = start.indices[begins]
    parts = [
        (of_row[arcs.delays[old_codes]], slacks),
        (np.full(len(rows), _NO_DELAY), _slack(to_go[rows], shift)),
        (of_row[final.delays], _slack(least[final.delays], to_go[final.sources])),
    ]
    own_delays, own_slacks = map(np.concatenate, zip(*parts, strict=True))
    most_kinds = 2 * len(delays or ()) + (MOST_NEW_KINDS if shift else 1)
    if (numbered := _shared_numbers(arcs.comm, own_delays, own_slacks, most_kinds)) is None:
        return None
    kinds, table = numbered[0], Kinds(delays, *numbered[1:])
    arc_kinds, start_kinds, final_kinds = np.split(kinds, np.cumsum([len(slacks), len(rows)]))
    first = BoundaryArcs(rows, start.values[begins], start_kinds)
    last = BoundaryArcs(final.sources, final.rates, final_kinds)
    return Labels(codes, arcs.rates[old_codes], arc_kinds, table, first, last, shift, shift)


def _slack(longer: np.ndarray, best: np.ndarray | float) -> np.ndarray:
    return np.where(longer > best * (1 + _NO_SLACK), longer - best, 0.0)


def _rounded(slacks: np.ndarray) -> np.ndarray:
    """Return a key that slacks share if they differ only by rounding."""
    return (slacks.view(np.int64) + (1 << 9)) >> 10


def _arc_slacks(
    arcs: Arcs, least: np.ndarray, to_go: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a code for each arc, and each code's old code and slack."""
    book = Codebook(2)
    codes, slacks = np.empty(len(arcs.codes), np.uint32), [np.zeros(0)]
    for row in range(0, arcs.rows, _ROWS_AT_ONCE):
        starts = arcs.starts[row : row + _ROWS_AT_ONCE + 1]
        at, known = slice(starts[0], starts[-1]), book.count
        old = arcs.codes[at]
        longer = least[old] + np.repeat(to_go[row : row + len(starts) - 1], np.diff(starts))
        slack = _slack(longer, to_go[arcs.sources[at]])
        codes[at] = new = book.encode(np.column_stack([old, _rounded(slack)]))
        fresh = np.flatnonzero(new >= known)
        slacks.append(np.empty(book.count - known))
        slacks[-1][new[fresh] - known] = slack[fresh]
    return codes, book.rows[:, 0], np.concatenate(slacks)


def _shared_numbers(
    comm: Comm, delays: np.ndarray, slacks: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Number the distinct pairs of all ranks, unless they are more than `most`.

    Return these pairs' numbers, and the table.
    """

    def distinct(delays: np.ndarray, slacks: np.ndarray) -> tuple[np.ndarray, ...]:
        keys = np.unique(_rounded(slacks), return_inverse=True)[1] << 32 | delays + 1
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return which, delays[first], slacks[first]

    def merge(*pairs: np.ndarray) -> Columns:
        return [column[: most + 1] for column in distinct(*pairs)[1:]]

    own, *table = distinct(delays.astype(np.int64), slacks)
    all_delays, all_slacks = merged_table(comm, merge, *(c[: most + 1] for c in table))
    if len(all_delays) > most:
        return None
    common = distinct(np.append(table[0], all_delays), np.append(table[1], all_slacks))[0]
    return common[own].astype(np.uint32), all_delays, all_slacks


def _least_times(chain: TimedChain, least: np.ndarray) -> np.ndarray:
    """Return h for owned states and ghosts, given the least delay of each row of the table."""
    arcs, halo, final = chain.moves.arcs, chain.moves.halo, chain.final
    to_go = np.full(halo.extent, np.inf)
    np.minimum.at(to_go, final.sources, least[final.delays])
    seeds = np.unique(final.sources)
    while arcs.comm.any(len(seeds)):
        _dijkstra(arcs.arrays, least[arcs.delays], seeds, to_go)
        before = to_go[halo.shared]
        halo.reverse(to_go, np.minimum)
        seeds = np.unique(halo.shared[to_go[halo.shared] < before])
    halo.forward(to_go)
    return to_go


@kernel
def _dijkstra(arcs: Arrays, lengths: np.ndarray, seeds: np.ndarray, to_go: np.ndarray) -> None:
    """Lower `to_go` until h_i <= length + h_j on every arc from i to j, starting from the seeds.

    State j's arcs are `starts[j]:starts[j + 1]`, of the lengths `lengths[codes[arc]]`. Those of
    length 0 bypass the heap. SciPy's `dijkstra` cannot resume from the distances so far, as each
    exchange of ghosts requires, and would need a copy with a length for each arc.
    """
    starts, sources, codes, _ = arcs
    heap = [(to_go[seed], np.int64(seed)) for seed in seeds]
    heapq.heapify(heap)
    level = np.empty(len(starts), np.int64)
    while heap:
        time, level[0] = heapq.heappop(heap)
        depth = int(time <= to_go[level[0]])
        while depth:
            depth -= 1
            row = level[depth]
            for arc in range(starts[row], starts[row + 1]):
                source, through = sources[arc], time + lengths[codes[arc]]
                if through < to_go[source]:
                    to_go[source] = through
                    if source < len(starts) - 1 and through > time:
                        heapq.heappush(heap, (through, np.int64(source)))
                    elif source < len(starts) - 1:
                        level[depth] = source
                        depth += 1
