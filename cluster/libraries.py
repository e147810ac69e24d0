"""The native libraries in this process: which are loaded, and how many threads they use."""

import ctypes
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from sojourn.core.files import system_text

MPI_LIBRARY = r"libmpi(ch|_abi|_cray|_gnu\w*)?(-\w+)?\.so"

_OPENBLAS = [
    (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
    for prefix in ("", "scipy_")
    for suffix in ("", "64_")
]
_POOLS = (
    ("OPENBLAS_NUM_THREADS", r"lib.*openblas", _OPENBLAS),
    ("OMP_NUM_THREADS", r"lib[gi]?omp", [("omp_get_max_threads", "omp_set_num_threads")]),
    ("MKL_NUM_THREADS", r"libmkl_rt", [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")]),
)


def loaded(pattern: str) -> list[Path]:
    """Return the loaded libraries whose file names start with a regular expression. Linux only."""
    lines = system_text("/proc/self/maps").splitlines()
    paths = {Path(line[line.index("/") :]) for line in lines if "/" in line}
    return sorted(path for path in paths if re.match(pattern, path.name))


def use_one_thread() -> None:
    """Give each numerical library one thread, unless the user has chosen a number for it."""
    unset = [name for name, _, _ in _POOLS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    for variable, _, set_threads in _pools() if unset else ():
        if variable in unset:  # a library that is loaded already has read its variable
            set_threads(1)


def library_threads() -> int:
    """Return the size of the largest thread pool among the loaded libraries."""
    return max((get_threads() for _, get_threads, _ in _pools()), default=1)


def _pools() -> Iterator[tuple[str, Any, Any]]:
    for variable, pattern, functions in _POOLS:
        for path in loaded(pattern):
            for getter, setter in functions:
                with suppress(OSError, AttributeError):
                    library = ctypes.CDLL(str(path))
                    yield variable, library[getter], library[setter]
