"""Guards against oscillations of the CDF that are too fast for a series to resolve.

A cycle that always takes about the same time makes the CDF a staircase. Its transform dies away,
and then returns at the cycle's frequency, so a short series converges to the wrong, smooth curve.
"""

import math

import numpy as np

from sojourn.engine.laplace.points import EARLY, ORDINARY, TransformValues
from sojourn.engine.operators.transforms.cycles import delays_on_cycles, longest_cycle

_SPARE_WORK = 3e6
"""States and arcs, times frequency and horizon, that cost next to nothing."""
_MOST_SPARE_TURNS = 4000
"""The limit on frequency times horizon, however small the chain."""
_REGULAR = 0.2
"""The standard deviation over the mean, below which a delay counts as periodic."""
_PHASE_SPREAD = 7.0
"""A phase of deviation d radians damps an oscillation by exp(-d^2 / 2): 2e-11 for this one."""


class CycleOscillations:
    """The oscillations that the cycles of a chain cause, as `Bands` asks for them. Collective."""

    def __init__(self, points: TransformValues) -> None:
        system, delays = points.system, points.system.kinds.delays
        self.points, self.periods = points, np.zeros(0)
        self.stages = float(longest_cycle(system))
        """The stages of the most regular cycle, as if it were an Erlang distribution."""
        self.spare = 0.0
        """Frequency times horizon that costs next to nothing, if regular delays may need it."""
        if delays is None:
            self.spread = 1 / system.fastest_rate
            """The least variance that a path gains per unit of time."""
            return
        _, mean, half_square = delays.moments(2)[delays_on_cycles(system)].T
        timed = (half_square > 0) & np.isfinite(half_square)
        mean, half_square = mean[timed], half_square[timed]
        variation = 2 * half_square / mean / mean - 1  # the variance, over the squared mean
        regular = variation < _REGULAR**2
        self.periods, mean, variation = mean[regular], mean[~regular], variation[~regular]
        self.spread = float((variation * mean).min(initial=math.inf))
        self.stages *= float((1 / variation).max(initial=0.0))
        if regular.any():
            self.spare = min(_SPARE_WORK / system.size, _MOST_SPARE_TURNS)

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
        frequency, name = 2 * math.pi / unseen.max(), EARLY if relative else ORDINARY
        probes = np.array([1, 2]) * damping - 1j * frequency
        envelopes, errors = self.points.sample(probes, name=name)
        periodic = float(envelopes[0].real - envelopes[1].real)
        if periodic <= errors.sum():
            return 0.0
        whole = self.points.sample(np.array([damping + 0j]), name=name)[0][0].real
        return 8 * periodic / max(whole, periodic) / frequency
