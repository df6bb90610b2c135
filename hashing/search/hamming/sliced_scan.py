"""The Hamming scan for many queries: 256 codes at a time, one bit of each in a vector.

A block of codes is transposed once into bit planes. For a query q, adding up the planes where
q has a 1 gives s = |x ∧ q| for all 256 codes in carry-save adders, at five logic operations per
plane. With V = 2s + (L − |x|), the distance is |q| + L − V. If q has more ones than zeros, the
planes of its zeros are added instead, and the distance is |q| − L + V. So at most half of the
planes are read. The sum starts from L − |x| minus a threshold, so that its sign digit marks the
codes that beat the query's k-th; only those are looked at singly.
"""

from typing import Any

import numpy as np

from hashing.runtime.jit import inlined, kernel
from hashing.runtime.simd import WORD_LANES, any_bit, load, lowest_bit, popcount, splat, store
from hashing.search.hamming.popcount_scan import BLOCK, is_ruled_out, load_block
from hashing.search.hamming.tally import CUTOFF, keep
from hashing.search.topk import allows

LONGEST_CODE = 2048  # bits; beyond this a block's planes outgrow the cache

_ALL = np.uint64(0xFFFFFFFFFFFFFFFF)
_NONE = np.uint64(0)
_GROUP = 8  # planes per round of adders
_HELD_DIGITS = 8  # of the sum, in registers; only long codes have more


@kernel
def _add3(a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    """A full adder in each of the 256 positions: (carry, sum)."""
    odd = a ^ b
    return (a & b) | (odd & c), odd ^ c


@inlined
def _add_planes(planes: np.ndarray, offsets: np.ndarray, at: int, digit: Any) -> tuple[Any, Any]:
    # Unsigned indices spare numba's test for negative ones.
    first, second = offsets[np.uint64(at)], offsets[np.uint64(at + 1)]
    return _add3(load(planes, first), load(planes, second), digit)


@kernel
def _transpose(words: np.ndarray, planes: np.ndarray) -> None:
    """Bit r of lane l of plane p becomes bit p of code 4r + l."""
    for offset in range(0, words.size, WORD_LANES):
        store(planes, offset, load(words, offset))
    width, mask = 32, np.uint64(0x00000000FFFFFFFF)
    while width:
        wanted, shift = splat(mask), splat(np.uint64(width))
        for first in range(0, 64 * len(words), 2 * width):
            for row in range(first, first + width):
                low, high = load(planes, WORD_LANES * row), load(planes, WORD_LANES * (row + width))
                swap = ((low >> shift) ^ high) & wanted
                store(planes, WORD_LANES * row, low ^ (swap << shift))
                store(planes, WORD_LANES * (row + width), high ^ swap)
        width >>= 1
        mask ^= mask << np.uint64(width)


@kernel
def _count_zeros(planes: np.ndarray, n_bits: int, zeros: np.ndarray) -> None:
    """L − |x| for each code, one binary digit per vector."""
    zeros[:] = 0
    ones, flip = splat(_NONE), splat(_ALL)
    for at in range(0, WORD_LANES * n_bits, 2 * WORD_LANES):
        carry, ones = _add3(load(planes, at) ^ flip, load(planes, at + WORD_LANES) ^ flip, ones)
        for digit in range(WORD_LANES, len(zeros), WORD_LANES):
            old = load(zeros, digit)
            store(zeros, digit, old ^ carry)
            carry = old & carry
    store(zeros, 0, ones)


@kernel
def _subtract(zeros: np.ndarray, threshold: int, starts: np.ndarray) -> None:
    """starts[threshold] = zeros − threshold, in two's complement."""
    carry = splat(_NONE)
    for digit in range(len(zeros) // WORD_LANES):
        addend = splat(_ALL if -threshold >> digit & 1 else _NONE)
        carry, total = _add3(load(zeros, WORD_LANES * digit), addend, carry)
        store(starts, threshold * len(zeros) + WORD_LANES * digit, total)


@kernel
def _plan(queries: np.ndarray, n_bits: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The planes to add for all queries, where each query's planes begin, and each |q|."""
    blank = WORD_LANES * 64 * queries.shape[1]
    offsets = np.full(len(queries) * (n_bits // 2 + _GROUP), blank, np.uint16)
    edges, weights = np.zeros(len(queries) + 1, np.int64), np.zeros(len(queries), np.int64)
    for query in range(len(queries)):
        for w in range(queries.shape[1]):
            weights[query] += popcount(queries[query, w])
        rarer, used = np.uint64(2 * weights[query] <= n_bits), edges[query]
        for bit in range(n_bits):
            if (queries[query, bit // 64] >> np.uint64(bit % 64)) & np.uint64(1) == rarer:
                offsets[used] = WORD_LANES * bit
                used += 1
        edges[query + 1] = (used + _GROUP - 1) // _GROUP * _GROUP
    return offsets, edges, weights


@inlined
def _threshold(weight: int, n_bits: int, cutoff: int) -> int:
    """The V at which a distance crosses the cut-off; from 0 to 2L + 1."""
    return cutoff - weight + n_bits if 2 * weight > n_bits else max(weight + n_bits - cutoff + 1, 0)


@kernel
def scan_top_k(
    codes: np.ndarray,
    allowed: np.ndarray,
    queries: np.ndarray,
    keys: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Offer every allowed code to the tally of every query."""
    n_words, n_bits, lanes = queries.shape[1], 8 * codes.shape[1], WORD_LANES
    n_digits = _HELD_DIGITS
    while 1 << (n_digits - 1) <= n_bits + 1:  # V minus the threshold is within ±(L + 1)
        n_digits += 1
    words = np.zeros((n_words, BLOCK), np.uint64)
    planes = np.zeros(n_words * BLOCK + lanes, np.uint64)  # ends in a blank plane, for padding
    zeros, upper = np.zeros(lanes * n_digits, np.uint64), np.zeros(lanes * n_digits, np.uint64)
    starts = np.empty((2 * n_bits + 2, len(zeros)), np.uint64)  # shared by equal thresholds
    started_in, flagged = np.full(len(starts), -1), np.empty(lanes, np.uint64)
    offsets, edges, weights = _plan(queries, n_bits)
    thresholds, signs = np.empty(len(queries), np.uint64), np.empty(len(queries), np.uint64)
    for q in range(len(queries)):
        thresholds[q] = _threshold(weights[q], n_bits, tallies[q, CUTOFF])
        signs[q] = _NONE if 2 * weights[q] > n_bits else _ALL

    for start in range(0, len(codes), BLOCK):
        if len(allowed) and is_ruled_out(allowed, start):
            continue
        count = load_block(codes, start, words)
        _transpose(words, planes)
        _count_zeros(planes, n_bits, zeros)
        for q in range(len(queries)):
            if started_in[thresholds[q]] != start:
                started_in[thresholds[q]] = start
                _subtract(zeros, np.int64(thresholds[q]), starts)
            at = np.int64(thresholds[q]) * len(zeros)
            d1, d2 = load(starts, at + lanes), load(starts, at + 2 * lanes)
            d3, d4 = load(starts, at + 3 * lanes), load(starts, at + 4 * lanes)
            d5, d6 = load(starts, at + 5 * lanes), load(starts, at + 6 * lanes)
            d7 = load(starts, at + 7 * lanes)
            for digit in range(_HELD_DIGITS, n_digits):
                store(upper, lanes * digit, load(starts, at + lanes * digit))
            group = edges[q]
            while group < edges[q + 1]:
                a, d1 = _add_planes(planes, offsets, group, d1)
                b, d1 = _add_planes(planes, offsets, group + 2, d1)
                c, d2 = _add3(a, b, d2)
                a, d1 = _add_planes(planes, offsets, group + 4, d1)
                b, d1 = _add_planes(planes, offsets, group + 6, d1)
                b, d2 = _add3(a, b, d2)
                c, d3 = _add3(b, c, d3)
                c, d4 = d4 & c, d4 ^ c
                c, d5 = d5 & c, d5 ^ c
                c, d6 = d6 & c, d6 ^ c
                c, d7 = d7 & c, d7 ^ c
                for digit in range(_HELD_DIGITS, n_digits):
                    old = load(upper, lanes * digit)
                    store(upper, lanes * digit, old ^ c)
                    c = old & c
                group += _GROUP
            sign = d7 if n_digits == _HELD_DIGITS else load(upper, lanes * (n_digits - 1))
            if not any_bit(sign ^ splat(signs[q])):
                continue
            store(flagged, 0, sign ^ splat(signs[q]))
            rows = flagged[0] | flagged[1] | flagged[2] | flagged[3]
            while rows:  # in order of id
                row = lowest_bit(rows)
                rows &= rows - np.uint64(1)
                for j in range(lanes * row, min(lanes * (row + 1), count)):
                    distance = 0
                    for w in range(n_words):
                        distance += popcount(words[w, j] ^ queries[q, w])
                    if distance < tallies[q, CUTOFF] and allows(allowed, start + j):
                        keep(keys, tallies, q, distance, start + j)
            thresholds[q] = _threshold(weights[q], n_bits, tallies[q, CUTOFF])
