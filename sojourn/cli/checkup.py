"""The checks of `sojourn doctor`. Each is collective, and returns one rank's `Finding`."""

import functools
import importlib.util
import math
import os
import shlex
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from sojourn.cluster import launch, spawn
from sojourn.cluster.comm import LARGEST_MESSAGE, Comm, node_cpus
from sojourn.cluster.libraries import MPI_LIBRARY, library_threads, loaded
from sojourn.cluster.memory import MemoryGuard, available_bytes, format_bytes
from sojourn.core import jit
from sojourn.core.cache_folder import cache_folder, cpu_signature, lock, preferred_cache
from sojourn.core.errors import InputError, summary
from sojourn.core.progress import Progress, lost_shortcuts
from sojourn.core.version import __version__

OK, ABSENT, WARNING, FAILED = "ok", "absent", "warning", "failed"
_GRAVITY = (OK, ABSENT, WARNING, FAILED)
"""The statuses of a finding, from the best to the worst."""

TRIAL_MODEL = "ctmc module parts up : [0..20] init 20; [] up > 0 -> up : (up' = up - 1); endmodule"
"""Twenty parts that fail at rate 1 each. The time until the last has failed has a closed form."""
_PROBE = "from sojourn.cluster.comm import world; print(f'ranks {world().sum(1)}')"
_PAST_32_BITS = (1 << 31) + (1 << 20)  # bytes of the large message


class Finding(NamedTuple):
    """The outcome of one check: its status, and a sentence for the user."""

    status: str
    detail: str


def findings(comm: Comm, large_message: bool) -> dict[str, Finding]:
    """Run every check, and give all ranks the same findings, by name. Collective."""
    checks: dict[str, Callable[[Comm], Finding]] = {
        "versions": versions,
        "mpi": mpi_library,
        "ranks": ranks,
        "messages": functools.partial(messages, large=large_message),
        "cores": cores,
        "threads": threads,
        "memory": memory,
        "processor": processors,
        "solve": solve,
        "kernels": kernels,
        "cache": kernel_cache,
        "slurm": slurm,
        "petsc": petsc,
        "hypergraph": hypergraph,
    }
    return {name: _agreed(comm, check(comm)) for name, check in checks.items()}


def _agreed(comm: Comm, finding: Finding) -> Finding:
    """Merge the findings of all ranks: the gravest, and where it was made. Collective."""
    everyone = comm.gather_objects((finding, os.uname().nodename))
    worst, node = max(everyone, key=lambda pair: _GRAVITY.index(pair[0].status))
    if worst.status == OK or all(other == worst for other, _ in everyone):
        return worst
    return worst._replace(detail=f"on {node}: {worst.detail}")


def versions(comm: Comm) -> Finding:
    """Check that all ranks run the same Sojourn, Python, NumPy and numba."""
    python = ".".join(map(str, sys.version_info[:3]))
    here = (
        f"Sojourn {__version__}, Python {python}, NumPy {np.__version__}, numba {numba.__version__}"
    )
    if len(found := sorted(set(comm.gather_objects(here)))) > 1:
        return Finding(FAILED, f"the ranks run different installations: {' | '.join(found)}")
    return Finding(OK, here)


def mpi_library(comm: Comm) -> Finding:
    """Name the MPI library and its file."""
    try:
        library = launch.library()
    except launch.NoLibrary as error:
        return Finding(ABSENT, f"one process does every job; for more: {error}")
    return Finding(OK, " in ".join(map(str, [library, *loaded(MPI_LIBRARY)[:1]])))


def ranks(comm: Comm) -> Finding:
    """Describe the launch. A single process tries one of two ranks."""
    if comm.size > 1:
        nodes, launcher = comm.sum(int(comm.node.rank == 0)), launch.current().launcher
        where = "1 node" if nodes == 1 else f"{nodes} nodes"
        return Finding(OK, f"{comm.size} ranks on {where}, started by {launcher or 'a launcher'}")
    try:
        words = spawn.find_launcher().words
    except launch.NoLibrary:
        return Finding(ABSENT, "`ranks` needs an MPI library")
    except InputError as error:
        return Finding(WARNING, str(error))
    shown = f"`{shlex.join(words)}`"
    try:
        trial = subprocess.run(
            [*words, "-n", "2", sys.executable, "-P", "-c", _PROBE],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=spawn.rank_environment(),
            timeout=60,
        )
    except subprocess.TimeoutExpired:
        return Finding(FAILED, f"{shown} did not start 2 ranks within a minute")
    if b"ranks 2" not in trial.stdout:
        said = " ".join((trial.stderr or trial.stdout).decode(errors="replace").split())
        return Finding(FAILED, f"{shown} could not start 2 ranks: {said[:600]}")
    return Finding(OK, f"`ranks` uses {shown}; 2 trial ranks found each other")


def messages(comm: Comm, large: bool = False) -> Finding:
    """Pass an array from rank 0 to the last rank, and time a sum over all ranks."""
    if comm.size == 1:
        return Finding(ABSENT, "not tried on one rank; use `ranks`")
    count = (_PAST_32_BITS if large else 1 << 24) // 8
    guard, last = MemoryGuard(comm), comm.size - 1
    if comm.min(guard.share * comm.node.size) < 3 * 8 * count:
        return Finding(WARNING, f"too little memory to try a message of {format_bytes(8 * count)}")
    outgoing = [np.empty(0, np.int64)] * comm.size
    marks = np.arange(count - 1, 0, -(count // 256 if large else 1))
    if comm.rank == 0:
        outgoing[last] = np.zeros(count, np.int64)  # pages of zeros cost the sender no memory
        outgoing[last][marks] = marks + 1
    comm.barrier()
    began = time.perf_counter()
    received = comm.exchange(outgoing)[0]
    seconds = comm.max(time.perf_counter() - began)
    intact = np.count_nonzero(received) == len(marks) and (received[marks] == marks + 1).all()
    if not comm.any(intact):
        return Finding(FAILED, f"a message of {format_bytes(8 * count)} arrived damaged")
    waits = []
    for _ in range(21):
        began = time.perf_counter()
        comm.sum(1.0)
        waits.append(time.perf_counter() - began)
    return Finding(
        OK,
        f"{format_bytes(8 * count)} arrived intact at {8e-9 * count / seconds:.1f} GB/s; "
        f"a sum takes {1e6 * np.median(waits):,.0f} microseconds; "
        f"arrays over {format_bytes(LARGEST_MESSAGE)} go in pieces",
    )


def cores(comm: Comm) -> Finding:
    """Warn if a node has more ranks than CPUs."""
    node, count = comm.node, node_cpus(comm)
    if node.size > count:
        return Finding(
            WARNING, f"{node.size} ranks share {count} CPUs; that works, but fewer are quicker"
        )
    return Finding(OK, f"{count} on this node, {node.size} in use")


def threads(comm: Comm) -> Finding:
    """Warn if ranks that share a node each run a pool of threads."""
    sharing, count = comm.node.size, library_threads()
    if count > 1 and sharing > 1:
        advice = "unset OMP_NUM_THREADS, OPENBLAS_NUM_THREADS and MKL_NUM_THREADS"
        return Finding(WARNING, f"libraries run {count} threads in each rank; {advice}")
    return Finding(OK, f"{count} in each rank")


def memory(comm: Comm) -> Finding:
    """Report the node's free memory, and the least share of a rank."""
    share = comm.min(MemoryGuard(comm).share)
    return Finding(
        OK, f"{format_bytes(available_bytes())} free on this node; {format_bytes(share)} a rank"
    )


def processors(comm: Comm) -> Finding:
    """List the kinds of CPU that the ranks run on."""
    kinds = Counter(comm.gather_objects(cpu_signature()))
    if len(kinds) == 1:
        return Finding(OK, next(iter(kinds)))
    listed = ", ".join(f"{count} on {kind}" for kind, count in kinds.items())
    return Finding(OK, f"ranks: {listed}; each kind has its own kernels")


def kernel_cache(comm: Comm) -> Finding:
    """Warn if the kernel cache cannot be written or locked."""
    preferred, used = preferred_cache(), cache_folder()
    held = f"{sum(1 for _ in preferred.glob('*.nbc'))} compiled"
    if used != preferred:
        return Finding(
            WARNING,
            f"{preferred} is read-only ({held}); each node compiles what it lacks into {used}. "
            "Set SOJOURN_CACHE to a shared folder that you can write to",
        )
    if (descriptor := lock(used / "checkup.lock")) is None:
        return Finding(WARNING, f"{used} has no file locks, so each node compiles for itself")
    os.close(descriptor)
    return Finding(OK, f"{used} ({held}); one rank compiles while the others wait")


def kernels(comm: Comm) -> Finding:
    """Make one kernel twice, so that it is also loaded from the cache."""
    try:
        answers = [jit.kernel(_triangle)(4) for _ in range(2)]
    except Exception as error:
        return Finding(FAILED, f"numba cannot compile: {summary(error)}")
    if answers != [10, 10]:
        return Finding(FAILED, "a compiled kernel gave a wrong answer")
    if lost_shortcuts:
        return Finding(
            WARNING, f"the slow path is in use: {'. And '.join(lost_shortcuts.values())}"
        )
    return Finding(OK, "compiled and loaded by the quick path")


def _triangle(count: int) -> int:
    return count * (count + 1) // 2


def slurm(comm: Comm) -> Finding:
    """Describe the SLURM job that this runs in, or else look for sbatch."""
    if job := os.environ.get("SLURM_JOB_ID"):
        tasks = os.environ.get("SLURM_NTASKS", "1")
        unused = comm.size == 1 and tasks != "1"
        advice = f"; without `ranks={tasks}` or a launcher, a command uses only one" * unused
        return Finding(OK, f"job {job}, with {tasks} task{'s' * (tasks != '1')}{advice}")
    if sbatch := shutil.which("sbatch"):
        return Finding(OK, f"`sojourn slurm` submits jobs with {sbatch}")
    return Finding(ABSENT, "no sbatch here; `sojourn slurm` still writes scripts")


def solve(comm: Comm, model: str = TRIAL_MODEL) -> Finding:
    """Solve a small model, on each rank alone first: a fault in one would leave others waiting."""
    try:
        alone = _solved_on(Comm(), model)
    except Exception as error:
        alone = Finding(FAILED, f"a small model could not be solved: {summary(error)}")
    alone = _agreed(comm, alone)
    return _solved_on(comm, model) if comm.size > 1 and alone.status == OK else alone


def _solved_on(comm: Comm, text: str) -> Finding:
    from sojourn.api.passage import passage  # here, so that a failure to import is a finding too
    from sojourn.statespace.load import read_source
    from sojourn.statespace.model import Source

    model = read_source(Source("prism", "trial", text, {}))
    result = passage(model, target="up = 0", times=[3], comm=comm, progress=Progress())
    found, exact = float(result.cdf(3)), (1 - math.exp(-3)) ** 20
    if not abs(found - exact) <= 1e-10:
        return Finding(FAILED, f"a small model gave the probability {found}, not {exact}")
    return Finding(OK, "the passage time of a small model agrees with its closed form")


def petsc(comm: Comm) -> Finding:
    """Start PETSc, if it is installed."""
    from sojourn.engine.linear.petsc import started_petsc

    try:
        version = started_petsc().Sys.getVersion()
    except InputError as error:
        return Finding(WARNING if importlib.util.find_spec("petsc4py") else ABSENT, str(error))
    return Finding(OK, f"PETSc {'.'.join(map(str, version))}, for --linear-solver petsc")


def hypergraph(comm: Comm) -> Finding:
    """Look for the hypergraph partitioner."""
    if importlib.util.find_spec("mtkahypar"):
        return Finding(OK, "Mt-KaHyPar, for --partition hypergraph")
    return Finding(ABSENT, "--partition hypergraph needs `pip install mtkahypar`")
