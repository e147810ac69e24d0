"""The quantities that questions ask of a model, with their texts read and their numbers checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn.distributions.budget import ErrorBudget
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.statespace.expressions import Expr, apply

WEIGHTS = ("time", "jump", "entry")


@dataclass(frozen=True)
class Passage:
    """From the `source` states (None: the initial ones) to a `target`, never entering `avoid`."""

    target: Expr
    source: Expr | None = None
    avoid: Expr | None = None
    weights: str | None = None
    start_counts: bool = False
    """Whether a path has entered the state that it starts in."""

    @property
    def ends(self) -> Expr:
        """Where a path ends, one way or the other."""
        return apply("or", self.target, self.avoid or False)


@dataclass(frozen=True)
class Wanted:
    """What is to be found of a passage time. Without `times`, that is its whole curve."""

    times: np.ndarray | None = None
    quantiles: Sequence[float] = ()
    moments: int = 0
    group_size: int | None = None
    """Ranks to a matrix, for the Laplace methods."""
    usual_quantiles: Sequence[float] = USUAL_QUANTILES
    """Without `quantiles`, those of these that fall within the times will be asked for."""
    of_arrivals: Sequence[float] = ()
    """Quantiles of the paths that arrive, which will be asked for if some do not."""
    has_curve: bool = True
    """Without one, only the moments and the chance of arriving are found."""
    is_partial: bool = False
    """Whether the chain serves only up to the times, so that its mean and limit say nothing."""


@dataclass(frozen=True)
class Transient:
    """The mean and variance of `measures` at `times`, in a chain that stays where `absorbing`."""

    measures: dict[str, Expr]
    times: np.ndarray
    source: Expr | None = None
    weights: str | None = None
    absorbing: Expr | None = None
    is_averaged: bool = False
    """Whether the measures are taken at a uniformly random instant up to each time."""
    throughputs: Sequence[str] = ()
    """The names of the measures that count firings, and so have a mean but no variance."""


class OverTime(NamedTuple):
    """The answer to a `Transient`. Its arrays go by measure and time."""

    method: str
    means: np.ndarray
    variances: np.ndarray
    errors: ErrorBudget
    """The errors of the means."""
    vector_error: ErrorBudget | None
    """The distribution's largest error in the 1-norm. None for a method that never finds it."""
    details: dict[str, Any]


class Sampling(NamedTuple):
    """How many paths to simulate, and from which seed."""

    samples: int
    seed: int
