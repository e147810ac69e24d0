"""`sojourn slurm`: from a command line to a batch job."""

import hashlib
import itertools
import os
import re
import shlex
import shutil
import sys
from typing import Any

import click

from sojourn.cli import options as o
from sojourn.cli.proposals import proposed_options
from sojourn.cluster.comm import world
from sojourn.core.errors import InputError, suggestion
from sojourn.core.files import atomic_path

_COUNT = click.IntRange(min=1)
_FOR_SBATCH = [
    o.batch("-n --ntasks --ranks", "COUNT", "Ranks.", type=_COUNT),
    o.batch("-N --nodes", "COUNT", "Nodes.", type=_COUNT),
    o.batch("--ntasks-per-node", "COUNT", "Ranks on each node.", type=_COUNT),
    o.batch("-t --time", "H:MM:SS", "Limit of each run."),
    o.batch("--mem", "SIZE", "Memory of each node, such as 64G."),
    o.batch("--mem-per-cpu", "SIZE", "Memory of each rank."),
    o.batch("-p --partition", "NAME", "The queue."),
    o.batch("-A --account", "NAME", "Who pays."),
    o.batch("--qos", "NAME", "Quality of service."),
    o.batch("-J --job-name", "NAME", "Shown by squeue."),
]
"""The options that go into the batch script under their own names."""
_OWN = [
    o.batch("--log", "FILE", "The job's output; slurm-%j.out by default."),
    o.batch("--sbatch", "'--NAME=VALUE'", "Any other; may be repeated.", multiple=True),
    o.batch("--node-memory", "SIZE", "What a node has, to plan by; else --mem, or sinfo's figure."),
    o.batch("--no-dry-run", None, "Do not check the question, or propose memory and nodes."),
    o.running("--setup", "LINE", "Shell to run first, such as 'module load mpi'.", multiple=True),
    o.running("--launcher", "WORDS", "Start ranks so, such as 'srun --mpi=pmix'; else by mpiexec."),
    o.running("--signal-ahead", "SECONDS", "Time to save in; up to 300 by default.", type=int),
    o.running("--max-requeues", "COUNT", "Go back in the queue so often.", default=20),
    o.output("--output", "FILE", "Write the script here."),
    o.output("--submit", None, "Hand the script to sbatch."),
]
_COMMON = ("-n", "-N", "-t", "--mem", "--setup", "--output", "--submit")


@click.command(cls=o.Command, params=[*_FOR_SBATCH, *_OWN], common=_COMMON)
@click.argument("command", nargs=-1, required=True, metavar="-- COMMAND...")
def slurm(
    command: tuple[str, ...],
    log: str | None,
    sbatch: tuple[str, ...],
    node_memory: str | None,
    no_dry_run: bool,
    setup: tuple[str, ...],
    launcher: str | None,
    signal_ahead: int | None,
    max_requeues: int,
    output: str | None,
    submit: bool,
    **job: Any,
) -> None:
    """Write a SLURM script that resumes after its time limit.

    COMMAND is a command of Sojourn, or a program such as `python study.py`. A question gets a
    dry run first, from which the memory and the nodes are proposed unless they are given.
    """
    from sojourn.cluster import slurm as batch

    if world().size > 1:
        raise InputError("run `sojourn slurm` without a launcher; the job will start the ranks")
    if max_requeues < 0:
        raise InputError(f"--max-requeues must be 0 or more, not {max_requeues}")
    limit = batch.limit_seconds(job["time"]) if job["time"] else None
    warning = batch.warning_seconds(signal_ahead, limit)
    name, *arguments = command[1:] if command[0] == "sojourn" and command[1:] else command
    given = _parameters(name, arguments)
    if ranks := given and given.get("ranks"):
        if job["ntasks"] not in (None, ranks):
            raise InputError(
                f"the command has -n {ranks}, but the job {job['ntasks']} ranks; give one"
            )
        job["ntasks"] = ranks
    if output and os.path.realpath(output) == os.path.realpath((given or {}).get("model", "")):
        raise InputError(f"{output} is the model itself; write the script elsewhere")
    if given and "dry_run" in given and not no_dry_run:
        job |= proposed_options(name, given, job, sbatch, node_memory)
    if not (job["ntasks"] or job["nodes"] or job["ntasks_per_node"]):
        job["ntasks"] = 1
    line, resumable = _shell_line(name, arguments, given, launcher)
    job |= {"job_name": job["job_name"] or f"sojourn-{os.path.basename(name)}", "output": log}
    options = [_for_sbatch(key, value) for key, value in sorted(job.items()) if value]
    resumption = batch.Resumption(warning, max_requeues) if resumable else None
    script = batch.batch_script([*options, *sbatch], os.getcwd(), [*setup], line, resumption)
    if output:
        with atomic_path(output) as scratch:
            scratch.write_bytes(os.fsencode(script))
    if submit:
        answer, remarks = batch.submit(script)
        print(remarks, end="\n" * bool(remarks), file=sys.stderr)
        print(answer)
    elif not output:
        print(script, end="")


def _for_sbatch(key: str, value: Any) -> str:
    return f"--{key.replace('_', '-')}" + f"={value}" * (value is not True)


def _parameters(name: str, arguments: list[str]) -> dict[str, Any] | None:
    """Parse a command now, so that a slip is found before the queue. None is another program."""
    root: Any = click.get_current_context().find_root()
    known = [other for other in root.command.list_commands(root) if other != "slurm"]
    if name not in known:
        if name == "sojourn" or shutil.which(name) is None:
            hint = suggestion(name, known) or f"; use one of {', '.join(known)}"
            raise InputError(f"'{name}' is neither a command for a job nor a program{hint}")
        return None
    given = root.command.get_command(root, name).make_context(name, [*arguments], root).params
    if "model" in given and not os.path.exists(given["model"]):
        raise InputError(f"there is no file {given['model']}")
    return given


def _shell_line(
    name: str, arguments: list[str], given: dict[str, Any] | None, launcher: str | None
) -> tuple[str, bool]:
    """Return the line that runs the command on the job's ranks, and whether it can resume."""
    from sojourn.cluster.slurm import RANKS, TASK_FOLDER, shell_word
    from sojourn.cluster.spawn import SOJOURN, find_launcher

    try:
        start = [*map(shell_word, shlex.split(launcher or ""))]
    except ValueError as error:
        raise InputError(f"--launcher: {str(error).lower()}") from None
    if given is None:
        start = start or [*map(shell_word, find_launcher().words), "-n", RANKS]
        return " ".join([*start, *map(shell_word, [name, *arguments])]), True
    added = ["-n", RANKS] if not start and given.get("ranks", 1) is None else []
    if given.get("checkpoint", "") is None:
        folder = _checkpoint_folder(given["model"], [name, *arguments])
        arguments = ["--checkpoint", folder, *arguments]
    words = [*start, *map(shell_word, [*SOJOURN, name]), *added]
    for before, word in itertools.pairwise([name, *arguments]):
        is_folder = before == "--checkpoint" or word.startswith("--checkpoint=")
        words.append(shell_word(word) + TASK_FOLDER * is_folder)
    return " ".join(words), "checkpoint" in given


def _checkpoint_folder(model: str, command: list[str]) -> str:
    """Name a folder that the same question about the same file finds again, and no other does."""
    status = os.stat(model)
    digest = hashlib.sha256(ascii((command, status.st_size, status.st_mtime_ns)).encode())
    stem = re.sub(r"\W+", "_", os.path.splitext(os.path.basename(model))[0])[:40]
    return f"{stem}-{digest.hexdigest()[:8]}.checkpoint"
