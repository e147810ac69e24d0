"""A chain with clocks, split into its exponential moves and the firings of its clocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.core.errors import LimitError
from sojourn.distributions.laws import Law
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.chain import Chain

NO_CLOCK = -1
"""In place of a clock's number, for a state that has only exponential moves."""
ENDED = -2
"""In place of a clock's number, for a state in which paths only end."""


class NeedsPhases(LimitError):
    """The true laws cannot answer this question. Phases that are fitted to them may."""


@dataclass(frozen=True, eq=False)
class Process:
    """The transitions of a chain with clocks. Arrays go by owned state. All is collective."""

    moves: Operator
    """The exponential transitions, at their rates."""
    firings: Operator
    """Those of the clocks, with their probabilities."""
    stand_in: Operator
    """Both, as if each clock were exponential."""
    laws: tuple[Law, ...]
    clocks: np.ndarray
    """The number of the clock that runs in each state, or `NO_CLOCK`, or `ENDED`."""
    ends: np.ndarray
    """The mask of the states in which a path ends when it enters them."""

    @classmethod
    def of(cls, chain: Chain) -> Process:
        """Split the chain of a model that has clocks."""
        assert chain.delays is not None
        whole, known = operator_of(chain), chain.model.clocks
        of_rows = (chain.model.commands[command].clock for command in chain.delays.commands)
        numbers = np.array([known.index(clock) if clock else NO_CLOCK for clock in of_rows], int)
        clocks = np.full(whole.rows, NO_CLOCK)
        for number in range(len(known)):
            runs = whole.weighted(1.0 * (numbers == number)).backward(loops=True) > 0
            if chain.comm.any((clocks[runs] != NO_CLOCK).any()):
                raise NeedsPhases("two clocks run at once")
            clocks[runs] = number
        rates = np.array([*(1 / clock.law.mean for clock in known), 1.0])
        factors = 1.0 * (numbers == NO_CLOCK), 1.0 * (numbers != NO_CLOCK), rates[numbers]
        moves, firings, stand_in = map(whole.weighted, factors)
        laws = tuple(clock.law for clock in known)
        return cls(moves, firings, stand_in, laws, clocks, np.zeros(whole.rows, np.bool_))

    @property
    def comm(self) -> Comm:
        return self.moves.comm

    @cached_property
    def exit_rates(self) -> np.ndarray:
        """The total rate of each state's exponential moves."""
        return self.moves.exit_rates()

    def running(self) -> list[int]:
        """Return the numbers of the clocks that run in some state."""
        return [n for n in range(len(self.laws)) if self.comm.any((self.clocks == n).any())]

    def runs_on(self, clock: int) -> np.ndarray:
        """Mask the states into which an exponential move leaves this clock running."""
        return (self.clocks == clock) & ~self.ends

    def onward(self, fired: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return how often a round ends by entering each state, given its firings and its time."""
        flows = self.firings.forward(fired, loops=True)
        flows += self.moves.forward(time * (self.clocks == NO_CLOCK))
        for clock in range(len(self.laws)):
            flows += self.moves.forward(time * (self.clocks == clock)) * ~self.runs_on(clock)
        return flows

    def onward_if_exponential(self, time: np.ndarray) -> np.ndarray:
        """Return `onward` for the time that the `stand_in` spends in each state."""
        rates = np.array([*(1 / law.mean for law in self.laws), 0.0, 0.0])
        return self.onward(time * rates[self.clocks], time)

    def part(self, keep: np.ndarray) -> Process:
        """Return the process among the masked states."""
        return self._changed(lambda operator: operator.part(keep), lambda array: array[keep])

    def gathered(self) -> Process:
        """Return the whole of a small process as this rank's own."""
        return self._changed(lambda operator: operator.gathered(), self.comm.gather_arrays)

    def _changed(
        self,
        of_operator: Callable[[Operator], Operator],
        of_array: Callable[[np.ndarray], np.ndarray],
    ) -> Process:
        return replace(
            self,
            moves=of_operator(self.moves),
            firings=of_operator(self.firings),
            stand_in=of_operator(self.stand_in),
            clocks=of_array(self.clocks),
            ends=of_array(self.ends),
        )
