"""Explicit 256-bit vectors and bit counts for numba kernels.

These emit portable LLVM operations, which become AVX2, AVX-512, SSE or NEON code. Loads and
stores take a flat offset into a C-contiguous array and check no bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WORD_LANES = 4
FLOAT_LANES = 8

_WORD = ir.IntType(64)


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name=f"Vector[{name}]")


_WORDS, _FLOATS = _Vector("uint64"), _Vector("float32")
_VECTOR_OF = {types.uint64: _WORDS, types.float32: _FLOATS}
_LLVM_TYPE = {
    _WORDS: ir.VectorType(_WORD, WORD_LANES),
    _FLOATS: ir.VectorType(ir.FloatType(), FLOAT_LANES),
}


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _LLVM_TYPE[kind])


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


load = _loader(lambda array: _VECTOR_OF[array.dtype])
load_word = _loader(lambda array: types.uint64)  # eight bytes at any alignment


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), emit


@intrinsic
def splat(typing: Any, scalar: Any) -> Any:
    """A uint64 or a float32 in every lane."""
    llvm_type = _LLVM_TYPE[_VECTOR_OF[scalar]]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(llvm_type(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(
            first, first, ir.VectorType(ir.IntType(32), llvm_type.count)(None)
        )

    return _VECTOR_OF[scalar](scalar), emit


def _lanewise(operation: str) -> Any:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _, builder, __, args: getattr(builder, operation)(*args)

    return apply


both, either, differ = _lanewise("and_"), _lanewise("or_"), _lanewise("xor")
shift_left, shift_right, plus = _lanewise("shl"), _lanewise("lshr"), _lanewise("fadd")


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
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit
