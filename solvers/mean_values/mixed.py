"""Stations that open and closed classes share, in a product form.

Summing over the open jobs, which bring the work a, leaves n closed jobs the factor E(n), the sum
over m of C(n + m, m) a^m / (v(1) .. v(n + m)), where v is the station's speed (Bruell, Balbo and
Afshari, "Mean Value Analysis of Mixed, Multiple Class BCMP Networks with Load Dependent Service
Stations"). So they meet the speed E(n - 1) / E(n), and a (n + 1) E(n + 1) / E(n) open jobs.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sojourn.solvers.mean_values.marginals import length_weights
from sojourn.solvers.mean_values.model import Centre, ClassMeans, ClosedModel, decimal
from sojourn.statespace.networks.birth_death import log_weights

_MOST_WORK = 2e9


def slowed_model(model: ClosedModel, work: Mapping[str, float]) -> ClosedModel:
    """Return the closed classes' model, given the open classes' work by station."""

    def slowed(centre: Centre) -> Centre:
        if not _is_shared(centre, work):
            return centre
        speeds = list(map(decimal, _speeds(centre, work[centre.name], model.jobs).tolist()))
        demands = tuple(demand / speeds[0] for demand in centre.demands)
        return Centre(centre.name, demands, rates=tuple(speed / speeds[0] for speed in speeds))

    return replace(model, centres=tuple(map(slowed, model.centres)))


def open_lengths(
    model: ClosedModel, slowed: ClosedModel, solution: ClassMeans, work: Mapping[str, float]
) -> dict[str, float]:
    """Return the mean number of open jobs at each shared queue, given the `slowed` solution."""
    lengths = {}
    for centre, as_slowed in zip(model.centres, slowed.centres, strict=True):
        if _is_shared(centre, work):
            speeds = _speeds(centre, work[centre.name], model.jobs + 1)
            mean = (1 + float(sum(solution.queue_length[centre.name]))) / speeds[0]
            if len(speeds) > 1:
                logs = length_weights(slowed, as_slowed, _MOST_WORK)[-1]
                counts = np.arange(model.jobs + 1)
                shares = np.exp(logs - np.logaddexp.reduce(logs))
                mean = shares @ ((counts + 1) / speeds[counts.clip(max=len(speeds) - 1)])
            lengths[centre.name] = work[centre.name] * float(mean)
    return lengths


def _is_shared(centre: Centre, work: Mapping[str, float]) -> bool:
    return bool(work[centre.name]) and any(centre.demands) and centre.servers < math.inf


def _speeds(centre: Centre, work: float, jobs: int) -> np.ndarray:
    """Return E(n - 1) / E(n) from n = 1, to `jobs` or until it no longer changes."""
    servers = int(centre.servers)
    load, counts = np.longdouble(work) / servers, np.arange(1, servers + 1)
    log_factorials = log_weights(counts.astype(np.longdouble))
    poisson = log_weights(np.longdouble(work) / counts)
    # With all servers busy, the sum is the tail of a negative binomial, or the head of a binomial.
    binomial = log_weights((1 - load) / load * counts[::-1] / counts) + servers * np.log(load)
    n = np.arange(min(jobs, servers) + 1)
    busy = np.logaddexp.accumulate(binomial)[n] - (n + 1) * np.log1p(-load)
    busy += (servers - n) * np.log(np.longdouble(servers)) - log_factorials[-1]
    free = np.append(np.logaddexp.accumulate(poisson[:-1])[::-1], -np.inf)[n] - log_factorials[n]
    return np.exp(-np.diff(np.logaddexp(free, busy))).astype(float)
