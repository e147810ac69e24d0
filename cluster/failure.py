"""Ending all ranks with one message, whether all of them failed or only some."""

import os
import signal
import sys
import time
from contextlib import suppress
from types import TracebackType
from typing import Any, NoReturn

from sojourn.cluster import launch
from sojourn.cluster.libraries import use_one_thread
from sojourn.cluster.signals import die_quietly_on_signals
from sojourn.core.errors import LimitError, SojournError

_GRACE_SECONDS = 1.0
_is_prepared = False
_line: Any = None
"""A channel of its own, so that a failure can be told while other ranks are in mid-exchange."""


def open_line(world: Any) -> None:
    """Open the channel for reporting failures. Collective over the world of mpi4py."""
    global _line
    _line = world.Dup() if world.Get_size() > 1 else None


def portable(error: Exception) -> Exception:
    """Return a form of an error that can be pickled, and so raised on another rank."""
    if isinstance(error, MemoryError):
        return LimitError("out of memory", "use more nodes or a smaller model")
    return error if isinstance(error, SojournError) else RuntimeError(repr(error))


def report(message: str, status: int, error: BaseException | None = None) -> None:
    """Print the message once. Return only if all ranks have failed; else abort the job."""
    die_quietly_on_signals()
    mpi, launched = launch.running_mpi(), launch.current()
    if isinstance(error, launch.LaunchFault):
        _say_once(message, error.speaker)
    elif mpi and _line is not None:
        _report_on_line(mpi, message, status)
    elif _is_alone():
        _say(message)
    else:
        # With nobody to ask, let rank 0 go first: if it has failed too, it ends this one.
        rank = mpi.COMM_WORLD.Get_rank() if mpi else launched.rank
        time.sleep(3 * _GRACE_SECONDS if rank else 0)
        if not (rank and isinstance(error, launch.NoLibrary) and launched.launcher == launch.SRUN):
            _say(message)
        _abort(status)


def _is_alone() -> bool:
    mpi = launch.running_mpi()
    return mpi.COMM_WORLD.Get_size() == 1 if mpi else launch.current().is_alone


def _say_once(message: str, speaker: int) -> None:
    """Print what all ranks have to say, although they cannot talk to each other."""
    launched = launch.current()
    if launched.rank != speaker:
        # The first rank to fail may end the job, and the speaker must have spoken by then.
        time.sleep(_GRACE_SECONDS * (10 if launched.launcher == launch.OPEN_MPI else 1))
    else:
        _say(message)


def _report_on_line(mpi: Any, message: str, status: int) -> None:
    rank, size = _line.Get_rank(), _line.Get_size()
    everyone = _line.Ibarrier()
    if not _completes(everyone, _GRACE_SECONDS):
        # The lowest failing rank speaks: each tells those above it to keep quiet.
        notices = [_line.Isend(b"", higher) for higher in range(rank + 1, size)]
        outranked = rank and _completes(_line.Irecv(bytearray(), mpi.ANY_SOURCE), _GRACE_SECONDS)
        if outranked or (rank and everyone.Test()):
            time.sleep(5 * _GRACE_SECONDS)
        del notices
        _say(f"{message}\n(on rank {rank} of {size})")
        _abort(status)
    if rank == 0:
        _say(message)
    if not _completes(_line.Ibarrier(), _GRACE_SECONDS):  # one had given up waiting already
        time.sleep(_GRACE_SECONDS if rank else 0)
        _abort(status)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


def _abort(status: int) -> NoReturn:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    time.sleep(0.2)  # or the launcher may kill the job before it has passed the message on
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPICH would add a message of its own
    if mpi := launch.running_mpi():
        mpi.COMM_WORLD.Abort(status)
    elif launch.current().launcher == launch.HYDRA:
        with suppress(OSError, KeyError, ValueError):
            _abort_hydra(status)
    os._exit(status)


def _abort_hydra(status: int) -> None:
    """Hydra would leave the others waiting for this rank to start MPI, so ask in PMI's words."""
    import socket

    if "PMI_PORT" in os.environ:
        host, _, port = os.environ["PMI_PORT"].rpartition(":")
        channel = socket.create_connection((host, int(port)), _GRACE_SECONDS)
        greeting = f"cmd=initack pmiid={os.environ['PMI_ID']}\n"
    else:
        channel = socket.socket(fileno=int(os.environ["PMI_FD"]))
        greeting = "cmd=init pmi_version=1 pmi_subversion=1\n"
    with channel:
        channel.sendall(greeting.encode())
        channel.recv(1024)
        channel.sendall(f"cmd=abort exitcode={status}\n".encode())
        time.sleep(_GRACE_SECONDS)


def prepare_rank() -> None:
    """Under a launcher, keep libraries to one thread, and let an uncaught error end the job."""
    global _is_prepared
    if not _is_prepared and not _is_alone():
        _is_prepared = True
        use_one_thread()
        sys.excepthook = _end_job


def _end_job(_kind: object, error: BaseException, _trace: TracebackType | None) -> NoReturn:
    if isinstance(error, SojournError):
        message, status = f"sojourn: {error}", error.status
    elif isinstance(error, KeyboardInterrupt):
        message, status = "sojourn: interrupted", 128 + signal.SIGINT
    else:
        import traceback

        message, status = "".join(traceback.format_exception(error)).rstrip(), 1
    report(message, status, error)
    sys.exit(status)
