"""The wait behind a line of jobs at exponential FCFS servers, with or without abandonment.

A job with j others waiting ahead of it starts after stages of the rates r + i theta, for i from j
down to 0, if it has not given up. Given that it starts, the number of stages that it could pass by
the time t is negative binomial; without abandonment, Poisson.
"""

import math

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.atom import Atom
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.steps import sums_around
from sojourn.statespace.networks.birth_death import log_weights
from sojourn.statespace.networks.network import Station

_LONGEST = 200_000
"""The longest queue that is summed over."""
_UNDERFLOW = 760
"""The exponential of minus this is 0."""
_MOST_ENTRIES = 1 << 20
"""How many terms are held at once."""


def queue_weights(station: Station, flow: float, abandonment: float = 0.0) -> np.ndarray:
    """Return the log weights of a queue's lengths, to its capacity or until they underflow."""
    capacity, most = station.capacity or math.inf, 1024
    while True:
        jobs = np.arange(1, min(most, capacity) + 1, dtype=int)
        waiting = np.maximum(jobs - station.servers, 0)
        leaving = station.service_rates(jobs) + abandonment * waiting
        logs = log_weights(np.longdouble(flow) / leaving)
        if most >= capacity or (most > len(station.rates) and logs[-1] < logs.max() - _UNDERFLOW):
            return logs
        if most == _LONGEST:
            raise LimitError(f"the closed forms take at most {_LONGEST:,} jobs at '{station.name}'")
        most = min(4 * most, _LONGEST)


def with_refusals(result: Distribution, weights: np.ndarray) -> Distribution:
    """Note the share of Poisson arrivals that find the last of these queue lengths."""
    if share := float(np.exp(weights[-1] - np.logaddexp.reduce(weights))):
        result.refused_share = share
    return result


def no_wait() -> Distribution:
    """Return the distribution of a time that is always 0."""

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(len(times)), np.ones(len(times)), np.zeros(len(times))

    return Distribution(
        "exact", curves, 0.0, find_moments=lambda count: [0.0] * count, find_std=lambda _: (0, 0)
    )


def line_wait(
    station: Station, found: np.ndarray, abandonment: float, rounding: float
) -> Distribution:
    """Return the wait, given the log weights of the number of jobs found, and their `rounding`."""
    servers, total = int(station.servers), np.logaddexp.reduce(found)
    if not len(ahead := found[servers:]) or not np.exp(float(ahead.max() - total)):
        return no_wait()
    busy = np.logaddexp.reduce(ahead)
    free, waits = np.exp([np.logaddexp.reduce(found[:servers]) - total, busy - total]).tolist()
    shares = np.trim_zeros(np.exp(ahead - busy).astype(float), "b")
    later = _behind(shares, servers * station.rates[0], abandonment)
    largest = float(np.abs(found[found > -np.inf]).max())
    error = float(np.finfo(found.dtype).eps) * math.sqrt(len(found)) * largest
    error += rounding + 2e-16 * len(found)
    later.error_bound = error + 2e-15 * len(shares) + 1e-14
    return Atom(float(free), float(waits), error).added_to(later)


def _behind(shares: np.ndarray, rate: float, abandonment: float) -> Distribution:
    """Return the wait of a job that has j others ahead of it with the probability `shares[j]`."""
    from scipy.special import betainc, betaincc, gammainc

    stages = np.arange(1, len(shares) + 1)
    leaving = rate + abandonment * stages
    served, lost = shares * rate / leaving, float(shares @ (abandonment * stages / leaving))
    mass = float(served.sum()) if abandonment else 1.0
    weights = np.column_stack([served * leaving, *(sums[:-1] for sums in sums_around(served))])
    log_ways = log_weights((leaving / rate).astype(np.longdouble)[:-1] / stages[:-1])

    def of_some(times: np.ndarray) -> np.ndarray:
        spans = times.astype(np.longdouble)
        if abandonment:
            gone, size = -np.expm1(-abandonment * spans), rate / abandonment + 1
            pace, x = gone * rate / abandonment, gone.astype(float)
            kept = np.exp(-abandonment * times)
            beyond = np.where(
                x < 0.5, betainc(stages[-1], size, x), betaincc(size, stages[-1], kept)
            )
        else:
            pace, beyond = np.asarray(rate * spans, float), gammainc(stages[-1], rate * times)
        logs = log_ways + np.outer(np.log(np.maximum(pace, 1e-320)), stages - 1)
        logs -= ((rate + np.longdouble(abandonment)) * spans)[:, None]
        sums = np.exp(np.maximum(logs, -_UNDERFLOW).astype(float)) @ weights
        sums[:, 1] = (sums[:, 1] + mass * beyond) * (times > 0)
        return sums

    def curves(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        pieces = np.array_split(times, len(times) * len(shares) // _MOST_ENTRIES + 1)
        with np.errstate(over="ignore"):
            pdf, cdf, later = np.vstack([of_some(piece) for piece in pieces]).T
        return pdf, np.minimum(cdf, mass), np.minimum(lost + later, 1)

    def moments(count: int) -> list[float]:
        if abandonment:
            return [math.inf] * count
        return (np.cumprod(np.add.outer(np.arange(count), stages) / rate, axis=0) @ shares).tolist()

    return Distribution(
        "exact",
        curves,
        0.0,
        scale=float(served @ np.cumsum(1 / leaving)) / mass,
        arrival_probability=mass,
        loss_probability=lost,
        find_moments=moments,
    )
