"""The kernels of multi-index hashing: sorting codes into buckets, and comparing those in each.

Codes are the columns of `words`, (n_words, n) uint64. Bucket b runs from edges[b] to edges[b + 1].
Large arrays are made by NumPy, which asks for huge pages, and so spares most page faults.
"""

import numpy as np

from hashing.runtime.jit import inlined, kernel
from hashing.runtime.simd import popcount, prefetch

Buckets = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Words, the uint32 row of each code, and edges."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_CACHED_ROWS = 2**12
_AHEAD = 16  # codes whose slots are being fetched
_PART_BITS = 11  # to write to more places at once would miss the cache
_RUN = 512  # comparisons that are made at once, and again one by one if any is near


@inlined
def _hash(words: np.ndarray, i: int, mask: np.ndarray) -> np.uint64:
    """Its high bits are the good ones."""
    key = np.uint64(0)
    for w in range(len(words)):
        key = (key ^ (words[w, np.uint64(i)] & mask[w])) * _MIXER
        key = (key ^ (key >> np.uint64(29))) * _MIXER
    return key


@inlined
def _bits_for(count: int) -> int:
    bits = 1
    while 1 << bits < count:
        bits += 1
    return bits


def first_equals(words: np.ndarray) -> np.ndarray:
    """For each code, the first that equals it."""
    firsts, table = np.empty(words.shape[1], "u4"), np.zeros(2 << words.shape[1].bit_length(), "u4")
    _look_up(words, np.full(len(words), ~np.uint64(0)), table, firsts)
    return firsts


@kernel
def _look_up(words: np.ndarray, every: np.ndarray, table: np.ndarray, firsts: np.ndarray) -> None:
    n, shift = len(firsts), np.uint64(64 - _bits_for(len(table)))
    for i in range(n):
        prefetch(table, np.int64(_hash(words, min(i + _AHEAD, n - 1), every) >> shift))
        slot, is_found = np.int64(_hash(words, i, every) >> shift), False
        while table[slot] and not is_found:
            is_found = True
            for w in range(len(words)):
                is_found &= words[w, table[slot] - 1] == words[w, i]
            slot = slot if is_found else (slot + 1) & (len(table) - 1)
        table[slot] = table[slot] if is_found else i + 1
        firsts[i] = table[slot] - 1


def split(words: np.ndarray, rows: np.ndarray, edges: np.ndarray, mask: np.ndarray) -> Buckets:
    """Split each bucket by a hash of the masked bits, and keep the order within the new ones."""
    parts = words, rows, edges
    for n_used in (0, _PART_BITS) if np.diff(edges).max() > 8 * _CACHED_ROWS else (_PART_BITS,):
        new = np.empty_like(words), np.empty_like(rows), np.empty(len(rows) + 2, np.int64)
        slots = np.empty(np.diff(parts[2]).max(), np.uint32)
        parts = *new[:2], new[2][: _split(parts, mask, n_used, slots, new)]
    return parts


@kernel
def _split(old: Buckets, mask: np.ndarray, n_used: int, slots: np.ndarray, new: Buckets) -> int:
    """By the hash less its first bits. With none used, only into parts that fit the cache."""
    (words, rows, edges), (new_words, new_rows, new_edges), n_edges = old, new, 1
    new_edges[0] = 0
    most = min(_bits_for(2 * len(slots)), 20) if n_used else _PART_BITS
    places = np.empty(1 << most, np.uint32)
    for bucket in range(len(edges) - 1):
        start, stop = edges[bucket], edges[bucket + 1]
        bits = min(
            most, _bits_for(2 * (stop - start) if n_used else (stop - start) // _CACHED_ROWS)
        )
        for slot in range(1 << bits):
            places[slot] = 0
        for i in range(start, stop):
            slot = (_hash(words, i, mask) << np.uint64(n_used)) >> np.uint64(64 - bits)
            slots[np.uint64(i - start)] = slot
            places[slot] += 1
        total = start
        for slot in range(1 << bits):
            count, places[slot] = places[slot], total
            total += count
            new_edges[np.uint64(n_edges)] = total
            n_edges += count > 0
        for i in range(start, stop):
            own = slots[np.uint64(i - start)]
            place = places[own]
            places[own] += 1
            new_rows[place] = rows[np.uint64(i)]
            for w in range(len(words)):
                new_words[w, place] = words[w, np.uint64(i)]
    return n_edges


@kernel
def _is_this_tables(words: np.ndarray, i: int, j: int, masks: np.ndarray, n_equal: int) -> bool:
    """Whether two codes are equal under the first masks and no others, as in one table only."""
    for number in range(len(masks)):
        differing = np.uint64(0)
        for w in range(len(words)):
            differing |= (words[w, i] ^ words[w, j]) & masks[number, w]
        if (differing == 0) != (number < n_equal):
            return False
    return True


@inlined
def _distance(words: np.ndarray, i: int, j: int) -> int:
    total = 0
    for w in range(len(words)):
        total += popcount(words[w, np.uint64(i)] ^ words[w, np.uint64(j)])
    return total


@inlined
def _has_near(
    words: np.ndarray, i: int, start: int, stop: int, radius: int, sums: np.ndarray
) -> bool:
    signs, last, size = 0, len(words) - 1, np.uint64(stop - start)
    for w in range(last):
        word = words[w, i]
        for j in range(size):
            own = popcount(words[w, np.uint64(start) + j] ^ word)
            sums[j] = own + sums[j] if w else own
    word = words[last, i]
    for j in range(size):
        signs |= popcount(words[last, np.uint64(start) + j] ^ word) + sums[j] - radius - 1
    return signs < 0


@kernel
def compare(
    words: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    radius: int,
    masks: np.ndarray,
    n_equal: int,
    hits: np.ndarray,
) -> tuple[int, int]:
    """Write the rows of near pairs to `hits` while they fit. Return their count and the spans done.

    A span (a, b, c, d) compares each code from a to b with the later ones from c to d. The a of an
    unfinished one is moved on.
    """
    count, sums = 0, np.zeros(_RUN, np.int64)
    for number in range(len(spans)):
        stop = spans[number, 3]
        for i in range(spans[number, 0], spans[number, 1]):
            first = max(i + 1, spans[number, 2])
            if count + stop - first > len(hits):
                spans[number, 0] = i
                return count, number
            while first < stop:
                end = min(first + _RUN, stop)
                if _has_near(words, i, first, end, radius, sums):
                    for j in range(first, end):
                        if _distance(words, i, j) <= radius and _is_this_tables(
                            words, i, j, masks, n_equal
                        ):
                            hits[count, 0], hits[count, 1] = rows[i], rows[j]
                            count += 1
                first = end
    return count, len(spans)


@kernel
def distances_between(words: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = np.empty(len(first), np.int32)
    for n in range(len(first)):
        distances[n] = _distance(words, first[n], second[n])
    return distances
