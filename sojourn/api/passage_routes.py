"""From a passage as it was asked to the arguments of each kind of method. All collective."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sojourn.api.arguments import recorded
from sojourn.api.calls import Call
from sojourn.api.subjects import as_model, as_network, condition
from sojourn.core.errors import InputError, NotApplicable
from sojourn.distributions.distribution import Distribution
from sojourn.engine.quantities import Passage, Sampling, Wanted
from sojourn.methods import Method
from sojourn.statespace.chain import Chain
from sojourn.statespace.model import Model
from sojourn.statespace.networks.coverage import is_exponential_timing
from sojourn.statespace.networks.network import Network, Timing


@dataclass(frozen=True)
class PassageRequest:
    """Its sets of states are still the user's texts or arrays."""

    source: Any
    target: Any
    avoid: Any
    weights: str | None
    timing: Timing | None
    wanted: Wanted
    method: Method
    sampling: Sampling
    tree: str | Mapping[str, str] | None
    start_counts: bool = False

    def identity(self) -> dict[str, Any]:
        """Return what defines the passage and the way to it, in JSON values."""
        sets = {"source": self.source, "target": self.target, "avoid": self.avoid}
        timing = {} if self.timing is None else self.timing.as_keywords()
        plain = {name: recorded(given) for name, given in sets.items()}
        plain |= {"start_counts": True} if self.start_counts else {}
        return plain | timing | {"weights": self.weights, "method": self.method.name}


def on_chain(call: Call, request: PassageRequest) -> Distribution:
    from sojourn.engine.questions.passage.answer import PassageMethod, passage_time
    from sojourn.engine.questions.passage.evolved import evolved_passage
    from sojourn.engine.reduction.projection.answer import passage_in_model

    method, (model, passage) = request.method, _read(call, request)
    if method.evolution and not model.is_semi_markov:
        call.job.method = method.name
        solve = partial(evolved_passage, method.code("evolution"))
        name = "uniformization" if method.passage else method.name  # what `auto` begins with
        chosen = PassageMethod(solve, name, takes_steps=method.takes_steps)
        call.claim_checkpoint(command="passage", **request.identity())
        return passage_in_model(call.job, model, passage, request.wanted, chosen)
    if method.passage:
        chosen = method.code("passage")
    else:
        raise NotApplicable(
            f"{method.name} needs exponential delays, and this model is semi-Markov; "
            "use `method='euler'`"
        )
    chain = _chain(call, request, model, passage)
    return passage_time(call.job, chain, passage, request.wanted, chosen)


def by_simulation(call: Call, request: PassageRequest) -> Distribution:
    from sojourn.engine.questions.simulated import simulated_passage

    network, timing = call.subject, request.timing
    if (
        timing
        and isinstance(network, Network)
        and (call.job.record.why_simulated or not is_exponential_timing(network, timing))
    ):
        from sojourn.engine.simulation.networks.timing import simulated_timing

        if request.avoid is not None:
            raise NotApplicable("a simulation of this timing takes no `avoid`; use the engine")
        if not call.job.record.why_simulated:  # or else `auto` has claimed it
            call.claim_checkpoint(command="passage", **request.identity())
        return simulated_timing(call.job, network, timing, request.wanted, request.sampling)
    model, passage = _read(call, request, simulated=request.source is None)
    if not model.activities:
        call.claim_checkpoint(command="passage", **request.identity())
    return simulated_passage(call.job, model, passage, request.wanted, request.sampling)


def by_closed_form(call: Call, request: PassageRequest) -> Distribution:
    from sojourn.solvers.closed_forms.networks import exact_passage

    with call.job.progress.stage("solve"):
        distribution = exact_passage(*_timed_network(call, request))
        distribution.mean()  # cheap here, so the summary can show it
    return distribution


def by_bayesian_expansion(call: Call, request: PassageRequest) -> Distribution:
    from sojourn.solvers.bayesian_expansion.passage import be_passage

    tree: dict[str, Any] = {} if request.tree is None else {"tree": request.tree}
    return be_passage(*_timed_network(call, request), progress=call.job.progress, **tree)


def by_markov_bound(call: Call, request: PassageRequest) -> Distribution:
    from sojourn.solvers.inequalities import markov_bound

    return _from_moments(call, request, markov_bound, 1)


def by_chebyshev_bound(call: Call, request: PassageRequest) -> Distribution:
    from sojourn.solvers.inequalities import chebyshev_bound

    return _from_moments(call, request, chebyshev_bound, 2)


def _from_moments(
    call: Call, request: PassageRequest, bound: Callable[..., Distribution], needed: int
) -> Distribution:
    from sojourn.engine.linear.absorption import moments_of
    from sojourn.engine.questions.passage.answer import on_the_way
    from sojourn.solvers.inequalities import network_moments

    job, count = call.job, max(needed, request.wanted.moments)
    if request.timing is not None and request.avoid is None:
        with suppress(NotApplicable), job.progress.stage("moments"):
            return bound(*network_moments(*_timed_network(call, request), count))
    model, passage = _read(call, request)
    chain = on_the_way(job, _chain(call, request, model, passage), passage)
    later = list(map(float, moments_of(job, chain, count))) if chain.atom.rest else [0.0] * count
    return chain.atom.added_to(bound(later))


def _read(call: Call, request: PassageRequest, simulated: bool = False) -> tuple[Model, Passage]:
    given = [
        (request.source, "`source`"),
        (request.target, "`target`"),
        (request.avoid, "`avoid`"),
    ]
    if request.timing is not None:
        as_network(call.subject, f"`{request.timing.kind}`")
    elif request.target is None and isinstance(call.subject, Network):
        raise InputError(
            "name a station with `cycle`, `response` or `interdeparture`, or give `target`; or ask "
            "for `waiting`, `between` or `end_to_end`"
        )
    model = as_model(call.job, call.subject, given, request.timing, simulated=simulated)
    defaults = model.passage.source, model.passage.target, model.passage.avoid
    source, target, avoid = (condition(model, *p, d) for p, d in zip(given, defaults, strict=True))
    if target is None:
        raise InputError("no target; give `target` and a condition on the state, or a label")
    return model, Passage(target, source, avoid, request.weights, request.start_counts)


def _chain(call: Call, request: PassageRequest, model: Model, passage: Passage) -> Chain:
    from sojourn.engine.questions.passage.answer import chain_for

    call.claim_checkpoint(command="passage", **request.identity())
    return chain_for(call.job, model, passage)


def _timed_network(call: Call, request: PassageRequest) -> tuple[Network, Timing]:
    method = f"`method='{request.method.name}'`"
    network = as_network(call.subject, method)
    if request.timing is None or request.avoid is not None:
        raise NotApplicable(
            f"{method} answers only timings, such as `cycle` and `response`; "
            "for sets of states use `method='auto'`"
        )
    return network, request.timing
