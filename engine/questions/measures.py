"""What the questions about measures share, over time and in the long run."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.planning.fit_errors import (
    FIT_GOAL,
    Coarser,
    FitError,
    fit_cost,
    neighbours,
    relative_errors,
    worst_nearby,
)
from sojourn.engine.planning.shortfalls import Figure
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

    @property
    def asked_times(self) -> np.ndarray:
        """The times of its answer. A fit's is first found at their `neighbours` too."""
        return np.array([math.inf])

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

    def with_fit_error(
        self, fine: Measured, coarser: Sequence[Coarser[Measured]]
    ) -> tuple[Measured, FitError]:
        """Add a fit's cost. For the distribution, that is the largest relative one of a mean."""
        found, times = fine.found, self.asked_times
        near, own = (np.searchsorted(fine.times, each) for each in (neighbours(times), times))
        squares = np.nan_to_num(found.variances) + found.means**2
        with np.errstate(all="ignore"):
            heights = squares / np.abs(found.means)  # that of a condition is 1
        earlier = [Coarser(answer.found.means, caution) for answer, caution in coarser]
        errors = fit_cost(found.means, earlier, FIT_GOAL * heights)
        errors, means = worst_nearby(errors[:, near], found.means[:, near]), found.means[:, own]
        budget = found.errors.mapped(lambda size: np.broadcast_to(size, squares.shape)[:, own])

        shares = relative_errors(errors, means, budget.total)
        relative = {
            f"'{name}'" + (f" at t = {time:g}" if time < math.inf else ""): share
            for name, row in zip(fine.names, shares.tolist(), strict=True)
            for time, share in zip(times, row, strict=True)
        }
        sizes = np.sqrt(squares[:, own]).max(axis=1, keepdims=True)
        of_vector, worst = float(relative_errors(errors, sizes).max()), float(errors.max())
        found = found._replace(
            means=means,
            variances=found.variances[:, own],
            errors=budget.plus(Source.FIT, errors, True),
            vector_error=found.vector_error
            and found.vector_error.plus(Source.FIT, min(of_vector, 2), True),
        )
        error = FitError(worst, f"{worst:.1e} in a mean", of_vector / FIT_GOAL, relative)
        return fine._replace(times=times, found=found), error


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
