"""`sojourn doctor`: is this machine, or this job, fit to run on?"""

import functools
import importlib.util
import json
import math
import shutil
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import click

from sojourn.cli import options as o
from sojourn.cli.answer import launch_ranks
from sojourn.cli.flags import with_flags
from sojourn.cluster import launch
from sojourn.cluster.comm import Comm, world
from sojourn.core.errors import InputError, summary
from sojourn.core.progress import Progress, on_compile

if TYPE_CHECKING:
    from sojourn.cluster.checkup import Finding

_FAILURES = "ctmc module parts up : [0..20] init 20; [] up > 0 -> up : (up' = up - 1); endmodule"
"""The time until the last of 20 parts has failed, each at rate 1."""


@click.command(
    cls=o.Command,
    params=[
        o.JSON,
        o.RANKS,
        o.running("--large-message large", None, "Also send over 2 GB at once."),
    ],
)
def doctor(as_json: bool, ranks: int | None, large: bool) -> None:
    """Check MPI, the launcher, threads, memory and kernels, and solve a small model.

    The status is 2 if a check fails.
    """
    try:
        comm = world()
    except (launch.LaunchFault, launch.NoLibrary) as fault:
        if as_json and launch.current().rank == 0:
            print(_json({"ranks": ("failed", with_flags(str(fault)))}, 1), flush=True)
        raise
    launch_ranks(ranks)
    from sojourn.cli.display import Display
    from sojourn.cluster import checkup

    if comm.rank == 0:
        on_compile.append(Display().compiling)

    checks: dict[str, Callable[[Comm], Finding]] = {
        "versions": checkup.versions,
        "mpi": checkup.mpi_library,
        "ranks": checkup.ranks,
        "messages": functools.partial(checkup.messages, large=large),
        "cores": checkup.cores,
        "threads": checkup.threads,
        "memory": checkup.memory,
        "processor": checkup.processors,
        "solve": _solve,
        "kernels": checkup.kernels,
        "cache": checkup.kernel_cache,
        "slurm": checkup.slurm,
        "petsc": _petsc,
        "hypergraph": _hypergraph,
    }
    findings = {name: checkup.agreed(comm, check(comm)) for name, check in checks.items()}
    findings = {name: f._replace(detail=with_flags(f.detail)) for name, f in findings.items()}
    if comm.rank == 0:
        print(_json(findings, comm.size) if as_json else _table(findings), flush=True)
    if failed := [name for name, found in findings.items() if found.status == checkup.FAILED]:
        raise InputError(f"these checks failed: {', '.join(failed)}")


def _solve(comm: Comm) -> Finding:
    """Each rank solves alone first: a fault in one of them would leave the others waiting."""
    from sojourn.cluster.checkup import FAILED, OK, Finding, agreed

    try:
        alone = _solved_on(Comm())
    except Exception as error:
        alone = Finding(FAILED, f"a small model could not be solved: {summary(error)}")
    alone = agreed(comm, alone)
    return _solved_on(comm) if comm.size > 1 and alone.status == OK else alone


def _solved_on(comm: Comm) -> Finding:
    from sojourn.api.passage import passage
    from sojourn.cluster.checkup import FAILED, OK, Finding
    from sojourn.statespace.load import read_source
    from sojourn.statespace.model import Source

    model = read_source(Source("prism", "trial", _FAILURES, {}))
    result = passage(model, target="up = 0", times=[3], comm=comm, progress=Progress())
    found, exact = float(result.cdf(3)), (1 - math.exp(-3)) ** 20
    if not abs(found - exact) <= 1e-10:
        return Finding(FAILED, f"a small model gave the probability {found}, not {exact}")
    return Finding(OK, "the passage time of a small model agrees with its closed form")


def _petsc(comm: Comm) -> Finding:
    from sojourn.cluster.checkup import ABSENT, OK, WARNING, Finding
    from sojourn.engine.linear.petsc import started_petsc

    try:
        version = started_petsc().Sys.getVersion()
    except InputError as error:
        return Finding(WARNING if importlib.util.find_spec("petsc4py") else ABSENT, str(error))
    return Finding(OK, f"PETSc {'.'.join(map(str, version))}, for --linear-solver petsc")


def _hypergraph(comm: Comm) -> Finding:
    from sojourn.cluster.checkup import ABSENT, OK, Finding

    if importlib.util.find_spec("mtkahypar"):
        return Finding(OK, "Mt-KaHyPar, for --partition hypergraph")
    return Finding(ABSENT, "--partition hypergraph needs `pip install mtkahypar`")


def _json(findings: Mapping[str, tuple[str, str]], ranks: int) -> str:
    checks = {name: {"status": found[0], "detail": found[1]} for name, found in findings.items()}
    fit = all(check["status"] != "failed" for check in checks.values())
    return json.dumps({"ok": fit, "ranks": ranks, "checks": checks})


def _table(findings: Mapping[str, tuple[str, str]]) -> str:
    return "\n".join(
        textwrap.fill(
            detail,
            shutil.get_terminal_size((100, 0)).columns,
            initial_indent=f"{name:<12}{status:<9}",
            subsequent_indent=" " * 21,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for name, (status, detail) in findings.items()
    )
