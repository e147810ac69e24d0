"""What linear solves tell of a passage: its moments and its chance of arriving, each with a bound.

All functions are collective.
"""

import math

from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.resume import kept_numbers
from sojourn.engine.linear.solution import Bounded

INFINITE = Bounded(math.inf, 0.0)


def moments_of(job: Job, chain: AbsorbingChain, count: int) -> list[Bounded]:
    """Return the first `count` raw moments, which are infinite if paths get lost."""
    if not chain.always_arrives():
        return [INFINITE] * count

    def solve() -> list[Bounded]:
        with job.progress.stage("moments"):
            if chain.delays is None:
                return _markov_moments(job, chain, count)
            from sojourn.engine.linear.semi_markov import semi_markov_moments

            return semi_markov_moments(job, chain, count)

    moments = kept_numbers(job.linear, f"moments-{count}", solve)
    chain.lifetime = moments[0]
    return moments


def _markov_moments(job: Job, chain: AbsorbingChain, count: int) -> list[Bounded]:
    """Return the raw moments of a passage in a CTMC: k! a (D - R)^-k 1, for the start a."""
    balance = Balance(chain.operator(), job.linear, job.progress)
    weights = balance.solve(chain.inflow())
    moments, factorial = [weights.total(chain.comm)], Bounded(1.0, 0.0)
    for order in range(2, count + 1):
        weights, factorial = balance.solve(weights), factorial.times(Bounded(order, 0.0))
        moments.append(factorial.times(weights.total(chain.comm)))
    return moments


def arrival_probability(job: Job, chain: AbsorbingChain) -> Bounded:
    """Return the chance of ever arriving, in a CTMC or a semi-Markov chain."""
    if chain.always_arrives():
        return Bounded(1.0, 0.0)
    if chain.arrives is None:

        def solve() -> list[Bounded]:
            ends = [part.dense(chain.moves.rows) for part in (chain.arrival, chain.loss)]
            times = Balance(chain.operator(), job.linear, job.progress, ends).solve(chain.inflow())
            return [times.total(chain.comm, weights) for weights in (*ends, None)]

        with job.progress.stage("moments"):
            chain.arrives, lost, chain.lifetime = kept_numbers(job.linear, "arrival", solve)
        chain.is_lost = Bounded(float(lost) + chain.lost_at_start, lost.error)
    return chain.arrives


def mean_lifetime(job: Job, chain: AbsorbingChain) -> float:
    """Return the mean time in a CTMC until a path arrives or is lost."""
    if chain.lifetime is None:
        if chain.always_arrives():
            moments_of(job, chain, 1)
        else:
            arrival_probability(job, chain)
    assert chain.lifetime is not None
    return float(chain.lifetime)
