"""Atomic operations on integers in arrays, for kernels of several ranks that share memory.

What a rank wrote before a `store` or an `add` is seen by any rank that then reads the new value.
Positions count elements from the start of a contiguous array, and are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, args[0]).data, args[1:2]
    )


@intrinsic
def load(_context: Any, array: Any, position: Any) -> Any:
    def build(*call: Any) -> Any:
        return call[1].load_atomic(_element(*call), "acquire", array.dtype.bitwidth // 8)

    return array.dtype(array, types.intp), build


@intrinsic
def store(_context: Any, array: Any, position: Any, value: Any) -> Any:
    def build(*call: Any) -> None:
        call[1].store_atomic(call[3][2], _element(*call), "release", array.dtype.bitwidth // 8)

    return types.void(array, types.intp, array.dtype), build


@intrinsic
def add(_context: Any, array: Any, position: Any, value: Any) -> Any:
    """Add to an element, and return what it was before."""

    def build(*call: Any) -> Any:
        return call[1].atomic_rmw("add", _element(*call), call[3][2], "acq_rel")

    return array.dtype(array, types.intp, array.dtype), build


@intrinsic
def replace(_context: Any, array: Any, position: Any, old: Any, new: Any) -> Any:
    """Set an element to `new` if it is `old`, and return whether it was."""

    def build(*call: Any) -> Any:
        outcome = call[1].cmpxchg(_element(*call), *call[3][2:], "acq_rel", "acquire")
        return call[1].extract_value(outcome, 1)

    return types.boolean(array, types.intp, array.dtype, array.dtype), build


@intrinsic
def pause(_context: Any) -> Any:
    """Tell the processor that this is a loop that waits, so that it favours the core's twin."""

    def build(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        if builder.module.triple.startswith("x86"):
            kind, name = ir.FunctionType(ir.VoidType(), []), "llvm.x86.sse2.pause"
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.void(), build
