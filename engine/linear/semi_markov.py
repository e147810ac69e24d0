"""The moments of a passage time in a semi-Markov chain, by linear solves on its jump chain."""

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING
from sojourn.engine.job import Job
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.solution import Bounded, Solution
from sojourn.engine.operators.transforms.chain import TimedChain
from sojourn.statespace.delays.laws import DelayLaws


def semi_markov_moments(job: Job, chain: AbsorbingChain, count: int) -> list[Bounded]:
    """Return the raw moments of a passage that always arrives. Collective.

    Expand y = a + y U(s) in powers of -s: y_k (I - P) is the sum of y_(k-j) U_j over j > 0, where
    U_j holds probability times E[delay^j] / j!. No term is negative, so nothing cancels.
    """
    assert chain.delays is not None
    delays, final = DelayLaws(chain.delays), chain.final
    used = TimedChain(chain.moves, chain.start, final, chain.loss, delays).used_delays()
    infinite = [Bounded(np.inf, 0.0)] * (count - delays.finite_moments(count, used))
    if not (count := count - len(infinite)):
        return infinite
    terms = delays.moments(count, used)[delays.of_row].clip(min=0)
    balance, comm = Balance(chain.operator(), job.linear, job.progress), chain.comm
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
