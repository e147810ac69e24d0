"""What the speed benchmarks share: their cases, and timing a whole process."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

HERE = Path(__file__).resolve().parent
ROOT, BIN = HERE.parent, Path(sys.executable).parent
TREE_SM = ROOT / "examples" / "tree.sm"
Report = dict[str, Any]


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
    Case("cluster.sm", "N=256", '!"minimum"', 100, 0.0000552390),
    Case("tandem.sm", "c=1023", "sc=c", 0.25, 0.4985446314),
    Case("fms.sm", "n=7", "P12s=1", 20, 0.5539757048),
    Case("poll16.sm", "", "s=16 & a=1", 4, 0.1686893276),
    Case("../qcomp/majority.prism", "", "EE>40 & CC<20", 2100, 0.05429919316),
    Case("cluster.sm", "N=128", '!"minimum"', 2000, 0.001072402534),
    Case("embedded.sm", "MAX_COUNT=8", '"down"', 2592000, 0.7976660638),
]
OWN_CASES = [
    Case("cascade.sm", "N=50", "product>=25", 500),
    Case("servers.sm", "", '"overloaded"', 200),
    Case("arrays.sm", "D=7", '"lost"', 1000),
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
"""Commands on chains of over 3 million states, but for the philosophers' 1.3 million."""


def present(cases: Sequence[Case], models: Path) -> list[Case]:
    for case in cases:
        if not case.path(models).exists():
            print(f"Left out: there is no {case.path(models)}.\n")
    return [case for case in cases if case.path(models).exists()]


def timed(*command: object, limit: float | None = None, **environment: str) -> Report:
    """Run a whole process, and return the JSON that it prints last, with its wall time.

    One that passes its `limit` of seconds is ended, and its report holds only an infinite time.
    """
    words, pipe, began = list(map(str, command)), subprocess.PIPE, time.perf_counter()
    with psutil.Popen(
        words, stdout=pipe, stderr=pipe, text=True, env=os.environ | environment
    ) as job:
        try:
            output, errors = job.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            for process in [*job.children(recursive=True), job]:
                with suppress(psutil.Error):
                    process.kill()
            return {"wall": np.inf}
    wall = time.perf_counter() - began
    if job.returncode == 3 and limit is not None:  # a method that was forced may refuse
        return {"wall": np.inf}
    if job.returncode:
        sys.exit(f"{words} failed:\n{output}{errors}")
    return json.loads(output.splitlines()[-1]) | {"wall": wall}


def sojourn(ranks: int, *arguments: object, **options: Any) -> Report:
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    return timed(*launcher, sys.executable, "-P", "-m", "sojourn", *arguments, "--json", **options)


def median_run(ranks: int, *arguments: object, repeats: int = 3, **options: Any) -> Report:
    """A run that has had to compile kernels is the slowest, and so does not count."""
    runs = [sojourn(ranks, *arguments, **options) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["wall"])[(repeats - 1) // 2]


def agree(found: Any, expected: Any, tolerance: float) -> float:
    error = float(np.abs(np.subtract(found, expected)).max())
    if not error <= tolerance:
        sys.exit(f"wrong answer: off by {error:.1e}, where {tolerance:g} is allowed")
    return error


def print_table(header: str, rows: Sequence[Sequence[object]]) -> None:
    columns = header.split(" | ")
    lines = [columns, ["---"] * len(columns), *rows]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n", flush=True)


def options(description: str | None, sections: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    default = ROOT.parent / "shared/outside/prism-benchmarks"
    parser.add_argument("--models", type=Path, default=default)
    given = parser.parse_args()
    if unknown := set(given.sections) - set(sections):
        parser.error(f"there is no section {unknown.pop()}")
    given.sections = given.sections or sections
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    return given
