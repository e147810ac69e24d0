"""The program that runs METIS for `metis.py`: pickled requests in, pickled answers out.

It imports neither Sojourn nor NumPy, so that it starts quickly.
"""

import ctypes
import os
import pickle
import signal
import sys

import pymetis

_PR_SET_PDEATHSIG = 1


def serve() -> None:
    """Answer each (function, keywords, options) by its result or its error, until input ends."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # METIS prints its complaints to standard output
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


def _answer(function: str, keywords: dict[str, object], options: dict[str, int]) -> object:
    try:
        return getattr(pymetis, function)(**keywords, options=pymetis.Options(**options))
    except Exception as error:
        return error


if __name__ == "__main__":
    serve()
