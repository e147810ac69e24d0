"""What the questions about measures share, over time and in the long run."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.planning.shortfalls import FIT_GOAL, Figure, FitError
from sojourn.engine.quantities import OverTime
from sojourn.engine.questions.state_table import Columns, StateTable
from sojourn.statespace.evaluate import Fault, evaluate
from sojourn.statespace.expressions import Expr, Kind
from sojourn.statespace.model import Model
from sojourn.statespace.networks.network import Network

NOTHING_TO_MEASURE = (
    "nothing to measure; give `measures` and an expression of the state, or `by_state=True` for "
    "the probability of every state"
)


class Measured(NamedTuple):
    """The answer to a question about measures. The long run is the one time infinity."""

    names: list[str]
    times: np.ndarray
    found: OverTime
    table: StateTable | None = None
    histograms: Mapping[str, dict[str, list[float]]] = {}
    """By measure, its "values" and their "probabilities", where those were asked for."""
    residual: float = 0.0
    """In the long run, the flow that is out of balance, over all flow."""
    marginals: Mapping[str, np.ndarray] = {}
    """From the quasi product form: by station, the chance of each queue length at each time."""


@dataclass(frozen=True, kw_only=True)
class MeasuresQuestion:
    """Measures that are still the user's texts or arrays, and how to judge their answer."""

    measures: dict[str, Any]
    columns: Callable[[Model], Columns] | None = None
    """For a table of every state's probability, what tells its rows apart."""

    @property
    def is_from_start(self) -> bool:
        """Whether its times count from the initial state."""
        return False

    def figures(
        self, answer: Measured, network: Network, queue_bounds: Mapping[str, int]
    ) -> Iterator[Figure]:
        """Yield the means, relative to the size of their measures at the cut."""
        from sojourn.statespace.networks.conditions import parse_condition

        rows = zip(self.measures.items(), answer.found.means, answer.found.variances, strict=True)
        for (name, text), means, variances in rows:
            size = _size_at_cut(parse_condition(network.names, (), text, ""), queue_bounds)
            scaled = zip(answer.times, means / size, variances / size / size, strict=True)
            for time, mean, variance in scaled:
                if time > 0 or not self.is_from_start:
                    # Terms may cancel in the mean, but E|f| >= E[f^2] / max|f|.
                    mass = max(abs(mean), variance + mean**2 if variance < math.inf else 0.0)
                    yield Figure(f"'{name}'", mass, time if self.is_from_start else math.inf)

    def fit_error(self, coarse: Measured, fine: Measured, share: float) -> FitError:
        """Estimate the error of each measure's mean, at the time where that is largest."""
        errors = share * np.abs(coarse.found.means - fine.found.means).max(axis=1)
        sizes = np.sqrt(fine.found.variances + fine.found.means**2).max(axis=1)
        severity = float((errors / np.maximum(sizes, 1e-300)).max() / FIT_GOAL)
        return FitError(errors, float(errors.max()), severity, f"{errors.max():.1e} in a mean")

    def with_fit_error(self, answer: Measured, error: FitError) -> Measured:
        """Add a fit's cost. For the distribution, that is the largest relative one of a mean."""
        of_means = answer.found.errors.plus(Source.FIT, error.errors[:, None], True)
        of_vector = answer.found.vector_error
        of_vector = of_vector and of_vector.plus(Source.FIT, error.severity * FIT_GOAL, True)
        return answer._replace(found=answer.found._replace(errors=of_means, vector_error=of_vector))


def with_cut(budget: ErrorBudget, model: Model, spread: Any) -> ErrorBudget:
    """Add what a model's neglected states can do to a mean whose measure has this `spread`."""
    if not model.neglected_mass:
        return budget
    return budget.plus(Source.CUT, model.neglected_mass * spread, model.neglected_is_estimate)


def within_range(comm: Comm, means: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
    """Keep means, by measure and time, in the range of 0 and each one's `values`. Collective.

    So rounding takes no probability outside 0 to 1.
    """
    ends = [(float(f.max(initial=0)), -float(f.min(initial=0))) for f in values]
    highest, lowest = comm.max(np.reshape(ends, (-1, 2))).T[:, :, None]
    return np.clip(means, 0.0 - lowest, highest)


def _size_at_cut(measure: Expr, bounds: Mapping[str, int]) -> float:
    """Return the largest size of a measure where one queue or all are just past their bounds."""
    if measure.kind == Kind.BOOL:
        return 1.0
    past = np.array(list(bounds.values())) + 1
    corners = np.vstack([np.diag(past), np.diag(past) + 1, past])
    sizes = [0.0]
    for corner in corners:
        with suppress(Fault):
            sizes.append(abs(float(evaluate(measure, dict(zip(bounds, corner, strict=True))))))
    return max(filter(math.isfinite, sizes)) or 1.0
