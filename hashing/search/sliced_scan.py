"""The Hamming scan for many queries: 256 codes at a time, one bit of each in a vector.

A block of codes is transposed once into bit planes. For a query q, adding up the planes where
q has a 1 gives s = |x ∧ q| for all 256 codes in carry-save adders, at five logic operations per
plane. With V = 2s + (L − |x|), the distance is |q| + L − V. If q has more ones than zeros, the
planes of its zeros are added instead, and the distance is |q| − L + V. So at most half of the
planes are read, and only codes that beat the query's current k-th are looked at singly.
"""

from typing import Any

import numpy as np

from hashing.runtime.jit import inlined, kernel
from hashing.search.popcount_scan import BLOCK, load_block
from hashing.search.simd import (
    WORD_LANES,
    any_bit,
    both,
    differ,
    either,
    load,
    lowest_bit,
    popcount,
    shift_left,
    shift_right,
    splat,
    store,
)
from hashing.search.topk import replace_worst

_ALL = np.uint64(0xFFFFFFFFFFFFFFFF)
_NONE = np.uint64(0)
_GROUP = 8  # planes per round of adders
_DIGITS = 12  # binary digits of V
LONGEST_CODE = 1984  # bits; V ≤ 2L must fit those digits


@kernel
def _add3(a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    """A full adder in each of the 256 positions: (carry, sum)."""
    odd = differ(a, b)
    return either(both(a, b), both(odd, c)), differ(odd, c)


@kernel
def _transpose(words: np.ndarray, planes: np.ndarray) -> None:
    """Bit r of lane l of plane p becomes bit p of code 4r + l."""
    flat = words.reshape(-1)
    for offset in range(0, len(flat), WORD_LANES):
        store(planes, offset, load(flat, offset))
    width, mask = 32, np.uint64(0x00000000FFFFFFFF)
    while width:
        keep, shift = splat(mask), splat(np.uint64(width))
        for first in range(0, 64 * len(words), 2 * width):
            for row in range(first, first + width):
                low, high = load(planes, WORD_LANES * row), load(planes, WORD_LANES * (row + width))
                swap = both(differ(shift_right(low, shift), high), keep)
                store(planes, WORD_LANES * row, differ(low, shift_left(swap, shift)))
                store(planes, WORD_LANES * (row + width), differ(high, swap))
        width >>= 1
        mask ^= mask << np.uint64(width)


@kernel
def _count_zeros(planes: np.ndarray, n_bits: int, n_digits: int, zeros: np.ndarray) -> None:
    """L − |x| for each code, one binary digit per vector."""
    zeros[:] = 0
    ones, flip = splat(_NONE), splat(_ALL)
    for plane in range(0, n_bits, 2):
        a, b = load(planes, WORD_LANES * plane), load(planes, WORD_LANES * (plane + 1))
        carry, ones = _add3(differ(a, flip), differ(b, flip), ones)
        for digit in range(1, n_digits):
            old = load(zeros, WORD_LANES * digit)
            store(zeros, WORD_LANES * digit, differ(old, carry))
            carry = both(old, carry)
    store(zeros, 0, ones)


@kernel
def _plan(queries: np.ndarray, n_bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each query: the offsets of the planes to add, their padded count, and its weight."""
    blank = WORD_LANES * 64 * queries.shape[1]
    offsets = np.full((len(queries), n_bits // 2 + _GROUP), blank, np.uint16)
    lengths, weights = np.zeros(len(queries), np.int64), np.zeros(len(queries), np.int64)
    for query in range(len(queries)):
        for w in range(queries.shape[1]):
            weights[query] += popcount(queries[query, w])
        rarer, used = np.uint64(2 * weights[query] <= n_bits), 0
        for bit in range(n_bits):
            if (queries[query, bit // 64] >> np.uint64(bit % 64)) & np.uint64(1) == rarer:
                offsets[query, used] = WORD_LANES * bit
                used += 1
        lengths[query] = -(-used // _GROUP) * _GROUP
    return offsets, lengths, weights


@inlined
def _set_cutoff(
    cutoffs: np.ndarray, query: int, weight: int, n_bits: int, n_digits: int, to_beat: int
) -> None:
    """Store the digits of 2^n_digits − t, so that adding them to V carries out if V ≥ t.

    The last entry inverts the outcome, for queries whose distance grows with V.
    """
    to_beat, rising = min(to_beat, n_bits + 1), 2 * weight > n_bits
    least = to_beat - weight + n_bits if rising else weight + n_bits - to_beat + 1
    addend = (1 << n_digits) - max(least, 1)
    for digit in range(_DIGITS):  # above n_digits, ones pass the carry along
        cutoffs[query, digit] = _ALL if digit >= n_digits or addend >> digit & 1 else _NONE
    cutoffs[query, _DIGITS] = _ALL if least <= 0 else _NONE
    cutoffs[query, _DIGITS + 1] = _ALL if rising else _NONE


@kernel
def _carry(digit: Any, addend: int, carry: Any) -> Any:
    return either(both(digit, carry), both(splat(addend), either(digit, carry)))


@kernel
def _add1(digit: Any, carry: Any) -> tuple[Any, Any]:
    return both(digit, carry), differ(digit, carry)


@inlined
def _add_planes(
    planes: np.ndarray, offsets: np.ndarray, query: int, group: int, pair: int, digit: Any
) -> tuple[Any, Any]:
    at = group + np.uint64(pair)  # unsigned, which spares numba's test for a negative index
    first, second = offsets[query, at], offsets[query, at + np.uint64(1)]
    return _add3(load(planes, first), load(planes, second), digit)


@inlined
def _offer(
    flagged: np.ndarray,
    words: np.ndarray,
    start: int,
    count: int,
    queries: np.ndarray,
    query: int,
    distances: np.ndarray,
    ids: np.ndarray,
) -> None:
    """Check the flagged codes of a block one by one, in order of id."""
    rows = flagged[0] | flagged[1] | flagged[2] | flagged[3]
    while rows:
        row = lowest_bit(rows)
        rows &= rows - np.uint64(1)
        for j in range(WORD_LANES * row, min(WORD_LANES * (row + 1), count)):
            distance = 0
            for w in range(len(words)):
                distance += popcount(words[w, j] ^ queries[query, w])
            if distance < distances[query, 0]:
                replace_worst(distances, ids, query, distance, start + j)


@kernel
def scan_top_k(
    codes: np.ndarray, queries: np.ndarray, distances: np.ndarray, ids: np.ndarray
) -> None:
    """Offer every code to the heap of every query."""
    n_words, n_bits, lanes = queries.shape[1], 8 * codes.shape[1], WORD_LANES
    n_digits = 8
    while 1 << n_digits <= 2 * n_bits + 1:
        n_digits += 1
    words = np.zeros((n_words, BLOCK), np.uint64)
    planes = np.zeros(n_words * BLOCK + lanes, np.uint64)  # ends in a blank plane, for padding
    zeros, upper = np.zeros(lanes * _DIGITS, np.uint64), np.zeros(lanes * _DIGITS, np.uint64)
    flagged, cutoffs = np.empty(lanes, np.uint64), np.empty((len(queries), _DIGITS + 2), np.uint64)
    offsets, lengths, weights = _plan(queries, n_bits)
    for q in range(len(queries)):
        _set_cutoff(cutoffs, q, weights[q], n_bits, n_digits, distances[q, 0])

    for start in range(0, len(codes), BLOCK):
        count = load_block(codes, start, words)
        _transpose(words, planes)
        _count_zeros(planes, n_bits, n_digits, zeros)
        for q in range(len(queries)):
            # Digits 1 to 7 of V live in registers; only long codes have more.
            d1, d2, d3 = load(zeros, lanes), load(zeros, 2 * lanes), load(zeros, 3 * lanes)
            d4, d5 = load(zeros, 4 * lanes), load(zeros, 5 * lanes)
            d6, d7 = load(zeros, 6 * lanes), load(zeros, 7 * lanes)
            for digit in range(8, n_digits):
                store(upper, lanes * digit, load(zeros, lanes * digit))
            for at in range(np.uint64(0), np.uint64(lengths[q]), np.uint64(_GROUP)):
                a, d1 = _add_planes(planes, offsets, q, at, 0, d1)
                b, d1 = _add_planes(planes, offsets, q, at, 2, d1)
                c, d2 = _add3(a, b, d2)
                a, d1 = _add_planes(planes, offsets, q, at, 4, d1)
                b, d1 = _add_planes(planes, offsets, q, at, 6, d1)
                b, d2 = _add3(a, b, d2)
                c, d3 = _add3(b, c, d3)
                c, d4 = _add1(d4, c)
                c, d5 = _add1(d5, c)
                c, d6 = _add1(d6, c)
                c, d7 = _add1(d7, c)
                for digit in range(8, n_digits):
                    c, new = _add1(load(upper, lanes * digit), c)
                    store(upper, lanes * digit, new)
            c = both(load(zeros, 0), splat(cutoffs[q, 0]))
            c = _carry(d2, cutoffs[q, 2], _carry(d1, cutoffs[q, 1], c))
            c = _carry(d4, cutoffs[q, 4], _carry(d3, cutoffs[q, 3], c))
            c = _carry(d6, cutoffs[q, 6], _carry(d5, cutoffs[q, 5], c))
            c = _carry(d7, cutoffs[q, 7], c)
            for digit in range(8, n_digits):
                c = _carry(load(upper, lanes * digit), cutoffs[q, digit], c)
            c = differ(either(c, splat(cutoffs[q, _DIGITS])), splat(cutoffs[q, _DIGITS + 1]))
            if any_bit(c):
                store(flagged, 0, c)
                _offer(flagged, words, start, count, queries, q, distances, ids)
                _set_cutoff(cutoffs, q, weights[q], n_bits, n_digits, distances[q, 0])
