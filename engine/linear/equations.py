"""The balance equations x (D - R) = b, with residuals in twice the precision of doubles.

A plain residual is uncertain by 1e-16 of all flow, which can be far more than the flow that leaves.
Here every product is split into its double and its rounding error, and every sum keeps what it has
lost (Ogita, Rump and Oishi, "Accurate sum and dot product"). D is held in two doubles as well: its
rounding would act as a leak.
"""

from dataclasses import dataclass, replace

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.engine.operators.arcs.residuals import residual
from sojourn.engine.operators.operator import Diagonal, Operator
from sojourn.statespace.arcs import Arcs


@dataclass(frozen=True, eq=False)
class Equations:
    """Arrays have an entry for each owned state. All methods are collective."""

    arcs: Arcs
    exit_rates: np.ndarray
    exit_remainders: np.ndarray
    """D less `exit_rates`. Empty if that is 0 throughout."""
    is_singular: bool
    """Whether nothing leaks."""

    @classmethod
    def of(cls, operator: Operator) -> Equations:
        is_singular = not operator.comm.any(operator.leak.values.any())
        return cls(operator.arcs, *operator.diagonal(), is_singular)

    @property
    def comm(self) -> Comm:
        return self.arcs.comm

    def without_inflow(self, states: np.ndarray) -> Equations:
        """Return the equations in which what enters the masked states is lost."""
        arcs = self.arcs.copy()
        arcs.restrict(np.ones(arcs.rows, np.bool_), states)
        return replace(self, arcs=arcs, is_singular=False)

    def flows(self, x: np.ndarray) -> np.ndarray:
        """Return |x| D. Not collective."""
        flows = np.abs(x)
        return np.multiply(flows, self.exit_rates, out=flows)

    def residual(
        self, x: np.ndarray, inflow: np.ndarray | None, scale: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """Return b - x (D - R), and this rank's largest bound on its error, relative to `scale`."""
        diagonal = Diagonal(self.exit_rates, self.exit_remainders)
        return residual(self.arcs, diagonal, x, inflow, scale)
