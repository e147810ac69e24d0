"""How long until the chain reaches a target?"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from sojourn.api import arguments
from sojourn.api.arguments import timing_of, whole_number
from sojourn.api.calls import Call, Options, checked_call
from sojourn.api.dry_runs import may_run_dry
from sojourn.api.subjects import Subject, as_network
from sojourn.api.sweepable import sweepable
from sojourn.api.variation import Vary
from sojourn.core.errors import InputError
from sojourn.distributions.distribution import Distribution, Trapped
from sojourn.distributions.table import Tabulation
from sojourn.engine.job import Job
from sojourn.engine.options import EVOLUTIONS
from sojourn.engine.quantities import Wanted
from sojourn.engine.questions.passage.question import PassageQuestion
from sojourn.methods import Method
from sojourn.results.events import target_name, timed_event
from sojourn.results.passage import PassageResult
from sojourn.statespace.model import Model, Question
from sojourn.statespace.networks.network import Network


@sweepable()
@may_run_dry
def passage(
    model: Subject,
    *,
    source: Any = None,
    target: Any = None,
    avoid: Any = None,
    weights: str | None = None,
    start_counts: bool = False,
    cycle: str | None = None,
    response: str | None = None,
    interdeparture: str | None = None,
    waiting: str | None = None,
    between: str | Sequence[str] | None = None,
    end_to_end: bool = False,
    job_class: str | None = None,
    times: Any = None,
    quantiles: Any = None,
    moments: int | None = None,
    method: str = "auto",
    samples: int = 100_000,
    seed: int = 0,
    group_size: int | None = None,
    tree: str | Mapping[str, str] | None = None,
    vary: Vary | None = None,
    dry_run: bool = False,
    **options: Unpack[Options],
) -> PassageResult:
    """Find the distribution of the time from the `source` states to a `target`. Collective.

    What is left out is taken from the model's file.

    Args:
        model: A path, or what `load`, `network`, `from_generator` or `ModelBuilder` gave.
        source: The states to start in, as a condition or a label; by default the initial state.
            For a matrix, each set of states may also be a list of indices or a mask.
        target: The states where the passage ends.
        avoid: States that a path may not enter on its way.
        weights: How to weight several sources: by "time", "jump" or "entry".
        start_counts: A path that starts in a target has arrived at once, and one that starts in an
            avoided state has failed, as in PRISM. By default it must make a transition first.
        cycle: For a network, in place of those: time a job between two arrivals at this station.
        response: Time one visit to this station.
        interdeparture: Time the gap between two departures from this station.
        waiting: Time a job from its arrival at this station until its service first starts.
        between: Two stations, as a pair or as "A,B". Time a job from its arrival at the first
            until its next departure from the second.
        end_to_end: Time a job from entering an open network until leaving it.
        job_class: Time only the jobs of this class.
        times: Numbers, or text such as "0:40:0.1" (start, stop and step); by default a grid over
            the whole curve.
        quantiles: Probabilities, such as [0.95, 0.999].
        moments: How many raw moments to find.
        method: "auto", or a name from docs/methods.md.
        samples: Paths to simulate.
        seed: Of the simulation.
        group_size: For the Laplace methods: how many ranks share one matrix.
        tree: For Bayesian expansion: "chow-liu", "entropy", "child-entropy", or edges: "a>b,a>c".
        vary: Constants to sweep, as "N=2,4,8", "mu=1:2:0.1", a list of such texts, or a dictionary
            of values by name. The result is then a `Sweep`; see docs/sweeps.md.
        dry_run: Only check the question, and say how many states and how much memory it takes.
        **options: `constants`, `comm`, `tolerance` and the others of `Options`.
    """
    timing = timing_of(cycle, response, interdeparture, waiting, between, end_to_end, job_class)
    if timing is not None and any(given is not None for given in (source, target, weights)):
        raise InputError(f"`{timing.kind}` sets source, target and weights itself; leave them out")
    if start_counts not in (True, False):
        raise InputError(f"`start_counts` must be True or False, not {start_counts!r}")
    if timing is not None and start_counts:
        raise InputError(f"`{timing.kind}` sets its own start; leave out `start_counts`")
    with checked_call(model, **options) as call:
        in_file = call.subject.passage if isinstance(call.subject, Model) else Question()
        count = in_file.moments if moments is None else moments
        wanted = Wanted(
            arguments.time_points(times, in_file.times),
            arguments.quantile_levels(quantiles),
            whole_number(count, "`moments`", 0, arguments.MOST_MOMENTS),
            None if group_size is None else whole_number(group_size, "`group_size`", 1),
        )
        wanted = replace(wanted, of_arrivals=wanted.quantiles) if timing else wanted
        chosen, weights = arguments.method("passage", method), arguments.weights(weights)
        sampling = arguments.sampling(samples, seed)
        question = PassageQuestion(
            wanted, sampling, source, target, avoid, weights, bool(start_counts), timing, tree
        )
        named = _label(question, chosen)
        named |= {"target_in_file": in_file.target_text} if target is None else {}
        return call.finish(_answered(call, question, chosen), **named)


def _answered(call: Call, question: PassageQuestion, method: Method) -> PassageResult:
    timing, label = question.timing, partial(_label, question, method)
    if timing is not None:
        as_network(call.subject, f"`{timing.kind}`")
    elif question.target is None and isinstance(call.subject, Network):
        raise InputError(
            "name a station with `cycle`, `response` or `interdeparture`, or give `target`; or ask "
            "for `waiting`, `between` or `end_to_end`"
        )
    job = call.job_for("passage", method.name, label)
    table = method.code("passage")(job, call.subject, question)
    result, found, record = PassageResult(table), table.distribution, job.record
    record.return_time = record.return_time or found.is_return_time or None
    record.refused_share = found.refused_share or record.refused_share
    if timing is not None:
        result.add_arrivals_quantiles(question.wanted.quantiles)
        record.return_time = None  # its source and target are not the user's
    _warn(job, found, question, label())
    call.judge(_errors(table), result.error_is_estimate)
    return result


def _label(question: PassageQuestion, method: Method) -> dict[str, Any]:
    """Return what defines a passage and the way to it, in JSON values."""
    sets = {"source": question.source, "target": question.target, "avoid": question.avoid}
    label = {name: arguments.recorded(given) for name, given in sets.items()}
    label |= {"start_counts": True} if question.start_counts else {}
    label |= {} if question.timing is None else question.timing.as_keywords()
    return label | {"weights": question.weights, "method": method.name}


def _warn(
    job: Job, distribution: Distribution, question: PassageQuestion, label: dict[str, Any]
) -> None:
    """Warn of paths that never arrive, after the method's own warnings."""
    warn, limit = job.progress.warn, distribution.arrival_probability
    for text in distribution.warnings:
        warn(text)
    if distribution.is_bound is not None:  # its curve need not tend to the chance of arriving
        return
    lost, is_sampled = distribution.loss_probability, distribution.band is not None
    is_said = any(isinstance(text, Trapped) for text in job.progress.warnings)
    if limit == 0 and 0 not in distribution.beyond_doubles and not is_sampled:
        warn("the target is never reached, so the CDF is 0")
    elif limit is not None and (limit < 1 or lost) and not is_said:
        cause = f"some paths never arrive at {target_name(label)}, so the time"
        if question.timing is not None:
            cause = f"some jobs abandon or are lost, so the {timed_event(label)}"
        # The summary has the limit, but no digits for so small a loss.
        end = f"tends to 1 - {lost:.3g}" if lost and lost < 1e-6 else "stays below 1"
        warn(f"{cause} has an infinite mean, and its CDF {end}")


def _errors(table: Tabulation) -> dict[str, float]:
    """Return the errors that the tolerance is for. An inversion judges its own curve."""
    found = table.distribution
    if found.band is not None:
        return {}
    errors = {
        f"moment {order}, relative to it,": error
        for order, error in enumerate(table.moment_errors, 1)
        if error
    }
    if found.arrival_probability and found.arrival_probability_error:
        error = found.arrival_probability * found.arrival_probability_error
        errors["the chance of arriving"] = error
    if found.method in EVOLUTIONS and found.budget:
        errors["the CDF"] = found.budget.total
    return errors
