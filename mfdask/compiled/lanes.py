"""Vectors of 16 numbers for kernels, which LLVM maps to the processor's vector registers.

Each of the 16 places in a vector is a *lane*. Vectors support ``+ - * /``, the comparisons
``< > ==`` and ``&``, lane by lane. A plain number beside a vector stands for 16 copies of itself.

Every operation is one IEEE operation. Operations are never reordered, and are fused only where
`fma` is called. A result is therefore the same, bit for bit, on every processor.

The functions marked ``@intrinsic`` work only in compiled code. Their first parameter, `typing`, is
supplied by numba, and callers leave it out. None of them checks the bounds of an array.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.jit import helper

LANES = 16

_ELEMENTS = {
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
    types.boolean: ir.IntType(1),
}


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an uninitialised array that starts at a cache line, which has 64 bytes."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    """numba's type for a vector of 16 floats, or of 16 conditions."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


def _llvm_type(lanes: Lanes) -> Any:
    """Return the LLVM type that corresponds to a `Lanes` type."""
    return ir.VectorType(_ELEMENTS[lanes.dtype], LANES)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold a `Lanes` value as one LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _llvm_type(lanes))


def _vector_type(*kinds: Any) -> Any:
    """Return the first of these numba types that is a vector, or None."""
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """Emit code that copies a plain number into all lanes. A vector is returned as it is."""
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(_llvm_type(lanes), None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0)
    )
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, empty, zeros)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Return the operands of one operation, with plain numbers turned into vectors."""
    lanes = _vector_type(*kinds)
    return [
        _broadcast(context, builder, value=value, kind=kind, lanes=lanes)
        for value, kind in zip(values, kinds, strict=True)
    ]


def _define_operator(operation: Any, emit: Callable[..., Any], result: Lanes | None = None) -> None:
    """Define a binary operator for two vectors, and for a vector with a number on either side."""

    def typer(a: Any, b: Any) -> Any:
        return _vector_type(a, b) and (result or _vector_type(a, b))

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_operands(context, builder, kinds=signature.args, values=args))

    type_callable(operation)(lambda context: typer)
    for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *pair)(lower)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _operations, _emit in (
    ((operator.add, operator.iadd), ir.IRBuilder.fadd),
    ((operator.sub, operator.isub), ir.IRBuilder.fsub),
    ((operator.mul, operator.imul), ir.IRBuilder.fmul),
    ((operator.truediv,), ir.IRBuilder.fdiv),
    ((operator.and_, operator.iand), ir.IRBuilder.and_),
):
    for _operation in _operations:
        _define_operator(_operation, _emit)
for _operation, _sign in ((operator.gt, ">"), (operator.lt, "<"), (operator.eq, "==")):
    _define_operator(_operation, _comparison(_sign), Lanes(types.boolean))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to the vector that starts at a flat index of an array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _llvm_type(Lanes(kind.dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Load 16 values of a contiguous array of any shape, starting at the flat `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            _address(context, builder, kind=array, array=args[0], index=args[1]), align=4
        )

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def load_column(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Load 16 values down one column of a contiguous matrix, starting at `row`, as float64.

    Lanes past the end of the matrix repeat its last row.
    """
    lanes = Lanes(types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        matrix = context.make_array(array)(context, builder, args[0])
        height, width = cgutils.unpack_tuple(builder, matrix.shape)
        last = builder.sub(height, height.type(1))
        result = ir.Constant(_llvm_type(Lanes(array.dtype)), None)
        for lane in range(LANES):
            at = builder.add(args[1], height.type(lane))
            at = builder.select(builder.icmp_signed("<", at, last), at, last)
            address = builder.gep(matrix.data, [builder.add(builder.mul(at, width), args[2])])
            result = builder.insert_element(result, builder.load(address), ir.IntType(32)(lane))
        return result if array.dtype == types.float64 else builder.fpext(result, _llvm_type(lanes))

    return lanes(array, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector in a contiguous array of any shape, starting at the flat `index`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The fence costs nothing. Without it LLVM makes masked stores, which are slow on AMD.
        fenced = _call_llvm(builder, "arithmetic.fence", lanes=Lanes(array.dtype), args=args[2:])
        builder.store(
            fenced, _address(context, builder, kind=array, array=args[0], index=args[1]), align=4
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, Lanes(array.dtype)), emit


@intrinsic
def full(typing: Any, like: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane, in the type of `like`, an array or a vector."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, value=args[1], kind=value, lanes=lanes)

    return lanes(like, value), emit


@intrinsic
def round_like(typing: Any, x: Any, like: Any) -> Any:
    """Round the vector `x` to the precision of `like`, which must not be higher than its own."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0] if x == lanes else builder.fptrunc(args[0], _llvm_type(lanes))

    return lanes(x, like), emit


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where `condition` holds, and `b` in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_operands(context, builder, kinds=(a, b), values=args[1:]))

    return _vector_type(a, b)(condition, a, b), emit


def _extreme(sign: str) -> Any:
    """Return the intrinsic for the maximum (`sign` is ``>``) or the minimum (``<``)."""

    @intrinsic
    def extreme(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first, second = _operands(context, builder, kinds=(a, b), values=args)
            return builder.select(builder.fcmp_ordered(sign, first, second), first, second)

        return _vector_type(a, b)(a, b), emit

    return extreme


# In a lane where either operand is NaN, these give the second operand.
maximum = _extreme(">")
minimum = _extreme("<")


def _call_llvm(builder: Any, name: str, lanes: Lanes, args: Any) -> Any:
    """Emit a call of the LLVM function ``llvm.<name>`` on vectors."""
    kind = ir.FunctionType(_llvm_type(lanes), [_llvm_type(lanes)] * len(args))
    symbol = f"llvm.{name}.v{LANES}f{lanes.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


def _unary(name: str) -> Any:
    """Return an intrinsic that applies the LLVM function ``llvm.<name>`` to one vector."""

    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _call_llvm(builder, name, lanes=x, args=args)

        return x(x), emit

    return function


sqrt = _unary("sqrt")
absolute = _unary("fabs")


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a × b + c, rounded only once (a fused multiply-add).

    A processor without that instruction calls the C library, which is slow but gives the same bits.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _operands(context, builder, kinds=(a, b, c), values=args)
        return _call_llvm(builder, "fma", lanes=signature.return_type, args=operands)

    return _vector_type(a, b, c)(a, b, c), emit


@intrinsic(prefer_literal=True)
def lanes_from(typing: Any, a: Any, b: Any, start: Any) -> Any:
    """Join the vectors `a` and `b`, and return 16 lanes from `start` on, which is a constant."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = list(range(start.literal_value, start.literal_value + LANES))
        return builder.shuffle_vector(
            args[0], args[1], ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes)
        )

    return a(a, b, start), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask the processor to fetch the cache line at a flat `index`, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(
            _address(context, builder, kind=array, array=args[0], index=args[1]), pointer
        )
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def to_bits(typing: Any, condition: Any) -> Any:
    """Return an integer whose bit i is set if `condition` holds in lane i."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(condition), emit


@helper
def any_lane(condition: Any) -> int:
    """Return 1 if `condition` holds in at least one lane, and 0 otherwise."""
    return 1 if to_bits(condition) else 0


@intrinsic
def from_bits(typing: Any, bits: Any) -> Any:
    """Return a condition that holds in lane i if bit i of a 16-bit integer is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], _llvm_type(signature.return_type))

    return Lanes(types.boolean)(types.uint16), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set.

    Kernels visit the set bits of a mask by taking this one, and clearing it with
    ``bits & (bits - 1)``.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@intrinsic
def highest_bit(typing: Any, bits: Any) -> Any:
    """Return the position of the highest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(args[0].type(63), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.int64), emit


@intrinsic
def sum_lanes(typing: Any, x: Any) -> Any:
    """Return the sum of the lanes, added from first to last in float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.DoubleType()(0)
        for lane in range(LANES):
            value = builder.extract_element(args[0], ir.IntType(32)(lane))
            result = builder.fadd(result, context.cast(builder, value, x.dtype, types.float64))
        return result

    return types.float64(x), emit


@intrinsic
def is_double(typing: Any, x: Any) -> Any:
    """Return whether `x` has float64 lanes.

    The answer is known during compilation, so a branch on it costs nothing.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.boolean, x.dtype == types.float64)

    return types.boolean(x), emit


def _bit_layout(x: Lanes) -> tuple[Callable[[int], Any], Any]:
    """Return a function that makes integer vectors as wide as `x`, and `np.finfo` of its type."""
    integers = ir.VectorType(ir.IntType(x.dtype.bitwidth), LANES)
    return lambda value: ir.Constant(integers, [value] * LANES), np.finfo(x.dtype.name)


@intrinsic
def split_power(typing: Any, x: Any) -> Any:
    """Return ``(2**n, r)`` such that ``exp(x) == 2**(n + r)``, with a whole n and |r| <= 1/2.

    2**n must be a normal floating-point number.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, floats = _bit_layout(x)
        # Adding this number rounds to a whole n, and leaves the biased exponent of 2**n in the
        # lowest bits.
        magic = ir.Constant(_llvm_type(x), [1.5 * 2.0**floats.nmant + floats.maxexp - 1] * LANES)
        log2_e = ir.Constant(_llvm_type(x), [1.4426950408889634] * LANES)
        shifted = _call_llvm(builder, "fma", lanes=x, args=[args[0], log2_e, magic])
        power = builder.shl(builder.bitcast(shifted, integers(0).type), integers(floats.nmant))
        rest = _call_llvm(
            builder, "fma", lanes=x, args=[args[0], log2_e, builder.fsub(magic, shifted)]
        )
        parts = [builder.bitcast(power, _llvm_type(x)), rest]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), emit


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    """Return ``(m, n)`` such that ``x == m * 2**n``, with m between sqrt(1/2) and sqrt(2).

    `x` must be a positive, normal floating-point number.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, floats = _bit_layout(x)
        lowest = int(np.array(math.sqrt(0.5), floats.dtype).view(f"i{floats.bits // 8}"))
        bits = builder.bitcast(args[0], integers(0).type)
        exponent = builder.ashr(builder.sub(bits, integers(lowest)), integers(floats.nmant))
        mantissa = builder.sub(bits, builder.shl(exponent, integers(floats.nmant)))
        narrow = builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES))
        parts = [builder.bitcast(mantissa, _llvm_type(x)), builder.sitofp(narrow, _llvm_type(x))]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), emit
