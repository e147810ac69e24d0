"""The GI/M/c queue: FCFS exponential servers, and independent times of any law between arrivals.

Let A* be the transform of those times, mu the rate of a server, and g(x) = c (1 - A*(x mu)) - x.
It is concave, and has one root r between 0 and c. A job that has to wait does so for an exponential
time of rate r mu. With a_j = A*(j mu), the odds that it need not are (Takacs, "Introduction to the
Theory of Queues", chapter 2)

    r / c  sum over j = 1..c of  binomial(c, j) / (1 - a_j)  g(j) / (r - j)  prod (1 - a_i) / a_i,

where the product is over i = 1..j. No term is negative.
"""

import math
from collections.abc import Callable

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.distribution import Distribution
from sojourn.distributions.laws import Law, exponential
from sojourn.distributions.roots import bisect
from sojourn.solvers.closed_forms.mixture import distribution_of
from sojourn.solvers.closed_forms.parts import NO_TIME, Sum, own_service
from sojourn.statespace.networks import coverage
from sojourn.statespace.networks.network import Network, Station, Timing
from sojourn.statespace.networks.traffic import check_loads, timed_classes

_MOST_SERVERS = 10_000
"""The transform is needed at one point for each."""
_ACCURACY = 1e-14
"""The relative error that is allowed for in a law's transform."""
_NARROWEST = 1e-5
"""The least half width of a secant of g, over its centre. Rounding would spoil a narrower one."""


def renewal_queue(network: Network, timing: Timing) -> Station | None:
    """Return the GI/M/c queue of which a timing is the wait or the response time, if it is one."""
    is_whole_visit = timing.kind == "end_to_end" and len(network.stations) == 1
    if not (is_whole_visit or timing.kind in ("waiting", "response")):
        return None
    station = network.stations[0 if is_whole_visit else network.index(timing.station)]
    if len(station.by_class) != 1 or coverage.feeders(network, station):
        return None
    (handling,) = station.by_class.values()
    is_line = station.discipline == "fcfs" and station.servers < math.inf
    is_steady = len(set(station.speeds)) == 1 and coverage.is_quasi_reversible(network, station)
    return station if handling.interarrival and is_line and is_steady else None


def renewal_time(network: Network, timing: Timing, station: Station) -> Distribution:
    """Return a timing at its `renewal_queue`."""
    timed_classes(network, timing)
    check_loads(network)
    if (servers := int(station.servers)) > _MOST_SERVERS:
        raise LimitError(f"the closed form of GI/M/c takes at most {_MOST_SERVERS:,} servers")
    (handling,) = station.by_class.values()
    gaps, service = handling.interarrival, handling.service
    assert gaps and service

    def completed(x: np.ndarray) -> np.ndarray:
        """Return 1 - A*(x mu): the chance that one of x busy servers ends before an arrival."""
        s = x / service.mean
        return s * gaps.transform_and_tail(s + 0j)[1].real

    def g(x: np.ndarray) -> np.ndarray:
        return servers * completed(x) - x

    root = bisect(lambda x: bool(g(np.array([x]))[0] <= 0), 0.0, servers, 110)[1]
    busy = np.arange(1.0, servers + 1)
    slopes, slope_error = _slopes(g, busy, root)
    log_odds = _log_odds(gaps, busy / service.mean, completed(busy), slopes * root / servers)
    free, full = np.exp(-np.logaddexp(0, [-log_odds, log_odds])).tolist()
    wait = Sum.either([(free, NO_TIME), (full, own_service(exponential(root / service.mean)))])
    time = wait if timing.kind == "waiting" else wait.then(own_service(service))
    (at_root,), _ = _slopes(g, np.array([root]), root)
    rounding = _ACCURACY * (servers + abs(log_odds)) / min(at_root, 1) + slope_error
    return distribution_of(time, rounding=float(rounding))


def _slopes(
    g: Callable[[np.ndarray], np.ndarray], points: np.ndarray, root: float
) -> tuple[np.ndarray, float]:
    """Return g(x) / (root - x) at the points, by secants, and its largest relative error."""
    centres = (points + root) / 2
    halves = np.maximum(np.abs(points - root) / 2, _NARROWEST * centres)
    slopes = (g(centres - halves) - g(centres + halves)) / (2 * halves)
    widening = (halves > np.abs(points - root) / 2) * _NARROWEST**2
    return slopes, float(((_ACCURACY * centres / halves + widening) / slopes).max())


def _log_odds(gaps: Law, rates: np.ndarray, completed: np.ndarray, factors: np.ndarray) -> float:
    """Add up Takacs's terms in logarithms. `factors` are r / c times g(j) / (r - j)."""
    busy = np.arange(1, len(rates) + 1)
    transforms = np.maximum(gaps.transform(rates + 0j).real, math.ulp(0.0))
    log_transforms = np.log(transforms) - rates * gaps.least
    log_binomials = np.log(busy[::-1] / busy).cumsum()
    log_products = (np.log(completed) - log_transforms).cumsum()
    return float(np.logaddexp.reduce(log_binomials + log_products + np.log(factors / completed)))
