"""Starting ranks with the launcher of the MPI library, and seeing them to their end."""

import ctypes
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple, NoReturn

from sojourn.cluster import launch
from sojourn.cluster.libraries import MPI_LIBRARY, loaded
from sojourn.core.errors import InputError

SOJOURN = (sys.executable, "-P", "-m", "sojourn")
"""This very program, whatever the PATH and the working folder hold."""

_NAMES = {
    launch.OPEN_MPI: ("mpiexec", "mpiexec.openmpi", "mpirun"),
    launch.HYDRA: ("mpiexec", "mpiexec.mpich", "mpiexec.hydra", "mpirun"),
}
_SIGNATURES = {launch.OPEN_MPI: rb"OpenRTE|Open MPI", launch.HYDRA: rb"HYDRA|Intel\(R\) MPI"}
_OPEN_MPI_SETTINGS = {"OMPI_MCA_odls_base_sigkill_timeout": "0"}
_RULE = rb"^-{50,}\n"  # Open MPI prints one above and below each notice
_NOTICE_SECONDS = 0.5  # to wait for the rest of a notice
_OPEN_MPI_NOTICE = re.compile(
    rb"(?ms)%s.*?%s|^\w+: Forwarding signal \d+ to job\n" % (_RULE, _RULE)
)
_NOTHING_NEW = re.compile(rb'non-zero (exit|status)|MPI_ABORT was|"abort"|Forwarding signal')
"""Version 5 has no setting that hides these. That of 4 also hides why a job cannot start."""
_PR_SET_PDEATHSIG = 1


class Launcher(NamedTuple):
    """A program that starts ranks, with the flags that it needs."""

    kind: str
    words: list[str]
    """To be followed by `-n RANKS` and the program."""


def find_launcher() -> Launcher:
    """Return the mpiexec that belongs to the MPI library, or within an allocation else srun."""
    library, in_slurm = launch.library(), "SLURM_JOB_ID" in os.environ
    kind = library.launcher
    for path in _candidates(kind):
        with suppress(OSError, subprocess.TimeoutExpired):
            said = subprocess.run(
                [path, "--version"], capture_output=True, stdin=subprocess.DEVNULL, timeout=20
            )
            if re.search(_SIGNATURES[kind], said.stdout + said.stderr):
                flags = _open_mpi_flags(in_slurm) if kind == launch.OPEN_MPI else []
                return Launcher(kind, [path, *flags])
    if in_slurm and (srun := shutil.which("srun")):  # some sites have no other launcher
        return Launcher(launch.SRUN, [srun, "--kill-on-bad-exit"])
    raise InputError(
        f"no mpiexec on the PATH belongs to the MPI library ({library}); load the module that "
        "has both, or `pip install mpich`"
    )


def _candidates(kind: str) -> Iterator[str]:
    beside = [str(path.parent.parent / "bin") for path in loaded(MPI_LIBRARY)]
    for folder in dict.fromkeys([*beside, os.path.dirname(sys.executable), *os.get_exec_path()]):
        if os.path.isabs(folder):
            yield from filter(None, (shutil.which(name, path=folder) for name in _NAMES[kind]))


def _open_mpi_flags(in_slurm: bool) -> list[str]:
    as_root = ["--allow-run-as-root"] if os.geteuid() == 0 else []
    # Outside an allocation, binding would put all jobs of a machine on its first cores.
    return [*as_root, "--oversubscribe", *([] if in_slurm else ["--bind-to", "none"])]


def rank_environment() -> dict[str, str]:
    """Return the environment in which to start a launcher."""
    settings = _OPEN_MPI_SETTINGS | dict(os.environ)
    settings.pop(launch.ALONE_VARIABLE, None)
    return settings


def relaunch(ranks: int, arguments: list[str]) -> NoReturn:
    """Run the command line on `ranks` ranks, and exit with their status.

    This process stays, because a launcher answers Ctrl-C with a page of text and status 1 or 2.
    """
    launcher = find_launcher()
    job = subprocess.Popen(
        [*launcher.words, "-n", str(ranks), *SOJOURN, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=rank_environment(),
        preexec_fn=_die_with_parent if sys.platform == "linux" else None,
    )
    interrupted = threading.Event()

    def forward(number: int, _frame: object) -> None:
        if number == signal.SIGINT:
            interrupted.set()
            # To srun, a first SIGINT only asks for a report.
            number = signal.SIGTERM if launcher.kind == launch.SRUN else number
        elif launcher.kind != launch.HYDRA:
            number = signal.SIGUSR1  # these kill ranks on SIGTERM before they can save their work
        job.send_signal(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, forward)
    relays = [
        threading.Thread(target=_relay, args=(pipe, descriptor, interrupted), daemon=True)
        for pipe, descriptor in ((job.stdout, 1), (job.stderr, 2))
    ]
    for relay in relays:
        relay.start()
    status = job.wait()
    if interrupted.is_set():
        print("\n" * sys.stderr.isatty() + "sojourn: interrupted", file=sys.stderr, flush=True)
        os._exit(128 + signal.SIGINT)
    for relay in relays:
        relay.join()
    os._exit(status if status >= 0 else 128 - status)


def _die_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def without_exit_notices(text: bytes, pipe: IO[bytes]) -> bytes:
    """Drop what Open MPI adds to a failure that the ranks have reported themselves.

    A notice stands between two rules, and its rest may still be on its way through the `pipe`.
    """
    deadline = time.monotonic() + _NOTICE_SECONDS
    while len(re.findall(_RULE, text, re.MULTILINE)) % 2 and time.monotonic() < deadline:
        if select.select([pipe], [], [], _NOTICE_SECONDS)[0]:
            if not (more := os.read(pipe.fileno(), 1 << 16)):
                break
            text += more
    text = text.replace(b"\0", b"")  # version 5 ends some with one
    return _OPEN_MPI_NOTICE.sub(lambda it: b"" if _NOTHING_NEW.search(it[0]) else it[0], text)


def _relay(pipe: IO[bytes], descriptor: int, interrupted: threading.Event) -> None:
    while data := os.read(pipe.fileno(), 1 << 16):
        # Ctrl-C reaches the launcher too, so take a moment to notice it before its reply.
        if not interrupted.wait(0.005):
            data = without_exit_notices(data, pipe) if descriptor == 2 else data
            with suppress(OSError):  # the reader, such as `head`, has seen enough
                while data:
                    data = data[os.write(descriptor, data) :]
