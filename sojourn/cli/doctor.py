"""`sojourn doctor`: is this machine, or this job, fit to run on?"""

import json
import shutil
import textwrap
from collections.abc import Mapping

import click

from sojourn.cli import options as o
from sojourn.cli.answer import launch_ranks
from sojourn.cli.display import shown_progress
from sojourn.cli.flags import with_flags
from sojourn.cluster import launch
from sojourn.cluster.comm import world
from sojourn.core.errors import InputError

_LARGE = o.running("--large-message large", None, "Also send over 2 GB at once.")


@click.command(cls=o.Command, params=[o.JSON, o.RANKS, _LARGE], common=("-n", "--json"))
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
    from sojourn.cli import checkup  # it imports numba, which `--help` should not wait for

    shown_progress(comm.rank)  # for its notice that kernels are being compiled
    findings = checkup.findings(comm, large)
    findings = {name: f._replace(detail=with_flags(f.detail)) for name, f in findings.items()}
    if comm.rank == 0:
        print(_json(findings, comm.size) if as_json else _table(findings), flush=True)
    if failed := [name for name, found in findings.items() if found.status == checkup.FAILED]:
        raise InputError(f"these checks failed: {', '.join(failed)}")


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
