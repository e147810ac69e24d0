"""`auto` for a network's timing: its chain, a closed form, or else simulation. All collective."""

from collections.abc import Callable

from sojourn.cluster.memory import MemoryGuard
from sojourn.core.errors import ConvergenceError, LimitError, NotApplicable
from sojourn.engine.job import Job
from sojourn.engine.planning.planner import Plan, Question, answered
from sojourn.statespace.networks.coverage import Feature, features, is_exponential_timing
from sojourn.statespace.networks.network import Network, Timing
from sojourn.statespace.networks.traffic import Unstable
from sojourn.statespace.sizes import ChainSize, Work, bytes_for

_MOST_STATES = 4_000_000
"""Without `max_states`, a timing whose chain has more states is simulated."""
_FEWEST_ARCS = 6
"""For each state of a network's chain that is large."""
_WORST_FIT = 4.0
"""The coarseness of a fit that is about as far off as a simulation's band is wide."""
_REASON = "why-simulated"
"""The piece of a checkpoint that spares a resumed run another try at the chain."""


class OutOfReach(LimitError):
    """A network's chain would be too large, or too inexact, to be better than a simulation."""

    def __str__(self) -> str:
        return f"the chain is out of reach: {self.cause}"


def by_best_method[Answer](
    job: Job,
    network: Network,
    question: Question[Answer],
    closed_form: Callable[[], Answer],
    simulation: Callable[[], Answer],
) -> Answer:
    """Answer by the first method that can. An exponential network's chain comes first."""
    if not _is_exponential(network, question) or _beyond_memory(job, network, question):
        try:
            return closed_form()
        except Unstable:
            raise
        except NotApplicable, LimitError, ConvergenceError:
            job.claim_checkpoint()
    warned, why = len(job.progress.warnings), _saved_reason(job)
    try:
        if why is None:
            return by_chain_in_reach(job, network, question)
    except OutOfReach as shortfall:
        why = shortfall.cause
    del job.progress.warnings[warned:]
    if job.checkpoint:
        job.checkpoint.save(_REASON, {"why": why, "max_states": job.max_states}, {})
    job.record.why_simulated = why
    is_simulated = "would be simulated" if job.dry_run else "was simulated"
    job.progress.warn(f"the network {is_simulated}, as its chain is out of reach: {why}")
    return simulation()


def by_chain_in_reach[Answer](job: Job, network: Network, question: Question[Answer]) -> Answer:
    """Answer on the chain, or raise `OutOfReach` where a simulation would serve better."""
    if _is_exponential(network, question):
        if why := _beyond_memory(job, network, question):
            raise OutOfReach(why)
        return answered(job, network, question)
    if arrivals := features(network).get(Feature.GENERAL_ARRIVALS):
        raise OutOfReach(f"it has {arrivals}")
    plan = Plan(most_states=job.max_states or _MOST_STATES)
    try:
        with job.progress.tentatively():
            return answered(job, network, question, plan, _WORST_FIT)
    except (LimitError, ConvergenceError) as error:
        raise OutOfReach(error.cause) from None


def _timing(question: Question) -> Timing:
    assert question.scope.timing is not None
    return question.scope.timing


def _is_exponential(network: Network, question: Question) -> bool:
    return is_exponential_timing(network, _timing(question))


def _saved_reason(job: Job) -> str | None:
    """Return why an earlier run gave up the chain."""
    facts = job.checkpoint and job.checkpoint.restore(_REASON, lambda file: file.facts)
    return facts["why"] if facts and facts["max_states"] == job.max_states else None


def _beyond_memory(job: Job, network: Network, question: Question) -> str | None:
    """Say why an exponential network's chain cannot be held, unless `max_states` is to decide."""
    from sojourn.statespace.networks.lowering import fewest_states

    if job.max_states is not None:
        return None
    try:
        states = fewest_states(network, _timing(question))
    except LimitError as error:
        return error.cause
    size = ChainSize(int(min(states, 1e300)), _FEWEST_ARCS * states)
    memory = job.comm.sum(MemoryGuard(job.comm).share)
    if states > _MOST_STATES and bytes_for(size, Work.STEPS) > memory:
        return f"it has at least {states:.2g} states, which is more than the memory holds"
    return None
