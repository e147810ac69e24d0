"""x' = Q x + r on a small chain, by squaring its matrix of transition probabilities.

Nothing is subtracted, so a squaring at most doubles each entry's relative error. In doubles that
would leave 1e-16 q t, so the matrices are pairs of doubles, with twice the digits. The rates r are
a last column, for a state whose value stays 1. Forwards, Q is transposed.
"""

import math
from fractions import Fraction

import numpy as np

from sojourn.core.jit import kernel
from sojourn.core.progress import Progress
from sojourn.engine.operators.double_double import add_at, add_exactly, add_product
from sojourn.engine.operators.operator import Operator

FLUSHED = 1e-130
"""Entries below this are dropped, as subnormal products take a hundred times as long."""


def squared(
    whole: Operator,
    is_backward: bool,
    rate: float,
    start: np.ndarray,
    gains: np.ndarray,
    jumps: np.ndarray,
    terms: int,
    progress: Progress,
) -> np.ndarray:
    """Return x by state and time, for r = `rate` * `gains` and t = `jumps` / `rate`.

    The rate is a power of 2, and at least twice every exit rate. A Poisson series of so many
    `terms` serves for up to one step on average.
    """
    step = _step(whole, is_backward, rate, gains)
    fractions, counts = np.modf(jumps)
    term = np.outer(np.append(start, 1.0), np.exp(-fractions))
    found = term.copy()
    for count in range(1, terms):
        term = step[0] @ term * (fractions / count)
        found += term
    levels, power = math.frexp(counts.max())[1], step
    for level in range(levels):
        power = _product(power, power) if level else _exponential(step, terms)
        counts, odd = np.divmod(counts, 2)
        found[:, odd > 0] = power[0] @ found[:, odd > 0]
        progress.advance(level + 1, levels, "squarings")
    return found[:-1]


def _step(whole: Operator, is_backward: bool, rate: float, gains: np.ndarray) -> np.ndarray:
    """Return I + Q / `rate`, or its transpose, with the `gains` as a last column."""
    size, (sources, ends, rates) = whole.rows + 1, whole.listed().transitions()
    identity = np.array([np.eye(size), np.zeros((size, size))])
    moves = sources * size + ends if is_backward else ends * size + sources
    step, places = identity.copy(), np.append(moves, sources * (size + 1))
    add_at(places, np.append(rates, -rates) / rate, *step.reshape(2, -1))
    step[0, :-1, -1] = gains
    return _product(identity, step)


def _exponential(step: np.ndarray, terms: int) -> np.ndarray:
    """Return exp(step - I), by Horner's rule."""
    inverses = [Fraction(1, math.factorial(count)) for count in range(terms)]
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
            if highs[at] < FLUSHED:
                highs[at] = lows[at] = 0.0
