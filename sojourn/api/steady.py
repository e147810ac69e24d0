"""Long-run measures."""

from functools import partial
from typing import Any, Unpack

from sojourn.api.arguments import named_measures
from sojourn.api.calls import Options, checked_call
from sojourn.api.dry_runs import may_run_dry
from sojourn.api.measures import columns_by_state, measures_label
from sojourn.api.subjects import Subject
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Vary
from sojourn.engine.planning.planner import answered
from sojourn.engine.questions.steady import SteadyQuestion
from sojourn.results.measures import SteadyResult


@sweepable()
@may_run_dry
def steady(
    model: Subject,
    measures: Any = (),
    *,
    by_state: bool = False,
    vary: Vary | None = None,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> SteadyResult:
    """Find the long-run mean and variance of expressions, from the initial state on. Collective.

    Args:
        model: A path, or what `load`, `network`, `from_generator` or `ModelBuilder` gave.
        measures: An expression of the state, a list of them, or a dictionary that names them; by
            default those in the model's file. For a matrix, a measure may be an array with a
            value for each state.
        by_state: Also give the probability of every state, as the result's `by_state`. A matrix
            with no measures does so anyway.
        vary: Constants to sweep, as "N=2,4,8", "mu=1:2:0.1", a list of such texts, or a dictionary
            of values by name. The result is then a `Sweep`; see docs/sweeps.md.
        dry_run: Only check the question, and say how many states and how much memory it takes.
        **options: `constants`, `comm`, `tolerance` and the others of `Options`.
    """
    texts = named_measures(measures)
    with checked_call(model, **options) as call:
        columns = columns_by_state(call.subject, by_state, bool(texts))
        question = SteadyQuestion(measures=texts, columns=columns)
        job = call.job_for("steady", "auto", partial(measures_label, question))
        result = SteadyResult(answered(job, call.subject, question))
        call.judge({"the distribution": result.error_estimate}, result.error_is_estimate)
        return call.finish(result)
