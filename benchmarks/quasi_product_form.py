"""Measure the quasi product form against the exact engine and against simulation."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import sojourn
from sojourn.solvers.quasi_product_form.transient import qpf_transient
from sojourn.statespace.languages.network.reader import read_network
from sojourn.statespace.model import Source
from sojourn.statespace.networks.network import Network

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
PARTIAL = ("server+fast,slow", "server+slow,fast", "server,fast+slow", "product")
LARGE = {
    "multipath, empty": ("multipath.toml", {}, "q1>q2,q1>q3,q2>q4,q2>q5,q4>q6"),
    "multipath, 10 jobs at q2 to q5": (
        "multipath.toml",
        {f"q{i}.initial": 10 for i in range(2, 6)},
        "q1>q2,q1>q3,q2>q4,q2>q5,q4>q6",
    ),
    "production, empty": ("production.toml", {}, "q1>q2,q2>q3,q2>q4,q4>q5,q4>q6"),
}
"""The file, the constants and the paper's DAG."""


def example(name: str, constants: dict[str, int]) -> Network:
    return read_network(Source("network", name, (EXAMPLES / name).read_text(), constants))


def reference(network: Network, times: np.ndarray, **options: Any) -> np.ndarray:
    """Return the engine's means and variances, by station and time."""
    measures = sojourn.transient(network, measures=network.names, times=times, **options).measures
    return np.array(
        [[measures[name][key] for name in network.names] for key in ("mean", "variance")]
    )


def approximation(network: Network, times: np.ndarray, dag: str) -> tuple[np.ndarray, int, float]:
    began = time.perf_counter()
    found = qpf_transient(network, times, dag=dag)
    curves = np.array([list(found.means.values()), list(found.variances.values())])
    return curves, found.details["equations"], time.perf_counter() - began


def central_server() -> None:
    print("central_server.toml: largest error at the server for t up to 50, against the engine.\n")
    print("| Jobs at the start | DAG | Equations | Mean | Variance | Seconds |")
    print("|---" * 6 + "|")
    times = np.linspace(0, 50, 101)
    for initial in (0, 5):
        network = example("central_server.toml", {"server.initial": initial})
        exact, errors = reference(network, times), {}
        for dag in ("auto", *PARTIAL):
            curves, equations, seconds = approximation(network, times, dag)
            mean, variance = errors[dag] = np.abs(curves - exact)[:, 0].max(axis=1)
            print(
                f"| {initial} | {dag} | {equations} | {mean:.4f} | {variance:.4f} | {seconds:.2f} |"
            )
        if not all((errors["auto"] < errors[dag]).all() for dag in PARTIAL):
            raise SystemExit("a partial product form is closer than the quasi product form")


def large_networks(samples: int) -> None:
    print("\n51^6 states: largest relative error at any station for t = 2, 4, .., 100, against")
    print(f"{samples:,} simulated runs, whose own noise is part of the figures.\n")
    print("| Network | DAG | Equations | Mean | Variance | Seconds | Simulation's seconds |")
    print("|---" * 7 + "|")
    times = np.arange(2.0, 101, 2)
    for label, (name, constants, published) in LARGE.items():
        network, began = example(name, constants), time.perf_counter()
        simulated = reference(network, times, method="simulation", samples=samples, seed=1)
        simulating = time.perf_counter() - began
        for title, dag in (("auto", "auto"), ("the paper's", published), ("product", "product")):
            curves, equations, seconds = approximation(network, times, dag)
            mean, variance = np.abs(curves / simulated - 1).max(axis=(1, 2))
            print(
                f"| {label} | {title} | {equations:,} | {mean:.1%} | {variance:.1%} "
                f"| {seconds:.2f} | {simulating:.1f} |",
                flush=True,
            )
            if dag == "auto" and mean > 0.05:
                raise SystemExit(f"{label}: a mean is more than 5% from the simulation's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500_000, help="simulated runs")
    samples = parser.parse_args().samples
    central_server()
    large_networks(samples)


if __name__ == "__main__":
    main()
