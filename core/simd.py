"""Vectors of 8 doubles, and prefetch, for use inside kernels.

An array of singles gives vectors of singles, which `subtract`, `multiply` and `multiply_add` take
too. As in NumPy, a result is in doubles if an operand is, and a number stands for all lanes.

They are LLVM's generic vector types, which it maps to AVX-512, AVX2 or NEON as the CPU allows.
Positions count elements from the start of a contiguous array, and are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
QUAD = 4
"""Half the lanes: one register of AVX2."""
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_QUAD_POINTER = ir.VectorType(ir.DoubleType(), QUAD).as_pointer()
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)
_I32 = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, number: ir.Type) -> None:
        self.vector = ir.VectorType(number, LANES)
        super().__init__(name=f"lanes of {number}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_lanes, _singles = _Lanes(ir.DoubleType()), _Lanes(ir.FloatType())


def _kind(*operands: Any) -> _Lanes:
    """Return the type of the vector that some numbers or vectors make together."""
    return _singles if all(each in (_singles, types.float32) for each in operands) else _lanes


def _converted(builder: Any, value: Any, vector: ir.VectorType) -> Any:
    """Return a number or a vector as a vector of this type."""
    if not isinstance(value.type, ir.VectorType):
        number, value = value, ir.Constant(ir.VectorType(value.type, LANES), None)
        for lane in range(LANES):
            value = builder.insert_element(value, number, _I32(lane))
    if value.type == vector:
        return value
    return builder.fpext(value, vector) if vector == _VECTOR else builder.fptrunc(value, vector)


def _arithmetic(build: Callable[..., Any], *operands: Any) -> Any:
    """Return the signature and the code of an operation on operands of either precision."""
    kind = _kind(*operands)

    def converted(builder: Any, *args: Any) -> Any:
        return build(builder, *(_converted(builder, arg, kind.vector) for arg in args))

    return kind(*operands), _plain(converted)


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _vector_at(*call: Any) -> Any:
    return call[1].bitcast(_element(*call), _kind(call[2].args[0].dtype).vector.as_pointer())


def _llvm(builder: Any, name: str, result: Any, *args: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **options)


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, order)


def _plain(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _context, builder, _signature, args: build(builder, *args)


@intrinsic
def prefetch(_context: Any, array: Any, position: Any) -> Any:
    def build(*call: Any) -> None:
        pointer = call[1].bitcast(_element(*call), ir.IntType(8).as_pointer())
        _llvm(call[1], "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))

    return types.void(array, position), build


@intrinsic
def load(_context: Any, array: Any, position: Any) -> Any:
    signature = _kind(array.dtype)(array, position)
    return signature, lambda *call: call[1].load(_vector_at(*call), align=4)


@intrinsic
def store(_context: Any, array: Any, position: Any, vector: Any) -> Any:
    def build(*call: Any) -> None:
        value = _converted(call[1], call[3][2], _kind(array.dtype).vector)
        call[1].store(value, _vector_at(*call), align=4)

    return types.void(array, position, vector), build


@intrinsic
def load_quad(_context: Any, array: Any, position: Any) -> Any:
    """Load 4 numbers into both halves of the lanes."""

    def build(*call: Any) -> Any:
        quad = call[1].load(call[1].bitcast(_element(*call), _QUAD_POINTER), align=8)
        return _shuffled(call[1], quad, [*range(QUAD)] * 2)

    return _lanes(array, position), build


@intrinsic
def store_quad(_context: Any, array: Any, position: Any, vector: Any) -> Any:
    """Store the first 4 lanes. LLVM then drops the work on the others."""

    def build(*call: Any) -> None:
        quad = _shuffled(call[1], call[3][2], [*range(QUAD)])
        call[1].store(quad, call[1].bitcast(_element(*call), _QUAD_POINTER), align=8)

    return types.void(array, position, vector), build


@intrinsic
def splat(_context: Any, number: Any) -> Any:
    """Repeat a number in all lanes."""

    def build(builder: Any, value: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_ZERO, value, _I32(0)), [0] * LANES)

    return _lanes(types.float64), _plain(build)


@intrinsic
def add(_context: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _plain(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def subtract(_context: Any, a: Any, b: Any) -> Any:
    return _arithmetic(ir.IRBuilder.fsub, a, b)


@intrinsic
def multiply(_context: Any, a: Any, b: Any) -> Any:
    return _arithmetic(ir.IRBuilder.fmul, a, b)


@intrinsic
def divide(_context: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _plain(lambda builder, a, b: builder.fdiv(a, b))


@intrinsic
def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""
    name = f"llvm.fmuladd.v{LANES}f{64 if _kind(a, b, c) is _lanes else 32}"
    return _arithmetic(lambda builder, *args: _llvm(builder, name, args[0].type, *args), a, b, c)


@intrinsic
def absolute(_context: Any, a: Any) -> Any:
    name = f"llvm.fabs.v{LANES}f64"
    return _lanes(a), _plain(lambda builder, a: _llvm(builder, name, _VECTOR, a))


@intrinsic
def select(_context: Any, mask: Any, a: Any, b: Any) -> Any:
    """Take lane k from `a` if bit k of the mask is set, else from `b`."""

    def build(builder: Any, mask: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.bitcast(mask, ir.VectorType(ir.IntType(1), LANES)), a, b)

    return _lanes(types.uint8, a, b), _plain(build)


@intrinsic
def zero_below(_context: Any, a: Any, floor: Any) -> Any:
    """Zero the lanes of `a` that are less than those of `floor`."""

    def build(builder: Any, a: Any, floor: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, floor), _ZERO, a)

    return _lanes(a, floor), _plain(build)


@intrinsic
def zero_near_zero(_context: Any, a: Any, floor: Any) -> Any:
    """Zero the lanes of `a` that are less than those of `floor` in absolute value."""

    def build(builder: Any, a: Any, floor: Any) -> Any:
        size = _llvm(builder, f"llvm.fabs.v{LANES}f64", _VECTOR, a)
        return builder.select(builder.fcmp_ordered("<", size, floor), _ZERO, a)

    return _lanes(a, floor), _plain(build)


@intrinsic
def total(_context: Any, a: Any) -> Any:
    """Add the lanes."""

    def build(builder: Any, a: Any) -> Any:
        name, double = f"llvm.vector.reduce.fadd.v{LANES}f64", ir.DoubleType()
        return _llvm(builder, name, double, double(-0.0), a, fastmath=("reassoc",))

    return types.float64(a), _plain(build)
