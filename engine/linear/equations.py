"""The balance equations x (D - R) = b, with residuals in twice the precision of doubles.

A residual in doubles is uncertain by 1e-16 of all flow, which can be far more than the flow that
leaves. The backward equations (D - R) v = g are the same equations on the transposed operator.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sojourn.engine.operators.diagonal import Diagonal
from sojourn.engine.operators.operator import Operator


@dataclass(frozen=True, eq=False)
class Equations:
    """The matrix D - R of an iterative solve. All methods are collective."""

    operator: Operator
    """It gives R."""
    diagonal: Diagonal
    is_singular: bool
    """Whether nothing leaks."""

    @classmethod
    def of(cls, operator: Operator) -> Equations:
        """Return the forward equations of a chain."""
        return cls(operator, operator.diagonal(), not operator.comm.any(operator.leak.values.any()))

    @property
    def exit_rates(self) -> np.ndarray:
        """D in doubles. It may be made anew each time."""
        return self.diagonal.by_state()

    @cached_property
    def transposed(self) -> Equations:
        """The backward equations of the same chain."""
        return replace(self, operator=self.operator.transposed())

    def without_inflow(self, states: np.ndarray) -> Equations:
        """Return the equations in which what enters the masked states is lost."""
        operator = self.operator.copy()
        operator.restrict(np.ones(operator.rows, np.bool_), states)
        return Equations(operator, self.diagonal, is_singular=False)

    def discounted(self, share: float) -> Equations:
        """Return the equations in which each jump loses about this share of the flow."""
        diagonal = self.diagonal._replace(high=self.diagonal.high * (1 + share))
        return Equations(self.operator, diagonal, is_singular=False)

    def flows(self, x: np.ndarray) -> np.ndarray:
        """Return |x| D. Not collective."""
        flows = np.empty(len(x))
        for part, rates in self.diagonal.in_batches():
            np.multiply(np.abs(x[part]), rates, out=flows[part])
        return flows
