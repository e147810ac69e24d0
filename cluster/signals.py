"""SIGTERM and SIGUSR1 as requests to stop, and what happens when a run cannot answer them.

Python runs a handler only between bytecodes, so a thread listens too, while native code runs.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from sojourn.cluster.launch import running_mpi
from sojourn.core.errors import Interrupted

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_TICK_SECONDS = 0.05
_notices: list[Callable[[], None]] = []
"""Of all who are watching. A sweep must hear of a signal that came while one of its points ran."""
_ending = threading.RLock()
"""Held for good by the first thread that ends the job, so that only one speaks."""


def stop_at_once_on_signals() -> None:
    """End the job on a stop signal, unless another handler has taken over, as `watching` does."""
    message = "stopped by a signal, with no new work to save; run the same command again"

    def stop(*_: object) -> None:
        end_job(message)

    def listen() -> None:
        if _hears_stop(reader) and signal.getsignal(signal.SIGTERM) is stop:
            end_job(message)

    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    threading.Thread(target=listen, daemon=True).start()
    signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    for number in STOP_SIGNALS:
        signal.signal(number, stop)


def die_quietly_on_signals() -> None:
    """Let the launcher end a rank that has failed, with no second message."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _hears_stop(pipe: int) -> bool:
    """Wait until Python's wake-up pipe tells of a stop signal. Return False if it is closed."""
    while numbers := os.read(pipe, 64):
        if not set(numbers).isdisjoint(STOP_SIGNALS):
            return True
    return False


def end_job(message: str) -> NoReturn:
    """End all ranks from any thread of one, with the status of a run that can be resumed."""
    _ending.acquire()
    world = mpi.COMM_WORLD if (mpi := running_mpi()) else None
    if world is not None and world.Get_rank():
        time.sleep(1.0)  # if rank 0 was signalled too, it speaks for all
    with suppress(OSError):
        os.write(2, f"sojourn: {message}\n".encode(errors="backslashreplace"))
    if world is not None and world.Get_size() > 1:
        time.sleep(0.2)  # or the launcher may kill the job before it has passed the message on
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPICH would add a message of its own
        world.Abort(Interrupted.status)
    os._exit(Interrupted.status)


def _tell_all(*_: object) -> None:
    for notice in _notices:
        notice()


@contextmanager
def watching(notice: Callable[[], None], tick: Callable[[], None]) -> Iterator[None]:
    """Call `notice` on a stop signal, and from then on `tick` often, from another thread."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    over = threading.Event()

    def listen() -> None:
        if _hears_stop(reader):
            notice()
        while not over.wait(_TICK_SECONDS):
            tick()

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    outer_pipe = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
    _notices.append(notice)
    before = {number: signal.signal(number, _tell_all) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        over.set()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
        _notices.pop()
        signal.set_wakeup_fd(outer_pipe)
        os.close(writer)
        listener.join()
        os.close(reader)
