"""The Faber series of exp(z A) on an ellipse, and the bound on its error.

The ellipse has its centre at -1, and semi-axes 1 and beta. With rho = (1 - beta) / (1 + beta),

    x_(k+1) = x_k + b_k (x_k - x_(k-1)) + (1 + b_k) x_k A,
    b_0 = 0,    b_k = rho (1 + rho^(k-1)) / (1 + rho^(k+1)).

So x_k A = up_k (x_(k+1) - x_k) + down_k (x_(k-1) - x_k), for up = 1 / (1 + b) and down = b up, and
x exp(z A) is the mean of x_K, where K is the birth-death process with these rates at time z. K is
the absolute difference of two Poisson counts, of means z / (1 + rho) and z rho / (1 + rho). That
takes about beta z + 8 sqrt(z) terms. Beta = 0 gives Chebyshev's series, and 1 uniformization.

If a step is off by d_k, or is not taken, the sum misses x' = x A by up_k d_k P(K = k). No 1-norm
grows under exp(z A), so the error is at most the sum of up_k |d_k| times the time that K spends in
k. That holds whatever the spectrum: an ellipse that does not fit shows as terms that grow.
"""

import math
from typing import NamedTuple

import numpy as np

from sojourn.core.jit import inline, kernel


class FaberSeries(NamedTuple):
    """The series of exp(z A) on the ellipse of width `beta`, for z up to `length`."""

    beta: float
    length: float

    @classmethod
    def of_terms(cls, beta: float, terms: float) -> FaberSeries:
        """Return the longest series that so many terms usually serve."""
        return cls(beta, (terms / (4 + math.sqrt(16 + beta * terms))) ** 2)

    @property
    def rho(self) -> float:
        """The limit of the momenta b_k."""
        return (1 - self.beta) / (1 + self.beta)

    @property
    def usual_terms(self) -> float:
        """About how many terms make the series exact in doubles."""
        return self.beta * self.length + 8 * math.sqrt(self.length)

    def momenta(self) -> np.ndarray:
        """Return b_k, for so many terms that the weights of all others are below 1e-250."""
        powers = self.rho ** np.arange(self.beta * self.length + 36 * math.sqrt(self.length) + 160)
        return np.append(0.0, self.rho * (1 + powers[:-2]) / (1 + powers[2:]))

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """Return by term the chance that K ends there, and the time that it spends there."""
        return self.means(momenta, np.zeros((0, 0)), np.array([self.length]))[1]

    def means(
        self, momenta: np.ndarray, terms: np.ndarray, lengths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means of the columns of `terms` and their integrals, by column and z.

        The weights of the last z come with them.
        """
        means, weights = np.zeros((2, terms.shape[1], len(lengths))), np.zeros((2, len(momenta)))
        _mix(self.rho, momenta, terms, np.ascontiguousarray(lengths, float), means, weights)
        return means, weights


@kernel
def _mix(
    rho: float,
    momenta: np.ndarray,
    terms: np.ndarray,
    lengths: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
) -> None:
    """For each z, add up the terms with both kinds of weights."""
    for point in range(len(lengths)):
        count = _weigh(rho, lengths[point], momenta, weights[0], weights[1])
        for k in range(min(count, len(terms))):
            for column in range(terms.shape[1]):
                means[0, column, point] += weights[0, k] * terms[k, column]
                means[1, column, point] += weights[1, k] * terms[k, column]


@inline
def _weigh(
    rho: float, z: float, momenta: np.ndarray, chances: np.ndarray, times: np.ndarray
) -> int:
    """Set P(K = k) and its integral, by recurrences that subtract nothing. Return their count.

    The difference S of the counts has k P(k) = up P(k - 1) - down P(k + 1), and P(-k) = rho^k P(k).
    The flow from k to k + 1 adds up to P(K > k).
    """
    up = z / (1 + rho)
    down = rho * up
    mode, count = int(up - down), min(int(up - down + 36 * math.sqrt(z)) + 160, len(momenta))
    ratio = 0.0
    for k in range(count - 1, 0, -1):
        ratio = times[k] = up / (k + down * ratio)
    chances[mode] = 1.0
    for k in range(mode + 1, count):
        chances[k] = chances[k - 1] * times[k] if chances[k - 1] > 1e-280 else 0.0
    for k in range(mode, 0, -1):
        chances[k - 1] = chances[k] / times[k] if chances[k] > 1e-280 else 0.0
    total, power = chances[0], 1.0
    for k in range(1, count):
        power = power * rho if power > 1e-20 else 0.0
        chances[k] *= 1 + power
        total += chances[k]
    beyond = returning = 0.0
    for k in range(count - 1, -1, -1):
        chances[k] /= total
        times[k] = (beyond + returning) * (1 + momenta[k])
        beyond, returning = beyond + chances[k], (beyond + returning) * momenta[k]
    return count
