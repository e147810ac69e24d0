"""The commands' options. Each has the name of its keyword in the Python API, and its default."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import click

from sojourn.cli.flags import FLAGS

_GROUPS = (
    "Question",
    "Timings in a network",
    "Method",
    "Linear solves",
    "SLURM",
    "Output",
    "Running",
)
"""The headings of `--help` after the common options, in order."""


class Option(click.Option):
    """An option that belongs to one of the groups of `--help`."""

    def __init__(self, group: str, names: str, metavar: str | None, text: str, **settings: Any):
        """`names` holds the flags, then the keyword if that differs. A switch has no `metavar`."""
        kind: dict[str, Any] = {"metavar": metavar} if metavar else {"is_flag": True}
        super().__init__(names.split(), help=text, show_default=True, **kind, **settings)
        self.group = group
        # This file's options come first, so sbatch's -p never stands for the keyword `partition`.
        FLAGS.setdefault(str(self.name), self.opts[0])


class Command(click.Command):
    """A command whose `--help` lists its `common` flags first, and then the rest by group."""

    def __init__(self, *arguments: Any, common: Sequence[str] = (), **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self._common = common

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write each option once, under its heading."""
        options = {p.opts[0]: p for p in self.params if isinstance(p, Option)}
        sections = {"Common options": [options.pop(flag) for flag in self._common]}
        sections |= {name: [o for o in options.values() if o.group == name] for name in _GROUPS}
        for heading, listed in sections.items():
            if rows := [row for option in listed if (row := option.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)


question, timing, method, solving, batch, output, running = (partial(Option, g) for g in _GROUPS)


def methods(names: Iterable[str]) -> Option:
    """Return a `--method` option whose help lists these names."""
    *others, last = names
    return method("--method", "NAME", f"{', '.join(others)} or {last}.", default="auto")


CONSTANTS = question("--const constants", "A=1,B=2", "Values of constants.", multiple=True)
SOURCE = question("--source", "EXPR", "Where to start; by default the initial state.")
TARGET = question("--target", "EXPR", "Where the passage ends: a condition or a label.")
WEIGHTS = question("--weights", "KIND", "How to weight several sources: time, jump or entry.")
TIMES = question("--times", "TIMES", "START:STOP:STEP, with STOP included, or T1,T2,..")
MEASURES = question(
    "--measure measures", "EXPR", "An expression of the state; may be repeated.", multiple=True
)
BY_STATE = question("--by-state", None, "Give the probability of every state.")
PASSAGE = [
    SOURCE,
    TARGET,
    question("--avoid", "EXPR", "States that a path may not enter on its way."),
    WEIGHTS,
    question("--start-counts", None, "A start in a target has arrived at once, as in PRISM."),
    timing("--cycle", "STATION", "Time a job from one arrival here to its next."),
    timing("--response", "STATION", "Time one visit to this station."),
    timing("--interdeparture", "STATION", "Time the gap between departures here."),
    timing("--waiting", "STATION", "Time a job's wait here, until its service starts."),
    timing("--between", "A,B", "Time a job from its arrival at A to its departure from B."),
    timing("--end-to-end", None, "Time a job from entering the network to leaving it."),
    timing("--class job_class", "NAME", "Time only the jobs of this class."),
    TIMES,
    question("--quantiles", "P1,P2,..", "Probabilities, such as 0.95,0.999."),
    question("--moments", "K", "Give the first K raw moments.", type=int),
]
TOLERANCE = method("--tolerance", "E", "The error to stay within; 1e-10 by default.", type=float)
STORAGE = method("--storage", "FORM", "Keep the chain as: auto, arcs or blocks.", default="auto")
LUMP = method("--lump", "WHEN", "Merge equivalent states: auto, always or never.", default="auto")
SIMULATION = [
    method("--samples", "COUNT", "Paths to simulate.", default=100_000),
    method("--seed", "NUMBER", "Seed of the simulation.", default=0),
]
TREE = method("--tree", "TREE", "For be: chow-liu, entropy, child-entropy, or a>b,a>c.")
DAG = [
    method("--dag", "DAG", "For qpf: auto, product, or edges such as a>b,a>c+d.", default="auto"),
    method("--dimension", "COUNT", "For qpf: the most stations in one marginal.", type=int),
]
LINEAR_SOLVER = [
    solving("--linear-solver", "NAME", "auto, direct, krylov or petsc.", default="auto"),
    solving("--max-iterations", "COUNT", "Give up a linear solve after so many.", type=int),
    solving("--petsc-options", "TEXT", "Passed to PETSc, such as '-ksp_type gmres'."),
]
JSON = output("--json as_json", None, "Print JSON instead of the summary.")
VERBOSE = output("--verbose", None, "Also show the solver's details, and each stage's time.")
OUTPUT = output("--output", "FILE", "Write the result to a .csv, .json or .h5 file.")
PLOT = output("--plot", "FILE", "Draw the result in a .png, .pdf or .svg file.")
LOG = output("--log", None, "Give the plot logarithmic axes, to read small probabilities.")
SWEEP = [
    question(
        "--vary",
        "NAME=VALUES",
        "Sweep a constant over V1,V2,.. or START:STOP:STEP; may be repeated.",
        multiple=True,
    ),
    PLOT,
    LOG,
]
GOAL = [
    question("--vary", "NAME=LOW:HIGH", "The constant to size.", multiple=True, required=True),
    question("--quantiles", "P", "The share that must arrive, such as 0.99.", required=True),
    question("--within", "T", "The time by which it must arrive.", required=True),
]
GROUP_SIZE = running(
    "--group-size", "COUNT", "For euler and laguerre: ranks to a matrix.", type=int
)
DRY_RUN = running("--dry-run", None, "Only check the question; give its states, memory and method.")
RANKS = running("-n --ranks", "COUNT", "Launch this many MPI ranks.", type=int)
MAX_STATES = running("--max-states", "COUNT", "Give up on a chain of more states.", type=int)
PARTITION = running(
    "--partition", "NAME", "auto, stripes, metis, hypergraph or random.", default="auto"
)
CHECKPOINT = [
    running("--checkpoint", "DIR", "Save work here, and resume from it."),
    running("--checkpoint-interval", "SECONDS", "Time between saves.", type=float, default=600),
]
