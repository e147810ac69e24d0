"""The `Operator` of a chain of blocks."""

from dataclasses import dataclass, field, replace

import numpy as np

from sojourn.cluster.halo import Halo
from sojourn.core.precision import ROUNDING
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.operators.blocks import products
from sojourn.engine.operators.blocks.listing import listed_arcs
from sojourn.engine.operators.operator import Operator, SparseRows
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.chain import Weights


@dataclass(eq=False)
class BlockOperator(Operator):
    """A generator on the links between blocks. `Operator` says what each method does.

    Links never change, so a method that works in place replaces them.
    """

    links: Links
    leak: Weights = field(default_factory=lambda: Weights.of(np.zeros(0)))

    @property
    def halo(self) -> Halo:
        return self.links.halo

    @property
    def entries(self) -> int:
        return int(self.links.arc_counts.sum()) + self.rows

    @property
    def rate_error(self) -> float:
        return 0.0

    def forward(self, x: np.ndarray, loops: bool = False) -> np.ndarray:
        return products.inflow(self.links, x, loops)

    def backward(self, v: np.ndarray | None = None, loops: bool = False) -> np.ndarray:
        return products.inflow(self.links.reversed, v, loops)

    def backward_error(self) -> float:
        return ROUNDING * (products.largest_degree(self.links.reversed) + 2)

    def listed(self, collect: bool = False) -> SparseRows:
        return self.as_arcs().listed(collect)

    def as_arcs(self) -> ArcOperator:
        """Return the same generator on stored arcs, unless they cannot fit. Collective."""
        return ArcOperator(listed_arcs(self.links), self.leak)

    def copy(self) -> BlockOperator:
        return replace(self)

    def with_leak(self, leak: Weights) -> BlockOperator:
        return replace(self, leak=leak)

    def gathered(self) -> BlockOperator:
        return BlockOperator(self.links.gathered(), self.leak.gathered(self.halo))
