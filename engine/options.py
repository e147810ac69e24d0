"""What users can choose about linear solves, and what a solve returns."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sojourn.core.errors import InputError

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint

SOLVERS = ("auto", "direct", "krylov", "petsc")


@dataclass(frozen=True)
class LinearOptions:
    solver: str = "auto"
    tolerance: float = 1e-10
    """Relative: of the solution in the 1-norm, and of each sum that is asked for."""
    max_iterations: int | None = None
    petsc_options: str = ""
    checkpoint: Checkpoint | None = None
    most_seconds: float = math.inf
    """Modelled, for a solve that is only worth so much."""
    rank_bytes: float = math.inf
    """A rank's share of its node's memory, for when all solve a copy of the chain each."""

    def __post_init__(self) -> None:
        if self.solver == "petsc":
            from sojourn.engine.linear.petsc import check_options

            check_options(self.petsc_options)
        elif self.petsc_options:
            raise InputError("`petsc_options` needs `linear_solver='petsc'`")
