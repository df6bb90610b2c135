"""The k nearest codes of each query, kept in constant time per candidate.

Hamming distances are small integers, so a count for each distance replaces a heap. Candidates
must come in order of id. Each is kept as one key: its distance above its id.
"""

import numpy as np

from hashing.runtime.jit import kernel
from hashing.search.topk import Neighbors

# Columns of a tally. A candidate counts only if it is strictly closer than CUTOFF.
CUTOFF, _CLOSER, _KEPT, _COUNTS = range(4)
_ID_BITS = 40


def new_tallies(n_queries: int, k: int, n_bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for 2k keys, and a tally, for each query."""
    tallies = np.zeros((n_queries, _COUNTS + n_bits + 1), np.int64)
    tallies[:, CUTOFF] = n_bits + 1
    return np.full((n_queries, 2 * k), np.iinfo(np.int64).max), tallies


@kernel
def keep(keys: np.ndarray, tallies: np.ndarray, query: int, distance: int, row: int) -> None:
    k, kept = keys.shape[1] // 2, tallies[query, _KEPT]
    if kept == 2 * k:  # drop all but the best k
        cutoff, ties, kept = tallies[query, CUTOFF], k - tallies[query, _CLOSER], 0
        for slot in range(2 * k):
            key, keys[query, slot] = keys[query, slot], np.iinfo(np.int64).max
            ties -= key >> _ID_BITS == cutoff
            if key >> _ID_BITS < cutoff + (ties >= 0):
                keys[query, kept] = key
                kept += 1
    keys[query, kept] = distance << _ID_BITS | row
    tallies[query, _KEPT] = kept + 1
    tallies[query, _COUNTS + distance] += 1
    tallies[query, _CLOSER] += 1
    while tallies[query, _CLOSER] >= k:
        tallies[query, CUTOFF] -= 1
        tallies[query, _CLOSER] -= tallies[query, _COUNTS + tallies[query, CUTOFF]]


def best_of(keys: np.ndarray) -> Neighbors:
    best = np.sort(keys, axis=1)[:, : keys.shape[1] // 2]
    return (best >> _ID_BITS).astype(np.int32), best & (2**_ID_BITS - 1)
