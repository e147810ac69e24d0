"""Tiny jobs that make the kernels of a stage compile. `cluster.background` runs this program."""

import gc
import os
import queue
import sys
import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from sojourn.cluster.comm import Comm
from sojourn.cluster.halo import Halo
from sojourn.core.progress import Progress
from sojourn.engine.job import Job
from sojourn.engine.operators.arcs.operator import ArcOperator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.arcs import Arcs
from sojourn.statespace.chain import Weights

_STATES = 64
"""The size of the ring that each part works on."""
_FIRST = Weights(np.array([0]), np.ones(1))
_LAST = Weights(np.array([_STATES - 1]), np.ones(1))


def _ring() -> Arcs:
    """Return a ring whose arrays have a usual chain's types, on which machine code depends."""
    sources = np.roll(np.arange(_STATES, dtype=np.int32), 1)
    codes, table = np.zeros(_STATES, np.uint8), (np.ones(1), np.zeros(1, np.int32))
    return Arcs(Halo(Comm(), _STATES), np.arange(_STATES + 1), sources, codes, *table)


def _step() -> None:
    from sojourn.engine.evolution.problem import PassageProblem
    from sojourn.engine.evolution.uniformization.method import UNIFORMIZATION

    nothing = Weights.of(np.zeros(0))
    problem = PassageProblem(ArcOperator(_ring(), _LAST), _FIRST, _LAST, nothing, 0.0, 1.0, float)
    UNIFORMIZATION.begin(Job(Comm()), problem, None).cover(np.array([100.0]))


def _solve(solver: str) -> None:
    from sojourn.engine.linear.balance import Balance

    Balance(ArcOperator(_ring(), _LAST), LinearOptions(solver), Progress()).solve(np.ones(_STATES))


def _lump() -> None:
    from sojourn.engine.operators.arcs.lumping.ordinary import lumped

    lumped(_ring(), [], [np.arange(_STATES) % 2], np.inf, Progress())


PARTS: dict[str, Callable[[], None]] = {
    "step": _step,
    "eliminate": partial(_solve, "direct"),
    "iterate": partial(_solve, "krylov"),
    "lump": _lump,
}


def main() -> None:
    """Take the parts named on standard input. Its end ends the process at once."""
    names: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin:
            names.put(line.strip())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    gc.set_threshold(200_000, 20, 100)
    while True:
        PARTS[names.get()]()


if __name__ == "__main__":
    main()
