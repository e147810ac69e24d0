"""The exponential of a chain in a Krylov space of M = (I - g Q)^-1, from Arnoldi's matrix H.

With z = x M^p and theta = t / g, x exp(Q t) is z f(M) for f(m) = m^-p exp(theta (1 - 1/m)), and
f(H) e1 gives its coordinates. H has eigenvalues near 0 for the fast modes, however stiff the chain.
Those have died away, and are split off, so that no exponent is large.
"""

import math

import numpy as np

LATEST = 2048.0
"""The largest theta."""
_TERMS = 12
"""The terms of Taylor's series, for a norm of at most 1/4."""
_FADED = 0.1
"""Once all its entries are below this, an exponential is kept whole, not as its change from I."""


def earliest(power: int) -> float:
    """Return the least theta at which undoing M^p does not magnify errors."""
    return max(0.25, power - 1.5 * math.sqrt(power))


class ProjectedExponential:
    """Evaluates f(H) e1 and its integral at any theta, from a table of powers."""

    def __init__(self, hessenberg: np.ndarray, power: int) -> None:
        # This takes 0.15 s to import, and most trials of the method end before they get here.
        from scipy.linalg import schur, solve_sylvester, solve_triangular

        self.first = earliest(power)

        def lasts(mode: complex) -> bool:
            if abs(mode) < 1e-5 or (mode.real <= 0 and abs(mode) < 1e-2):  # no mode of a chain
                return False
            return self.first * (1 - 1 / mode).real - power * math.log(abs(mode)) > -40

        triangle, unitary, count = schur(hessenberg, output="complex", sort=lasts)
        slow, fast = triangle[:count, :count], triangle[count:, count:]
        coupling, start = triangle[:count, count:], unitary[0].conj()
        if coupling.size:
            coupling = solve_sylvester(slow, -fast, -coupling)
        self.basis = unitary[:, :count]
        settled = fast @ np.linalg.solve(np.eye(len(fast)) - fast, start[count:])
        self.settled = (self.basis @ coupling + unitary[:, count:]) @ settled
        """The whole integral of the fast modes."""
        identity = np.eye(count)
        inverse = solve_triangular(slow, identity) if count else identity
        self._tabulate(identity - inverse)
        # f is the p-th power of B = H^-1 exp(T s), for T = I - H^-1 and s = first / p. Its integral
        # is (H^-1 * the integral of exp(T s) - I) times the sum of the powers of B below p.
        exponential, integral = self._evolve(identity + 0j, np.full(count, self.first / power))
        step, powers = inverse @ exponential, np.zeros(count, complex)
        self.state = start[:count] - coupling @ start[count:]
        for _ in range(power):
            powers, self.state = powers + self.state, step @ self.state
        self.integral = inverse @ (integral @ powers) - powers

    def _tabulate(self, generator: np.ndarray) -> None:
        """List exp(T h) - I and its integral for h, 2 h, 4 h and so on. Later, exp(T h)."""
        norm = np.abs(generator).sum(axis=0).max(initial=1.0)
        self.generator, self.step = generator, 2.0 ** -math.ceil(math.log2(4 * max(norm, 1)))
        identity, length = np.eye(len(generator)), self.step
        integral = self._short_integral(identity + 0j, np.full(len(identity), length))
        change, self.table = generator @ integral, []
        # Beside I, a short step's change would lose its digits. Beside -I, so would what is left.
        while length < 1 and np.abs(identity + change).max(initial=0.0) > _FADED:
            self.table.append((change, integral, 1.0))
            integral, change = 2 * integral + change @ integral, 2 * change + change @ change
            length *= 2
        whole = identity + change
        while length <= LATEST:
            self.table.append((whole, integral, 0.0))
            integral, whole, length = integral + whole @ integral, whole @ whole, 2 * length

    def _short_integral(self, states: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        total = states
        for term in range(_TERMS, 1, -1):
            total = states + self.generator @ total * (lengths / term)
        return total * lengths

    def _evolve(self, states: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return exp(T length) times each column of `states`, and its integral."""
        steps, rest = np.divmod(lengths, self.step)
        integrals = self._short_integral(states, rest)
        states = states + self.generator @ integrals
        for matrix, integral, kept in self.table:
            steps, odd = np.divmod(steps, 2)
            if len(at := np.flatnonzero(odd)):
                integrals[:, at] += integral @ states[:, at]
                states[:, at] = kept * states[:, at] + matrix @ states[:, at]
        return states, integrals

    def at(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, by coordinate and theta, x and (its integral - g (x M + .. + x M^p)) / g."""
        states = np.repeat(self.state[:, None], len(thetas), axis=1)
        states, integrals = self._evolve(states, thetas - self.first)
        integrals = self.basis @ (integrals + self.integral[:, None]) + self.settled[:, None]
        return (self.basis @ states).real, integrals.real
