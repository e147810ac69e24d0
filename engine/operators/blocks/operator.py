"""The `Operator` of a chain of blocks."""

from dataclasses import dataclass, field

import numpy as np

from sojourn.cluster.halo import Halo
from sojourn.engine.operators.operator import Operator
from sojourn.statespace.blocks.links import Links
from sojourn.statespace.chain import Weights


@dataclass(eq=False)
class BlockOperator(Operator):
    """A generator on the links between blocks. `Operator` says what each method does."""

    links: Links
    leak: Weights = field(default_factory=lambda: Weights.of(np.zeros(0)))

    @property
    def halo(self) -> Halo:
        return self.links.halo

    @property
    def rate_error(self) -> float:
        return 0.0
