"""Whether to try lumping, and for how long. It loads no kernel."""

import math

from sojourn.cluster.memory import MemoryGuard
from sojourn.engine.operators.operator import Operator

LEAST_WORK = 3e9
"""The least work, in entries times products, for which lumping is tried."""
_FEWEST_STATES = 5_000
_STAKE = 0.35
"""The share of the expected work that may go into rounds."""
_FEWEST_ROUNDS = 12
"""Fewer would hardly ever find a partition."""
_TREND_ROUNDS = 8
"""From so many rounds on, their trend is extrapolated."""
_FREE_SHARE = 0.125
"""The share of the affordable rounds that is spent whatever the trend of the lumps."""
_SLOWING = 0.9
"""Growth has slowed if its logarithm has fallen to this share, from one quarter to the next."""
_DISCOUNT = 1.5
"""If the lumps grew by g in the last quarter of the rounds, (g / this)^2 is yet to come."""
_SETTLED = 1.1
"""If g is less, few rounds remain."""
_BYTES_PER_LUMP = 100
_BYTES_PER_LUMPED_ARC = 30
"""What making the lumped chain takes."""


def affordable_rounds(lump: str, operator: Operator, products: float) -> float:
    """Return the rounds that pay before so many multiplications; 0 for no try. Collective."""
    if lump != "auto":
        return math.inf if lump == "always" else 0.0
    comm = operator.comm
    entries = comm.sum(operator.entries)
    if operator.states < _FEWEST_STATES or products * entries < LEAST_WORK:
        return 0.0
    costs = operator.lumping_costs()
    rounds = _STAKE * products * operator.product_seconds() / costs.round.of(entries)
    if rounds < _FEWEST_ROUNDS or not costs.most_lumps:
        return 0.0
    return 0.0 if comm.any(costs.bytes > MemoryGuard(comm).share) else rounds


class Budget:
    """Says when a refinement should give up."""

    def __init__(self, operator: Operator, rounds: float) -> None:
        """So many `rounds` pay if the chain shrinks to nothing, and else fewer. Collective."""
        self._rounds, self._most_lumps = rounds, math.inf
        if rounds < math.inf:
            comm, states = operator.comm, max(operator.states, 1)
            each = _BYTES_PER_LUMP + _BYTES_PER_LUMPED_ARC * comm.sum(operator.entries) / states
            fitting = comm.sum(MemoryGuard(comm).share) / each
            self._most_lumps = max(min(operator.lumping_costs().most_lumps * states, fitting), 1)

    def allows(self, lumps: list[int], reached: list[float]) -> bool:
        """Return whether to go on, given two figures from before each round and after the last.

        They are the number of lumps, and the share of states that any difference has reached.
        """
        rounds = len(lumps) - 1
        expected, foreseen = float(rounds), float(lumps[-1])
        if len(reached) > _TREND_ROUNDS:
            quarter = rounds // 4
            growth, earlier = (lumps[k] / lumps[k - quarter] for k in (rounds, rounds - quarter))
            # A growth that does not slow down may end at any time, and foretells nothing.
            if rounds > _FREE_SHARE * self._rounds and growth < earlier**_SLOWING:
                foreseen *= max(growth / _DISCOUNT, 1.0) ** 2
            expected = max(expected, _rounds_to_reach_all(reached) / 2)
            if growth < _SETTLED:  # the end is near, and what has been spent is lost either way
                expected /= 2
        return expected <= self._rounds * (1 - foreseen / self._most_lumps)


def _rounds_to_reach_all(reached: list[float]) -> float:
    """Extrapolate the share that is reached after r rounds, as a power of r."""
    rounds = len(reached) - 1
    if not 0 < reached[rounds // 2] < reached[-1]:
        return 0.0
    growth = reached[-1] / reached[rounds // 2]
    power = math.log(growth, (rounds + 1) / (rounds // 2 + 1))
    return rounds * reached[-1] ** (-1 / max(power, 1.0))


def products_to_reach(operator: Operator, time: float) -> float:
    """Return about how many multiplications a time costs, by the quickest method. Collective."""
    steps = min(operator.fastest_exit() * float(time), 1e7)
    return min(steps + 7 * math.sqrt(steps), 60 * math.sqrt(steps))
