"""Bytes and messages per multiplication, measured on tree.sm in up to 1,024 parts.

    python benchmarks/cost_model.py [--jobs 10,13,16,20] [--partition metis]

Each measure is fitted as c n^a P^b, for n states in P parts. The fit is tried first without the
largest chain, to show how far it errs on a size that it has not seen.
"""

import argparse
from pathlib import Path

import numpy as np

import sojourn
from sojourn.cluster.comm import Comm
from sojourn.core.progress import Progress
from sojourn.partition.graph import graph_of
from sojourn.partition.methods import parts_of
from sojourn.partition.traffic import ENTRY_BYTES, traffic_of
from sojourn.statespace.generator.generate import generate

TREE = Path(__file__).resolve().parent.parent / "examples" / "tree.sm"
PARTS = (16, 64, 256, 1024)
MEASURES = ("halo bytes", "bytes into the busiest part", "messages")
HEADER = "| States | Parts | Halo, MB | Into the busiest part, kB | Messages |"


def measured(jobs: int, method: str) -> list[tuple[int, ...]]:
    """Return rows of states, parts and the three measures."""
    arcs = generate(Comm(), sojourn.load(TREE, {"N": jobs})).arcs
    graph, rows = graph_of(arcs), []
    for count in PARTS:
        parts = parts_of(graph, count, method, Progress())
        traffic = traffic_of(graph, parts, count)
        readers = np.repeat(parts, np.diff(arcs.starts))
        remote = readers != parts[arcs.sources]
        needs = np.sort(arcs.sources[remote].astype(np.int64) * count + readers[remote])
        assert ENTRY_BYTES * (1 + np.count_nonzero(np.diff(needs))) == traffic.halo_bytes
        busiest = ENTRY_BYTES * int(traffic.received.max())
        rows.append((arcs.rows, count, traffic.halo_bytes, busiest, traffic.messages))
        print(f"{line(*rows[-1])} {traffic.imbalance:.3f} |", flush=True)
    return rows


def line(states: float, parts: float, halo: float, busiest: float, messages: float) -> str:
    cells = f"{halo / 1e6:,.2f} | {busiest / 1e3:,.0f} | {messages:,.0f}"
    return f"| {states:,.0f} | {parts:,.0f} | {cells} |"


def terms(rows: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(rows)), np.log(rows[:, :2])])


def fitted(rows: np.ndarray) -> np.ndarray:
    """Return log c, a and b, with a column for each measure."""
    return np.linalg.lstsq(terms(rows), np.log(rows[:, 2:]))[0]


def worst_errors(fit: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.abs(np.exp(terms(rows) @ fit) / rows[:, 2:] - 1).max(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", default="10,13,16,20", help="three or more values of N")
    parser.add_argument("--partition", default="metis", choices=("metis", "stripes", "hypergraph"))
    options = parser.parse_args()
    sizes = sorted({int(word) for word in options.jobs.split(",")})
    if len(sizes) < 3:
        parser.error("--jobs needs three or more values")

    print(f"Measured, by {options.partition}\n\n{HEADER} Imbalance |\n|{'---|' * 6}")
    rows = np.array([row for jobs in sizes for row in measured(jobs, options.partition)], float)
    fit, largest = fitted(rows), rows[:, 0] == rows[-1, 0]
    errors = worst_errors(fit, rows), worst_errors(fitted(rows[~largest]), rows[largest])
    print("\n| Measure | Fit | Worst error | Worst on the largest chain, if left out |")
    print("|---|---|---|---|")
    for name, (scale, a, b), seen, unseen in zip(MEASURES, fit.T, *errors, strict=True):
        print(f"| {name} | {np.exp(scale):.3g} n^{a:.3f} P^{b:.3f} | {seen:.0%} | {unseen:.0%} |")


if __name__ == "__main__":
    main()
