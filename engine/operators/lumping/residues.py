"""Rates as residues modulo a prime, whose sums are exact and do not depend on their order."""

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.engine.operators.diagonal import batches

PRIMES = (2147483629, 2147483587, 2147483579)
"""Just below 2^31."""
_SIMPLE = 2.0**44
"""A fraction p / q is simple if p q is below this."""
_NEAR = 2.0**-50
_MOST_FRACTIONS = 1 << 17


def residues_of(comm: Comm, rates: np.ndarray, prime: int, as_fractions: bool) -> np.ndarray:
    """Return int32 residues. Collective.

    With `as_fractions`, 0.1 counts as 1/10, so that 0.1 + 0.2 has the residue of 0.3.
    """
    as_fractions &= comm.max(len(rates)) <= _MOST_FRACTIONS
    twos = _power(np.full(2200, 2), (np.arange(2200) - 1200) % (prime - 1), prime)
    residues = np.empty(len(rates), np.int32)
    for part in batches(len(rates)):
        mantissas, exponents = np.frexp(rates[part])
        wholes = np.ldexp(mantissas, 53).astype(np.int64)
        residues[part] = wholes % prime * twos[exponents + 1200 - 53] % prime
        if as_fractions:
            above, below = _simple_fractions(rates[part])
            at = np.flatnonzero(below % prime)
            inverses = _power(below[at] % prime, np.full(len(at), prime - 2), prime)
            residues[part][at] = above[at] % prime * inverses % prime
    return residues


def _power(bases: np.ndarray, exponents: np.ndarray, prime: int) -> np.ndarray:
    result = np.ones(len(bases), np.int64)
    for bit in range(prime.bit_length()):
        result = np.where(exponents >> bit & 1, result * bases % prime, result)
        bases = bases * bases % prime
    return result


def _simple_fractions(rates: np.ndarray) -> np.ndarray:
    """Return p and q of the first convergent that is within rounding; 0 if that is not simple."""
    found, at = np.zeros((2, len(rates)), np.int64), np.arange(len(rates))
    rest, (earlier, last) = rates, np.array([[0.0, 1.0], [1.0, 0.0]])[..., None] + 0 * rates
    with np.errstate(all="ignore"):
        while len(at):
            earlier, last = last, np.floor(rest) * last + earlier
            is_simple = (last[0] + 1) * last[1] < _SIMPLE
            is_near = is_simple & (np.abs(last[0] / last[1] - rates[at]) <= _NEAR * rates[at])
            found[:, at[is_near]] = last[:, is_near]
            going = is_simple & ~is_near
            at, rest = at[going], 1 / (rest[going] % 1)
            earlier, last = earlier[:, going], last[:, going]
    return found
