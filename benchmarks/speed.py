"""Speed and memory, each as a ratio to a peer in the same run. Every answer is checked.

    python benchmarks/speed.py [--models DIR] [--repeats N] [--reuse] [SECTION ...]

DIR holds kanban.sm, cluster.sm, tandem.sm, fms.sm, poll16.sm and embedded.sm of the PRISM benchmark
suite, and DIR/../qcomp holds majority.prism of the Quantitative Verification Benchmark Set.
Run it on a quiet machine. The tables go to standard output, and a plot to build/speed.png.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from peers import FIRST_RELEASE, LAST_WITHOUT_BLOCKS, Peers, checked_out, peer_parser
from runs import (
    CASES,
    HERE,
    OWN_CASES,
    ROOT,
    TREE_SM,
    Case,
    Ratio,
    Report,
    agree,
    median_run,
    megabytes,
    options,
    present,
    print_ratios,
    print_table,
    sojourn,
    stages,
    timed,
)

TREE_TOML = ROOT / "examples" / "tree.toml"
PAPERS_JOB = ["--source", "start", "--target", "finish", "--times", "0:40:0.1"]
BARE_SCRIPT = """import numba
@numba.njit(cache=True)
def f(x):
    return x + 1
f(1)
print({})
"""


def wall_times(storm: Report, *ours: Report) -> list[str]:
    ratios = (f"{run['wall']:.1f} ({storm['wall'] / run['wall']:.1f}x)" for run in ours)
    return [f"{storm['wall']:.1f}" + "*" * (storm["way"] != "plain"), *ratios]


class Suite:
    def __init__(self, given: argparse.Namespace, scratch: Path) -> None:
        self.models, self.repeats, self.scratch = given.models, given.repeats, scratch
        self.peers = Peers(given.reuse)

    def _against_storm(self, cases: Sequence[Case]) -> dict[str, list[Report]]:
        """Return Storm's run, and ours on 1 and 2 ranks."""
        runs, rows, details = {}, [], []
        for case in present(cases, self.models):
            storm = self.peers.storm(case, self.models)
            question = case.question(self.models)
            one, two = (median_run(ranks, *question, repeats=self.repeats) for ranks in (1, 2))
            agree([one["cdf"][-1], two["cdf"][-1]], storm["cdf"], 1e-6)
            agree(one["cdf"], two["cdf"], one["error_bound"] + two["error_bound"])
            agree(two["cdf"][-1], case.cdf or one["cdf"][-1], 1e-9 + two["error_bound"])
            runs[case.name] = [storm, one, two]
            rows.append((case.name, *wall_times(storm, one, two), *map(megabytes, (storm, two))))
            counts = storm["states"], two["states"], two["lumped_states"] or two["states_solved"]
            details.append(
                (
                    case.name,
                    *(f"{n:,}" for n in counts),
                    two["method"],
                    two.get("storage", "arcs"),
                    stages(two),
                )
            )
        print_table("Case | Storm, s | 1 rank, s | 2 ranks, s | Storm, MB | 2 ranks, MB", rows)
        print("* With bisimulation.\n")
        print_table(
            "Case | Storm's states | Generated | Solved | Method | Storage | Stages, s", details
        )
        return runs

    def cases(self) -> Iterator[Ratio]:
        runs = self._against_storm(CASES)
        plot_cases(list(runs), list(runs.values()))
        yield from leads("The public cases", runs)

    def own(self) -> Iterator[Ratio]:
        yield from leads("Our stiff and symmetric models", self._against_storm(OWN_CASES))

    def multiplication(self) -> Iterator[Ratio]:
        rows, gains = [], {"arcs": [], "blocks": []}
        for case in present(CASES, self.models):
            question = case.path(self.models), case.constants, case.target
            run = timed(sys.executable, HERE / "multiplication.py", *question)
            paces = {name: 1e9 * spent / run["entries"] for name, spent in run["seconds"].items()}
            for storage, found in gains.items():
                found.append(paces["scipy"] / paces[storage])
            cells = (f"{paces[n]:.2f}" if n in paces else "" for n in (*gains, "scipy", "petsc"))
            rows.append((case.name, f"{run['states']:,}", *cells))
        print_table("Case | States | Arcs, ns an entry | Blocks | SciPy | PETSc", rows)
        for storage, found in gains.items():
            yield Ratio(f"Multiplication by {storage}, least times faster than SciPy", min(found))

    def paper(self) -> Iterator[Ratio]:
        lumped = ["passage", TREE_SM, "--const", "N=27", *PAPERS_JOB]
        whole = [*lumped, "--lump", "never"]
        runs = {
            "2 ranks": median_run(2, *lumped, repeats=self.repeats),
            f"2 ranks, {LAST_WITHOUT_BLOCKS}": self.peers.commit(LAST_WITHOUT_BLOCKS, *lumped),
            "1 rank, no lumping": median_run(1, *whole, repeats=self.repeats),
            "2 ranks, no lumping": median_run(2, *whole, repeats=self.repeats),
            f"2 ranks, {FIRST_RELEASE}": self.peers.commit(FIRST_RELEASE, *lumped),
        }
        exact, rows = closed_form(27), []
        for label, run in runs.items():
            error = max(agree(run[curve], exact[curve], 1e-8) for curve in ("pdf", "cdf"))
            rows.append((label, f"{run['wall']:.1f}", megabytes(run), f"{error:.0e}", stages(run)))
        print_table("The paper's job | s | MB | Error | Stages, s", rows)
        now, before, on_one, on_two, first = (run["wall"] for run in runs.values())
        yield Ratio(f"The paper's job, times faster than {LAST_WITHOUT_BLOCKS}", before / now)
        yield Ratio(f"Without lumping, times faster than {FIRST_RELEASE}", first / on_two)
        yield Ratio("Without lumping, 2 ranks against 1", on_one / on_two)

    def cold(self) -> Iterator[Ratio]:
        """The job of `make demo`, with an empty kernel cache."""
        question, rows = ["passage", TREE_SM, "--const", "N=15", *PAPERS_JOB[:-1]], []
        question += ["0:20:0.1", "--moments", 1]
        for ranks in (1, 2):
            walls = []
            for release in ({}, checked_out(FIRST_RELEASE)):
                cache = {"SOJOURN_CACHE": tempfile.mkdtemp(dir=self.scratch)}
                run = sojourn(ranks, *question, **release | cache)
                agree(run["moments"][0], 5.15780293567604, 1e-8)
                walls.append(run["wall"])
            rows.append((ranks, *(f"{wall:.1f}" for wall in walls)))
            yield Ratio(f"A first run on {ranks}, over the first release's", walls[0] / walls[1])
        print_table("Ranks | A first run, s | The first release, s", rows)

    def commands(self) -> Iterator[Ratio]:
        """A ring of 4,000 states, with one command for each."""
        ring = self.scratch / "ring.sm"
        moves = "".join(f"[] x={k} -> {1 + k % 7} : (x'={(k + 1) % 4000});\n" for k in range(4000))
        ring.write_text(f"ctmc\nmodule ring\nx : [0..3999];\n{moves}endmodule\n")
        storm = self.peers.storm(Case(ring.name, "", "x=3999", 1500), self.scratch)
        ours = median_run(1, "passage", ring, "--target", "x=3999", "--times", 1500)
        agree(ours["cdf"][-1], storm["cdf"], 1e-6)
        print_table("4,000 commands | Storm, s | 1 rank, s", [("ring", *wall_times(storm, ours))])
        yield Ratio("4,000 commands, times faster than Storm", storm["wall"] / ours["wall"])

    def start(self) -> Iterator[Ratio]:
        question = ["passage", TREE_SM, "--const", "N=6", *PAPERS_JOB]
        script = self.scratch / "bare.py"
        script.write_text(BARE_SCRIPT)
        pairs = [(timed(sys.executable, script), sojourn(1, *question)) for _ in range(12)][1:]
        agree(pairs[0][1]["cdf"], closed_form(6)["cdf"], 1e-10)
        bare, ours = (statistics.median(pair[k]["wall"] for pair in pairs) for k in (0, 1))
        print_table(
            "Whole process | s",
            [
                ("one cached numba function", f"{bare:.2f}"),
                ("the paper's job, 5,544 states", f"{ours:.2f}"),
            ],
        )
        yield Ratio("5,544 states, over a script that calls one cached numba function", ours / bare)


def leads(name: str, runs: dict[str, list[Report]]) -> Iterator[Ratio]:
    ratios = [storm["wall"] / two["wall"] for storm, _, two in runs.values()]
    mean = statistics.geometric_mean(ratios)
    yield Ratio(f"{name}: times faster than Storm on 2 ranks, geometric mean", mean)
    yield Ratio("The same, worst case", min(ratios))
    if long := [
        storm["wall"] / two["wall"] for storm, _, two in runs.values() if storm["wall"] > 1
    ]:
        yield Ratio("The mean where Storm takes over a second", statistics.geometric_mean(long))


def closed_form(jobs: int) -> Report:
    question = ["--cycle", "q1", "--const", f"population={jobs}", "--times", "0:40:0.1"]
    return sojourn(1, "passage", TREE_TOML, *question, "--method", "exact")


def plot_cases(names: Sequence[str], runs: Sequence[Sequence[Report]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5), layout="constrained")
    panels = (("wall", 1, "seconds, whole process"), ("pss_bytes", 1e6, "peak MB, over all ranks"))
    labels = ("Storm, one point", "Sojourn, 100 points, 1 rank", "Sojourn, 100 points, 2 ranks")
    for axes, (key, unit, title) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        for k, (label, colour) in enumerate(zip(labels, ("0.65", "C9", "C0"), strict=True)):
            values = [run[k][key] / unit for run in runs]
            bars = axes.barh(
                np.arange(len(runs)) + 0.28 * k, values, 0.28, label=label, color=colour
            )
            axes.bar_label(bars, fmt="%.1f" if unit == 1 else "%.0f", padding=2, fontsize=8)
        axes.set(xlabel=title, yticks=np.arange(len(runs)) + 0.28, yticklabels=names)
        axes.spines[["top", "right"]].set_visible(False)
    axes.invert_yaxis()
    figure.legend(
        *axes.get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=3
    )
    (ROOT / "build").mkdir(exist_ok=True)
    figure.savefig(ROOT / "build" / "speed.png", dpi=110)


def main() -> None:
    sections = "cases", "own", "multiplication", "paper", "cold", "commands", "start"
    given = options(peer_parser(__doc__), sections)
    with tempfile.TemporaryDirectory() as scratch:
        suite = Suite(given, Path(scratch))
        ratios = [ratio for name in given.sections for ratio in getattr(suite, name)()]
    print_ratios(ratios)


if __name__ == "__main__":
    main()
