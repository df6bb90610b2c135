"""Vectors of bytes for numba kernels, which look up 16-entry tables in registers.

A vector is `GROUPS` groups of 16 bytes, and each group has a table of its own. Only `look_up`
names a CPU's instruction. Its portable form gives the same bytes.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types

from hashing.runtime.simd import (
    FEATURES,
    WIDE_LANES,
    VectorType,
    call_llvm,
    intrinsic,
    loader,
    pick_lanes,
    splatter,
)

GROUP = 16
BYTE_LANES = 2 * WIDE_LANES
GROUPS = BYTE_LANES // GROUP

_BYTES, _WORDS = VectorType(types.uint8, BYTE_LANES), VectorType(types.uint16, WIDE_LANES)
_INT16, _INT32, _INT64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)
_SHUFFLES = (
    ("+avx512bw", 64, "llvm.x86.avx512.pshuf.b.512"),
    ("+avx2", 32, "llvm.x86.avx2.pshuf.b"),
    ("+ssse3", 16, "llvm.x86.ssse3.pshuf.b.128"),
)
_IS_ARM = binding.get_process_triple().startswith(("aarch64", "arm64"))  # all have NEON
_NEON_SHUFFLE = "llvm.aarch64.neon.tbl1.v16i8"
_SHUFFLE_BYTES, _SHUFFLE = next(
    ((size, name) for flag, size, name in _SHUFFLES if flag in FEATURES and size <= BYTE_LANES),
    (GROUP, _NEON_SHUFFLE if _IS_ARM else None),
)

load_byte = loader(lambda array: types.uint8)
load_bytes = loader(lambda array: _BYTES)
load_group = loader(lambda array: VectorType(array.dtype, GROUP))
splat_group = splatter(GROUP)


def _filled(like: Any, value: float) -> Any:
    return like.type([value] * like.type.count)


def _as_words(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(_INT16, WIDE_LANES))


def _pieces(builder: Any, vector: Any, size: int) -> list[Any]:
    starts = range(0, vector.type.count, size)
    return [pick_lanes(builder, vector, range(at, at + size)) for at in starts]


def _joined(builder: Any, pieces: list[Any]) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    first, second = _joined(builder, pieces[:half]), _joined(builder, pieces[half:])
    return pick_lanes(builder, first, range(2 * first.type.count), second)


def _shuffled(builder: Any, table: Any, indices: Any) -> Any:
    if _SHUFFLE is not None:
        return call_llvm(builder, _SHUFFLE, table, indices)
    entries = table.type(None)
    for lane in map(_INT32, range(GROUP)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        entries = builder.insert_element(entries, entry, lane)
    return entries


@intrinsic
def look_up(typing: Any, tables: Any, indices: Any) -> Any:
    """Each index, which is below 16, picks from the table of its own group."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(*(_pieces(builder, vector, _SHUFFLE_BYTES) for vector in args), strict=True)
        return _joined(builder, [_shuffled(builder, *pair) for pair in pairs])

    return _BYTES(_BYTES, _BYTES), emit


@intrinsic
def look_up_pairs(typing: Any, table: Any, table_offset: Any, indices: Any, offset: Any) -> Any:
    """For 16 bytes in memory and a table of float32 pairs: the first values, and the second."""
    result = types.UniTuple(VectorType(types.float32, GROUP), 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def address(position: int) -> Any:
            array = context.make_array(signature.args[position])(context, builder, args[position])
            return builder.gep(array.data, [args[position + 1]])

        entries, first = builder.bitcast(address(0), _INT64.as_pointer()), address(2)
        pairs = ir.VectorType(_INT64, GROUP)(None)
        for lane in map(_INT32, range(GROUP)):
            index = builder.zext(builder.load(builder.gep(first, [lane])), _INT64)
            pair = builder.load(builder.gep(entries, [index]), align=4)
            pairs = builder.insert_element(pairs, pair, lane)
        floats = builder.bitcast(pairs, ir.VectorType(ir.FloatType(), 2 * GROUP))
        halves = [pick_lanes(builder, floats, range(at, 2 * GROUP, 2)) for at in (0, 1)]
        return context.make_tuple(builder, result, halves)

    return result(table, types.intp, indices, types.intp), emit


@intrinsic
def low_nibbles(typing: Any, vector: Any) -> Any:
    return _BYTES(_BYTES), lambda _, builder, __, args: builder.and_(args[0], _filled(args[0], 15))


@intrinsic
def high_nibbles(typing: Any, vector: Any) -> Any:
    return _BYTES(_BYTES), lambda _, builder, __, args: builder.lshr(args[0], _filled(args[0], 4))


@intrinsic
def capped_sum(typing: Any, left: Any, right: Any) -> Any:
    """Lane by lane, and at most 255."""
    name = f"llvm.uadd.sat.v{BYTE_LANES}i8"
    return _BYTES(_BYTES, _BYTES), lambda _, builder, __, args: call_llvm(builder, name, *args)


@intrinsic
def signed_parts(typing: Any, floats: Any) -> Any:
    """Two bytes for each x of a wide vector: ⌊x⌋ and ⌊−x⌋, each kept within 0 to 255.

    |x| must be below 2³¹.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def within(vector: Any, least: int, most: int) -> Any:
            suffix = f"v{WIDE_LANES}{vector.type.element}"
            vector = call_llvm(builder, f"llvm.smin.{suffix}", vector, _filled(vector, most))
            return call_llvm(builder, f"llvm.smax.{suffix}", vector, _filled(vector, least))

        whole = within(builder.fptosi(args[0], ir.VectorType(_INT32, WIDE_LANES)), -32768, 32767)
        words = within(builder.trunc(whole, ir.VectorType(_INT16, WIDE_LANES)), -255, 255)
        positive = call_llvm(builder, f"llvm.smax.v{WIDE_LANES}i16", words, _filled(words, 0))
        negative = builder.shl(builder.sub(positive, words), _filled(words, 8))
        return builder.bitcast(builder.or_(positive, negative), context.get_value_type(_BYTES))

    return _BYTES(floats), emit


@intrinsic
def no_sums(typing: Any) -> Any:
    """Running sums of each lane of up to 256 // GROUPS byte vectors."""
    pair = types.UniTuple(_WORDS, 2)
    return pair(), lambda context, *_: context.get_constant_null(pair)


@intrinsic
def add_bytes(typing: Any, sums: Any, vector: Any) -> Any:
    """Adding pairs of bytes as words, and the odd bytes again, is quicker than widening them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = _as_words(builder, args[1])
        pairs = builder.add(builder.extract_value(args[0], 0), words)
        odd = builder.add(builder.extract_value(args[0], 1), builder.lshr(words, _filled(words, 8)))
        return context.make_tuple(builder, sums, [pairs, odd])

    return sums(sums, _BYTES), emit


@intrinsic
def group_totals(typing: Any, sums: Any) -> Any:
    """16 float32: each place's sum over all groups."""
    totals, half = VectorType(types.float32, GROUP), GROUP // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def folded(words: Any) -> Any:
            total, *others = _pieces(builder, words, half)
            for other in others:
                total = builder.add(total, other)
            return total

        pairs, odd = (folded(builder.extract_value(args[0], i)) for i in range(2))
        even = builder.sub(pairs, builder.shl(odd, _filled(odd, 8)))
        in_turn = [place // 2 + half * (place % 2) for place in range(GROUP)]
        words = pick_lanes(builder, even, in_turn, odd)
        return builder.uitofp(words, context.get_value_type(totals))

    return totals(sums), emit
