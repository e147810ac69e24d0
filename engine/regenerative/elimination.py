"""The kernel of a small process as a matrix, and x = b + x K by elimination within its band.

A pivot is the sum of what leaves its state (Grassmann, Taksar and Heyman). For a real weighting
nothing is then subtracted, so each entry of x has its digits, however small it is.
"""

from typing import TYPE_CHECKING

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.operators.operator import Operator
from sojourn.engine.regenerative.process import ENDED, NO_CLOCK
from sojourn.engine.regenerative.rounds import Round, Rounds
from sojourn.engine.regenerative.ticks import Discount, Weighting

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_ENTRIES = 12_000_000
"""The most entries of all powers of P together, and of the band."""
_MOST_WORK = 3e9
"""The most multiplications of an elimination."""
_TINY_STATES = 48
"""Up to so many, a dense product takes less time than making a sparse matrix."""

type Matrix = csr_array | np.ndarray


class TooDense(Exception):
    """The kernel is too large to form."""


class Kernel:
    """The rounds of a process that one rank holds whole, as matrices for any weighting."""

    def __init__(self, rounds: Rounds, closed: np.ndarray) -> None:
        """No round begins in a `closed` state, but for those that are given."""
        from scipy.sparse import diags_array, eye_array
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        process = rounds.process
        self.rounds, self.closed, self.ticks = rounds, closed, dict(rounds.ticks)
        self._firings = _matrix(process.firings, True)
        self._moves = moves = _matrix(process.moves, False)
        self._leaving = diags_array(1.0 * (process.clocks == NO_CLOCK)) @ moves
        powers = []
        for clock, ticks in self.ticks.items():
            runs, runs_on = 1.0 * (process.clocks == clock), 1.0 * process.runs_on(clock)
            self._leaving += diags_array(runs) @ moves @ diags_array(1 - runs_on)
            first = diags_array(runs).tocsr()
            powers.append(_powers(first, step_matrix(rounds, clock), ticks.last))
        self._pattern, self._entries = _stacked([*powers, eye_array(len(closed), format="csr")])
        order = reverse_cuthill_mckee(abs(self._firings) + abs(moves))
        self._places = np.argsort(order)
        self._is_tiny = len(closed) <= _TINY_STATES
        if self._is_tiny:
            self._firings, self._leaving = self._firings.toarray(), self._leaving.toarray()
        self.size = self._entries.nnz
        """The work of one weighting, in multiplications."""

    def sums(self, weighting: Weighting) -> tuple[Matrix, Matrix]:
        """Return the matrices that map beginnings to the two parts of a `Round`."""
        from scipy.sparse import csr_array

        terms = np.hstack([*(t.terms(weighting) for t in self.ticks.values()), np.zeros((2, 1))])
        fired, time = (self._entries @ row for row in terms)
        stays, (indices, starts, diagonal) = self.rounds.idle_stays(weighting), self._pattern
        time = time.astype(np.result_type(time, stays))
        time[diagonal] += stays
        shape = len(stays), len(stays)
        if self._is_tiny:
            dense = np.zeros((2, *shape), time.dtype)
            dense[:, np.repeat(np.arange(len(stays)), np.diff(starts)), indices] = fired, time
            return dense[0], dense[1]
        return csr_array((fired, indices, starts), shape), csr_array((time, indices, starts), shape)

    def onward(self, found: Round) -> np.ndarray:
        """Return `Process.onward`, for complex rounds too."""
        return found.fired @ self._firings + found.time @ self._leaving

    def moved_from(self, origins: np.ndarray) -> np.ndarray:
        """Mask the `origins`, and the states that exponential moves lead to from them."""
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self._moves, indices=np.flatnonzero(origins), min_only=True) < np.inf

    def solved(self, given: np.ndarray, discount: Discount) -> tuple[np.ndarray, Round]:
        """Return x = given + x K(s), and its rounds. All are NaN if a real s has no solution."""
        s, (fired, time) = discount.s, self.sums(discount)
        onward = fired @ self._firings + time @ self._leaving
        # What a round does not pass on is found without subtracting from 1, unless it is cut short.
        leaks = onward @ (1.0 * self.closed) + (s if s.imag else s.real) * time.sum(axis=1)
        if discount.until < np.inf:
            leaks = 1 - onward @ (1.0 * ~self.closed)
        leaks[self.rounds.process.clocks == ENDED] = 1
        rows, columns, values = _listed(onward)
        is_open = ~self.closed[columns]
        rows, columns = self._places[rows[is_open]], self._places[columns[is_open]]
        below, above = int((rows - columns).max(initial=0)), int((columns - rows).max(initial=0))
        count = len(given)
        if count * (below + above) > _MOST_ENTRIES or count * below * above > _MOST_WORK:
            raise TooDense
        band = np.zeros((count, below + 1 + above), leaks.dtype)
        band[rows, columns - rows + below] = values[is_open]
        x, placed_leaks = np.empty((2, count), leaks.dtype)
        x[self._places], placed_leaks[self._places] = given, leaks
        _eliminate(band, below, placed_leaks)
        _substitute(band, below, x)
        x = x[self._places] * (1 if s.imag or (band[:, below] > 0).all() else np.nan)
        return x, Round(x @ fired, x @ time)


def step_matrix(rounds: Rounds, clock: int) -> csr_array:
    """Return the matrix P of one clock, in a process that one rank holds whole."""
    from scipy.sparse import diags_array

    process, rate = rounds.process, rounds.ticks[clock].rate
    runs, runs_on = 1.0 * (process.clocks == clock), 1.0 * process.runs_on(clock)
    moves = diags_array(runs) @ _matrix(process.moves, False) @ diags_array(runs_on)
    return (diags_array(runs * (1 - process.exit_rates / rate)) + moves / rate).tocsr()


def _matrix(operator: Operator, loops: bool) -> csr_array:
    from scipy.sparse import csr_array

    sources, ends, rates = operator.listed().transitions()
    kept = (rates > 0) & (loops | (sources != ends))
    return csr_array((rates[kept], (sources[kept], ends[kept])), (operator.rows, operator.rows))


def _listed(matrix: Matrix) -> tuple[np.ndarray, ...]:
    """Return the rows, the columns and the values of the entries."""
    if isinstance(matrix, np.ndarray):
        return *matrix.nonzero(), matrix[matrix != 0]
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def _powers(first: csr_array, step: csr_array, last: int) -> csr_array:
    """Return `first` times each power of `step` from 0 to `last`, one below the other."""
    from scipy.sparse import vstack

    count, block, jump = first.shape[0], first, step
    # Where powers do not fill in, as with arrivals alone, one product gives many of them.
    while block.shape[0] < count * last / 4 and (square := jump @ jump).nnz <= step.nnz:
        block, jump = vstack([block, block @ jump], format="csr"), square
    blocks, entries = [block], block.nnz
    for left in range(last * count // block.shape[0], 0, -1):
        blocks.append(blocks[-1] @ jump)
        entries += blocks[-1].nnz
        is_filling = blocks[-1].nnz > blocks[-2].nnz
        if entries + is_filling * left * blocks[-1].nnz / 2 > _MOST_ENTRIES:
            raise TooDense
    return vstack(blocks, format="csr")[: count * (last + 1)]


def _stacked(matrices: list[csr_array]) -> tuple[tuple[np.ndarray, ...], csr_array]:
    """Return the joint pattern of stacks of square matrices, and their values on it.

    The values have a column for each matrix.
    The pattern is the compressed rows' columns and starts, and the places of the diagonal.
    """
    from scipy.sparse import csr_array, vstack

    count, whole = matrices[0].shape[1], vstack(matrices, format="csr").tocoo()
    which, rows = np.divmod(whole.row.astype(np.int64), count)
    keys, places = np.unique(rows * count + whole.col, return_inverse=True)
    starts = np.searchsorted(keys, count * np.arange(count + 1))
    diagonal = np.searchsorted(keys, (count + 1) * np.arange(count))
    values = csr_array((whole.data, (places, which)), (len(keys), whole.shape[0] // count))
    return (keys % count, starts, diagonal), values


@kernel
def _eliminate(band: np.ndarray, below: int, leaks: np.ndarray) -> None:
    """Factor I - K in place, where K[i, j] is band[i, below + j - i] and rows lack `leaks` to 1.

    The diagonal gets the pivots, and the entries before it their quotients by those.
    """
    count, width = band.shape
    for k in range(count):
        reach = min(count - k, width - below)
        pivot = 1 - band[k, below]
        if abs(band[k, below]) > 0.5:
            pivot = leaks[k]
            for offset in range(1, reach):
                pivot += band[k, below + offset]
        band[k, below] = pivot = pivot if pivot != 0 else np.nan
        for i in range(k + 1, min(k + below + 1, count)):
            at = below + k - i
            if band[i, at] != 0:
                band[i, at] = share = band[i, at] / pivot
                leaks[i] += share * leaks[k]
                for offset in range(1, reach):
                    band[i, at + offset] += share * band[k, below + offset]


@kernel
def _substitute(band: np.ndarray, below: int, x: np.ndarray) -> None:
    """Replace x by x (I - K)^-1, given the factors of `_eliminate`."""
    count, width = band.shape
    for k in range(count):
        x[k] /= band[k, below]
        for offset in range(1, min(count - k, width - below)):
            x[k + offset] += x[k] * band[k, below + offset]
    for i in range(count - 1, 0, -1):
        for k in range(max(i - below, 0), i):
            x[k] += x[i] * band[i, below + k - i]
