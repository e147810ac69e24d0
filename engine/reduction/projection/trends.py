"""What the rounds so far say of those to come. Nothing here enters a bound."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

EXPLOSIVE_STATES = 50_000
"""No smaller region is taken to show an explosion."""
_LARGEST_EXPONENT = 50.0
_LITTLE = 1e-3


class Round(NamedTuple):
    """A region, and its `Outlook` at the horizon."""

    states: int
    escaped: float
    time_inside: float
    time_outside: float
    rate: float


def needed_growth(rounds: Sequence[Round], goal: float) -> float:
    """Guess by what factor the last region must grow for only `goal` to escape; perhaps infinite.

    Once little escapes, its number of decades goes as a power of the size. Until then the time to
    escape does, and it should come to twice the horizon.
    """
    if len(rounds) < 2 or rounds[-1].states <= rounds[-2].states:
        return math.inf
    before, now = rounds[-2:]
    steepest = math.inf
    if 0 < now.escaped < min(before.escaped, 0.5 if before.escaped < 0.5 else _LITTLE):
        masses = min(before.escaped, 0.5), now.escaped, goal
        first, last, wanted = (-math.log(mass) for mass in masses)
        steepest = 1.0 if now.escaped > _LITTLE else steepest  # the first decades come easily
    else:
        first, last = before.time_inside, now.time_inside
        wanted = 2 * (now.time_inside + now.time_outside)
    if not 0 < first < last:
        return math.inf
    power = min(math.log(last / first) / math.log(now.states / before.states), steepest)
    return math.exp(min(math.log(wanted / last) / power, _LARGEST_EXPONENT))


def explodes(rounds: Sequence[Round]) -> bool:
    """Whether the rates grow while the mean time to escape converges, short of the horizon."""
    recent = rounds[-4:]
    if len(recent) < 4 or recent[-1].states < max(EXPLOSIVE_STATES, 8 * recent[0].states):
        return False
    now, gains = recent[-1], []
    for before, after in pairwise(recent):
        gain = after.time_inside - before.time_inside
        if now.time_outside < now.time_inside:  # the smaller one has the digits
            gain = before.time_outside - after.time_outside
        gains.append(gain / math.log1p(max(after.states / before.states - 1, 0.1)))
    noise = 1e-5 * min(now.time_inside, now.time_outside)
    shrinks = all(later <= 0.9 * earlier + noise for earlier, later in pairwise(gains))
    return shrinks and 50 * gains[-1] < now.time_outside and now.rate > 2 * recent[0].rate
