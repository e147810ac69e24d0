"""Time the solvers of mean values as queues, classes and jobs grow, and survey the bounds.

Every answer is compared with the exact one. LINE (the package line-solver) is the peer.
"""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sojourn.core.errors import LimitError
from sojourn.solvers.mean_values.decomposition import decomposition_bounds
from sojourn.solvers.mean_values.result import Means
from sojourn.solvers.mean_values.solve import solve_means
from sojourn.statespace.languages.network.reader import network_from_dict, read_network
from sojourn.statespace.model import Source
from sojourn.statespace.networks.network import Network

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
SIZES = {
    "queues": [(2, 3, 20), (4, 3, 20), (8, 3, 20), (16, 3, 20)],
    "classes": [(3, 2, 10), (3, 4, 10), (3, 6, 10), (3, 8, 10)],
    "jobs": [(3, 3, 10), (3, 3, 30), (3, 3, 100), (3, 3, 300), (3, 3, 1000)],
    "both": [(4, 4, 5), (5, 5, 5), (6, 6, 5)],
}
"""Queues, classes, and jobs in each class."""
OURS: dict[str, dict[str, Any]] = {
    "MoM original": {"branching": 0},
    "MoM B=1": {"branching": 1},
    "MoM B=M": {"branching": "all"},
    "MVA": {"method": "mva"},
    "convolution": {"method": "convolution"},
    "auto": {},
}
PEERS = ("pfqn_comom", "pfqn_procomom", "pfqn_mva")


def random_network(queues: int, classes: int, jobs: int) -> Network:
    draw, names = np.random.default_rng([queues, classes]), [f"c{r}" for r in range(classes)]
    demands = draw.permutation(np.arange(1, 1000))[: queues * classes].reshape(queues, -1) / 1000
    stations = {
        f"q{k}": {"demand": dict(zip(names, row, strict=True))} for k, row in enumerate(demands)
    }
    think_time = dict(zip(names, draw.integers(1, 20, classes), strict=True))
    return network_from_dict(
        {"population": dict.fromkeys(names, jobs), "think_time": think_time, "stations": stations}
    )


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return run(), time.perf_counter() - began


def lengths(means: Means) -> np.ndarray:
    return np.array([list(row.values()) for row in means.queue_length.values()])


def run_peer(name: str, network: Network, exact: Means, patience: float) -> float | str:
    """Return the seconds that LINE took for the right answer, or why there are none."""
    try:
        from line_solver.api import pfqn
    except ImportError:
        return "not installed"
    demands = np.array([list(s.demand.values()) for s in network.stations])
    demands = np.repeat(demands, [s.copies for s in network.stations], axis=0)
    (queues, classes), population = demands.shape, np.array(list(network.population.values()))
    order = math.comb(queues + classes - 1, queues) * queues
    guess = {
        "pfqn_comom": network.jobs * 1e-9 * order**3,
        "pfqn_procomom": network.jobs**2 * queues * (1e-5 + 1e-8 * order**2) + 1e-9 * order**3,
        "pfqn_mva": 1e-5 * classes * np.prod(population + 1.0),
    }
    if guess[name] > patience:
        return "-"
    solve = functools.partial(
        getattr(pfqn, name), demands, population, np.array(list(network.think_time.values()))
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            found, seconds = timed(solve)
    except Exception as error:
        return f"raises {type(error).__name__}"
    if name == "pfqn_comom":
        error_size = abs(found - exact.exact.log_normalizing_constant)
    else:
        copies = np.array([station.copies for station in network.stations])
        wanted = np.repeat(lengths(exact).sum(axis=1) / copies, copies)
        totals = found[1] if name == "pfqn_procomom" else found[2].sum(axis=1)
        error_size = np.abs(totals / wanted - 1).max()
    return seconds if error_size < 1e-6 else f"wrong by {error_size:.0e}"


def compare(label: str, network: Network, patience: float) -> None:
    results: dict[str, tuple[Means, float]] = {}
    for name, options in OURS.items():
        try:
            limit = 600 if name == "auto" else patience
            results[name] = timed(
                functools.partial(solve_means, network, max_seconds=limit, **options)
            )
        except LimitError:
            continue
    auto, auto_seconds = results["auto"]
    exact = np.array([list(row.values()) for row in auto.exact.queue_length.values()], float)
    for name, (means, _) in results.items():
        if means.warnings or not np.allclose(lengths(means), exact, rtol=1e-10, atol=0):
            raise SystemExit(f"{name} is singular or wrong on {label}")
    cells = [f"{results[name][1]:.3f}" if name in results else "-" for name in OURS]
    cells[-1] += f" ({auto.details.get('form', auto.method)})"
    for name in PEERS:
        peer = run_peer(name, network, auto, patience)
        cells.append(peer if isinstance(peer, str) else f"{peer:.3f} ({peer / auto_seconds:.0f}x)")
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def survey_bounds(cases: int) -> None:
    print("\nDecomposition bounds at N = 300, on random subnetworks of 2 to 11 queues.\n")
    print("| Admitted | Cases | Enclosed | Mean points | Most points | Mean gap | Widest gap |")
    print("|---" * 7 + "|")
    draw = np.random.default_rng(1)
    for limit in (300, 100):
        points, gaps = [], []
        for _ in range(cases):
            demands = draw.uniform(0.05, 1, draw.integers(2, 12))
            think_time = 300 * demands.max() * draw.uniform(0.5, 2)
            queued, curve = np.zeros(len(demands)), {}
            for jobs in range(1, limit + 1):
                times = demands * (1 + queued)
                curve[jobs] = jobs / times.sum()
                queued = curve[jobs] * times
            found = decomposition_bounds(curve.__getitem__, 300, think_time, admission_limit=limit)
            ratios = [(300 - n) / think_time / curve[min(n + 1, limit)] for n in range(300)]
            weights = np.cumprod([1, *ratios])
            full = weights @ np.arange(301) / weights.sum()
            if (
                found.bounds is None
                or not found.bounds["jobs"][0] <= full <= found.bounds["jobs"][1]
            ):
                raise SystemExit(f"the bounds {found.bounds} miss {full}")
            points.append(len(found.points))
            gaps.append(np.ptp(found.bounds["jobs"]) / full)
        print(
            f"| {limit} | {cases} | {len(gaps)} | {np.mean(points):.1f} | {max(points)} "
            f"| {np.mean(gaps):.2%} | {max(gaps):.2%} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patience", type=float, default=3, help="skip runs of more seconds")
    patience = parser.parse_args().patience
    for options in OURS.values():  # load the kernels
        solve_means(random_network(2, 2, 2), **options)
    print("Seconds. A dash is a run estimated to be too long; x is the ratio to auto.\n")
    print(f"| Queues, classes, jobs per class | {' | '.join((*OURS, *PEERS))} |")
    print("|---" * (1 + len(OURS) + len(PEERS)) + "|")
    for sizes in SIZES.values():
        for size in sizes:
            compare(", ".join(map(str, size)), random_network(*size), patience)
    path = EXAMPLES / "multiclass.toml"
    compare(path.name, read_network(Source("network", path.name, path.read_text())), patience)
    survey_bounds(200)


if __name__ == "__main__":
    main()
