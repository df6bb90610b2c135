"""LLVM code for indexing and for ranges, in a quarter of the instructions that numba emits."""

from typing import Any

from llvmlite import ir
from numba import types

_MEMORY, _PARENT, _COUNT, _ITEMSIZE, _DATA, _SHAPE, _STRIDES = range(7)  # an array's fields
_NEXT, _STOP, _STEP, _LEFT = range(4)  # a range iterator's; the first and last are pointers


def _pack(builder: Any, kind: Any, fields: list[Any]) -> Any:
    packed = kind(ir.Undefined)
    for place, field in enumerate(fields):
        packed = builder.insert_value(packed, field, place)
    return packed


def is_plain_index(array: Any, index: Any) -> bool:
    """Whether integers index the first axes of a C-contiguous array of numbers."""
    parts = index.types if isinstance(index, types.BaseTuple) else [index]
    return (
        isinstance(array, types.Array)
        and array.layout == "C"
        and isinstance(array.dtype, types.Number)
        and all(isinstance(part, types.Integer) for part in parts)
    )


def length(builder: Any, array: Any, axis: int = 0) -> Any:
    return builder.extract_value(array, [_SHAPE, axis])


def address(context: Any, builder: Any, array: Any, index: Any, kind: Any) -> Any:
    """Of the first element with that plain index, whose type is `kind`."""
    is_tuple, offset = isinstance(kind, types.BaseTuple), None
    parts = list(kind) if is_tuple else [kind]
    for axis in range(array.type.elements[_SHAPE].count):
        size = length(builder, array, axis)
        offset = None if offset is None else builder.mul(offset, size)
        if axis < len(parts):
            at = builder.extract_value(index, axis) if is_tuple else index
            at = context.cast(builder, at, parts[axis], types.intp)
            if parts[axis].signed:
                is_negative = builder.icmp_signed("<", at, at.type(0))
                at = builder.select(is_negative, builder.add(at, size), at)
            offset = at if offset is None else builder.add(offset, at)
    return builder.gep(builder.extract_value(array, _DATA), [offset])


def view(builder: Any, array: Any, data: Any, kind: Any) -> Any:
    """The last axes of an array from `data` on, as the LLVM type `kind`."""
    axes, sizes = range(array.type.elements[_SHAPE].count), kind.elements[_SHAPE]
    shape, strides = (
        [builder.extract_value(array, [field, axis]) for axis in axes[-sizes.count :]]
        for field in (_SHAPE, _STRIDES)
    )
    count = shape[0]
    for size in shape[1:]:
        count = builder.mul(count, size)
    memory, itemsize = (builder.extract_value(array, field) for field in (_MEMORY, _ITEMSIZE))
    first = [memory, kind.elements[_PARENT](None), count, itemsize, data]
    return _pack(builder, kind, first + [_pack(builder, sizes, each) for each in (shape, strides)])


def range_iterator(context: Any, builder: Any, span: Any, kind: Any) -> Any:
    start, stop, step = (builder.extract_value(span, field) for field in range(3))
    zero, one = step.type(0), step.type(1)
    with builder.if_then(builder.icmp_signed("==", step, zero), likely=False):
        context.call_conv.return_user_exc(builder, ValueError, ("a range's step is zero",))
    sign = builder.select(builder.icmp_signed(">", step, zero), one, step.type(-1))
    count = builder.sdiv(builder.add(builder.sub(stop, start), builder.sub(step, sign)), step)
    with builder.goto_entry_block():
        upcoming, left = builder.alloca(step.type), builder.alloca(step.type)
    builder.store(start, upcoming)
    builder.store(count, left)
    return _pack(builder, kind, [upcoming, stop, step, left])


def next_in_range(builder: Any, iterator: Any, kind: Any) -> Any:
    """The pair of a number and whether it is within the range."""
    upcoming, step, left = (builder.extract_value(iterator, each) for each in (_NEXT, _STEP, _LEFT))
    number, count = builder.load(upcoming), builder.load(left)
    builder.store(builder.add(number, step, flags=["nsw"]), upcoming)
    builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
    return _pack(builder, kind, [number, builder.icmp_signed(">", count, count.type(0))])
