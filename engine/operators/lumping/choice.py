"""Whether to try lumping, and for how long. It loads no kernel."""

import math

from sojourn.cluster.memory import MemoryGuard
from sojourn.engine.costs import COSTS
from sojourn.engine.operators.operator import Operator

LEAST_WORK = 3e9
"""The least work, in entries times products, for which lumping is tried."""
_FEWEST_STATES = 5_000
_STAKE = 0.35
"""The share of the expected work that may go into rounds."""
_FEWEST_ROUNDS = 12
"""Fewer would hardly ever find a partition."""
_BYTES_PER_ARC = 30
_BYTES_PER_STATE = 100


def affordable_rounds(lump: str, operator: Operator, products: float) -> float:
    """Return the rounds that pay before so many multiplications; 0 for no try. Collective."""
    if lump != "auto":
        return math.inf if lump == "always" else 0.0
    entries = operator.comm.sum(operator.entries)
    rounds = _STAKE * products * COSTS.product.of(entries) / COSTS.lumping_round.of(entries)
    is_slight = operator.states < _FEWEST_STATES or products * entries < LEAST_WORK
    if is_slight or rounds < _FEWEST_ROUNDS:
        return 0.0
    needed = _BYTES_PER_ARC * (operator.entries - operator.rows) + _BYTES_PER_STATE * operator.rows
    return 0.0 if operator.comm.any(needed > MemoryGuard(operator.comm).share) else rounds


def products_to_reach(operator: Operator, time: float) -> float:
    """Return about how many multiplications a time costs, by the quickest method. Collective."""
    steps = min(operator.comm.max(float(operator.exit_rates().max(initial=0.0))) * float(time), 1e7)
    return min(steps + 7 * math.sqrt(steps), 60 * math.sqrt(steps))
