"""Hamming precision at k alone, fast enough to run at every training iteration."""

import numpy as np

from hashing.runtime.jit import frozen, kernel
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_map
from hashing.search.hamming.popcount_scan import all_distances
from hashing.search.packing import as_words


@kernel
def _precisions(
    words: np.ndarray, queries: np.ndarray, truth: np.ndarray, own: np.ndarray, out: np.ndarray
) -> None:
    k, beyond = truth.shape[1], 64 * len(words) + 1
    distances = np.empty(words.shape[1], np.int32)
    cutoff = beyond // 8
    for query in range(len(queries)):
        all_distances(words, queries[query], distances)
        if own[query] >= 0:
            distances[own[query]] = beyond
        # Walk to the distance of the k-th result from the last query's, by vectorised counts.
        while True:
            closer = tied = np.int32(0)
            level = np.int32(cutoff)
            for j in range(len(distances)):
                closer = np.int32(closer + (distances[j] < level))
                tied = np.int32(tied + (distances[j] == level))
            if closer < k <= closer + tied:
                break
            cutoff += 1 if closer < k else -1
        found = 0.0
        for row in truth[query]:
            if distances[row] <= cutoff:
                found += 1.0 if distances[row] < cutoff else (k - closer) / tied
        out[query] = found / k


def hamming_precisions(
    database: np.ndarray,
    queries: np.ndarray,
    truth: np.ndarray,
    own: np.ndarray,
    n_jobs: int | None,
) -> np.ndarray:
    """For each query, the expected share of its k rows `truth` among its k nearest codes.

    `own` is the database row to leave out for each query, or −1.
    """
    words, queries = np.ascontiguousarray(as_words(database).T), as_words(queries)
    truth, own, out = frozen(truth, np.int64), frozen(own, np.int64), np.empty(len(queries))
    thread_map(
        lambda group: _precisions(words, queries[group], truth[group], own[group], out[group]),
        spans(len(queries), 250),
        n_jobs,
    )
    return out
