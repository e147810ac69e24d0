"""What a batch job should ask SLURM for, given the memory that it needs."""

import math
import shutil
import subprocess
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from sojourn.cluster.memory import format_apart, read_bytes

_MARGIN = 1.25
"""What is asked for, over what is expected."""
_MEGABYTE = 1 << 20
_LEAST_REQUEST = 1 << 30
"""Elimination of a small chain may take this much, which no forecast includes."""
_MOST_NODES = 10_000
"""More are not worth proposing."""
_SINFO_SECONDS = 5


class Needs(NamedTuple):
    """What a job takes, whatever its ranks."""

    shared_bytes: int
    """Divided among the ranks."""
    rank_bytes: int
    ranks: int
    """The fewest."""


class Proposal(NamedTuple):
    """Options to add, by their names in sbatch with underscores; and why the job may fail."""

    options: dict[str, Any]
    warnings: list[str]


def node_bytes(partition: str | None) -> int | None:
    """Ask SLURM for the memory of the smallest node in a partition, or in the default one."""
    if shutil.which("sinfo") is None:
        return None
    with suppress(OSError, subprocess.SubprocessError):
        words = ["sinfo", "--noheader", "--exact", "--format=%P %m"]
        done = subprocess.run(words, capture_output=True, text=True, timeout=_SINFO_SECONDS)
        sizes = []
        for name, _, size in (line.strip().partition(" ") for line in done.stdout.splitlines()):
            is_meant = name.rstrip("*") in partition.split(",") if partition else "*" in name
            sizes += [_MEGABYTE * int(size)] if is_meant and size.isdecimal() else []
        return min(sizes, default=None)
    return None


def proposal(needs: Needs, given: Mapping[str, Any], node: int) -> Proposal:
    """Propose the memory, nodes and ranks that are not `given`, for nodes of `node` bytes."""
    per_node, tasks = given.get("ntasks_per_node"), given.get("ntasks")
    nodes = given.get("nodes") or (tasks and per_node and math.ceil(tasks / per_node))

    def ranks_on(nodes: int) -> int:
        return tasks or (nodes * per_node if per_node else max(nodes, needs.ranks))

    def on_each(nodes: int) -> float:
        return needs.shared_bytes / nodes + math.ceil(ranks_on(nodes) / nodes) * needs.rank_bytes

    def room_on(nodes: int) -> float:
        if size := given.get("mem_per_cpu"):
            return min(node, read_bytes(size, "`mem_per_cpu`", "m") * ranks_on(nodes) / nodes)
        return node

    options: dict[str, Any] = {}
    if not nodes:
        counts = range(1, min(tasks or _MOST_NODES, _MOST_NODES) + 1)
        enough = (n for n in counts if ranks_on(n) >= needs.ranks)
        nodes = next((n for n in enough if _MARGIN * on_each(n) <= room_on(n)), tasks or 1)
        if nodes > 1 and tasks and tasks > nodes:  # so many ranks may need more for their CPUs
            options |= {"nodes": f"{nodes}-{tasks}", "use_min_nodes": True}
        elif nodes > 1:
            options["nodes"] = nodes
    if not (tasks or per_node) and ranks_on(nodes) > nodes:
        options["ntasks"] = ranks_on(nodes)
    if not (given.get("mem") or given.get("mem_per_cpu")):
        request = max(_MARGIN * on_each(nodes), _LEAST_REQUEST)
        options["mem"] = f"{min(math.ceil(request / _MEGABYTE), node // _MEGABYTE)}M"
    warnings = []
    if on_each(nodes) > room_on(nodes):
        more, less = format_apart(on_each(nodes), room_on(nodes))
        where = f"on each of its {nodes:,} nodes" if nodes > 1 else "on its node"
        warnings.append(f"the job is expected to need {more} {where}, and will have {less}")
    if ranks_on(nodes) < needs.ranks:
        warnings.append(f"so many states need at least {needs.ranks:,} ranks")
    return Proposal(options, warnings)
