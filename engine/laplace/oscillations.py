"""Guards against oscillations of the CDF that are too fast for a series to resolve.

A cycle that always takes about the same time makes the CDF a staircase. Its transform dies away,
and then returns at the cycle's frequency, so a short series converges to the wrong, smooth curve.
"""

import math

import numpy as np

from sojourn.core.jit import kernel
from sojourn.engine.laplace.matrix import OrderedMatrix, inner_arcs
from sojourn.engine.laplace.points import EARLY, ORDINARY, TransformValues
from sojourn.engine.linear.absorbing import AbsorbingChain

_SPARE_WORK, _MOST_SPARE_TURNS = 3e6, 4000
_REGULAR = 0.2
"""The standard deviation over the mean, below which a delay counts as periodic."""
_PHASE_SPREAD = 7.0
"""A phase of deviation d radians damps an oscillation by exp(-d^2 / 2): 2e-11 for this one."""


class CycleOscillations:
    """The `Oscillations` that the cycles of a chain cause. Collective."""

    def __init__(self, chain: AbsorbingChain, points: TransformValues) -> None:
        solver, comm = points.solver, chain.comm
        matrix, kinds = solver.matrix, solver.kinds
        self.points, self.periods = points, np.zeros(0)
        self.stages = float(solver.comm.sum(_longest_cycle(matrix)))
        """Of the most regular cycle, as if it were an Erlang distribution."""
        self.spare = 0.0
        """Frequency times horizon that costs next to nothing, if regular delays may need it."""
        if kinds.delays is None:
            self.spread = 1 / comm.max(matrix.exits.max(initial=1e-300))
            """The least variance that a path gains per unit of time."""
            return
        codes = np.zeros(len(matrix.kinds), np.bool_)
        is_split = solver.comm.size > 1  # cycles may then cross between the parts
        codes[matrix.codes if is_split else matrix.codes[inner_arcs(matrix)[0]]] = True
        on_cycle = np.zeros(len(kinds.delays), np.int32)
        on_cycle[kinds.numbers[matrix.kinds[codes]]] = 1
        _, mean, half_square = kinds.delays.moments(2)[comm.max(on_cycle) > 0].T
        timed = (half_square > 0) & np.isfinite(half_square)
        mean, half_square = mean[timed], half_square[timed]
        variation = 2 * half_square / mean / mean - 1  # the variance, over the squared mean
        regular = variation < _REGULAR**2
        self.periods, mean, variation = mean[regular], mean[~regular], variation[~regular]
        self.spread = float((variation * mean).min(initial=math.inf))
        self.stages *= float((1 / variation).max(initial=0.0))
        if regular.any():
            self.spare = min(_SPARE_WORK / solver.size, _MOST_SPARE_TURNS)

    def least_frequency(self, horizon: float) -> float:
        """Return `lasting_frequency`, or that of the regular delays where that costs little."""
        by_period = 4 * math.pi / self.periods.min(initial=math.inf)
        return max(self.lasting_frequency(horizon), min(by_period, self.spare / horizon))

    def lasting_frequency(self, horizon: float) -> float:
        """Return the highest frequency whose oscillations can last into a band.

        The phase of a cycle of k stages spreads by sqrt(2 pi w t / k) at the frequency w.
        """
        time = horizon / 2
        by_cycle = _PHASE_SPREAD**2 * self.stages / (2 * math.pi) / time
        by_step = _PHASE_SPREAD / math.sqrt(self.spread) / math.sqrt(time)
        return min(by_cycle, by_step)

    def unresolved_error(self, frequency: float, damping: float, relative: bool = False) -> float:
        """Estimate the height of unresolved steps in the CDF, over the density.

        Let w be the frequency of the longest unresolved period, c the damping, and E the
        transform with every arc replaced by its modulus. Then (E(c + iw) - E(2c + iw)) / L(c) is
        the share of paths that stay periodic for as long as the band, and a step is about 8 / w
        times that.
        """
        unseen = self.periods[self.periods * frequency < 2 * math.pi]
        if not len(unseen):
            return 0.0
        frequency, nothing = 2 * math.pi / unseen.max(), np.zeros(0, complex)
        name = EARLY if relative else ORDINARY
        probes = np.array([1, 2]) * damping - 1j * frequency
        envelopes, errors = self.points.sample(probes, nothing, name)
        periodic = float(envelopes[0].real - envelopes[1].real)
        if periodic <= errors.sum():
            return 0.0
        whole = self.points.sample(np.array([damping + 0j]), nothing, name)[0][0].real
        return 8 * periodic / max(whole, periodic) / frequency


def _longest_cycle(matrix: OrderedMatrix) -> int:
    """Estimate the longest cycle from distances to three states of the largest component."""
    sizes = np.diff(matrix.bounds)
    if not len(sizes):
        return 0
    first, last = matrix.bounds[sizes.argmax() :][:2]
    goals = (first, (first + last) // 2, last - 1)
    return max(_levels(matrix.starts, matrix.sources, first, last, goal) for goal in goals)


@kernel
def _levels(starts: np.ndarray, sources: np.ndarray, first: int, last: int, goal: int) -> int:
    """Count the levels of a breadth-first search from `goal`, against a component's arcs.

    The component has the rows `first:last`. The arrays are those of an `OrderedMatrix`, which
    SciPy's search could read only as a copy.
    """
    levels, queue = np.zeros(last - first, np.int32), np.empty(last - first, np.int64)
    levels[goal - first], queue[0], length = 1, goal, 1
    for row in queue:  # every state is reached before its turn comes
        for source in sources[starts[2 * row + 1] : starts[2 * row + 2]]:
            if not levels[source - first]:
                levels[source - first], queue[length] = levels[row - first] + 1, source
                length += 1
    return int(levels.max())
