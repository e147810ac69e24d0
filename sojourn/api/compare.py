"""Every method that applies, side by side."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Unpack

from sojourn.api.arguments import quantile_levels
from sojourn.api.calls import Call, Options, checked_call
from sojourn.api.means import means
from sojourn.api.passage import passage
from sojourn.api.subjects import Subject
from sojourn.api.transient import transient
from sojourn.core.errors import ConvergenceError, InputError, LimitError, NotApplicable
from sojourn.core.progress import Progress, Relay
from sojourn.distributions.grids import USUAL_QUANTILES
from sojourn.engine.planning.fallbacks import OutOfReach
from sojourn.methods import MEANS, ON_CHAIN, Method, methods_for
from sojourn.results.comparison import Comparison
from sojourn.results.remarks import said_once
from sojourn.statespace.networks.network import Network

_MEANS = [Method(name) for name in MEANS]
_CHAIN_IN_REACH = "api.routes:by_chain_in_reach"
_MOST_STATES = 10_000_000
_FEW_STATES = 100_000
"""After the engine has given up, the methods that need its moments try no further than this."""


def compare(
    network: Subject,
    *,
    cycle: str | None = None,
    response: str | None = None,
    interdeparture: str | None = None,
    waiting: str | None = None,
    between: str | Sequence[str] | None = None,
    end_to_end: bool = False,
    job_class: str | None = None,
    source: str | None = None,
    target: str | None = None,
    avoid: str | None = None,
    weights: str | None = None,
    start_counts: bool = False,
    measures: str | Sequence[str] = (),
    times: Any = None,
    quantiles: Any = None,
    moments: int | None = None,
    samples: int = 100_000,
    seed: int = 0,
    tree: Any = None,
    dag: Any = "auto",
    dimension: int | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Answer a passage or transient question, or else find mean values, by every method.

    Collective. Each keyword means what it does in `passage` or `transient`.

    Args:
        network: A path, or what `load` or `network` gave.
        cycle: Time a job between two arrivals at this station.
        response: Time one visit to this station.
        interdeparture: Time the gap between two departures from this station.
        waiting: Time a job's wait at this station.
        between: Time a job from its arrival at one station to its departure from another.
        end_to_end: Time a job from entering the network until leaving it.
        job_class: Time only the jobs of this class.
        source: The states to start in.
        target: The states where the passage ends.
        avoid: States that a path may not enter on its way.
        weights: How to weight several sources.
        start_counts: Whether a passage may end in the state that it starts in.
        measures: Expressions to follow over time, in place of a passage.
        times: Where to give the curves or the measures.
        quantiles: The probabilities at which the methods are compared.
        moments: How many raw moments to find.
        samples: Paths to simulate.
        seed: Of the simulation.
        tree: For Bayesian expansion.
        dag: For the quasi product form.
        dimension: For the quasi product form.
        **options: Those of `Options`, but no checkpoint. The engine is skipped above `max_states`,
            which is 10 million by default.
    """
    if options.get("checkpoint") is not None:
        raise InputError("compare keeps no checkpoint; run the long method by itself")
    ends: dict[str, Any] = {"cycle": cycle, "response": response, "interdeparture": interdeparture}
    ends |= {"waiting": waiting, "between": between, "job_class": job_class}
    ends |= {"target": target, "avoid": avoid} | ({"end_to_end": end_to_end} if end_to_end else {})
    ends |= {"start_counts": start_counts} if start_counts else {}
    with checked_call(network, **options) as call:
        subject, most = call.subject, call.job.max_states or _MOST_STATES
        shared: dict[str, Any] = {**options, "constants": None, "max_states": most, "times": times}
        shared |= {"source": source, "weights": weights, "samples": samples, "seed": seed}
        levels = quantile_levels(quantiles) or USUAL_QUANTILES

        def time_passage(method: Method, progress: Progress, has_yardstick: bool) -> Any:
            given: Any = shared | ends | {"progress": progress, "quantiles": levels, "tree": tree}
            if method.is_on_chain:  # or else a method would be compared with itself
                method = method._replace(passage=ON_CHAIN if has_yardstick else _CHAIN_IN_REACH)
            try:
                result = passage(subject, moments=moments, **given | {"method": method})
            except OutOfReach:
                shared["max_states"] = min(most, _FEW_STATES)
                raise
            shared["times"] = result.times
            return result

        def follow_measures(method: Method, progress: Progress, _: bool) -> Any:
            given: Any = shared | {"progress": progress, "dag": dag, "dimension": dimension}
            return transient(subject, measures, method=method.name, **given)

        def find_means(method: Method, progress: Progress, _: bool) -> Any:
            return means(subject, method.name, comm=call.job.comm, progress=progress)

        names_passage = any(end is not None for end in ends.values())
        if measures and names_passage:
            raise InputError("compare takes either a passage or `measures`, not both")
        if measures:
            return _run_all(call, _by_trust("transient"), follow_measures, most)
        if names_passage or times is not None or not isinstance(subject, Network):
            return _run_all(call, _by_trust("passage"), time_passage, most)
        return _run_all(call, _MEANS, find_means, most)


def _by_trust(question: str) -> list[Method]:
    compared = (method for method in methods_for(question).values() if method.trust is not None)
    return sorted(compared, key=lambda method: method.trust or 0)


def _run_all(
    call: Call, methods: Sequence[Method], run: Callable[[Method, Progress, bool], Any], most: int
) -> Comparison:
    """Run each method. `run` is told whether an earlier one has answered."""
    results: dict[str, Any] = {}
    seconds, skipped = {}, {}
    for method in methods:
        label = "engine" if method.is_on_chain else method.name
        began = time.perf_counter()
        try:
            with call.job.progress.stage(label):
                if method.is_on_chain and (states := _fewest_states(call.subject)) > most:
                    raise LimitError(
                        f"the chain is too large: it has at least {states:.2g} states, and "
                        f"`max_states` is {most:,}"
                    )
                results[label] = run(method, Relay(call.job.progress), bool(results))
        except (NotApplicable, LimitError, ConvergenceError) as error:
            skipped[label] = str(error)
            continue
        seconds[label] = call.job.comm.max(time.perf_counter() - began)
    if not results:
        reasons = "".join(f"\n  {label}: {why}" for label, why in skipped.items())
        raise NotApplicable(f"no method can answer this:{reasons}")
    for text in said_once({label: found.warnings for label, found in results.items()}, ""):
        call.job.progress.warn(text)
    call.job.record.return_time = next(iter(results.values()))._record.return_time
    forms = (found._record.storage for found in results.values())
    call.job.record.storage = next(filter(None, forms), None)
    return call.finish(Comparison(results, seconds, skipped))


def _fewest_states(subject: Any) -> float:
    """Count the ways to place all jobs but one, in a closed network with no limits."""
    if not isinstance(subject, Network) or not subject.is_closed:
        return 1
    if subject.has_only_demands or any(s.capacity is not None for s in subject.stations):
        return 1
    others = len(subject.stations) - 1
    return float(min(math.comb(subject.jobs - 1 + others, others), 10**300))
