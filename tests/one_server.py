"""The M/G/1/K queue by formulas that add only positive terms, and so hold in the far tail."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Service(NamedTuple):
    """A law of mean 1. For a uniform one, `cv` is half the width."""

    type: str
    cv: float = 0.0

    @property
    def table(self):
        if self.type == "uniform":
            return {"type": self.type, "low": 1 - self.cv, "high": 1 + self.cv}
        return {"type": self.type, "mean": 1} | ({"cv": self.cv} if self.cv else {})

    def tail(self):
        """Return the survival function, and the times at which it is not smooth."""
        cv, log_gamma = self.cv, special.gammaln
        match self.type:
            case "deterministic":
                return lambda t: 1.0 * (t < 1), [1.0]
            case "uniform":
                return lambda t: np.clip((1 + cv - t) / (2 * cv), 0, 1), [1 - cv, 1 + cv]
            case "gamma":
                return lambda t: special.gammaincc(cv**-2, t * cv**-2), []
            case "lognormal":
                sigma = math.sqrt(math.log1p(cv * cv))
                return lambda t: special.ndtr(-np.log(t) / sigma - sigma / 2), []
        power = optimize.brentq(
            lambda p: log_gamma(1 + 2 * p) - 2 * log_gamma(1 + p) - math.log1p(cv * cv),
            0.01,
            9,
            xtol=1e-16,
        )
        return lambda t: np.exp(-((t * math.gamma(1 + power)) ** (1 / power))), []


def rule(last, kinks=()):
    """Return nodes and weights from 0 to `last`, which crowd towards 0."""
    edges = np.concatenate(
        [[0, last], 2.0 ** np.arange(-60, -3), 1.06 ** np.arange(-40, 330), kinks]
    )
    edges = np.unique(edges.clip(0, last))
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _POINTS)).ravel(), (halves * _WEIGHTS).ravel()


class Queue:
    """Poisson arrivals at this rate, and room for so many jobs, the one in service included."""

    def __init__(self, service, rate, room):
        self.rate, self.room, (self.sf, self.kinks) = rate, room, service.tail()
        times, weights = rule(1e8, self.kinks)
        counts, means = np.arange(room + 1)[:, None], rate * times
        weights = rate * weights * self.sf(times)
        poisson = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
        self.more = poisson @ weights
        """By k, the chance of more than k arrivals in a service."""
        self.excess = np.append(rate, special.gammainc(counts[1:], means) @ weights)
        """By k, the mean number beyond the first k."""
        left = [1.0]  # in proportion to the chances of what a departure leaves behind
        for jobs in range(1, room):
            up = left[0] * self.more[jobs - 1] + left[1:] @ self.more[jobs - 1 : 0 : -1]
            left.append(up / (1 - self.more[0]))
        self.left = np.array(left) / sum(left)
        self.served = np.append(0, self.left[1:]) + np.eye(room)[1] * self.left[0]
        """By the jobs that are present, the share of the services that begin with them."""

    def full(self):
        """Return the long-run share of time without room."""
        return self.served @ self.excess[self.room : 0 : -1] / (self.left[0] + self.rate)

    def overflowing(self):
        """Return the long-run chance of `room` jobs or more, if there were room for all."""
        return self.full() / (1 - self.rate + self.rate * self.full())

    def time_to_fill(self):
        """Return the mean time from empty to full: that of a cycle, over its chance to fill."""
        cycle, fills = 1 / self.rate, 0.0
        # From j jobs, the mean time to j - 1 or to full, and the chance of being full first.
        times, chances = np.zeros((2, self.room))
        for jobs in range(self.room - 1, 0, -1):
            time, fills = self.more[: self.room - jobs].sum() / self.rate, 0.0
            for extra in range(self.room - jobs - 1, 0, -1):  # the levels that a service may add
                lands = self.more[extra] - self.more[extra + 1] * (jobs + extra + 1 < self.room)
                lands *= jobs + extra + 1 < self.room
                way = slice(jobs + extra, jobs, -1)
                goes_on = np.cumprod(np.append(1, 1 - chances[way]))[:-1]
                time += lands * goes_on @ times[way]
                fills += lands * goes_on @ chances[way]
            fills += self.more[self.room - jobs - 1]
            ends = fills + 1 - self.more[0]
            times[jobs], chances[jobs] = time / ends, fills / ends
        return (cycle + times[1]) / chances[1]

    def waits_longer(self, times):
        """Return P(wait > t) with one waiting place: the first arrival in a service is let in."""
        found = []
        for time in times:
            ages, weights = rule(750 / self.rate, np.subtract(self.kinks, time))
            found.append(self.rate * weights @ (np.exp(-self.rate * ages) * self.sf(ages + time)))
        return np.array(found)

    def waits_longer_if_fixed(self, time):
        """Return P(wait > t) if each service takes 1: a job that finds j waits j less the age."""
        found, began = np.tril_indices(self.room)
        ages = np.clip(found - time, 0, 1)
        return self.served[began] @ special.gammainc(found - began + 1, self.rate * ages)
