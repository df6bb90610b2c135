"""Keeping the k best (distance, id) pairs of each query. Ties go to the lower id."""

from collections.abc import Callable, Sequence

import numpy as np

from hashing.runtime.jit import exact_inlined, exact_kernel, frozen
from hashing.runtime.spans import ceil_div, even_spans, spans
from hashing.runtime.threads import thread_map

Neighbors = tuple[np.ndarray, np.ndarray]
ScoreType = type[np.floating] | type[np.integer]

EVERY_ROW = frozen([], bool)
"""In place of a mask of the allowed rows, since a kernel is compiled again for None."""

_QUERIES_PER_SCAN = 1024


def new_heaps(n_queries: int, k: int, dtype: ScoreType) -> Neighbors:
    """Max-heaps of placeholders that any candidate beats; column 0 is the pair to beat."""
    worst = np.inf if issubclass(dtype, np.floating) else np.iinfo(dtype).max
    distances = np.empty((n_queries, k), dtype)
    distances.fill(worst)
    return distances, np.zeros((n_queries, k), np.int64)


@exact_inlined
def allows(allowed: np.ndarray, row: int) -> bool:
    return len(allowed) == 0 or allowed[row]


@exact_inlined
def _sift_down(
    distances: np.ndarray, ids: np.ndarray, query: int, k: int, distance: float, row: int
) -> None:
    own, parent, one = np.uint64(query), np.uint64(0), np.uint64(1)  # unsigned spares a test
    while 2 * np.int64(parent) + 1 < k:
        first = parent + parent + one
        second = first + np.uint64(np.int64(first) + 1 < k)
        left, right = distances[own, first], distances[own, second]
        later = ids[own, second] > ids[own, first]
        child = first + np.uint64((right > left) | ((right == left) & later))
        below = distances[own, child]
        if (below < distance) | ((below == distance) & (ids[own, child] < row)):
            break
        distances[own, parent], ids[own, parent] = below, ids[own, child]
        parent = child
    distances[own, parent], ids[own, parent] = distance, row


@exact_kernel
def replace_worst(
    distances: np.ndarray, ids: np.ndarray, query: int, distance: float, row: int
) -> None:
    """Put a pair in place of the root of a query's heap."""
    _sift_down(distances, ids, query, distances.shape[1], distance, row)


@exact_kernel
def sort_heaps(distances: np.ndarray, ids: np.ndarray) -> None:
    """In place, best first."""
    for query in range(len(distances)):
        for last in range(distances.shape[1] - 1, 0, -1):
            distance, row = distances[query, last], ids[query, last]
            distances[query, last], ids[query, last] = distances[query, 0], ids[query, 0]
            _sift_down(distances, ids, query, last, distance, row)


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
    shape: tuple[int, int],
    k: int,
    dtype: ScoreType,
    n_threads: int,
    allowed: np.ndarray = EVERY_ROW,
) -> Neighbors:
    """Call ``scan(queries, rows, k)`` on threads and merge. `shape` counts queries and rows.

    `scan` returns its pairs best first, with ids that count from the first of `rows`. Its k is
    never more than the rows that are allowed. Threads share out the queries if there are many,
    and otherwise the database.
    """
    n_queries, n_rows = shape

    def scan_part(queries: slice, rows: slice) -> Neighbors:
        count = int(np.count_nonzero(allowed[rows])) if len(allowed) else rows.stop - rows.start
        found = min(k, count)
        if found == 0 or n_queries == 0:
            return new_heaps(queries.stop - queries.start, found, dtype)
        distances, ids = scan(queries, rows, found)
        return distances, ids + rows.start if rows.start else ids

    if n_threads > 1 and n_queries < 64 * n_threads:
        queries, shares = slice(0, n_queries), even_spans(n_rows, n_threads)
        return merge(thread_map(lambda rows: scan_part(queries, rows), shares, n_threads), k)
    groups = spans(n_queries, min(_QUERIES_PER_SCAN, ceil_div(n_queries, n_threads)))
    every_row = slice(0, n_rows)
    return stack(thread_map(lambda q: scan_part(q, every_row), groups or [slice(0, 0)], n_threads))
