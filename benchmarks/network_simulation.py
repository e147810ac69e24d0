"""Time the simulation of networks against Ciw, and see how often its bands hold.

peer: jobs served in a CPU second, ours with all its statistics, and Ciw's without any.
scale: the cost of an event as a station fills.
coverage: the share of runs whose band holds the true CDF at all times, and at quantiles.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from runs import options, parser_of, print_table
from scipy import stats

from sojourn.cluster.comm import Comm
from sojourn.distributions import laws
from sojourn.distributions.distribution import Distribution
from sojourn.engine.job import Job
from sojourn.engine.quantities import Sampling, Wanted
from sojourn.engine.simulation.networks.blueprint import Blueprint
from sojourn.engine.simulation.networks.replication import Replication
from sojourn.engine.simulation.networks.timing import simulated_timing
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Network, Timing

LEAST_RATIO = 50
PEER_RUNS, PEER_JOBS = 10, 20_000
OUR_SAMPLES = 1_000_000
"""So that both sides run for seconds. The default can be over in a tenth of one."""
COVERAGE_RUNS, COVERAGE_SAMPLES = 60, 25_000
SCALE_STEPS = 2_000_000
SHARES = np.array([0.5, 0.9, 0.99, 0.999])


def lognormal(mean: float, cv: float) -> dict[str, Any]:
    return {"type": "lognormal", "mean": mean, "cv": cv}


def queue(**keys: Any) -> Network:
    return network_from_dict({"stations": {"q": keys}})


TIERS = {
    "web": {
        "arrivals": {"gold": 3, "basic": 5},
        "rate": 6,
        "servers": 2,
        "routing": {"app": 1},
    },
    "app": {
        "service": lognormal(0.3, 1.5),
        "servers": 4,
        "routing": {"cache": 0.7, "db": 0.3},
    },
    "cache": {"service": {"type": "deterministic", "mean": 0.05}, "routing": {"db": 0.2}},
    "db": {"service": {"type": "gamma", "mean": 0.12, "cv": 0.7}, "routing": {"app": 0.1}},
}
PEER_CASES = {
    "M/M/1": queue(arrivals=0.7, rate=1),
    "M/G/20, capacity 25": queue(arrivals=18, service=lognormal(1, 1), servers=20, capacity=25),
    "abandonment": queue(arrivals=5, rate=1, servers=5, abandonment=0.5),
    "four tiers, two classes": network_from_dict(
        {
            "stations": {name: keys | {"discipline": "priority"} for name, keys in TIERS.items()},
            "classes": {"gold": {"priority": 1}},
        }
    ),
}


def ours(
    network: Network, timing: Timing, samples: int, seed: int = 0
) -> tuple[Distribution, float]:
    began = time.process_time()
    found = simulated_timing(Job(Comm()), network, timing, Wanted(), Sampling(samples, seed))
    return found, time.process_time() - began


def ciw_network(network: Network) -> Any:
    import ciw

    def law(of: Any) -> Any:
        if isinstance(of, laws.Lognormal):
            return ciw.dists.Lognormal(of.mu, of.sigma)
        if isinstance(of, laws.Deterministic):
            return ciw.dists.Deterministic(of.time)
        return at_rate(of.rate) if of.is_exponential else ciw.dists.Gamma(of.shape, 1 / of.rate)

    def at_rate(rate: float) -> Any:
        return ciw.dists.Exponential(rate) if rate else None

    def by_class(read: Callable[[Any], Any]) -> dict[str, list]:
        return {c: [read(s.by_class[c]) for s in network.stations] for c in network.classes}

    # Ciw's priorities hold at all stations, so ours must too.
    levels = sorted(set(network.priorities.values()), reverse=True)
    return ciw.create_network(
        arrival_distributions=by_class(lambda h: at_rate(h.arrivals)),
        service_distributions=by_class(lambda h: law(h.service)),
        reneging_time_distributions=by_class(lambda h: at_rate(h.abandonment)),
        routing=by_class(lambda h: [float(h.routing.get(to, 0)) for to in network.names]),
        number_of_servers=[s.servers for s in network.stations],
        queue_capacities=[(s.capacity or math.inf) - s.servers for s in network.stations],
        priority_classes={c: levels.index(level) for c, level in network.priorities.items()},
    )


def ciw_run(network: Network, seed: int) -> tuple[np.ndarray, int, float]:
    """Return the end-to-end times, the number of services, and the CPU seconds."""
    import ciw

    ciw.seed(seed)
    simulation = ciw.Simulation(ciw_network(network))
    end = PEER_JOBS / sum(station.arrivals for station in network.stations)
    began = time.process_time()
    simulation.simulate_until_max_time(end)
    seconds = time.process_time() - began
    visits = [job.data_records for job in simulation.nodes[-1].all_individuals]
    times = [
        own[-1].exit_date - own[0].arrival_date if own[-1].record_type == "service" else math.inf
        for own in visits
        if own[0].record_type != "rejection" and 0.05 * end < own[0].arrival_date < 0.95 * end
    ]
    return np.array(times), len(simulation.get_all_records(only=["service"])), seconds


def peer() -> None:
    rows, is_met = [], True
    for name, network in PEER_CASES.items():
        found, seconds = ours(network, Timing("end_to_end"), OUR_SAMPLES)
        runs, services, theirs = zip(*(ciw_run(network, s) for s in range(PEER_RUNS)), strict=True)
        times = found.ppf(SHARES[:3] * found.arrival_probability)
        cdfs = np.array([(run[:, None] <= times).mean(axis=0) for run in runs])
        margin = stats.t.isf(5e-4, PEER_RUNS - 1) * stats.sem(cdfs)
        (lower, upper), mean = found.band(times), cdfs.mean(axis=0)
        agrees = bool(((lower <= mean + margin) & (mean - margin <= upper)).all())
        speed, peer_speed = found.details["services"] / seconds, sum(services) / sum(theirs)
        speeds = f"{speed:,.0f}", f"{peer_speed:,.0f}", f"{speed / peer_speed:.0f}"
        rows.append([name, *speeds, f"{np.abs(mean - found.cdf(times)).max():.1e}", agrees])
        is_met &= agrees and speed >= LEAST_RATIO * peer_speed
    print_table("Network | Services a second | Ciw | Ratio | CDFs differ by | Agree", rows)
    if not is_met:
        sys.exit(f"it must agree with Ciw, and be {LEAST_RATIO} times as fast")


def scale() -> None:
    def cost(network: Network) -> str:
        run = Replication(Blueprint(network, Timing("response", "q"), network.classes).floor(0, 0))
        run.advance(SCALE_STEPS, 1.0)
        events, began = run.count("events"), time.process_time()
        run.advance(2 * SCALE_STEPS, 1.0)
        return f"{(time.process_time() - began) / (run.count('events') - events) * 1e9:.0f}"

    rows = []
    for jobs in (10, 100, 1000, 10_000, 100_000):
        shared = {"service": lognormal(1, 1), "discipline": "ps", "routing": {"q": 1}}
        networks = (
            network_from_dict({"population": jobs, "stations": {"q": shared}}),
            queue(arrivals=0.9 * jobs, rate=1, servers=jobs),
            queue(arrivals=2, rate=1, abandonment=1 / jobs),
        )
        rows.append([jobs, *map(cost, networks)])
    print_table("Jobs | ns an event: sharing | Many servers | Abandonment", rows)


def lognormal_waiting(load: float, cv: float) -> tuple[np.ndarray, np.ndarray]:
    """Return times and the CDF, by Pollaczek and Khinchine's formula on a fine lattice."""
    law, edges = laws.Lognormal.of(1, cv), (np.arange(1 << 22) + 0.5) / 50
    scores = (law.mu - np.log(edges)) / law.sigma
    residual_sf = stats.norm.cdf(scores + law.sigma) - edges * stats.norm.cdf(scores)
    transform = np.fft.rfft(-np.diff(residual_sf, prepend=1.0))
    cdf = np.fft.irfft((1 - load) / (1 - load * transform)).cumsum()
    return edges[:500_000:5], cdf[:500_000:5]


def erlang_c(traffic: float, servers: int) -> float:
    lost = stats.poisson.pmf(servers, traffic) / stats.poisson.cdf(servers, traffic)
    return lost / (1 - traffic / servers * (1 - lost))


def coverage() -> None:
    times = np.linspace(0, 400, 20_000)
    cases = {
        "M/M/1, load 0.95": (queue(arrivals=0.95, rate=1), times, 1 - 0.95 * np.exp(-times / 20)),
        "M/G/1, load 0.7, lognormal of cv 3": (
            queue(arrivals=0.7, service=lognormal(1, 3)),
            *lognormal_waiting(0.7, 3),
        ),
        "M/M/400, load 0.85": (
            queue(arrivals=340, rate=1, servers=400),
            times / 1000,
            1 - erlang_c(340, 400) * np.exp(-60 * times / 1000),
        ),
    }
    rows = []
    for name, (network, times, cdf) in cases.items():
        mean, held = np.trapezoid(1 - cdf, times), []
        for seed in range(COVERAGE_RUNS):
            found = ours(network, Timing("waiting", "q"), COVERAGE_SAMPLES, seed)[0]
            (lower, upper), (least, most) = found.band(times), found.details["mean_interval"]
            holds = (lower <= cdf) & (cdf <= upper)
            held.append([holds.all(), *holds[np.searchsorted(cdf, SHARES)], least <= mean <= most])
        rows.append([name, *(f"{count} of {len(held)}" for count in np.sum(held, axis=0))])
    print_table(f"Waiting | All times | {' | '.join(f'{p:g}' for p in SHARES)} | Mean", rows)


def main() -> None:
    sections = {"peer": peer, "scale": scale, "coverage": coverage}
    chosen = options(parser_of(__doc__), list(sections)).sections
    ours(PEER_CASES["M/M/1"], Timing("end_to_end"), 1)  # loads or compiles the kernel
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()
