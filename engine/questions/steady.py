"""Long-run measures. All functions are collective."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.gathering import Columns, merged_table
from sojourn.core.errors import InputError, LimitError, NotApplicable
from sojourn.core.precision import SUMMING
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.job import Job
from sojourn.engine.linear.longrun import LongRun, long_run, shares_of
from sojourn.engine.linear.solution import Solution, dot
from sojourn.engine.operators.diagonal import batches
from sojourn.engine.operators.storage import operator_of
from sojourn.engine.planning.chains import Need, planned_chain
from sojourn.engine.planning.forecast import Use, vectors_of
from sojourn.engine.planning.placement import repartition_for_solve
from sojourn.engine.planning.planner import Plan, Scope
from sojourn.engine.quantities import OverTime
from sojourn.engine.questions.measures import (
    NOTHING_TO_MEASURE,
    Measured,
    MeasuresQuestion,
    with_cut,
    within_range,
)
from sojourn.engine.questions.sources import mean_stays, per_stay
from sojourn.engine.questions.state_table import long_run_table, whole_chain
from sojourn.engine.questions.texts import expression
from sojourn.engine.questions.throughput import Throughputs
from sojourn.statespace.chain import Chain
from sojourn.statespace.languages.syntax.throughput import throughputs_in
from sojourn.statespace.model import CountMeasure, Model, Reward, StateMeasure

Measure = StateMeasure | CountMeasure | Reward
"""The last two count firings, and so have a mean but no variance."""

_MOST_VALUES = 1_000_000
"""The longest histogram of a measure."""


@dataclass(frozen=True, kw_only=True)
class SteadyQuestion(MeasuresQuestion):
    """Measures in the long run; by default those of the model's file."""

    @property
    def scope(self) -> Scope:
        texts = [(text, "`measures`") for text in self.measures.values()]
        return Scope(texts, is_long_run=True, reads_all=self.columns is not None)

    def answer(self, job: Job, model: Model, plan: Plan) -> Measured:
        measures: list[Measure] = list(dict.fromkeys([*self._read(model)] or model.measures))
        if not (measures or self.columns):
            raise InputError(NOTHING_TO_MEASURE)
        job.claim_checkpoint()
        if self.columns:
            planned = whole_chain(job, model, columns := self.columns(model), Use(solves=True))
            answer, shares = long_run_measures(planned.job, planned.chain, measures)
            return answer._replace(table=long_run_table(planned.chain, columns, shares))
        reads = [m.expression for m in measures if isinstance(m, StateMeasure)]
        reads += [m.rate for m in measures if isinstance(m, Reward)]
        use = Use(solves=True, vectors=vectors_of(reads))
        need = Need(reads if len(reads) == len(measures) else None, use=use)
        planned = planned_chain(job, model, need)
        return long_run_measures(planned.job, planned.chain, measures)[0]

    def _read(self, model: Model) -> Iterator[Measure]:
        throughputs = Throughputs(model)
        for name, text in self.measures.items():
            expr = expression(model, text, "`measures`")
            if throughputs_in(expr):
                yield throughputs.reward(name, expr)
            else:
                yield StateMeasure(name, expr)


def long_run_measures(
    job: Job, chain: Chain, measures: Sequence[Measure]
) -> tuple[Measured, Solution]:
    """Return the statistics of each measure, and the distribution behind them."""
    repartition_for_solve(job, chain)
    comm, stays = chain.comm, mean_stays(chain)
    values = _by_state(chain, measures, stays)
    sums = [np.abs(column) if column.min(initial=0) < 0 else column for column in values.values()]
    with job.progress.stage("stationary"):
        shares = _shares(job, chain, stays, sums)
    job.record.linear_solver, job.record.iterations = shares.solver, shares.iterations
    rows = {measure: _statistics(comm, shares, column) for measure, column in values.items()}
    names, histograms = [], {}
    for number, measure in enumerate(measures, 1):
        names.append(measure.name + (f" ({number})" if measure.name in names else ""))
        mean, _, error, _ = rows[measure]
        if mean == 0 and 0 < error < 1e-250 and not chain.model.neglected_mass:
            job.progress.warn(f"'{measure.name}' is not 0, but lies below 1e-308")
        if isinstance(measure, StateMeasure) and measure.distribution:
            histograms[names[-1]] = _histogram(comm, values[measure], shares.values, measure.name)
    table = np.reshape([rows[measure] for measure in measures], (-1, 4))
    means, variances, errors, spreads = table.T[:, :, None]
    variances[[not isinstance(measure, StateMeasure) for measure in measures]] = math.nan
    is_estimate, whole_error = bool(chain.model.clocks), comm.sum(shares.errors.sum())
    of_means = with_cut(
        ErrorBudget.of(Source.METHOD, errors, is_estimate), chain.model, 2 * spreads
    )
    of_vector = with_cut(ErrorBudget.of(Source.METHOD, whole_error, is_estimate), chain.model, 1)
    found = OverTime(shares.solver, means, variances, of_means, of_vector, {})
    return Measured(names, np.array([math.inf]), found, None, histograms, shares.residual), shares


def _shares(job: Job, chain: Chain, stays: np.ndarray | None, sums: list[np.ndarray]) -> Solution:
    """Return the long-run share of time in each owned state."""
    if chain.model.clocks:
        from sojourn.engine.regenerative.longrun import equilibrium
        from sojourn.engine.regenerative.process import Process

        return equilibrium(job, Process.of(chain)).shares
    lumping = job.lump, job.admit
    question = LongRun(operator_of(chain), chain.initial, chain.is_generated, stays, sums, *lumping)
    return shares_of(chain.comm, long_run(question, job.linear, job.progress))


def _by_state(
    chain: Chain, measures: Sequence[Measure], stays: np.ndarray | None
) -> dict[Measure, np.ndarray]:
    """Return each measure's value in the owned states. That of a count is per unit of time."""

    def per_time(firings: np.ndarray, name: str) -> np.ndarray:
        if stays is not None and chain.comm.any(firings[stays == 0].any()):
            raise NotApplicable(
                f"'{name}' counts firings in states whose delay is 0; make the transitions of "
                "those states immediate"
            )
        return per_stay(firings, stays)

    values: dict[Measure, np.ndarray] = {}
    for measure in measures:
        if isinstance(measure, StateMeasure):
            values[measure] = _narrowed(chain.values(measure.expression, measure.name))
        elif isinstance(measure, Reward):
            counted = per_time(chain.values(measure.of_transitions, measure.name), measure.name)
            values[measure] = _narrowed(counted + chain.values(measure.of_states, measure.name))
    if counts := [measure for measure in measures if isinstance(measure, CountMeasure)]:
        from sojourn.statespace.compiler.native import NativeModel
        from sojourn.statespace.generator.expander import Expander
        from sojourn.statespace.generator.firings import firing_rates

        with chain.comm.together():
            expander = Expander(NativeModel(chain.model, chain.layout))
            rates = firing_rates(expander, chain.keys, counts)
        values |= {m: per_time(row, m.name) for m, row in zip(counts, rates, strict=True)}
    return values


@np.errstate(invalid="ignore", over="ignore")
def _narrowed(values: np.ndarray) -> np.ndarray:
    """Return the same numbers in a shorter type if one holds them, as they outlast the solve."""
    for kind in (np.uint8, np.float32) if values.itemsize == 8 else ():
        if all((values[part].astype(kind) == values[part]).all() for part in batches(len(values))):
            return values.astype(kind)
    return values


def _statistics(comm: Comm, shares: Solution, values: np.ndarray) -> tuple[float, ...]:
    """Return a measure's mean, its variance, the mean's error and the largest deviation from it.

    The shares add up to 1, like the true ones, so only deviations from the mean carry error.
    """
    mean = within_range(comm, np.array([[dot(comm, values, shares.values)]]), [values]).item()
    variances, error, spread = [], 0.0, 0.0
    for part in batches(len(values)):
        own, weights = values[part].astype(float), shares.values[part]
        deviations = np.abs(own - mean)
        variances.append((deviations**2 * weights).sum())
        error += deviations @ shares.errors[part] + SUMMING * (np.abs(own) @ weights)
        spread = max(spread, deviations.max())
    return mean, comm.sum(math.fsum(variances)), comm.sum(float(error)), comm.max(float(spread))


def _histogram(
    comm: Comm, values: np.ndarray, shares: np.ndarray, name: str
) -> dict[str, list[float]]:
    values, shares = merged_table(comm, _by_value, *_by_value(values, shares))
    if len(values) > _MOST_VALUES:
        raise LimitError(f"'{name}' has over {_MOST_VALUES:,} values to list")
    return {"values": values.tolist(), "probabilities": shares.clip(0, 1).tolist()}


def _by_value(values: np.ndarray, shares: np.ndarray) -> Columns:
    """Add up the shares of equal values. Of too many, keep just enough to show that."""
    values, which = np.unique(values.astype(float), return_inverse=True)
    shares = np.bincount(which, shares, len(values)).astype(float)
    return values[: _MOST_VALUES + 1], shares[: _MOST_VALUES + 1]
