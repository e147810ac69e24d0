"""Long-run measures on a chain."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.gathering import Columns, merged_table
from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING
from sojourn.engine.costs import STATIONARY_PRODUCTS
from sojourn.engine.job import Job
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.solution import Solution, dot
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.planning.chains import repartition
from sojourn.engine.questions.sources import mean_stays
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import CountMeasure, StateMeasure

Measure = StateMeasure | CountMeasure

_MOST_VALUES = 1_000_000


def long_run_measures(
    job: Job, chain: Chain, measures: Sequence[Measure]
) -> tuple[dict[Measure, dict[str, Any]], Solution]:
    """Return the statistics of each measure, and the distribution behind them. Collective."""
    repartition(job, chain, STATIONARY_PRODUCTS)
    of_states = [measure for measure in measures if isinstance(measure, StateMeasure)]
    values = [chain.values(measure.expression, measure.name) for measure in of_states]
    stays = mean_stays(chain)
    sums = [column if column.dtype == np.bool_ else np.abs(column) for column in values]
    counts = [measure for measure in measures if isinstance(measure, CountMeasure)]
    with job.progress.stage("stationary"):
        question = LongRun(
            ArcOperator(chain.arcs), chain.initial, chain.is_generated, stays, sums, job.lump
        )
        solution = shares_of(chain.comm, long_run(question, job.linear, job.progress))
    job.record.linear_solver, job.record.iterations = solution.solver, solution.iterations
    neglected = chain.model.neglected_mass
    found: dict[Measure, dict[str, Any]] = {
        measure: _statistics(chain.comm, solution, column, measure, neglected)
        for measure, column in zip(of_states, values, strict=True)
    }
    if counts:
        from sojourn.statespace.generator.firings import firing_rates

        per_stay = 1.0 if stays is None else np.divide(1, stays, out=0 * stays, where=stays > 0)
        parts = solution.values, solution.errors + SUMMING * solution.values
        rates, errors = (firing_rates(chain, part * per_stay, counts).tolist() for part in parts)
        for count, rate, error in zip(counts, rates, errors, strict=True):
            found[count] = {"mean": rate, "variance": None, "error_bound": error}
    for measure, statistics in found.items():
        if statistics["mean"] == 0 and 0 < statistics["error_bound"] < 1e-250:
            job.progress.warn(f"'{measure.name}' is not 0, but too small for doubles")
    return found, solution


def _statistics(
    comm: Comm, solution: Solution, values: np.ndarray, measure: StateMeasure, neglected: float
) -> dict[str, Any]:
    """The shares add up to 1, like the true ones, so only deviations from the mean carry error."""
    shares = solution.values
    mean = dot(comm, values, shares)
    deviations = np.abs(values - mean)
    variance = dot(comm, deviations**2, shares)
    error = dot(comm, deviations, solution.errors) + SUMMING * dot(comm, np.abs(values), shares)
    error += 2 * neglected * comm.max(deviations.max(initial=0.0))
    statistics: dict[str, Any] = {"mean": mean, "variance": variance, "stddev": math.sqrt(variance)}
    statistics["error_bound"] = error
    if measure.distribution:
        values, shares = merged_table(comm, _by_value, *_by_value(values, shares))
        if len(values) > _MOST_VALUES:
            raise LimitError(f"'{measure.name}' has over {_MOST_VALUES:,} values to list")
        statistics["distribution"] = {"values": values.tolist(), "probabilities": shares.tolist()}
    return statistics


def _by_value(values: np.ndarray, shares: np.ndarray) -> Columns:
    """Add up the shares of equal values. Of too many, keep just enough to show that."""
    values, which = np.unique(values.astype(float), return_inverse=True)
    shares = np.bincount(which, shares, len(values)).astype(float)
    return values[: _MOST_VALUES + 1], shares[: _MOST_VALUES + 1]
