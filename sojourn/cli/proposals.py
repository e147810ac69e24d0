"""The dry run of `sojourn slurm`, and the memory and nodes that it leads to."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sojourn
from sojourn.cli.answer import keywords_of
from sojourn.cli.display import shown_progress
from sojourn.core.errors import ConvergenceError, LimitError

_NOT_KEYWORDS = ("model", "as_json", "output", "plot", "log", "verbose", "ranks")
_COUNTS = ("nodes", "ntasks", "ntasks_per_node")
_NO_NODE = 1 << 27
"""Less memory than this is what SLURM reports where a site does not schedule by memory."""


def proposed_options(
    command: str,
    given: Mapping[str, Any],
    job: Mapping[str, Any],
    sbatch: Sequence[str],
    node_memory: str | None,
) -> dict[str, Any]:
    """Check a question by a dry run, and return the options that its `job` should add.

    A faulty question is refused. One that only meets a limit here gets a warning.
    """
    from sojourn.cluster import resources
    from sojourn.cluster.memory import available_bytes, format_bytes, read_bytes
    from sojourn.statespace.sizes import RANK_BYTES, states_text

    progress, chosen = shown_progress(0), _chosen(job, sbatch)
    node = read_bytes(node_memory, "`node_memory`", "m") if node_memory else None
    keywords = keywords_of(command, {k: v for k, v in given.items() if k not in _NOT_KEYWORDS})
    try:
        ask = getattr(sojourn, command)
        found = ask(given["model"], progress=progress, **keywords | {"dry_run": True})
    except (LimitError, ConvergenceError) as error:
        progress.warn(f"no memory is proposed, and the job may fail as its dry run did: {error}")
        return {}
    for text in found.warnings:
        progress.warn(text)
    states = f"{states_text(found.states, found.states_is_estimate)} states"
    size = f"{states if found.storage else 'no chain'} and about {format_bytes(found.bytes_needed)}"
    progress.note(f"the question needs {size} of memory")

    # A size of 0 asks for all that a node has.
    node = node or read_bytes(chosen.get("mem") or "0", "`mem`", "m")
    if not node:
        node = resources.node_bytes(chosen.get("partition"))
        if node is not None and node < _NO_NODE:
            return {}
    if not node:
        node = available_bytes()
        progress.note(f"a node is taken to have {format_bytes(node)}, as here; see `node_memory`")
    shared = found.bytes_needed - RANK_BYTES
    needs = resources.Needs(shared, RANK_BYTES, found.to_dict()["ranks_needed"])
    options, warnings = resources.proposal(needs, chosen, node)
    for text in warnings:
        progress.warn(text)
    return options


def _chosen(job: Mapping[str, Any], sbatch: Sequence[str]) -> dict[str, Any]:
    """Return a job's options, with those that are passed on as text. Of a range, take its start."""
    chosen = dict(job)
    for name, _, value in (option.removeprefix("--").partition("=") for option in sbatch):
        key, count = name.replace("-", "_"), re.match(r"\d+", value)
        chosen[key] = (count and int(count[0])) if key in _COUNTS else value
    return chosen
