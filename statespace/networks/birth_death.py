"""The birth-death queue at equilibrium: p(n) = p(n - 1) birth(n - 1) / death(n).

Each station of a product-form network is such a queue, with its arrival rate as the birth rate.
"""

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.distributions.poisson import far_count
from sojourn.statespace.networks.network import Station
from sojourn.statespace.networks.traffic import Unstable

LONGEST_QUEUE = 4_000_000
"""The most jobs for which weights are tabulated."""
NEGLIGIBLE = 1e-40
"""The mass that `queue_distribution` leaves out by default."""
_MOST_BUSY_SERVERS = 10**7
"""The most lengths of an `OpenQueue` that are tabulated before its geometric tail."""


def log_weights(ratios: np.ndarray) -> np.ndarray:
    """Return log(p(n) / p(0)) along the last axis, given ratios[n] = birth(n) / death(n + 1)."""
    logs = np.zeros((*ratios.shape[:-1], ratios.shape[-1] + 1), ratios.dtype)
    with np.errstate(divide="ignore"):
        np.cumsum(np.log(ratios), axis=-1, out=logs[..., 1:])
    return logs


def stationary(ratios: np.ndarray) -> np.ndarray:
    """Return p(0), .., p(len(ratios)) of a finite queue with the `ratios` of `log_weights`."""
    with np.errstate(divide="ignore"):
        steps = np.log(ratios)
    # Sums taken outwards from the mode are small, and so accurate, where p(n) is large.
    mode = int(np.append(0.0, steps.cumsum()).argmax())
    logs = np.concatenate([-steps[:mode][::-1].cumsum()[::-1], [0], steps[mode:].cumsum()])
    weights = np.exp(logs)
    return weights / weights.sum()


def log_factors(station: Station, flow: float, most: int) -> np.ndarray:
    """Return log f(n) for n = 0..most, where f(n) = f(n - 1) flow / service_rate(n).

    The result has extended precision where the machine has it.
    """
    if most > LONGEST_QUEUE:
        raise LimitError(
            f"'{station.name}' can hold {most:,} jobs, and the limit is {LONGEST_QUEUE:,}",
            "try `method='simulation'`, or `sojourn means`",
        )
    return log_weights(np.longdouble(flow) / station.service_rates(np.arange(1, most + 1)))


def queue_distribution(station: Station, flow: float, negligible: float = NEGLIGIBLE) -> np.ndarray:
    """Tabulate p(n) of a stable unbounded queue, up to a tail of mass below `negligible`."""
    most = 2 * len(station.rates) + 62
    while most <= LONGEST_QUEUE:
        logs = log_factors(station, flow, most)
        weights = np.exp((logs - logs.max()).astype(float))
        ratio = flow / station.service_rate(most)
        if weights[-1] < negligible * (1 - ratio):
            return weights[: np.flatnonzero(weights > negligible**2)[-1] + 1] / weights.sum()
        most *= 2
    load = flow / (station.rates[-1] * station.servers)
    raise too_many_jobs(f"'{station.name}', at a load of {load:.9g},")


def too_many_jobs(what: str) -> LimitError:
    """Return the error for queues that are too long to tabulate."""
    return LimitError(
        f"{what} may hold millions of jobs",
        "give the queues a capacity, or try `method='simulation'`",
    )


class OpenQueue:
    """An unbounded queue whose jobs arrive at the rate `flow`, at any load below 1.

    Once the service rate no longer changes, p(n) is geometric, and is summed in closed form.
    """

    def __init__(self, station: Station, flow: float) -> None:
        fastest = station.rates[-1] * station.servers
        if flow >= fastest * (1 - 1e-13):
            raise Unstable(
                f"'{station.name}' is unstable: jobs arrive at rate {flow:.6g}, but it serves at "
                f"most {fastest:.6g}; there is no equilibrium, though 'sojourn transient' applies"
            )
        load, listed = flow / station.rates[-1], len(station.rates)
        # Servers past this many are idle but for a probability below 1e-300.
        levels = int(max(listed, min(station.servers, listed + far_count(load, 40, 200))))
        if levels > _MOST_BUSY_SERVERS:
            raise LimitError(
                f"'{station.name}' keeps more than {_MOST_BUSY_SERVERS:,} servers busy"
            )
        jobs = np.arange(levels + 1)
        servers = np.minimum(jobs, station.servers)
        weights = stationary(flow / station.service_rates(jobs[1:]))
        self._ratio = flow / station.service_rate(levels)
        tail = weights[-1] * self._ratio / (1 - self._ratio)
        total = 1 + tail
        self._probabilities = weights / total
        self.length = float((weights @ jobs + tail * (levels + 1 / (1 - self._ratio))) / total)
        self.busy_servers = float((weights @ servers + tail * servers[-1]) / total)

    def probability(self, jobs: int) -> float:
        """Return the stationary probability of this many jobs."""
        beyond = max(0, jobs + 1 - len(self._probabilities))
        return float(self._probabilities[jobs - beyond] * self._ratio**beyond)
