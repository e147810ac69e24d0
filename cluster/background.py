"""Compiling on a spare core, ahead of need.

A first run compiles its kernels stage by stage. Once it has begun to, a second process takes those
of the later stages. The cache's locks keep the two from doing any twice. That process ends with
this one, and if it fails, this one compiles as it would have.
"""

import atexit
import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from sojourn.cluster.comm import Comm, node_cpus
from sojourn.cluster.launch import ALONE_VARIABLE
from sojourn.core.progress import on_compile

_PROGRAM = "sojourn.engine.planning.rehearsal"


class _Background:
    """The second process, and the parts of the rehearsal that it has been or will be told of."""

    def __init__(self) -> None:
        self._expected: list[str] = []
        self._process: Any = None

    def expect(self, parts: tuple[str, ...]) -> None:
        if not self._expected:
            on_compile.append(self._start)
        new = [part for part in parts if part not in self._expected]
        self._expected += new
        self._send(new)

    def _start(self) -> None:
        if self._process or node_cpus(Comm()) < 2 or not sys.executable:
            return
        import subprocess

        paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
        settings = {ALONE_VARIABLE: "1", "PYTHONPATH": os.pathsep.join(filter(None, paths))}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
                text=True,
            )
            atexit.register(_end, self._process)
        self._send(self._expected)

    def _send(self, parts: list[str]) -> None:
        if self._process:
            with suppress(OSError):
                os.write(self._process.stdin.fileno(), "".join(f"{p}\n" for p in parts).encode())


def _end(process: Any) -> None:
    with process:  # which closes its input, and waits for it
        process.kill()


_background = _Background()


def expect_kernels(rank: int, *parts: str) -> None:
    """Say which of the rehearsal's parts this job will need. It costs nothing with a warm cache."""
    if rank == 0:
        _background.expect(parts)
    elif _let_rank_0_lead not in on_compile:
        on_compile.append(_let_rank_0_lead)


def _let_rank_0_lead() -> None:
    """Each process that compiles must first set up the compiler, and the kernels' helpers."""
    time.sleep(0.04)
