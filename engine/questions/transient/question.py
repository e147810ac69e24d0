"""Measures over time as they were asked, and the engine's ways to answer. All collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sojourn.core.errors import InputError, NotApplicable
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.job import Job
from sojourn.engine.planning.fit_errors import neighbours
from sojourn.engine.planning.planner import Plan, Scope, Subject, model_of
from sojourn.engine.quantities import OverTime, Sampling, Transient
from sojourn.engine.questions.measures import NOTHING_TO_MEASURE, Measured, MeasuresQuestion
from sojourn.engine.questions.state_table import StateTable
from sojourn.engine.questions.texts import condition, measure_at_a_time
from sojourn.engine.questions.throughput import Throughputs
from sojourn.engine.questions.transient.answer import measures_in_model
from sojourn.statespace.expressions import apply
from sojourn.statespace.languages.syntax.throughput import throughputs_in
from sojourn.statespace.model import Model, Role


@dataclass(frozen=True, kw_only=True)
class TransientQuestion(MeasuresQuestion):
    """Measures at some times, from a source that is still the user's text or array."""

    times: np.ndarray
    source: Any
    weights: str | None
    sampling: Sampling
    dag: Any
    dimension: int | None
    """Only the quasi product form reads `dag` and `dimension`."""

    @property
    def is_from_start(self) -> bool:
        return self.source is None

    @property
    def asked_times(self) -> np.ndarray:
        return self.times

    @property
    def scope(self) -> Scope:
        measures = ((text, "`measures`") for text in self.measures.values())
        texts = [(self.source, Role.SOURCE), *measures]
        return Scope(texts, horizon=float(self.times.max()), times=self.times.tolist())

    def read(self, job: Job, model: Model, is_simulated: bool = False) -> Transient:
        """Read the texts. What is left out is taken from the model's file."""
        measures = {
            name: measure_at_a_time(job, model, text) for name, text in self.measures.items()
        }
        counting = [name for name, expr in measures.items() if throughputs_in(expr)]
        if counting and model.is_semi_markov:
            raise NotApplicable(
                f"`measures`: '{counting[0]}' counts firings, which in a model with general delays "
                "have a rate only in the long run; ask the command steady"
            )
        throughputs = Throughputs(model, needs_formulas=is_simulated)
        measures |= {name: throughputs.reward(name, measures[name]).rate for name in counting}
        in_file, excluded = model.transient, None
        if not (measures or self.columns):
            target = condition(model, None, "", in_file.target)
            if target is None:
                raise InputError(NOTHING_TO_MEASURE)
            excluded = in_file.avoid
            measures["target"] = apply("and", target, apply("not", excluded or False))
        source = condition(model, self.source, Role.SOURCE, in_file.source)
        return Transient(measures, self.times, source, self.weights, excluded, throughputs=counting)

    def answer(self, job: Job, model: Model, plan: Plan) -> Measured:
        if plan.fit is not None:
            nearby = replace(self, times=np.unique(neighbours(self.times)))
            return nearby.answer(job, model, plan._replace(fit=None))
        transient = self.read(job, model)
        job.claim_checkpoint()
        if self.columns is None:
            return _measured(transient, measures_in_model(job, model, transient))
        from sojourn.engine.questions.transient.by_state import table_over_time

        return _measured(transient, *table_over_time(job, model, self.columns(model), transient))


def by_simulation(job: Job, subject: Subject, question: TransientQuestion) -> Measured:
    """Average the measures over sampled paths."""
    from sojourn.engine.questions.simulated import simulated_transient

    job, model = model_of(
        job, subject, question.scope._replace(is_simulated=question.source is None)
    )
    transient, sampling = question.read(job, model, is_simulated=True), question.sampling
    job.claim_checkpoint()
    means, variances, half_widths = simulated_transient(job, model, transient, sampling)
    errors = ErrorBudget.of(Source.SAMPLING, half_widths, True)
    found = OverTime(job.method, means, variances, errors, None, sampling._asdict())
    return _measured(transient, found)


def _measured(transient: Transient, found: OverTime, table: StateTable | None = None) -> Measured:
    """Name what was found. The variance of a rate says nothing of the firings, so it is dropped."""
    names = [*transient.measures]
    is_count = np.array([name in transient.throughputs for name in names], bool)
    found = found._replace(variances=np.where(is_count[:, None], np.nan, found.variances))
    return Measured(names, transient.times, found, table)
