"""Where a passage or a transient starts. All functions are collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sojourn.core.errors import InputError, LimitError
from sojourn.core.precision import SUMMING
from sojourn.engine.job import Job
from sojourn.engine.linear.solution import Solution
from sojourn.engine.linear.start import Start
from sojourn.engine.operators.storage import operator_of
from sojourn.statespace.chain import Chain, Weights
from sojourn.statespace.expressions import Expr


def start_of(
    job: Job,
    chain: Chain,
    source: Expr | None,
    weights: str | None,
    matter: Callable[[], Sequence[np.ndarray]] = lambda: (),
) -> Start:
    """Return the start distribution. `matter` gives weights >= 0 of states that matter if rare."""
    if source is None:
        return Start.exact(chain.initial)
    sources = chain.where(source, "`source`")
    if chain.model.settings.weights == "probe":
        return _probed(job, chain, sources, matter)
    count = job.record.sources = chain.comm.sum(np.count_nonzero(sources))
    if count == 0:
        tangible = " tangible" * any(command.immediate for command in chain.model.commands)
        raise InputError(
            f"the source set is empty: none of the {chain.states:,} reachable{tangible} states of "
            f"{chain.model.source.name} meets the source condition; check `source`"
        )
    if count == 1:
        return Start.exact(Weights.of(sources.astype(float)))
    kind = job.record.weights = weights or chain.model.settings.weights
    with job.progress.stage("stationary"):
        found = _long_run_weights(job, chain, sources, kind, [f * sources for f in matter()])
    return _normalised(job, chain, found, kind)


def _probed(
    job: Job, chain: Chain, sources: np.ndarray, matter: Callable[[], Sequence[np.ndarray]]
) -> Start:
    """Weight the sources by the flow into them, in the long run of the chain without them."""
    from sojourn.engine.linear.longrun import LongRun, long_run

    operator, others = operator_of(chain), ~sources
    sums = [operator.backward(f * sources, loops=True)[others] for f in (*matter(), sources)]
    initial = Weights.of(chain.initial.dense(operator.rows)[others])
    options = replace(job.linear, tolerance=job.linear.tolerance / 2)
    with job.progress.stage("stationary"):
        question = LongRun(operator.part(others), initial, True, None, sums, job.lump)
        found = long_run(question, options, job.progress).on_one_scale(chain.comm, sums[-1] > 0)

    def entering(of_others: np.ndarray) -> np.ndarray:
        spread = np.zeros(operator.rows)
        spread[others] = of_others
        return operator.forward(spread, loops=True) * sources

    values = entering(found.values)
    errors = entering(found.errors) + SUMMING * values
    return _normalised(job, chain, replace(found, values=values, errors=errors), "entry")


def _normalised(job: Job, chain: Chain, found: Solution, kind: str) -> Start:
    job.record.linear_solver, job.record.iterations = found.solver, found.iterations
    indices, total = np.flatnonzero(found.errors), found.total(chain.comm)
    if not chain.comm.any(len(indices)):
        how = "is never in a source state"
        how = "never enters the source states from outside" if kind == "entry" else how
        raise InputError(
            f"in the long run the chain {how}, so they have no '{kind}' weights; narrow `source` "
            "to one state, or leave it out to start in the initial state"
        )
    if not (total.value and total.error <= max(1e-6, 10 * job.tolerance)):
        raise LimitError(
            "in the long run the source states have a probability below 1e-280, which is too small "
            "to weight them by; narrow `source` to one state"
        )
    values = found.values[indices] / total.value
    errors = (found.errors[indices] / total.value + values * total.error) / (1 - total.error)
    return Start(Weights(indices, values), Weights(indices, errors))


def _long_run_weights(
    job: Job, chain: Chain, sources: np.ndarray, kind: str, sums: list[np.ndarray]
) -> Solution:
    """Weight the sources by "time", "jump" or "entry" (Harrison and Knottenbelt, eqs. 5 and 12)."""
    from sojourn.engine.linear.longrun import LongRun, long_run

    operator, stays = operator_of(chain), None if kind == "jump" else mean_stays(chain)
    holding, needed = stays, sources
    if kind == "jump":
        holding = operator.backward() if chain.delays is None else None
    elif kind == "entry":
        entering = operator.backward(sources) * ~sources
        sums, needed = [operator.backward(f) * ~sources for f in sums] + [entering], entering > 0
    question = LongRun(
        operator, chain.initial, chain.is_generated, holding, [*sums, needed], job.lump
    )
    options = replace(job.linear, tolerance=job.linear.tolerance / 2)
    found = long_run(question, options, job.progress).on_one_scale(chain.comm, needed)
    if kind != "entry":
        return found
    values, errors = (
        operator.forward(per_stay(x, stays)) * sources for x in (found.values, found.errors)
    )
    return replace(found, values=values, errors=errors + SUMMING * values)


def mean_stays(chain: Chain) -> np.ndarray | None:
    """Return the mean stay in each state of a semi-Markov chain, 0 in a deadlock; else None."""
    if chain.delays is None or chain.model.clocks:
        return None
    from sojourn.statespace.delays.laws import DelayLaws

    delays = DelayLaws(chain.delays)
    delays.require_means()
    means = delays.moments(1, np.arange(len(delays)))[delays.of_row, 1]
    return operator_of(chain).weighted(means).backward(loops=True)


def per_stay(shares: np.ndarray, stays: np.ndarray | None) -> np.ndarray:
    """Turn shares of time into what multiplies a state's rates, given its `mean_stays`."""
    return shares if stays is None else shares * np.divide(1, stays, out=0 * stays, where=stays > 0)
