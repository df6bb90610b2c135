"""Σ sᵢzᵢ for slopes s and the signs z of a code: exactly, or bounded for 16 codes at once.

The sum is Σ|sᵢ| less twice the deficit, which is the |sᵢ| of the bits that disagree with their
slope. Byte tables hold the deficit of each four bits. All rounding is down and all overflow is
capped, so they give an upper bound of the sum, whatever their unit.
"""

import numpy as np

from hashing.runtime.byte_vectors import (
    BYTE_LANES,
    GROUP,
    GROUPS,
    add_bytes,
    capped_sum,
    group_totals,
    high_nibbles,
    load_byte,
    load_bytes,
    load_group,
    look_up,
    low_nibbles,
    no_sums,
    signed_parts,
    splat_group,
)
from hashing.runtime.jit import frozen, lean_helper
from hashing.runtime.simd import (
    FLOAT_LANES,
    WIDE_LANES,
    Vector,
    lane_sum,
    load,
    load_wide,
    magnitude,
    splat,
    splat_wide,
    store,
)

Slopes = tuple[tuple[np.ndarray, int], tuple[np.ndarray, int]]
"""Those of a query less those of a cell, each as an array and a flat offset into it."""

SLOPE_PADDING = 32  # slopes come in multiples of this, padded with zeros: any CPU's wide vector

_UNITS = 28  # in the mean |sᵢ|. More would round less, and cap more bytes of near codes.
_FLOAT_ERROR = np.float32(3e-4)  # of Σ|sᵢ|: twice the most that float32 sums of 2,048 bytes lose
_SUMMED_TABLES = 256 * 2 * GROUP  # those of 256 bytes of a code; more could overflow 16-bit sums

_SIGNS = frozen(2 * np.unpackbits(np.arange(256, dtype=np.uint8)).astype(np.float32) - 1)
# For each bit of a byte and each value of its nibble, the one of `signed_parts` that it forfeits.
_FORFEITS = frozen(
    [[2 * bit + (value >> (3 - bit % 4) & 1) for value in range(16)] * GROUPS for bit in range(8)],
    np.uint8,
)


@lean_helper
def _byte_terms(slopes: Slopes, byte: int, value: int) -> Vector:
    (asked, first), (taken, other), at = slopes[0], slopes[1], byte * FLOAT_LANES
    return (load(asked, first + at) - load(taken, other + at)) * load(_SIGNS, value * FLOAT_LANES)


@lean_helper
def signed_sum(slopes: Slopes, n_bytes: int, codes: np.ndarray, at: int, stride: int) -> float:
    """For the code that begins at `at`. Products with ±1 are exact, so all CPUs agree."""
    even = odd = splat(np.float32(0))
    for byte in range(0, n_bytes - 1, 2):
        even = even + _byte_terms(slopes, byte, load_byte(codes, at))
        odd = odd + _byte_terms(slopes, byte + 1, load_byte(codes, at + stride))
        at += 2 * stride
    if n_bytes & 1:
        even = even + _byte_terms(slopes, n_bytes - 1, load_byte(codes, at))
    return lane_sum(even + odd)


@lean_helper
def _nibble_table(parts: Vector, first_bit: int) -> Vector:
    at = first_bit * BYTE_LANES
    a = look_up(parts, load_bytes(_FORFEITS, at))
    b = look_up(parts, load_bytes(_FORFEITS, at + BYTE_LANES))
    c = look_up(parts, load_bytes(_FORFEITS, at + 2 * BYTE_LANES))
    d = look_up(parts, load_bytes(_FORFEITS, at + 3 * BYTE_LANES))
    return capped_sum(capped_sum(a, b), capped_sum(c, d))


@lean_helper
def fill_tables(
    given: Slopes, slopes: np.ndarray, tables: np.ndarray
) -> tuple[np.floating, np.floating]:
    """Fill 4 bytes for each slope. Return `most` and `step`: a sum is ≤ most − step × deficit."""
    (asked, first), (taken, other) = given
    low = high = splat_group(np.float32(0))
    for i in range(0, len(slopes), SLOPE_PADDING):  # in the same order on every CPU
        own = load_group(asked, first + i) - load_group(taken, other + i)
        more = load_group(asked, first + i + GROUP) - load_group(taken, other + i + GROUP)
        store(slopes, i, own)
        store(slopes, i + GROUP, more)
        low, high = low + magnitude(own), high + magnitude(more)
    total = lane_sum(low + high)
    unit = max(total / np.float32(_UNITS * len(slopes)), np.float32(1e-30))
    in_units = splat_wide(np.float32(1) / unit)
    for i in range(0, len(slopes), WIDE_LANES):
        parts = signed_parts(load_wide(slopes, i) * in_units)
        store(tables, 4 * i, _nibble_table(parts, 0))
        store(tables, 4 * i + BYTE_LANES, _nibble_table(parts, 4))
    return total + _FLOAT_ERROR * total, unit + unit


@lean_helper
def split_nibbles(
    blocks: np.ndarray, span: tuple[int, int, int], n_slopes: int, out: np.ndarray
) -> None:
    """Lay out the nibbles of the blocks at ``range(*span)`` as tables are: 4 bytes a slope."""
    into = 0
    for start in range(*span):
        for at in range(start, start + 2 * n_slopes, BYTE_LANES):
            codes = load_bytes(blocks, at)
            store(out, into, high_nibbles(codes))
            store(out, into + BYTE_LANES, low_nibbles(codes))
            into += 2 * BYTE_LANES


@lean_helper
def _add_deficits(sums: Vector, high: Vector, low: Vector, nibbles: np.ndarray, at: int) -> Vector:
    of_high = look_up(high, load_bytes(nibbles, at))
    return add_bytes(sums, capped_sum(of_high, look_up(low, load_bytes(nibbles, at + BYTE_LANES))))


@lean_helper
def _keep(out: np.ndarray, block: int, sums: Vector, is_first: bool) -> None:
    totals = group_totals(sums)
    store(out, block * GROUP, totals if is_first else totals + load_group(out, block * GROUP))


@lean_helper
def sum_deficits(tables: np.ndarray, nibbles: np.ndarray, n_blocks: int, out: np.ndarray) -> None:
    """A float32 for each code. Four blocks at a time share the loads of the tables."""
    size, first = len(tables), 0
    while first < size:
        stop, block = min(size, first + _SUMMED_TABLES), 0
        while block + 4 <= n_blocks:
            a = b = c = d = no_sums()
            for at in range(first, stop, 2 * BYTE_LANES):
                high, low = load_bytes(tables, at), load_bytes(tables, at + BYTE_LANES)
                a = _add_deficits(a, high, low, nibbles, block * size + at)
                b = _add_deficits(b, high, low, nibbles, (block + 1) * size + at)
                c = _add_deficits(c, high, low, nibbles, (block + 2) * size + at)
                d = _add_deficits(d, high, low, nibbles, (block + 3) * size + at)
            _keep(out, block, a, first == 0)
            _keep(out, block + 1, b, first == 0)
            _keep(out, block + 2, c, first == 0)
            _keep(out, block + 3, d, first == 0)
            block += 4
        while block < n_blocks:
            a = no_sums()
            for at in range(first, stop, 2 * BYTE_LANES):
                high, low = load_bytes(tables, at), load_bytes(tables, at + BYTE_LANES)
                a = _add_deficits(a, high, low, nibbles, block * size + at)
            _keep(out, block, a, first == 0)
            block += 1
        first = stop
