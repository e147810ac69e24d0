"""x' = Q x + r on a small chain, by squaring its matrix of transition probabilities.

Nothing is subtracted, so a squaring at most doubles each entry's relative error. In doubles that
would leave 1e-16 q t, so the matrices are pairs of doubles, with twice the digits. The rates r are
a last column, for a state whose value stays 1.
"""

import math
from fractions import Fraction

import numpy as np

from sojourn.core.jit import kernel
from sojourn.core.precision import ROUNDING
from sojourn.core.progress import Progress
from sojourn.engine.linear.solution import LOOSEST, ByState
from sojourn.engine.operators.double_double import add_at, add_exactly, add_product
from sojourn.statespace.arcs import Arcs

MOST_STATES = 2048
_TERMS, _BEYOND = 60, 1e-78
"""Of the series for one step on average, and a bound on what the others add."""
_SMALLEST = 1e-130
"""Entries below this are dropped, as subnormal products take a hundred times as long."""
_PRODUCT_SECONDS = 6e-10


def squaring_seconds(states: int, jumps: float) -> float:
    """Model the time for q t = `jumps`. It is infinite where squaring does not serve."""
    if states > MOST_STATES or not _matrix_error(states) * 4 * jumps <= LOOSEST:
        return math.inf
    return _PRODUCT_SECONDS * states**2 * (states * math.log2(4 * jumps + 2) + 10 * _TERMS)


def squared(
    arcs: Arcs, start: np.ndarray, rates: np.ndarray, times: np.ndarray, progress: Progress
) -> list[ByState]:
    """Return x at each time. The chain is whole on this rank, and has no self-loops."""
    rate = 2.0 ** math.frexp(2 * arcs.outflow().max())[1]
    step, jumps = _step(arcs, rates, rate), times * rate
    fractions, whole = np.modf(jumps)
    term = np.outer(np.append(start, 1.0), np.exp(-fractions))
    found = term.copy()
    for count in range(1, _TERMS):
        term = step[0] @ term * (fractions / count)
        found += term
    levels, power = math.frexp(whole.max())[1], step
    for level in range(levels):
        power = _product(power, power) if level else _exponential(step)
        whole, odd = np.divmod(whole, 2)
        found[:, odd > 0] = power[0] @ found[:, odd > 0]
        progress.advance(level + 1, levels, "squarings")
    relative = np.expm1(
        (_matrix_error(arcs.rows) + arcs.rate_error) * (jumps + _TERMS)
        + ROUNDING * (arcs.rows + 6) * (_TERMS + levels)
    )
    lost = _BEYOND * (jumps + 1) * (start.max() + rates.max() * (times + 1 / rate))
    lost += _SMALLEST * 4 * (jumps + 1) ** 2
    return [
        ByState(values, share / (1 - share) * values + rest)
        for values, share, rest in zip(found[:-1].T.copy(), relative, lost, strict=True)
    ]


def _matrix_error(states: int) -> float:
    """Bound the relative error that the matrices gain for each step that they stand for."""
    return (_TERMS + 2) * (2 * (states + 4) * ROUNDING) ** 2


def _step(arcs: Arcs, rates: np.ndarray, rate: float) -> np.ndarray:
    """Return I + Q / `rate`, which is a power of 2."""
    size = arcs.rows + 1
    sources = arcs.sources.astype(np.int64)
    ends = np.repeat(np.arange(arcs.rows), np.diff(arcs.starts))
    step, chances = np.array([np.eye(size), np.zeros((size, size))]), arcs.rates[arcs.codes] / rate
    places = np.append(sources * size + ends, sources * (size + 1))
    add_at(places, np.append(chances, -chances), *step.reshape(2, -1))
    step[0, :-1, -1] = rates / rate
    return _product(np.array([np.eye(size), np.zeros((size, size))]), step)


def _exponential(step: np.ndarray) -> np.ndarray:
    """Return exp(step - I), by Horner's rule."""
    inverses = [Fraction(1, math.factorial(count)) for count in range(_TERMS)]
    power, euler = np.zeros_like(step), sum(inverses)
    for weight in (inverse / euler for inverse in reversed(inverses)):
        power = _product(step, power, (float(weight), float(weight - Fraction(float(weight)))))
    return power


def _product(
    left: np.ndarray, right: np.ndarray, diagonal: tuple[float, float] = (0.0, 0.0)
) -> np.ndarray:
    """Return left * right + diagonal * I."""
    result = np.zeros_like(left)
    for part, value in zip(result, diagonal, strict=True):
        np.fill_diagonal(part, value)
    _multiply(left, right, result)
    return result


@kernel
def _multiply(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    """Add left * right to `result`. Each is a matrix of high parts, then one of low parts."""
    size = left.shape[1]
    for row in range(size):
        highs, lows = result[0, row], result[1, row]
        for inner in range(size):
            high, low = left[0, row, inner], left[1, row, inner]
            if high:
                other_highs, other_lows = right[0, inner], right[1, inner]
                for at in range(size):
                    small = lows[at] + high * other_lows[at] + low * other_highs[at]
                    highs[at], lows[at] = add_product(highs[at], small, high, other_highs[at])
        for at in range(size):
            highs[at], lows[at] = add_exactly(highs[at], 0.0, lows[at])
            if highs[at] < _SMALLEST:
                highs[at] = lows[at] = 0.0
