"""One round of a process, by products with its generator. All methods are collective.

While a clock runs, the state moves by P = I + Q / q, where Q has the exponential moves that leave
the clock running. From a vector x of beginnings, with the terms of `ticks`:

    fired = sum of firing[k] x P^k        time = sum of waiting[k] x P^k
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sojourn.core.precision import ROUNDING
from sojourn.engine.regenerative.process import NO_CLOCK, NeedsPhases, Process
from sojourn.engine.regenerative.ticks import PLAIN, Ticks, Weighting

_SETTLED = 1e-14
"""The share of an entry of a sum by which the terms after the last may yet change it."""
_STILL = 8 * ROUNDING
"""An entry that a step changes by less than this share has come to rest."""
_TINY = 1e-290
"""Entries below this keep no digits of their own."""
_SAME_SUM = 1e-13
"""How far from 1 rounding may take the probabilities of a clock's firings."""
MOST_TERMS = 20_000


class Round(NamedTuple):
    """By state, how often a clock fires there, and the time that is spent there."""

    fired: np.ndarray
    time: np.ndarray


class Rounds:
    """The rounds of a process, with as many terms for each clock as have proved necessary."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.ticks: dict[int, Ticks] = {}
        chances = process.firings.backward(loops=True)[process.clocks >= 0]
        if process.comm.any((np.abs(chances - 1) > _SAME_SUM).any()):
            raise NeedsPhases("the probabilities of a clock's firings do not add up to 1")
        for clock in process.running():
            law, rates = process.laws[clock], process.exit_rates[process.clocks == clock]
            rate = process.comm.max(float(rates.max(initial=0.0))) or 1 / law.mean
            self.ticks[clock] = Ticks(law, rate, 2)

    @property
    def error(self) -> float:
        """The relative error of an entry of the kernel."""
        return _SETTLED + max((ticks.error for ticks in self.ticks.values()), default=0.0)

    @property
    def neglected(self) -> float:
        """The probability that a round may miss altogether."""
        return max((ticks.panels.neglected for ticks in self.ticks.values()), default=0.0)

    @property
    def work(self) -> float:
        """The states and transitions that the products of one round pass over."""
        terms = sum(ticks.last for ticks in self.ticks.values())
        return max(terms, 1) * self.process.comm.sum(self.process.moves.entries)

    def run(self, x: np.ndarray, weighting: Weighting = PLAIN) -> Round:
        """Return what the rounds do that begin x times in each state."""
        fired, time = np.zeros(len(x)), x * self.idle_stays(weighting)
        for clock in self.ticks:
            sums, _ = self._summed(clock, x, weighting)
            fired, time = fired + sums[0], time + sums[1]
        return Round(fired, time)

    def idle_stays(self, weighting: Weighting) -> np.ndarray:
        """Return the weighted time of a stay in each state without a clock, and 0 elsewhere."""
        is_idle = self.process.clocks == NO_CLOCK
        stays = weighting.of_stays(self.process.exit_rates[is_idle])
        spread = np.zeros(len(is_idle), stays.dtype)
        spread[is_idle] = stays
        return spread

    def lengthen(self, x: np.ndarray, weighting: Weighting = PLAIN, most: int = MOST_TERMS) -> bool:
        """Take enough terms for every entry of `run`. Return whether that is more than before."""
        has_grown = False
        for clock, ticks in self.ticks.items():
            while not self._has_settled(clock, np.abs(x), weighting):
                if (last := self.ticks[clock].last * 3 // 2 + 4) > most:
                    raise NeedsPhases(f"the {ticks.panels.law.name} law spans too many events")
                self.ticks[clock], has_grown = Ticks(ticks.panels.law, ticks.rate, last), True
        return has_grown

    def powers(self, clock: int, x: np.ndarray) -> Iterator[np.ndarray]:
        """Yield x P^k for each term k, from the states in which this clock runs."""
        process, ticks = self.process, self.ticks[clock]
        stays, enters = 1 - process.exit_rates / ticks.rate, process.runs_on(clock)
        yield (x := x * (process.clocks == clock))
        for _ in range(ticks.last):
            yield (x := x * stays + process.moves.forward(x) * enters / ticks.rate)

    def _summed(
        self, clock: int, x: np.ndarray, weighting: Weighting
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of a `Round`, and what they might gain if the last step went on."""
        terms = np.array(self.ticks[clock].terms(weighting))
        sums, before, last = np.zeros((2, len(x))), x, x
        for term, power in zip(terms.T, self.powers(clock, x), strict=True):
            sums += term[:, None] * power
            before, last = last, power
        change = np.abs(last - before)
        return sums, terms[:, -1:] * terms.shape[1] * change * (change > _STILL * np.abs(last))

    def _has_settled(self, clock: int, x: np.ndarray, weighting: Weighting) -> bool:
        sums, drift = self._summed(clock, x, weighting)
        return not self.process.comm.any((drift > _SETTLED * sums + _TINY).any())
