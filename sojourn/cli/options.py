"""The commands' options. Each has the name of its keyword in the Python API, and its default."""

from collections.abc import Iterable
from typing import Any

import click

from sojourn.cli.flags import register

_PANELS = ("Question", "Method", "SLURM", "Output", "Running")


class Option(click.Option):
    """An option under a heading of `--help`."""

    def __init__(self, panel: str, names: str, metavar: str | None, text: str, **settings: Any):
        """`names` holds the flags, then the keyword if that differs. A switch has no `metavar`."""
        kind: dict[str, Any] = {"metavar": metavar} if metavar else {"is_flag": True}
        super().__init__(names.split(), help=text, show_default=True, **kind, **settings)
        self.panel = panel
        register(self)


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for panel in _PANELS:
            options = (p for p in self.params if isinstance(p, Option) and p.panel == panel)
            if rows := [row for option in options if (row := option.get_help_record(ctx))]:
                with formatter.section(panel):
                    formatter.write_dl(rows)


def question(names: str, metavar: str | None, text: str, **settings: Any) -> Option:
    return Option("Question", names, metavar, text, **settings)


def method(names: str, metavar: str | None, text: str, **settings: Any) -> Option:
    return Option("Method", names, metavar, text, **settings)


def output(names: str, metavar: str | None, text: str, **settings: Any) -> Option:
    return Option("Output", names, metavar, text, **settings)


def running(names: str, metavar: str | None, text: str, **settings: Any) -> Option:
    return Option("Running", names, metavar, text, **settings)


def methods(names: Iterable[str]) -> Option:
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
    question("--cycle", "STATION", "Time a job from one arrival here to its next."),
    question("--response", "STATION", "Time one visit to this station."),
    question("--interdeparture", "STATION", "Time the gap between departures here."),
    question("--waiting", "STATION", "Time a job's wait here, until its service starts."),
    question("--between", "A,B", "Time a job from its arrival at A to its departure from B."),
    question("--end-to-end", None, "Time a job from entering the network to leaving it."),
    question("--class job_class", "NAME", "Time only the jobs of this class."),
    TIMES,
    question("--quantiles", "P1,P2,..", "Probabilities, such as 0.95,0.999."),
    question("--moments", "K", "Give the first K raw moments.", type=int),
]
TOLERANCE = method("--tolerance", "E", "The error to stay within; 1e-10 by default.", type=float)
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
    method("--linear-solver", "NAME", "auto, direct, krylov or petsc.", default="auto"),
    method("--max-iterations", "COUNT", "Give up a linear solve after so many.", type=int),
    method("--petsc-options", "TEXT", "Passed to PETSc, such as '-ksp_type gmres'."),
]
JSON = output("--json as_json", None, "Print JSON instead of the summary.")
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
RANKS = running("-n --ranks", "COUNT", "Launch this many MPI ranks.", type=int)
MAX_STATES = running("--max-states", "COUNT", "Give up on a chain of more states.", type=int)
PARTITION = running(
    "--partition", "NAME", "auto, stripes, metis, hypergraph or random.", default="auto"
)
CHECKPOINT = [
    running("--checkpoint", "DIR", "Save work here, and resume from it."),
    running("--checkpoint-interval", "SECONDS", "Time between saves.", type=float, default=600),
]
