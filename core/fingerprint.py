"""A digest of everything that goes into a kernel's machine code, which names it in the cache.

Numba copies into a kernel the helpers, kernels and intrinsics that it calls, the order of the
fields of each NamedTuple, and the value of each global. So the digest follows the names that the
code uses, transitively. It takes the contents of each file that defines one of those functions or
classes, and the value of each constant, wherever that was computed.
"""

import enum
import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy"}
"""The modules that a fingerprint leaves out, as the kernel cache notes their versions."""
_PLAIN = (str, int, type(None), bytes, float, complex, enum.Enum, np.generic, np.dtype)


def fingerprint(*roots: Any) -> str:
    """Return the digest of functions, numba types and constants, and of all that they use."""
    facts: list[str] = []
    _describe(roots, facts, set())
    return hashlib.sha256("\n".join(facts).encode()).hexdigest()[:24]


@functools.cache
def file_digest(path: str) -> str:
    """Return the digest of a file's contents, or nothing for code that has no file."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""


def _describe(value: Any, facts: list[str], seen: set[Any]) -> None:
    if isinstance(value, _PLAIN):
        facts.append(repr(value))
    elif isinstance(value, np.ndarray):
        facts.append(f"{value.dtype} {value.shape} {value.tobytes().hex()}")
    elif isinstance(value, frozenset):  # its order differs between processes
        facts.append(repr(sorted(map(repr, value))))
    elif Dispatcher in type(value).__mro__:  # isinstance is slow with numba's abstract classes
        _describe(value.py_func, facts, seen)
    elif _Intrinsic in type(value).__mro__:
        _describe(value._defn, facts, seen)
    else:
        if isinstance(value, (FunctionType, type)):
            facts.append(f"{value.__module__}.{value.__qualname__}")
            if value in seen or _is_library(value.__module__):
                return
            seen.add(value)
        facts.append("(")
        for part in _parts(value):
            _describe(part, facts, seen)
        facts.append(")")


def _parts(value: Any) -> tuple[Any, ...]:
    if isinstance(value, tuple):
        return (type(value), *value)
    if isinstance(value, FunctionType):
        # The bytecode counts too: the file may have been replaced since it was imported.
        code = value.__code__
        closure = tuple(cell.cell_contents for cell in value.__closure__ or ())
        used = tuple(_used(value.__globals__, _names(code), ()))
        return file_digest(code.co_filename), code, value.__defaults__, closure, used
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, " ".join(value.co_names)
    if isinstance(value, type):
        path = getattr(sys.modules.get(value.__module__), "__file__", None)
        defaults = tuple(getattr(value, "_field_defaults", {}).values())
        return path and file_digest(path), getattr(value, "_fields", None), defaults
    if isinstance(value, types.BaseTuple):
        return getattr(value, "instance_class", None), *value.types
    if isinstance(value, types.Type):
        return str(value), getattr(value, "dtype", None)
    return (type(value).__name__,)


def _names(code: CodeType) -> list[str]:
    """Return the globals and attributes that the code names, in nested functions too."""
    nested = (inner for inner in code.co_consts if isinstance(inner, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]


def _used(scope: dict[str, Any], names: list[str], outer: tuple[ModuleType, ...]) -> Iterator[Any]:
    """Yield what the names stand for, in a scope and in the modules that they name there."""
    for value in (scope[name] for name in names if name in scope):
        if not isinstance(value, ModuleType):
            yield value
        elif _is_library(value.__name__):
            yield value.__name__
        elif value not in outer:
            yield from _used(vars(value), names, (*outer, value))


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
