"""Bayesian expansion: its errors against the engine, and its speed against the simulator.

The networks and targets are those of Casale's sections 6.1 and 6.4.
"""

import argparse
import time
from collections import defaultdict
from typing import Any

import numpy as np

import sojourn
from sojourn.solvers.bayesian_expansion.passage import be_passage
from sojourn.solvers.inequalities import chebyshev_bound, markov_bound
from sojourn.statespace.languages.network.reader import network_from_dict
from sojourn.statespace.networks.network import Network, Timing

TABLE_2 = {
    ("interdeparture", 5): 0.084,
    ("interdeparture", 10): 0.030,
    ("cycle", 5): 0.158,
    ("cycle", 10): 0.086,
}
VARIANTS: dict[str, dict[str, Any]] = {
    "default (chow-liu)": {},
    "child-entropy": {"tree": "child-entropy"},
    "entropy": {"tree": "entropy"},
    "chow-liu, unbalanced": {"balance": False},
    "entropy, unbalanced": {"tree": "entropy", "balance": False},
}
FULL_SIMULATION = 10_000_000


def random_network(rng: np.random.Generator, jobs: int, *, sparse: bool) -> Network:
    """Draw four shared processors: all linked, or a ring with 40% of the other links."""
    weights = rng.random((4, 4))
    if sparse:
        weights *= (rng.random((4, 4)) < 0.4) | np.roll(np.eye(4, dtype=bool), 1, axis=1)
    stations = {
        f"q{i}": {
            "rate": rng.uniform(0.1, 1),
            "discipline": "ps",
            "routing": {f"q{j}": weight / row.sum() for j, weight in enumerate(row)},
        }
        for i, row in enumerate(weights)
    }
    return network_from_dict({"population": jobs, "stations": stations})


def large_network() -> Network:
    """Return section 6.4's network. Links that its text does not give are guesses."""
    rates = [1, 5, 3.33, 10, 2, 1.67, 20, 1, 1.25, 5, 1.67, 3.33, 5, 2.5, 10, 1]
    onward = {2: 3, 3: 1, 4: 5, 5: 6, 6: 1, 8: 10, 9: 10, 12: 16, 13: 16, 14: 16, 15: 16, 16: 1}
    routing = {i: {j: 1.0} for i, j in onward.items()} | {
        1: {2: 0.25, 4: 0.25, 7: 0.25, 11: 0.25},
        7: {8: 0.2, 9: 0.8},
        10: {1: 0.5, 7: 0.5},
        11: {12: 0.1, 13: 0.2, 14: 0.3, 15: 0.4},
    }
    stations = {
        f"q{i}": {
            "rate": rate,
            "discipline": "ps",
            "servers": {1: "infinite", 7: 5, 16: "infinite"}.get(i, 1),
            "routing": {f"q{j}": share for j, share in routing[i].items()},
        }
        for i, rate in enumerate(rates, 1)
    }
    return network_from_dict({"population": 50, "stations": stations})


def summary(errors: np.ndarray) -> str:
    finite = errors[np.isfinite(errors)]
    never = f"; never reached in {len(errors) - len(finite)}" if len(finite) < len(errors) else ""
    return f"{finite.mean():.1%} ({finite.max():.1%}{never})"


def survey(count: int) -> bool:
    print(f"Error of the 95th percentile on {count} random networks: mean (worst)\n")
    columns = [*VARIANTS, "Markov", "Chebyshev"]
    print("| Time | Jobs | Paper |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 3) + "|")
    met = True
    for (kind, jobs), target in TABLE_2.items():
        rng, errors = np.random.default_rng(jobs), defaultdict(list)
        for number in range(count):
            network = random_network(rng, jobs, sparse=number % 2 == 1)
            timing = Timing(kind, f"q{rng.integers(4)}")
            exact = sojourn.passage(
                network,
                method="uniformization",
                quantiles=[0.95],
                moments=2,
                **{kind: timing.station},
            )
            moments = [exact.moment(1), exact.moment(2)]
            found = [be_passage(network, timing, **options) for options in VARIANTS.values()]
            found += [markov_bound(moments), chebyshev_bound(moments)]
            for column, result in zip(columns, found, strict=True):
                errors[column].append(abs(result.ppf(0.95) / exact.ppf(0.95) - 1))
        cells = [summary(np.array(errors[column])) for column in columns]
        print(f"| {kind} | {jobs} | {target:.1%} |", " | ".join(cells), "|", flush=True)
        met &= np.mean(errors[columns[0]]) <= target
    return met


def simulate(network: Network, timing: Timing, samples: int) -> tuple[float, float]:
    """Return the 95th percentile, and the seconds for `FULL_SIMULATION` samples, less set-up."""
    seconds = []
    for count in (1000, 1000, samples):  # the first run compiles
        began = time.perf_counter()
        result = sojourn.passage(
            network, method="simulation", samples=count, seed=1, **{timing.kind: timing.station}
        )
        seconds.append(time.perf_counter() - began)
    return result.ppf(0.95), (seconds[2] - seconds[1]) * FULL_SIMULATION / (samples - 1000)


def race(share: float) -> bool:
    print("\nThe whole curve at q1 of 16 stations with 50 jobs, against 10 million samples\n")
    print(
        "| Time | Tree | States | Seconds | Simulation | Samples timed | Ratio | 95% differs by |"
    )
    print("|---" * 8 + "|")
    network, close = large_network(), True
    be_passage(network, Timing("interdeparture", "q9"))  # loads the kernels
    for kind, samples in (("interdeparture", 10 * share), ("cycle", share)):
        timing, samples = Timing(kind, "q1"), min(round(samples * FULL_SIMULATION), FULL_SIMULATION)
        quantile, simulated = simulate(network, timing, samples)
        for tree in ("chow-liu", "entropy"):
            began = time.perf_counter()
            found = be_passage(network, timing, tree=tree)
            found.curves(np.linspace(0, found.ppf(0.999), 1000))
            seconds, gap = time.perf_counter() - began, found.ppf(0.95) / quantile - 1
            print(
                f"| {kind} | {tree} | {found.details['states']:,} | {seconds:.2f} "
                f"| {simulated:.1f} | {samples:,} | {seconds / simulated:.3f} | {gap:+.1%} |",
                flush=True,
            )
            close &= abs(gap) < 0.1
    print("\nThe simulation's seconds are scaled up from the samples timed.")
    return close


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=50, help="for each row; 0 skips the survey")
    parser.add_argument(
        "--share", type=float, default=0.02, help="of the cycles to simulate; 0 skips the race"
    )
    options = parser.parse_args()
    accurate = survey(options.networks) if options.networks else True
    close = race(options.share) if options.share else True
    if not (accurate and close):
        raise SystemExit("Bayesian expansion is further from the reference than its target allows")


if __name__ == "__main__":
    main()
