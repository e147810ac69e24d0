"""What linear solves tell of a passage: its moments and its chance of arriving, each with a bound.

All functions are collective.
"""

import math
from dataclasses import replace

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.resume import kept_numbers
from sojourn.engine.linear.solution import Bounded, Solution

INFINITE = Bounded(math.inf, 0.0)


def moments_of(job: Job, chain: AbsorbingChain, count: int) -> list[Bounded]:
    """Return the first `count` raw moments, which are infinite if paths get lost."""
    if not chain.always_arrives():
        return [INFINITE] * count

    def solve() -> list[Bounded]:
        find = _markov_moments if chain.delays is None else _semi_markov_moments
        with job.progress.stage("moments"):
            return find(job, chain, count)

    moments = kept_numbers(job.linear, f"moments-{count}", solve)
    chain.lifetime = moments[0]
    return moments


def _balance(job: Job, chain: AbsorbingChain, solves: int) -> Balance:
    """Return the equations for a run of solves. Their errors add up, and to that of the start."""
    options = replace(job.linear, tolerance=job.linear.tolerance / (2 * solves))
    return Balance(chain.operator(), options, job.progress)


def _markov_moments(job: Job, chain: AbsorbingChain, count: int) -> list[Bounded]:
    """Return the raw moments of a passage in a CTMC: k! a (D - R)^-k 1, for the start a."""
    balance = _balance(job, chain, count)
    weights = balance.solve(chain.inflow())
    moments, factorial = [weights.total(chain.comm)], Bounded(1.0, 0.0)
    for order in range(2, count + 1):
        weights, factorial = balance.solve(weights), factorial.times(Bounded(order, 0.0))
        moments.append(factorial.times(weights.total(chain.comm)))
    return moments


def _semi_markov_moments(job: Job, chain: AbsorbingChain, count: int) -> list[Bounded]:
    """Return the raw moments of a passage that always arrives, in a semi-Markov chain.

    Expand y = a + y U(s) in powers of -s: y_k (I - P) is the sum of y_(k-j) U_j over j > 0, where
    U_j holds probability times E[delay^j] / j!. No term is negative, so nothing cancels.
    """
    from sojourn.engine.operators.storage import arc_operator
    from sojourn.engine.operators.transforms.chain import TimedChain
    from sojourn.statespace.delays.laws import DelayLaws

    assert chain.delays is not None
    delays, final = DelayLaws(chain.delays), chain.final
    used = TimedChain(
        arc_operator(chain.moves), chain.start, final, chain.loss, delays
    ).used_delays()
    infinite = [INFINITE] * (count - delays.finite_moments(count, used))
    if not (count := count - len(infinite)):
        return infinite
    terms = delays.moments(count, used)[delays.of_row].clip(min=0)
    balance, comm = _balance(job, chain, count), chain.comm
    visits = [balance.solve(chain.inflow()).on_one_scale(comm)]
    moments, factorial = [], Bounded(1.0, 0.0)
    for order in range(1, count + 1):
        # Rows hold values and errors, on the scale of the largest of the earlier orders.
        inflow, arrived = np.zeros((2, chain.moves.rows)), np.zeros(2)
        top = max(int(earlier.powers) for earlier in visits)
        for power, earlier in enumerate(reversed(visits), 1):
            weighted, last = chain.moves.weighted(terms[:, power]), terms[final.delays, power]
            for row, part in enumerate((earlier.values, earlier.errors + SUMMING * earlier.values)):
                part = np.ldexp(part, max(int(earlier.powers) - top, -2000))
                inflow[row] += weighted.forward(part, loops=True)
                arrived[row] += (part[final.sources] * final.rates * last).sum()
        # Whatever flows in arrives in the end, so the last order needs no solve.
        total, error = comm.sum(arrived + inflow.sum(axis=1)).tolist()
        if not np.isfinite(total):
            raise LimitError(f"a delay's moment {order} passes 1e308; ask for fewer `moments`")
        factorial = factorial.times(Bounded(order, 0.0))
        moments.append(factorial.times(Bounded(total, error / total if total else 0.0, top)))
        if order < count:
            visits.append(balance.solve(Solution(inflow[0], inflow[1], top)).on_one_scale(comm))
    return moments + infinite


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
