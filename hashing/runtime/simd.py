"""Explicit vectors and bit counts for numba kernels.

LLVM's own vectoriser spends more on aliasing checks and remainders than short loops are worth.
These vectors, of 256 bits or wide, are portable LLVM types, which become AVX2, AVX-512, SSE or NEON
code. They take the usual operators, `min` and `max`. Loads and stores take a flat offset into a
C-contiguous array and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core.cgutils import get_or_insert_function
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument

VECTOR_BYTES = 32
WORD_LANES = 4
FLOAT_LANES = 8

# The features that numba compiles for, and keys its cache on.
_ASKED = getattr(config, "CPU_FEATURES", None)
_FEATURES = get_host_cpu_features() if _ASKED is None else _ASKED
WIDE_LANES = 32 if "+avx512f" in _FEATURES.split(",") else 16
"""float32 lanes of a wide vector: two of the widest registers, which hides an FMA's latency."""

Vector = Any
"""A value that exists only inside kernels."""

_ELEMENTS = {
    types.uint64: ir.IntType(64),
    types.float32: ir.FloatType(),
    types.float64: ir.DoubleType(),
}
_INT32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int | None = None) -> None:
        self.element, self.lanes = element, lanes or 8 * VECTOR_BYTES // element.bitwidth
        super().__init__(name=f"Vector[{self.lanes} x {element}]")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENTS[kind.element], kind.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


def _loader(result_of: Callable[[Any], Any]) -> Any:
    @intrinsic
    def read(typing: Any, array: Any, offset: Any) -> Any:
        result = result_of(array)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointee = context.get_value_type(result)
            return builder.load(_address(context, builder, signature, args, pointee), align=1)

        return result(array, types.intp), emit

    return read


load = _loader(lambda array: _Vector(array.dtype))
load_wide = _loader(lambda array: _Vector(array.dtype, WIDE_LANES))
load_word = _loader(lambda array: types.uint64)  # eight bytes at any alignment


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(lanes))(lanes))


def _splatter(lanes: int | None) -> Any:
    @intrinsic
    def in_every_lane(typing: Any, scalar: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            first = builder.insert_element(kind(None), args[0], _INT32(0))
            return _shuffle(builder, first, [0] * kind.count)

        return _Vector(scalar, lanes)(scalar), emit

    return in_every_lane


splat = _splatter(None)
splat_wide = _splatter(WIDE_LANES)


@intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.sqrt.v{vector.lanes}f{vector.element.bitwidth}"
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (half := total.type.count // 2) > 0:
            low, high = (_shuffle(builder, total, [*range(at, at + half)]) for at in (0, half))
            total = builder.fadd(low, high)
        return builder.extract_element(total, _INT32(0))

    return vector.element(vector), emit


def _define(function: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    @intrinsic
    def lanewise(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, args: build(builder, *args)

    @overload(function)
    def for_vectors(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return lanewise(left, right)

        return apply if isinstance(left, _Vector) and left == right else None


_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, a, b: builder.or_(a, b))
_define(operator.xor, lambda builder, a, b: builder.xor(a, b))
_define(operator.lshift, lambda builder, a, b: builder.shl(a, b))
_define(operator.rshift, lambda builder, a, b: builder.lshr(a, b))
_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _any_lane(builder: Any, flags: Any) -> Any:
    packed = builder.bitcast(flags, ir.IntType(flags.type.count))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


@intrinsic
def any_bit(typing: Any, words: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _any_lane(builder, builder.icmp_unsigned("!=", args[0], args[0].type(None)))

    return types.boolean(words), emit


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _any_lane(builder, builder.fcmp_ordered("<", *args))

    return types.boolean(left, right), emit


@intrinsic
def lanes_below(typing: Any, left: Any, right: Any) -> Any:
    """An integer with a bit for each lane, set where left < right."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        packed = builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(left.lanes))
        return builder.zext(packed, ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit
