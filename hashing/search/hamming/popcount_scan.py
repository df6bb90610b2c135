"""Hamming distances by XOR and popcount, on blocks of codes that stay in cache."""

import numpy as np

from hashing.runtime.jit import exact_inlined, inlined, kernel
from hashing.runtime.simd import load_word, popcount
from hashing.search.hamming.tally import CUTOFF, keep
from hashing.search.topk import allows

BLOCK = 256


@kernel
def load_block(codes: np.ndarray, start: int, words: np.ndarray) -> int:
    """Copy up to BLOCK codes into the columns of `words`, zero-padded; return how many."""
    n_bytes, count = codes.shape[1], min(BLOCK, len(codes) - start)
    if n_bytes == 8:  # a constant stride makes this a plain copy
        for j in range(count):
            words[0, j] = load_word(codes, 8 * (start + j))
        return count
    for w in range(len(words)):
        used = min(8, n_bytes - 8 * w)
        mask = np.uint64(0xFFFFFFFFFFFFFFFF) >> np.uint64(64 - 8 * used)
        first = start * n_bytes + 8 * w
        whole = max(0, min(count, (codes.size - 8 - first) // n_bytes + 1))
        for j in range(whole):
            words[w, j] = load_word(codes, first + j * n_bytes) & mask
        for j in range(whole, count):  # a whole word would reach past the end of the array
            words[w, j] = 0
            for byte in range(used):
                words[w, j] |= np.uint64(codes[start + j, 8 * w + byte]) << np.uint64(8 * byte)
    return count


@exact_inlined
def is_ruled_out(allowed: np.ndarray, start: int) -> bool:
    """Whether a mask allows none of a block."""
    some = False
    for row in range(np.uint64(start), np.uint64(min(start + BLOCK, len(allowed)))):
        some |= allowed[row]
    return not some


@inlined
def _block_distances(words: np.ndarray, queries: np.ndarray, query: int, out: np.ndarray) -> int:
    """Distances to every column of `words`, and their minimum."""
    word = queries[query, 0]
    for j in range(len(out)):
        out[j] = popcount(words[0, j] ^ word)
    for w in range(1, len(words)):
        word = queries[query, w]
        for j in range(len(out)):
            out[j] += popcount(words[w, j] ^ word)
    nearest = out[0]
    for j in range(len(out)):
        nearest = min(nearest, out[j])
    return nearest


@exact_inlined
def _has_nearer(codes: np.ndarray, start: int, query: int, cutoff: int) -> bool:
    """For a whole block of 64-bit codes, read where they lie."""
    signs = 0
    for j in range(BLOCK):
        signs |= popcount(load_word(codes, 8 * (start + j)) ^ query) - cutoff
    return signs < 0


@kernel
def scan_top_k(
    codes: np.ndarray,
    allowed: np.ndarray,
    queries: np.ndarray,
    keys: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Offer every allowed code to the tally of every query."""
    words, found = np.zeros((queries.shape[1], BLOCK), np.uint64), np.empty(BLOCK, np.int32)
    for start in range(0, len(codes), BLOCK):
        if len(allowed) and is_ruled_out(allowed, start):
            continue
        # A lone query has none to share the copy of a block with, and few blocks hold a result.
        in_place = len(queries) == 1 and codes.shape[1] == 8 and start + BLOCK <= len(codes)
        if in_place and not _has_nearer(codes, start, queries[0, 0], tallies[0, CUTOFF]):
            continue
        count = load_block(codes, start, words)
        for query in range(len(queries)):
            if _block_distances(words, queries, query, found) < tallies[query, CUTOFF]:
                for j in range(count):
                    if found[j] < tallies[query, CUTOFF] and allows(allowed, start + j):
                        keep(keys, tallies, query, np.int64(found[j]), start + j)


@kernel
def scan_radius(codes: np.ndarray, queries: np.ndarray, radius: int) -> np.ndarray:
    """Rows of (query, distance, id) for every pair within the radius."""
    words, found = np.zeros((queries.shape[1], BLOCK), np.uint64), np.empty(BLOCK, np.int32)
    hits = [radius]  # so that numba can infer the list's type
    for start in range(0, len(codes), BLOCK):
        count = load_block(codes, start, words)
        for query in range(len(queries)):
            if _block_distances(words, queries, query, found) <= radius:
                for j in range(count):
                    if found[j] <= radius:
                        hits.append(query)
                        hits.append(found[j])
                        hits.append(start + j)
    return np.array(hits)[1:].reshape(-1, 3)


@kernel
def all_distances(words: np.ndarray, query: np.ndarray, out: np.ndarray) -> None:
    """Distances from one query to codes given as (n_words, n) columns."""
    for j in range(len(out)):
        out[j] = 0
    for w in range(len(words)):
        word = query[w]
        for j in range(len(out)):
            out[j] += popcount(words[w, j] ^ word)
