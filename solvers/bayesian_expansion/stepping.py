"""Casale's algorithm 1: follow all processes through time, and record what is left of each."""

import itertools
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sojourn.core.errors import InputError, LimitError
from sojourn.core.progress import Progress
from sojourn.distributions import poisson
from sojourn.solvers.bayesian_expansion.curve import HazardCurve
from sojourn.solvers.bayesian_expansion.expansion import Expansion
from sojourn.solvers.bayesian_expansion.runge_kutta import (
    POSITIVE_REACH,
    POSITIVE_STAGES,
    chebyshev_stages,
    chebyshev_step,
    positive_step,
)

_LONGEST_REACH = 1e5
"""The longest step, in mean stays at the fastest rate."""
_CALL_COST = 2500
"""What one multiplication costs beyond its states, in states."""


@dataclass(frozen=True)
class Stepping:
    """The options of `be_passage` that say how to step through time."""

    step: float | None
    euler: bool
    average: bool
    tolerance: float
    max_work: float

    def __post_init__(self) -> None:
        step, tolerance = self.step, self.tolerance
        if step is not None and not (isinstance(step, numbers.Real) and 0 < step < math.inf):
            raise InputError(f"step must be a time above 0, not {step!r}")
        if self.euler and step is None:
            raise InputError("Euler steps need a length; give a step")
        if not 1e-12 <= tolerance <= 1e-2:
            raise InputError(f"step_tolerance must be between 1e-12 and 0.01, not {tolerance!r}")


class Integrator:
    """Takes steps of three kinds, and counts their work.

    Each is a generator that yields the length of a step that it has just taken. Conditional
    probabilities do not depend on a process's total, so `state` keeps every total at 1, and
    `cumulative_hazards` has minus the logarithms of the true ones.
    """

    def __init__(self, expansion: Expansion, state: np.ndarray, max_work: float) -> None:
        self.expansion = expansion
        self.cumulative_hazards = np.zeros(len(expansion.sizes))
        self.multiplications, self._max_work = 0, max_work
        self._fastest_met = 0.0
        self._accept(state)

    def automatic(self, tolerance: float) -> Iterator[float]:
        """Take the longest steps whose error is within the tolerance.

        Steps that keep probabilities positive are no longer than the fastest rate allows. Once
        that is all that holds them back, Chebyshev steps take over for as long as they gain.
        """
        step, wait_steps = 0.1 / self.fastest, 2
        while True:
            limited_steps = 0
            while limited_steps < wait_steps:
                self._fastest_met = self.fastest
                end, error = positive_step(self._derivative, self.state, self.change, step)
                size, longest = self._size(error) / tolerance, POSITIVE_REACH / self._fastest_met
                if size <= 1 and step <= longest:
                    self._accept(end)
                    yield step
                step = min(step * _growth(size, order=4), 0.98 * longest)
                limited_steps += step == 0.98 * longest
            yield from self._long_steps(tolerance)
            wait_steps *= 2

    def _long_steps(self, tolerance: float) -> Iterator[float]:
        step = 4 * POSITIVE_REACH / self.fastest
        while True:
            step = min(step, _LONGEST_REACH / self.fastest)
            reach = step * self.fastest
            stages = chebyshev_stages(1.05 * reach)
            if reach / stages < 1.2 * POSITIVE_REACH / POSITIVE_STAGES:
                return
            with np.errstate(over="ignore", invalid="ignore"):
                end, error = chebyshev_step(self._derivative, self.state, self.change, step, stages)
            size = self._size(error) / tolerance
            if size <= 1:
                self._accept(end.clip(0))
                yield step
            step *= _growth(size, order=3)

    def _size(self, error: np.ndarray) -> float:
        size = float(self.expansion.totals(abs(error)).max())
        return math.inf if math.isnan(size) else size

    def _derivative(self, state: np.ndarray) -> np.ndarray:
        change, fastest = self._multiply(state, define=True)
        self._fastest_met = max(self._fastest_met, fastest)
        return change

    def euler(self, step: float) -> Iterator[float]:
        """Take steps of eq. 16."""
        while True:
            if step * self.fastest >= 1:
                raise InputError(
                    f"an Euler step of {step:g} makes probabilities negative; keep it below "
                    f"{1 / self.fastest:.3g}, or leave the step to be chosen"
                )
            self._accept(self.state + step * self.change)
            yield step

    def uniformization(self, step: float, *, most_jumps: float = 50.0) -> Iterator[float]:
        """Hold the subgenerators for a whole step, and follow them exactly."""
        while True:
            rate = self.fastest
            parts = math.ceil(rate * step / most_jumps)
            for part in range(parts):
                jumps = rate * step / parts
                term = self.state * math.exp(-jumps)
                total = term.copy()
                for count in range(1, poisson.far_count(jumps, 8, 12)):
                    change, _ = self._multiply(term, define=False)
                    term = (term + change / rate).clip(0) * (jumps / count)
                    total += term
                self._accept(total, define=part == parts - 1)
                yield step / parts

    def _accept(self, state: np.ndarray, *, define: bool = True) -> None:
        totals = self.expansion.totals(state)
        self.cumulative_hazards = self.cumulative_hazards - np.log(totals)
        self.state = state / np.repeat(totals, self.expansion.sizes)
        self.change, self.fastest = self._multiply(self.state, define=define)

    def _multiply(self, state: np.ndarray, *, define: bool) -> tuple[np.ndarray, float]:
        self.multiplications += 1
        self.check_work(self.multiplications)
        return self.expansion.multiply(state, define=define)

    def check_work(self, multiplications: float) -> None:
        """Refuse a run that takes so many multiplications, if they pass the limit on work."""
        states = self.expansion.states
        if multiplications * (states + _CALL_COST) > self._max_work:
            raise LimitError(
                f"Bayesian expansion would update its {states:,} states more than "
                f"{self._max_work / (states + _CALL_COST):,.0f} times, which is its limit; use "
                "`tree='entropy'`, which has fewer states, or `method='simulation'`"
            )


def integrate(
    expansion: Expansion, start: np.ndarray, mean: float, options: Stepping, progress: Progress
) -> tuple[HazardCurve, np.ndarray, int]:
    """Step until the rest of the survival function is exponential, to within the tolerance.

    Return that function, the time spent in each state, and the number of multiplications.
    """
    integrator = Integrator(expansion, start, options.max_work)
    step, tolerance, reach = options.step, options.tolerance, 2 * mean * integrator.fastest
    expected = max(reach, 2 * mean / step) if step else min(reach, 10 * math.sqrt(reach))
    integrator.check_work(max(expected, 100))
    if step is None:
        steps = integrator.automatic(tolerance)
    else:
        steps = integrator.euler(step) if options.euler else integrator.uniformization(step)
    watched = slice(None) if options.average else [expansion.reference]
    occupancy = np.zeros(expansion.states)
    times, cumulative_hazards, hazards = [0.0], [], []
    window, lowest, highest = 0.0, math.inf, 0.0
    for length in itertools.chain([0.0], steps):
        left = np.exp(-integrator.cumulative_hazards[watched])
        losses = -expansion.totals(integrator.change)[watched]
        decay, hazard = -math.log(left.mean()), max(left @ losses / left.sum(), 0.0)
        times.append(times[-1] + length)
        cumulative_hazards.append(decay)
        hazards.append(hazard)
        occupancy += length * left.mean() * integrator.state
        progress.advance(decay, -math.log(tolerance), f"t = {times[-1]:.4g}")
        if expansion.can_stall and times[-1] > 5 * mean and hazard * times[-1] < tolerance:
            hazards[-1] = 0.0  # the mean queue lengths no longer add up to the population
            break
        lowest, highest = min(lowest, hazard), max(highest, hazard)
        if decay > window + 1:  # judge the drift of the hazard over one e-fold
            if hazard > 0 and left.mean() * (highest - lowest) <= tolerance * hazard:
                break
            window, lowest, highest = decay, hazard, hazard
    curve = HazardCurve(np.array(times[1:]), np.array(cumulative_hazards), np.array(hazards))
    return curve, occupancy, integrator.multiplications


def _growth(size: float, *, order: int) -> float:
    """Return the factor for the next step, from the last one's error over the tolerance."""
    return min(max(0.85 * max(size, 1e-12) ** (-1 / order), 0.2), 4.0)
