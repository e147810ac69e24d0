"""Measures over time as they were asked, and the engine's ways to answer. All collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sojourn.core.errors import InputError
from sojourn.distributions.budget import ErrorBudget, Source
from sojourn.engine.job import Job
from sojourn.engine.planning.planner import Plan, Scope, Subject, model_of
from sojourn.engine.quantities import OverTime, Sampling, Transient
from sojourn.engine.questions.measures import NOTHING_TO_MEASURE, Measured, MeasuresQuestion
from sojourn.engine.questions.texts import condition, measure_at_a_time
from sojourn.engine.questions.transient.answer import measures_in_model
from sojourn.statespace.expressions import apply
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
    """These two are for the quasi product form."""

    @property
    def is_from_start(self) -> bool:
        return self.source is None

    @property
    def scope(self) -> Scope:
        measures = ((text, "`measures`") for text in self.measures.values())
        return Scope([(self.source, Role.SOURCE), *measures], horizon=float(self.times.max()))

    def read(self, job: Job, model: Model) -> Transient:
        """Read the texts. What is left out is taken from the model's file."""
        measures = {
            name: measure_at_a_time(job, model, text) for name, text in self.measures.items()
        }
        in_file, excluded = model.transient, None
        if not (measures or self.columns):
            target = condition(model, None, "", in_file.target)
            if target is None:
                raise InputError(NOTHING_TO_MEASURE)
            excluded = in_file.avoid
            measures["target"] = apply("and", target, apply("not", excluded or False))
        source = condition(model, self.source, Role.SOURCE, in_file.source)
        return Transient(measures, self.times, source, self.weights, excluded)

    def answer(self, job: Job, model: Model, plan: Plan) -> Measured:
        transient = self.read(job, model)
        job.claim_checkpoint()
        if self.columns is None:
            return Measured(
                [*transient.measures], self.times, measures_in_model(job, model, transient)
            )
        from sojourn.engine.questions.transient.by_state import table_over_time

        found, table = table_over_time(job, model, self.columns(model), transient)
        return Measured([*transient.measures], self.times, found, table)


def by_simulation(job: Job, subject: Subject, question: TransientQuestion) -> Measured:
    """Average the measures over sampled paths."""
    from sojourn.engine.questions.simulated import simulated_transient

    job, model = model_of(
        job, subject, question.scope._replace(is_simulated=question.source is None)
    )
    transient, sampling = question.read(job, model), question.sampling
    job.claim_checkpoint()
    means, variances, half_widths = simulated_transient(job, model, transient, sampling)
    errors = ErrorBudget.of(Source.SAMPLING, half_widths, True)
    found = OverTime(job.method, means, variances, errors, None, sampling._asdict())
    return Measured([*transient.measures], question.times, found)
