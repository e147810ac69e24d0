"""The `sojourn` program: starting, and turning every failure into one message and a status."""

import gc
import os
import signal
import sys
from typing import NoReturn

from sojourn.cluster import launch
from sojourn.cluster.libraries import use_one_thread
from sojourn.cluster.signals import stop_at_once_on_signals


def main() -> NoReturn:
    """Run the command line of this process, and exit with its status."""
    use_one_thread()  # ranks are the parallelism; this precedes NumPy, so that it starts no pool
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler would wait for a kernel to end
    # When one rank fails, Open MPI ends the others with SIGTERM, and they should add no message.
    has_checkpoint = any(word.partition("=")[0] == "--checkpoint" for word in sys.argv)
    if has_checkpoint or launch.current().launcher != launch.OPEN_MPI:
        stop_at_once_on_signals()
    gc.set_threshold(200_000, 20, 100)  # imports make many objects, and no garbage
    status = run(sys.argv[1:])
    if "mpi4py.MPI" in sys.modules:
        # MPICH says goodbye to its launcher in an exit handler, and is taken for dead without it.
        gc.freeze()
        sys.exit(status)
    os._exit(status)  # tearing the interpreter down would take longer than a small model does


def run(arguments: list[str]) -> int:
    """Run one command on all ranks, and return its exit status."""
    import click

    from sojourn.cli.commands import program
    from sojourn.cli.flags import with_flags
    from sojourn.cluster.comm import world
    from sojourn.cluster.failure import portable, report
    from sojourn.core.errors import LimitError, SojournError

    try:
        if arguments[:1] != ["doctor"] and world().rank:  # doctor reports a faulty launch itself
            sys.stdout = open(os.devnull, "w")  # noqa: SIM115
        elif hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="backslashreplace")
        status = program.main(
            arguments or ["--help"], "sojourn", standalone_mode=False, obj=arguments
        )
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        return 0
    except SojournError as error:
        report(f"sojourn: {with_flags(str(error))}", error.status, error)
        return error.status
    except MemoryError as error:
        message, status = f"sojourn: {portable(error)}", LimitError.status
    except click.UsageError as error:
        advice = f"See '{error.ctx.command_path if error.ctx else 'sojourn'} --help'."
        message, status = f"sojourn: {error.format_message()}\n{advice}", 2
    except Exception:
        import traceback

        message, status = f"{traceback.format_exc()}sojourn: this is a fault in Sojourn", 1
    report(message, status)
    return status
