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
from sojourn.core.progress import Progress
from sojourn.engine.job import Job
from sojourn.engine.operators.operator import Operator
from sojourn.engine.operators.storage import ring_of_blocks, ring_operator
from sojourn.engine.options import LinearOptions
from sojourn.statespace.chain import Weights

_STATES = 64
"""The size of the ring that each part works on."""
_FIRST = Weights(np.array([0]), np.ones(1))
_LAST = Weights(np.array([_STATES - 1]), np.ones(1))


def _ring() -> Operator:
    """Return a ring that leaks from its last state."""
    return ring_operator(_STATES).with_leak(_LAST)


def _step(ring: Callable[[int], Operator]) -> None:
    from sojourn.engine.evolution.problem import PassageProblem
    from sojourn.engine.evolution.uniformization.method import OFFER

    nothing = Weights.of(np.zeros(0))
    problem = PassageProblem(
        ring(_STATES).with_leak(_LAST), _FIRST, _LAST, nothing, 0.0, 1.0, float
    )
    OFFER.begin(Job(Comm()), problem, None).cover(np.array([100.0]))


def _solve(solver: str) -> None:
    from sojourn.engine.linear.balance import Balance

    Balance(_ring(), LinearOptions(solver), Progress()).solve(np.ones(_STATES))


def _lump() -> None:
    _ring().lumped([], [np.arange(_STATES) % 2], np.inf, Progress())


PARTS: dict[str, Callable[[], None]] = {
    "step-arcs": partial(_step, ring_operator),
    "step-blocks": partial(_step, ring_of_blocks),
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
