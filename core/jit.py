"""The decorators for compiled kernels.

They are numba's public `njit` with two shortcuts: `kernel_cache` and `thrift`. Those rest on
private names of numba, so one that fails is given up, and kernels are compiled without it.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numba

from sojourn.core.errors import SojournError, summary
from sojourn.core.progress import lost_shortcuts

_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


class _Shortcut(NamedTuple):
    context: str
    """Surrounds a dispatcher's compiling. It is named, because even its import may fail."""
    loss: str


_CACHE = _Shortcut("kernel_cache:cached", "every run compiles its kernels anew")
_WHOLE = _Shortcut("thrift:whole", "compiling takes longer")
_INLINED = _WHOLE._replace(context="thrift:inlined")


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function with numba, once for each version of its sources and kind of CPU."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    _take(_CACHE, dispatcher)
    _take(_WHOLE, dispatcher)
    return cast(Function, dispatcher)


def inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a helper that only kernels call. It may not allocate, and is inlined into them."""
    dispatcher = numba.njit(forceinline=True, **_OPTIONS)(function)
    _take(_INLINED, dispatcher)
    return cast(Function, dispatcher)


def outlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a helper like `inline` that is too large to be copied to each place that calls it."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    _take(_INLINED, dispatcher)
    return cast(Function, dispatcher)


def view[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a helper that returns part of an array, which an `inline` one may not."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def _take(shortcut: _Shortcut, dispatcher: Any) -> None:
    try:
        usual = dispatcher.compile
    except AttributeError as error:
        _give_up(shortcut, error)
        return

    def compile_by_shortcut(*args: Any, **keywords: Any) -> Any:
        if shortcut.loss in lost_shortcuts:
            return usual(*args, **keywords)
        try:
            with pkgutil.resolve_name(f"sojourn.core.{shortcut.context}")(dispatcher):
                return usual(*args, **keywords)
        except SojournError, MemoryError:
            raise
        except Exception as error:
            failure = error
        compiled = usual(*args, **keywords)  # a fault of the kernel's own is raised here
        _give_up(shortcut, failure)
        return compiled

    dispatcher.compile = compile_by_shortcut


def _give_up(shortcut: _Shortcut, failure: Exception) -> None:
    lost_shortcuts.setdefault(
        shortcut.loss,
        f"{shortcut.loss}, because numba {numba.__version__} works in a way that this Sojourn "
        f"does not know ({summary(failure)}); results are not affected. Upgrade Sojourn, or go "
        "back to an earlier numba",
    )
