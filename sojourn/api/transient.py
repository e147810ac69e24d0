"""Measures over time."""

from typing import Any, Unpack

from sojourn.api import arguments
from sojourn.api.calls import Options, checked_call
from sojourn.api.dry_runs import may_run_dry
from sojourn.api.measures import columns_by_state, measures_label
from sojourn.api.subjects import Subject
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Vary
from sojourn.core.errors import InputError, NotApplicable
from sojourn.engine.questions.transient.question import TransientQuestion
from sojourn.results.transient import TransientResult
from sojourn.statespace.model import Model, Question


@sweepable()
@may_run_dry
def transient(
    model: Subject,
    measures: Any = (),
    times: Any = None,
    *,
    by_state: bool = False,
    source: Any = None,
    weights: str | None = None,
    method: str = "auto",
    samples: int = 100_000,
    seed: int = 0,
    dag: Any = "auto",
    dimension: int | None = None,
    vary: Vary | None = None,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> TransientResult:
    """Find the mean and variance of expressions over time. Collective.

    Args:
        model: A path, or what `load`, `network`, `from_generator` or `ModelBuilder` gave.
        measures: An expression of the state, a list of them, or a dictionary that names them. For
            a matrix, a measure may be an array with a value for each state.
        times: Numbers, or text such as "0:40:0.1" (start, stop and step).
        by_state: Also give the probability of every state, as the result's `by_state`. A matrix
            with no measures does so anyway.
        source: The states to start in, as a condition or a label; by default the initial state.
        weights: How to weight several sources: by "time", "jump" or "entry".
        method: "auto", or a name from docs/methods.md.
        samples: Paths to simulate.
        seed: Of the simulation.
        dag: For the quasi product form: "auto", "product", or edges such as "a>b,a>c+d".
        dimension: For the quasi product form: the most stations in one marginal.
        vary: Constants to sweep, as "N=2,4,8", "mu=1:2:0.1", a list of such texts, or a dictionary
            of values by name. The result is then a `Sweep`; see docs/sweeps.md.
        dry_run: Only check the question, and say how many states and how much memory it takes.
        **options: `constants`, `comm`, `tolerance` and the others of `Options`.
    """
    texts, chosen = arguments.named_measures(measures), arguments.method("transient", method)
    weights, sampling = arguments.weights(weights), arguments.sampling(samples, seed)
    with checked_call(model, **options) as call:
        in_file = call.subject.transient if isinstance(call.subject, Model) else Question()
        grid = arguments.time_points(times, in_file.times)
        if grid is None:
            raise InputError("no times to measure at; give `times`, such as 0:10:0.1")
        has_measures = bool(texts) or in_file.target is not None or not chosen.is_on_chain
        columns = columns_by_state(call.subject, by_state, has_measures)
        if columns and not chosen.is_on_chain:
            raise NotApplicable(f"`method='{method}'` cannot give `by_state`; leave `method` out")
        question = TransientQuestion(
            measures=texts,
            columns=columns,
            times=grid,
            source=source,
            weights=weights,
            sampling=sampling,
            dag=dag,
            dimension=dimension,
        )

        def label() -> dict[str, Any]:
            start = {"source": arguments.recorded(source), "weights": weights}
            return measures_label(question) | start | {"last": float(grid.max())}

        job = call.job_for("transient", chosen.name, label)
        result = TransientResult(chosen.code("transient")(job, call.subject, question))
        call.judge({"the distribution": result.error_bound or 0.0}, result.error_is_estimate)
        source = arguments.recorded(source)
        return call.finish(result, source=source, weights=weights, method=chosen.name)
