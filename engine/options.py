"""What users can choose about methods and linear solves. It loads no numerical library."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sojourn.core.errors import InputError

if TYPE_CHECKING:
    from sojourn.cluster.checkpoint import Checkpoint

EVOLUTIONS = {
    "auto": ("uniformization", "squaring", "polynomial", "rational"),
    "uniformization": ("uniformization", "squaring"),
    "polynomial": ("polynomial",),
    "rational": ("rational",),
}
"""By the name that a user gives, the folders of `evolution/` to choose from, most trusted first."""
SERIES = ("euler", "laguerre")
"""The methods that invert a Laplace transform."""
SOLVERS = ("auto", "direct", "krylov", "petsc")


@dataclass(frozen=True)
class LinearOptions:
    """How the linear systems of a job are solved, and within what limits."""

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
        if self.petsc_options and self.solver != "petsc":
            raise InputError("`petsc_options` needs `linear_solver='petsc'`")
