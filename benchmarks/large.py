"""Time and memory of chains of millions to a billion states. Every answer is checked.

    python benchmarks/large.py [--models DIR] [--reuse] [--probe FILE] [SECTION ...]

models    large models, against the last commit that stored every arc
cores     the curve of kanban.sm t=7, on 2 ranks against 1
steady    its proven long-run throughput
huge      its curve at t=8, against a program that was written for this one model
billion   its curve at t=10, which needs about 20 GB

DIR is as for speed.py. Memory is the peak PSS of all processes as seen from outside, with the sum
of the ranks' own `peak_bytes` in brackets. The first may miss a brief peak, and the second counts
a shared page once for each rank.
"""

import argparse
import math
import re
import shlex
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from peers import LAST_WITHOUT_BLOCKS, Peers, peer_parser
from runs import (
    LARGE_CASES,
    Ratio,
    Report,
    agree,
    finished,
    median_run,
    megabytes,
    model_path,
    options,
    print_ratios,
    print_table,
    sojourn,
    stages,
)

LARGE_STATES = 3_000_000
"""A model counts in the means if the peer generates more states."""
KANBAN_CURVE = ["--target", "z4=t", "--times", "0.25:30:0.25"]
KANBAN_CDF = {8: {20: 5.94349e-7, 30: 3.1093885e-5}, 10: {20: 2.348e-9, 30: 7.11629e-7}}
"""By the number of cards and the time, from the probe, which shares no code with Sojourn."""
PROBE_ERROR = 1.5e-12
"""Of those values, their rounding included."""
WARMING_CARDS = 5
"""A chain that is large enough to need the kernels of the huge ones, and takes seconds."""


def kanban_states(cards: int) -> int:
    return math.comb(cards + 3, 3) ** 2 * sum(math.comb(w + 2, 2) ** 2 for w in range(cards + 1))


def figures(run: Report) -> Iterator[tuple[object, float]]:
    """Yield the numbers that answer a question of any kind, each with its error."""
    if run.get("cdf"):
        yield run["cdf"], run["error_bound"]
    elif "moments" in run:
        yield from zip(run["moments"], run["moment_errors"], strict=True)
    for measure in run.get("measures", {}).values():
        yield measure["mean"], measure["error_bound"]
    for checked in run.get("properties", []):
        yield checked["value"], checked["error_bound"]


def agree_within_errors(run: Report, other: Report) -> None:
    pairs = list(zip(figures(run), figures(other), strict=True))
    if not pairs:
        sys.exit("there is no answer to check")
    for (found, error), (expected, other_error) in pairs:
        agree(found, expected, error + other_error)


def probe_run(probe: Path, cards: int, steps: int | None) -> Report:
    """Time the probe's curve on two threads.

    If it stops after `steps`, each of the others is taken to be as quick as the quickest.
    """

    def run(*arguments: object) -> tuple[Report, int, float]:
        done = finished([sys.executable, probe, *arguments], OMP_NUM_THREADS="2")
        (states,) = re.findall(r"([\d,]+) states under way", done.output)
        ((count, pace),) = re.findall(r"(\d+) steps in .* quickest ([\d.]+) ns", done.output)
        step_seconds = 1e-9 * float(pace) * int(states.replace(",", ""))
        return {"wall": done.wall, "pss_bytes": done.pss_bytes}, int(count), step_seconds

    _, needed, _ = run(1, 30)  # the number of steps is the same for any number of cards
    report, done, step_seconds = run(cards, 30, steps or needed)
    return report | {"wall": report["wall"] + (needed - done) * step_seconds}


class Suite:
    def __init__(self, given: argparse.Namespace) -> None:
        self.given, self.peers = given, Peers(given.reuse)

    def models(self) -> Iterator[Ratio]:
        rows, details, gains, large = [], [], [], []
        for command, model, *rest in map(shlex.split, LARGE_CASES):
            path = model_path(model, self.given.models)
            if not (path.exists() and re.search(self.given.only, model)):
                continue
            before = self.peers.commit(LAST_WITHOUT_BLOCKS, command, path, *rest)
            now = median_run(2, command, path, *rest, repeats=self.given.repeats)
            agree_within_errors(now, before)
            gain = before["wall"] / now["wall"]
            share, own_share = (now[key] / before[key] for key in ("pss_bytes", "peak_bytes"))
            gains.append(gain)
            if before["states"] > LARGE_STATES:
                large.append((gain, share, own_share))
            times = f"{before['wall']:.1f}", f"{now['wall']:.1f}", f"{gain:.2f}"
            memory = megabytes(before), megabytes(now), f"{share:.2f} ({own_share:.2f})"
            rows.append((path.name, command, *times, *memory))
            details.append((path.name, f"{now['states']:,}", now.get("storage"), stages(now)))
        if not rows:
            sys.exit(f"no model's name holds '{self.given.only}'")
        peer = LAST_WITHOUT_BLOCKS
        print_table(f"Model | Question | {peer}, s | s | Gain | {peer}, MB | MB | Share", rows)
        print_table("Model | States | Storage | Stages, s", details)
        yield Ratio(f"Times faster than {peer}, worst case", min(gains))
        if large:
            gain, share, own_share = map(statistics.geometric_mean, zip(*large, strict=True))
            yield Ratio(f"The geometric mean, over {LARGE_STATES:,} states", gain)
            yield Ratio("The share of its PSS there", share)
            yield Ratio("The share of its `peak_bytes` there", own_share)

    def _kanban(self, ranks: int, cards: int, command: str, *question: object) -> Report:
        """Answer one question about kanban.sm, and print what that took."""
        start = command, self.given.models / "kanban.sm", *question, "--const"
        sojourn(ranks, *start, f"t={WARMING_CARDS}")
        run = sojourn(ranks, *start, f"t={cards}")
        states = kanban_states(cards)
        run |= {"pss_each": run["pss_bytes"] / states, "peak_each": run["peak_bytes"] / states}
        row = f"{states:,}", ranks, f"{run['wall']:.1f}" + " (compiled)" * run["cold"]
        print_table(
            "kanban.sm | States | Ranks | s | MB | Stages, s",
            [(f"{command}, t={cards}", *row, megabytes(run), stages(run))],
        )
        return run

    def _kanban_curve(self, cards: int) -> Report:
        run = self._kanban(2, cards, "passage", *KANBAN_CURVE)
        for time, expected in KANBAN_CDF[cards].items():
            found = np.interp(time, run["times"], run["cdf"])
            print(f"F({time}) = {found:.9e} ± {run['error_bound']:.0e}\n")
            agree(found, expected, PROBE_ERROR + run["error_bound"])
        return run

    def cores(self) -> Iterator[Ratio]:
        one, two = (self._kanban(ranks, 7, "passage", *KANBAN_CURVE) for ranks in (1, 2))
        agree_within_errors(one, two)
        yield Ratio("kanban.sm t=7, 2 ranks against 1", one["wall"] / two["wall"])

    def steady(self) -> Iterator[Ratio]:
        """In the long run, as many parts pass the last synchronisation as come in."""
        measures = "--measure", "throughput(in)", "--measure", "throughput(s2)"
        run = self._kanban(2, 7, "steady", *measures)
        (entering, error), (leaving, other_error) = figures(run)
        print(f"The throughput is {entering:.12f} ± {error:.0e}\n")
        agree(entering, leaving, error + other_error)
        if run["error_is_estimate"]:
            sys.exit(f"the throughput is not proven: {run['warnings']}")
        yield from bytes_a_state("The throughput at t=7", run)

    def huge(self) -> Iterator[Ratio]:
        run = self._kanban_curve(8)
        yield from bytes_a_state("The curve at t=8", run)
        path, steps = self.given.probe, self.given.probe_steps
        if path and path.exists():
            probe = self.peers.kept((path, 8, steps), lambda: probe_run(path, 8, steps))
            print(f"The probe takes {probe['wall']:.1f} s and {probe['pss_bytes'] / 1e6:,.0f} MB\n")
            yield Ratio("Times faster than the probe on two threads", probe["wall"] / run["wall"])

    def billion(self) -> Iterator[Ratio]:
        yield from bytes_a_state("The curve at t=10", self._kanban_curve(10))


def bytes_a_state(name: str, run: Report) -> Iterator[Ratio]:
    yield Ratio(f"{name}: bytes a state, by PSS", run["pss_each"])
    yield Ratio("The same, by `peak_bytes`", run["peak_each"])


def main() -> None:
    parser = peer_parser(__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="of the names of `models`")
    parser.add_argument("--probe", type=Path, metavar="FILE", help="kanban_blocks.py, for `huge`")
    parser.add_argument("--probe-steps", type=int, metavar="N", help="time only so many of them")
    given = options(parser, ("models", "cores", "steady", "huge", "billion"))
    suite = Suite(given)
    print_ratios([ratio for name in given.sections for ratio in getattr(suite, name)()])


if __name__ == "__main__":
    main()
