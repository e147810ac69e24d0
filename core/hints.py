"""Hints to LLVM for the hottest loops of kernels, and an instruction that numba lacks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def keep_rolled(_context: Any) -> Any:
    """Keep the enclosing loop from being unrolled. One of a few turns would only gain branches."""

    def build(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)

    return types.void(), build


@intrinsic
def rarely(_context: Any, condition: Any) -> Any:
    """Return a condition that seldom holds, so that the other branch gets the registers."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        bit = ir.IntType(1)
        kind = ir.FunctionType(bit, [bit, bit])
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [args[0], bit(0)])

    return types.boolean(types.boolean), build


@intrinsic
def lowest_bit(_context: Any, word: Any) -> Any:
    """Return the position of the lowest bit that is set in a word, which must not be 0."""

    def build(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), build
