"""A timing of a network: by a closed form, by its chain, or else by simulation. All collective."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sojourn.api.calls import Call
from sojourn.api.finer_fits import (
    GOAL,
    NEIGHBOURS,
    change_of_curve,
    fit_warning,
    needs_fit,
    with_fine_fits,
)
from sojourn.api.passage_routes import PassageRequest, on_chain
from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import ConvergenceError, LimitError, NotApplicable
from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job, Record
from sojourn.methods import methods_for
from sojourn.results.passage import PassageResult
from sojourn.statespace.networks.coverage import Feature, features, is_exponential_timing
from sojourn.statespace.networks.network import Network
from sojourn.statespace.networks.traffic import Unstable

Answer = tuple[Distribution, PassageResult]
Ask = Callable[[Call, PassageRequest], Answer]

_MOST_STATES = 4_000_000
"""Without `max_states`, `auto` simulates from here on."""
_BYTES_PER_STATE = 84
_REASON = "why-simulated"
_WORST_FIT = 4.0
"""In units of the goal: about what a simulation's band would be."""


def by_best_method(call: Call, request: PassageRequest, ask: Ask) -> Answer:
    """`ask` answers by the request's method."""
    job, network, timing = call.job, call.subject, request.timing
    assert isinstance(network, Network) and timing is not None
    methods, why = methods_for("passage"), None
    is_exponential = is_exponential_timing(network, timing)
    if is_exponential and (
        job.max_states is not None or not (why := _beyond_memory(call, request))
    ):
        return ask(call, request)
    try:
        return ask(call, replace(request, method=methods["exact"]))
    except Unstable:
        raise
    except NotApplicable, LimitError, ConvergenceError:
        warned = len(job.progress.warnings)
    if arrivals := features(network).get(Feature.GENERAL_ARRIVALS):
        why = f"it has {arrivals}"
    _claim(call, request)
    if not (why := why or _saved_reason(job)):
        job.network_states = job.max_states or _MOST_STATES
        try:
            return with_fitted_service(call, request, ask, worst=_WORST_FIT)
        except (LimitError, ConvergenceError) as error:
            why = error.cause
    del job.progress.warnings[warned:]
    _claim(call, request)
    if job.checkpoint:
        job.checkpoint.save(_REASON, {"why": why, "max_states": job.max_states}, {})
    job.record = Record(why_simulated=why)
    job.progress.warn(f"the network was simulated, as its chain is out of reach: {why}")
    return ask(call, replace(request, method=methods["simulation"]))


def _claim(call: Call, request: PassageRequest) -> None:
    """Open the top folder of the checkpoint. Finer cuts and fits close it, and use subfolders."""
    call.cleanup.close()
    call.claim_checkpoint(command="passage", **request.identity())


def _saved_reason(job: Job) -> str | None:
    """Return why an earlier run gave up the chain, so that a resumed one does not try it again."""
    facts = job.checkpoint and job.checkpoint.restore(_REASON, lambda file: file.facts)
    return facts["why"] if facts and facts["max_states"] == job.max_states else None


def _beyond_memory(call: Call, request: PassageRequest) -> str | None:
    from sojourn.statespace.networks.lowering import fewest_states

    comm, network = call.job.comm, call.subject
    assert isinstance(network, Network) and request.timing is not None
    try:
        states = fewest_states(network, request.timing)
    except LimitError as error:
        return error.cause
    if states > _MOST_STATES and states * _BYTES_PER_STATE > comm.sum(MemoryGuard(comm).share):
        return f"it has at least {states:.2g} states, which is more than the memory holds"
    return None


def with_fitted_service(
    call: Call, request: PassageRequest, ask: Ask, worst: float = math.inf
) -> Answer:
    """Solve the chain, with fits for the laws that need them. Refuse a cost above the `worst`."""
    if not needs_fit(call.subject):
        return ask(call, request)
    job, wanted = call.job, request.wanted
    times = wanted.times
    wider = times if times is None else np.union1d(times, np.outer(NEIGHBOURS, times))
    request = replace(request, wanted=replace(wanted, times=wider))
    distribution, cost = with_fine_fits(
        call,
        lambda call: on_chain(call, request),
        lambda *both: change_of_curve(times, list(wanted.quantiles), *both),
    )
    error, *of_moments = cost.errors.tolist()
    if cost.severity > worst:
        what = f"{error:.0e} in the CDF" if error > worst * GOAL else "too much in the far tail"
        raise LimitError(f"the finest fit of its service times that is affordable costs {what}")
    result = PassageResult(distribution, times, wanted.quantiles, wanted.moments)
    for order, moved in enumerate(of_moments[: len(result.moments)]):
        result.moment_errors[order] = (result.moment_errors[order] or 0.0) + moved
    job.record.fit_error = error
    text = f"{error:.1e} in the CDF"
    if cost.severity > max(1.001 * error / GOAL, 1):
        text += f", and {5 * cost.severity:.0f}% of the share beyond a quantile"
    job.progress.warn(fit_warning(job.record.fit, text))
    return distribution, result
