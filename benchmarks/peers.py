"""The peers of the speed benchmarks: Storm, and earlier commits of Sojourn.

Each run of a peer is kept in build/peers.json. `--reuse` takes it from there, which is fair only on
the machine that made it, and while the models stay as they are.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from runs import HERE, ROOT, Case, Report, median_run, parser_of, timed, write_bytecode

FIRST_RELEASE = "fbb6f6a"
LAST_WITHOUT_BLOCKS = "61762cd"
KEPT = ROOT / "build" / "peers.json"

MEMFD_SHIM = """import ctypes, os
if not hasattr(os, "memfd_create"):
    os.memfd_create = lambda name: ctypes.CDLL(None).memfd_create(name.encode(), 1)
"""
"""Some builds of Python lack this function, without which an earlier commit shares no memory."""


def peer_parser(description: str | None) -> argparse.ArgumentParser:
    parser = parser_of(description)
    parser.add_argument("--repeats", type=int, default=1, help="of our runs; the median counts")
    parser.add_argument("--reuse", action="store_true", help="the peers' runs in build/peers.json")
    return parser


def checked_out(commit: str) -> dict[str, str]:
    """Check a commit out of git, and return the environment in which `sojourn` is that."""
    folder = KEPT.parent / commit
    if not folder.exists():
        files = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        folder.mkdir(parents=True)
        subprocess.run(["tar", "-xC", folder], input=files, check=True)
        if commit == FIRST_RELEASE:  # its folders became one package only when it was installed
            (folder / "interface").rename(folder / "sojourn")
            for layer in ("cluster", "engine", "examples", "partition", "solvers", "statespace"):
                (folder / layer).rename(folder / "sojourn" / layer)
        (folder / "sitecustomize.py").write_text(MEMFD_SHIM)
        write_bytecode(folder)
    return {"PYTHONPATH": str(folder), "SOJOURN_CACHE": str(folder / "kernels")}


class Peers:
    """Runs a peer once, or with `reuse` recalls its last run."""

    def __init__(self, reuse: bool) -> None:
        self._reuse = reuse

    def storm(self, case: Case, models: Path) -> Report:
        question = case.path(models), case.constants, case.target, case.time, case.storms_way
        command = sys.executable, HERE / "storm_peer.py", *question
        return self.kept(("Storm", *question), lambda: timed(*command) | {"way": case.storms_way})

    def commit(self, commit: str, *arguments: object) -> Report:
        """Run an earlier commit on 2 ranks, with its kernels compiled."""
        return self.kept(
            (commit, *arguments), lambda: median_run(2, *arguments, **checked_out(commit))
        )

    def kept(self, words: tuple[object, ...], run: Callable[[], Report]) -> Report:
        """Return the run that the words name. Of a path, only the file's name counts."""
        name = " ".join(word.name if isinstance(word, Path) else str(word) for word in words)
        if self._reuse and (report := _kept_runs().get(name)):
            return report
        report = run()
        KEPT.parent.mkdir(exist_ok=True)
        KEPT.write_text(json.dumps(_kept_runs() | {name: report}))
        return report


def _kept_runs() -> dict[str, Report]:
    return json.loads(KEPT.read_text()) if KEPT.exists() else {}
