"""Keeping the k best (distance, id) pairs of each query. Ties go to the lower id."""

from collections.abc import Callable, Sequence

import numpy as np

from hashing.runtime.jit import kernel
from hashing.runtime.threads import ceil_div, even_spans, spans, thread_count, thread_map

Neighbors = tuple[np.ndarray, np.ndarray]
ScoreType = type[np.floating] | type[np.integer]

_INLINE_PAIRS = 2**19  # a scan this small ends before a thread has started
_QUERIES_PER_SCAN = 1024


def new_heaps(n_queries: int, k: int, dtype: ScoreType) -> Neighbors:
    """Max-heaps of placeholders that any candidate beats; column 0 is the pair to beat."""
    worst = np.inf if issubclass(dtype, np.floating) else np.iinfo(dtype).max
    return np.full((n_queries, k), worst, dtype), np.zeros((n_queries, k), np.int64)


@kernel
def replace_worst(
    distances: np.ndarray, ids: np.ndarray, query: int, distance: float, row: int
) -> None:
    """Put a pair in place of the root of a query's heap, and sift it down."""
    k, parent = distances.shape[1], 0
    while 2 * parent + 1 < k:
        child = 2 * parent + 1
        if child + 1 < k:
            left, right = distances[query, child], distances[query, child + 1]
            later = ids[query, child + 1] > ids[query, child]
            child += (right > left) | ((right == left) & later)
        below = distances[query, child]
        if (below < distance) | ((below == distance) & (ids[query, child] < row)):
            break
        distances[query, parent], ids[query, parent] = below, ids[query, child]
        parent = child
    distances[query, parent], ids[query, parent] = distance, row


def merge(results: Sequence[Neighbors], k: int) -> Neighbors:
    """The k best of several candidate lists for the same queries, best first."""
    distances, ids = (np.hstack(parts) for parts in zip(*results, strict=True))
    order = np.lexsort((ids, distances), axis=1)[:, :k]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(ids, order, 1)


def stack(results: Sequence[Neighbors]) -> Neighbors:
    """The results for several groups of queries, one below the other."""
    if len(results) == 1:
        return results[0]
    return np.vstack([part[0] for part in results]), np.vstack([part[1] for part in results])


def scan_in_parallel(
    scan: Callable[[slice, slice, int], Neighbors],
    n_queries: int,
    n_rows: int,
    k: int,
    dtype: ScoreType,
    n_jobs: int | None,
) -> Neighbors:
    """Call ``scan(queries, rows, k)`` on threads and merge.

    `scan` returns its pairs best first, with ids that count from the first of `rows`.
    Threads share out the queries if there are many, and otherwise the database.
    """
    k = min(k, n_rows)
    n_threads = thread_count(n_jobs, n_queries * n_rows > _INLINE_PAIRS)
    if n_queries == 0 or k == 0:
        return new_heaps(n_queries, k, dtype)

    def scan_part(queries: slice, rows: slice) -> Neighbors:
        distances, ids = scan(queries, rows, min(k, rows.stop - rows.start))
        return distances, ids + rows.start

    if n_queries < 64 * n_threads:
        queries, shares = slice(0, n_queries), even_spans(n_rows, n_threads)
        return merge(thread_map(lambda rows: scan_part(queries, rows), shares, n_threads), k)
    groups = spans(n_queries, min(_QUERIES_PER_SCAN, ceil_div(n_queries, n_threads)))
    return stack(thread_map(lambda part: scan(part, slice(0, n_rows), k), groups, n_threads))
