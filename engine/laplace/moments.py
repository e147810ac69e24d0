"""Moments in a semi-Markov chain, by linear solves on its jump chain."""

from dataclasses import replace

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.core.precision import SUMMING
from sojourn.core.progress import Progress
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.engine.linear.balance import Balance
from sojourn.engine.linear.solution import Bounded, Solution
from sojourn.engine.options import LinearOptions
from sojourn.statespace.delays.laws import DelayLaws


def used_delays(chain: AbsorbingChain, delays: DelayLaws) -> np.ndarray:
    """Return the delays that lie on the passage's paths. Collective."""
    on_arcs = np.zeros(len(chain.arcs.rates), np.bool_)
    on_arcs[chain.arcs.codes] = True
    used = np.zeros(len(delays), np.int32)
    used[delays.of_row[chain.arcs.delays[on_arcs]]] = used[delays.of_row[chain.final.delays]] = 1
    return np.flatnonzero(chain.comm.max(used))


def semi_markov_moments(
    chain: AbsorbingChain, count: int, options: LinearOptions, progress: Progress
) -> list[Bounded]:
    """Return the raw moments of a passage that always arrives. Collective.

    Expand y = a + y U(s) in powers of -s: y_k (I - P) is the sum of y_(k-j) U_j over j > 0, where
    U_j holds probability times E[delay^j] / j!. No term is negative, so nothing cancels.
    """
    assert chain.delays is not None
    delays, arcs, final = DelayLaws(chain.delays), chain.arcs, chain.final
    used = used_delays(chain, delays)
    infinite = [Bounded(np.inf, 0.0)] * (count - delays.finite_moments(count, used))
    if not (count := count - len(infinite)):
        return infinite
    terms = delays.moments(count, used)[delays.of_row].clip(min=0)
    balance, comm = Balance(chain.operator(), options, progress), chain.comm
    visits = [balance.solve(chain.inflow()).on_one_scale(comm)]
    moments, factorial = [], Bounded(1.0, 0.0)
    for order in range(1, count + 1):
        # Rows hold values and errors, on the scale of the largest of the earlier orders.
        inflow, arrived = np.zeros((2, arcs.rows)), np.zeros(2)
        top = max(int(earlier.powers) for earlier in visits)
        for power, earlier in enumerate(reversed(visits), 1):
            weighted = replace(arcs, rates=arcs.rates * terms[arcs.delays, power])
            for row, part in enumerate((earlier.values, earlier.errors + SUMMING * earlier.values)):
                part = np.ldexp(part, max(int(earlier.powers) - top, -2000))
                inflow[row] += weighted.inflow(part)
                arrived[row] += (
                    part[final.sources] * final.rates * terms[final.delays, power]
                ).sum()
        # Whatever flows in arrives in the end, so the last order needs no solve.
        total, error = comm.sum(arrived + inflow.sum(axis=1)).tolist()
        if not np.isfinite(total):
            raise LimitError(f"a delay's moment {order} passes 1e308; ask for fewer `moments`")
        factorial = factorial.times(Bounded(order, 0.0))
        moments.append(factorial.times(Bounded(total, error / total if total else 0.0, top)))
        if order < count:
            visits.append(balance.solve(Solution(inflow[0], inflow[1], top)).on_one_scale(comm))
    return moments + infinite
