"""Long-run measures."""

from functools import partial
from typing import Any, Unpack

from sojourn.api.arguments import named_measures, recorded
from sojourn.api.by_state import NOTHING_TO_MEASURE, state_columns, wants_states
from sojourn.api.calls import Call, Options, checked_call
from sojourn.api.finer_cuts import measure_answers, with_fine_cuts
from sojourn.api.finer_fits import with_fitted_measures
from sojourn.api.subjects import Subject, as_model, expression
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Vary
from sojourn.core.errors import InputError
from sojourn.engine.planning.reduced import chain_to_steady
from sojourn.engine.questions.state_table import long_run_table, whole_chain
from sojourn.engine.questions.steady import Measure, long_run_measures
from sojourn.results.measures import SteadyResult
from sojourn.statespace.model import StateMeasure


@sweepable()
def steady(
    model: Subject,
    measures: Any = (),
    *,
    by_state: bool = False,
    vary: Vary | None = None,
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
        **options: `constants`, `comm`, `tolerance` and the others of `Options`.
    """
    texts = named_measures(measures)
    with checked_call(model, **options) as call:
        by_state = wants_states(call.subject, by_state, bool(texts))
        answers = partial(measure_answers, texts)
        ask = partial(with_fine_cuts, ask=partial(_answer, texts, by_state), answers=answers)
        return call.finish(with_fitted_measures(call, ask))


def _answer(texts: dict[str, Any], by_state: bool, call: Call) -> SteadyResult:
    job = call.job
    lowered = as_model(job, call.subject, ((text, "`measures`") for text in texts.values()))
    given = [StateMeasure(k, expression(lowered, v, "`measures`")) for k, v in texts.items()]
    asked: list[Measure] = [*(given or lowered.measures)]
    if not (asked or by_state):
        raise InputError(NOTHING_TO_MEASURE)
    whole = {"by_state": True} if by_state else {}
    call.claim_checkpoint(command="steady", measures=list(map(recorded, texts.values())), **whole)
    columns = state_columns(call.subject, lowered) if by_state else {}
    chain = whole_chain(job, lowered, columns) if by_state else chain_to_steady(job, lowered, asked)
    found, solution = long_run_measures(job, chain, asked)
    named: dict[str, dict[str, Any]] = {}
    for number, measure in enumerate(dict.fromkeys(asked), 1):
        named[measure.name + (f" ({number})" if measure.name in named else "")] = found[measure]
    error = job.comm.sum(solution.errors.sum()) + lowered.neglected_mass
    result = SteadyResult(named, solution.residual, error)
    if by_state:
        result.by_state = long_run_table(chain, columns, solution)._asdict()
    return result
