"""The generator Q = R - D of a distributed chain: what every stepper and solver works on.

R holds the rates between different states. D holds each state's total rate, its leak out of the
chain included. Self-loops cancel in Q, so they count in neither.
"""

from dataclasses import dataclass, field

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights


@dataclass(frozen=True, eq=False)
class Operator:
    """Arrays have an entry for each owned state. All methods are collective."""

    arcs: Arcs
    leak: Weights = field(default_factory=lambda: Weights.of(np.zeros(0)))

    @property
    def halo(self) -> Halo:
        return self.arcs.halo

    @property
    def comm(self) -> Comm:
        return self.arcs.comm

    @property
    def rows(self) -> int:
        return self.arcs.rows

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return x R: the flow into each state."""
        return self.arcs.inflow(x, loops=False)

    def backward(self, v: np.ndarray | None = None) -> np.ndarray:
        """Return R v: each state's rates, weighted by the values (or 1) at their ends."""
        return self.arcs.outflow(v, loops=False)

    def exit_rates(self) -> np.ndarray:
        """Return D. It is made anew each time, because the steppers cannot afford to keep it."""
        rates = self.backward()
        np.add.at(rates, self.leak.indices, self.leak.values)
        return rates
