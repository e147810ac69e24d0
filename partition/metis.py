"""METIS's orders and partitions, which a second process computes.

METIS takes SIGTERM for its own error signal, and jumps out of whatever it was doing, which can
corrupt the heap. It also holds Python's lock. Kept apart, it leaves a run free to heed signals.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import threading
from array import array
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pymetis

from sojourn.cluster.signals import STOP_SIGNALS
from sojourn.core.errors import LimitError

_idle_workers: dict[int, subprocess.Popen[bytes]] = {}
"""By the system's number for the thread that started each one. A worker ends with that thread."""


def nested_dissection(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return a graph's vertices in the order of multilevel nested dissection."""
    order, _ = _call("nested_dissection", {"adjacency": _adjacency(starts, neighbours)}, {})
    return np.array(order, np.int64)


def k_way_parts(graph: Any, loads: np.ndarray, count: int, **options: int) -> np.ndarray:
    """Return each vertex's part. `graph` is a CSR matrix of weights, and `options` are METIS's."""
    keywords = {
        "nparts": count,
        "adjacency": _adjacency(graph.indptr, graph.indices),
        "vweights": _indices(loads),
        "eweights": _indices(graph.data) if graph.nnz else None,
        "recursive": False,
    }
    return np.array(_call("part_graph", keywords, options).vertex_part)


def _adjacency(starts: np.ndarray, neighbours: np.ndarray) -> pymetis.CSRAdjacency:
    return pymetis.CSRAdjacency(_indices(starts), _indices(neighbours))


def _indices(values: np.ndarray) -> array[int]:
    """Convert to METIS's integers, in a form that unpickles without NumPy."""
    kind = pymetis.zero_copy_dtype()
    return array(kind.char, values.astype(kind).tobytes())


def _call(function: str, keywords: dict[str, Any], options: dict[str, int]) -> Any:
    """Have this thread's worker call a function of pymetis."""
    thread = threading.get_native_id()
    worker: Any = _idle_workers.pop(thread, None)
    if worker is None or worker.poll() is not None:
        worker = _start_worker()
    try:
        pickle.dump((function, keywords, options), worker.stdin)
        worker.stdin.flush()
        answer = pickle.load(worker.stdout)
    except BaseException as error:
        _end(worker)
        if isinstance(error, OSError | EOFError | pickle.UnpicklingError):
            raise LimitError("METIS ended without an answer, probably for lack of memory") from None
        raise
    _idle_workers[thread] = worker
    if isinstance(answer, Exception):
        raise answer
    return answer


def _start_worker() -> subprocess.Popen[bytes]:
    """It inherits blocked signals, so one sent to the whole job is answered by this process."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [*STOP_SIGNALS, signal.SIGINT])
    try:
        return subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("metis_worker.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end(worker: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), worker:  # which closes its pipes, and waits for it
        worker.kill()


@atexit.register
def _end_idle_workers() -> None:
    for worker in _idle_workers.values():
        _end(worker)
