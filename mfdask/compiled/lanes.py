"""A value of 16 lanes for kernels, which LLVM maps to the processor's vector registers.

Lanes support ``+ - * /``, comparisons and ``&``; a plain number beside them stands for 16 copies.
Every operation is one IEEE operation, never reordered, and fused only where `fma` says so. A result
is therefore the same to the bit on every processor.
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


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An uninitialised array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


def _vector(lanes: Lanes) -> Any:
    return ir.VectorType(_ELEMENTS[lanes.dtype], LANES)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes))


def _common(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    empty = ir.Constant(_vector(lanes), None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0)
    )
    zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, empty, zeros)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    lanes = _common(*kinds)
    return [_spread(context, builder, v, k, lanes) for v, k in zip(values, kinds, strict=True)]


def _define(operation: Any, emit: Callable[..., Any], result: Lanes | None = None) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _common(a, b) and (result or _common(a, b))

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, args))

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
        _define(_operation, _emit)
for _operation, _sign in ((operator.gt, ">"), (operator.lt, "<"), (operator.eq, "==")):
    _define(_operation, _comparison(_sign), Lanes(types.boolean))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _vector(Lanes(kind.dtype)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The 16 values from a flat `index` on, of a contiguous array of any shape."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def load_column(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Of a contiguous matrix, 16 rows of one column, as float64. Past its end, the last repeats."""
    lanes = Lanes(types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        matrix = context.make_array(array)(context, builder, args[0])
        height, width = cgutils.unpack_tuple(builder, matrix.shape)
        last = builder.sub(height, height.type(1))
        result = ir.Constant(_vector(Lanes(array.dtype)), None)
        for lane in range(LANES):
            at = builder.add(args[1], height.type(lane))
            at = builder.select(builder.icmp_signed("<", at, last), at, last)
            address = builder.gep(matrix.data, [builder.add(builder.mul(at, width), args[2])])
            result = builder.insert_element(result, builder.load(address), ir.IntType(32)(lane))
        return result if array.dtype == types.float64 else builder.fpext(result, _vector(lanes))

    return lanes(array, types.intp, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The fence costs nothing. Without it LLVM makes masked stores, which are slow on AMD.
        fenced = _call(builder, "arithmetic.fence", Lanes(array.dtype), args[2:])
        builder.store(fenced, _address(context, builder, array, *args[:2]), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, Lanes(array.dtype)), emit


@intrinsic
def full(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, at the precision of `like`: an array or other lanes."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[1], value, lanes)

    return lanes(like, value), emit


@intrinsic
def rounded(typing: Any, x: Any, like: Any) -> Any:
    """`x` at the precision of `like`, which is no higher."""
    lanes = Lanes(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0] if x == lanes else builder.fptrunc(args[0], _vector(lanes))

    return lanes(x, like), emit


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(args[0], *_operands(context, builder, (a, b), args[1:]))

    return _common(a, b)(condition, a, b), emit


def _extreme(sign: str) -> Any:
    @intrinsic
    def extreme(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first, second = _operands(context, builder, (a, b), args)
            return builder.select(builder.fcmp_ordered(sign, first, second), first, second)

        return _common(a, b)(a, b), emit

    return extreme


# Where either operand is NaN, these give the second.
maximum, minimum = _extreme(">"), _extreme("<")


def _call(builder: Any, name: str, lanes: Lanes, args: Any) -> Any:
    kind = ir.FunctionType(_vector(lanes), [_vector(lanes)] * len(args))
    symbol = f"llvm.{name}.v{LANES}f{lanes.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


def _llvm(name: str) -> Any:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        return x(x), lambda context, builder, signature, args: _call(builder, name, x, args)

    return function


sqrt, absolute = _llvm("sqrt"), _llvm("fabs")


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, rounded once. A processor without that instruction calls the C library."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = _operands(context, builder, (a, b, c), args)
        return _call(builder, "fma", signature.return_type, operands)

    return _common(a, b, c)(a, b, c), emit


@intrinsic(prefer_literal=True)
def window(typing: Any, a: Any, b: Any, start: Any) -> Any:
    """The 16 lanes from `start` on, a constant, of `a` followed by `b`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = list(range(start.literal_value, start.literal_value + LANES))
        return builder.shuffle_vector(
            *args[:2], ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes)
        )

    return a(a, b, start), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line at a flat `index`, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, array, *args), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def to_bits(typing: Any, condition: Any) -> Any:
    """An integer whose bit i is lane i of `condition`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(condition), emit


@helper
def any_lane(condition: Any) -> int:
    """1 if `condition` holds in some lane, else 0."""
    return 1 if to_bits(condition) else 0


@intrinsic
def from_bits(typing: Any, bits: Any) -> Any:
    """The inverse of `to_bits`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], _vector(signature.return_type))

    return Lanes(types.boolean)(types.uint16), emit


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@intrinsic
def highest_bit(typing: Any, bits: Any) -> Any:
    """The position of the highest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.sub(args[0].type(63), builder.ctlz(args[0], ir.IntType(1)(0)))

    return types.int64(types.int64), emit


@intrinsic
def total(typing: Any, x: Any) -> Any:
    """The sum of the lanes, first to last, in float64."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.DoubleType()(0)
        for lane in range(LANES):
            value = builder.extract_element(args[0], ir.IntType(32)(lane))
            result = builder.fadd(result, context.cast(builder, value, x.dtype, types.float64))
        return result

    return types.float64(x), emit


@intrinsic
def is_double(typing: Any, x: Any) -> Any:
    """Whether `x` has float64 lanes. It is a constant, so the branch not taken costs nothing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.boolean, x.dtype == types.float64)

    return types.boolean(x), emit


def _layout(x: Lanes) -> tuple[Callable[[int], Any], Any]:
    """A maker of integer lanes as wide as `x`, and NumPy's description of its floats."""
    integers = ir.VectorType(ir.IntType(x.dtype.bitwidth), LANES)
    return lambda value: ir.Constant(integers, [value] * LANES), np.finfo(x.dtype.name)


@intrinsic
def split_power(typing: Any, x: Any) -> Any:
    """``(2**n, r)`` with ``exp(x) == 2**(n + r)`` and |r| <= 1/2. 2**n must be a normal number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, floats = _layout(x)
        # Adding this number rounds, and leaves the biased exponent in the lowest bits.
        magic = ir.Constant(_vector(x), [1.5 * 2.0**floats.nmant + floats.maxexp - 1] * LANES)
        product = args[0], ir.Constant(_vector(x), [1.4426950408889634] * LANES)
        shifted = _call(builder, "fma", x, [*product, magic])
        power = builder.shl(builder.bitcast(shifted, integers(0).type), integers(floats.nmant))
        rest = _call(builder, "fma", x, [*product, builder.fsub(magic, shifted)])
        parts = [builder.bitcast(power, _vector(x)), rest]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), emit


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    """``(m, n)`` with ``x == m * 2**n`` and m between sqrt(1/2) and sqrt(2), for normal x > 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers, floats = _layout(x)
        lowest = int(np.array(math.sqrt(0.5), floats.dtype).view(f"i{floats.bits // 8}"))
        bits = builder.bitcast(args[0], integers(0).type)
        exponent = builder.ashr(builder.sub(bits, integers(lowest)), integers(floats.nmant))
        mantissa = builder.sub(bits, builder.shl(exponent, integers(floats.nmant)))
        narrow = builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES))
        parts = [builder.bitcast(mantissa, _vector(x)), builder.sitofp(narrow, _vector(x))]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(x, 2)(x), emit
