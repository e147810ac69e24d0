"""What the speed benchmarks share: their cases, and timing a whole process."""

import argparse
import compileall
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

HERE = Path(__file__).resolve().parent
ROOT, BIN = HERE.parent, Path(sys.executable).parent
TREE_SM = ROOT / "examples" / "tree.sm"
Report = dict[str, Any]

WATCH_SECONDS = 0.05
"""The least time between two looks at a job's memory."""
WATCH_SHARE = 0.03
"""The most of one core that those looks may take."""
COMPILING = "compiling kernels"
"""What a run of any release says if the kernel cache lacks something."""


def model_path(name: str, models: Path) -> Path:
    """Find a model among the examples and our own, or else among the public `models`."""
    ours = (folder / name for folder in (TREE_SM.parent, HERE / "models"))
    return next(filter(Path.exists, ours), models / name)


class Case(NamedTuple):
    model: str
    constants: str
    target: str
    time: float
    cdf: float | None = None
    """The published value, if there is one."""
    storms_way: str = "plain"
    """The quicker of Storm's two ways: "plain", or "bisimulation" to minimise the chain first."""

    @property
    def name(self) -> str:
        return f"{Path(self.model).name} {self.constants}".strip()

    def path(self, models: Path) -> Path:
        return model_path(self.model, models)

    def question(self, models: Path) -> list[object]:
        """Return the arguments of a curve of 100 points."""
        step = self.time / 100
        sets = ["--const", self.constants, "--target", self.target]
        return ["passage", self.path(models), *sets, "--times", f"{step}:{self.time}:{step}"]


class Ratio(NamedTuple):
    measure: str
    figure: float


CASES = [
    Case("tree.sm", "N=27", '"finish"', 40, 0.9999999541),
    Case("kanban.sm", "t=5", "z4=t", 30, 0.0041887380),
    Case("cluster.sm", "N=256", '!"minimum"', 100, 0.0000552390, "bisimulation"),
    Case("tandem.sm", "c=1023", "sc=c", 0.25, 0.4985446314),
    Case("fms.sm", "n=7", "P12s=1", 20, 0.5539757048),
    Case("poll16.sm", "", "s=16 & a=1", 4, 0.1686893276, "bisimulation"),
    Case("../qcomp/majority.prism", "", "EE>40 & CC<20", 2100, 0.05429919316, "bisimulation"),
    Case("cluster.sm", "N=128", '!"minimum"', 2000, 0.001072402534, "bisimulation"),
    Case("embedded.sm", "MAX_COUNT=8", '"down"', 2592000, 0.7976660638, "bisimulation"),
]
OWN_CASES = [
    Case("cascade.sm", "N=50", "product>=25", 500),
    Case("servers.sm", "", '"overloaded"', 200, storms_way="bisimulation"),
    Case("arrays.sm", "D=7", '"lost"', 1000, storms_way="bisimulation"),
]
LARGE_CASES = [
    "passage spool.sm --const SIZE=100000 --target full --times 0.3:30:0.3",
    "transient plant.sm --const K=32 --measure a+b+c --times 1:20:1",
    """check pool.sm --const K=11 --property 'P=? [ F<=10 "swamped" ]' """,
    "passage pathway.sm --const N=36 --target dimer=N --times 0.3:30:0.3",
    "steady sharing.sm --const N=33 --measure flows",
    "passage shortest.sm --const K=21 --target full --times 0.5:50:0.5",
    "passage line.sm --const K=19 --target jammed --moments 1",
    "passage station.sm --const N=7 --target blackout --times 0.6:60:0.6",
    "passage scramble.sm --const P=1777 --target collision --times 0.02:2:0.02",
    "passage clinic.mod --const K=16 --target 'ward==K && urgent==K' --times 0.5:50:0.5",
    "passage assembly.pnpro --const N=24 --target stock=N --times 0.6:60:0.6",
    "transient shops.toml --const population=27 --measure packing --times 1:20:1",
    "passage tree.sm --const N=27 --target finish --times 0.4:40:0.4",
    "passage kanban.sm --const t=6 --target z4=t --times 0.3:30:0.3",
    "passage fms.sm --const n=8 --target P12s=1 --times 0.2:20:0.2",
    "passage tandem.sm --const c=2047 --target sc=c --times 0.0025:0.25:0.0025",
    """transient cluster.sm --const N=384 --measure '"premium"' --times 0.1:10:0.1""",
    "passage ../qcomp/philosophers.16.PNPRO --target deadlock --times 0.01:1:0.01",
]
"""Commands that need over 3 million states. The last three need only a region, or a symmetry."""


def present(cases: Sequence[Case], models: Path) -> list[Case]:
    for case in cases:
        if not case.path(models).exists():
            print(f"Left out: there is no {case.path(models)}.\n")
    return [case for case in cases if case.path(models).exists()]


def peak_pss(job: psutil.Process, ended: threading.Event) -> int:
    """Watch a job until it has ended, and return the most bytes that its processes were seen with.

    This is their proportional set size (PSS), in which a shared page counts once. Reading it walks
    the page tables, so it is read only if the resident size has moved, and is above the peak.
    """
    peak, last_read, pause = 0, 0, WATCH_SECONDS
    while not ended.wait(pause):
        began = time.thread_time()
        with suppress(psutil.Error):  # a process may end at any moment
            processes = [job, *job.children(recursive=True)]
            resident = sum(process.memory_info().rss for process in processes)
            if resident > peak and abs(resident - last_read) > 0.01 * resident:
                peak = max(peak, sum(process.memory_full_info().pss for process in processes))
                last_read = resident
        pause = max(WATCH_SECONDS, (time.thread_time() - began) / WATCH_SHARE)
    return peak


class Finished(NamedTuple):
    """What a process left: a status of None if it was ended for passing its limit."""

    status: int | None
    output: str
    errors: str
    wall: float
    pss_bytes: int


def finished(command: Sequence[object], limit: float | None = None, **environment: str) -> Finished:
    """Run a whole process for at most `limit` seconds, and exit if it fails without a limit."""
    words, pipe, ended = list(map(str, command)), subprocess.PIPE, threading.Event()
    began = time.perf_counter()
    job = psutil.Popen(words, stdout=pipe, stderr=pipe, text=True, env=os.environ | environment)
    with job, ThreadPoolExecutor() as watcher:
        peak = watcher.submit(peak_pss, job, ended)
        try:
            output, errors = job.communicate(timeout=limit)
            wall = time.perf_counter() - began
        except subprocess.TimeoutExpired:
            for process in [*job.children(recursive=True), job]:
                with suppress(psutil.Error):
                    process.kill()
            return Finished(None, "", "", np.inf, 0)
        finally:
            ended.set()
    if job.returncode and (job.returncode != 3 or limit is None):  # a forced method may refuse
        sys.exit(f"{words} failed:\n{output}{errors}")
    return Finished(job.returncode, output, errors, wall, peak.result())


def timed(*command: object, limit: float | None = None, **environment: str) -> Report:
    """Run a whole process, and return the JSON that it prints last, with its time and memory.

    One that passes its `limit` of seconds is ended, and its report holds only an infinite time.
    """
    done = finished(command, limit, **environment)
    if done.status != 0:
        return {"wall": np.inf}
    seen = {"wall": done.wall, "pss_bytes": done.pss_bytes}
    return json.loads(done.output.splitlines()[-1]) | seen | {"cold": COMPILING in done.errors}


def sojourn(ranks: int, *arguments: object, **options: Any) -> Report:
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    return timed(*launcher, sys.executable, "-P", "-m", "sojourn", *arguments, "--json", **options)


def median_run(ranks: int, *arguments: object, repeats: int = 1, **options: Any) -> Report:
    """Return the median of so many runs. The first is done again if it had to compile kernels."""
    runs = [sojourn(ranks, *arguments, **options) for _ in range(repeats)]
    if runs[0].get("cold"):
        runs[0] = sojourn(ranks, *arguments, **options)
    return sorted(runs, key=lambda run: run["wall"])[(repeats - 1) // 2]


def agree(found: Any, expected: Any, tolerance: float) -> float:
    error = float(np.abs(np.subtract(found, expected)).max())
    if not error <= tolerance:
        sys.exit(f"wrong answer: off by {error:.1e}, where {tolerance:g} is allowed")
    return error


def stages(run: Report) -> str:
    spent = run["seconds"].items()
    return ", ".join(f"{name} {seconds:.1f}" for name, seconds in spent if seconds >= 0.05)


def megabytes(run: Report) -> str:
    """Write a run's PSS, and in brackets the sum of its ranks' own peaks."""
    return f"{run['pss_bytes'] / 1e6:,.0f} ({run['peak_bytes'] / 1e6:,.0f})"


def print_table(header: str, rows: Sequence[Sequence[object]]) -> None:
    columns = header.split(" | ")
    lines = [columns, ["---"] * len(columns), *rows]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n", flush=True)


def print_ratios(ratios: Iterable[Ratio]) -> None:
    print_table("Measure | Figure", [(measure, f"{figure:.3g}") for measure, figure in ratios])


def parser_of(description: str | None) -> argparse.ArgumentParser:
    """Return a parser of the folder of models, to which a script may add options of its own."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    default = ROOT.parent / "shared/outside/prism-benchmarks"
    parser.add_argument("--models", type=Path, default=default, metavar="DIR")
    return parser


def options(parser: argparse.ArgumentParser, sections: Sequence[str]) -> argparse.Namespace:
    """Read the command line, and prepare for timing."""
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()}")
    given.sections = given.sections or sections
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    write_bytecode(ROOT)
    return given


def write_bytecode(checkout: Path) -> None:
    """Do what installing does. Under PYTHONDONTWRITEBYTECODE every run would parse the source."""
    for package in (checkout / "sojourn").iterdir():  # some are links, which are not followed
        compileall.compile_dir(package, quiet=2)
    compileall.compile_dir(checkout / "sojourn", maxlevels=0, quiet=2)
