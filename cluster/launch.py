"""Which launcher started this process, and starting MPI only where the two fit together."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from sojourn.cluster.libraries import MPI_LIBRARY, loaded
from sojourn.core.errors import InputError
from sojourn.core.files import system_text

ALONE_VARIABLE = "SOJOURN_ALONE"
OPEN_MPI, HYDRA, SRUN, OTHER = "Open MPI's mpirun", "MPICH's mpiexec", "srun", "a launcher"

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_ID", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")
"""Of launchers that tell a process its rank, and only MPI how many there are."""
_THREAD_LEVELS = ("single", "funneled", "serialized", "multiple")
_UCX_EVENTS = "UCX_MEM_EVENTS"


class LaunchFault(InputError):
    """The ranks cannot find each other. All meet this alike, and none can tell the others."""

    speaker = 0
    """The rank that reports it."""


class NoLibrary(InputError):
    """No MPI library can be loaded on this node."""


class Launch(NamedTuple):
    """What the launcher says that it started."""

    launcher: str = ""
    size: int = 1
    rank: int = 0
    is_counted: bool = True
    """If not, there may be more ranks than `size`."""

    @property
    def is_alone(self) -> bool:
        """Whether this process is known to be the whole job."""
        return self.is_counted and self.size <= 1


class Library(NamedTuple):
    """An MPI library, as it describes itself."""

    vendor: str
    version: str
    description: str

    def __str__(self) -> str:
        return f"{self.vendor} {self.version}"

    @property
    def launcher(self) -> str:
        """The kind of launcher that comes with this library."""
        return OPEN_MPI if self.vendor == "Open MPI" else HYDRA


def current() -> Launch:
    """Ask the innermost launcher: an mpiexec reaches other nodes through srun."""
    if os.environ.get(ALONE_VARIABLE, "0") not in ("", "0"):
        return Launch()
    if size := _number("OMPI_COMM_WORLD_SIZE"):
        return Launch(OPEN_MPI, size, _number("OMPI_COMM_WORLD_RANK"))
    size, rank = _number("PMI_SIZE"), _number("PMI_RANK")
    if "MPI_LOCALRANKID" in os.environ:
        if "PMI_PORT" in os.environ:  # `mpiexec -pmi-port`
            return _uncounted(HYDRA, "PMI_ID")
        if size:
            return Launch(HYDRA, size, rank)
    if tasks := _number("SLURM_STEP_NUM_TASKS"):
        if _is_in_users_shell():
            return Launch()
        # PMI's variables may be those of an outer step, or of an inner launcher.
        return Launch(
            SRUN, *max((tasks, _number("SLURM_PROCID")), (size, rank), key=lambda x: x[0])
        )
    if size:
        return Launch(OTHER, size, rank)
    # Open MPI 4 sets PMIX_RANK in a process that starts it alone, and so in that one's children.
    if os.environ.get("OMPI_MCA_ess") != "singleton":  # noqa: SIM112
        for variable in _RANKS:
            if os.environ.get(variable, "").isdecimal():
                return _uncounted(OTHER, variable)
    return Launch()


def _uncounted(launcher: str, variable: str) -> Launch:
    return Launch(launcher, _number(variable) + 1, _number(variable), is_counted=False)


def _is_in_users_shell() -> bool:
    """Whether SLURM's task is a prompt or a batch script, where a command is one process.

    The environment cannot tell. A step inherits SLURM_PTY_PORT from the shell that starts it, and
    a batch job all the variables of the step that submits it.
    """
    if _number("SLURM_PROCID"):
        return False
    task = _number("SLURM_TASK_PID")
    words = system_text(f"/proc/{task}/cmdline").split("\0")[:-1]
    if any(word.endswith("/slurm_script") for word in words[:2]):
        return True
    if "SLURM_PTY_PORT" not in os.environ or not any(map(_has_terminal, (task, os.getpid()))):
        return False
    # `srun --pty` may also run this program itself, or a script, on all of its tasks. A prompt
    # gives each command a process group of its own, except within $(...) and in Python.
    return os.getpgrp() != task or hasattr(sys, "ps1") or all(w[:1] == "-" for w in words[1:])


def _has_terminal(process: int) -> bool:
    fields = system_text(f"/proc/{process}/stat").rpartition(")")[2].split()
    return bool(fields) and fields[4] != "0"


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def running_mpi() -> Any:
    """Return mpi4py's MPI module if MPI has been started and not yet ended, else None."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not hasattr(mpi, "Is_finalized"):  # a signal may come in mid-import
        return None
    return mpi if mpi.Is_initialized() and not mpi.Is_finalized() else None


def may_start_mpi() -> bool:
    """Whether this process can have MPI without waiting for others that may never start it."""
    return bool(running_mpi()) or os.environ.keys().isdisjoint([*_SIZES, *_RANKS])


def library() -> Library:
    """Load the MPI library without starting it."""
    mpi = _load()
    vendor, version = mpi.get_vendor()
    return Library(vendor, ".".join(map(str, version)), mpi.Get_library_version())


def _load() -> Any:
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"]
    try:
        import mpi4py

        # A script's own choice stands, and mpi4py lets its MPI4PY_RC_ variables override either.
        # Its default, "multiple", makes Open MPI pass over a UCX that was built without threads.
        level = vars(mpi4py.rc).get("thread_level", "serialized")
        mpi4py.rc(initialize=False, finalize=True, thread_level=level)
        # `_thread_level` refuses a bad level, so mpi4py need not warn of it.
        with warnings.catch_warnings(action="ignore"), _no_memory_hooks_on_one_node():
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[-1]
        raise NoLibrary(
            f"no MPI library can be loaded on {os.uname().nodename} ({cause}); load your site's "
            "MPI module, name its library in MPI4PY_LIBMPI, or `pip install mpich`"
        ) from None
    return MPI


@contextmanager
def _no_memory_hooks_on_one_node() -> Iterator[None]:
    """Keep UCX, which loads with MPICH, from hooking every allocation: that takes it 40 ms.

    The hooks serve memory that is registered with a network card, so a job on one node does
    without. The setting is taken back, as ranks that this process starts may lie on many nodes.
    """
    launch = current()
    is_on_one_node = launch.is_alone or (
        launch.is_counted and launch.launcher == HYDRA and _number("MPI_LOCALNRANKS") == launch.size
    )
    if _UCX_EVENTS in os.environ or not is_on_one_node:
        yield
        return
    os.environ[_UCX_EVENTS] = "no"
    try:
        yield
    finally:
        del os.environ[_UCX_EVENTS]


def checked_world() -> Any:
    """Start MPI and return its world, which holds all ranks that the launcher started."""
    launch, mpi = current(), _load()
    if mpi.Is_finalized():
        raise InputError("MPI has been finalized, and cannot be started again")
    if not mpi.Is_initialized():
        if _cannot_start(launch, library()):
            raise _fault(launch)
        with warnings.catch_warnings(action="ignore"):  # of a wrong launcher, from every rank
            mpi.Init_thread(_thread_level(mpi))
    if mpi.COMM_WORLD.Get_size() == 1 < launch.size:
        fault = _fault(launch)
        fault.speaker = 0 if launch.is_counted else 1  # rank 0 has no way to know
        raise fault
    return mpi.COMM_WORLD


def _thread_level(mpi: Any) -> int:
    from mpi4py import rc

    if rc.thread_level not in _THREAD_LEVELS:
        raise LaunchFault(
            f"MPI4PY_RC_THREAD_LEVEL is '{rc.thread_level}'; give {' or '.join(_THREAD_LEVELS)}"
        )
    return getattr(mpi, f"THREAD_{rc.thread_level.upper()}") if rc.threads else mpi.THREAD_SINGLE


def _cannot_start(launch: Launch, found: Library) -> bool:
    """Whether starting MPI would fail, with pages of errors from every rank."""
    offers_pmix = "PMIX_RANK" in os.environ
    if found.vendor == "Open MPI" and launch.launcher == HYDRA:
        return not offers_pmix
    if found.vendor == "Open MPI" and launch.launcher == SRUN and not offers_pmix:
        # Only a build of version 4 or older that was given SLURM's or Cray's PMI does without.
        plugins = (path.parent.glob("openmpi/mca_pmix_[sc]*.so") for path in loaded(MPI_LIBRARY))
        return not (any(map(any, plugins)) or loaded(r"libpmi2?\.so"))
    if found.vendor == "MPICH" and launch.launcher in (OPEN_MPI, SRUN, OTHER) and offers_pmix:
        return not ("pmix" in found.description.lower() or loaded("libpmix"))
    return False


def _fault(launch: Launch) -> LaunchFault:
    found = library()
    count, ranks = (
        (launch.size, f"`ranks={launch.size}`") if launch.is_counted else ("its", "`ranks`")
    )
    if launch.launcher == SRUN:
        plugin = "pmix" if found.vendor == "Open MPI" else "pmi2"
        cure = f"use `srun --mpi={plugin}`, or leave srun out and give the sojourn command {ranks}"
    else:
        cure = (
            f"start them with the launcher of {found.vendor}, which the sojourn command finds by "
            f"itself if given {ranks}, or name this launcher's own library in "
            "MPI4PY_LIBMPI"
        )
    return LaunchFault(
        f"{launch.launcher} started {count} ranks, but each is alone, because the MPI "
        f"library ({found}) cannot talk to that launcher.\nTo fix it, {cure}.\n"
        f"If they are meant to be separate jobs, set {ALONE_VARIABLE}=1."
    )
