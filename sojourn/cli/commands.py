"""The commands. Those that take a model pass their options on to a function of the API."""

from functools import partial

import click

from sojourn.cli import options as o
from sojourn.cli.answer import answer
from sojourn.cli.doctor import doctor
from sojourn.cli.examples import examples
from sojourn.cli.slurm import slurm
from sojourn.core.version import __version__
from sojourn.engine.options import EVOLUTIONS
from sojourn.methods import MEANS, methods_for
from sojourn.statespace.readers import NETWORK, file_types

_FILES = {
    "MODEL": f"a file: {file_types()}",
    "NETWORK": f"a queueing network ({NETWORK.suffixes[0]}), or one of JMT",
}
_SHARED = o.CONSTANTS, o.JSON, o.VERBOSE, o.RANKS


class _InOrder(click.Group):
    """A group that lists its commands in the order of this file, not alphabetically."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_InOrder, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, message="sojourn %(version)s")
def program() -> None:
    """Passage times in very large Markov and semi-Markov chains.

    Exit status: 0 done, 2 bad input, 3 no convergence or a limit reached, 75 stopped but resumable.
    """


def _ask(
    name: str, file: str, text: str, common: str, *options: click.Parameter, function: str = ""
) -> None:
    """Add a command that calls the API's `function`, by default the one of its own name.

    `common` holds the flags that its help lists first, ahead of those that all questions have.
    """
    parameters = [click.Argument(["model"], metavar=file), *_SHARED, *options]
    callback, text = partial(answer, function or name), f"{text}\n\n{file} is {_FILES[file]}."
    first = [*common.split(), "--const", "--output", "--json", "-n"]
    program.add_command(
        o.Command(name, callback=callback, params=parameters, help=text, common=first)
    )


_ENGINE = (
    o.LUMP,
    o.STORAGE,
    o.TOLERANCE,
    *o.LINEAR_SOLVER,
    o.OUTPUT,
    o.MAX_STATES,
    o.PARTITION,
    *o.CHECKPOINT,
)
_PASSAGE_METHODS = o.methods(methods_for("passage")), *_ENGINE, *o.SIMULATION, o.TREE, o.GROUP_SIZE

_ask(
    "passage",
    "MODEL",
    "Find the distribution of the time to reach a target.",
    "--source --target --times --quantiles --plot",
    o.DRY_RUN,
    *o.PASSAGE,
    *_PASSAGE_METHODS,
    *o.SWEEP,
)
_ask(
    "size",
    "MODEL",
    "Find the value of a constant that just meets a goal for a passage time.",
    "--vary --quantiles --within --target",
    *o.GOAL,
    *(option for option in o.PASSAGE if option.name != "quantiles"),
    *_PASSAGE_METHODS,
    o.PLOT,
    o.LOG,
)
_ask(
    "explore",
    "MODEL",
    "Generate the chain, and count its states and transitions.",
    "--max-states",
    o.DRY_RUN,
    o.output("--output", "FILE", "Store the chain (.h5), or write the counts (.csv, .json)."),
    o.STORAGE,
    o.MAX_STATES,
    *o.CHECKPOINT,
)
_ask(
    "steady",
    "MODEL",
    "Find the long-run mean and variance of measures.",
    "--measure --by-state",
    o.DRY_RUN,
    o.MEASURES,
    o.BY_STATE,
    *_ENGINE,
    *o.SWEEP,
)
_ask(
    "transient",
    "MODEL",
    "Find the mean and variance of measures over time.",
    "--measure --times --plot",
    o.DRY_RUN,
    o.MEASURES,
    o.BY_STATE,
    o.TIMES,
    o.SOURCE,
    o.WEIGHTS,
    o.methods(methods_for("transient")),
    *_ENGINE,
    *o.SIMULATION,
    *o.DAG,
    *o.SWEEP,
)
_ask(
    "check",
    "MODEL",
    "Find the values of properties: those of a PRISM property file, or the model's own.",
    "--property --name",
    o.DRY_RUN,
    click.Argument(["property_file"], required=False),
    o.question("--property properties", "TEXT", "A property; may be repeated.", multiple=True),
    o.question(
        "--name names", "NAME", "Only this property of the file; may be repeated.", multiple=True
    ),
    o.methods(EVOLUTIONS),
    *_ENGINE,
    *o.SWEEP,
)
_ask(
    "means",
    "NETWORK",
    "Find a network's throughputs and mean queue lengths.",
    "--method",
    o.question("--admission-limit", "COUNT", "The most jobs inside the subnetwork.", type=int),
    o.methods(("auto", *MEANS)),
    o.method("--branching", "B", "For mom: auto, 0 (the original), 1 or all.", default="auto"),
    o.method("--delay", "STATION", "For decomposition: the delay server."),
    o.method(
        "--tolerance", "E", "For decomposition: the relative change to stop at.", default=1e-3
    ),
    o.OUTPUT,
    *o.SWEEP,
    o.running("--max-seconds", "SECONDS", "Refuse a longer run.", type=float, default=600),
)
_ask(
    "compare",
    "NETWORK",
    "Run every method that applies, and show them side by side.\n\n"
    "Ask about a passage, or about measures over time; with neither, mean values are compared.",
    "--quantiles --measure --times --plot",
    *o.PASSAGE,
    o.MEASURES,
    o.STORAGE,
    o.TOLERANCE,
    *o.SIMULATION,
    o.TREE,
    *o.DAG,
    o.OUTPUT,
    o.PLOT,
    o.LOG,
    o.running("--max-states", "COUNT", "Skip the engine above this.", default=10_000_000),
    o.PARTITION,
)
_ask(
    "partition",
    "MODEL",
    "Report what a multiplication on so many ranks would send.\n\n"
    "With --target, the matrix is that of the passage; without, that of the whole chain.",
    "--parts --partition --plot",
    o.question("--parts", "COUNT", "How many ranks to plan for.", type=int, required=True),
    o.SOURCE,
    o.TARGET,
    o.OUTPUT,
    o.PLOT,
    o.MAX_STATES,
    o.PARTITION,
    function="partition_report",
)
for command in (slurm, doctor, examples):
    program.add_command(command)
