"""The survival function of a small chain, in more than double precision.

If one path in 1e13 is slow, the transform ends just to the left of 0, so no tilt can lift that path
above the rounding of the others. Here the whole is solved in ball arithmetic, and inverted by the
Euler algorithm (Abate and Whitt, "A Unified Framework for Numerically Inverting Laplace
Transforms"), whose order M gives about 0.6 M digits.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from flint import acb, acb_mat, arb, ctx

from sojourn.core.precision import ROUNDING
from sojourn.engine.linear.absorbing import AbsorbingChain
from sojourn.statespace.delays.laws import DelayLaws

_ORDERS = 40, 60, 90
"""The orders M that are tried in turn."""
_BITS = 512
_BITS_NEAR_ZERO = 8192
"""The precision in which a delay's transform is evaluated next to s = 0."""
_MOST_TURNS = 500
"""The most half periods of an oscillation that a series will resolve."""
_SAFETY = 6
"""The estimated error, over the change from one order to the next."""
_AIM = 1e-8
"""The relative error at which no higher order is tried."""
_RATE_ROUNDING = 96 * ROUNDING
"""The relative error that the rounding of the chain's own rates and probabilities leaves."""


def extended_survival(
    chain: AbsorbingChain, delays: DelayLaws | None, shift: float, time: float, frequency: float
) -> tuple[float, float, float] | None:
    """Return the density, survival function and its error at `shift` + `time`. Collective.

    Oscillations up to the angular `frequency` are resolved. If that is too much, return None.
    """
    if (turns := math.ceil(frequency * time / math.pi)) > _MOST_TURNS:
        return None
    with ctx.workprec(_BITS):
        transform = _transform(chain.gathered(), delays, time)
        _, survival = _inverted(transform, shift, time, _ORDERS[0], turns)
        for order in _ORDERS[1:]:
            before, (pdf, survival) = survival, _inverted(transform, shift, time, order, turns)
            bound = _SAFETY * abs(survival - before) + _RATE_ROUNDING * abs(survival)
            error = float(bound.upper())
            if error <= _AIM * float(survival):
                break
    return (float(pdf), float(survival), error) if math.isfinite(error) else None


def _inverted(
    transform: Callable[[acb], acb], shift: float, time: float, order: int, turns: int
) -> tuple[arb, arb]:
    """Average the last `order` + 1 partial sums of the alternating series, binomially."""
    binomials = (arb(math.comb(order, k)) / 2**order for k in range(order))
    weights = [arb(0.5), *[arb(1)] * max(order, turns), *[*itertools.accumulate(binomials)][::-1]]
    damping, pdf, survival = order * arb.const_log10() / 3, arb(0), arb(0)
    for k, weight in enumerate(weights):
        s = acb(damping, k * arb.pi()) / time
        value = transform(s) * (s * shift).exp()
        pdf += (-1) ** k * weight * value.real
        survival += (-1) ** k * weight * ((1 - value) / s).real
    return pdf * damping.exp() / time, survival * damping.exp() / time


def _transform(
    chain: AbsorbingChain, delays: DelayLaws | None, time: float
) -> Callable[[acb], acb]:
    """Return L(s). Probabilities are scaled to sum to 1, as rounding must not lose any path."""
    moves, final, states = chain.moves.listed(), chain.final, chain.moves.states
    last = final.sources, np.full(len(final.sources), states), final.rates
    columns = zip(moves.transitions(), last, strict=True)
    sources, ends, weights = (np.append(*column).tolist() for column in columns)
    kinds = [0] * len(ends)
    if delays is not None:
        kinds = delays.of_row[np.append(moves.delays[moves.codes], final.delays)].tolist()
    exits = [acb(loss) for loss in chain.loss.dense(states).tolist()]
    for source, weight in zip(sources, weights, strict=True):
        exits[source] += weight
    start = [acb(weight) for weight in chain.start.dense(states).tolist()]
    row = acb_mat([start]) / sum(start, acb(chain.lost_at_start))

    def values(s: acb) -> dict[int, acb]:
        return {k: acb(1) if delays is None else delays.ball_value(k, s) for k in {*kinds}}

    with ctx.workprec(_BITS_NEAR_ZERO):  # a formula may read 0/0 at 0
        at_zero = values(acb(2.0**-600) / time)

    def transform(s: acb) -> acb:
        matrix, arrivals, at_s = acb_mat(states, states), acb_mat(states, 1), values(s)
        for state, rate in enumerate(exits):
            matrix[state, state] = rate + s if delays is None else rate
        for source, end, weight, kind in zip(sources, ends, weights, kinds, strict=True):
            if end == states:
                arrivals[source, 0] += weight * at_s[kind] / at_zero[kind]
            else:
                matrix[source, end] -= weight * at_s[kind] / at_zero[kind]
        return (row * matrix.solve(arrivals, nonstop=True))[0, 0]

    return transform
